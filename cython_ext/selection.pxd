# Selection and sorting in short lists, without branches that depend on the data.

from libc.math cimport fabs
from libc.stdint cimport int32_t


cdef inline int32_t keep_largest(
    int32_t* rows, double* values, int32_t count, int32_t keep, double* sizes, double* spare
) noexcept nogil:
    """Move the `keep` entries of largest magnitude to the front. Returns how many there are."""
    cdef int32_t k, above, below, left = count, ties = keep, kept = 0
    cdef double size, cut = 0
    if count <= keep or keep == 0:
        return min(count, keep)
    for k in range(count):
        sizes[k] = fabs(values[k])
    while True:
        cut, above, below = sizes[left // 2], 0, 0
        for k in range(left):
            sizes[above] = spare[below] = size = sizes[k]
            above, below = above + (size > cut), below + (size < cut)
        if ties <= above:
            left = above
        elif ties > left - below:
            ties, left, sizes, spare = ties - (left - below), below, spare, sizes
        else:
            ties -= above
            break
    for k in range(count):
        size, rows[kept], values[kept] = fabs(values[k]), rows[k], values[k]
        ties -= size == cut
        kept += (size > cut) | ((size == cut) & (ties >= 0))
    return kept


cdef inline int32_t count_below(const int32_t* rows, int32_t count, int32_t row) noexcept nogil:
    """Its place among distinct rows, once sorted."""
    cdef int32_t k, below = 0
    for k in range(count):
        below += rows[k] < row
    return below
