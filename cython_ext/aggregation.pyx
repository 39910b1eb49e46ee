"""Coarsens a weighted graph by aggregating its vertices in pairs.

The *badness* of a pair is the ratio of mass to energy for the vector that varies on it; smoothing
is that much slower to remove that vector. For masses m and n and an edge of weight w it is
m n / (m + n) / w. An edge of an unsymmetric matrix has the mean weight of its two ways.

Vertices keep to their thread's part. The first coarse vertex of each part is a *sink*, held at
zero, for those whose excess lets smoothing alone deal with them.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, keep, new_ints, view
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

cdef enum:
    NONE = -1
    FREE = -2

cdef double ROUNDING = 1e-13  # of a row's sum, against its diagonal
cdef double NEGLIGIBLE = 1e-100  # of the diagonal, for an edge
cdef double SUNK_FROM = 0.5  # of the mass, for the excess; a grid's Dirichlet edge must stay
cdef double WORST_PAIR = 4.1
cdef double WORST_PER_NEIGHBOUR = 0.6  # the other edges hold a pair together too
cdef double CLEARLY_BETTER = 1.7  # ties go to the first, which keeps a grid's coarse levels regular
cdef double BETTER_TO_JOIN = 1.5  # a pair that is already made, as three are worse than two

cdef struct Survey:
    Edges* edges
    double[MAX_PARTS] heaviest

cdef struct Job:
    const Edges* fine
    Edges* coarse
    int32_t* owners    # of each vertex, at first within its part; complemented for a sink
    int32_t* next      # member of the same aggregate
    int32_t* leaders   # of each aggregate, from the start of its part
    double* masses     # likewise
    int32_t* places    # for each part, where each coarse column was last put
    Py_ssize_t size
    Py_ssize_t[MAX_PARTS] counts

cdef struct Composition:
    const Py_ssize_t* bounds
    int32_t* first
    const int32_t* second


cdef void sum_rows(void* context, int part) noexcept nogil:
    cdef Edges* A = (<Survey*> context).edges
    cdef Py_ssize_t i
    cdef int64_t k
    cdef double total, value, heaviest = 0.0
    for i in range(A.bounds[part], A.bounds[part + 1]):
        total = A.mass[i]
        for k in range(A.starts[i], A.ends[i]):
            value = A.values[k] * (A.columns[k] != i)
            total, heaviest = total + value, max(heaviest, fabs(value))
        heaviest = max(heaviest, NEGLIGIBLE * A.mass[i])
        A.excess[i] = total if total > ROUNDING * A.mass[i] else 0.0
    (<Survey*> context).heaviest[part] = heaviest


cdef inline double weight_at(const Edges* A, int64_t k) noexcept nogil:
    return -A.values[k] if A.mirrored == NULL else -0.5 * (A.values[k] + A.mirrored[k])


cdef inline Py_ssize_t partner(const Job* job, int part, Py_ssize_t i) noexcept nogil:
    """The best free neighbour, or else one whose aggregate to join, or NONE.

    A pair's goodness is the mass of i over its badness.
    """
    cdef const Edges* A = job.fine
    cdef const int32_t* owners = job.owners
    cdef Py_ssize_t j, best = NONE, lo = A.bounds[part], hi = A.bounds[part + 1]
    cdef int64_t k, start = A.starts[i], end = A.ends[i]
    cdef double goodness, own = A.mass[i]
    cdef double needed = own / max(WORST_PAIR, WORST_PER_NEIGHBOUR * (end - start))
    for k in range(start, end):
        j = A.columns[k]
        if i < j < hi and owners[j] == FREE:
            goodness = weight_at(A, k) * (1 + own / A.mass[j])
            if goodness > needed:
                best, needed = j, CLEARLY_BETTER * goodness
    if best != NONE:
        needed *= BETTER_TO_JOIN / CLEARLY_BETTER
    for k in range(start, end):
        j = A.columns[k]
        if lo <= j < hi and owners[j] >= 0:
            goodness = weight_at(A, k) * (1 + own / job.masses[lo + owners[j]])
            if goodness > needed:
                best, needed = j, goodness
    return best


cdef void pair_up(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef const Edges* A = job.fine
    cdef Py_ssize_t i, other, lo = A.bounds[part], hi = A.bounds[part + 1], count = 0
    cdef int32_t* owners = job.owners
    cdef double* masses = job.masses + lo
    for i in range(lo, hi):
        owners[i], job.next[i] = NONE if A.excess[i] >= SUNK_FROM * A.mass[i] else FREE, NONE
    for i in range(lo, hi):
        if owners[i] != FREE:
            continue
        other = partner(job, part, i)
        if other != NONE and owners[other] != FREE:
            owners[i], job.next[i], job.next[other] = owners[other], job.next[other], i
            masses[owners[i]] += A.mass[i]
            continue
        owners[i], job.leaders[lo + count], masses[count] = count, i, A.mass[i]
        if other != NONE:
            owners[other], job.next[i] = count, other
            masses[count] += A.mass[other]
        count += 1
    job.counts[part] = count


cdef void number_aggregates(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int32_t sink = job.coarse.bounds[part]
    cdef Py_ssize_t i
    for i in range(job.fine.bounds[part], job.fine.bounds[part + 1]):
        job.owners[i] = ~sink if job.owners[i] == NONE else job.owners[i] + sink + 1


cdef inline void contract_rows(Job* job, int part, bint is_two_way) noexcept nogil:
    """P'A P without cancellation: inner edges vanish, and those to a sink add to the excess."""
    cdef const Edges* A = job.fine
    cdef Edges* C = job.coarse
    cdef const int32_t* owners = job.owners
    cdef int32_t* places = job.places + part * job.size
    cdef int32_t* columns = C.columns
    cdef double* values = C.values
    cdef int64_t* starts = <int64_t*> C.starts
    cdef Py_ssize_t row, i, other, sink = C.bounds[part], shift = A.bounds[part] - sink - 1
    cdef int64_t k, start, end = 1 + A.before[part]  # 0 is no place
    cdef double excess, bulk
    starts[sink] = C.ends[sink] = end
    C.excess[sink] = C.mass[sink] = C.bulk[sink] = INFINITY
    for row in range(sink + 1, C.bounds[part + 1]):
        i, start, excess, bulk = job.leaders[row + shift], end, 0.0, 0.0
        while i != NONE:
            excess, bulk = excess + A.excess[i], bulk + A.bulk[i]
            for k in range(A.starts[i], A.ends[i]):
                other = owners[A.columns[k]]
                if other == row:
                    continue
                if other < 0:
                    excess -= A.values[k]
                elif places[other] >= start:
                    values[places[other]] += A.values[k]
                    if is_two_way:
                        C.mirrored[places[other]] += A.mirrored[k]
                else:
                    places[other], columns[end], values[end] = end, other, A.values[k]
                    if is_two_way:
                        C.mirrored[end] = A.mirrored[k]
                    end += 1
            i = job.next[i]
        starts[row], C.ends[row], C.bulk[row] = start, end, bulk
        C.excess[row], C.mass[row] = max(excess, 0.0), job.masses[row + shift]
    C.before[part + 1] = end - starts[sink]


cdef void contract(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    if job.fine.mirrored == NULL:
        contract_rows(job, part, False)
    else:
        contract_rows(job, part, True)


cdef inline int32_t place_of(int32_t owner) noexcept nogil:
    return ~owner if owner < 0 else owner


cdef void compose(void* context, int part) noexcept nogil:
    cdef Composition job = (<Composition*> context)[0]
    cdef Py_ssize_t i
    for i in range(job.bounds[part], job.bounds[part + 1]):
        job.first[i] = place_of(job.second[place_of(job.first[i])])


cdef class Graph:
    """A matrix as its edges and the sums of its rows, of which negative ones count as 0.

    It is made from both triangles, with a positive `diagonal` in place of their own. The pattern is
    symmetric; unless the values are too, `mirrored` has those of the transpose.
    """

    def __init__(self, matrix, diagonal, int threads, mirrored=None):
        cdef Compressed A = view(matrix)
        cdef Edges* edges = &self.edges
        cdef Survey survey
        cdef int part
        if A.offsets[A.rows] + A.rows + MAX_PARTS >= 2**31:
            raise MemoryError("the graph is too large for multigrid")
        self.size, self.unit, survey.edges = A.rows, 1e-300, edges
        self.owned, edges.mirrored = [matrix, diagonal, mirrored], doubles(mirrored)
        edges.starts, edges.ends = A.offsets, A.offsets + 1
        edges.columns, edges.values = A.columns, A.values
        edges.mass = edges.bulk = doubles(diagonal)
        edges.excess = <double*> keep(self.owned, 8 * A.rows)
        edges.parts = parts_for(A.offsets[A.rows], threads)
        with nogil:
            split_rows(A.offsets, A.rows, edges.parts, edges.bounds)
            run_parts(sum_rows, &survey, edges.parts)
        for part in range(edges.parts):
            edges.before[part + 1] = A.offsets[edges.bounds[part + 1]]
            self.unit = max(self.unit, survey.heaviest[part])

    @property
    def sinks(self):
        """Of a coarse graph, until a level is made of it."""
        return self.edges.parts

    def coarsened(self):
        """The graph of pairs of pairs, and the place in it of each vertex."""
        pairs, owners = self.paired()
        coarse, of_pairs = (<Graph> pairs).paired()
        cdef Composition job = Composition(&self.edges.bounds[0], ints(owners), ints(of_pairs))
        with nogil:
            run_parts(compose, &job, self.edges.parts)
        return coarse, owners

    cdef tuple paired(self):
        cdef Graph coarse = Graph.__new__(Graph)
        cdef Edges* C = &coarse.edges
        cdef Job job
        cdef int part
        cdef int64_t room = 1 + self.edges.before[self.edges.parts]  # unused pages take no memory
        scratch, owners, coarse.owned = [], new_ints(self.size), []
        C.parts, coarse.is_coarse, coarse.unit = self.edges.parts, True, self.unit
        job.fine, job.coarse, job.owners = &self.edges, C, ints(owners)
        job.next = <int32_t*> keep(scratch, 4 * self.size)
        job.leaders = <int32_t*> keep(scratch, 4 * self.size)
        job.masses = <double*> keep(scratch, 8 * self.size)
        with nogil:
            run_parts(pair_up, &job, C.parts)
        for part in range(C.parts):
            C.bounds[part + 1] = C.bounds[part] + 1 + job.counts[part]
        job.size = coarse.size = C.bounds[C.parts]
        job.places = <int32_t*> keep(scratch, 4 * C.parts * job.size, True)
        C.starts = <int64_t*> keep(coarse.owned, 8 * job.size)
        C.ends = <int64_t*> keep(coarse.owned, 8 * job.size)
        C.excess = <double*> keep(coarse.owned, 8 * job.size)
        C.mass = <double*> keep(coarse.owned, 8 * job.size)
        C.bulk = <double*> keep(coarse.owned, 8 * job.size)
        C.columns = <int32_t*> keep(coarse.owned, 4 * room)
        C.values = <double*> keep(coarse.owned, 8 * room)
        if self.edges.mirrored != NULL:
            C.mirrored = <double*> keep(coarse.owned, 8 * room)
        with nogil:
            run_parts(number_aggregates, &job, C.parts)
            run_parts(contract, &job, C.parts)
        for part in range(C.parts):
            C.before[part + 1] += C.before[part]
        return coarse, owners
