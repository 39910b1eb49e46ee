"""Applies a multigrid cycle; sparseopt/_preconditioners/multigrid.py has the mathematics."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memset

from .arrays cimport doubles, ints, keep
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport even_bound, run_parts
from .relay cimport Leg, is_first, reversed_leg, run_relay, stretch
from .smoothing_calls cimport DOWN, DOWN_AGAIN, UP, Cursor, Pass, Rows, Smoothing, SmoothingKernel
from .smoothing_level cimport Level

from collections import namedtuple

import numpy as np

from .batch import WIDTHS
from .cpu import kernel_capsule

cdef SmoothingKernel for_batch = <SmoothingKernel> PyCapsule_GetPointer(
    kernel_capsule("batch_smoothing_kernels"), NULL
)
cdef SmoothingKernel for_one = <SmoothingKernel> PyCapsule_GetPointer(
    kernel_capsule("smoothing_kernels"), NULL
)

# `weight` scales the level's right-hand side. Without a `restart`, it is visited once.
Stage = namedtuple("Stage", "level owners weight restart")

cdef struct Job:  # of one level; that of the next follows it
    Smoothing call
    const Rows* rows
    Py_ssize_t size, work
    int parts
    Cursor* cursors  # of each part and the border
    double* dots     # likewise; the finest level writes them last


cdef void clear_residual(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t lo = even_bound(job[1].size, job.parts, part)
    cdef Py_ssize_t hi = even_bound(job[1].size, job.parts, part + 1)
    memset(job.call.coarse + lo * job.call.width, 0, 8 * (hi - lo) * job.call.width)


cdef void smooth(void* context, Leg leg) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef SmoothingKernel kernel = for_one if job.call.width == 1 else for_batch
    cdef Rows rows = job.rows[leg.part]
    cdef Cursor* at = job.cursors + leg.part
    cdef double* dots = job.dots + leg.part * job.call.width
    cdef bint is_up = job.call.which == UP
    if is_first(leg):
        at[0] = Cursor(NULL, rows.backs, 0.0, 0.0, 0, 0.0)
        at.links = rows.end if is_up else rows.links
        if rows.backs != NULL:
            at.backs += (rows.end - rows.links) * is_up
        if rows.listed == NULL and rows.lo < rows.hi:
            at.owner = job.call.owners[rows.lo]
        memset(dots, 0, 8 * job.call.width)
    rows.lo, rows.hi = stretch(reversed_leg(leg) if is_up else leg, rows.lo, rows.hi, 1)
    kernel(&job.call, &rows, at, dots)


cdef void visit(Job* job, const Job* last, Pass down) noexcept nogil:
    cdef Job* below = job + 1
    cdef Leg border = Leg(job.parts, 0, 1)
    job.call.which, job.call.coarse = down, <double*> below.call.r
    run_parts(clear_residual, job, job.parts)
    run_relay(smooth, job, job.parts, job.work)
    smooth(job, border)
    if job != last:
        visit(below, last, DOWN)
        if below.call.restart:
            visit(below, last, DOWN_AGAIN)
    job.call.which, job.call.coarse = UP, below.call.x
    smooth(job, border)
    run_relay(smooth, job, job.parts, job.work)


cdef class Cycle(Operator):
    """The last stage's vertices have `held` owners, whose correction is zero."""

    cdef Job* jobs
    cdef list stages, owned
    cdef object dots
    cdef readonly Py_ssize_t depth, nonzeros, faint

    def __init__(self, list stages, Py_ssize_t held, int threads, int width=1):
        cdef Level level = stages[0].level
        cdef Job* job
        cdef Py_ssize_t k, visits = 1
        super().__init__(level.size, level.size, threads, False)
        self.depth, self.stages, self.owned = len(stages), stages, []
        self.dots = np.empty((level.parts + 1, width))
        self.jobs = <Job*> keep(self.owned, (self.depth + 1) * sizeof(Job), True)
        self.jobs[self.depth].size = held
        for k in range(self.depth):
            level, owners, weight, restart = stages[k]
            job, visits = self.jobs + k, 2 * visits if restart else visits
            job.call = Smoothing(
                DOWN, width, weight, restart, NULL, level.inverse_d, ints(owners), NULL,
                <double*> keep(self.owned, 8 * level.size * width), NULL,
            )
            job.rows, job.size, job.parts = &level.rows[0], level.size, level.parts
            job.work, job.dots = width * level.work, doubles(self.dots)
            job.cursors = <Cursor*> keep(self.owned, (level.parts + 1) * sizeof(Cursor))
            self.nonzeros += visits * level.work
            self.faint += level.faint
        for k in range(1, self.depth + 1):
            job = self.jobs + k
            job.call.r = <double*> keep(self.owned, 8 * job.size * width)
            job.call.x = <double*> keep(self.owned, 8 * job.size * width, k == self.depth)

    def batched(self, int width):
        """A function of R and Z with 4, 8 or 16 columns, which sets Z = M R and returns the r'z."""
        if width not in WIDTHS:
            raise ValueError("a batch has 4, 8 or 16 columns")
        cdef Cycle wide = Cycle(self.stages, self.jobs[self.depth].size, self.threads, width)

        def multiply(R, Z):
            for array in R, Z:
                if (array.shape, array.dtype, array.flags.carray) != ((wide.rows, width), float, 1):
                    raise ValueError("the batch has the wrong shape, type or order")
            cdef const double* r = doubles(R)
            cdef double* z = doubles(Z)
            with nogil:
                wide.run(z, r)
            return wide.dots.sum(axis=0)

        return multiply

    cdef void run(self, double* z, const double* r) noexcept nogil:
        self.jobs.call.r, self.jobs.call.x = r, z
        visit(self.jobs, self.jobs + self.depth - 1, DOWN)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef int part
        self.run(<double*> y, <const double*> x)
        sums.dot = 0.0
        for part in range(self.jobs.parts + 1):
            sums.dot += self.jobs.dots[part]
        return 0
