from libc.stdint cimport int32_t, int64_t

from .dense_calls cimport DenseKernels
from .panels cimport Layout

cdef struct Target:
    double* block
    int height, width
    const int32_t* places  # in the block, of each row of the matrix that it has
    int32_t* place         # room for those of one source
    double* scratch

cdef const DenseKernels* dense

cdef void subtract_updates(
    const Target* target, const Layout* L, const double* values, const double* partners,
    int64_t first, int64_t end,
) noexcept nogil
