"""Matrices that are diagonal but for a few full rows and columns."""

from libc.stdint cimport int64_t

from .arrays cimport doubles, keep, longs, prefetch
from .kernel_calls cimport Sums
from .lanes cimport LANES, Lanes, load, plus_multiple, plus_product, store, total, zeros
from .operators cimport Operator
from .parallel cimport MARGIN, even_bound, parts_for, run_parts
from .vectors cimport Space, combine, dot, scale, space_for

import numpy as np

cdef enum:
    CHUNK = 2048  # columns, whose x and y stay in the cache
    READ_AHEAD = 256


cdef class ArrowInverse(Operator):
    """diag(entries) + V' root' root V, where `entries` counts as zero at the places `dense`.

    Row k of V is the unit vector of dense[k], less row k of `fits` from the place `first` on.
    """

    cdef const double* entries
    cdef const int64_t* dense
    cdef const double* fits
    cdef const double* root
    cdef double* work
    cdef Py_ssize_t first, width, count
    cdef list owned

    def __init__(self, entries, dense, Py_ssize_t first, fits, root, int threads):
        super().__init__(len(entries), len(entries), threads, False)
        entries, dense = entries.copy(), dense.astype(np.int64)
        fits, root = np.ascontiguousarray(fits), np.ascontiguousarray(root)
        entries[dense] = 0.0
        self.owned, self.first = [entries, dense, fits, root], first
        self.count, self.width = fits.shape
        self.entries, self.dense = doubles(entries), longs(dense)
        self.fits, self.root = doubles(fits), doubles(root)
        self.work = <double*> keep(self.owned, 2 * self.count * sizeof(double))

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Space fitted = space_for(self.width, self.threads, False)
        cdef const double* given = <const double*> x
        cdef double* found = <double*> y
        cdef double* before = self.work
        cdef double* after = self.work + self.count
        cdef Py_ssize_t i, k
        cdef double along
        sums[0] = scale(self.domain(False), y, 1.0, self.entries, x, 0.0)
        for k in range(self.count):
            along = dot(fitted, self.fits + k * self.width, NULL, given + self.first)
            before[k], after[k] = given[self.dense[k]] - along, 0.0
        for i in range(self.count):
            along = 0.0
            for k in range(self.count):
                along += self.root[i * self.count + k] * before[k]
            for k in range(self.count):
                after[k] += self.root[i * self.count + k] * along
            sums.dot += along * along
        for k in range(self.count):
            combine(fitted, found + self.first, -after[k], self.fits + k * self.width, 1.0, NULL)
            found[self.dense[k]] += after[k]
        return 0


cdef struct Addition:
    Space space
    const double* entries
    const int64_t* dense
    const double* W
    Py_ssize_t count
    const double* x
    double* y
    double* dots  # W x, for each part


cdef inline double add_row(
    double* y, double a, const double* w, const double* x, Py_ssize_t size
) noexcept nogil:
    """y += a w. Returns w'x."""
    cdef Lanes[2] sums = [zeros(), zeros()]
    cdef Py_ssize_t k, i = 0
    cdef double rest = 0.0
    while i + 2 * LANES <= size:
        prefetch(w + i + READ_AHEAD)
        for k in range(2):
            sums[k] = plus_product(sums[k], load(w + i), load(x + i))
            store(y + i, plus_multiple(load(y + i), load(w + i), a))
            i += LANES
    for i in range(i, size):
        y[i], rest = y[i] + a * w[i], rest + w[i] * x[i]
    return rest + total(sums[0], sums[1])


cdef void add_part(void* context, int part) noexcept nogil:
    cdef Addition job = (<const Addition*> context)[0]
    cdef Py_ssize_t i, k, size, lo = even_bound(job.space.size, job.space.parts, part)
    cdef Py_ssize_t hi = even_bound(job.space.size, job.space.parts, part + 1)
    cdef double* dots = job.dots + part * (job.count + MARGIN)
    for k in range(job.count):
        dots[k] = 0.0
    while lo < hi:
        size = min(hi - lo, <Py_ssize_t> CHUNK)
        for i in range(lo, lo + size):
            job.y[i] += job.entries[i] * job.x[i]
        for k in range(job.count):
            dots[k] += add_row(
                job.y + lo, job.x[job.dense[k]], job.W + k * job.space.size + lo, job.x + lo, size
            )
        lo += size


cdef class PlusArrow(Operator):
    """`sign` `inner` + diag(entries) + W + W', where row dense[k] of W is rows[k] and the others
    are zero. Serves a = 1 and b = 0 only."""

    cdef Operator inner
    cdef double sign
    cdef Addition job
    cdef list owned

    def __init__(self, Operator inner not None, entries, dense, rows, double sign=1.0):
        super().__init__(inner.rows, inner.cols, inner.threads, False)
        dense, rows = dense.astype(np.int64), np.ascontiguousarray(rows)
        self.inner, self.sign, self.owned = inner, sign, [entries, dense, rows]
        cdef Addition* job = &self.job
        job.entries, job.dense, job.W = doubles(entries), longs(dense), doubles(rows)
        job.count = len(dense)
        job.space = Space(self.cols, parts_for((2 + job.count) * self.cols, self.threads), False)
        job.dots = <double*> keep(self.owned, 8 * job.space.parts * (job.count + MARGIN))

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Addition* job = &self.job
        cdef Py_ssize_t part, k
        self.inner.apply(False, y, self.sign, x, 0.0, sums)
        job.x, job.y = <const double*> x, <double*> y
        run_parts(add_part, job, job.space.parts)
        for part in range(job.space.parts):
            for k in range(job.count):
                job.y[job.dense[k]] += job.dots[part * (job.count + MARGIN) + k]
        sums.dot = dot(self.domain(False), x, NULL, y)
        return 0
