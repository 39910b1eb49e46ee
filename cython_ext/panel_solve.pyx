"""Solves with a factor stored in panels, with the subtrees side by side."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemv, dtrsv

from .arrays cimport doubles
from .panels cimport Layout, Panel, Panels
from .parallel cimport run_parts
from .scatter cimport subtract_at, subtract_columns_at

import numpy as np

cdef enum:
    BLAS_FROM = 600  # entries of a panel

cdef struct Job:
    Layout L
    double* values
    double* x
    double* scratch  # for each part: what it has subtracted from x, then one panel's rows


cdef inline double* scratch_of(Job* job, int part) noexcept nogil:
    return job.scratch + part * (<int64_t> job.L.size + job.L.tallest)


cdef inline void forward(
    const Panel* panel, const int32_t* rows, double* block, double* x, double* sums, double* dense
) noexcept nogil:
    """Finish the panel's own unknowns in x, and subtract their effect from `sums`."""
    cdef int i, j, width = panel.width, height = panel.height, below = height - width, step = 1
    cdef double first, one = 1, zero = 0
    x += panel.first
    if width > 3 and <int64_t> width * height >= BLAS_FROM:
        dtrsv("L", "N", "N", &width, block, &height, x, &step)
        if below:
            dgemv("N", &below, &width, &one, block + width, &height, x, &step, &zero, dense, &step)
        subtract_at(sums, rows + width, below, 1.0, dense)
        return
    for j in range(width):
        first = x[j] = x[j] / block[j + <int64_t> j * height]
        for i in range(j + 1, width):
            x[i] -= first * block[i + <int64_t> j * height]
    for j in range(0, width - 1, 2):
        subtract_columns_at(sums, rows + width, below, x + j, 1, block + width, height, 2)
        block += 2 * <int64_t> height
    if width % 2:
        subtract_at(sums, rows + width, below, x[width - 1], block + width)


cdef inline void backward(
    const Panel* panel, const int32_t* rows, double* block, double* x, double* dense
) noexcept nogil:
    cdef int i, j, width = panel.width, height = panel.height, below = height - width, step = 1
    cdef double first, second, one = 1, minus_one = -1
    cdef double* own = x + panel.first
    cdef const double* column
    if width > 3 and <int64_t> width * height >= BLAS_FROM:
        for i in range(below):
            dense[i] = x[rows[width + i]]
        if below:
            dgemv(
                "T", &below, &width, &minus_one, block + width, &height, dense, &step,
                &one, own, &step,
            )
        dtrsv("L", "T", "N", &width, block, &height, own, &step)
        return
    for j in range(width - 1, -1, -1):
        column, first, second = block + <int64_t> j * height, own[j], 0.0
        for i in range(height - 1, j + 1, -2):
            first -= column[i] * x[rows[i]]
            second -= column[i - 1] * x[rows[i - 1]]
        if (height - j) % 2 == 0:
            second -= column[j + 1] * x[rows[j + 1]]
        own[j] = (first + second) * (1 / column[j])


cdef void forward_part(void* context, int part) noexcept nogil:
    """Part `parts` is the top of the tree. It and part 0 work in x itself."""
    cdef Job* job = <Job*> context
    cdef bint apart = 0 < part < job.L.parts
    cdef double* scratch = scratch_of(job, part if apart else 0)
    cdef const Panel* panel
    cdef int32_t s, j
    cdef int other
    if apart:
        memset(scratch, 0, job.L.size * sizeof(double))
    for s in range(job.L.count):
        panel = &job.L.panels[s]
        if panel.owner != part:
            continue
        if part:
            for other in range(part if apart else 1, part + 1 if apart else part):
                for j in range(panel.first, panel.first + panel.width):
                    job.x[j] += scratch_of(job, other)[j]
        forward(
            panel, job.L.rows + panel.rows, job.values + panel.values,
            job.x, scratch if apart else job.x, scratch + job.L.size,
        )


cdef void backward_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef double* dense = scratch_of(job, part % job.L.parts) + job.L.size
    cdef const Panel* panel
    cdef int32_t s
    for s in range(job.L.count - 1, -1, -1):
        panel = &job.L.panels[s]
        if panel.owner == part:
            backward(panel, job.L.rows + panel.rows, job.values + panel.values, job.x, dense)


def solve(Panels panels not None, values, scale, b):
    """S (L L')^-1 S b, in the matrix's own numbering. The BLAS must be held to one thread."""
    cdef Job job
    job.L, job.values = panels.layout, doubles(values)
    cdef int32_t j, n = job.L.size
    if b.shape != (n,) or b.dtype != np.float64 or not b.flags.c_contiguous:
        raise ValueError("a kernel was given a vector of the wrong length, type or layout")
    work, out = np.empty(n + job.L.parts * (<int64_t> n + job.L.tallest)), np.empty(n)
    job.x = doubles(work)
    job.scratch = job.x + n
    cdef const double* s = doubles(scale)
    cdef const double* given = doubles(b)
    cdef double* found = doubles(out)
    with nogil:
        for j in range(n):
            job.x[job.L.new[j]] = given[j] * s[j]
        run_parts(forward_part, &job, job.L.parts)
        forward_part(&job, job.L.parts)
        backward_part(&job, job.L.parts)
        run_parts(backward_part, &job, job.L.parts)
        for j in range(n):
            found[j] = job.x[job.L.new[j]] * s[j]
    return out
