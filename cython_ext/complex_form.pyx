"""The real matrix of twice the size, in which a + ib becomes [[a, -b], [b, a]]."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport address, column_t, longs

import numpy as np


cdef void fill(
    Py_ssize_t rows, const int64_t* old_offsets, const column_t* j, const floating* v,
    bint is_complex, int64_t* offsets, column_t* columns, floating* values,
) noexcept nogil:
    cdef int64_t i, k, at = 0
    cdef floating a, b
    cdef floating[2] pair
    cdef int half, side
    offsets[0] = 0
    for i in range(rows):
        for half in range(2):
            for k in range(old_offsets[i], old_offsets[i + 1]):
                a, b = v[k << is_complex], v[2 * k + 1] if is_complex else 0
                pair[half], pair[1 - half] = a, b if half else -b
                for side in range(2):  # a zero is overwritten by the next entry
                    columns[at], values[at] = 2 * j[k] + side, pair[side]
                    at += pair[side] != 0
            offsets[2 * i + half + 1] = at


cdef void choose_values(matrix, const column_t* j, given, offsets, columns, values) noexcept:
    cdef Py_ssize_t rows = matrix.shape[0]
    cdef bint is_complex = given.itemsize != values.itemsize
    if values.itemsize == 4:
        fill(
            rows, longs(matrix.offsets), j, <const float*> address(given), is_complex,
            longs(offsets), <column_t*> address(columns), <float*> address(values),
        )
    else:
        fill(
            rows, longs(matrix.offsets), j, <const double*> address(given), is_complex,
            longs(offsets), <column_t*> address(columns), <double*> address(values),
        )


def doubled(matrix):
    """Of a real or complex matrix whose columns are in range. It stores no zeros."""
    (rows, cols), given = matrix.shape, np.ascontiguousarray(matrix.values)
    j = np.ascontiguousarray(matrix.columns, np.int32 if 2 * cols < 2**31 else np.int64)
    room = 2 * np.count_nonzero(given.view(given.real.dtype)) + 1
    offsets = np.empty(2 * rows + 1, np.int64)
    columns, values = np.empty(room, j.dtype), np.empty(room, given.real.dtype)
    if j.itemsize == 4:
        choose_values(matrix, <const int32_t*> address(j), given, offsets, columns, values)
    else:
        choose_values(matrix, <const int64_t*> address(j), given, offsets, columns, values)
    return type(matrix)((2 * rows, 2 * cols), offsets, columns[:room - 1], values[:room - 1])
