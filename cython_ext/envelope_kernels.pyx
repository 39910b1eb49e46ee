"""Cholesky by strips of rows (Jennings, 1966), and its solves.

A strip holds each of its columns as STRIP consecutive values, so every loop reads whole SIMD lanes
from a single stream. The diagonal of the factor is stored as its reciprocal.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from .kernel_calls cimport STRIP, EnvelopeCall, EnvelopeKernel

cdef extern from *:
    """
    /* c[q] -= sum over k < n of a[k] b[k stride + q], for q < count; c[q], a[k] have 8 lanes. */
    #ifdef __GNUC__
    #ifdef __AVX2__
    #define SO_WIDTH 4
    #else
    #define SO_WIDTH 2
    #endif
    typedef double so_lanes __attribute__((vector_size(8 * SO_WIDTH), aligned(8)));
    #else
    #define SO_WIDTH 1
    typedef double so_lanes;
    #endif
    static inline void so_subtract(double* c, int count, const double* a, const double* b,
                                   int64_t stride, int64_t n) {
        enum { PARTS = 8 / SO_WIDTH };
        so_lanes sums[4 * PARTS];
        for (int i = 0; i < count * PARTS; i++) sums[i] = ((so_lanes*) c)[i];
        for (; n > 0; n--, a += 8, b += stride)
            for (int q = 0; q < count; q++)
                for (int p = 0; p < PARTS; p++)
                    sums[q * PARTS + p] -= ((const so_lanes*) a)[p] * b[q];
        for (int i = 0; i < count * PARTS; i++) ((so_lanes*) c)[i] = sums[i];
    }
    """
    void subtract "so_subtract"(
        double* c, int count, const double* a, const double* b, int64_t stride, int64_t n
    ) nogil


cdef inline double* column_of(const EnvelopeCall* call, int64_t strip, int64_t j) noexcept nogil:
    return call.values + STRIP * (call.starts[strip] + j - call.firsts[strip])


cdef inline void subtract_earlier(
    const EnvelopeCall* call, int64_t strip, int64_t other, int64_t j
) noexcept nogil:
    """Update the four columns from j on, whose rows lie in `other`, by all columns before them."""
    cdef int64_t first = max(call.firsts[strip], call.firsts[other])
    subtract(
        column_of(call, strip, j), 4, column_of(call, strip, first),
        column_of(call, other, first) + j % STRIP, STRIP, j - first,
    )


cdef inline void multiply(double* column, double factor) noexcept nogil:
    cdef int row
    for row in range(STRIP):
        column[row] *= factor


cdef bint factor_strip(const EnvelopeCall* call, int64_t strip) noexcept nogil:
    cdef int64_t j
    cdef int q
    cdef double* c
    cdef double* pivots
    cdef double reciprocal
    for j in range(call.firsts[strip], STRIP * strip, 4):
        c = column_of(call, strip, j)
        pivots = column_of(call, j // STRIP, j) + j % STRIP
        subtract_earlier(call, strip, j // STRIP, j)
        for q in range(4):
            subtract(c + STRIP * q, 1, c, pivots + q, STRIP, q)
            multiply(c + STRIP * q, pivots[(STRIP + 1) * q])
    for j in range(STRIP * strip, STRIP * (strip + 1), 4):
        c = column_of(call, strip, j)
        pivots = c + j % STRIP
        subtract_earlier(call, strip, strip, j)
        for q in range(4):
            subtract(c + STRIP * q, 1, c, pivots + q, STRIP, q)
            if not pivots[(STRIP + 1) * q] > 0:
                return False
            reciprocal = 1 / sqrt(pivots[(STRIP + 1) * q])
            multiply(c + STRIP * q, reciprocal)
            pivots[(STRIP + 1) * q] = reciprocal
    return True


cdef void forward(const EnvelopeCall* call, int64_t strip, double* x) noexcept nogil:
    cdef int32_t first = call.firsts[strip]
    cdef double* own = x + STRIP * strip
    cdef const double* c = column_of(call, strip, STRIP * strip)
    cdef int q, row
    subtract(own, 1, column_of(call, strip, first), x + first, 1, STRIP * strip - first)
    for q in range(STRIP):
        own[q] *= c[(STRIP + 1) * q]
        for row in range(q + 1, STRIP):
            own[row] -= c[STRIP * q + row] * own[q]


cdef void backward(const EnvelopeCall* call, int64_t strip, double* x) noexcept nogil:
    cdef const double* c = column_of(call, strip, STRIP * strip)
    cdef double[STRIP] own
    cdef double total
    cdef int64_t j
    cdef int q, row
    for q in range(STRIP - 1, -1, -1):
        total = x[STRIP * strip + q]
        for row in range(STRIP - 1, q, -1):
            total -= c[STRIP * q + row] * own[row]
        own[q] = x[STRIP * strip + q] = total * c[(STRIP + 1) * q]
    for j in range(STRIP * strip - 1, call.firsts[strip] - 1, -1):
        c -= STRIP
        x[j] -= (
            ((c[0] * own[0] + c[4] * own[4]) + (c[2] * own[2] + c[6] * own[6]))
            + ((c[1] * own[1] + c[5] * own[5]) + (c[3] * own[3] + c[7] * own[7]))
        )


cdef bint run(const EnvelopeCall* call, int64_t lo, int64_t hi, double* x) noexcept nogil:
    cdef int64_t strip
    if x == NULL:
        for strip in range(lo, hi):
            if not factor_strip(call, strip):
                return False
        return True
    for strip in range(lo, hi):
        forward(call, strip, x)
    for strip in range(hi - 1, lo - 1, -1):
        backward(call, strip, x)
    return True


cdef EnvelopeKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
