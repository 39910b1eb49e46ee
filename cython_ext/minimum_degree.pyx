"""A minimum degree ordering under a budget.

The dispatcher must be able to give an ordering up as soon as the factor proves too dear, and needs
one where SuiteSparse is absent; no library offers either.

A `crew` of threads begins it, if the graph splits into domains. Then `elimination` goes on alone,
with `flattening` where elements overlap. Where lists are still long near the end, `bit_graph`
orders the rest.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memcpy

from .arrays cimport Compressed, address, ints, keep, new_ints, view
from .bit_calls cimport Vertex
from .bit_graph cimport BitGraph
from .crew cimport Crew
from .elimination cimport (
    Elimination, advance, enqueue, has_room, merge, record, retire, start_queue
)
from .flattening cimport flatten
from .parallel cimport parts_for
from .quotient_graph cimport NONE, Links, Node

import numpy as np

from . import domains

# A matrix of bits for this many variables takes 2 MB. It is faster once a variable costs
# BITS_FROM_PACE visits, and a tenth of a visit for each that is left.
cdef int32_t MOST_IN_BITS = 4096
cdef double BITS_FROM_PACE = 50
# A mesh reaches this many visits a variable, and then speeds up as its variables merge.
cdef double MESH_PACE = 150

cdef double FLATTENING_WORK = 4  # times the work so far, at most

# Domains are strips, and on a square mesh narrower ones than this would add fill.
cdef double STRIP_WIDTH = 150
cdef double LARGEST_BORDER = 0.04  # of the variables; the crew leaves five times that


cdef class MinimumDegree:
    cdef Elimination state
    cdef int32_t ordered_by_lists
    cdef list owned
    cdef object pool_array, order_array
    cdef Crew crew
    cdef BitGraph core
    cdef double pace  # the work for each variable, lately
    cdef double work_at_lap
    cdef int32_t remaining_at_lap
    cdef int32_t flattens_below  # variables that remain
    cdef readonly bint was_flattened
    cdef readonly int threads  # that began it
    cdef readonly bint was_only_slow  # whether it last stopped for its own work alone

    def __init__(self, symmetric, int threads=1):
        cdef Compressed A = view(symmetric)
        cdef Elimination* e = &self.state
        cdef int32_t i
        self.owned, self.order_array = [], new_ints(A.rows)
        e.n, e.order, self.flattens_below = A.rows, ints(self.order_array), A.rows
        e.nodes = <Node*> keep(self.owned, A.rows * sizeof(Node), True)
        e.links = <Links*> keep(self.owned, A.rows * sizeof(Links))
        e.counts = <int32_t*> keep(self.owned, A.rows * sizeof(int32_t))
        self.new_pool(A.offsets[A.rows] * 3 // 2 + 4 * A.rows)
        with nogil:
            self.merge_equal_rows(A)
            self.load(A)
        self.threads = parts_for(e.used, min(threads, 1 + <int> (sqrt(e.remaining) / STRIP_WIDTH)))
        if self.threads == 1 or not self.hire_crew(symmetric):
            self.threads = 1
            start_queue(e, self.owned)
            for i in range(e.n):
                if e.nodes[i].weight:
                    enqueue(e, i, e.nodes[i].degree)

    @property
    def entries(self):
        """Of the factor so far."""
        return self.state.done.entries

    @property
    def work(self):
        return self.state.done.work

    cdef bint hire_crew(self, symmetric) except -1:
        cdef Elimination* e = &self.state
        cdef int32_t i, variables = 0
        ignored = np.empty(e.n, np.uint8)
        for i in range(e.n):
            (<uint8_t*> address(ignored))[i] = e.nodes[i].weight == 0
            variables += e.nodes[i].weight != 0
        border = LARGEST_BORDER * variables
        if (domain := domains.split(symmetric, ignored, self.threads, border, border)) is None:
            return False
        self.crew = Crew()
        self.crew.start(e, ints(domain), self.threads)
        return True

    cdef object new_pool(self, int64_t capacity):
        """Returns the old pool."""
        cdef Elimination* e = &self.state
        old, self.pool_array = self.pool_array, new_ints(capacity)
        e.pool, e.capacity, e.used = ints(self.pool_array), capacity, 0
        return old

    cdef void merge_equal_rows(self, Compressed A) noexcept nogil:
        """Merge consecutive rows of one pattern (a node's unknowns), and set dense rows last."""
        cdef Elimination* e = &self.state
        cdef int64_t k, length, dense = <int64_t> max(16.0, 10 * sqrt(<double> e.n))
        cdef int32_t i, leader = NONE, last = e.n
        cdef uint32_t total, leader_total = 0
        cdef bint equal
        for i in range(e.n):
            e.links[i] = Links(NONE, NONE, NONE, i)
            length = A.offsets[i + 1] - A.offsets[i]
            if length > dense:
                retire(e, i, NONE)
                last -= 1
                e.order[last] = i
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
                    e.nodes[A.columns[k]].start = leader + 1
                equal = e.nodes[i].start == leader + 1
                for k in range(A.offsets[i], A.offsets[i + 1]):
                    equal &= e.nodes[A.columns[k]].start == leader + 1
            e.nodes[i].weight = 1
            if equal:
                merge(e, leader, i)
            else:
                leader, leader_total = i, total
        e.remaining = self.remaining_at_lap = last

    cdef void load(self, Compressed A) noexcept nogil:
        cdef Elimination* e = &self.state
        cdef int32_t i, j, degree, weight
        cdef int64_t k, used = 0
        cdef Node* node
        e.stamp, e.restorations = 2, NONE
        for i in range(e.n):
            node = &e.nodes[i]
            if node.weight == 0:
                continue
            node.start, node.outside, degree = used, 1, 0
            for k in range(A.offsets[i], A.offsets[i + 1]):
                j = A.columns[k]
                weight = e.nodes[j].weight if j != i else 0
                e.pool[used] = j
                used += weight != 0
                degree += weight
            node.length = used - node.start
            node.degree = degree
        e.used = used

    cdef int collect_garbage(self) except -1:
        cdef Elimination* e = &self.state
        cdef int32_t i
        old = self.new_pool(e.capacity)
        cdef const int32_t* source = ints(old)
        for i in range(e.n):
            memcpy(e.pool + e.used, source + e.nodes[i].start, 4 * e.nodes[i].length)
            e.nodes[i].start = e.used
            e.used += e.nodes[i].length
        return 0

    cdef void eliminate_in_bits(self) noexcept nogil:
        cdef Elimination* e = &self.state
        cdef const Vertex* vertices = self.core.graph.vertices
        cdef int32_t vertex = self.core.eliminate()
        cdef int32_t pivot = vertices[vertex].node, front = vertices[vertex].count
        while vertices[vertex].merged_next != NONE:
            vertex = vertices[vertex].merged_next
            merge(e, pivot, vertices[vertex].node)
        e.remaining -= e.nodes[pivot].weight
        e.largest_front = max(e.largest_front, front)
        record(e, pivot, e.nodes[pivot].weight, front)
        e.done.work, self.core.graph.work = e.done.work + self.core.graph.work, 0

    cdef int advance_together(self) except -1 nogil:
        if self.crew.needs_room():
            with gil:
                self.collect_garbage()
            self.crew.share_pool()
        if not self.crew.run_round():
            with gil:
                start_queue(&self.state, self.owned)
            self.crew.hand_back()
            with gil:
                self.crew = None
        return 0

    cdef int advance_in_lists(self) except -1 nogil:
        cdef Elimination* e = &self.state
        if self.crew is not None:
            self.advance_together()
        else:
            if not has_room(e):
                with gil:
                    self.collect_garbage()
            advance(e)
        if not self.was_flattened:
            self.ordered_by_lists = e.ordered
        if self.remaining_at_lap - e.remaining > 16 + e.remaining // 64:
            self.pace = (e.done.work - self.work_at_lap) / (self.remaining_at_lap - e.remaining)
            self.work_at_lap, self.remaining_at_lap = e.done.work, e.remaining
            if (
                e.remaining <= MOST_IN_BITS and self.pace > BITS_FROM_PACE + e.remaining / 10
                and self.crew is None
            ):
                with gil:
                    self.core = BitGraph(e.remaining).load(e.nodes, e.n, e.pool)
        if e.has_overlap and self.core is None and 0 < e.remaining < self.flattens_below:
            with gil:
                self.try_flattening()
        e.has_overlap = False
        return 0

    cdef int try_flattening(self) except -1:
        cdef Elimination* e = &self.state
        pool_array, length_array = new_ints(e.capacity), new_ints(e.n)
        cdef int32_t* pool = ints(pool_array)
        cdef int32_t* lengths = ints(length_array)
        cdef bint is_flat
        with nogil:
            is_flat = flatten(e, pool, lengths, FLATTENING_WORK * e.done.work)
        if is_flat:
            self.pool_array, self.was_flattened = pool_array, True
        self.flattens_below, self.work_at_lap = e.remaining // 2, e.done.work
        return 0

    cdef inline double likely_work(self) noexcept nogil:
        """The pace may fall again, so what is to come counts for no more than the work done."""
        cdef Elimination* e = &self.state
        cdef double to_come = (self.pace - MESH_PACE) * max(e.remaining - MOST_IN_BITS, 0)
        return e.done.work + min(e.done.work, max(to_come, 0))

    def run(self, double flop_limit, double entry_limit, double work_limit):
        """The order, or None once it is heading past a limit. Wider limits resume it."""
        cdef Elimination* e = &self.state
        cdef double clique
        cdef bint is_dear
        with nogil:
            while e.remaining > 0:
                # The largest front so far is a clique of the factor.
                clique = min(e.largest_front, e.remaining)
                is_dear = e.done.flops + clique * clique * clique / 3 > flop_limit
                is_dear |= e.done.entries > entry_limit
                if is_dear or self.likely_work() > work_limit:
                    self.was_only_slow = not is_dear
                    break
                if self.core is None:
                    self.advance_in_lists()
                else:
                    self.eliminate_in_bits()
        return None if e.remaining else self.order_array

    def shape(self):
        """Once it has run: parents, and how many columns have them; likewise for the counts.

        An element's parent is its heir. Those still living, and dense rows, are left out.
        """
        cdef Elimination* e = &self.state
        parent_array, counts = new_ints(e.n), new_ints(e.n)
        cdef int32_t* parent = ints(parent_array)
        cdef int32_t rank, last
        cdef const Node* element
        memcpy(ints(counts), e.counts, e.ordered * sizeof(int32_t))
        rank = 0
        while rank < self.ordered_by_lists:
            element = &e.nodes[e.order[rank]]
            last = e.links[e.links[e.order[rank]].merged_last].after
            for rank in range(rank, last):
                parent[rank] = rank + 1
            parent[last] = NONE if element.outside else e.links[element.degree].after
            rank = last + 1
        return parent_array, self.ordered_by_lists, counts, e.ordered
