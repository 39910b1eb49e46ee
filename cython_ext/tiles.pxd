from libc.stdint cimport int64_t

from .kernel_calls cimport Span, Tiles
from .relay cimport Leg

cdef struct Shelves:
    const int64_t* offsets
    const void* columns
    const void* values
    bint long_columns
    const Py_ssize_t* bounds
    Py_ssize_t count    # in each part
    Py_ssize_t height   # of the tallest shelf
    Tiles tiles         # those of the first shelf

cdef class Tiling:
    cdef Shelves shelves
    cdef tuple owned

cdef void multiply_shelves(const Shelves* job, Leg leg, Span* span) noexcept nogil
cdef Tiling tiled(matrix, const Py_ssize_t* bounds, int parts)
