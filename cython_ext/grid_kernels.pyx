"""Smoothing with a stencil, and transfers along one axis of a grid."""

from cpython.pycapsule cimport PyCapsule_New

from . cimport unrolling  # no-cython-lint
from .arrays cimport fetch
from .grid_calls cimport (
    MOST_TAPS, MOST_TERMS, RELAX, RESIDUAL, START, Axis, GridKernels, Relaxation, Term, Update
)
from .lanes cimport (
    LANES, Lanes, lanes_at, load, load_evens, minus_multiple, multiple, plus_multiple,
    plus_product, product, store, zeros,
)
from .lanes cimport total as sum_of_lanes

cdef enum:
    ABREAST = 4  # registers of sums
    AHEAD = 256  # nodes by which every array is fetched early


cdef inline void multiply_strip(const Relaxation* s, Lanes* sums, Py_ssize_t at) noexcept nogil:
    """A plane serves twice: for its node, and for the neighbour that it reaches."""
    cdef const double* x = s.x + at
    cdef const float* a = s.planes + at
    cdef Py_ssize_t plane, k, i, p = 0
    fetch(a + AHEAD, ABREAST * LANES * sizeof(float))
    for k in range(ABREAST):
        sums[k] = product(lanes_at(a + k * LANES), lanes_at(x + k * LANES))
    for plane in range(1, s.count):
        a, p = a + s.stride, s.reaches[plane]
        fetch(a + AHEAD, ABREAST * LANES * sizeof(float))
        for k in range(ABREAST):
            i = k * LANES
            sums[k] = plus_product(sums[k], lanes_at(a + i), lanes_at(x + i + p))
            sums[k] = plus_product(sums[k], lanes_at(a + i - p), lanes_at(x + i - p))
    fetch(x + p + AHEAD, ABREAST * LANES * sizeof(double))


cdef inline double relax_node(const Relaxation* s, Py_ssize_t i) noexcept nogil:
    cdef const float* a = s.planes + i
    cdef double image = a[0] * s.x[i]
    cdef Py_ssize_t k, p
    for k in range(1, s.count):
        a, p = a + s.stride, s.reaches[k]
        image += a[0] * s.x[i + p] + a[-p] * s.x[i - p]
    cdef double residual = s.r[i] - s.scale * image
    if s.update == RESIDUAL:
        s.y[i] = residual * s.freedom[i] if s.freedom else residual
    else:
        s.y[i] = s.x[i] + s.step / s.scale * s.inverse_d[i] * residual
    return s.r[i] * s.y[i]


cdef inline double relax_nodes(
    Relaxation s, Update update, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    """`update` is RELAX or RESIDUAL, as a literal."""
    cdef Lanes[ABREAST] sums
    cdef Lanes r, y, dots = zeros()
    cdef double step = s.step / s.scale, dot = 0.0
    cdef Py_ssize_t _strip, k
    for _strip in range((hi - lo) // (ABREAST * LANES)):
        fetch(s.r + lo + AHEAD, sizeof(sums))
        fetch(s.y + lo + AHEAD, sizeof(sums))
        if update == RELAX:
            fetch(s.inverse_d + lo + AHEAD, sizeof(sums) // 2)
        multiply_strip(&s, sums, lo)
        for k in range(ABREAST):
            r = lanes_at(s.r + lo)
            y = minus_multiple(r, sums[k], s.scale)
            if update == RELAX:
                y = plus_product(lanes_at(s.x + lo), multiple(lanes_at(s.inverse_d + lo), step), y)
                dots = plus_product(dots, r, y)
            elif s.freedom != NULL:
                y = product(y, lanes_at(s.freedom + lo))
            store(s.y + lo, y)
            lo += LANES
    for k in range(lo, hi):
        dot += relax_node(&s, k)
    return dot + sum_of_lanes(dots, zeros())


cdef double relax(const Relaxation* call, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    cdef Relaxation s = call[0]
    cdef double step = s.step / s.scale
    cdef Py_ssize_t i
    if s.update == RELAX:
        return relax_nodes(s, RELAX, lo, hi)
    if s.update == RESIDUAL:
        relax_nodes(s, RESIDUAL, lo, hi)
    elif s.update == START:
        for i in range(lo, hi):
            s.y[i] = step * s.inverse_d[i] * s.r[i]
    elif s.freedom == NULL:
        for i in range(lo, hi):
            s.y[i] = s.x[i] + s.r[i]
    else:
        for i in range(lo, hi):
            s.y[i] = s.x[i] + s.freedom[i] * s.r[i]
    return 0.0


cdef inline void sum_sources(
    const Term* terms, int count, double* target, Py_ssize_t lo, Py_ssize_t hi, bint by_twos
) noexcept nogil:
    """target[i] = the sum of weight source[i], or source[2 i] if `by_twos`, a literal."""
    cdef Lanes[ABREAST] sums
    cdef Lanes read
    cdef const double* source
    cdef Py_ssize_t i, k, spacing = 2 if by_twos else 1, strip = ABREAST * LANES
    if hi - lo < strip:
        for i in range(lo, hi):
            target[i] = 0.0
        for k in range(count):
            for i in range(lo, hi):
                target[i] += terms[k].weight * terms[k].source[spacing * i]
        return
    while lo < hi:
        lo = min(lo, hi - strip)  # the last are done twice
        for i in range(ABREAST):
            sums[i] = zeros()
        for k in range(count):
            source = terms[k].source + spacing * lo
            if k == 0 or not by_twos or count > MOST_TAPS:
                fetch(source + AHEAD, spacing * sizeof(sums))
            for i in range(ABREAST):
                read = load_evens(source + 2 * i * LANES) if by_twos else load(source + i * LANES)
                sums[i] = plus_multiple(sums[i], read, terms[k].weight)
        fetch(target + lo + AHEAD, sizeof(sums))
        for i in range(ABREAST):
            store(target + lo + i * LANES, sums[i])
        lo += strip


cdef inline double sum_at_side(
    const Axis* axis, const Term* terms, int count, Py_ssize_t i
) noexcept nogil:
    cdef double total = 0.0
    cdef int k
    for k in range(count):
        if 0 <= 2 * i + terms[k].shift < axis.fine:
            total += terms[k].weight * terms[k].source[2 * i]
    return total


cdef inline void gather_along(
    const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t line
) noexcept nogil:
    cdef Term[MOST_TERMS] own
    # Between these, every tap meets the grid.
    cdef Py_ssize_t i, first = (axis.taps - 1) // 2, end = max(axis.fine // 2, first)
    cdef int k
    for k in range(count):
        own[k] = terms[k]
        own[k].source += line * axis.fine + terms[k].shift
    for i in range(first):
        coarse[i] = sum_at_side(axis, own, count, i)
    sum_sources(own, count, coarse, first, end, True)
    for i in range(end, axis.coarse):
        coarse[i] = sum_at_side(axis, own, count, i)


cdef inline void gather_across(
    const Axis* axis, const Term* terms, int count, double* coarse, Py_ssize_t line
) noexcept nogil:
    cdef Term[MOST_TERMS] own
    cdef Py_ssize_t point, outer = line // axis.coarse
    cdef int k, found = 0
    for k in range(count):
        point = 2 * (line - outer * axis.coarse) + terms[k].shift
        if 0 <= point < axis.fine:
            own[found] = terms[k]
            own[found].source += (outer * axis.fine + point) * axis.inner
            found += 1
    sum_sources(own, found, coarse, 0, axis.inner, False)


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
