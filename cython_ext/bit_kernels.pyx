"""Elimination in a matrix of bits, which needs the processor's own count of bits to be fast."""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrtf
from libc.stdint cimport INT32_MAX, int32_t, uint64_t

from .bit_calls cimport SCORES_TOGETHER, BitKernels, Graph, Vertex, Word, bit_of

cdef extern from *:
    """
    #ifdef __GNUC__
    #define so_count_bits(word) __builtin_popcountll(word)
    #define so_lowest_bit(word) __builtin_ctzll(word)
    #else
    static inline int so_count_bits(uint64_t word) {
        int count = 0;
        for (; word; word &= word - 1) count++;
        return count;
    }
    #define so_lowest_bit(word) so_count_bits(~(word) & ((word) - 1))
    #endif
    """
    int count_bits "so_count_bits"(uint64_t word) nogil
    int lowest_bit "so_lowest_bit"(uint64_t word) nogil

cdef enum:
    NONE = -1


cdef inline uint64_t* row_of(const Graph* g, Py_ssize_t vertex) noexcept nogil:
    return g.rows + vertex * g.stride


cdef inline int list_words(Graph* g) noexcept nogil:
    """Copy the words of `marks` that are not zero to `words`, and return their number."""
    cdef int place, count = 0
    for place in range(g.stride):
        g.words[count] = Word(g.marks[place], place)
        count += g.marks[place] != 0
    return count


cdef void join(Graph* g, const int32_t* members, int member_count, int word_count) noexcept nogil:
    """Add the marks to these rows, and clear them."""
    cdef const uint64_t* marks = g.marks
    cdef const Word* words = g.words
    cdef uint64_t* row
    cdef Py_ssize_t member, k, count, lo = words[0].place, hi = words[word_count - 1].place + 1
    for member in range(member_count):
        row, count = row_of(g, members[member]), 0
        if 2 * word_count > hi - lo:
            for k in range(lo, hi):
                count += count_bits(marks[k] & ~row[k])
            for k in range(lo, hi if count else lo):
                row[k] |= marks[k]
        else:
            for k in range(word_count):
                count += count_bits(words[k].bits & ~row[words[k].place])
            for k in range(word_count if count else 0):
                row[words[k].place] |= words[k].bits
        g.vertices[members[member]].count += count
    for k in range(word_count):
        g.marks[words[k].place] = 0
    g.work += member_count * (5 + 0.2 * word_count)


cdef inline void rate(Graph* g, int32_t vertex, float clique) noexcept nogil:
    """Score the fill for each variable, where `clique` neighbours are known to be joined already
    (after Rothberg and Eisenstat, 1998). Trusting that in full would favour one growing front."""
    cdef float weight = g.vertices[vertex].weight, degree = g.vertices[vertex].count - weight
    cdef float fill = degree * degree - <float> 0.8 * clique * clique
    g.scores[vertex] = <int32_t> (16 * (fill if weight == 1 else fill / sqrtf(weight)))


cdef void connect(
    Graph* g, const int32_t* members, int member_count, const int32_t* others, int count
) noexcept nogil:
    cdef int32_t k, bit
    for k in range(count):
        for bit in range(g.vertices[others[k]].first_bit, g.vertices[others[k]].end_bit):
            g.marks[bit >> 6] |= bit_of(bit)
    if count:
        join(g, members, member_count, list_words(g))
    for k in range(member_count):
        rate(g, members[k], 0)


cdef inline void withdraw(Graph* g, int32_t vertex) noexcept nogil:
    g.leaders[g.vertices[vertex].first_bit >> 6] &= ~bit_of(g.vertices[vertex].first_bit)
    g.scores[vertex] = INT32_MAX


cdef inline void merge(Graph* g, int32_t into, int32_t other) noexcept nogil:
    withdraw(g, other)
    g.vertices[into].weight += g.vertices[other].weight
    g.vertices[g.vertices[into].merged_last].merged_next = other
    g.vertices[into].merged_last = g.vertices[other].merged_last


cdef inline bint are_twins(const Graph* g, int32_t one, int32_t other) noexcept nogil:
    cdef const uint64_t* first = row_of(g, one)
    cdef const uint64_t* second = row_of(g, other)
    cdef int place
    for place in range(g.stride):
        if (first[place] ^ second[place]) & g.alive[place]:
            return False
    return True


cdef int32_t best_vertex(const Graph* g) noexcept nogil:
    cdef int32_t vertex, first = 0, best = 0, low, least = INT32_MAX
    while first < g.size:
        low = INT32_MAX
        for vertex in range(first, first + SCORES_TOGETHER):
            low = min(low, g.scores[vertex])
        if low < least:
            least, best = low, first
        first += SCORES_TOGETHER
    while g.scores[best] != least:
        best += 1
    return best


cdef int32_t eliminate(Graph* g) noexcept nogil:
    cdef int32_t vertex, twin, bit, k, count = 0, kept = 0, pivot = best_vertex(g)
    cdef int32_t* members = g.members
    cdef Vertex* v = g.vertices
    cdef uint64_t bits
    withdraw(g, pivot)
    for k in range(g.stride):
        g.marks[k] = row_of(g, pivot)[k] & g.alive[k]
    cdef int word_count = list_words(g)
    for k in range(word_count):
        bits = g.words[k].bits & g.leaders[g.words[k].place]
        while bits:
            members[count] = g.vertex_at[64 * g.words[k].place + lowest_bit(bits)]
            bits &= bits - 1
            count += 1
    join(g, members, count, word_count)
    for k in range(count):
        vertex = members[k]
        twin = g.by_count[v[vertex].count]
        if v[vertex].count == v[pivot].count:  # it has no neighbour outside the front
            merge(g, pivot, vertex)
        elif twin < kept and are_twins(g, members[twin], vertex):
            merge(g, members[twin], vertex)
        else:
            g.by_count[v[vertex].count], members[kept] = kept, vertex
            kept += 1
    vertex = pivot
    while vertex != NONE:
        for bit in range(v[vertex].first_bit, v[vertex].end_bit):
            g.alive[bit >> 6] &= ~bit_of(bit)
        vertex = v[vertex].merged_next
    v[pivot].count -= v[pivot].weight
    for k in range(kept):
        v[members[k]].count -= v[pivot].weight
        rate(g, members[k], v[pivot].count - v[members[k]].weight)
    return pivot


cdef BitKernels kernels = BitKernels(connect, eliminate)
entry = PyCapsule_New(<void*> &kernels, NULL, NULL)
