"""Solves for many right-hand sides with one pass over the factor for each thread's share."""

from libc.stdint cimport int32_t, int64_t
from scipy.linalg.cython_blas cimport dgemm, dtrsm

from .arrays cimport doubles
from .panels cimport Layout, Panel, Panels
from .parallel cimport parts_for, run_parts

import numpy as np

cdef enum:
    BLAS_FROM = 64  # entries of a panel

cdef struct Job:
    Layout L
    double* values
    const double* scale
    const double* given  # one right-hand side a row
    double* found
    double* work         # for each part: X with one unknown a row, then one panel's rows
    int count, parts


cdef inline void subtract(double* y, double a, const double* x, int k) noexcept nogil:
    cdef int t
    for t in range(k):
        y[t] -= a * x[t]


cdef inline void divide(double* y, double a, int k) noexcept nogil:
    cdef int t
    for t in range(k):
        y[t] *= 1 / a


cdef void forward(
    const Panel* panel, const int32_t* rows, double* block, double* X, int k, double* dense
) noexcept nogil:
    cdef int i, j, width = panel.width, height = panel.height, below = height - width
    cdef double one = 1, zero = 0
    cdef double* own = X + <int64_t> panel.first * k
    if width < 3 or <int64_t> width * height < BLAS_FROM:
        for j in range(width):
            divide(own + j * k, block[j], k)
            for i in range(j + 1, height):
                subtract(X + <int64_t> rows[i] * k, block[i], own + j * k, k)
            block += height
        return
    dtrsm("R", "L", "T", "N", &k, &width, &one, block, &height, own, &k)
    if below:
        dgemm("N", "T", &k, &below, &width, &one, own, &k, block + width, &height, &zero, dense, &k)
    for i in range(below):
        subtract(X + <int64_t> rows[width + i] * k, 1.0, dense + <int64_t> i * k, k)


cdef void backward(
    const Panel* panel, const int32_t* rows, double* block, double* X, int k, double* dense
) noexcept nogil:
    cdef int i, j, width = panel.width, height = panel.height, below = height - width
    cdef double one = 1, minus_one = -1
    cdef double* own = X + <int64_t> panel.first * k
    if width < 3 or <int64_t> width * height < BLAS_FROM:
        for j in range(width - 1, -1, -1):
            for i in range(j + 1, height):
                subtract(own + j * k, block[i + <int64_t> j * height], X + <int64_t> rows[i] * k, k)
            divide(own + j * k, block[j + <int64_t> j * height], k)
        return
    for i in range(below):
        for j in range(k):
            dense[<int64_t> i * k + j] = X[<int64_t> rows[width + i] * k + j]
    if below:
        dgemm(
            "N", "N", &k, &width, &below, &minus_one, dense, &k, block + width, &height,
            &one, own, &k,
        )
    dtrsm("R", "L", "N", "N", &k, &width, &one, block, &height, own, &k)


cdef void solve_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int t, first = job.count * part // job.parts
    cdef int k = job.count * (part + 1) // job.parts - first
    cdef int64_t j, n = job.L.size
    cdef double* X = job.work + first * (n + job.L.tallest)
    cdef const Panel* panel
    cdef int32_t s
    for j in range(n):
        for t in range(k):
            X[job.L.new[j] * <int64_t> k + t] = job.given[(first + t) * n + j] * job.scale[j]
    for s in range(job.L.count):
        panel = &job.L.panels[s]
        forward(panel, job.L.rows + panel.rows, job.values + panel.values, X, k, X + n * k)
    for s in range(job.L.count - 1, -1, -1):
        panel = &job.L.panels[s]
        backward(panel, job.L.rows + panel.rows, job.values + panel.values, X, k, X + n * k)
    for j in range(n):
        for t in range(k):
            job.found[(first + t) * n + j] = X[job.L.new[j] * <int64_t> k + t] * job.scale[j]


def solve(Panels panels not None, values, scale, B):
    """`panel_solve.solve` for each row of B."""
    cdef Job job
    job.L, job.values, job.scale = panels.layout, doubles(values), doubles(scale)
    if B.shape[1:] != (job.L.size,) or B.dtype != np.float64 or not B.flags.c_contiguous:
        raise ValueError("a kernel was given a matrix of the wrong shape, type or layout")
    job.count = len(B)
    job.parts = parts_for(panels.stored * job.count, min(panels.threads, job.count))
    work, out = np.empty(job.count * (<int64_t> job.L.size + job.L.tallest)), np.empty(B.shape)
    job.given, job.found, job.work = doubles(B), doubles(out), doubles(work)
    with nogil:
        run_parts(solve_part, &job, job.parts)
    return out
