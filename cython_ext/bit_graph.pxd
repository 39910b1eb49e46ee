from libc.stdint cimport int32_t

from .bit_calls cimport Graph
from .quotient_graph cimport Node


cdef class BitGraph:
    cdef Graph graph
    cdef list owned

    cdef void add_vertex(self, int32_t node, int32_t weight) noexcept nogil
    cdef BitGraph load(self, const Node* nodes, int32_t count, const int32_t* pool)
    cdef int32_t eliminate(self) noexcept nogil
