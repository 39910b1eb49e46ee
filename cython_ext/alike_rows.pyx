"""Finds the rows of one node. Their patterns are the same, but for zeros that were dropped."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from .arrays cimport Compressed, address, ints, view

import numpy as np


def resembles_last_row(matrix, double share):
    """Whether each row has that `share` of the longer one's columns in common with the last."""
    cdef Compressed A = view(matrix)
    found, marks = np.zeros(A.rows, bool), np.full(A.cols, -2, np.int32)
    cdef uint8_t* is_alike = <uint8_t*> address(found)
    cdef int32_t* last_row = ints(marks)
    cdef int64_t k, common, length, last_length = 0
    cdef int32_t i
    with nogil:
        for i in range(A.rows):
            common, length = 0, A.offsets[i + 1] - A.offsets[i]
            for k in range(A.offsets[i], A.offsets[i + 1]):
                common += last_row[A.columns[k]] == i - 1
            for k in range(A.offsets[i], A.offsets[i + 1]):
                last_row[A.columns[k]] = i
            is_alike[i], last_length = common > share * max(length, last_length), length
    return found
