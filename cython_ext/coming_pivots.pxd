# Beyond the cache, a step of minimum degree waits for a chain of five misses, each of which gives
# the address of the next. The pivots that are queued behind it each go one link along that chain.

from libc.stdint cimport int32_t

from .arrays cimport prefetch
from .quotient_graph cimport NONE, Links, Node

cdef enum:
    MOST_FETCHED = 32  # entries of a list
    SWEEP_STRIDE = 8   # the processor itself follows pivots that lie this close


cdef inline void fetch_members(
    const Node* nodes, const Links* links, const int32_t* pool, const Node* owner
) noexcept nogil:
    cdef int32_t k
    for k in range(min(owner.length, <int32_t> MOST_FETCHED)):
        prefetch(nodes + pool[owner.start + k])
        if links != NULL:
            prefetch(links + pool[owner.start + k])


cdef inline void fetch_coming_pivots(
    const Node* nodes, const Links* links, const int32_t* pool, int32_t pivot
) noexcept nogil:
    cdef int32_t k, j, distance
    cdef const Node* node
    if -SWEEP_STRIDE < links[pivot].after - pivot < SWEEP_STRIDE:
        return
    for distance in range(1, 6):
        pivot = links[pivot].after
        if pivot == NONE:
            return
        node = nodes + pivot
        if distance == 5:
            prefetch(node)
            prefetch(links + pivot)
        elif distance == 4:
            prefetch(pool + node.start)
        elif distance == 3:
            fetch_members(nodes, links, pool, node)
        else:
            for k in range(min(node.length, <int32_t> MOST_FETCHED)):
                j = pool[node.start + k]
                if distance == 2:
                    prefetch(pool + nodes[j].start)
                    if k >= node.elements:  # it will leave its queue
                        prefetch(links + links[j].after)
                        prefetch(links + links[j].before)
                elif k < node.elements:
                    fetch_members(nodes, links, pool, nodes + j)
                elif nodes[j].length <= MOST_FETCHED:
                    fetch_members(nodes, NULL, pool, nodes + j)
