"""Substitution with one panel of a Cholesky factor, four columns at a time.

Memory holds it up. Short columns defeat the processor's guesses, so later ones are fetched early.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int32_t

from . cimport unrolling  # no-cython-lint
from .arrays cimport prefetch
from .dense_calls cimport Source
from .lanes cimport (
    LANES, Lanes, load, minus_multiple, multiple, plus_multiple, plus_product, store, total, zeros
)
from .substitution_calls cimport BUNDLE, SubstitutionKernels

cdef enum:
    GROUP = 4     # columns
    LINE = 8      # numbers in a cache line
    AHEAD = 512   # numbers, at least, between a column and the one that is fetched
    TALL = 1024   # rows, from which a column is fetched from within itself


cdef inline Py_ssize_t lead(const Source* a, int way) noexcept nogil:
    if a.stride >= TALL:
        return AHEAD // GROUP
    return way * max(GROUP * a.stride, <Py_ssize_t> AHEAD)


cdef inline void forward_group(
    const Source* a, int first, const double* x, double* y, Py_ssize_t ahead, int count
) noexcept nogil:
    """Here and below, `count` is a literal."""
    cdef const double* column = a.values + first * a.stride
    cdef Py_ssize_t i = 0, stride = a.stride, height = a.height
    cdef double[GROUP] weights
    cdef Lanes rest
    cdef int j, k
    for j in range(count):
        if x != NULL:
            weights[j] = -x[first + j]
        else:
            weights[j] = y[first + j]
            for k in range(j):
                weights[j] += weights[k] * column[k * stride + first + j]
            weights[j] *= -1 / column[j * stride + first + j]
            y[first + j], i = -weights[j], first + count
    while i < height:
        for j in range(count):
            prefetch(column + j * stride + i + ahead)
        for _ in range(LINE // LANES):
            rest = load(y + i)
            for j in range(count):
                rest = plus_multiple(rest, load(column + j * stride + i), weights[j])
            store(y + i, rest)
            i += LANES


cdef inline void backward_group(
    const Source* a, int first, double* x, double* y, Py_ssize_t ahead, int count
) noexcept nogil:
    cdef const double* column = a.values + first * a.stride
    cdef Py_ssize_t i = first + count if x == NULL else 0, stride = a.stride, height = a.height
    cdef Lanes[2 * GROUP] sums
    cdef double[GROUP] found
    cdef int j, k
    for j in range(2 * count):
        sums[j] = zeros()
    while i + LINE <= height:
        for j in range(count):
            prefetch(column + j * stride + i + ahead)
        for k in range(LINE // LANES):
            for j in range(count):
                sums[2 * j + k % 2] = plus_product(
                    sums[2 * j + k % 2], load(column + j * stride + i), load(y + i)
                )
            i += LANES
    for j in range(count):
        prefetch(column + j * stride + i + ahead)
        found[j] = (y if x == NULL else x)[first + j] - total(sums[2 * j], sums[2 * j + 1])
    for i in range(i, height):
        for j in range(count):
            found[j] -= column[j * stride + i] * y[i]
    for j in range(count - 1, -1, -1):
        if x != NULL:
            x[first + j] = found[j]
        else:
            for k in range(count - 1, j, -1):
                found[j] -= found[k] * column[j * stride + first + k]
            found[j] *= 1 / column[j * stride + first + j]
            y[first + j] = found[j]


cdef void forward(const Source* a, const double* x, double* y) noexcept nogil:
    cdef Py_ssize_t ahead = lead(a, 1)
    cdef int first = 0
    while first + GROUP <= a.width:
        forward_group(a, first, x, y, ahead, GROUP)
        first += GROUP
    if a.width - first == 3:
        forward_group(a, first, x, y, ahead, 3)
    elif a.width - first == 2:
        forward_group(a, first, x, y, ahead, 2)
    elif a.width - first == 1:
        forward_group(a, first, x, y, ahead, 1)


cdef void backward(const Source* a, double* x, double* y) noexcept nogil:
    cdef Py_ssize_t ahead = lead(a, -1)
    cdef int first = a.width
    while first >= GROUP:
        first -= GROUP
        backward_group(a, first, x, y, ahead, GROUP)
    if first == 3:
        backward_group(a, 0, x, y, ahead, 3)
    elif first == 2:
        backward_group(a, 0, x, y, ahead, 2)
    elif first == 1:
        backward_group(a, 0, x, y, ahead, 1)


cdef inline void bundle_group(
    const Source* a, int first, const int32_t* rows, double* X, Py_ssize_t ahead, bint is_forward,
    int count,
) noexcept nogil:
    cdef const double* column = a.values + first * a.stride
    cdef Py_ssize_t i, stride = a.stride, height = a.height
    cdef double* own = X + <Py_ssize_t> rows[first] * BUNDLE
    cdef double* row
    cdef Lanes[GROUP * BUNDLE] held
    cdef Lanes other
    cdef int j, k, t, parts = BUNDLE // LANES
    for k in range(count * parts):
        held[k] = load(own + k * LANES)
    for j in range(count if is_forward else 0):
        for t in range(parts):
            for k in range(j):
                held[j * parts + t] = minus_multiple(
                    held[j * parts + t], held[k * parts + t], column[k * stride + first + j]
                )
            held[j * parts + t] = multiple(held[j * parts + t], 1 / column[j * stride + first + j])
    for i in range(first + count, height):
        row = X + <Py_ssize_t> rows[i] * BUNDLE
        prefetch(column + <size_t> i % count * stride + i + ahead)
        for t in range(parts):
            other = load(row + t * LANES)
            for j in range(count):
                if is_forward:
                    other = minus_multiple(other, held[j * parts + t], column[j * stride + i])
                else:
                    held[j * parts + t] = minus_multiple(
                        held[j * parts + t], other, column[j * stride + i]
                    )
            if is_forward:
                store(row + t * LANES, other)
    for j in range(-1 if is_forward else count - 1, -1, -1):
        for t in range(parts):
            for k in range(j + 1, count):
                held[j * parts + t] = minus_multiple(
                    held[j * parts + t], held[k * parts + t], column[j * stride + first + k]
                )
            held[j * parts + t] = multiple(held[j * parts + t], 1 / column[j * stride + first + j])
    for k in range(count * parts):
        store(own + k * LANES, held[k])


cdef inline void bundle_groups(
    const Source* a, const int32_t* rows, double* X, bint is_forward
) noexcept nogil:
    cdef Py_ssize_t ahead = lead(a, 1 if is_forward else -1)
    cdef int first, count, group, groups = (a.width + GROUP - 1) // GROUP
    for group in range(groups):
        first = GROUP * (group if is_forward else groups - 1 - group)
        count = a.width - first
        if count >= GROUP:
            bundle_group(a, first, rows, X, ahead, is_forward, GROUP)
        elif count == 3:
            bundle_group(a, first, rows, X, ahead, is_forward, 3)
        elif count == 2:
            bundle_group(a, first, rows, X, ahead, is_forward, 2)
        else:
            bundle_group(a, first, rows, X, ahead, is_forward, 1)


cdef void in_bundle(
    const Source* a, const int32_t* rows, double* X, bint is_forward
) noexcept nogil:
    if is_forward:
        bundle_groups(a, rows, X, True)
    else:
        bundle_groups(a, rows, X, False)


cdef SubstitutionKernels kernels = SubstitutionKernels(forward, backward, in_bundle)
entry = PyCapsule_New(<void*> &kernels, NULL, NULL)
