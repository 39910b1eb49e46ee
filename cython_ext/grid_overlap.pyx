"""Applies an operator on an unrolled grid to a periodic one; _preconditioners/seams.py says why."""

from .arrays cimport doubles, keep
from .kernel_calls cimport Sums
from .operators cimport Operator
from .parallel cimport even_bound, parts_for, run_parts

import math

cdef struct Job:
    Py_ssize_t[3] periods, extents
    const double* tapers[3]
    const double* given
    double* unrolled
    double* image
    double* folded
    int parts


cdef void unroll_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t line, x, y, z, lines = job.extents[0] * job.extents[1]
    cdef Py_ssize_t period = job.periods[2], extent = job.extents[2]
    cdef const double* taper = job.tapers[2]
    cdef const double* source
    cdef double* target
    cdef double weight
    for line in range(even_bound(lines, job.parts, part), even_bound(lines, job.parts, part + 1)):
        z, y = line // job.extents[1], line % job.extents[1]
        source = job.given + (z % job.periods[0] * job.periods[1] + y % job.periods[1]) * period
        target, weight = job.unrolled + line * extent, job.tapers[0][z] * job.tapers[1][y]
        for x in range(period):
            target[x] = weight * taper[x] * source[x]
        for x in range(period, extent):
            target[x] = weight * taper[x] * source[x - period]


cdef void add_line(const Job* job, double* target, Py_ssize_t z, Py_ssize_t y) noexcept nogil:
    cdef Py_ssize_t x, period = job.periods[2], extent = job.extents[2]
    cdef const double* taper = job.tapers[2]
    cdef const double* source = job.image + (z * job.extents[1] + y) * extent
    cdef double weight = job.tapers[0][z] * job.tapers[1][y]
    for x in range(period):
        target[x] += weight * taper[x] * source[x]
    for x in range(period, extent):
        target[x - period] += weight * taper[x] * source[x]


cdef void fold_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t line, x, y, z, lines = job.periods[0] * job.periods[1]
    cdef double* target
    for line in range(even_bound(lines, job.parts, part), even_bound(lines, job.parts, part + 1)):
        z, target = line // job.periods[1], job.folded + line * job.periods[2]
        for x in range(job.periods[2]):
            target[x] = 0.0
        while z < job.extents[0]:
            y = line % job.periods[1]
            while y < job.extents[1]:
                add_line(job, target, z, y)
                y += job.periods[1]
            z += job.periods[0]


cdef class Overlapped(Operator):
    """E' `inner` E. E goes on past the `periods` of a box, and weighs by a taper for each axis."""

    cdef Job job
    cdef Operator inner
    cdef list owned

    def __init__(self, Operator inner not None, tuple periods, list tapers):
        size, extents = math.prod(periods), [len(taper) for taper in tapers]
        fit = [0 < period <= extent <= 2 * period for period, extent in zip(periods, extents)]
        if fit != [True] * 3 or math.prod(extents) != inner.cols:
            raise ValueError("the tapers do not fit the box")
        super().__init__(size, size, inner.threads, False)
        self.inner, self.owned = inner, list(tapers)
        self.job.periods, self.job.extents = periods, extents
        for axis in range(3):
            self.job.tapers[axis] = doubles(tapers[axis])
        self.job.unrolled = <double*> keep(self.owned, 8 * inner.cols)
        self.job.image = <double*> keep(self.owned, 8 * inner.cols)
        self.job.parts = parts_for(2 * size, inner.threads)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        self.job.given, self.job.folded = <const double*> x, <double*> y
        run_parts(unroll_part, &self.job, self.job.parts)
        self.inner.apply(False, self.job.image, 1.0, self.job.unrolled, 0.0, sums)  # the same x'y
        run_parts(fold_part, &self.job, self.job.parts)
        return 0
