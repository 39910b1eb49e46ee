from libc.stdint cimport int32_t, int64_t, uint32_t

from .quotient_graph cimport NONE, Links, Node

cdef enum:
    STALE = -1   # in a variable's `elements`
    FROZEN = -2  # likewise: stale, and in no queue

cdef struct Progress:
    double flops, entries  # of the factor
    double work            # in visits to list entries

cdef struct Elimination:  # several may share the first five arrays
    Node* nodes
    Links* links
    int32_t* pool
    int32_t* order
    int32_t* counts  # of each column of the factor, in that order and without dense rows
    int32_t* by_degree
    int32_t* by_hash
    int64_t used, capacity, stamp
    int32_t n, ordered, remaining, least_degree, largest_front, restorations
    uint32_t hash_mask
    bint has_overlap  # whether a pivot's many elements did, since this was last read
    Progress done

cdef int start_queue(Elimination* e, list owned) except -1
cdef int32_t renew_degree(Elimination* e, int32_t i, int32_t* neighbours) noexcept nogil
cdef void advance(Elimination* e) noexcept nogil


cdef inline bint has_room(const Elimination* e) noexcept nogil:
    """In the pool, for any front."""
    return e.used + e.remaining <= e.capacity


cdef inline void retire(Elimination* e, int32_t node, int32_t heir) noexcept nogil:
    e.nodes[node].outside, e.nodes[node].length, e.nodes[node].degree = 0, 0, heir


cdef inline void merge(Elimination* e, int32_t into, int32_t other) noexcept nogil:
    e.nodes[into].weight += e.nodes[other].weight
    e.nodes[other].weight = 0
    retire(e, other, NONE)
    e.links[e.links[into].merged_last].merged_next = other
    e.links[into].merged_last = e.links[other].merged_last


cdef inline void enqueue(Elimination* e, int32_t i, int32_t degree) noexcept nogil:
    cdef int32_t first = e.by_degree[degree]
    e.nodes[i].degree = degree
    e.links[i].after, e.links[i].before = first, NONE
    if first != NONE:
        e.links[first].before = i
    e.by_degree[degree] = i
    e.least_degree = min(e.least_degree, degree)


cdef inline void record(Elimination* e, int32_t pivot, double size, double front) noexcept nogil:
    e.done.entries += size * (front + (size + 1) / 2)
    e.done.flops += size * (front * (front + size) + size * size / 3)
    cdef int32_t count = <int32_t> (size + front)
    while pivot != NONE:
        e.order[e.ordered], e.counts[e.ordered] = pivot, count
        e.links[pivot].after = e.ordered
        e.ordered, count = e.ordered + 1, count - 1
        pivot = e.links[pivot].merged_next
