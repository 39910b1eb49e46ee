from .grid_calls cimport MOST_RADIUS

cdef enum:
    SPAN = 2 * MOST_RADIUS + 1
    MOST_PLANES = (SPAN * SPAN * SPAN + 1) // 2


cdef class Stencil:
    cdef readonly tuple shape
    cdef readonly object offsets, planes
    cdef readonly Py_ssize_t size, reach
    cdef readonly int threads
    cdef Py_ssize_t count, stride
    cdef Py_ssize_t[MOST_PLANES] reaches
    cdef int[MOST_PLANES][3] steps
    cdef double* first
    cdef const double* towards(self, const int* step) noexcept
