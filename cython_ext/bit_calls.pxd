# A graph as a matrix of bits; `bit_graph` explains it.

from libc.stdint cimport int32_t, uint64_t

cdef enum:
    SCORES_TOGETHER = 128  # in the search for the least

cdef struct Word:  # 64 bits of a sparse set
    uint64_t bits
    Py_ssize_t place

cdef struct Vertex:
    int32_t node  # of the quotient graph
    int32_t first_bit, end_bit
    int32_t weight  # with the vertices merged into it
    int32_t count   # of living bits in its row
    int32_t merged_next, merged_last

cdef struct Graph:
    int32_t size, stride  # vertices, and words in a row
    Vertex* vertices
    int32_t* vertex_at    # each first bit
    uint64_t* rows
    uint64_t* alive
    uint64_t* leaders     # the first bits of vertices that are neither merged nor eliminated
    uint64_t* marks       # zero between calls
    int32_t* scores
    int32_t* by_count     # a hint at a member with each count
    int32_t* members
    Word* words
    double work           # in the time that `minimum_degree` takes to visit an entry

cdef struct BitKernels:
    # Makes the `count` vertices `others` neighbours of each of `members`.
    void (*connect)(
        Graph* graph, const int32_t* members, int member_count, const int32_t* others, int count
    ) noexcept nogil
    int32_t (*eliminate)(Graph* graph) noexcept nogil


cdef inline uint64_t bit_of(int32_t bit) noexcept nogil:
    return <uint64_t> 1 << (bit & 63)
