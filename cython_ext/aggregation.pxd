from libc.stdint cimport int32_t, int64_t

from .parallel cimport MAX_PARTS

cdef struct Edges:  # a_ij, in rows that need not be adjacent; any a_ii is ignored
    const int64_t* starts
    int64_t* ends
    int32_t* columns
    double* values
    double* mirrored  # a_ji in the same places, or NULL if they are equal
    double* excess  # the sum of each row, diagonal included
    double* mass    # the diagonal of the level that is being coarsened, summed over each vertex
    double* bulk    # likewise that of the finest level
    int parts
    Py_ssize_t[MAX_PARTS + 1] bounds
    int64_t[MAX_PARTS + 1] before  # the entries of earlier parts


cdef class Graph:
    cdef Edges edges
    cdef readonly Py_ssize_t size
    cdef double unit  # the finest graph's heaviest edge, unless that is negligible
    cdef bint is_coarse
    cdef list owned

    cdef tuple paired(self)


cdef inline void merge_parts(Edges* A, int parts) noexcept nogil:
    cdef int part
    for part in range(1, parts + 1):
        A.bounds[part] = A.bounds[part * A.parts // parts]
        A.before[part] = A.before[part * A.parts // parts]
    A.parts = parts
