"""A threaded counting sort of a matrix's rows by their first column."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from .arrays cimport address, column_t, ints, longs, prefetch
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

import numpy as np

cdef struct Tally:  # of one bucket of rows: first its size, then where it continues
    int64_t rows, entries

cdef struct Job:
    const int64_t* old_offsets
    const void* old_columns
    const char* old_values
    int64_t* offsets
    int32_t* columns
    char* values
    int32_t* order
    Tally* tallies
    Py_ssize_t buckets, run
    bint long_columns
    int value_size, shift
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void sort_run(
    const Job* job, Tally* tallies, int64_t lo, int64_t hi, const column_t* j
) noexcept nogil:
    cdef Tally* tally
    cdef Tally end = Tally(hi, job.old_offsets[hi])
    cdef char* values
    cdef int32_t* columns
    cdef int64_t i, k, start, length, size = job.value_size
    memset(tallies, 0, job.buckets * sizeof(Tally))
    for i in range(lo, hi):
        start, length = job.old_offsets[i], job.old_offsets[i + 1] - job.old_offsets[i]
        tally = tallies + (j[start] >> job.shift if length else 0)
        tally[0] = Tally(tally.rows + 1, tally.entries + length)
    for k in range(job.buckets - 1, -1, -1):
        end = Tally(end.rows - tallies[k].rows, end.entries - tallies[k].entries)
        tallies[k] = end
    for i in range(lo, hi):
        start, length = job.old_offsets[i], job.old_offsets[i + 1] - job.old_offsets[i]
        tally = tallies + (j[start] >> job.shift if length else 0)
        job.order[tally.rows], job.offsets[tally.rows] = i, tally.entries
        columns, values = job.columns + tally.entries, job.values + size * tally.entries
        tally[0] = Tally(tally.rows + 1, tally.entries + length)
        for k in range(length):
            columns[k] = <int32_t> j[start + k]
        memcpy(values, job.old_values + size * start, size * length)
        for k in range(length + 8, length + 17, 8):  # where the bucket's next row will go
            prefetch(columns + k)
            prefetch(values + size * k)


cdef void sort_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Tally* tallies = job.tallies + part * job.buckets
    cdef int64_t hi, lo = job.bounds[part]
    while lo < job.bounds[part + 1]:
        hi = min(lo + job.run, job.bounds[part + 1])
        if job.long_columns:
            sort_run(job, tallies, lo, hi, <const int64_t*> job.old_columns)
        else:
            sort_run(job, tallies, lo, hi, <const int32_t*> job.old_columns)
        lo = hi


def rows_by_first_column(matrix, Py_ssize_t buckets, Py_ssize_t run, int threads):
    """A copy in that order, to within one of `buckets`; and the old number of each row.

    Each thread sorts its own rows, `run` at a time. There must be under 2^31 rows and columns.
    """
    cdef Job job
    cdef Py_ssize_t rows = matrix.shape[0]
    cdef int parts = parts_for(matrix.nnz, threads)
    job.old_offsets, job.run = longs(matrix.offsets), run
    job.old_columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
    job.old_values, job.value_size = <char*> address(matrix.values), matrix.values.itemsize
    tallies = np.empty((parts, buckets, 2), np.int64)
    job.tallies, job.buckets = <Tally*> address(tallies), buckets
    job.shift = int((matrix.shape[1] - 1) // buckets).bit_length()
    order, offsets = np.empty(rows, np.int32), np.empty(rows + 1, np.int64)
    columns, values = np.empty(matrix.nnz, np.int32), np.empty_like(matrix.values)
    job.order, job.offsets, offsets[rows] = ints(order), longs(offsets), matrix.nnz
    job.columns, job.values = ints(columns), <char*> address(values)
    with nogil:
        split_rows(job.old_offsets, rows, parts, job.bounds)
        run_parts(sort_part, &job, parts)
    return type(matrix)(matrix.shape, offsets, columns, values), order
