"""The last few thousand variables of an ordering, as a matrix of bits.

A vertex has a bit for each variable that it stands for, and a row with the bits of itself and its
neighbours. Eliminating one joins its row to theirs, 64 entries at a time, and leaves exact degrees.
Bits of eliminated vertices stay in the rows; `alive` masks them.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport INT32_MAX, uint64_t

from .arrays cimport ints, keep, new_ints
from .bit_calls cimport SCORES_TOGETHER, BitKernels, Vertex, Word, bit_of

from .cpu import kernel_capsule

cdef const BitKernels* kernels = <const BitKernels*> PyCapsule_GetPointer(
    kernel_capsule("bit_kernels"), NULL
)


cdef class BitGraph:
    def __init__(self, Py_ssize_t variables):
        cdef Graph* g = &self.graph
        cdef Py_ssize_t k
        self.owned, g.stride = [], (variables + 63) // 64
        g.vertices = <Vertex*> keep(self.owned, variables * sizeof(Vertex), True)
        g.words = <Word*> keep(self.owned, g.stride * sizeof(Word), True)
        g.alive = <uint64_t*> keep(self.owned, 3 * g.stride * sizeof(uint64_t), True)
        g.leaders, g.marks = g.alive + g.stride, g.alive + 2 * g.stride
        g.members = <int32_t*> keep(
            self.owned, (4 * variables + 2 + SCORES_TOGETHER) * sizeof(int32_t), True
        )
        g.vertex_at, g.by_count = g.members + variables + 1, g.members + 2 * variables + 1
        g.scores = g.by_count + variables + 1
        for k in range(variables + SCORES_TOGETHER):
            g.scores[k] = INT32_MAX

    cdef void add_vertex(self, int32_t node, int32_t weight) noexcept nogil:
        cdef Graph* g = &self.graph
        cdef int32_t bit, vertex = g.size, first = g.vertices[vertex - 1].end_bit if vertex else 0
        g.vertices[vertex] = Vertex(node, first, first + weight, weight, weight, -1, vertex)
        g.vertex_at[first], g.size = vertex, vertex + 1
        g.leaders[first >> 6] |= bit_of(first)
        for bit in range(first, first + weight):
            g.alive[bit >> 6] |= bit_of(bit)
            g.rows[<Py_ssize_t> vertex * g.stride + (bit >> 6)] |= bit_of(bit)

    cdef BitGraph load(self, const Node* nodes, int32_t count, const int32_t* pool):
        """Each element becomes a clique of its variables."""
        cdef Graph* g = &self.graph
        cdef int32_t i, k, found, vertices = 0
        cdef const int32_t* items
        numbers = new_ints(count)
        cdef int32_t* vertex_of = ints(numbers)
        for i in range(count):
            vertex_of[i] = vertices if nodes[i].weight else -1
            vertices += nodes[i].weight != 0
        g.rows = <uint64_t*> keep(self.owned, vertices * sizeof(uint64_t) * g.stride, True)
        with nogil:
            for i in range(count):
                if nodes[i].weight:
                    self.add_vertex(i, nodes[i].weight)
            for i in range(count):
                items, found = pool + nodes[i].start, 0
                for k in range(nodes[i].length):
                    g.members[found] = vertex_of[items[k]]
                    found += vertex_of[items[k]] >= 0
                if nodes[i].weight:
                    kernels.connect(g, vertex_of + i, 1, g.members, found)
                else:
                    kernels.connect(g, g.members, found, g.members, found)
        return self

    cdef int32_t eliminate(self) noexcept nogil:
        """Returns the pivot. Its `count` is its degree, and those merged into it go with it."""
        return kernels.eliminate(&self.graph)
