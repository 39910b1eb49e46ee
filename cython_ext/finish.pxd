# The end of a product with some rows, for kernels that first gather them into a buffer.

from cython cimport floating

from .kernel_calls cimport Span


cdef inline void finish(Span* span, floating* t, Py_ssize_t lo, Py_ssize_t count) noexcept nogil:
    """From t = A x to t = y = a A x + b y, with the sums."""
    cdef floating a = <floating> span.call.a, b = <floating> span.call.b
    cdef floating* y = <floating*> span.call.y
    cdef const floating* partner = <const floating*> span.call.partner
    cdef double squares = 0.0, dot = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        t[i] = a * t[i] + (0 if b == 0 else b * y[lo + i])
        squares += <double> t[i] * t[i]
    if y != NULL:
        for i in range(count):
            y[lo + i] = t[i]
    if partner != NULL:
        for i in range(count):
            dot += <double> t[i] * partner[lo + i]
    span.sums.squares += squares
    span.sums.dot += dot
