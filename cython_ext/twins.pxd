# Rows of a symmetric matrix with one pattern, as the unknowns of one node of a mesh have.

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcmp

from .arrays cimport Compressed


cdef inline bint are_twins(const Compressed* A, int32_t row, int32_t other) noexcept nogil:
    """Whether they list the same columns in the same order, and are among them."""
    cdef int64_t k, length = A.offsets[row + 1] - A.offsets[row]
    cdef const int32_t* columns = A.columns + A.offsets[row]
    cdef const int32_t* others = A.columns + A.offsets[other]
    cdef int32_t found = 0
    if (
        (row - other != 1 and other - row != 1) or length < 2
        or length != A.offsets[other + 1] - A.offsets[other] or columns[0] != others[0]
        or memcmp(columns, others, length * sizeof(int32_t))
    ):
        return False
    for k in range(length):
        found |= columns[k] == row
    return found


cdef inline int32_t end_of_twins(
    const Compressed* A, const int32_t* order, int32_t first, int32_t limit
) noexcept nogil:
    """Where the run of twins that starts at `order[first]` ends."""
    cdef int32_t end = first + 1
    while end < limit and are_twins(A, order[end], order[end - 1]):
        end += 1
    return end
