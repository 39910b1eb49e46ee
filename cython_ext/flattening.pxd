# Replaces a quotient graph's elements by the edges that they stand for.
#
# Once a bundle's points are eliminated, each camera lies in hundreds of elements that overlap.
# Degrees are bounded by sums over elements, so they would soon say nothing, and the factor could
# take twenty times the flops. The cameras' own graph is smaller, and its degrees start out exact.

from libc.stdint cimport int32_t, int64_t

from .elimination cimport Elimination, renew_degree
from .quotient_graph cimport Node


cdef inline bint flatten(
    Elimination* e, int32_t* pool, int32_t* lengths, double most_work
) noexcept nogil:
    """Into a new pool of the same capacity, with room in `lengths` for each node.

    False, with only some degrees renewed, if the graph would grow or that takes more work.
    """
    cdef Node* node
    cdef int64_t used = 0, listed = 0
    cdef int32_t i
    most_work += e.done.work
    for i in range(e.n):
        listed += e.nodes[i].length
    listed = min(listed, e.capacity - e.remaining)
    for i in range(e.n):
        lengths[i] = renew_degree(e, i, pool + used) if e.nodes[i].weight else 0
        used += lengths[i]
        if used > listed or e.done.work > most_work:
            return False
    e.pool, e.used = pool, 0
    for i in range(e.n):
        node = &e.nodes[i]
        node.start, node.length, node.elements = e.used, lengths[i], 0
        e.used += lengths[i]
    return True
