# The types in which kernels read a matrix's values.

from cython cimport floating
from libc.stdint cimport int64_t

cdef struct One:  # values that are not stored
    char unused

ctypedef fused value_t:
    One
    float
    double


cdef inline floating times(const value_t* values, int64_t k, floating x) noexcept nogil:
    if value_t is One:
        return x
    else:
        return <floating> values[k] * x
