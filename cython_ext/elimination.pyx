"""The steps of approximate minimum degree (Amestoy, Davis and Duff, 1996).

An eliminated variable becomes an *element*, which stands for the clique of its neighbours. A
variable's list holds its elements, then its variables. Variables with equal lists merge, and
`weight` counts the merged.

Rescanning the long list of a hub for each of its many small neighbours would take most of the time.
So a hub far above the least degree goes *stale*: its list is left alone, and its degree becomes a
lower bound. Absorbed elements point to their heirs, through which the list is later restored.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport abs
from libc.string cimport memset

from .arrays cimport keep, prefetch
from .coming_pivots cimport fetch_coming_pivots

# A hub's list is this much longer than the front, and its degree this many times the front's.
cdef int HUB_LENGTH = 8
cdef double HUB_RATIO = 1.3

# A pivot's elements overlap if they are this many, about as many as its neighbours, and hold each
# of those this often.
cdef int MANY_ELEMENTS = 16
cdef double NEIGHBOURS_PER_ELEMENT = 1.5
cdef int REPEATS = 4
cdef double DEAR_PIVOT = 1e4  # flops; a better order of cheaper ones would not repay its finding

cdef uint32_t LEAST_HASH_MASK = 1023
cdef int32_t CACHED_UP_TO = 40_000  # nodes


cdef int start_queue(Elimination* e, list owned) except -1:
    """An empty one, for the variables that remain."""
    e.hash_mask, e.least_degree = (1 << int(e.remaining).bit_length()) - 1, 0
    cdef Py_ssize_t bytes = (<Py_ssize_t> e.remaining + e.hash_mask + 2) * sizeof(int32_t)
    e.by_degree = <int32_t*> memset(keep(owned, bytes), NONE, bytes)
    e.by_hash = e.by_degree + e.remaining + 1
    return 0


cdef inline void dequeue(Elimination* e, int32_t i) noexcept nogil:
    cdef int32_t after = e.links[i].after, before = e.links[i].before
    if after != NONE:
        e.links[after].before = before
    if before != NONE:
        e.links[before].after = after
    else:
        e.by_degree[e.nodes[i].degree] = after


cdef int32_t gather_front(Elimination* e, int32_t pivot) noexcept nogil:
    """Make the pivot an element that absorbs its elements. Returns the front's weight."""
    cdef Node* nodes = e.nodes
    cdef Node* node = &nodes[pivot]
    cdef int32_t* pool = e.pool
    cdef int64_t k, start, end, used = e.used, listed = 0
    cdef int32_t i, position, element, weight, front = 0
    for position in range(node.elements + 1):
        if position < node.elements:
            element = pool[node.start + position]
            start, end = nodes[element].start, nodes[element].start + nodes[element].length
            retire(e, element, pivot)
        else:
            start, end = node.start + node.elements, node.start + node.length
        listed += end - start
        for k in range(start, end):
            i = pool[k]
            weight = nodes[i].weight
            prefetch(e.links + i)
            nodes[i].weight = -abs(weight)
            pool[used] = i
            used += weight > 0
    for k in range(e.used, used):
        i = pool[k]
        prefetch(pool + nodes[i].start)
        front -= nodes[i].weight
        if nodes[i].elements != FROZEN:
            dequeue(e, i)
    node.start, node.length = e.used, used - e.used
    if node.elements >= MANY_ELEMENTS and node.length <= NEIGHBOURS_PER_ELEMENT * node.elements:
        if listed >= REPEATS * <int64_t> node.length:
            e.has_overlap |= <double> -node.weight * front * front >= DEAR_PIVOT
    return front


cdef void restore_list(Elimination* e, int32_t i) noexcept nogil:
    """Replace each entry of a stale list by its living heir, once."""
    cdef Node* nodes = e.nodes
    cdef int32_t* items = e.pool + nodes[i].start
    cdef int32_t k, j, kept = 0, elements = 0
    e.restorations -= 1
    for k in range(nodes[i].length):
        j = items[k]
        if nodes[j].weight != 0:
            items[kept] = j
            kept += 1
            continue
        while j != NONE and nodes[j].weight == 0 and nodes[j].outside == 0:
            j = nodes[j].degree
        if j != NONE and nodes[j].weight == 0 and e.links[j].before != e.restorations:
            e.links[j].before = e.restorations
            items[kept] = items[elements]
            items[elements] = j
            kept += 1
            elements += 1
    e.done.work += nodes[i].length
    nodes[i].length, nodes[i].elements, nodes[i].degree = kept, elements, e.n


cdef int32_t renew_degree(Elimination* e, int32_t i, int32_t* neighbours) noexcept nogil:
    """Give a variable its exact degree. Returns how many `neighbours` it lists, unless NULL."""
    cdef Node* nodes = e.nodes
    cdef const int32_t* items = e.pool + nodes[i].start
    cdef const int32_t* members
    cdef int32_t k, t, count, degree = 0, found = 0
    cdef Node* member
    dequeue(e, i)
    if nodes[i].elements == STALE:
        restore_list(e, i)
    nodes[i].outside = e.stamp
    for k in range(nodes[i].length):
        members, count = items + k, 1
        if k < nodes[i].elements:
            members, count = e.pool + nodes[items[k]].start, nodes[items[k]].length
        for t in range(count):
            member = &nodes[members[t]]
            if member.weight != 0 and member.outside != e.stamp:
                member.outside = e.stamp
                degree += member.weight
                if neighbours != NULL:
                    neighbours[found], found = members[t], found + 1
        e.done.work += count
    e.stamp += 1
    enqueue(e, i, degree)
    return found


cdef int32_t set_hubs_aside(
    Elimination* e, int32_t* front, int32_t size, int32_t weight
) noexcept nogil:
    """Move the hubs to the end of the front, if that saves work. Returns how many stay."""
    cdef Node* nodes = e.nodes
    cdef Node* node
    cdef const Node* element
    cdef int32_t k, position = 0, active = size
    cdef double saving = 0
    while position < active:
        node = &nodes[front[position]]
        if node.elements == FROZEN or (
            node.length > HUB_LENGTH + size and node.degree > HUB_RATIO * weight
        ):
            active -= 1
            front[position], front[active] = front[active], front[position]
            saving += INFINITY if node.elements == FROZEN else 2 * node.length
        else:
            position += 1
    for position in range(size):
        if position == active and saving > 0:
            return active
        node = &nodes[front[position]]
        if node.elements == STALE:
            restore_list(e, front[position])
        for k in range(node.elements if saving > 0 else 0):
            element = &nodes[e.pool[node.start + k]]
            saving -= element.length
            prefetch(e.pool + element.start)
    return size


cdef void scan_elements(Elimination* e, const int32_t* front, int32_t size) noexcept nogil:
    """As `measure_elements`, but from the elements' own lists, so that hubs' are not read."""
    cdef Node* nodes = e.nodes
    cdef Node* element
    cdef int32_t position, k, t, outside
    for position in range(size):
        for k in range(nodes[front[position]].elements):
            element = &nodes[e.pool[nodes[front[position]].start + k]]
            if 0 < element.outside < e.stamp:
                outside = 0
                for t in range(element.length):
                    outside += max(nodes[e.pool[element.start + t]].weight, 0)
                element.outside = e.stamp + outside
                e.done.work += element.length


cdef void measure_elements(Elimination* e, const int32_t* front, int32_t size) noexcept nogil:
    """For every element that meets the front, find its weight outside it."""
    cdef Node* nodes = e.nodes
    cdef Node* element
    cdef const int32_t* elements
    cdef int32_t position, k, weight
    cdef int64_t outside, stamp = e.stamp
    for position in range(size):
        elements = e.pool + nodes[front[position]].start
        weight = nodes[front[position]].weight
        for k in range(nodes[front[position]].elements):
            element = &nodes[elements[k]]
            outside = element.outside
            outside = outside if outside >= stamp else element.degree + stamp
            element.outside = outside + weight if element.outside else 0


cdef bint update_variable(Elimination* e, int32_t i, int32_t pivot, uint32_t mask) noexcept nogil:
    """Prune the list of i and bound its degree outside the front. False if it has none."""
    cdef Node* nodes = e.nodes
    cdef Node* node = &nodes[i]
    cdef int32_t* items = e.pool + node.start
    cdef int32_t k, j, kept = 0, elements, weight
    cdef int64_t outside, degree = 0, stamp = e.stamp
    cdef uint32_t total = 0
    for k in range(node.elements):
        j = items[k]
        outside = nodes[j].outside - stamp
        if outside == 0:  # wholly inside the front
            retire(e, j, pivot)
        items[kept] = j
        kept += outside > 0
        degree += max(outside, 0)
        total += j if outside > 0 else 0
    elements = kept
    for k in range(node.elements, node.length):
        j = items[k]
        weight = nodes[j].weight
        items[kept] = j
        kept += weight > 0
        degree += max(weight, 0)
        total += j if weight > 0 else 0
    e.done.work += node.length + 8
    if kept == 0:
        return False
    # The pivot, or an element that it absorbed, has left the list: there is room for it.
    items[kept] = items[elements]
    items[elements] = items[0]
    items[0] = pivot
    node.elements, node.length = elements + 1, kept + 1
    node.degree = <int32_t> min(<int64_t> node.degree, degree)
    total &= mask
    e.links[i].before, e.links[i].after = total, e.by_hash[total]
    e.by_hash[total] = i
    return True


cdef void merge_bucket(Elimination* e, int32_t bucket) noexcept nogil:
    """Merge the variables of one hash value whose lists are equal."""
    cdef Node* nodes = e.nodes
    cdef int32_t i = e.by_hash[bucket], j, k, before
    cdef const int32_t* items
    e.by_hash[bucket] = NONE
    while i != NONE and e.links[i].after != NONE:
        e.stamp += 1
        items = e.pool + nodes[i].start
        for k in range(1, nodes[i].length):
            nodes[items[k]].outside = e.stamp
        before, j = i, e.links[i].after
        while j != NONE:
            k = 0
            if nodes[j].length == nodes[i].length and nodes[j].elements == nodes[i].elements:
                items, k = e.pool + nodes[j].start, 1
                while k < nodes[j].length and nodes[items[k]].outside == e.stamp:
                    k += 1
            if k == nodes[i].length:
                merge(e, i, j)
                e.links[before].after = e.links[j].after
            else:
                before = j
            j = e.links[j].after
        i = e.links[i].after


cdef void eliminate(Elimination* e, int32_t pivot) noexcept nogil:
    cdef Node* nodes = e.nodes
    cdef Node* node = &nodes[pivot]
    cdef int32_t position, i, kept = 0, weight, degree
    dequeue(e, pivot)
    node.weight = -node.weight
    degree = gather_front(e, pivot)
    cdef int32_t* front = e.pool + node.start
    cdef int32_t active = set_hubs_aside(e, front, node.length, degree)
    if active < node.length:
        scan_elements(e, front, active)
    else:
        measure_elements(e, front, active)
    cdef uint32_t mask = LEAST_HASH_MASK  # no larger than the front needs, to stay in the cache
    while mask // 16 < <uint32_t> active and mask < e.hash_mask:
        mask = 2 * mask + 1
    for position in range(active):
        i = front[position]
        if not update_variable(e, i, pivot, mask & e.hash_mask):
            degree += nodes[i].weight
            merge(e, pivot, i)
    e.largest_front = max(e.largest_front, degree)
    e.stamp += e.largest_front
    for position in range(active):
        if nodes[front[position]].weight != 0:
            merge_bucket(e, e.links[front[position]].before)
    e.stamp += 1
    e.remaining += node.weight
    for position in range(node.length):
        i = front[position]
        weight = -nodes[i].weight
        if weight == 0:
            continue
        nodes[i].weight = weight
        if position < active:
            enqueue(e, i, min(<int64_t> nodes[i].degree + degree, e.remaining) - weight)
        elif nodes[i].elements != FROZEN:
            nodes[i].elements = STALE
            enqueue(e, i, max(nodes[i].degree + node.weight, degree - weight))
        front[kept] = i
        kept += 1
    record(e, pivot, -node.weight, degree)
    node.weight, node.degree, node.length, node.outside = 0, degree, kept, 1
    e.used += kept


cdef void advance(Elimination* e) noexcept nogil:
    """Eliminate a variable of least degree, or find out its degree."""
    while e.by_degree[e.least_degree] == NONE:
        e.least_degree += 1
    cdef int32_t pivot = e.by_degree[e.least_degree]
    if e.n > CACHED_UP_TO:
        fetch_coming_pivots(e.nodes, e.links, e.pool, pivot)
    if e.nodes[pivot].elements == STALE:
        renew_degree(e, pivot, NULL)
    else:
        eliminate(e, pivot)
