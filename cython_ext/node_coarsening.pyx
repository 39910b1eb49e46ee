"""Aggregates the nodes of a level, and forms P'A P. A block of P is a member's shape."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from . cimport unrolling  # no-cython-lint
from .aggregation cimport Graph
from .arrays cimport doubles, ints, keep, longs, new_doubles, new_ints, new_longs
from .node_level cimport NodeLevel, Nodes, Row, Source, is_earlier, note_neighbour, weight_to
from .parallel cimport run_parts
from .small_blocks cimport LARGEST_BLOCK, add_block, add_block_product, clear_block, transpose_block

from types import SimpleNamespace

cdef double LEAST_KEPT = 1e-3

cdef struct Weighing:
    const Nodes* nodes
    const double* metric
    int64_t* offsets
    int32_t* columns
    double* values
    double* diagonal

cdef struct Contraction:
    const Nodes* fine
    const Aggregates* aggregates
    double[LARGEST_BLOCK] identity, nothing


cdef inline void weigh_rows(const Weighing* job, int part, int k) noexcept nogil:
    """The excess is such that a node sinks if its shape leaves little of any constant."""
    cdef const Nodes* nodes = job.nodes
    cdef const double* W
    cdef double term, weight, total, kept
    cdef Py_ssize_t i
    cdef int64_t place, link
    cdef int a, b
    for i in range(nodes.bounds[part], nodes.bounds[part + 1]):
        total, kept = 0.0, not nodes.is_shaped[i]
        for place in range(nodes.offsets[i], nodes.offsets[i + 1]):
            link, weight = nodes.places[place], 0.0
            W = nodes.weights + (~link if link < 0 else link) * k * k
            for a in range(k):
                term = 0.0
                for b in range(k):
                    term += job.metric[a * k + b] * W[a * k + b]
                weight += max(term, 0.0)
            job.columns[place], job.values[place] = nodes.neighbours[place], -weight
            total += weight
        for a in range(k * nodes.is_shaped[i]):  # the squares of its eigenvalues, of either sign
            for b in range(k):
                kept += nodes.shapes[(i * k + a) * k + b] * nodes.shapes[(i * k + b) * k + a]
        kept = sqrt(fabs(kept))
        job.offsets[i + 1] = nodes.offsets[i + 1]
        job.diagonal[i] = total / min(max(kept, LEAST_KEPT), 1.0) if total > 0 else 1.0


cdef void weigh(void* context, int part) noexcept nogil:
    cdef const Weighing* job = <const Weighing*> context
    if job.nodes.k == 2:
        weigh_rows(job, part, 2)
    elif job.nodes.k == 3:
        weigh_rows(job, part, 3)
    else:
        weigh_rows(job, part, job.nodes.k)


cdef Graph graph_of(NodeLevel level, metric):
    cdef Py_ssize_t size = level.size, entries = level.nodes.offsets[size]
    matrix, diagonal = SimpleNamespace(
        shape=(size, size), offsets=new_longs(size + 1), columns=new_ints(entries),
        values=new_doubles(entries),
    ), new_doubles(size)
    cdef Weighing job = Weighing(
        &level.nodes, doubles(metric), longs(matrix.offsets), ints(matrix.columns),
        doubles(matrix.values), doubles(diagonal),
    )
    job.offsets[0] = 0
    with nogil:
        run_parts(weigh, &job, job.nodes.parts)
    return Graph(matrix, diagonal, level.threads)


cdef void list_members(
    Aggregates* out, const Py_ssize_t* bounds, const Py_ssize_t* sinks, int parts
) noexcept nogil:
    """Also numbers the aggregates without the sinks. `starts` is zero, with two places to spare."""
    cdef Py_ssize_t i
    cdef int part
    for part in range(parts):
        for i in range(bounds[part], bounds[part + 1]):
            out.owners[i] = -1 if out.owners[i] == sinks[part] else out.owners[i] - part - 1
            out.starts[out.owners[i] + 2] += out.owners[i] >= 0
    for i in range(out.count):
        out.starts[i + 2] += out.starts[i + 1]
    for i in range(bounds[parts]):
        if out.owners[i] >= 0:
            out.members[out.starts[out.owners[i] + 1]] = i
            out.starts[out.owners[i] + 1] += 1


cdef void list_row(const void* context, Row* row) noexcept nogil:
    cdef const Nodes* fine = (<const Contraction*> context).fine
    cdef const Aggregates* aggregates = (<const Contraction*> context).aggregates
    cdef Row own = row[0]
    cdef int64_t member, place
    cdef Py_ssize_t i
    for member in range(aggregates.starts[own.node], aggregates.starts[own.node + 1]):
        i = aggregates.members[member]
        for place in range(fine.offsets[i], fine.offsets[i + 1]):
            if aggregates.owners[fine.neighbours[place]] >= 0:
                note_neighbour(&own, aggregates.owners[fine.neighbours[place]])
    row[0] = own


cdef inline const double* shape_of(const Contraction* job, Py_ssize_t i, int k) noexcept nogil:
    if job.aggregates.owners[i] < 0:
        return job.nothing
    if job.fine.is_shaped[i]:
        return job.fine.shapes + i * k * k
    return job.identity


cdef inline void add_member(
    const Contraction* job, Nodes* coarse, Row* row, Py_ssize_t i, int k
) noexcept nogil:
    """Its row of A P sums to E_i P_i + sum W_ij (P_i - P_j), in which nothing cancels."""
    cdef const Nodes* fine = job.fine
    cdef const double* own = shape_of(job, i, k)
    cdef const double* other
    cdef const double* W
    cdef double[LARGEST_BLOCK] excess, back, between
    cdef int64_t place, link
    cdef Py_ssize_t owner
    cdef bint is_plain, is_wanted
    cdef int a, b
    clear_block(excess, k)
    add_block_product(excess, fine.excess + i * k * k, False, own, k)
    for place in range(fine.offsets[i], fine.offsets[i + 1]):
        owner = job.aggregates.owners[fine.neighbours[place]]
        other, link = shape_of(job, fine.neighbours[place], k), fine.places[place]
        is_plain, is_wanted = own == other, owner >= 0 and is_earlier(coarse, owner, row.node)
        if is_plain and not is_wanted:
            continue
        W = fine.weights + (~link if link < 0 else link) * k * k
        if link < 0:
            transpose_block(back, W, k)
            W = back
        if is_plain:
            add_block(weight_to(coarse, row, owner, k), W, k)
            continue
        for a in range(k * k):
            between[a] = own[a] - other[a]
        add_block_product(excess, W, False, between, k)
        if is_wanted:
            clear_block(between, k)
            add_block_product(between, W, False, other, k)
            add_block_product(weight_to(coarse, row, owner, k), own, True, between, k)
    add_block_product(coarse.excess + row.node * k * k, own, True, excess, k)
    for a in range(k):
        for b in range(k):
            coarse.bulk[row.node * k + a] += own[b * k + a] * fine.bulk[i * k + b] * own[b * k + a]


cdef inline void add_members(const Contraction* job, Nodes* coarse, Row* row, int k) noexcept nogil:
    cdef int64_t member
    cdef int a
    clear_block(coarse.excess + row.node * k * k, k)
    for a in range(k):
        coarse.bulk[row.node * k + a] = 0.0
    for member in range(job.aggregates.starts[row.node], job.aggregates.starts[row.node + 1]):
        add_member(job, coarse, row, job.aggregates.members[member], k)


cdef void fill_row(const void* context, Nodes* coarse, Row* row) noexcept nogil:
    if coarse.k == 2:
        add_members(<const Contraction*> context, coarse, row, 2)
    elif coarse.k == 3:
        add_members(<const Contraction*> context, coarse, row, 3)
    else:
        add_members(<const Contraction*> context, coarse, row, coarse.k)


cdef class Coarsening:
    """Pairs of pairs of nodes, where a link W weighs the positive diagonal of W times `metric`."""

    def __init__(self, NodeLevel level not None, metric):
        cdef Graph graph = graph_of(level, metric), coarse
        cdef Aggregates* out = &self.aggregates
        coarse, owners = graph.coarsened()
        self.size, self.owned = coarse.size - coarse.sinks, [owners]
        out.count, out.owners = self.size, ints(owners)
        out.starts = <int32_t*> keep(self.owned, 4 * (self.size + 2), True)
        out.members = <int32_t*> keep(self.owned, 4 * level.size)
        with nogil:
            list_members(out, graph.edges.bounds, coarse.edges.bounds, graph.edges.parts)

    def level_below(self, NodeLevel level not None):
        """Once, for the level that was aggregated."""
        cdef NodeLevel coarse = NodeLevel.__new__(NodeLevel)
        cdef Contraction job
        cdef int a, k = level.nodes.k
        job.fine, job.aggregates = &level.nodes, &self.aggregates
        for a in range(k * k):
            job.identity[a], job.nothing[a] = a % (k + 1) == 0, 0.0
        cdef Source source = Source(&job, list_row, fill_row, level.work, False)
        coarse.build(source, self.size, k, level.threads)
        level.scratch = None
        return coarse
