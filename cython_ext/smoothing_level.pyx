"""One level of multigrid, stored for Gauss-Seidel sweeps that threads can share.

A vertex with a neighbour in an earlier part belongs to the border, which is swept last. Weights are
rounded to float32 and the diagonal is summed from them, so rows that sum to zero still do.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t

from .aggregation cimport Edges, Graph, merge_parts
from .arrays cimport keep
from .parallel cimport MAX_PARTS, parts_for, run_domains, run_parts
from .smoothing_calls cimport LONGEST_LITERAL, Link, Row

cdef double LEAST_WEIGHT = 1e-37  # in the graph's unit; a smaller one stays on the diagonal alone
cdef double LEAST_PIVOT = 1e-12  # of the bulk; less would magnify the residual's rounding errors
cdef double PADDED_BY = 1.8  # links beyond the mean, before rounding down

cdef enum:
    WATCHED = 256  # rows
    FAR_BACK = 16  # links

cdef struct Padding:  # rows of uneven length would cost a wrong branch each
    int rows, changes, width
    int64_t last, links

cdef struct Job:
    Edges* graph
    Rows* rows
    bint is_coarse, is_transposed
    double scale
    Row* heads
    int32_t* listed
    double* d
    Py_ssize_t[MAX_PARTS] border_rows
    int64_t[MAX_PARTS] border_entries
    Py_ssize_t[MAX_PARTS] faint


cdef void find_border(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef const Edges* A = job.graph
    cdef Py_ssize_t i, count = 0, lo = A.bounds[part]
    cdef int64_t k, entries = 0
    cdef bint is_border
    for i in range(lo, A.bounds[part + 1]):
        is_border = False
        if part:
            for k in range(A.starts[i], A.ends[i]):
                is_border |= A.columns[k] < lo
        job.heads[i], job.d[i] = Row(-is_border, 0.0), job.scale * A.excess[i]
        if is_border:
            job.listed[lo + count] = i
            count, entries = count + 1, entries + A.ends[i] - A.starts[i]
    job.border_rows[part], job.border_entries[part] = count, entries


cdef (Py_ssize_t, int64_t) list_border(Job* job) noexcept nogil:
    """Its rows and entries. Parts are merged until it takes less time than half of one."""
    cdef Edges* A = job.graph
    cdef Py_ssize_t k, count
    cdef int64_t entries
    cdef int part
    merge_parts(A, parts_for(A.before[A.parts], A.parts))
    while True:
        run_parts(find_border, job, A.parts)
        count = entries = 0
        for part in range(A.parts):
            for k in range(job.border_rows[part]):
                job.listed[count + k] = job.listed[A.bounds[part] + k]
            count, entries = count + job.border_rows[part], entries + job.border_entries[part]
        if 2 * A.parts * entries <= A.before[A.parts]:
            return count, entries
        merge_parts(A, A.parts // 2)


cdef inline int padded_length(Padding* recent, int64_t length) noexcept nogil:
    recent.changes += length != recent.last
    recent.rows, recent.links, recent.last = recent.rows + 1, recent.links + length, length
    if recent.rows == WATCHED:
        recent.width = <int> min(<double> recent.links / WATCHED + PADDED_BY, LONGEST_LITERAL + 1)
        recent.width *= recent.changes > WATCHED // 4 and recent.width <= LONGEST_LITERAL
        recent.rows = recent.changes = recent.links = 0
    return recent.width


cdef inline bint is_later(
    const Job* job, Py_ssize_t j, Py_ssize_t i, bint is_border
) noexcept nogil:
    """Whether a forward sweep comes to j no sooner than to i."""
    return j >= i and not is_border or job.heads[j].length < 0 and (j >= i or not is_border)


cdef inline Row link_row(const Job* job, Py_ssize_t i, bint is_border, Link* links) noexcept nogil:
    cdef const Edges* A = job.graph
    cdef Row head = Row(0, 0.0)
    cdef Py_ssize_t j
    cdef int64_t k
    cdef double weight, total = 0.0
    for k in range(A.starts[i], A.ends[i]):
        j = A.columns[k]
        if is_later(job, j, i, is_border):
            continue
        weight = -job.scale * A.values[k]
        if not fabs(weight) > LEAST_WEIGHT:
            weight = fabs(weight)
        elif j + 1 == i and not is_border:
            head.adjacent = <float> weight
            weight = head.adjacent
        else:
            links[head.length] = Link(j, <float> weight)
            weight, head.length = links[head.length].weight, head.length + 1
        job.d[j] += weight
        total += weight
    job.d[i] += total
    return head


cdef inline float rounded(double weight, double* diagonal) noexcept nogil:
    """It is also added to its row's diagonal."""
    cdef float kept = <float> weight
    if (weight != 0) & (not fabs(weight) > LEAST_WEIGHT):  # one branch, as zeros come at random
        diagonal[0] += fabs(weight)
        return 0.0
    diagonal[0] += kept
    return kept


cdef inline Row link_both_ways(
    const Job* job, Py_ssize_t i, bint is_border, Link* links, float* backs, float* adjacent_back
) noexcept nogil:
    cdef const Edges* A = job.graph
    cdef Row head = Row(0, 0.0)
    cdef Py_ssize_t j
    cdef int64_t k
    cdef float weight, back
    cdef double total = 0.0
    for k in range(A.starts[i], A.ends[i]):
        j = A.columns[k]
        if is_later(job, j, i, is_border):
            continue
        weight = rounded(-job.scale * A.values[k], &total)
        back = rounded(-job.scale * A.mirrored[k], job.d + j)
        if job.is_transposed:
            weight, back = back, weight
        if j + 1 == i and not is_border:
            head.adjacent, adjacent_back[0] = weight, back
        else:
            links[head.length], backs[head.length] = Link(j, weight), back
            head.length += 1
    job.d[i] += total
    return head


cdef inline Row any_links(
    const Job* job, const Rows* rows, Py_ssize_t place, int64_t used, bint is_border
) noexcept nogil:
    cdef Py_ssize_t i = rows.listed[place] if is_border else place
    if rows.backs == NULL:
        return link_row(job, i, is_border, rows.links + used)
    return link_both_ways(
        job, i, is_border, rows.links + used, rows.backs + used, rows.adjacent_backs + place
    )


cdef void link_rows(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Rows* rows = job.rows + part
    cdef Link* links = rows.links
    cdef Padding recent = Padding(0, 0, 0, 0, 0)
    cdef Row head
    cdef Py_ssize_t i
    cdef int64_t used = 0, room = 0  # as much as the rows so far have entries
    cdef int width
    for i in range(rows.lo, rows.hi):
        if rows.listed != NULL:
            head = any_links(job, rows, i, used, True)
        elif rows.heads[i].length < 0:
            continue
        else:
            head = any_links(job, rows, i, used, False)
            room += job.graph.ends[i] - job.graph.starts[i]
            width = padded_length(&recent, head.length)
            while head.length < width and FAR_BACK <= used <= room - width:
                links[used + head.length] = Link(links[used + head.length - FAR_BACK].column, 0.0)
                head.length += 1
        rows.heads[i], used = head, used + head.length
    rows.end = links + used


cdef void invert_diagonal(void* context, int part) noexcept nogil:
    """What is left of a block that is singular, or nearly, is held at zero and sinks."""
    cdef Job* job = <Job*> context
    cdef Edges* A = job.graph
    cdef Py_ssize_t i
    job.faint[part] = 0
    for i in range(A.bounds[part], A.bounds[part + 1]):
        if job.is_coarse:
            A.mass[i] = job.d[i] / job.scale
            if not A.mass[i] > LEAST_PIVOT * A.bulk[i]:
                job.faint[part] += 0 < A.mass[i] < INFINITY
                A.excess[i] = job.d[i] = INFINITY
        job.d[i] = 1 / job.d[i]


cdef class Level:
    """Also readies the graph for coarsening: its parts and its masses become this level's.

    If `transposed`, it is of the transpose of the graph's matrix, whose columns have those sums.
    """

    def __init__(self, Graph graph not None, bint transposed=False):
        cdef Edges* A = &graph.edges
        cdef Job job
        cdef Py_ssize_t border
        cdef int64_t room
        cdef Link* links
        cdef float* backs
        cdef float* adjacent_backs
        cdef int part
        self.size, self.scale, self.owned = graph.size, 1 / graph.unit, []
        job.graph, job.rows, job.scale = A, &self.rows[0], self.scale
        job.is_coarse, job.is_transposed = graph.is_coarse, transposed
        job.d = self.inverse_d = <double*> keep(self.owned, 8 * self.size)
        job.heads = <Row*> keep(self.owned, self.size * sizeof(Row))
        job.listed = <int32_t*> keep(self.owned, 4 * self.size)
        with nogil:
            border, room = list_border(&job)
        self.parts = A.parts
        self.rows[A.parts] = Rows(
            job.listed, 0, border, <Row*> keep(self.owned, border * sizeof(Row)),
            <Link*> keep(self.owned, room * sizeof(Link)), NULL, NULL, NULL,
        )
        links = <Link*> keep(self.owned, A.before[A.parts] * sizeof(Link))
        for part in range(A.parts):
            self.rows[part] = Rows(
                NULL, A.bounds[part], A.bounds[part + 1], job.heads, links + A.before[part], NULL,
                NULL, NULL,
            )
        if A.mirrored != NULL:
            backs = <float*> keep(self.owned, 4 * (A.before[A.parts] + room), True)
            adjacent_backs = <float*> keep(self.owned, 4 * (self.size + border), True)
            for part in range(A.parts + 1):
                self.rows[part].backs = backs + A.before[part]
                self.rows[part].adjacent_backs = adjacent_backs + self.size * (part == A.parts)
        with nogil:
            run_domains(link_rows, &job, A.parts)
            run_parts(invert_diagonal, &job, A.parts)
        for part in range(A.parts):
            self.faint += job.faint[part]
        self.work = 3 * self.size  # a row costs about as much as that many links
        for part in range(A.parts + 1):
            self.work += self.rows[part].end - self.rows[part].links
