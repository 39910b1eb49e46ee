"""Solves for many right-hand sides. Threads take whole bundles, each a pass over the factor."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport doubles, keep
from .dense_calls cimport Source
from .panel_solve cimport kernels
from .panels cimport Layout, Panel, Panels
from .parallel cimport parts_for, run_parts
from .substitution_calls cimport BUNDLE

import numpy as np

cdef struct Job:
    Layout L
    const double* values
    const double* scale
    const double* given  # one right-hand side a row
    double* found
    double* work         # for each part: a bundle, with one unknown a row
    int64_t count
    int parts


cdef inline void substitute(const Job* job, int32_t s, double* X, bint is_forward) noexcept nogil:
    cdef const Panel* panel = &job.L.panels[s]
    cdef Source block = Source(job.values + panel.values, panel.height, panel.height, panel.width)
    kernels.in_bundle(&block, job.L.rows + panel.rows, X, is_forward)


cdef void solve_bundle(const Job* job, int64_t first, int count, double* X) noexcept nogil:
    cdef int64_t j, n = job.L.size
    cdef double* row
    cdef int32_t s
    cdef int t
    for j in range(n):
        row = X + <int64_t> job.L.new[j] * BUNDLE
        for t in range(BUNDLE):
            row[t] = job.given[(first + t) * n + j] * job.scale[j] if t < count else 0.0
    for s in range(job.L.count):
        substitute(job, s, X, True)
    for s in range(job.L.count - 1, -1, -1):
        substitute(job, s, X, False)
    for j in range(n):
        row = X + <int64_t> job.L.new[j] * BUNDLE
        for t in range(count):
            job.found[(first + t) * n + j] = row[t] * job.scale[j]


cdef void solve_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef double* X = job.work + part * <int64_t> job.L.size * BUNDLE
    cdef int64_t first = part * BUNDLE
    while first < job.count:
        solve_bundle(job, first, <int> min(job.count - first, <int64_t> BUNDLE), X)
        first += job.parts * BUNDLE


def solve(Panels panels not None, values, scale, B):
    """`panel_solve.solve` for each row of B."""
    cdef Job job
    job.L, job.values, job.scale = panels.layout, doubles(values), doubles(scale)
    if B.shape[1:] != (job.L.size,) or B.dtype != np.float64 or not B.flags.c_contiguous:
        raise ValueError("a kernel was given a matrix of the wrong shape, type or layout")
    job.count = len(B)
    bundles = (job.count + BUNDLE - 1) // BUNDLE
    job.parts = parts_for(panels.stored * job.count, min(panels.threads, bundles))
    owned, out = [], np.empty(B.shape)
    job.work = <double*> keep(owned, job.parts * <int64_t> job.L.size * BUNDLE * sizeof(double))
    job.given, job.found = doubles(B), doubles(out)
    with nogil:
        run_parts(solve_part, &job, job.parts)
    return out
