"""Fused vector updates on one range of elements; `vectors` states what each computes."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating

from .arrays cimport fetch
from .kernel_calls cimport (
    ADVANCE, ADVANCE_THREE_TERMS, ADVANCE_TWICE, COMBINE, COMBINE_SCALED, SCALE, Sums, VectorCall,
    VectorKernel,
)
from .unrolling cimport PIECE

cdef enum:
    AHEAD = 256  # elements
    FETCHING_FROM = 300000  # bytes of a thread's share; a few shorter ones stay in its cache


cdef inline Sums combine(
    Py_ssize_t n, floating* y, floating a, const floating* x, floating b, const floating* w
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value, squares = 0.0, weighted = 0.0
    if w == NULL:
        for i in range(n):
            y[i] = a * x[i] + b * y[i]
            value = y[i]
            squares += value * value
        return Sums(squares, squares)
    for i in range(n):
        value = a * x[i] + b * y[i]
        y[i] = <floating> value
        squares += value * value
        weighted += value * value * w[i]
    return Sums(squares, weighted)


cdef inline Sums combine_scaled(
    Py_ssize_t n, floating* y, floating a, const floating* w, const floating* x, floating b
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value, total = 0.0
    for i in range(n):
        value = y[i] = a * y[i] * w[i] + b * x[i]
        total += value * value / w[i]
    return Sums(0.0, total)


cdef inline Sums scale(
    Py_ssize_t n, floating* y, floating a, const floating* w, const floating* x, floating b
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value, squares = 0.0, dot = 0.0
    for i in range(n):
        value = a * (x[i] if w == NULL else w[i] * x[i]) + (0 if b == 0 else b * y[i])
        squares += value * value
        dot += value * x[i]
        y[i] = <floating> value
    return Sums(squares, dot)


cdef inline void advance(
    Py_ssize_t n, floating* x, floating a, floating* p,
    floating c, const floating* w, const floating* z, floating b,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef floating old
    for i in range(n):
        old = p[i]
        x[i] += a * old
        p[i] = c * (z[i] if w == NULL else w[i] * z[i]) + b * old


cdef inline Sums advance_twice(
    Py_ssize_t n, floating* x, floating a, floating* q, floating d,
    floating* p, floating c, const floating* z, floating b,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef floating old, step, moved
    cdef double squares = 0.0
    for i in range(n):
        old = p[i]
        step = old + d * q[i]
        moved = x[i] + a * step
        p[i] = c * z[i] + b * old
        q[i] = step
        x[i] = moved
        squares += <double> moved * moved
    return Sums(squares, 0.0)


cdef inline Sums advance_three_terms(
    Py_ssize_t n, floating* x, floating a, floating* p, floating b,
    floating c, const floating* z, floating d, const floating* q,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef floating step, moved
    cdef double squares = 0.0
    for i in range(n):
        step = c * z[i] + b * p[i] + d * q[i]
        moved = x[i] + a * step
        p[i], x[i] = step, moved
        squares += <double> moved * moved
    return Sums(squares, 0.0)


cdef inline Sums dot(
    Py_ssize_t n, const floating* y, const floating* w, const floating* x
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(n):
        total += <double> x[i] * y[i] if w == NULL else <double> x[i] * w[i] * y[i]
    return Sums(0.0, total)


cdef inline Sums run_typed(
    const VectorCall* call, floating* target, Py_ssize_t lo, Py_ssize_t n
) noexcept nogil:
    cdef floating a = <floating> call.a, b = <floating> call.b, c = <floating> call.c
    cdef const floating* source = <const floating*> call.source + lo
    cdef const floating* w = NULL
    if call.weights != NULL:
        w = <const floating*> call.weights + lo
    if call.operation == COMBINE:
        return combine(n, target, a, source, b, w)
    if call.operation == COMBINE_SCALED:
        return combine_scaled(n, target, a, w, source, b)
    if call.operation == SCALE:
        return scale(n, target, a, w, source, b)
    if call.operation == ADVANCE:
        advance(n, target, a, <floating*> call.direction + lo, c, w, source, b)
        return Sums(0.0, 0.0)
    if call.operation == ADVANCE_TWICE:
        return advance_twice(
            n, target, a, <floating*> call.second_direction + lo, <floating> call.d,
            <floating*> call.direction + lo, c, source, b,
        )
    if call.operation == ADVANCE_THREE_TERMS:
        return advance_three_terms(
            n, target, a, <floating*> call.direction + lo, b, c, source,
            <floating> call.d, <const floating*> call.second_direction + lo,
        )
    return dot(n, <const floating*> target, w, source)


cdef inline void fetch_ahead(const floating* vector, Py_ssize_t lo) noexcept nogil:
    if vector != NULL:
        fetch(vector + lo + AHEAD, PIECE * sizeof(floating))


cdef inline Sums in_pieces(
    VectorCall call, floating* target, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t share
) noexcept nogil:
    cdef Sums piece, total = Sums(0.0, 0.0)
    cdef bint fetches = share * sizeof(floating) >= FETCHING_FROM
    cdef VectorCall* now
    cdef VectorCall before = call.before[0] if call.before else call
    cdef int turn
    while lo < hi:
        for turn in range(call.before == NULL, 2):
            now = &call if turn else &before
            if fetches:
                fetch_ahead(<const floating*> now.source, lo)
                if turn:
                    fetch_ahead(<const floating*> target, lo)
                    fetch_ahead(<const floating*> call.weights, lo)
                    fetch_ahead(<const floating*> call.direction, lo)
                    fetch_ahead(<const floating*> call.second_direction, lo)
            if hi - lo >= PIECE:
                piece = run_typed(now, target + lo, lo, PIECE)
            else:
                piece = run_typed(now, target + lo, lo, hi - lo)
        total.squares += piece.squares
        total.dot += piece.dot
        lo += PIECE
    return total


cdef Sums run(
    const VectorCall* call, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t share
) noexcept nogil:
    if call.single:
        return in_pieces(call[0], <float*> call.target, lo, hi, share)
    return in_pieces(call[0], <double*> call.target, lo, hi, share)


cdef VectorKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
