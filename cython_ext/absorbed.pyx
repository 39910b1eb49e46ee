"""The normal matrix of [E B] once the effect E is eliminated: B'B - B'E D^-1 E'B, with D = E'E.

It is never formed. One level at a time, B x is computed, rid of its mean, and scattered through B'.
"""

from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from .arrays cimport address, doubles, fetch, keep, prefetch
from .kernel_calls cimport Sums
from .level_rows cimport ROWS_BEHIND, LevelRows, Table, first_column, value_t
from .operators cimport Operator
from .parallel cimport MARGIN, MAX_PARTS, parts_for, split_rows
from .relay cimport Leg, is_first, run_relay, stretch
from .scatter cimport finish_loads
from .values cimport One, times
from .vectors cimport checked, dot, new_vector, sum_buffers

import numpy as np

cdef enum Task:
    PRODUCT    # z = B'(B x + E e), with e = -D^-1 E'B x
    FIT        # that e alone
    COUPLE     # z = B'E e
    EXPLAINED  # z = the diagonal of B'E D^-1 E'B

cdef enum:
    WIDEST_UNROLLED = 4
    READ_AHEAD = 256  # entries
    FETCHING_FROM = 60000  # columns, whose x and z overflow the second-level cache

cdef struct Job:
    Table table
    Task task
    const double* weights  # D^-1, and 0 for rows without a level
    double* x  # with a zero for the padding
    double* e
    Py_ssize_t scratch_size
    double* scratch  # this and the next for each part
    double* z
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef inline double gather(
    const int32_t* j, const value_t* v, Py_ssize_t width, const int32_t* widths, Py_ssize_t rows,
    const double* x, double* t, const double* far_z,
) noexcept nogil:
    """t = B x for one level. Returns E't. x and `far_z`, if given, are fetched for later rows."""
    cdef Py_ssize_t i, k
    cdef double total, along = 0.0
    for i in range(rows):
        total, width = times(v, 0, x[j[0]]), widths[i] if widths else width
        for k in range(width if far_z else 0):
            prefetch(x + j[ROWS_BEHIND * width + k])
            prefetch(far_z + j[ROWS_BEHIND * width + k])
        for k in range(1, width):
            total += times(v, k, x[j[k]])
        t[i], along = total, along + times(v, width, total)
        j, v = j + width, v + width + 1
    return along


cdef inline void scatter(
    const int32_t* j, const value_t* v, Py_ssize_t width, const int32_t* widths, Py_ssize_t rows,
    const double* t, double e, double* z,
) noexcept nogil:
    """z += B'(t + E e) for one level; t may be NULL."""
    cdef Py_ssize_t[WIDEST_UNROLLED] columns
    cdef Py_ssize_t i, k, held = 0 if widths else min(width, <Py_ssize_t> WIDEST_UNROLLED)
    cdef double total
    for i in range(rows):
        width = widths[i] if widths else width
        total = times(v, width, e) if t == NULL else times(v, width, e) + t[i]
        for k in range(held):  # places are read in groups; scatter.pxd says why
            columns[k] = j[k]
        finish_loads()
        for k in range(held):
            z[columns[k]] += times(v, k, total)
        for k in range(held, width):
            z[j[k]] += times(v, k, total)
        j, v = j + width, v + width + 1


cdef inline void run_levels(
    const Job* job, Leg leg, const value_t* values, Py_ssize_t width, const int32_t* all_widths
) noexcept nogil:
    cdef double* z = job.z + leg.part * (job.table.cols + MARGIN)
    cdef double* t = job.scratch + leg.part * job.scratch_size
    cdef const double* x = job.x
    cdef const double* far_z = z if job.table.cols >= FETCHING_FROM else NULL
    cdef const int32_t* j
    cdef const value_t* v
    cdef const int32_t* widths
    cdef Py_ssize_t level, first, start, rows, k, lo, hi
    cdef double along, coupling, weight
    lo, hi = stretch(leg, job.bounds[leg.part], job.bounds[leg.part + 1], 1)
    for level in range(lo, hi):
        first, weight = job.table.starts[level], job.weights[level]
        rows = job.table.starts[level + 1] - first
        start, widths = first_column(&job.table, level), all_widths + first if all_widths else NULL
        j, v = job.table.columns + start, values + start + first
        prefetch(j + READ_AHEAD)
        if value_t is double:
            fetch(v + READ_AHEAD, 8 * min(rows * (width + 1), <Py_ssize_t> READ_AHEAD))
        if job.task == PRODUCT:
            along = gather(j, v, width, widths, rows, x, t, far_z)
            scatter(j, v, width, widths, rows, t, -weight * along, z)
        elif job.task == FIT:
            job.e[level] = -weight * gather(j, v, width, widths, rows, x, t, NULL)
        elif job.task == COUPLE:
            scatter(j, v, width, widths, rows, NULL, job.e[level], z)
        else:
            scatter(j, v, width, widths, rows, NULL, 1.0, t)
            for k in range(first_column(&job.table, level + 1) - start):
                coupling = t[j[k]]
                if coupling != 0:
                    t[j[k]], z[j[k]] = 0.0, z[j[k]] + weight * coupling * coupling


cdef inline void choose_width(const Job* job, Leg leg, const value_t* values) noexcept nogil:
    if job.table.widths != NULL:
        run_levels(job, leg, values, 0, job.table.widths)
    elif job.table.width == 1:
        run_levels(job, leg, values, 1, NULL)
    elif job.table.width == 2:
        run_levels(job, leg, values, 2, NULL)
    elif job.table.width == 3:
        run_levels(job, leg, values, 3, NULL)
    elif job.table.width == 4:
        run_levels(job, leg, values, 4, NULL)
    else:
        run_levels(job, leg, values, job.table.width, NULL)


cdef void run_leg(void* context, Leg leg) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t size = (job.table.cols + 1) * sizeof(double)
    if is_first(leg):
        memset(job.z + leg.part * (job.table.cols + MARGIN), 0, size)
    if is_first(leg) and job.task == EXPLAINED:
        memset(job.scratch + leg.part * job.scratch_size, 0, size)
    if job.table.values == NULL:
        choose_width(job, leg, <const One*> job.table.columns)
    else:
        choose_width(job, leg, <const double*> job.table.values)


cdef class Absorbed(Operator):
    """`weights` is D^-1, where D may include a damping term. Serves a = 1 and b = 0 only."""

    cdef Job job
    cdef int parts
    cdef Py_ssize_t work
    cdef object levels
    cdef list owned

    def __init__(self, LevelRows rows not None, weights, int threads):
        cdef Job* job = &self.job
        job.table = rows.table
        cdef Py_ssize_t cols = job.table.cols, groups = job.table.groups
        cdef Py_ssize_t size = first_column(&job.table, groups) + job.table.starts[groups]
        super().__init__(cols, cols, threads, False)
        self.parts = max(1, min(parts_for(size, threads), size // (cols + 1)))
        self.work = size
        padded, e = np.zeros(groups), np.zeros(groups)
        padded[:len(weights)], self.levels = weights, e[:len(weights)]
        self.owned, job.weights, job.e = [rows, padded], doubles(padded), doubles(e)
        job.scratch_size = max(rows.largest_group, cols) + MARGIN
        job.x = <double*> keep(self.owned, 8 * (cols + 1), True)
        job.scratch = <double*> keep(self.owned, 8 * self.parts * job.scratch_size)
        job.z = <double*> keep(self.owned, 8 * self.parts * (cols + MARGIN))
        split_rows(job.table.starts, groups, self.parts, job.bounds)

    cdef void run(self, Task task, void* z, const void* x) noexcept nogil:
        if x != NULL:
            memcpy(self.job.x, x, self.cols * sizeof(double))
        self.job.task = task
        run_relay(run_leg, &self.job, self.parts, self.work)
        if z != NULL:
            sum_buffers(self.domain(False), z, self.job.z, self.cols + MARGIN, self.parts)

    cdef object new_sum(self, Task task):
        z = new_vector(self.domain(False))
        cdef void* target = address(z)
        with nogil:
            self.run(task, target, NULL)
        return z

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        self.run(PRODUCT, y, x)
        sums.dot = dot(self.domain(False), x, NULL, y)
        return 0

    def explained(self):
        """How much of each column's squared norm the effect explains."""
        return self.new_sum(EXPLAINED)

    def couple(self, levels):
        """B'E levels."""
        self.levels[:] = levels
        return self.new_sum(COUPLE)

    def fit(self, x):
        """-D^-1 E'B x: the levels that cancel the most of B x."""
        cdef const void* source = checked(x, self.domain(False))
        with nogil:
            self.run(FIT, NULL, source)
        return self.levels.copy()
