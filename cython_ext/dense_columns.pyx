"""Finds A's dense columns, and their products with each other and with a range of columns."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from .arrays cimport address, column_t, doubles, keep, longs, prefetch
from .parallel cimport even_bound, parts_for, run_parts

import numpy as np

from .locality import misses_the_cache

cdef enum:
    CHUNK = 512  # rows
    LOOK_AHEAD = 32  # rows
    SAMPLE = 40  # rows, roughly

MOST_COLUMNS = 255

cdef Py_ssize_t FETCHING_FROM = 100_000  # couplings; fewer stay in the second level

cdef struct Job:
    const int64_t* offsets
    const void* columns
    const double* values
    bint long_columns
    bint fetches  # the couplings of later rows
    const uint8_t* places  # from 1 for the dense columns, and 0 for the others
    Py_ssize_t rows, first, width
    int count, parts
    double* chunks  # this and the rest for each part
    double* grams
    double* couplings


cdef list find_in(const int64_t* offsets, const column_t* j, Py_ssize_t rows, Py_ssize_t cols):
    owned, dense = [], []
    cdef uint8_t* counts = <uint8_t*> keep(owned, cols, True)
    cdef Py_ssize_t stride = rows // SAMPLE | 1
    while not (stride % 3 and stride % 5 and stride % 7):  # in step with no short pattern
        stride += 2
    cdef Py_ssize_t sampled = (rows + stride - 1) // stride, enough = 3 * sampled // 4 + 1
    cdef int64_t i, k
    for i in range(sampled):
        for k in range(offsets[i * stride], offsets[i * stride + 1]):
            counts[j[k]] += 1
            if counts[j[k]] == enough:
                dense.append(j[k])
    return dense


def find(matrix):
    """The columns of most sampled rows."""
    cdef const int64_t* offsets = longs(matrix.offsets)
    cdef Py_ssize_t rows = matrix.shape[0], cols = matrix.shape[1]
    if matrix.columns.itemsize == 8:
        return find_in(offsets, <const int64_t*> address(matrix.columns), rows, cols)
    return find_in(offsets, <const int32_t*> address(matrix.columns), rows, cols)


cdef void gather(
    Job job, int part, const column_t* j, double* dense, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    cdef double* couplings = job.couplings + part * job.width * job.count
    cdef int64_t i, k, c, ahead
    cdef double weight
    cdef double* sums
    memset(dense, 0, (end - first) * job.count * sizeof(double))
    for i in range(first, end):
        ahead = i + LOOK_AHEAD
        if job.fetches and ahead < job.rows:
            for k in range(job.offsets[ahead], job.offsets[ahead + 1]):
                prefetch(job.places + j[k])
                prefetch(couplings + (j[k] - job.first) * job.count)
                prefetch(couplings + (j[k] - job.first + 1) * job.count - 1)
        for k in range(job.offsets[i], job.offsets[i + 1]):
            if job.places[j[k]]:
                dense[job.places[j[k]] - 1] = job.values[k]
        for k in range(job.offsets[i], job.offsets[i + 1]):
            if not job.places[j[k]] and <size_t> (j[k] - job.first) < <size_t> job.width:
                sums, weight = couplings + (j[k] - job.first) * job.count, job.values[k]
                for c in range(job.count):
                    sums[c] += weight * dense[c]
        dense += job.count


cdef void sum_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int rows, count = job.count
    cdef double* chunk = job.chunks + <Py_ssize_t> part * CHUNK * count
    cdef double* gram = job.grams + <Py_ssize_t> part * count * count
    cdef Py_ssize_t row = even_bound(job.rows, job.parts, part)
    cdef Py_ssize_t end = even_bound(job.rows, job.parts, part + 1)
    cdef double one = 1
    while row < end:
        rows = min(end - row, <Py_ssize_t> CHUNK)
        if job.long_columns:
            gather(job[0], part, <const int64_t*> job.columns, chunk, row, row + rows)
        else:
            gather(job[0], part, <const int32_t*> job.columns, chunk, row, row + rows)
        dsyrk("U", "N", &count, &rows, &one, chunk, &count, &one, gram, &count)
        row += rows


def products(matrix, dense, others, int threads):
    """The lower triangle of their Gram matrix; and a row of products for each of `others`.

    The rows of dense columns are zero. For float64 values; the BLAS must be held to one thread.
    """
    if not 0 < len(dense) <= MOST_COLUMNS or matrix.values.dtype != np.float64:
        raise ValueError("a kernel was given too many columns, or values of the wrong type")
    cdef Job job
    job.rows, job.first, job.width = matrix.shape[0], others.start, len(others)
    job.count, job.parts = len(dense), parts_for(matrix.nnz, threads)
    job.offsets, job.values = longs(matrix.offsets), doubles(matrix.values)
    job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
    job.fetches = job.width * job.count >= FETCHING_FROM and misses_the_cache(matrix)
    places = np.zeros(matrix.shape[1], np.uint8)
    places[dense] = np.arange(1, job.count + 1)
    grams, owned = np.zeros((job.parts, job.count, job.count)), []
    couplings = np.zeros((job.parts, job.width, job.count))
    job.places, job.grams = <uint8_t*> address(places), doubles(grams)
    job.couplings = doubles(couplings)
    job.chunks = <double*> keep(owned, sizeof(double) * job.parts * CHUNK * job.count)
    with nogil:
        run_parts(sum_part, &job, job.parts)
    for other in couplings[1:]:
        couplings[0] += other
    return grams.sum(axis=0), couplings[0]
