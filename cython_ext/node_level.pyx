"""One level of multigrid whose nodes have several fields, stored for sweeps that threads can share.

A node with a neighbour in an earlier part belongs to the border, which is swept last. A coarse
diagonal is summed from the weights and the excess, so rows that sum to zero still do.
"""

from libc.math cimport fabs, sqrt

from . cimport unrolling  # no-cython-lint
from .arrays cimport doubles, keep
from .parallel cimport MARGIN, even_bound, parts_for, run_domains, run_parts, split_rows
from .small_blocks cimport (
    LARGEST_BLOCK, MOST_FIELDS, add_block, add_block_product, clear_block, invert_block,
    transpose_block,
)

import numpy as np

cdef double ROUNDING = 1e-13  # of a row's sum, against the diagonal
cdef double LEAST_PIVOT = 1e-12  # of the bulk; less would magnify the residual's rounding errors
cdef double LEAST_SHARE = 1e-7  # of its own diagonal; a second visit magnifies the inverse's errors
cdef double SHAPED_FROM = 0.02  # of the diagonal, for the excess

cdef struct Job:
    Nodes* nodes
    Source source
    int listing_parts
    int32_t* marks  # for each part
    int32_t* spare  # each node's least neighbour, and then the next place in its list
    double* totals  # of each part's ties
    Py_ssize_t[MAX_PARTS] faint, unresolved


cdef void list_rows(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t i, size = job.nodes.size
    cdef Row row
    for i in range(
        even_bound(size, job.listing_parts, part), even_bound(size, job.listing_parts, part + 1)
    ):
        row = Row(i, i, 0, 0, job.marks + part * size)
        job.source.list_row(job.source.context, &row)
        job.nodes.offsets[i + 1], job.spare[i] = row.end, row.least


cdef int64_t list_border(Nodes* nodes, const int32_t* least) noexcept nogil:
    """Returns its entries. Parts are merged until it takes less time than half of one."""
    cdef Py_ssize_t i
    cdef int64_t entries
    cdef int part
    while True:
        split_rows(nodes.offsets, nodes.size, nodes.parts, nodes.bounds)
        nodes.border_size = entries = 0
        for part in range(nodes.parts):
            for i in range(nodes.bounds[part], nodes.bounds[part + 1]):
                nodes.is_border[i] = least[i] < nodes.bounds[part]
                if nodes.is_border[i]:
                    nodes.border[nodes.border_size] = i
                    nodes.border_size += 1
                    entries += nodes.offsets[i + 1] - nodes.offsets[i]
        if 2 * nodes.parts * entries <= nodes.offsets[nodes.size]:
            return entries
        nodes.parts //= 2


cdef inline void enter_links(Job* job, const Row* row, int k) noexcept nogil:
    """In the lists and the ties of both their ends. Lists are in the order of the sweep."""
    cdef Nodes* nodes = job.nodes
    cdef double[LARGEST_BLOCK] total, back
    cdef Py_ssize_t j, i = row.node
    cdef int64_t link, place, length = row.end - row.first
    clear_block(total, k)
    for link in range(row.first, row.end):
        j, place = nodes.columns[link], nodes.offsets[i] + link - row.first
        nodes.neighbours[place], nodes.places[place] = j, link
        place, job.spare[j] = job.spare[j], job.spare[j] + 1
        nodes.neighbours[place], nodes.places[place] = i, ~link
        add_block(total, nodes.weights + link * k * k, k)
        transpose_block(back, nodes.weights + link * k * k, k)
        add_block(nodes.ties + j * k * k, back, k)
    nodes.heads[i], job.spare[i] = Head(row.first, length), nodes.offsets[i] + length
    for j in range(k * k):
        nodes.ties[i * k * k + j] = total[j]


cdef void fill_rows(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Nodes* nodes = job.nodes
    cdef bint is_border = part == nodes.parts
    cdef Py_ssize_t place, lo = 0 if is_border else nodes.bounds[part]
    cdef Py_ssize_t hi = nodes.border_size if is_border else nodes.bounds[part + 1]
    cdef int32_t start = 1 + part + nodes.offsets[nodes.bounds[part]] // 2  # 0 is no place
    cdef Row row = Row(0, 0, start, start, job.marks + part % nodes.parts * nodes.size)
    for place in range(lo, hi):
        row.node, row.first = nodes.border[place] if is_border else place, row.end
        if nodes.is_border[row.node] != is_border:
            continue
        job.source.fill_row(job.source.context, nodes, &row)
        if nodes.k == 2:
            enter_links(job, &row, 2)
        elif nodes.k == 3:
            enter_links(job, &row, 3)
        else:
            enter_links(job, &row, nodes.k)
    nodes.weights[<int64_t> row.end * nodes.k * nodes.k] = 0.0  # sweeps read one place further


cdef inline void find_excess(Nodes* nodes, Py_ssize_t i, int k) noexcept nogil:
    cdef double[MOST_FIELDS] roots
    cdef double excess
    cdef Py_ssize_t at = i * k * k
    cdef int a, b
    for a in range(k):
        roots[a] = sqrt(nodes.bulk[i * k + a])
    for a in range(k):
        for b in range(k):
            excess = nodes.inverses[at + a * k + b] - nodes.ties[at + a * k + b]
            nodes.excess[at + a * k + b] = excess * (fabs(excess) > ROUNDING * roots[a] * roots[b])


cdef inline void sum_diagonal(Nodes* nodes, Py_ssize_t i, int k) noexcept nogil:
    cdef const double* excess = nodes.excess + i * k * k
    cdef const double* ties = nodes.ties + i * k * k
    cdef double* D = nodes.inverses + i * k * k
    cdef int a, b
    for a in range(k):
        for b in range(a + 1):
            D[a * k + b] = D[b * k + a] = 0.5 * (
                excess[a * k + b] + excess[b * k + a] + ties[a * k + b] + ties[b * k + a]
            )


cdef inline void count_held(Job* job, int part, Py_ssize_t i, int held, int k) noexcept nogil:
    """A field that nothing ties is a null vector, which is rightly held."""
    cdef const Nodes* nodes = job.nodes
    cdef double excess, ties
    cdef int a
    for a in range(k):
        excess, ties = nodes.excess[(i * k + a) * k + a], nodes.ties[(i * k + a) * k + a]
        if held >> a & 1 and excess + ties > 0:
            job.unresolved[part] += 1
            job.faint[part] += excess == 0 and ties <= LEAST_PIVOT * nodes.bulk[i * k + a]


cdef inline void find_shape(Nodes* nodes, Py_ssize_t i, int k) noexcept nogil:
    """What a Jacobi step leaves of constants: nothing along a direction that the excess holds."""
    cdef const double* inverse = nodes.inverses + i * k * k
    cdef const double* excess = nodes.excess + i * k * k
    cdef double* shape = nodes.shapes + i * k * k
    cdef double kept = 0.0
    cdef bint is_free, is_fixed
    cdef int a, b
    for a in range(k * k):
        kept += inverse[a] * nodes.ties[i * k * k + a]
    nodes.is_shaped[i] = not fabs(kept - k) < SHAPED_FROM
    if not nodes.is_shaped[i]:
        return
    clear_block(shape, k)
    add_block_product(shape, inverse, False, nodes.ties + i * k * k, k)
    for b in range(k):  # without rounding, so that a free field stays a null vector
        is_free = inverse[b * k + b] != 0
        for a in range(k):
            is_free &= excess[a * k + b] == 0
        for a in range(k * is_free):
            shape[a * k + b] = a == b
        # A field that is fixed here must not stand for a mixture of the others.
        is_fixed = not is_free
        for a in range(k):
            is_fixed &= nodes.ties[(i * k + b) * k + a] == 0
        for a in range(k * is_fixed):
            shape[a * k + b] = 0.0


cdef inline void finish_rows(Job* job, int part, int k) noexcept nogil:
    cdef Nodes* nodes = job.nodes
    cdef bint is_finest = job.source.is_finest
    cdef Py_ssize_t i
    cdef double[MOST_FIELDS] sizes
    cdef double least
    cdef int a, held
    job.faint[part] = job.unresolved[part] = 0
    for i in range(nodes.bounds[part], nodes.bounds[part + 1]):
        if is_finest:
            find_excess(nodes, i, k)
            add_block(job.totals + part * MARGIN, nodes.ties + i * k * k, k)
        else:
            sum_diagonal(nodes, i, k)
        for a in range(k):
            least = 0.0 if is_finest else LEAST_SHARE * nodes.inverses[(i * k + a) * k + a]
            sizes[a] = max(nodes.bulk[i * k + a], least / LEAST_PIVOT)
        held = invert_block(nodes.inverses + i * k * k, sizes, LEAST_PIVOT, is_finest, k)
        if held:
            count_held(job, part, i, held, k)
        find_shape(nodes, i, k)


cdef void finish(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    if job.nodes.k == 2:
        finish_rows(job, part, 2)
    elif job.nodes.k == 3:
        finish_rows(job, part, 3)
    else:
        finish_rows(job, part, job.nodes.k)


cdef class NodeLevel:
    """Made by `node_rows`. The finest knows its `total_ties`, the sum of all its weights."""

    cdef int build(self, Source source, Py_ssize_t size, int k, int threads) except -1:
        cdef Nodes* nodes = &self.nodes
        cdef Job job
        cdef Py_ssize_t i, block = 8 * k * k
        cdef int64_t room
        self.size, self.threads, self.owned, self.scratch, scratch = size, threads, [], [], []
        nodes.k, nodes.size, job.nodes, job.source = k, size, nodes, source
        nodes.parts = job.listing_parts = parts_for(source.work, threads)
        job.marks = <int32_t*> keep(scratch, 4 * nodes.parts * size, True)
        job.spare = <int32_t*> keep(scratch, 4 * size)
        nodes.offsets = <int64_t*> keep(self.scratch, 8 * (size + 1))
        nodes.is_border = <uint8_t*> keep(self.owned, size)
        nodes.border = <int32_t*> keep(self.owned, 4 * size)
        with nogil:
            run_parts(list_rows, &job, nodes.parts)
            nodes.offsets[0] = 0
            for i in range(size):
                nodes.offsets[i + 1] += nodes.offsets[i]
            self.work = (nodes.offsets[size] // 2 + 3 * size) * k * k
            nodes.parts = parts_for(self.work, nodes.parts)
            room = 2 + nodes.parts + nodes.offsets[size] // 2 + list_border(nodes, job.spare)
        if max(room, nodes.offsets[size]) >= 2**31:
            raise MemoryError("the graph is too large for multigrid")
        nodes.heads = <Head*> keep(self.owned, size * sizeof(Head))
        nodes.columns = <int32_t*> keep(self.owned, 4 * room)
        nodes.weights = <double*> keep(self.owned, block * room)
        nodes.inverses = <double*> keep(self.owned, block * (size + 1))
        nodes.inverses[size * k * k] = 0.0
        nodes.is_shaped = <uint8_t*> keep(self.owned, size)
        nodes.shapes = <double*> keep(self.owned, block * size)
        nodes.neighbours = <int32_t*> keep(self.scratch, 4 * nodes.offsets[size])
        nodes.places = <int32_t*> keep(self.scratch, 4 * nodes.offsets[size])
        nodes.excess = <double*> keep(self.scratch, block * size)
        nodes.ties = <double*> keep(scratch, block * size)
        nodes.bulk = <double*> keep(self.scratch, 8 * k * size)
        totals = np.zeros((nodes.parts, MARGIN))
        job.totals = doubles(totals)
        with nogil:
            run_domains(fill_rows, &job, nodes.parts)
            run_parts(finish, &job, nodes.parts)
        for i in range(nodes.parts):
            self.faint += job.faint[i]
            self.unresolved += job.unresolved[i]
        self.total_ties = totals[:, :k * k].sum(axis=0).reshape(k, k)
        return 0
