from libc.stdint cimport int32_t, int64_t

from .panels cimport WIDEST_PANEL, Layout

cdef enum:
    ROW_BLOCK = 512  # rows of one product that is scattered afterwards
    HALF_SCRATCH = ROW_BLOCK * WIDEST_PANEL
    SCRATCH = 2 * HALF_SCRATCH

cdef struct Target:
    double* block
    int height, width
    const int32_t* places  # in the block, of each row of the matrix that it has
    int32_t* place         # room for those of one source
    double* scratch

cdef void subtract_updates(
    const Target* target, const Layout* L, double* values, int64_t first, int64_t end
) noexcept nogil
