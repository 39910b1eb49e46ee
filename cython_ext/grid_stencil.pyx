"""A symmetric matrix on a box of nodes, stored by the offsets between them."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

from .arrays cimport Compressed, address, doubles, view
from .parallel cimport even_bound, parts_for, run_parts

import numpy as np

RADIUS_UP_TO = MOST_RADIUS


cdef struct Reading:
    Compressed A
    const double* diagonal
    uint8_t* table  # by the distance of a column from its row: whether it occurs, or its plane
    double* first
    Py_ssize_t count, stride
    int parts


cdef void mark_part(void* context, int part) noexcept nogil:
    cdef Reading job = (<const Reading*> context)[0]
    cdef int64_t i, k, n = job.A.rows
    for i in range(even_bound(n, job.parts, part), even_bound(n, job.parts, part + 1)):
        for k in range(job.A.offsets[i], job.A.offsets[i + 1]):
            if not job.table[max(job.A.columns[k] - i, 0)]:
                job.table[max(job.A.columns[k] - i, 0)] = 1


cdef void read_part(void* context, int part) noexcept nogil:
    cdef Reading job = (<const Reading*> context)[0]
    cdef int64_t i, k, lo = even_bound(job.A.rows, job.parts, part)
    cdef int64_t hi = even_bound(job.A.rows, job.parts, part + 1)
    for k in range(1, job.count):
        memset(job.first + k * job.stride + lo, 0, (hi - lo) * sizeof(double))
    for i in range(lo, hi):
        for k in range(job.A.offsets[i], job.A.offsets[i + 1]):
            job.first[job.table[max(job.A.columns[k] - i, 0)] * job.stride + i] = job.A.values[k]
        job.first[i] = job.diagonal[i]


cdef Reading reading(matrix, table, int threads):
    cdef Reading job
    job.A, job.table = view(matrix), <uint8_t*> address(table)
    job.parts = parts_for(matrix.nnz, threads)
    return job


def distances(matrix, int threads):
    """Those of a square matrix's entries to the right of its diagonal, in order."""
    occurs = np.zeros(matrix.shape[0], bool)
    cdef Reading job = reading(matrix, occurs, threads)
    with nogil:
        run_parts(mark_part, &job, job.parts)
    return np.flatnonzero(occurs[1:]) + 1


cdef class Stencil:
    """planes[k, i] links node i to the one at offsets[k] from it, and is zero if there is none.

    The shape has three extents, the fastest last. The first offset is zero, and the others lead to
    later nodes. Each plane has `reach` zeros before it; its own entries start undefined.
    """

    def __init__(self, tuple shape, offsets, int threads):
        self.shape, self.offsets, self.threads = shape, np.asarray(offsets), threads
        self.size, self.count = shape[0] * shape[1] * shape[2], len(offsets)
        reaches = self.offsets @ (shape[1] * shape[2], shape[2], 1)
        is_near = np.abs(self.offsets) < np.minimum(shape, MOST_RADIUS + 1)
        if self.count > MOST_PLANES or reaches[0] or (reaches[1:] <= 0).any() or not is_near.all():
            raise ValueError("these offsets are not those of a stencil")
        for k, (reach, step) in enumerate(zip(reaches.tolist(), self.offsets.tolist())):
            self.reaches[k], self.steps[k] = reach, step
        self.reach = reaches.max()
        self.stride = self.reach + self.size
        padded = np.empty((self.count, self.stride))
        padded[:, :self.reach] = 0.0
        self.planes, self.first = padded[:, self.reach:], doubles(padded) + self.reach

    cdef const double* towards(self, const int* step) noexcept:
        """Each node's link along this offset, of either sign; NULL if there is no such plane."""
        cdef Py_ssize_t k
        cdef const int* own
        for k in range(self.count):
            own = self.steps[k]
            if own[0] == step[0] and own[1] == step[1] and own[2] == step[2]:
                return self.first + k * self.stride
            if own[0] == -step[0] and own[1] == -step[1] and own[2] == -step[2]:
                return self.first + k * self.stride - self.reaches[k]
        return NULL

    def read(self, matrix, diagonal):
        """Take those entries of a matrix's upper triangle whose `distances` the offsets have.

        False if some entry joins opposite sides of the box.
        """
        table = np.zeros(self.size, np.uint8)
        for k in range(self.count):
            table[self.reaches[k]] = k
        cdef Reading job = reading(matrix, table, self.threads)
        job.diagonal, job.first = doubles(diagonal), self.first
        job.count, job.stride = self.count, self.stride
        with nogil:
            run_parts(read_part, &job, job.parts)
        for plane, (_, dy, dx) in zip(self.planes, self.offsets.tolist()):
            box = plane.reshape(self.shape)
            if box[:, _beyond(dy)].any() or box[:, :, _beyond(dx)].any():
                return False
        return True

    def dense(self):
        matrix, nodes = np.zeros((self.size, self.size)), np.arange(self.size)
        for k in range(self.count):
            rows = nodes[:self.size - self.reaches[k]]
            matrix[rows, rows + self.reaches[k]] += self.planes[k, :len(rows)]
        return matrix + np.triu(matrix, 1).T


def _beyond(step):
    """The places along an axis from which this step leaves the box."""
    return slice(-step, None) if step > 0 else slice(-step)
