"""Weights w for the rows of a square matrix, such that w_i a_ij = w_j a_ji.

A spanning tree of its graph settles them. Only a sample of the other edges is looked at, so that
most unsymmetric matrices are turned down at once.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, new_doubles, new_ints, view

cdef double MISMATCH = 1e-10
cdef int64_t FIRST_ROWS = 64, ROW_SPACING = 61  # the sample

cdef struct Extremes:
    double least, most


cdef inline double ratio(Extremes* seen, double size) noexcept nogil:
    """Of the extremes, with one more size."""
    seen[0] = Extremes(min(seen.least, size), max(seen.most, size))
    return seen.most / seen.least


cdef inline double entry(const Compressed* A, int32_t row, int32_t column) noexcept nogil:
    cdef int64_t middle, low = A.offsets[row], high = A.offsets[row + 1]
    while low < high:
        middle = (low + high) // 2
        if A.columns[middle] == column:
            return A.values[middle]
        if A.columns[middle] < column:
            low = middle + 1
        else:
            high = middle
    return 0.0


cdef bint spread(
    const Compressed* A, int32_t root, double* w, int32_t* queue, double widest
) noexcept nogil:
    """Over the root's connected set, breadth first. Each weight has its diagonal entry's sign."""
    cdef int64_t k, head = 0, tail = 1
    cdef int32_t i, j
    cdef double mirror, pivot = entry(A, root, root)
    cdef Extremes weights = Extremes(1.0, 1.0), pivots = Extremes(fabs(pivot), fabs(pivot))
    cdef bint is_sampled
    w[root], queue[0] = -1.0 if pivot < 0 else 1.0, root
    while head < tail:
        i, is_sampled = queue[head], head < FIRST_ROWS or head % ROW_SPACING == 0
        head += 1
        pivot = w[i] * entry(A, i, i)
        if not (pivot > 0 and min(ratio(&weights, fabs(w[i])), ratio(&pivots, pivot)) <= widest):
            return False
        for k in range(A.offsets[i], A.offsets[i + 1]):
            j = A.columns[k]
            if A.values[k] == 0 or (w[j] != 0 and not is_sampled):
                continue
            mirror = entry(A, j, i)
            if w[j] == 0:
                w[j], queue[tail] = w[i] * (A.values[k] / mirror) if mirror else 0.0, j
                tail += 1
            if not fabs(w[j] * mirror / (w[i] * A.values[k]) - 1) < MISMATCH:
                return False
    return True


def row_symmetrizer(matrix, double widest):
    """For sorted rows in the standard layout. None if the sample shows that there are no weights
    that make the diagonal positive, or if within a connected set both they and that diagonal
    differ by more than `widest`."""
    cdef Compressed A = view(matrix)
    weights, queue = new_doubles(A.rows, True), new_ints(A.rows)
    cdef double* w = doubles(weights)
    cdef int32_t* waiting = ints(queue)
    cdef int32_t root = 0
    with nogil:
        while root < A.rows and (w[root] != 0 or spread(&A, root, w, waiting, widest)):
            root += 1
    return weights if root == A.rows else None
