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
    """A Cholesky back end. It reads the upper triangle of `stored`, and `scale` gives that a unit
    diagonal. Nothing large is allocated before it factorizes."""

    name = "the envelope kernel"
    uses_blas_threads = False

    cdef EnvelopeCall call
    cdef Compressed A
    cdef const double* scale
    cdef int64_t strips
    cdef list owned
    cdef readonly double entries, flops

    def __init__(self, stored, scale):
        self.A, self.scale, self.owned = view(stored), doubles(scale), [stored, scale]
        self.strips = (self.A.cols + STRIP - 1) // STRIP
        self.call.firsts = <int32_t*> keep(self.owned, self.strips * sizeof(int32_t))
        self.call.starts = <int64_t*> keep(self.owned, (self.strips + 1) * sizeof(int64_t))
        with nogil:
            self.lay_out()

    cdef int64_t first_column(self, int64_t row) noexcept nogil:
        """That which the entries of a stored row reach back to."""
        return row

    cdef void lay_out(self) noexcept nogil:
        cdef int32_t* firsts = self.call.firsts
        cdef int64_t i, k, strip, first, length
        for strip in range(self.strips):
            firsts[strip] = STRIP * strip
        for i in range(self.A.rows):
            first = self.first_column(i) & ~3  # columns are updated in fours
            for k in range(self.A.offsets[i], self.A.offsets[i + 1]):
                strip = <size_t> self.A.columns[k] // STRIP
                firsts[strip] = min(firsts[strip], first)
        self.call.starts[0] = 0
        for strip in range(self.strips):
            length = STRIP * (strip + 1) - firsts[strip]
            self.call.starts[strip + 1] = self.call.starts[strip] + length
            self.flops += <double> STRIP * length * length
        self.entries = STRIP * self.call.starts[self.strips]

    cdef inline double* entry(self, size_t row, int64_t column) noexcept nogil:
        cdef size_t strip = row // STRIP
        column += self.call.starts[strip] - self.call.firsts[strip]
        return self.call.values + STRIP * column + row % STRIP

    cdef void fill(self, int64_t lo, int64_t hi) noexcept nogil:
        """At least the columns lo:hi, below the diagonal."""
        cdef int64_t i, j, k
        for i in range(lo, min(hi, self.A.rows)):
            for k in range(self.A.offsets[i], self.A.offsets[i + 1]):
                j = self.A.columns[k]
                if j > i:
                    self.entry(j, i)[0] = self.A.values[k] * self.scale[i] * self.scale[j]

    def factorize(self, double shift):
        cdef int64_t i, lo = 0, hi, bytes = <int64_t> self.entries * sizeof(double)
        cdef bint definite = True
        if self.call.values == NULL:
            self.call.values = <double*> keep(self.owned, bytes)
        with nogil:
            memset(self.call.values, 0, bytes)
        while definite and lo < self.strips:
            hi = min(lo + STRIPS_BETWEEN_SIGNALS, self.strips)
            with nogil:
                self.fill(STRIP * lo, STRIP * hi)
                for i in range(STRIP * lo, STRIP * hi):  # rows beyond the matrix are the identity's
                    self.entry(i, i)[0] = 1 + shift
                definite = kernel(&self.call, lo, hi, NULL)
            PyErr_CheckSignals()
            lo = hi
        return definite

    def solve(self, b):
        cdef int64_t i, _side, n = self.A.cols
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


cdef class NormalEnvelope(Envelope):
    """The same for A'A, which is summed in place from the sorted rows of `stored`."""

    cdef int64_t first_column(self, int64_t row) noexcept nogil:
        cdef int64_t start = self.A.offsets[row]
        return self.A.columns[start] if start < self.A.offsets[row + 1] else 0

    cdef void fill(self, int64_t lo, int64_t _hi) noexcept nogil:
        cdef const int32_t* j = self.A.columns
        cdef const double* v = self.A.values
        cdef int64_t i, k, earlier
        cdef double* row
        cdef double weight
        for i in range(0 if lo else self.A.rows):
            for k in range(self.A.offsets[i] + 1, self.A.offsets[i + 1]):
                row, weight = self.entry(j[k], 0), v[k] * self.scale[j[k]]
                for earlier in range(self.A.offsets[i], k):
                    row[STRIP * j[earlier]] += weight * (v[earlier] * self.scale[j[earlier]])
