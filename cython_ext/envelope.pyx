"""Cholesky in the matrix's own order, stored from each row's first entry to its diagonal."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport Compressed, doubles, keep, new_doubles, view
from .kernel_calls cimport STRIP, EnvelopeCall, EnvelopeKernel
from .right_sides cimport as_sides, count_of, shaped_like

from .cpu import kernel_capsule

cnp.import_array()

cdef EnvelopeKernel kernel = <EnvelopeKernel> PyCapsule_GetPointer(
    kernel_capsule("envelope_kernels"), NULL
)

cdef int64_t STRIPS_BETWEEN_SIGNALS = 4096


cdef class Envelope:
    """A Cholesky back end. It reads the upper triangle of `matrix.stored`."""

    name = "the envelope kernel"
    uses_blas_threads = False

    cdef EnvelopeCall call
    cdef Compressed A
    cdef const double* scale
    cdef int64_t strips
    cdef list owned

    def __init__(self, matrix):
        self.A, self.scale = view(matrix.stored), doubles(matrix.scale)
        self.strips = (self.A.rows + STRIP - 1) // STRIP
        self.owned = [matrix.stored, matrix.scale]
        self.call.firsts = <int32_t*> keep(self.owned, self.strips * sizeof(int32_t))
        self.call.starts = <int64_t*> keep(self.owned, (self.strips + 1) * sizeof(int64_t))
        with nogil:
            self.lay_out()
        self.call.values = <double*> keep(
            self.owned, STRIP * self.call.starts[self.strips] * sizeof(double)
        )

    cdef void lay_out(self) noexcept nogil:
        cdef int32_t* firsts = self.call.firsts
        cdef int64_t i, k, strip
        for strip in range(self.strips):
            firsts[strip] = STRIP * strip
        for i in range(self.A.rows):
            for k in range(self.A.offsets[i], self.A.offsets[i + 1]):
                strip = <size_t> self.A.columns[k] // STRIP
                if firsts[strip] > i:
                    firsts[strip] = i & ~3  # columns are updated in fours
        self.call.starts[0] = 0
        for strip in range(self.strips):
            self.call.starts[strip + 1] = (
                self.call.starts[strip] + STRIP * (strip + 1) - firsts[strip]
            )

    cdef inline double* entry(self, size_t row, int64_t column) noexcept nogil:
        cdef size_t strip = row // STRIP
        column += self.call.starts[strip] - self.call.firsts[strip]
        return self.call.values + STRIP * column + row % STRIP

    cdef void fill(self, int64_t lo, int64_t hi, double shift) noexcept nogil:
        cdef int64_t i, j, k
        for i in range(STRIP * lo, STRIP * hi):  # rows beyond the matrix are the identity's
            self.entry(i, i)[0] = 1 + shift
        for i in range(STRIP * lo, min(STRIP * hi, self.A.rows)):
            for k in range(self.A.offsets[i], self.A.offsets[i + 1]):
                j = self.A.columns[k]
                if j > i:
                    self.entry(j, i)[0] = self.A.values[k] * self.scale[i] * self.scale[j]

    def factorize(self, double shift):
        cdef int64_t lo = 0, hi
        cdef bint definite = True
        with nogil:
            memset(self.call.values, 0, STRIP * self.call.starts[self.strips] * sizeof(double))
        while definite and lo < self.strips:
            hi = min(lo + STRIPS_BETWEEN_SIGNALS, self.strips)
            with nogil:
                self.fill(lo, hi, shift)
                definite = kernel(&self.call, lo, hi, NULL)
            PyErr_CheckSignals()
            lo = hi
        return definite

    def solve(self, b):
        cdef int64_t i, _side, n = self.A.rows
        b = as_sides(b, n)
        work, out = new_doubles(STRIP * self.strips), shaped_like(b)
        cdef int64_t sides = count_of(b)
        cdef const double* given = doubles(b)
        cdef double* found = doubles(out)
        cdef double* x = doubles(work)
        with nogil:
            for _side in range(sides):
                for i in range(STRIP * self.strips):
                    x[i] = given[i] * self.scale[i] if i < n else 0.0
                kernel(&self.call, 0, self.strips, x)
                for i in range(n):
                    found[i] = x[i] * self.scale[i]
                given, found = given + n, found + n
        return out
