"""Matrices that are diagonal but for a few full rows and columns."""

from libc.stdint cimport int64_t

from .arrays cimport doubles, keep, longs
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport Space, combine, dot, scale, space_for

import numpy as np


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


cdef class PlusArrow(Operator):
    """`inner` + diag(entries) + W + W', where row dense[k] of W is rows[k] and the others are zero.

    Serves a = 1 and b = 0 only.
    """

    cdef Operator inner
    cdef const double* entries
    cdef const int64_t* dense
    cdef const double* W
    cdef Py_ssize_t count
    cdef list owned

    def __init__(self, Operator inner not None, entries, dense, rows):
        super().__init__(inner.rows, inner.cols, inner.threads, False)
        dense, rows = dense.astype(np.int64), np.ascontiguousarray(rows)
        self.inner, self.count, self.owned = inner, len(dense), [entries, dense, rows]
        self.entries, self.dense, self.W = doubles(entries), longs(dense), doubles(rows)

    cdef int apply(
        self, bint _single, void* y, double _a, const void* x, double _b, Sums* sums
    ) except -1 nogil:
        cdef Space space = self.domain(False)
        cdef Py_ssize_t k
        self.inner.apply(False, y, 1.0, x, 0.0, sums)
        for k in range(self.count):
            (<double*> y)[self.dense[k]] += dot(space, self.W + k * self.cols, NULL, x)
            combine(space, y, (<const double*> x)[self.dense[k]], self.W + k * self.cols, 1.0, NULL)
        scale(space, y, 1.0, self.entries, x, 1.0)
        sums.dot = dot(space, x, NULL, y)
        return 0
