"""Counting sorts that move the entries of a matrix. Each returns (offsets, columns, values)."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, longs, view

import numpy as np


cdef tuple allocate(counts):
    """Arrays for rows of the given lengths. `counts` becomes each row's write position."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    counts[:] = offsets[:len(counts)]
    size = offsets[len(counts)]
    return offsets, np.empty(size, np.int32), np.empty(size)


def mirror(upper):
    """The whole symmetric matrix from its upper triangle."""
    cdef Compressed U = view(upper)
    counts = np.diff(upper.offsets)
    cdef int64_t* position = longs(counts)
    cdef Py_ssize_t i, j
    cdef int64_t k
    with nogil:
        for i in range(U.rows):
            for k in range(U.offsets[i], U.offsets[i + 1]):
                position[U.columns[k]] += U.columns[k] != i
    out = allocate(counts)
    cdef int32_t* columns = ints(out[1])
    cdef double* values = doubles(out[2])
    with nogil:
        for i in range(U.rows):
            for k in range(U.offsets[i], U.offsets[i + 1]):
                j = U.columns[k]
                columns[position[i]], values[position[i]] = j, U.values[k]
                position[i] += 1
                if j != i:
                    columns[position[j]], values[position[j]] = i, U.values[k]
                    position[j] += 1
    return out


def permuted_triangle(symmetric, order, scale):
    """The upper triangle of (S A S)[order][:, order] with sorted rows and a unit diagonal.

    Read by columns, it is the lower triangle. Each row starts with its diagonal.
    """
    cdef Compressed A = view(symmetric)
    cdef const int32_t* old = ints(order)
    cdef const double* s = doubles(scale)
    inverse = np.empty(A.rows, np.int32)
    inverse[order] = np.arange(A.rows, dtype=np.int32)
    cdef const int32_t* new = ints(inverse)
    counts = np.ones(A.rows, np.int64)
    cdef int64_t* position = longs(counts)
    cdef Py_ssize_t i, j, row
    cdef int64_t k
    with nogil:
        for row in range(A.rows):
            for k in range(A.offsets[row], A.offsets[row + 1]):
                j = new[A.columns[k]]
                position[j] += j < new[row]
    out = allocate(counts)
    cdef int32_t* columns = ints(out[1])
    cdef double* values = doubles(out[2])
    with nogil:
        for i in range(A.rows):
            row = old[i]
            columns[position[i]], values[position[i]] = i, 1.0
            position[i] += 1
            for k in range(A.offsets[row], A.offsets[row + 1]):
                j = new[A.columns[k]]
                if j < i:
                    columns[position[j]] = i
                    values[position[j]] = A.values[k] * s[row] * s[A.columns[k]]
                    position[j] += 1
    return out


def fill_lower(matrix, scale, target, Py_ssize_t stride):
    """Write entry (i, j >= i) of S A S to flat position j + i * stride of zeroed `target`.

    A stride of n gives LAPACK's dense lower triangle, and the bandwidth gives its band storage.
    """
    cdef Compressed A = view(matrix)
    cdef const double* s = doubles(scale)
    cdef double* out = doubles(target)
    cdef Py_ssize_t i, j
    cdef int64_t k
    with nogil:
        for i in range(A.rows):
            for k in range(A.offsets[i], A.offsets[i + 1]):
                j = A.columns[k]
                if j > i:
                    out[j + i * stride] = A.values[k] * s[i] * s[j]
