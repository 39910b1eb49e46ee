# Raw access to NumPy arrays. Callers pass contiguous arrays of the stated type.

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t

cdef extern from *:
    """
    #ifdef __GNUC__
    #define so_prefetch(p) __builtin_prefetch(p)
    #else
    #define so_prefetch(p)
    #endif
    """
    void prefetch "so_prefetch"(const void* pointer) nogil


cdef inline void* address(object array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline double* doubles(object array) noexcept:
    return <double*> address(array)


cdef inline int32_t* ints(object array) noexcept:
    return <int32_t*> address(array)


cdef inline int64_t* longs(object array) noexcept:
    return <int64_t*> address(array)


# CSR arrays in the one layout that set-up code reads: see `Compressed` in sparseopt/_matrix.py.
cdef struct Compressed:
    Py_ssize_t rows, cols
    int64_t* offsets
    int32_t* columns
    double* values


cdef inline Compressed view(object matrix) except *:
    cdef Compressed out
    out.rows, out.cols = matrix.shape
    out.offsets = longs(matrix.offsets)
    out.columns = ints(matrix.columns)
    out.values = doubles(matrix.values)
    return out
