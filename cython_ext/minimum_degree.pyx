"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996), under a budget.

The dispatcher must be able to give an ordering up as soon as the factor proves too dear, and needs
one where SuiteSparse is absent; no library offers either.

An eliminated variable becomes an *element*, which stands for the clique of its neighbours. A
variable's list holds its elements, then its variables. Variables with equal lists merge, and
`weight` counts the merged.

Rescanning the long list of a hub for each of its many small neighbours would take most of the time.
So a hub far above the least degree goes *stale*: its list is left alone, and its degree becomes a
lower bound. Absorbed elements point to their heirs, through which the list is later restored.

Where lists are still long near the end, `bit_graph` orders the rest.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memcpy, memset

from .arrays cimport Compressed, ints, keep, new_ints, view
from .bit_calls cimport Vertex
from .bit_graph cimport BitGraph
from .quotient_graph cimport Node

cdef enum:
    NONE = -1
    STALE = -1  # in `elements`

# A hub's list is this much longer than the front, and its degree this many times the front's.
cdef int HUB_LENGTH = 8
cdef double HUB_RATIO = 1.3

# A matrix of bits for this many variables takes 2 MB. It is faster once a variable costs
# BITS_FROM_PACE visits, and a tenth of a visit for each that is left.
cdef int32_t MOST_IN_BITS = 4096
cdef double BITS_FROM_PACE = 50
# A mesh reaches this many visits a variable, and then speeds up as its variables merge.
cdef double MESH_PACE = 150

cdef struct Links:
    int32_t after, before  # in the list of its degree; `before` is also its hash, `after` its rank
    int32_t merged_next, merged_last


cdef class MinimumDegree:
    cdef Py_ssize_t n
    cdef Node* nodes
    cdef Links* links
    cdef int32_t* pool
    cdef int32_t* by_degree
    cdef int32_t* by_hash
    cdef int32_t* order
    cdef int32_t* counts  # of each column of the factor, in that order and without dense rows
    cdef int64_t used, capacity, stamp
    cdef int32_t ordered, ordered_by_lists, remaining, least_degree, largest_front, restorations
    cdef uint32_t hash_mask
    cdef list owned
    cdef object pool_array, order_array
    cdef BitGraph core
    cdef double pace  # the work for each variable, lately
    cdef double work_at_lap
    cdef int32_t remaining_at_lap
    cdef readonly double flops, entries  # of the factor so far
    cdef readonly double work            # in visits to list entries

    def __init__(self, symmetric):
        cdef Compressed A = view(symmetric)
        self.n = A.rows
        self.hash_mask = (1 << int(self.n).bit_length()) - 1
        self.owned, self.order_array = [], new_ints(self.n)
        self.nodes = <Node*> keep(self.owned, self.n * sizeof(Node), True)
        self.links = <Links*> keep(self.owned, self.n * sizeof(Links))
        cdef Py_ssize_t bytes = (self.n + self.hash_mask + 2) * sizeof(int32_t)
        self.by_degree = <int32_t*> memset(keep(self.owned, bytes), NONE, bytes)
        self.by_hash, self.order = self.by_degree + self.n + 1, ints(self.order_array)
        self.counts = <int32_t*> keep(self.owned, self.n * sizeof(int32_t))
        self.new_pool(A.offsets[self.n] * 3 // 2 + 4 * self.n)
        with nogil:
            self.merge_equal_rows(A)
            self.load(A)

    cdef object new_pool(self, int64_t capacity):
        """Returns the old pool."""
        old, self.pool_array = self.pool_array, new_ints(capacity)
        self.pool, self.capacity, self.used = ints(self.pool_array), capacity, 0
        return old

    cdef void merge_equal_rows(self, Compressed A) noexcept nogil:
        """Merge consecutive rows of one pattern (a node's unknowns), and set dense rows last."""
        cdef int64_t k, length, dense = <int64_t> max(16.0, 10 * sqrt(<double> self.n))
        cdef int32_t i, leader = NONE, last = self.n
        cdef uint32_t total, leader_total = 0
        cdef bint equal
        for i in range(self.n):
            self.links[i] = Links(NONE, NONE, NONE, i)
            length = A.offsets[i + 1] - A.offsets[i]
            if length > dense:
                self.retire(i, NONE)
                last -= 1
                self.order[last] = i
                continue
            total = 0
            for k in range(A.offsets[i], A.offsets[i + 1]):
                total += <uint32_t> A.columns[k]
            equal = (
                leader != NONE and total == leader_total
                and length == A.offsets[leader + 1] - A.offsets[leader]
            )
            if equal:
                for k in range(A.offsets[leader], A.offsets[leader + 1]):
                    self.nodes[A.columns[k]].start = leader + 1
                equal = self.nodes[i].start == leader + 1
                for k in range(A.offsets[i], A.offsets[i + 1]):
                    equal &= self.nodes[A.columns[k]].start == leader + 1
            self.nodes[i].weight = 1
            if equal:
                self.merge(leader, i)
            else:
                leader, leader_total = i, total
        self.remaining = self.remaining_at_lap = last

    cdef void load(self, Compressed A) noexcept nogil:
        cdef int32_t i, j, degree, weight
        cdef int64_t k, used = 0
        cdef Node* node
        self.stamp, self.restorations = 2, NONE
        for i in range(self.n):
            node = &self.nodes[i]
            if node.weight == 0:
                continue
            node.start, node.outside, degree = used, 1, 0
            for k in range(A.offsets[i], A.offsets[i + 1]):
                j = A.columns[k]
                weight = self.nodes[j].weight if j != i else 0
                self.pool[used] = j
                used += weight != 0
                degree += weight
            node.length = used - node.start
            self.enqueue(i, degree)
        self.used = used

    cdef inline void retire(self, int32_t node, int32_t heir) noexcept nogil:
        self.nodes[node].outside, self.nodes[node].length, self.nodes[node].degree = 0, 0, heir

    cdef inline void merge(self, int32_t into, int32_t other) noexcept nogil:
        self.nodes[into].weight += self.nodes[other].weight
        self.nodes[other].weight = 0
        self.retire(other, NONE)
        self.links[self.links[into].merged_last].merged_next = other
        self.links[into].merged_last = self.links[other].merged_last

    cdef inline void enqueue(self, int32_t i, int32_t degree) noexcept nogil:
        cdef int32_t first = self.by_degree[degree]
        self.nodes[i].degree = degree
        self.links[i].after, self.links[i].before = first, NONE
        if first != NONE:
            self.links[first].before = i
        self.by_degree[degree] = i
        self.least_degree = min(self.least_degree, degree)

    cdef inline void dequeue(self, int32_t i) noexcept nogil:
        cdef int32_t after = self.links[i].after, before = self.links[i].before
        if after != NONE:
            self.links[after].before = before
        if before != NONE:
            self.links[before].after = after
        else:
            self.by_degree[self.nodes[i].degree] = after

    cdef int collect_garbage(self) except -1:
        cdef int32_t i
        old = self.new_pool(self.capacity)
        cdef const int32_t* source = ints(old)
        for i in range(self.n):
            memcpy(self.pool + self.used, source + self.nodes[i].start, 4 * self.nodes[i].length)
            self.nodes[i].start = self.used
            self.used += self.nodes[i].length
        return 0

    cdef int32_t gather_front(self, int32_t pivot) noexcept nogil:
        """Make the pivot an element that absorbs its elements. Returns the front's weight."""
        cdef Node* nodes = self.nodes
        cdef Node* node = &nodes[pivot]
        cdef int32_t* pool = self.pool
        cdef int64_t k, start, end, used = self.used
        cdef int32_t i, position, element, front = 0
        for position in range(node.elements + 1):
            if position < node.elements:
                element = pool[node.start + position]
                start, end = nodes[element].start, nodes[element].start + nodes[element].length
                self.retire(element, pivot)
            else:
                start, end = node.start + node.elements, node.start + node.length
            for k in range(start, end):
                i = pool[k]
                if nodes[i].weight > 0:
                    front += nodes[i].weight
                    nodes[i].weight = -nodes[i].weight
                    pool[used] = i
                    used += 1
                    self.dequeue(i)
        node.start, node.length = self.used, used - self.used
        return front

    cdef void restore_list(self, int32_t i) noexcept nogil:
        """Replace each entry of a stale list by its living heir, once."""
        cdef Node* nodes = self.nodes
        cdef int32_t* items = self.pool + nodes[i].start
        cdef int32_t k, j, kept = 0, elements = 0
        self.restorations -= 1
        for k in range(nodes[i].length):
            j = items[k]
            if nodes[j].weight != 0:
                items[kept] = j
                kept += 1
                continue
            while j != NONE and nodes[j].weight == 0 and nodes[j].outside == 0:
                j = nodes[j].degree
            if j != NONE and nodes[j].weight == 0 and self.links[j].before != self.restorations:
                self.links[j].before = self.restorations
                items[kept] = items[elements]
                items[elements] = j
                kept += 1
                elements += 1
        self.work += nodes[i].length
        nodes[i].length, nodes[i].elements, nodes[i].degree = kept, elements, self.n

    cdef void renew_degree(self, int32_t i) noexcept nogil:
        """Give a stale variable its exact degree."""
        cdef Node* nodes = self.nodes
        cdef const int32_t* items = self.pool + nodes[i].start
        cdef const int32_t* members
        cdef int32_t k, t, count, degree = 0
        cdef Node* member
        self.dequeue(i)
        self.restore_list(i)
        nodes[i].outside = self.stamp
        for k in range(nodes[i].length):
            members, count = items + k, 1
            if k < nodes[i].elements:
                members, count = self.pool + nodes[items[k]].start, nodes[items[k]].length
            for t in range(count):
                member = &nodes[members[t]]
                if member.weight != 0 and member.outside != self.stamp:
                    member.outside = self.stamp
                    degree += member.weight
            self.work += count
        self.stamp += 1
        self.enqueue(i, degree)

    cdef int32_t set_hubs_aside(self, int32_t* front, int32_t size, int32_t weight) noexcept nogil:
        """Move the hubs to the end of the front, if that saves work. Returns how many stay."""
        cdef Node* nodes = self.nodes
        cdef Node* node
        cdef int32_t k, position = 0, active = size
        cdef int64_t saving = 0
        while position < active:
            node = &nodes[front[position]]
            if node.length > HUB_LENGTH + size and node.degree > HUB_RATIO * weight:
                active -= 1
                front[position], front[active] = front[active], front[position]
                saving += 2 * node.length
            else:
                position += 1
        for position in range(size):
            if position == active and saving > 0:
                return active
            node = &nodes[front[position]]
            if node.elements == STALE:
                self.restore_list(front[position])
            for k in range(node.elements if saving > 0 else 0):
                saving -= nodes[self.pool[node.start + k]].length
        return size

    cdef void scan_elements(self, const int32_t* front, int32_t size) noexcept nogil:
        """As `measure_elements`, but from the elements' own lists, so that hubs' are not read."""
        cdef Node* nodes = self.nodes
        cdef Node* element
        cdef int32_t position, k, t, outside
        for position in range(size):
            for k in range(nodes[front[position]].elements):
                element = &nodes[self.pool[nodes[front[position]].start + k]]
                if 0 < element.outside < self.stamp:
                    outside = 0
                    for t in range(element.length):
                        outside += max(nodes[self.pool[element.start + t]].weight, 0)
                    element.outside = self.stamp + outside
                    self.work += element.length

    cdef void measure_elements(self, const int32_t* front, int32_t size) noexcept nogil:
        """For every element that meets the front, find its weight outside it."""
        cdef Node* nodes = self.nodes
        cdef Node* element
        cdef const int32_t* elements
        cdef int32_t position, k, weight
        cdef int64_t outside, stamp = self.stamp
        for position in range(size):
            elements = self.pool + nodes[front[position]].start
            weight = nodes[front[position]].weight
            for k in range(nodes[front[position]].elements):
                element = &nodes[elements[k]]
                outside = element.outside
                outside = outside if outside >= stamp else element.degree + stamp
                element.outside = outside + weight if element.outside else 0

    cdef bint update_variable(self, int32_t i, int32_t pivot) noexcept nogil:
        """Prune the list of i and bound its degree outside the front. False if it has none."""
        cdef Node* nodes = self.nodes
        cdef Node* node = &nodes[i]
        cdef int32_t* items = self.pool + node.start
        cdef int32_t k, j, kept = 0, elements, weight
        cdef int64_t outside, degree = 0, stamp = self.stamp
        cdef uint32_t total = 0
        for k in range(node.elements):
            j = items[k]
            outside = nodes[j].outside - stamp
            if outside == 0:  # wholly inside the front
                self.retire(j, pivot)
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
        self.work += node.length + 8
        if kept == 0:
            return False
        # The pivot, or an element that it absorbed, has left the list: there is room for it.
        items[kept] = items[elements]
        items[elements] = items[0]
        items[0] = pivot
        node.elements, node.length = elements + 1, kept + 1
        node.degree = <int32_t> min(<int64_t> node.degree, degree)
        total &= self.hash_mask
        self.links[i].before, self.links[i].after = total, self.by_hash[total]
        self.by_hash[total] = i
        return True

    cdef void merge_bucket(self, int32_t bucket) noexcept nogil:
        """Merge the variables of one hash value whose lists are equal."""
        cdef Node* nodes = self.nodes
        cdef int32_t i = self.by_hash[bucket], j, k, before
        cdef const int32_t* items
        self.by_hash[bucket] = NONE
        while i != NONE and self.links[i].after != NONE:
            self.stamp += 1
            items = self.pool + nodes[i].start
            for k in range(1, nodes[i].length):
                nodes[items[k]].outside = self.stamp
            before, j = i, self.links[i].after
            while j != NONE:
                k = 0
                if nodes[j].length == nodes[i].length and nodes[j].elements == nodes[i].elements:
                    items, k = self.pool + nodes[j].start, 1
                    while k < nodes[j].length and nodes[items[k]].outside == self.stamp:
                        k += 1
                if k == nodes[i].length:
                    self.merge(i, j)
                    self.links[before].after = self.links[j].after
                else:
                    before = j
                j = self.links[j].after
            i = self.links[i].after

    cdef void eliminate(self, int32_t pivot) noexcept nogil:
        cdef Node* nodes = self.nodes
        cdef Node* node = &nodes[pivot]
        cdef int32_t position, i, kept = 0, weight, degree
        self.dequeue(pivot)
        node.weight = -node.weight
        degree = self.gather_front(pivot)
        cdef int32_t* front = self.pool + node.start
        cdef int32_t active = self.set_hubs_aside(front, node.length, degree)
        if active < node.length:
            self.scan_elements(front, active)
        else:
            self.measure_elements(front, active)
        for position in range(active):
            i = front[position]
            if not self.update_variable(i, pivot):
                degree += nodes[i].weight
                self.merge(pivot, i)
        self.largest_front = max(self.largest_front, degree)
        self.stamp += self.largest_front
        for position in range(active):
            if nodes[front[position]].weight != 0:
                self.merge_bucket(self.links[front[position]].before)
        self.stamp += 1
        self.remaining += node.weight
        for position in range(node.length):
            i = front[position]
            weight = -nodes[i].weight
            if weight == 0:
                continue
            nodes[i].weight = weight
            if position < active:
                self.enqueue(i, min(<int64_t> nodes[i].degree + degree, self.remaining) - weight)
            else:
                nodes[i].elements = STALE
                self.enqueue(i, max(nodes[i].degree + node.weight, degree - weight))
            front[kept] = i
            kept += 1
        self.record(pivot, -node.weight, degree)
        self.ordered_by_lists = self.ordered
        node.weight, node.degree, node.length, node.outside = 0, degree, kept, 1
        self.used += kept

    cdef void record(self, int32_t pivot, double size, double front) noexcept nogil:
        self.entries += size * (front + (size + 1) / 2)
        self.flops += size * (front * (front + size) + size * size / 3)
        cdef int32_t count = <int32_t> (size + front)
        while pivot != NONE:
            self.order[self.ordered], self.counts[self.ordered] = pivot, count
            self.links[pivot].after = self.ordered
            self.ordered, count = self.ordered + 1, count - 1
            pivot = self.links[pivot].merged_next

    cdef void eliminate_in_bits(self) noexcept nogil:
        cdef const Vertex* vertices = self.core.graph.vertices
        cdef int32_t vertex = self.core.eliminate()
        cdef int32_t pivot = vertices[vertex].node, front = vertices[vertex].count
        while vertices[vertex].merged_next != NONE:
            vertex = vertices[vertex].merged_next
            self.merge(pivot, vertices[vertex].node)
        self.remaining -= self.nodes[pivot].weight
        self.largest_front = max(self.largest_front, front)
        self.record(pivot, self.nodes[pivot].weight, front)
        self.work, self.core.graph.work = self.work + self.core.graph.work, 0

    cdef int advance(self) except -1 nogil:
        while self.by_degree[self.least_degree] == NONE:
            self.least_degree += 1
        if self.used + self.remaining > self.capacity:
            with gil:
                self.collect_garbage()
        if self.nodes[self.by_degree[self.least_degree]].elements == STALE:
            self.renew_degree(self.by_degree[self.least_degree])
        else:
            self.eliminate(self.by_degree[self.least_degree])
        if self.remaining_at_lap - self.remaining > 16 + self.remaining // 64:
            self.pace = (self.work - self.work_at_lap) / (self.remaining_at_lap - self.remaining)
            self.work_at_lap, self.remaining_at_lap = self.work, self.remaining
            if self.remaining <= MOST_IN_BITS and self.pace > BITS_FROM_PACE + self.remaining / 10:
                with gil:
                    self.core = BitGraph(self.remaining).load(self.nodes, self.n, self.pool)
        return 0

    cdef inline double likely_work(self) noexcept nogil:
        """The pace may fall again, so what is to come counts for no more than the work done."""
        cdef double to_come = (self.pace - MESH_PACE) * max(self.remaining - MOST_IN_BITS, 0)
        return self.work + min(self.work, max(to_come, 0))

    def run(self, double flop_limit, double entry_limit, double work_limit):
        """The order, or None once it is heading past a limit. Wider limits resume it."""
        cdef double clique
        with nogil:
            while self.remaining > 0:
                # The largest front so far is a clique of the factor.
                clique = min(self.largest_front, self.remaining)
                if (
                    self.flops + clique * clique * clique / 3 > flop_limit
                    or self.entries > entry_limit or self.likely_work() > work_limit
                ):
                    break
                if self.core is None:
                    self.advance()
                else:
                    self.eliminate_in_bits()
        return None if self.remaining else self.order_array

    def shape(self):
        """Once it has run: parents, and how many columns have them; likewise for the counts.

        An element's parent is its heir. Those still living, and dense rows, are left out.
        """
        parent_array, counts = new_ints(self.n), new_ints(self.n)
        cdef int32_t* parent = ints(parent_array)
        cdef int32_t rank, last
        cdef const Node* element
        memcpy(ints(counts), self.counts, self.ordered * sizeof(int32_t))
        rank = 0
        while rank < self.ordered_by_lists:
            element = &self.nodes[self.order[rank]]
            last = self.links[self.links[self.order[rank]].merged_last].after
            for rank in range(rank, last):
                parent[rank] = rank + 1
            parent[last] = NONE if element.outside else self.links[element.degree].after
            rank = last + 1
        return parent_array, self.ordered_by_lists, counts, self.ordered
