"""Smoothing with a stencil, and transfers along one axis of a grid."""

from cpython.pycapsule cimport PyCapsule_New
from libc.string cimport memset

from .grid_calls cimport CORRECT, RELAX, START, Axis, GridKernels, Relaxation, Term

cdef enum:
    CHUNK = 1024  # entries, whose sums stay in the first-level cache


cdef inline void product(const Relaxation* s, double* sums, Py_ssize_t at, int size) noexcept nogil:
    """A plane serves twice: for its node, and for the neighbour that it reaches."""
    cdef const double* x = s.x + at
    cdef const float* a = s.planes + at
    cdef const float* b
    cdef Py_ssize_t i, p, q, k = 1
    if s.count % 2:
        for i in range(size):
            sums[i] = a[i] * x[i]
    else:
        b, q, k = a + s.stride, s.reaches[1], 2
        for i in range(size):
            sums[i] = a[i] * x[i] + b[i] * x[i + q] + b[i - q] * x[i - q]
    while k < s.count:
        a, p, q = s.planes + k * s.stride + at, s.reaches[k], s.reaches[k + 1]
        b, k = a + s.stride, k + 2
        for i in range(size):
            sums[i] += a[i] * x[i + p] + a[i - p] * x[i - p] + b[i] * x[i + q] + b[i - q] * x[i - q]


cdef inline double relax_chunk(const Relaxation* s, Py_ssize_t at, int size) noexcept nogil:
    cdef double[CHUNK] sums
    cdef const double* r = s.r + at
    cdef const double* x = s.x + at
    cdef const float* d = s.inverse_d + at
    cdef double* y = s.y + at
    cdef double scale = s.scale, step = s.step / s.scale, dot = 0.0
    cdef Py_ssize_t i
    if s.update == START:
        for i in range(size):
            y[i] = step * d[i] * r[i]
    elif s.update == CORRECT and s.freedom == NULL:
        for i in range(size):
            y[i] = x[i] + r[i]
    elif s.update == CORRECT:
        for i in range(size):
            y[i] = x[i] + s.freedom[at + i] * r[i]
    elif s.update == RELAX:
        product(s, sums, at, size)
        for i in range(size):
            y[i] = x[i] + step * d[i] * (r[i] - scale * sums[i])
            dot += r[i] * y[i]
    else:
        product(s, sums, at, size)
        for i in range(size):
            y[i] = r[i] - scale * sums[i]
        for i in range(size if s.freedom else 0):
            y[i] *= s.freedom[at + i]
    return dot


cdef double relax(const Relaxation* call, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef Relaxation own = call[0]
    cdef double dot = 0.0
    while lo < hi:
        dot += relax_chunk(&own, lo, min(hi - lo, <Py_ssize_t> CHUNK))
        lo += CHUNK
    return dot


cdef inline void gather_along(
    const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t line
) noexcept nogil:
    cdef const double* source
    cdef double weight
    cdef Py_ssize_t i, first, end
    cdef int k
    memset(coarse, 0, axis.coarse * sizeof(double))
    for k in range(count):
        source, weight = terms[k].source + line * axis.fine + terms[k].shift, terms[k].weight
        first = max(1 - terms[k].shift, 0) // 2
        end = min((axis.fine - terms[k].shift + 1) // 2, axis.coarse)
        for i in range(first, end):
            coarse[i] += weight * source[2 * i]


cdef inline void gather_across(
    const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t line
) noexcept nogil:
    cdef const double* source
    cdef double weight
    cdef Py_ssize_t i, end, point, start = 0, outer = line // axis.coarse
    cdef int k
    while start < axis.inner:
        end = min(start + CHUNK, axis.inner)
        memset(coarse + start, 0, (end - start) * sizeof(double))
        for k in range(count):
            point, weight = 2 * (line - outer * axis.coarse) + terms[k].shift, terms[k].weight
            if 0 <= point < axis.fine:
                source = terms[k].source + (outer * axis.fine + point) * axis.inner
                for i in range(start, end):
                    coarse[i] += weight * source[i]
        start = end


cdef void gather(
    const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef Py_ssize_t line
    for line in range(lo, hi):
        if axis.inner == 1:
            gather_along(axis, terms, count, coarse + line * axis.coarse, line)
        else:
            gather_across(axis, terms, count, coarse + line * axis.inner, line)


cdef struct Parents:  # of a fine point, from the last; one that it lacks repeats that at no weight
    double[3] weights
    Py_ssize_t[3] places


cdef inline Parents parents_of(const Axis* axis, Py_ssize_t point) noexcept nogil:
    cdef Parents parents
    cdef Py_ssize_t k, last = (point + axis.taps - 2) // 2, tap = (point + axis.taps) % 2
    for k in range(3):
        parents.weights[k] = axis.weights[tap + 2 * k] if tap + 2 * k < axis.taps else 0.0
        parents.places[k] = last - k if tap + 2 * k < axis.taps else last
    return parents


cdef inline double blend(
    const Parents* p, const double* coarse, Py_ssize_t spacing, Py_ssize_t i
) noexcept nogil:
    cdef double total = p.weights[0] * coarse[p.places[0] * spacing + i]
    total += p.weights[1] * coarse[p.places[1] * spacing + i]
    return total + p.weights[2] * coarse[p.places[2] * spacing + i]


cdef void spread(
    const Axis* axis, const double* coarse, double* fine, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef Parents own, even = parents_of(axis, 0), odd = parents_of(axis, 1)
    cdef Py_ssize_t line, i, inner = axis.inner, pairs = axis.fine // 2
    cdef const double* source
    cdef double* target
    for line in range(lo, hi):
        if inner == 1:
            source, target = coarse + line * axis.coarse, fine + line * axis.fine
            for i in range(pairs):
                target[2 * i] = blend(&even, source, 1, i)
                target[2 * i + 1] = blend(&odd, source, 1, i)
            if axis.fine % 2:
                target[2 * pairs] = blend(&even, source, 1, pairs)
        else:
            source, target = coarse + line // axis.fine * axis.coarse * inner, fine + line * inner
            own = parents_of(axis, line % axis.fine)
            for i in range(inner):
                target[i] = blend(&own, source, inner, i)


cdef GridKernels kernels = GridKernels(relax, gather, spread)
entry = PyCapsule_New(<void*> &kernels, NULL, NULL)
