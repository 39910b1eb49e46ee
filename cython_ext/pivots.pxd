# Elimination without exchanges in A = L U', where both factors are stored by columns.

from libc.math cimport copysign, fabs


cdef inline void eliminate_pair(
    double* lower, double* upper, Py_ssize_t stride, int height, int width, double stand_in
) noexcept nogil:
    """L gets a unit diagonal. A pivot smaller than `stand_in` is raised to that size, and a zero
    becomes `stand_in` itself (Li and Demmel, 1998)."""
    cdef double* of_lower
    cdef double* of_upper
    cdef double pivot, weight, other
    cdef int i, j, k
    for j in range(width):
        of_lower, of_upper = lower + j * stride, upper + j * stride
        for k in range(j):
            weight, other = upper[k * stride + j], lower[k * stride + j]
            for i in range(j, height):
                of_lower[i] -= weight * lower[k * stride + i]
                of_upper[i] -= other * upper[k * stride + i]
        pivot = of_upper[j]
        if fabs(pivot) < fabs(stand_in):
            pivot = copysign(stand_in, pivot) if pivot else stand_in
        of_lower[j], of_upper[j], weight = 1.0, pivot, 1 / pivot
        for i in range(j + 1, height):
            of_lower[i] *= weight
