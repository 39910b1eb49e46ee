"""Gram-Schmidt against a whole basis on one range of elements, a cache-sized strip at a time."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating

from .kernel_calls cimport BasisCall, BasisKernel

cdef enum:
    STRIP = 1024


cdef inline void subtract(
    floating* w, const floating* v, Py_ssize_t stride, const double* h, int count, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int k
    cdef floating a, b, c, d
    for k in range(0, count - 3, 4):
        a, b, c, d = <floating> h[k], <floating> h[k + 1], <floating> h[k + 2], <floating> h[k + 3]
        for i in range(n):
            w[i] -= a * v[i] + b * v[i + stride] + c * v[i + 2 * stride] + d * v[i + 3 * stride]
        v += 4 * stride
    for k in range(count - count % 4, count):
        a = <floating> h[k]
        for i in range(n):
            w[i] -= a * v[i]
        v += stride


cdef inline void add_dots(
    const floating* w, const floating* v, Py_ssize_t stride, double* dots, int count, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int k
    cdef floating a, b, c, d
    for k in range(0, count - 3, 4):
        a = b = c = d = 0
        for i in range(n):
            a += w[i] * v[i]
            b += w[i] * v[i + stride]
            c += w[i] * v[i + 2 * stride]
            d += w[i] * v[i + 3 * stride]
        dots[k] += a
        dots[k + 1] += b
        dots[k + 2] += c
        dots[k + 3] += d
        v += 4 * stride
    for k in range(count - count % 4, count):
        a = 0
        for i in range(n):
            a += w[i] * v[i]
        dots[k] += a
        v += stride


cdef void run_typed(
    const BasisCall* call, floating* w, double* dots, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef const floating* basis = <const floating*> call.basis
    cdef Py_ssize_t n
    while lo < hi:
        n = min(<Py_ssize_t> STRIP, hi - lo)
        if call.coefficients != NULL:
            subtract(w + lo, basis + lo, call.stride, call.coefficients, call.count, n)
        if dots != NULL:
            add_dots(<const floating*> w + lo, basis + lo, call.stride, dots, call.count, n)
            add_dots(<const floating*> w + lo, <const floating*> w + lo, 0, dots + call.count, 1, n)
        lo += n


cdef void run(const BasisCall* call, double* dots, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    if call.single:
        run_typed(call, <float*> call.w, dots, lo, hi)
    else:
        run_typed(call, <double*> call.w, dots, lo, hi)


cdef BasisKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
