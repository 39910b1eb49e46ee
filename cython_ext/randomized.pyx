"""Randomised approximate Cholesky (Kyng and Sachdeva, 2016; Gao, Kyng and Spielman, 2023).

A diagonally dominant matrix is a graph with signed edges of weight -a_ij, plus an excess on the
diagonal. Eliminating a vertex joins its neighbours in a clique; a random tree with the same
expectation takes the clique's place, so the graph never grows. Vertices go in sweeps, each taking
an independent set of low degree in storage order, which keeps memory access local.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free

from .arrays cimport Compressed, address, doubles, ints, keep, prefetch, view
from .crowded_core cimport CROWDED_FROM, eliminate_core
from .hashing cimport GOLDEN_STEP
from .parallel cimport MAX_PARTS, run_domains, run_parts
from .sampled_cliques cimport (
    NONE, Domain, HalfEdge, Job, Neighbour, Vertex, add_column, later_neighbour, make_room, merge,
    weigh,
)
from .swept_columns cimport Column, Entry, order_by_tiles, pack_columns
from .triangular_calls cimport segment_of

import numpy as np

cdef enum:
    FETCHED_TOGETHER = 24  # lists


cdef int32_t gather_neighbours(Job* job, Vertex* pivot, Neighbour* near) noexcept nogil:
    """List the pivot's neighbours, merging parallel edges."""
    cdef HalfEdge* edges = job.edges
    cdef Vertex* other
    cdef int32_t e = pivot.first, count = 0
    cdef double weight, cancelled
    while e != NONE:
        weight = edges[e].weight
        if weight != 0:
            other = &job.vertices[edges[e].to]
            if other.slot == NONE:
                other.slot = count
                near[count] = Neighbour(weight, 0.0, edges[e].to, e)
                count += 1
            else:
                cancelled = merge(near + other.slot, weight)
                other.excess += cancelled
                pivot.excess += cancelled
                edges[e ^ 1].weight = 0.0
                other.degree -= 1
        e = edges[e].next
    return count


cdef void eliminate(Job* job, Domain* domain, int32_t v) noexcept nogil:
    cdef Vertex* pivot = &job.vertices[v]
    cdef Vertex* other
    cdef Neighbour* near = domain.neighbours
    cdef Entry* entries = domain.entries + domain.used
    cdef int32_t i, j, e, count = gather_neighbours(job, pivot, near)
    cdef double total = weigh(near, count, pivot.excess, pivot.bulk, job.diagonal[v])
    cdef double share, weight
    for i in range(count):
        other, e = &job.vertices[near[i].vertex], near[i].edge
        share = near[i].weight / total
        entries[i] = Entry(near[i].vertex, <float> -share)
        other.slot, other.sweep = NONE, domain.sweep
        other.excess += fabs(share) * pivot.excess
        other.bulk += fabs(share) * pivot.bulk
        weight = share * near[i].tail
        if weight == 0 or i + 1 == count:
            job.edges[e ^ 1].weight = 0.0
            other.degree -= 1
            continue
        j = later_neighbour(near, i, count, &domain.random)
        weight *= copysign(1.0, near[j].weight)
        other = &job.vertices[near[j].vertex]
        job.edges[e ^ 1].weight, job.edges[e ^ 1].to = weight, near[j].vertex
        job.edges[e].weight, job.edges[e].next = weight, other.first
        other.first = e
        other.degree += 1
    add_column(domain, v, total, count)


cdef inline bint is_ready(const Vertex* vertex, int32_t sweep, int64_t degree) noexcept nogil:
    return (vertex.sweep != sweep) & (vertex.degree <= degree)


cdef int32_t fetch_lists(
    const Job* job, const Domain* domain, int32_t i, int64_t degree
) noexcept nogil:
    """Walk those of the next likely pivots side by side, so that their cache misses overlap.

    Returns where in `waiting` it stopped.
    """
    cdef int32_t[FETCHED_TOGETHER] cursors
    cdef int32_t k, walking, count = 0
    cdef const Vertex* vertex
    cdef const HalfEdge* edge
    while i < domain.size and count < FETCHED_TOGETHER:
        vertex = &job.vertices[domain.waiting[i]]
        cursors[count] = vertex.first
        count += is_ready(vertex, domain.sweep, degree) & (vertex.first != NONE)
        i += 1
    for k in range(count):
        prefetch(job.edges + cursors[k])
    while count:
        walking, count = count, 0
        for k in range(walking):
            edge = job.edges + cursors[k]
            prefetch(job.edges + edge.next)
            prefetch(job.vertices + edge.to)
            cursors[count] = edge.next
            count += edge.next != NONE
    return i


cdef void eliminate_domain(void* context, int part) noexcept nogil:
    """Sweep until `size` falls to a few, which join the border, or to none in the border."""
    cdef Job* job = <Job*> context
    cdef Domain own = job.domains[part]
    cdef Vertex* vertex
    cdef int32_t i, kept, fetched, left_over = 0 if part == job.parts else own.size // 256
    cdef int64_t degrees
    while own.size > left_over and not own.out_of_memory:
        own.sweep += 1
        degrees = kept = fetched = 0
        for i in range(own.size):
            degrees += job.vertices[own.waiting[i]].degree
        if part == job.parts and degrees >= <int64_t> CROWDED_FROM * own.size:
            eliminate_core(job, &own)
            break
        degrees = (degrees + own.size - 1) // own.size
        for i in range(own.size):
            vertex = &job.vertices[own.waiting[i]]
            if i == fetched:
                fetched = fetch_lists(job, &own, i, degrees)
            if not is_ready(vertex, own.sweep, degrees):
                own.waiting[kept] = own.waiting[i]
                kept += 1
            elif make_room(&own, vertex.degree):
                eliminate(job, &own, own.waiting[i])
        own.size = kept
    job.domains[part] = own


cdef void load(Job* job, Compressed A, const uint8_t* ignored) noexcept nogil:
    cdef int32_t i, j, used = 0
    cdef int64_t k
    cdef Vertex* vertices = job.vertices
    for i in range(A.rows):
        vertices[i] = Vertex(job.diagonal[i], job.diagonal[i], NONE, 0, NONE, 0)
        if ignored[i]:
            continue
        for k in range(A.offsets[i], A.offsets[i + 1]):
            j = A.columns[k]
            if j < i and not ignored[j] and A.values[k] != 0:
                job.edges[used] = HalfEdge(-A.values[k], j, vertices[i].first)
                job.edges[used + 1] = HalfEdge(-A.values[k], i, vertices[j].first)
                vertices[i].first, vertices[j].first = used, used + 1
                vertices[i].degree += 1
                vertices[j].degree += 1
                vertices[i].excess -= fabs(A.values[k])
                vertices[j].excess -= fabs(A.values[k])
                used += 2
    job.half_edges = used
    for i in range(A.rows):
        if vertices[i].excess < 1e-15 * job.diagonal[i]:
            vertices[i].excess = 0.0


cdef tuple new_segment(Domain* domain):
    out = (
        np.empty(domain.done, np.int32), np.empty(domain.done, np.int32), np.empty(domain.done),
        np.empty(domain.used, np.int32), np.empty(domain.used, np.float32),
    )
    domain.packed = segment_of(out)
    return out


cdef void pack(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef const Domain* domain = &job.domains[part]
    cdef int32_t* order = domain.packed.pivots
    order_by_tiles(order, domain.columns, domain.done, domain.entries, job.earliest_tiles, job.size)
    pack_columns(domain.packed, order, domain.columns, domain.entries)


def factor(symmetric, diagonal, ignored, list groups, uint64_t seed):
    """Segments for TriangularSolver. `diagonal` is positive and replaces the matrix's own.

    `groups` lists the vertices of each domain, then of the border. Edges at `ignored` vertices
    are left out.
    """
    cdef Compressed A = view(symmetric)
    cdef const uint8_t* skip = <const uint8_t*> address(ignored)
    cdef int part, parts = len(groups) - 1
    if A.offsets[A.rows] >= 2**31 or parts > MAX_PARTS:
        raise MemoryError("the graph is too large for approximate Cholesky")
    owned, lists = [], []
    cdef Job job = Job(
        <HalfEdge*> keep(owned, A.offsets[A.rows] * sizeof(HalfEdge)),
        <Vertex*> keep(owned, A.rows * sizeof(Vertex)), <uint8_t*> keep(owned, A.rows, True),
        A.rows, 0, A.offsets[A.rows], doubles(diagonal),
        <Domain*> calloc(parts + 1, sizeof(Domain)), parts,
    )
    if job.domains == NULL:
        raise MemoryError
    try:
        with nogil:
            load(&job, A, skip)
        for part in range(parts):
            lists.append(enlist(&job.domains[part], groups[part], seed + part))
        with nogil:
            run_parts(eliminate_domain, &job, parts)
        rest = [lists[part][0][:job.domains[part].size] for part in range(parts)]
        border = np.concatenate([*rest, groups[parts]])
        lists.append(enlist(&job.domains[parts], border, seed + parts))
        for part in range(parts):
            job.domains[parts].sweep = max(job.domains[parts].sweep, job.domains[part].sweep)
        with nogil:
            eliminate_domain(&job, parts)
        for part in range(parts + 1):
            if job.domains[part].out_of_memory:
                raise MemoryError("out of memory in approximate Cholesky")
        segments = [new_segment(&job.domains[part]) for part in range(parts + 1)]
        with nogil:
            run_domains(pack, &job, parts)
        return segments
    finally:
        for part in range(parts + 1):
            free(job.domains[part].entries)
            free(job.domains[part].neighbours)
        free(job.domains)


cdef tuple enlist(Domain* domain, vertices, uint64_t seed):
    """Give a domain its vertices. Returns the arrays that it points into."""
    arrays = np.array(vertices, np.int32), np.empty(len(vertices) * sizeof(Column), np.uint8)
    domain.waiting, domain.size = ints(arrays[0]), len(vertices)
    domain.columns = <Column*> address(arrays[1])
    domain.random = (seed + 1) * GOLDEN_STEP
    return arrays


def is_nearly_dominant(symmetric, diagonal, ignored, double slack, Py_ssize_t exceptions):
    """Whether no more rows than that have magnitudes, outside `ignored`, above their diagonal."""
    cdef Compressed A = view(symmetric)
    cdef const uint8_t* skip = <const uint8_t*> address(ignored)
    cdef const double* d = doubles(diagonal)
    cdef Py_ssize_t i = 0
    cdef int64_t k
    cdef double total
    with nogil:
        while i < A.rows and exceptions >= 0:
            if not skip[i]:
                total = 0.0
                for k in range(A.offsets[i], A.offsets[i + 1]):
                    total += fabs(A.values[k]) * (A.columns[k] != i and not skip[A.columns[k]])
                exceptions -= total > (1 + slack) * d[i]
            i += 1
    return exceptions >= 0
