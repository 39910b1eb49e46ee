"""Applies a V-cycle on a grid; sparseopt/_preconditioners/grid_multigrid.py has the mathematics."""

from libc.string cimport memset

from .arrays cimport doubles, keep
from .grid_calls cimport CORRECT, RELAX, RESIDUAL, START, Relaxation, Update
from .grid_halving cimport Halving, Transfer, kernels, prolong, restrict_to
from .grid_stencil cimport MOST_PLANES, Stencil
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts
from .relay cimport Leg, even_stretch, is_first, run_relay

cdef enum:
    MOST_STEPS = 8

cdef double LARGEST = 1e30  # of the entries in float32, and of the reciprocals of their sums

cdef struct Job:  # of one level
    Relaxation call
    Py_ssize_t size
    int parts, degree, halvings
    double[MOST_STEPS] steps
    double* iterates[2]
    Transfer[3] transfers
    double* passing[4]  # a residual or a correction, before each halving and after the last
    double* correction  # of the next level
    double[MAX_PARTS] dots


cdef void relax(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t lo, hi
    lo, hi = even_stretch(leg, job.size, job.parts)
    cdef double dot = kernels.relax(&job.call, lo, hi)
    job.dots[leg.part] = dot if is_first(leg) else job.dots[leg.part] + dot


cdef inline void update(Job* job, Update which, const double* r, double* y) noexcept nogil:
    """What it writes, unless that is a residual, is the next iterate."""
    job.call.update, job.call.r, job.call.y = which, r, y
    run_relay(relax, job, job.parts, job.size)
    if which != RESIDUAL:
        job.call.x = y


cdef inline double* spare(const Job* job) noexcept nogil:
    return job.iterates[job.call.x == job.iterates[0]]


cdef void descend(Job* job, const double* r) noexcept nogil:
    cdef int k
    for k in range(job.degree):
        job.call.step = job.steps[k]
        update(job, RELAX if k else START, r, spare(job))
    update(job, RESIDUAL, r, job.passing[0])
    for k in range(job.halvings):
        restrict_to(&job.transfers[k], job.passing[k], job.passing[k + 1])


cdef void ascend(Job* job, const double* r, double* z) noexcept nogil:
    cdef const double* coarse = job.correction
    cdef int k
    for k in range(job.halvings - 1, -1, -1):
        prolong(&job.transfers[k], coarse, job.passing[k])
        coarse = job.passing[k]
    update(job, CORRECT, coarse, <double*> job.call.x)
    for k in range(job.degree - 1, -1, -1):
        job.call.step = job.steps[k]
        update(job, RELAX, r, spare(job) if k else z)


cdef struct Rounding:
    const Job* job
    const double* first
    Py_ssize_t reach


cdef void round_part(void* context, int part) noexcept nogil:
    cdef const Rounding* rounding = <const Rounding*> context
    cdef const Job* job = rounding.job
    cdef Py_ssize_t i, k, lo = even_bound(job.size, job.parts, part)
    cdef Py_ssize_t hi = even_bound(job.size, job.parts, part + 1)
    cdef double factor = 1 / job.call.scale, largest = LARGEST
    cdef const double* given
    cdef float* plane
    for k in range(job.call.count):
        given = rounding.first + k * job.call.stride
        plane = <float*> job.call.planes + k * job.call.stride
        if not part:
            memset(plane - rounding.reach, 0, rounding.reach * sizeof(float))
        for i in range(lo, hi):
            plane[i] = <float> max(min(factor * given[i], largest), -largest)


cdef void weigh_part(void* context, int part) noexcept nogil:
    """By the sums of the rows' magnitudes, which keep every eigenvalue of D A at 1 or below."""
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t i, k, back, lo = even_bound(job.size, job.parts, part)
    cdef Py_ssize_t hi = even_bound(job.size, job.parts, part + 1)
    cdef float* d = <float*> job.call.inverse_d
    cdef const float* plane = job.call.planes
    cdef float least = 1 / LARGEST
    for i in range(lo, hi):
        d[i] = abs(plane[i])
    for k in range(1, job.call.count):
        plane, back = job.call.planes + k * job.call.stride, job.call.reaches[k]
        for i in range(lo, hi):
            d[i] += abs(plane[i]) + abs(plane[i - back])
    for i in range(lo, hi):
        d[i] = 1 / max(d[i], least)


cdef class GridLevel:
    """A stencil in float32 multiples of `scale`, with the lengths of its Jacobi `steps` and the
    `halvings` that lead to the next level. That corrects each node by its share `freedom`."""

    cdef Job job
    cdef Py_ssize_t[MOST_PLANES] reaches
    cdef list owned
    cdef readonly Py_ssize_t work, coarse_size

    def __init__(self, Stencil A not None, double scale, steps, list halvings, freedom):
        if not (0 < len(steps) <= MOST_STEPS and 0 < len(halvings) <= 3):
            raise ValueError("a level has too few or too many steps or halvings")
        cdef Job* job = &self.job
        cdef Halving halving
        self.owned, self.reaches = [freedom], A.reaches
        job.size, job.degree, job.halvings = A.size, len(steps), len(halvings)
        job.parts = parts_for(A.size * A.count // 2, A.threads)
        job.call.reaches, job.call.count, job.call.stride = self.reaches, A.count, A.stride
        job.call.scale, job.call.freedom = scale, doubles(freedom)
        job.call.planes = <float*> keep(self.owned, 4 * A.count * A.stride) + A.reach
        job.call.inverse_d = <float*> keep(self.owned, 4 * A.size)
        cdef Rounding rounding = Rounding(job, A.first, A.reach)
        with nogil:
            run_parts(round_part, &rounding, job.parts)
            run_parts(weigh_part, job, job.parts)
        for k, step in enumerate(steps):
            job.steps[k] = step
        for k in range(min(job.degree, 2)):
            job.iterates[k] = self.vector(A.size, (A.reach + 7) // 8 * 8)
        job.passing[0] = self.vector(A.size, 0)
        for k, halving in enumerate(halvings):
            job.transfers[k], job.passing[k + 1] = halving.transfer, self.vector(halving.size, 0)
        job.correction = self.vector(halving.size, 0)
        self.work, self.coarse_size = 4 * job.degree * A.count * A.size, halving.size

    cdef double* vector(self, Py_ssize_t size, Py_ssize_t margin) except NULL:
        cdef double* start = <double*> keep(self.owned, 8 * (size + 2 * margin))
        memset(start, 0, 8 * margin)
        memset(start + margin + size, 0, 8 * margin)
        return start + margin


cdef class GridCycle(Operator):
    """`inverse` is the dense one of the level below the last."""

    cdef list owned
    cdef Job** jobs
    cdef const double* inverse
    cdef Py_ssize_t last_size
    cdef readonly Py_ssize_t depth, nonzeros

    def __init__(self, list levels, inverse, int threads):
        cdef GridLevel level = levels[0]
        super().__init__(level.job.size, level.job.size, threads, False)
        self.owned, self.depth = [levels, inverse], len(levels)
        self.jobs = <Job**> keep(self.owned, self.depth * sizeof(Job*))
        for k, level in enumerate(levels):
            self.jobs[<Py_ssize_t> k] = &level.job
            self.nonzeros += level.work
        self.inverse, self.last_size = doubles(inverse), level.coarse_size

    cdef void visit(self, Py_ssize_t level, const double* r, double* z) noexcept nogil:
        cdef Py_ssize_t i, j, size = self.last_size
        cdef Job* job
        if level == self.depth:
            memset(z, 0, size * sizeof(double))
            for j in range(size):
                for i in range(size):
                    z[i] += self.inverse[j * size + i] * r[j]
            return
        job = self.jobs[level]
        job.call.x = r  # which is not read, and leaves the first iterate spare
        descend(job, r)
        self.visit(level + 1, job.passing[job.halvings], job.correction)
        ascend(job, r, z)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef int part
        self.visit(0, <const double*> x, <double*> y)
        sums.dot = 0.0
        for part in range(self.jobs[0].parts):
            sums.dot += self.jobs[0].dots[part]
        return 0
