"""Applies a multigrid cycle; sparseopt/_preconditioners/multigrid.py has the mathematics."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memset

from .arrays cimport ints, keep
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MAX_PARTS, even_bound, run_domains, run_parts
from .smoothing_calls cimport DOWN, DOWN_AGAIN, UP, Pass, Rows, Smoothing, SmoothingKernel
from .smoothing_level cimport Level

from collections import namedtuple

from .cpu import kernel_capsule

cdef SmoothingKernel kernel = <SmoothingKernel> PyCapsule_GetPointer(
    kernel_capsule("smoothing_kernels"), NULL
)

# `weight` scales the level's right-hand side. Without a `restart`, it is visited once.
Stage = namedtuple("Stage", "level owners weight restart")

cdef struct Job:  # of one level; that of the next follows it
    Smoothing call
    const Rows* rows
    Py_ssize_t size
    int parts
    double[MAX_PARTS + 1] dots


cdef void clear_residual(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t lo = even_bound(job[1].size, job.parts, part)
    memset(job.call.coarse + lo, 0, 8 * (even_bound(job[1].size, job.parts, part + 1) - lo))


cdef void smooth(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    job.dots[part] = kernel(&job.call, job.rows + part)


cdef void visit(Job* job, const Job* last, Pass down) noexcept nogil:
    cdef Job* below = job + 1
    job.call.which, job.call.coarse = down, <double*> below.call.r
    run_parts(clear_residual, job, job.parts)
    run_domains(smooth, job, job.parts)
    if job != last:
        visit(below, last, DOWN)
        if below.call.restart:
            visit(below, last, DOWN_AGAIN)
    job.call.which, job.call.coarse = UP, below.call.x
    smooth(job, job.parts)
    run_parts(smooth, job, job.parts)


cdef class Cycle(Operator):
    """The last stage's vertices have `held` owners, whose correction is zero."""

    cdef Job* jobs
    cdef list owned
    cdef readonly Py_ssize_t depth, nonzeros

    def __init__(self, list stages, Py_ssize_t held, int threads):
        cdef Level level = stages[0].level
        cdef Job* job
        cdef Py_ssize_t k, visits = 1
        super().__init__(level.size, level.size, threads, False)
        self.depth, self.owned = len(stages), [stages]
        self.jobs = <Job*> keep(self.owned, (self.depth + 1) * sizeof(Job), True)
        self.jobs[self.depth].size = held
        for k in range(self.depth):
            level, owners, weight, restart = stages[k]
            job, visits = self.jobs + k, 2 * visits if restart else visits
            job.call = Smoothing(
                DOWN, weight, restart, NULL, level.inverse_d, ints(owners), NULL,
                <double*> keep(self.owned, 8 * level.size), NULL,
            )
            job.rows, job.size, job.parts = &level.rows[0], level.size, level.parts
            self.nonzeros += visits * level.work
        for k in range(1, self.depth + 1):
            job = self.jobs + k
            job.call.r = <double*> keep(self.owned, 8 * job.size)
            job.call.x = <double*> keep(self.owned, 8 * job.size, k == self.depth)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Job* finest = self.jobs
        cdef int part
        finest.call.r, finest.call.x = <const double*> x, <double*> y
        visit(finest, finest + self.depth - 1, DOWN)
        sums.dot = 0.0
        for part in range(finest.parts + 1):
            sums.dot += finest.dots[part]
        return 0
