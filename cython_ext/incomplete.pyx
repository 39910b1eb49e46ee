"""Left-looking incomplete Cholesky: IC(0), and Lin and Moré's (1999) limited-memory kind."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, longs, view

import numpy as np

cdef enum:
    NONE = -1

# A pivot this far below the unit diagonal has lost its meaning.
cdef double LEAST_PIVOT = 1e-9

cdef struct Factor:
    int64_t* offsets
    int32_t* rows
    double* values
    double* d


cdef void select_largest(
    int32_t* rows, int32_t count, int32_t keep, const double* column
) noexcept nogil:
    """Move the `keep` rows of largest magnitude to the front (Hoare's selection)."""
    cdef int32_t lo = 0, hi = count - 1, left, right
    cdef double split
    while lo < hi:
        split, left, right = fabs(column[rows[(lo + hi) // 2]]), lo, hi
        while left <= right:
            while fabs(column[rows[left]]) > split:
                left += 1
            while fabs(column[rows[right]]) < split:
                right -= 1
            if left <= right:
                rows[left], rows[right] = rows[right], rows[left]
                left += 1
                right -= 1
        if keep <= right:
            hi = right
        elif keep >= left:
            lo = left
        else:
            return


cdef void sort_rows(int32_t* rows, int32_t count) noexcept nogil:
    """Shell's sort, which is plain insertion on the usual short column."""
    cdef int32_t i, j, row, gap = 1
    while 9 * <int64_t> gap < count:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            row, j = rows[i], i
            while j >= gap and rows[j - gap] > row:
                rows[j] = rows[j - gap]
                j -= gap
            rows[j] = row
        gap //= 3


cdef Py_ssize_t eliminate(
    Compressed A, Factor L, int32_t fill, double drop,
    double* column, int32_t* work, int64_t* cursor,
) noexcept nogil:
    """Returns the number of columns done before a pivot failed."""
    cdef Py_ssize_t n = A.rows
    # waiting[j] heads the chain of earlier columns whose next entry lies in row j.
    cdef int32_t* waiting = work
    cdef int32_t* chain = work + n
    cdef int32_t* seen = work + 2 * n
    cdef int32_t* rows = work + 3 * n
    cdef int32_t i, j, earlier, following, count, own, kept
    cdef int64_t k, end, used = 0
    cdef double weight, pivot
    for j in range(n):
        count = 0
        for k in range(A.offsets[j] + 1, A.offsets[j + 1]):
            i = A.columns[k]
            column[i], seen[i], rows[count] = A.values[k], j, i
            count += 1
        own, earlier = count, waiting[j]
        while earlier != NONE:
            following, end = chain[earlier], L.offsets[earlier + 1]
            weight = L.values[cursor[earlier]] * L.d[earlier]
            cursor[earlier] += 1
            for k in range(cursor[earlier], end):
                i = L.rows[k]
                column[i] -= weight * L.values[k]
                rows[count] = i
                count += seen[i] != j
                seen[i] = j
            if cursor[earlier] < end:
                i = L.rows[cursor[earlier]]
                chain[earlier], waiting[i] = waiting[i], earlier
            earlier = following
        pivot = L.d[j]
        if not pivot > LEAST_PIVOT:
            return j

        kept = own
        if fill >= 0:
            kept = 0
            for k in range(count):
                i = rows[k]
                if column[i] * column[i] > drop * drop * pivot:
                    rows[k], rows[kept] = rows[kept], i
                    kept += 1
            if kept > own + fill:
                select_largest(rows, kept, own + fill, column)
                kept = own + fill
            sort_rows(rows, kept)
        for k in range(kept):
            i = rows[k]
            L.rows[used + k], L.values[used + k] = i, column[i] / pivot
            L.d[i] -= column[i] * L.values[used + k]
        for k in range(count):
            column[rows[k]] = 0.0
        cursor[j] = used
        if kept:
            chain[j], waiting[rows[0]] = waiting[rows[0]], j
        used += kept
        L.offsets[j + 1] = used
    return n


def factor(triangle, int32_t fill, double drop, double shift):
    """Unit lower L and d with L diag(d) L' near A + shift I: (offsets, rows, values, d).

    `triangle` comes from `permuted_triangle`. A column keeps its largest entries above `drop`, as
    many as A has there plus `fill`; a negative `fill` keeps A's own pattern. None on a breakdown.
    """
    cdef Compressed A = view(triangle)
    cdef Py_ssize_t n = A.rows, done
    cdef int64_t room = min(A.offsets[n] + n * (max(fill, 0) - 1), n * (n - 1) // 2)
    offsets, d = np.zeros(n + 1, np.int64), np.full(n, 1.0 + shift)
    rows, values = np.empty(room, np.int32), np.empty(room)
    work = np.zeros(n), np.full(4 * n + 1, NONE, np.int32), np.empty(n, np.int64)
    cdef Factor L = Factor(longs(offsets), ints(rows), doubles(values), doubles(d))
    cdef double* column = doubles(work[0])
    cdef int32_t* lists = ints(work[1])
    cdef int64_t* cursor = longs(work[2])
    with nogil:
        done = eliminate(A, L, fill, drop, column, lists, cursor)
    return (offsets, rows[:L.offsets[n]], values[:L.offsets[n]], d) if done == n else None


def restore_numbering(offsets, rows, values, order, scale):
    """Undo the ordering and scaling of `permuted_triangle` in a factor, in place."""
    cdef const int64_t* starts = longs(offsets)
    cdef const int32_t* old = ints(order)
    cdef const double* s = doubles(scale)
    cdef int32_t* i = ints(rows)
    cdef double* v = doubles(values)
    cdef Py_ssize_t j, n = len(order)
    cdef int64_t k
    with nogil:
        for j in range(n):
            for k in range(starts[j], starts[j + 1]):
                i[k] = old[i[k]]
                v[k] *= s[old[j]] / s[i[k]]
