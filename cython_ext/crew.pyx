"""Threads that each eliminate inside one domain of a quotient graph.

The variables on the borders are frozen meanwhile. A thread then meets only the nodes of its own
domain, so all share the graph without locks, and the order does not depend on their timing.
"""

from .arrays cimport keep
from .elimination cimport FROZEN, STALE, Progress, advance, enqueue, has_room, start_queue
from .parallel cimport run_parts
from .quotient_graph cimport Node

# Borders are thawed while this many times their variables are left, which keeps a mesh's fill.
cdef double LEFT_PER_FROZEN = 4
cdef int32_t FEWEST_LEFT = 4096
cdef double VISITS_A_ROUND = 4  # for each variable; budgets are looked at between rounds


cdef inline bint goes_on(const Job* job, const Elimination* e) noexcept nogil:
    """Elements that overlap must first be flattened, in the whole graph."""
    return e.remaining > job.last_left and not e.has_overlap


cdef void work_a_round(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Elimination* e = job.members[part]
    while goes_on(job, e) and e.done.work < job.work and has_room(e):
        advance(e)


cdef class Crew:
    """Stands in for `whole`, whose totals it keeps up to date."""

    cdef int start(self, Elimination* whole, const int32_t* domain, int size) except -1:
        """Before any variable is queued. The domain of a border is `size`."""
        cdef int32_t[MAX_PARTS + 1] weights
        cdef int32_t i, rank = 0
        cdef int part
        cdef Elimination* e
        self.whole, self.size, self.owned = whole, size, []
        for part in range(size + 1):
            weights[part] = 0
        for i in range(whole.n):
            weights[domain[i]] += whole.nodes[i].weight
        cdef int32_t frozen = weights[size]
        self.job.last_left = frozen + max(<int32_t> (LEFT_PER_FROZEN * frozen), FEWEST_LEFT) // size
        self.job.work = VISITS_A_ROUND * whole.remaining / size
        for part in range(size):
            e = self.job.members[part] = <Elimination*> keep(self.owned, sizeof(Elimination))
            e[0] = whole[0]
            e.remaining, e.ordered, self.first_ranks[part] = weights[part] + frozen, rank, rank
            rank += weights[part]
            start_queue(e, self.owned)
        with nogil:
            for i in range(whole.n):
                if whole.nodes[i].weight and domain[i] == size:
                    whole.nodes[i].elements = FROZEN
                elif whole.nodes[i].weight:
                    enqueue(self.job.members[domain[i]], i, whole.nodes[i].degree)
            self.share_pool()
        return 0

    cdef void share_pool(self) noexcept nogil:
        """All that is free of it."""
        cdef Elimination* whole = self.whole
        cdef Elimination* e
        cdef int64_t spare = whole.capacity - whole.used
        cdef int part
        for part in range(self.size):
            spare -= self.job.members[part].remaining
        for part in range(self.size):
            e = self.job.members[part]
            e.pool, e.used = whole.pool, whole.used
            e.capacity = whole.used = e.used + e.remaining + spare // self.size

    cdef bint needs_room(self) noexcept nogil:
        cdef int part
        for part in range(self.size):
            if not has_room(self.job.members[part]):
                return True
        return False

    cdef bint run_round(self) noexcept nogil:
        """Returns whether there is work for another."""
        cdef Elimination* whole = self.whole
        cdef Elimination* e
        cdef bint has_work = False
        cdef int part
        for part in range(self.size):
            whole.remaining -= self.job.members[part].remaining
        run_parts(work_a_round, &self.job, self.size)
        for part in range(self.size):
            e = self.job.members[part]
            whole.remaining += e.remaining
            whole.largest_front = max(whole.largest_front, e.largest_front)
            whole.done.flops += e.done.flops
            whole.done.entries += e.done.entries
            whole.done.work += e.done.work
            e.done = Progress(0, 0, 0)
            has_work |= goes_on(&self.job, e)
        return has_work

    cdef void hand_back(self) noexcept nogil:
        """Join the members' orders, and put all that is left in the empty queue of the whole."""
        cdef Elimination* whole = self.whole
        cdef const Elimination* e
        cdef Node* node
        cdef int32_t i, rank
        cdef int part
        for part in range(self.size):
            e = self.job.members[part]
            whole.has_overlap |= e.has_overlap
            whole.stamp = max(whole.stamp, e.stamp)
            whole.restorations = min(whole.restorations, e.restorations)
            for rank in range(self.first_ranks[part], e.ordered):
                i = whole.order[whole.ordered] = whole.order[rank]
                whole.counts[whole.ordered] = whole.counts[rank]
                whole.links[i].after = whole.ordered
                whole.ordered += 1
        whole.used = self.job.members[self.size - 1].used
        for i in range(whole.n):
            node = &whole.nodes[i]
            if node.elements == FROZEN:
                node.elements, node.degree = STALE, 0
            if node.weight:
                enqueue(whole, i, min(node.degree, whole.remaining - node.weight))
