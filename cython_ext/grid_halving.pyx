"""Doubles a grid's spacing along one axis. P interpolates by the subdivision of B-splines."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from .arrays cimport doubles, keep, new_doubles
from .grid_calls cimport MOST_RADIUS, MOST_TERMS, Term, line_count
from .grid_stencil cimport Stencil
from .parallel cimport parts_for, run_parts

import math

from .cpu import kernel_capsule

kernels = <const GridKernels*> PyCapsule_GetPointer(kernel_capsule("grid_kernels"), NULL)

cdef struct Sum:  # what one coarse array is made of
    Term[MOST_TERMS] terms
    int count
    double* target

cdef struct Job:
    const Axis* axis
    int parts
    Sum* sums
    Py_ssize_t count


cdef void gather_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t k, lines = line_count(job.axis, job.axis.coarse)
    cdef Py_ssize_t lo = lines * part // job.parts, hi = lines * (part + 1) // job.parts
    for k in range(job.count):
        kernels.gather(job.axis, job.sums[k].terms, job.sums[k].count, job.sums[k].target, lo, hi)


cdef void spread_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t lines = line_count(job.axis, job.axis.fine)
    cdef Py_ssize_t lo = lines * part // job.parts, hi = lines * (part + 1) // job.parts
    kernels.spread(job.axis, job.sums.terms[0].source, job.sums.target, lo, hi)


cdef inline void add_term(
    Sum* total, const Axis* axis, const double* source, int tap, double factor
) noexcept nogil:
    total.terms[total.count] = Term(source, factor * axis.weights[tap], tap - (axis.taps - 2))
    total.count += 1


cdef void restrict_to(const Transfer* transfer, const double* fine, double* coarse) noexcept nogil:
    cdef Sum total
    cdef Job job = Job(&transfer.axis, transfer.parts, &total, 1)
    cdef int tap
    total.count, total.target = 0, coarse
    for tap in range(transfer.axis.taps):
        add_term(&total, &transfer.axis, fine, tap, 1.0)
    run_parts(gather_part, &job, job.parts)


cdef void prolong(const Transfer* transfer, const double* coarse, double* fine) noexcept nogil:
    cdef Sum ends
    cdef Job job = Job(&transfer.axis, transfer.parts, &ends, 1)
    ends.terms[0].source, ends.target = coarse, fine
    run_parts(spread_part, &job, job.parts)


cdef class Halving:
    """The splines have this `degree`, and so keep a stencil of that radius to it. Every one that
    meets the grid is kept, so that polynomials of the degree stay exact up to its sides."""

    def __init__(self, tuple shape, int along, int degree, int threads):
        if not 1 <= degree <= MOST_RADIUS:
            raise ValueError("the splines' degree is out of range")
        cdef Axis* axis = &self.transfer.axis
        axis.outer, axis.inner = math.prod(shape[:along]), math.prod(shape[along + 1:])
        axis.fine, axis.taps = shape[along], degree + 2
        axis.coarse = (axis.fine + degree + 1) // 2
        for tap in range(axis.taps):
            axis.weights[tap] = math.comb(degree + 1, tap) / 2.0 ** degree
        self.along, self.shape = along, (*shape[:along], axis.coarse, *shape[along + 1:])
        self.size = math.prod(self.shape)
        self.transfer.parts = parts_for(2 * self.size, threads)

    def of_vector(self, fine):
        """P' times it."""
        coarse = new_doubles(self.size)
        restrict_to(&self.transfer, doubles(fine), doubles(coarse))
        return coarse

    def of_stencil(self, Stencil fine not None):
        """P'A P."""
        cdef Stencil coarse = Stencil(self.shape, self.offsets_from(fine), fine.threads)
        cdef const Axis* axis = &self.transfer.axis
        cdef list owned = []
        cdef Sum* sums = <Sum*> keep(owned, coarse.count * sizeof(Sum), True)
        cdef const double* links
        cdef int[3] step
        cdef int k, own, other
        for k in range(coarse.count):
            sums[k].target, step = coarse.first + k * coarse.stride, coarse.steps[k]
            for own in range(axis.taps):
                for other in range(axis.taps):
                    step[self.along] = 2 * coarse.steps[k][self.along] + other - own
                    links = fine.towards(step)
                    if links != NULL:
                        add_term(sums + k, axis, links, own, axis.weights[other])
        cdef int parts = parts_for(coarse.count * self.size, fine.threads)
        cdef Job job = Job(axis, parts, sums, coarse.count)
        with nogil:
            run_parts(gather_part, &job, job.parts)
        return coarse

    def offsets_from(self, Stencil fine not None):
        """Those at which two splines hold a pair of linked nodes."""
        cdef int overlap = self.transfer.axis.taps - 1, farthest = self.transfer.axis.coarse - 1
        cdef int step, across
        found = set()
        for offset in fine.offsets.tolist():
            step = offset[self.along]
            for across in range(-min(MOST_RADIUS, farthest), min(MOST_RADIUS, farthest) + 1):
                if -overlap <= 2 * across - step <= overlap:
                    offset[self.along] = across
                    found.add(max(tuple(offset), (-offset[0], -offset[1], -offset[2])))
        return sorted(found)
