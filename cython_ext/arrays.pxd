# Raw access to NumPy arrays, and their allocation without a call to Python.
# Callers pass contiguous arrays of the stated type.

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t

ctypedef fused column_t:
    int32_t
    int64_t

cdef extern from *:
    """
    #ifdef __GNUC__
    /* Without the asm, GCC drops any call of a function that only fetches, as having no effect. */
    #define so_prefetch(p) do { __builtin_prefetch(p); __asm__ volatile(""); } while (0)
    #else
    #define so_prefetch(p)
    #endif
    """
    void prefetch "so_prefetch"(const void* pointer) nogil

cdef extern from "numpy/arrayobject.h":
    int PyArray_ImportNumPyAPI() except -1  # into the calling module, on the first call


cdef inline void fetch(const void* start, size_t bytes) noexcept nogil:
    cdef size_t line
    for line in range((bytes + 63) // 64):
        prefetch(<const char*> start + 64 * line)


cdef inline void* address(object array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline double* doubles(object array) noexcept:
    return <double*> address(array)


cdef inline int32_t* ints(object array) noexcept:
    return <int32_t*> address(array)


cdef inline int64_t* longs(object array) noexcept:
    return <int64_t*> address(array)


cdef inline object new_array(cnp.npy_intp size, int kind, bint zeroed):
    PyArray_ImportNumPyAPI()
    if zeroed:
        return cnp.PyArray_ZEROS(1, &size, kind, 0)
    return cnp.PyArray_EMPTY(1, &size, kind, 0)


cdef inline object new_doubles(Py_ssize_t size, bint zeroed=False):
    return new_array(size, cnp.NPY_FLOAT64, zeroed)


cdef inline object new_ints(Py_ssize_t size, bint zeroed=False):
    return new_array(size, cnp.NPY_INT32, zeroed)


cdef inline object new_longs(Py_ssize_t size, bint zeroed=False):
    return new_array(size, cnp.NPY_INT64, zeroed)


cdef inline void* keep(list owned, Py_ssize_t bytes, bint zeroed=False) except NULL:
    """Memory that starts on a cache line, and lasts as long as `owned`."""
    array = new_array(bytes + 64, cnp.NPY_UINT8, zeroed)
    owned.append(array)
    return <void*> ((<size_t> address(array) + 63) // 64 * 64)


cdef inline void* take(char** arena, int64_t bytes) noexcept nogil:
    arena[0] += (bytes + 31) // 32 * 32
    return arena[0] - (bytes + 31) // 32 * 32


# CSR arrays in the one layout that set-up code reads: see `Compressed` in sparseopt/_matrix.py.
cdef struct Compressed:
    Py_ssize_t rows, cols
    int64_t* offsets
    int32_t* columns
    double* values


cdef inline void fetch_later_rows(
    const Compressed* A, const int32_t* order, Py_ssize_t rank, bint with_values
) noexcept nogil:
    """For a walk that has come to the row `order[rank]`."""
    cdef int64_t start
    if rank + 16 < A.rows:
        prefetch(A.offsets + order[rank + 16])
        start = A.offsets[order[rank + 8]]
        fetch(A.columns + start, 128)
        if with_values:
            fetch(A.values + start, 192)


cdef inline Compressed view(object matrix) except *:
    cdef Compressed out
    out.rows, out.cols = matrix.shape
    out.offsets = longs(matrix.offsets)
    out.columns = ints(matrix.columns)
    out.values = doubles(matrix.values)
    return out
