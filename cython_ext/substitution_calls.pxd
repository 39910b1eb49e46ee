# What `substitution_kernels` is called with.

from libc.stdint cimport int32_t

from .dense_calls cimport Source

cdef enum:
    BUNDLE = 8  # right-hand sides that share a cache line

cdef struct SubstitutionKernels:  # y has room for OVERRUN more numbers, which may change
    # y -= a x. Without x, the top of `a` is a triangle, with which the top of y is solved for x.
    void (*forward)(const Source* a, const double* x, double* y) noexcept nogil
    # x -= a'y. Without x, the top of y is then solved with that triangle's transpose.
    void (*backward)(const Source* a, double* x, double* y) noexcept nogil
    # Either substitution with a whole panel, on these rows of X, which has BUNDLE numbers in each.
    void (*in_bundle)(
        const Source* a, const int32_t* rows, double* X, bint is_forward
    ) noexcept nogil
