"""Left-looking incomplete Cholesky: IC(0), and Lin and Moré's (1999) limited-memory kind.

Columns come in groups. All but the last share no row, and are eliminated side by side.
"""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, address, doubles, ints, keep, new_doubles, new_ints, prefetch, view
from .parallel cimport MAX_PARTS, run_domains
from .scatter cimport finish_loads
from .selection cimport count_below, keep_largest

import numpy as np

from .rearrange import inverse

cdef enum:
    NONE = -1

# A pivot this far below the unit diagonal has lost its meaning.
cdef double LEAST_PIVOT = 1e-9

cdef struct Tail:  # the entries of a finished column that lie in rows still to come
    const int32_t* rows
    const double* values
    double pivot
    int32_t length
    int32_t following  # in the chain of those whose tails start in one row

cdef struct Cell:  # of the column being summed
    double value
    int32_t column   # the last one that had this row
    int32_t waiting  # the head of this row's chain

cdef struct Group:
    int32_t first, end
    int64_t room, used
    int32_t* lengths
    int32_t* rows
    double* values
    float* single_values
    double* inverse_d
    int32_t* found_rows  # this and the next three hold one column
    double* found_values
    double* sizes
    double* spare

cdef struct Job:
    Compressed A
    const int32_t* old
    const int32_t* new
    const double* scale
    double* d
    Tail* tails
    Cell* cells
    Group* groups
    int32_t fill
    double drop
    volatile int broke_down


cdef void count_room(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Group* group = &job.groups[part]
    cdef int64_t k, own, room = 0
    cdef int32_t j
    for j in range(group.first, group.end):
        own = 0
        for k in range(job.A.offsets[job.old[j]], job.A.offsets[job.old[j] + 1]):
            own += job.new[job.A.columns[k]] > j
        room += min(own + max(job.fill, 0), job.A.rows - 1 - j)
    group.room = room


cdef inline int32_t load_column(const Job* job, int32_t j, int32_t* rows) noexcept nogil:
    cdef int32_t i, row = job.old[j], count = 0
    cdef int64_t k
    for k in range(job.A.offsets[row], job.A.offsets[row + 1]):
        i = job.new[job.A.columns[k]]
        if i > j:
            job.cells[i].value = job.A.values[k] * job.scale[row] * job.scale[job.A.columns[k]]
            job.cells[i].column, rows[count] = j, i
            count += 1
    return count


cdef inline int32_t subtract_run(
    Cell* cells, int32_t j, int32_t* rows, int32_t count,
    const int32_t* places, const double* values, double weight, int length,
) noexcept nogil:
    """`length` is a literal, so that loads come before stores; scatter.pxd says why."""
    cdef Py_ssize_t[4] at
    cdef int32_t[4] last
    cdef int k
    for k in range(length):
        at[k] = places[k]
        last[k] = cells[at[k]].column
    finish_loads()
    for k in range(length):
        cells[at[k]].value -= weight * values[k]
        cells[at[k]].column = j
    for k in range(length):
        rows[count] = <int32_t> at[k]
        count += last[k] != j
    return count


cdef inline void enchain(const Job* job, int32_t j) noexcept nogil:
    cdef Tail* tail = &job.tails[j]
    if tail.length:
        tail.following = job.cells[tail.rows[0]].waiting
        job.cells[tail.rows[0]].waiting = j


cdef inline int32_t subtract_earlier(
    const Job* job, int32_t j, int32_t* rows, int32_t count
) noexcept nogil:
    """Rows that are new to column j join `rows`. Returns their count."""
    cdef Cell* cells = job.cells
    cdef int32_t k, earlier = cells[j].waiting
    cdef Tail tail
    cdef double weight
    while earlier != NONE:
        tail = job.tails[earlier]
        if tail.following != NONE:
            prefetch(job.tails[tail.following].rows)
            prefetch(job.tails[tail.following].values)
            prefetch(job.tails + max(job.tails[tail.following].following, 0))
        weight, k = tail.values[0] * tail.pivot, 1
        while k + 4 <= tail.length:
            count = subtract_run(cells, j, rows, count, tail.rows + k, tail.values + k, weight, 4)
            k += 4
        for k in range(k, tail.length):
            count = subtract_run(cells, j, rows, count, tail.rows + k, tail.values + k, weight, 1)
        job.tails[earlier] = Tail(tail.rows + 1, tail.values + 1, tail.pivot, tail.length - 1, NONE)
        enchain(job, earlier)
        earlier = tail.following
    return count


cdef inline void fetch_coming(const Job* job, int32_t j) noexcept nogil:
    """What the next columns read first: each stage goes by what the one before has fetched."""
    cdef int64_t k, start = job.A.offsets[job.old[j + 4]]
    cdef int32_t row = job.old[j + 2], waiting = job.cells[j + 1].waiting
    prefetch(job.A.offsets + job.old[j + 8])
    prefetch(job.A.columns + start)
    prefetch(job.A.values + start)
    for k in range(job.A.offsets[row], job.A.offsets[row + 1]):
        prefetch(job.new + job.A.columns[k])
        prefetch(job.scale + job.A.columns[k])
    prefetch(job.tails + max(job.cells[j + 2].waiting, 0))
    if waiting != NONE:
        prefetch(job.tails[waiting].rows)
        prefetch(job.tails[waiting].values)
        prefetch(job.tails + max(job.tails[waiting].following, 0))


cdef void eliminate_group(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Group L = job.groups[part]
    cdef int32_t* rows = L.found_rows
    cdef double* values = L.found_values
    cdef int32_t i, j, k, count, own, kept
    cdef int64_t place, used = 0
    cdef double value, pivot, least, ratio
    for j in range(L.first, L.end):
        pivot = job.d[j]
        if job.broke_down or not pivot > LEAST_PIVOT:
            job.broke_down = True
            return
        if j + 8 < L.end:
            fetch_coming(job, j)
        own = load_column(job, j, rows)
        count = subtract_earlier(job, j, rows, own)
        least, kept = job.drop * job.drop * pivot, 0
        for k in range(count):
            i = rows[k]
            value, job.cells[i].value = job.cells[i].value, 0.0
            rows[kept], values[kept] = i, value
            kept += k < own if job.fill < 0 else value * value > least
        count = <int32_t> min(<int64_t> own + max(job.fill, 0), kept)
        kept = keep_largest(rows, values, kept, count, L.sizes, L.spare)
        for k in range(kept):
            place, ratio = used + count_below(rows, kept, rows[k]), values[k] / pivot
            L.rows[place], L.values[place] = rows[k], ratio
            job.d[rows[k]] -= values[k] * ratio
        job.tails[j] = Tail(L.rows + used, L.values + used, pivot, kept, NONE)
        enchain(job, j)
        L.lengths[j - L.first] = kept
        used += kept
    job.groups[part].used = used


cdef void restore_group(void* context, int part) noexcept nogil:
    """Undo the ordering and the scaling."""
    cdef const Job* job = <const Job*> context
    cdef Group L = job.groups[part]
    cdef int64_t k, start = 0
    cdef int32_t j
    cdef double scale, value
    for j in range(L.end - L.first):
        scale = job.scale[job.old[L.first + j]]
        L.inverse_d[j] = scale * scale / job.d[L.first + j]
        for k in range(start, start + L.lengths[j]):
            L.rows[k] = job.old[L.rows[k]]
            value = L.values[k] * (scale / job.scale[L.rows[k]])
            if L.single_values:
                L.single_values[k] = <float> value
            else:
                L.values[k] = value
        start += L.lengths[j]


cdef class LeftLooking:
    """Of S A S, where `scale` makes the diagonal 1, in the order of `groups`.

    A column keeps its largest entries above `drop`, as many as A has there plus `fill`; a negative
    `fill` keeps A's own pattern.
    """

    cdef Job job
    cdef Group[MAX_PARTS + 1] groups
    cdef list owned, arrays
    cdef int domains

    def __init__(self, symmetric, scale, list groups, int32_t fill, double drop):
        cdef Job* job = &self.job
        cdef Group* group
        cdef Py_ssize_t n = len(scale), longest, first = 0
        order = np.concatenate(groups)
        places = inverse(order)
        self.owned, self.arrays = [symmetric, scale, order, places], []
        self.domains = len(groups) - 1
        job.A, job.old, job.new = view(symmetric), ints(order), ints(places)
        job.scale, job.groups, job.fill, job.drop = doubles(scale), self.groups, fill, drop
        job.d = <double*> keep(self.owned, n * sizeof(double))
        job.tails = <Tail*> keep(self.owned, n * sizeof(Tail))
        job.cells = <Cell*> keep(self.owned, n * sizeof(Cell))
        for part, members in enumerate(groups):
            self.groups[part].first, self.groups[part].end = first, first + len(members)
            first += len(members)
        with nogil:
            run_domains(count_room, &self.job, self.domains)
        for part, members in enumerate(groups):
            group, longest = &self.groups[part], len(members) + len(groups[self.domains]) + 1
            lengths, inverse_d = new_ints(len(members)), new_doubles(len(members))
            rows, values = new_ints(group.room), new_doubles(group.room)
            self.arrays.append((members, lengths, inverse_d, rows, values))
            group.lengths, group.inverse_d = ints(lengths), doubles(inverse_d)
            group.rows, group.values = ints(rows), doubles(values)
            group.found_rows = <int32_t*> keep(self.owned, longest * sizeof(int32_t))
            group.found_values = <double*> keep(self.owned, 3 * longest * sizeof(double))
            group.sizes = group.found_values + longest
            group.spare = group.sizes + longest

    def run(self, double shift):
        """Find L D L' near S A S + shift I. False on a breakdown; then it may run again."""
        cdef Py_ssize_t j
        with nogil:
            for j in range(self.job.A.rows):
                self.job.d[j], self.job.cells[j] = 1.0 + shift, Cell(0.0, NONE, NONE)
            self.job.broke_down = False
            run_domains(eliminate_group, &self.job, self.domains)
        return not self.job.broke_down

    def finish(self, bint single):
        """The factor of A itself, as the segments of a `TriangularSolver`."""
        segments = []
        for part, (members, lengths, inverse_d, rows, values) in enumerate(self.arrays):
            used = self.groups[part].used
            values = np.empty(used, np.float32) if single else values[:used]
            self.groups[part].single_values = <float*> address(values if single else None)
            segments.append((members, lengths, inverse_d, rows[:used], values))
        with nogil:
            run_domains(restore_group, &self.job, self.domains)
        return segments
