# The end of a product with some rows, for kernels that first gather them into a buffer.

from cython cimport floating

from .kernel_calls cimport Span


cdef inline double quartered_dot(
    const floating* u, const floating* v, Py_ssize_t count
) noexcept nogil:
    """Four sums, which need not wait for each other."""
    cdef double first = 0.0, second = 0.0, third = 0.0, fourth = 0.0
    cdef Py_ssize_t i, quarter = count // 16 * 4
    for i in range(quarter):
        first += <double> u[i] * v[i]
        second += <double> u[i + quarter] * v[i + quarter]
        third += <double> u[i + 2 * quarter] * v[i + 2 * quarter]
        fourth += <double> u[i + 3 * quarter] * v[i + 3 * quarter]
    for i in range(4 * quarter, count):
        first += <double> u[i] * v[i]
    return (first + second) + (third + fourth)


cdef inline void finish(Span* span, floating* t, Py_ssize_t lo, Py_ssize_t count) noexcept nogil:
    """From t = A x to t = y = a A x + b y, with the sums."""
    cdef floating a = <floating> span.call.a, b = <floating> span.call.b
    cdef floating* y = <floating*> span.call.y
    cdef Py_ssize_t i
    if b != 0:
        for i in range(count):
            y[lo + i] = t[i] = a * t[i] + b * y[lo + i]
    elif y != NULL:
        for i in range(count):
            y[lo + i] = t[i] = a * t[i]
    elif a != 1:
        for i in range(count):
            t[i] *= a
    span.sums.squares += quartered_dot(<const floating*> t, <const floating*> t, count)
    if span.call.partner != NULL:
        span.sums.dot += quartered_dot(
            <const floating*> t, <const floating*> span.call.partner + lo, count
        )
