"""The rows that tie a level of one effect to a level of another, and the sets that they join."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, new_doubles, new_ints, view
from .disjoint_sets cimport join, root_of


def ties_between(matrix, first, second):
    """For each row with nonzeros in both ranges: their columns, and the square of the first."""
    cdef Compressed A = view(matrix)
    arrays = new_ints(A.rows), new_ints(A.rows), new_doubles(A.rows)
    cdef int32_t* tails = ints(arrays[0])
    cdef int32_t* heads = ints(arrays[1])
    cdef double* squares = doubles(arrays[2])
    cdef int32_t column, lo = first.start, hi = first.stop, left = second.start, right = second.stop
    cdef int64_t i, k, tail, head, count = 0
    with nogil:
        for i in range(A.rows):
            tail = head = -1
            for k in range(A.offsets[i], A.offsets[i + 1]):
                column = A.columns[k]
                tail = k if lo <= column < hi else tail
                head = k if left <= column < right else head
            if tail >= 0 and head >= 0 and A.values[tail] != 0 and A.values[head] != 0:
                tails[count], heads[count] = A.columns[tail], A.columns[head]
                squares[count] = A.values[tail] * A.values[tail]
                count += 1
    return tuple([array[:count] for array in arrays])


def merged(sets, ties, double least):
    """The least member of each level's set, once the ties of at least that square join them."""
    found = sets.copy()
    cdef int32_t* parents = ints(found)
    cdef const int32_t* tails = ints(ties[0])
    cdef const int32_t* heads = ints(ties[1])
    cdef const double* squares = doubles(ties[2])
    cdef Py_ssize_t k, count = len(ties[0]), size = len(sets)
    with nogil:
        for k in range(count):
            if squares[k] >= least:
                join(parents, tails[k], heads[k])
        for k in range(size):
            parents[k] = root_of(parents, k)
    return found
