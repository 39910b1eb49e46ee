# The types in which kernels read a matrix's values.

from cython cimport floating
from libc.stdint cimport int64_t

cdef struct One:  # values that are not stored
    char unused

ctypedef fused value_t:
    One
    float
    double

ctypedef fused stored_t:
    float
    double


cdef inline bint fits_single(const floating* v, int64_t start, int64_t end) noexcept nogil:
    cdef int64_t k
    cdef double lost = 0.0
    if floating is double:  # a float always fits, even a NaN, which these tests would turn away
        if <float> v[start] != v[start] or <float> v[end - 1] != v[end - 1]:
            return False
        for k in range(start, end):
            lost = 1.0 if <float> v[k] != v[k] else lost
    return lost == 0


cdef inline floating times(const value_t* values, int64_t k, floating x) noexcept nogil:
    if value_t is One:
        return x
    else:
        return <floating> values[k] * x
