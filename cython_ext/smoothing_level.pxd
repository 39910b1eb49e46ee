from .parallel cimport MAX_PARTS
from .smoothing_calls cimport Rows


cdef class Level:
    cdef readonly Py_ssize_t size, work
    cdef readonly Py_ssize_t faint  # vertices that are held although something ties them
    cdef readonly double scale  # of the matrix that it holds, against the graph
    cdef int parts
    cdef Rows[MAX_PARTS + 1] rows  # the inside of each part, then the border
    cdef double* inverse_d
    cdef list owned
