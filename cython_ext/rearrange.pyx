"""Moves the entries of a matrix. A new sparse one is returned as (offsets, columns, values)."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from .arrays cimport Compressed, address, doubles, ints, longs, prefetch, view
from .parallel cimport even_bound, parts_for, run_parts

import numpy as np


cdef tuple allocate(counts):
    """Arrays for rows of the given lengths. `counts` becomes each row's write position."""
    cdef Py_ssize_t i, rows = len(counts)
    offsets = np.empty(rows + 1, np.int64)
    cdef int64_t* starts = longs(offsets)
    cdef int64_t* position = longs(counts)
    starts[0] = 0
    for i in range(rows):
        starts[i + 1], position[i] = starts[i] + position[i], starts[i]
    return offsets, np.empty(starts[rows], np.int32), np.empty(starts[rows])


def inverse(order):
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


cdef struct Renumbering:
    Compressed A, out
    const int32_t* old
    const int32_t* new
    int parts


cdef void renumber_part(void* context, int part) noexcept nogil:
    cdef const Renumbering* job = <const Renumbering*> context
    cdef Py_ssize_t i, end = even_bound(job.A.rows, job.parts, part + 1)
    cdef int64_t k, shift, ahead
    for i in range(even_bound(job.A.rows, job.parts, part), end):
        ahead = job.A.offsets[job.old[min(i + 8, end - 1)]]
        prefetch(job.A.offsets + job.old[min(i + 16, end - 1)])
        prefetch(job.A.columns + ahead)
        prefetch(job.A.values + ahead)
        shift = job.A.offsets[job.old[i]] - job.out.offsets[i]
        for k in range(job.out.offsets[i], job.out.offsets[i + 1]):
            job.out.columns[k] = job.new[job.A.columns[k + shift]]
            job.out.values[k] = job.A.values[k + shift]


def renumbered(square, order, int threads):
    """A[order][:, order], with rows that are not sorted."""
    new = inverse(order)
    out = allocate(np.diff(square.offsets).take(order))
    cdef Renumbering job = Renumbering(
        view(square), view(type(square)(square.shape, *out)), ints(order), ints(new),
        parts_for(square.nnz, threads),
    )
    with nogil:
        run_parts(renumber_part, &job, job.parts)
    return out


def permuted_triangle(symmetric, order, scale):
    """The upper triangle of (S A S)[order][:, order] with sorted rows and a unit diagonal.

    Read by columns, it is the lower triangle. Each row starts with its diagonal.
    """
    cdef Compressed A = view(symmetric)
    cdef const int32_t* old = ints(order)
    cdef const double* s = doubles(scale)
    places = inverse(order)
    cdef const int32_t* new = ints(places)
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


def fill_dense(matrix, target):
    """Write A to the first rows of zeroed `target`, which is stored by columns."""
    cdef Compressed A = view(matrix)
    cdef double* out = doubles(target)
    cdef Py_ssize_t i, height = len(target)
    cdef int64_t k
    for i in range(A.rows):
        for k in range(A.offsets[i], A.offsets[i + 1]):
            out[i + height * A.columns[k]] = A.values[k]


def upper_triangle(tall):
    """A square copy. Both are stored by columns."""
    cdef Py_ssize_t j, height = len(tall), size = tall.shape[1]
    square = np.zeros((size, size), order="F")
    for j in range(size):
        memcpy(doubles(square) + j * size, doubles(tall) + j * height, 8 * (j + 1))
    return square


def rows_at(matrix, numbers):
    """The offsets, columns and values of those rows, which must exist."""
    numbers = np.ascontiguousarray(numbers, np.int64)
    cdef const int64_t* rows = longs(numbers)
    cdef const int64_t* old = longs(matrix.offsets)
    offsets = np.zeros(len(numbers) + 1, np.int64)
    cdef int64_t* new = longs(offsets)
    cdef Py_ssize_t i, size, length
    cdef const char* source
    cdef char* target
    for i in range(len(numbers)):
        new[i + 1] = new[i] + old[rows[i] + 1] - old[rows[i]]
    found = [offsets]
    for array in matrix.columns, matrix.values:
        copy = np.empty(new[len(numbers)], array.dtype)
        found.append(copy)
        source, target, size = <char*> address(array), <char*> address(copy), array.itemsize
        for i in range(len(numbers)):
            length = size * (new[i + 1] - new[i])
            memcpy(target + size * new[i], source + size * old[rows[i]], length)
    return tuple(found)
