"""Passes over all of a stencil, for what a sample of its nodes may miss."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, uint8_t

from .arrays cimport address, doubles, ints, new_doubles
from .disjoint_sets cimport join
from .grid_stencil cimport Stencil
from .parallel cimport MAX_PARTS, even_bound, parts_for, run_parts

import numpy as np

cdef enum:
    CHUNK = 1024

cdef struct Job:
    double* first
    const Py_ssize_t* reaches
    Py_ssize_t size, count, stride
    int parts
    double limit
    double* shares
    double[MAX_PARTS] found


cdef Job job_for(Stencil A, double limit):
    cdef Job job
    job.first, job.reaches, job.size, job.count = A.first, A.reaches, A.size, A.count
    job.stride, job.parts, job.limit = A.stride, parts_for(A.size * A.count, A.threads), limit
    return job


cdef inline (Py_ssize_t, Py_ssize_t) nodes_of(const Job* job, int part) noexcept nogil:
    return even_bound(job.size, job.parts, part), even_bound(job.size, job.parts, part + 1)


cdef void count_firm(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t i, count = 0, lo, hi
    lo, hi = nodes_of(job, part)
    for i in range(lo, hi):
        count += fabs(job.first[i]) > job.limit
    job.found[part] = count


def firm_links(Stencil A not None, Py_ssize_t plane, double limit):
    """How many of that plane's are above the limit."""
    cdef Job job = job_for(A, limit)
    job.first += plane * A.stride
    with nogil:
        run_parts(count_firm, &job, job.parts)
    return int(sum([job.found[part] for part in range(job.parts)]))


def regions(Stencil A not None, double limit):
    """How many sets of two or more nodes the links above the limit join."""
    owned, marks = np.arange(A.size, dtype=np.int32), np.zeros(A.size, bool)
    cdef int32_t* parents = ints(owned)
    cdef uint8_t* is_linked = <uint8_t*> address(marks)
    cdef Py_ssize_t i, k, unions = 0
    with nogil:
        for i in range(A.size):
            for k in range(1, A.count):
                if fabs(A.first[k * A.stride + i]) > limit:
                    is_linked[i] = is_linked[i + A.reaches[k]] = True
                    unions += join(parents, i, i + A.reaches[k])
    return np.count_nonzero(marks) - unions


cdef void find_heaviest(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t i, k, lo, hi
    cdef double heaviest = 0.0
    lo, hi = nodes_of(job, part)
    for k in range(1, job.count):
        for i in range(k * job.stride + lo, k * job.stride + hi):
            if fabs(job.first[i]) > heaviest:
                heaviest = fabs(job.first[i])
    job.found[part] = heaviest


def heaviest_link(Stencil A not None):
    cdef Job job = job_for(A, 0.0)
    with nogil:
        run_parts(find_heaviest, &job, job.parts)
    return max([job.found[part] for part in range(job.parts)])


cdef void find_pins(void* context, int part) noexcept nogil:
    """Writes the shares only if it has room for them."""
    cdef Job* job = <Job*> context
    cdef double[CHUNK] links
    cdef const double* plane
    cdef const double* diagonal
    cdef Py_ssize_t i, k, back, lo, hi, size, count = 0
    lo, hi = nodes_of(job, part)
    while lo < hi:
        size, diagonal = min(hi - lo, <Py_ssize_t> CHUNK), job.first + lo
        for i in range(size):
            links[i] = 0.0
        for k in range(1, job.count):
            plane, back = diagonal + k * job.stride, job.reaches[k]
            for i in range(size):
                links[i] -= plane[i] + plane[i - back]
        for i in range(size):
            count += links[i] < job.limit * diagonal[i]
        for i in range(size if job.shares else 0):
            job.shares[lo + i] = (
                max(links[i], 0.0) / diagonal[i] if links[i] < job.limit * diagonal[i] else 1.0
            )
        lo += size
    job.found[part] = count


def freedom(Stencil A not None, double limit):
    """How far each node follows when all its neighbours move by 1; but 1 where that is the limit
    or more. None if it is so everywhere."""
    cdef Job job = job_for(A, limit)
    job.shares = NULL
    with nogil:
        run_parts(find_pins, &job, job.parts)
    if not any([job.found[part] for part in range(job.parts)]):
        return None
    shares = new_doubles(A.size)
    job.shares = doubles(shares)
    with nogil:
        run_parts(find_pins, &job, job.parts)
    return shares


cdef void scale_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t i, k, lo, hi
    lo, hi = nodes_of(job, part)
    for k in range(job.count):
        for i in range(lo, min(hi, job.size - job.reaches[k])):
            job.first[k * job.stride + i] *= job.shares[i] * job.shares[i + job.reaches[k]]


def scale_both_sides(Stencil A not None, factors):
    cdef Job job = job_for(A, 0.0)
    job.shares = doubles(factors)
    with nogil:
        run_parts(scale_part, &job, job.parts)
