"""A row's *weight* is the size of its largest entry."""

from cython cimport floating
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t

from .arrays cimport address, column_t, doubles, longs, new_doubles
from .hashing cimport GOLDEN_STEP, mixed

cdef enum:
    SAMPLE = 31  # rows


cdef inline double largest(const floating* v, int64_t start, int64_t end) noexcept nogil:
    cdef int64_t k
    cdef double found = 0.0
    for k in range(start, end):
        found = max(found, fabs(v[k]))
    return found


cdef inline double weight(
    const int64_t* offsets, const void* values, bint single, Py_ssize_t row
) noexcept nogil:
    if single:
        return largest(<const float*> values, offsets[row], offsets[row + 1])
    return largest(<const double*> values, offsets[row], offsets[row + 1])


def typical_weight(matrix):
    """The median over a sample of the rows that are not zero; 0 if it has none."""
    cdef const int64_t* offsets = longs(matrix.offsets)
    cdef const void* values = address(matrix.values)
    cdef bint single = matrix.values.itemsize == 4
    cdef uint64_t draw, rows = matrix.shape[0]
    cdef double[SAMPLE] ascending
    cdef double found
    cdef int place, count = 0
    for draw in range(1, <uint64_t> (8 * SAMPLE if rows else 0)):
        found = weight(offsets, values, single, mixed(draw * GOLDEN_STEP) % rows)
        if found == 0:
            continue
        place, count = count, count + 1
        while place and ascending[place - 1] > found:
            ascending[place], place = ascending[place - 1], place - 1
        ascending[place] = found
        if count == SAMPLE:
            break
    return ascending[count // 2] if count else 0.0


def row_weights(matrix, rows=None):
    """Of the rows at these int64 places, or of all."""
    cdef const int64_t* offsets = longs(matrix.offsets)
    cdef const void* values = address(matrix.values)
    cdef bint single = matrix.values.itemsize == 4
    cdef const int64_t* places = longs(rows)
    cdef Py_ssize_t i, count = matrix.shape[0] if rows is None else len(rows)
    weights = new_doubles(count)
    cdef double* out = doubles(weights)
    with nogil:
        for i in range(count):
            out[i] = weight(offsets, values, single, places[i] if places else i)
    return weights


cdef void add_squares(
    const int64_t* offsets, const column_t* j, const floating* v, const int64_t* rows,
    Py_ssize_t count, double* out,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t k
    for i in range(count):
        for k in range(offsets[rows[i]], offsets[rows[i] + 1]):
            out[j[k]] += <double> v[k] * v[k]


def squares_in(matrix, rows):
    """The squared norms of the columns over the rows at these int64 places."""
    cdef const int64_t* offsets = longs(matrix.offsets)
    cdef const void* j = address(matrix.columns)
    cdef const void* v = address(matrix.values)
    cdef const int64_t* places = longs(rows)
    cdef bint single = matrix.values.itemsize == 4, narrow = matrix.columns.itemsize == 4
    cdef Py_ssize_t count = len(rows)
    squares = new_doubles(matrix.shape[1], True)
    cdef double* out = doubles(squares)
    with nogil:
        if single and narrow:
            add_squares(offsets, <const int32_t*> j, <const float*> v, places, count, out)
        elif single:
            add_squares(offsets, <const int64_t*> j, <const float*> v, places, count, out)
        elif narrow:
            add_squares(offsets, <const int32_t*> j, <const double*> v, places, count, out)
        else:
            add_squares(offsets, <const int64_t*> j, <const double*> v, places, count, out)
    return squares
