"""How well a matrix's products use the cache, and an order of its rows that uses it better."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from .arrays cimport address, ints, longs, prefetch
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

import numpy as np

cdef enum:
    SAMPLE = 32768  # entries
    LINES = 2048    # of 8 columns each, in the cache that is imagined

cdef struct Tally:  # of one bucket of rows in one part: first its size, then where it continues
    int64_t rows, entries

cdef struct Job:
    const int64_t* old_offsets
    const char* old_columns
    const char* old_values
    int64_t* offsets  # NULL while counting
    char* columns
    char* values
    int32_t* order
    Tally* tallies
    Py_ssize_t buckets
    int column_size, value_size, shift
    Py_ssize_t[MAX_PARTS + 1] bounds


def miss_rate(matrix):
    """The share of entries whose column a small direct-mapped cache would not hold, by sample."""
    cdef int64_t[LINES] held
    cdef int64_t line, misses = 0, counted = 0
    cdef Py_ssize_t k, quarter
    for quarter in range(1, 4):
        sample = matrix.columns[quarter * matrix.nnz // 4:][:SAMPLE].astype(np.int64)
        for k in range(LINES):
            held[k] = -1
        for k in range(len(sample)):
            line = longs(sample)[k] // 8
            misses += held[line % LINES] >= 0 and held[line % LINES] != line
            held[line % LINES] = line
        counted += len(sample)
    return <double> misses / max(counted, 1)


def has_narrow_rows_in_no_order(matrix):
    """Whether sorted rows mostly span few columns, yet lie far from the row before."""
    if not 256 <= matrix.shape[0] < 2**31 or not matrix.nnz:
        return False
    offsets, columns = matrix.offsets, matrix.columns
    rows = np.searchsorted(offsets, np.arange(1, 256) * matrix.nnz // 256, "right") - 1
    firsts = columns[offsets[rows]]
    spans = columns[offsets[rows + 1] - 1] - firsts
    jumps = np.abs(firsts - columns[offsets[np.maximum(rows - 1, 0)]])
    return bool(np.count_nonzero((spans < 8 * LINES) & (jumps > spans + 64)) > 128)


cdef inline void append(
    char* target, int64_t place, const char* source, int64_t start, int64_t length, int size
) noexcept nogil:
    memcpy(target + size * place, source + size * start, size * length)
    prefetch(target + size * (place + length + 8))
    prefetch(target + size * (place + length + 16))


cdef void sort_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Tally* tally
    cdef int64_t i, start, length, first = 0
    for i in range(job.bounds[part], job.bounds[part + 1]):
        start, length = job.old_offsets[i], job.old_offsets[i + 1] - job.old_offsets[i]
        if length and job.column_size == 4:
            first = (<const int32_t*> job.old_columns)[start]
        elif length:
            first = (<const int64_t*> job.old_columns)[start]
        tally = job.tallies + part * job.buckets + (first >> job.shift)
        if job.offsets != NULL:
            job.order[tally.rows], job.offsets[tally.rows] = i, tally.entries
            append(job.columns, tally.entries, job.old_columns, start, length, job.column_size)
            append(job.values, tally.entries, job.old_values, start, length, job.value_size)
        tally.rows += 1
        tally.entries += length


def rows_by_first_column(matrix, Py_ssize_t buckets, int threads):
    """A copy with its rows in that order, to within `buckets`; and the old number of each row."""
    cdef Job job
    cdef Py_ssize_t rows = matrix.shape[0]
    cdef int parts = parts_for(matrix.nnz, threads)
    tallies = np.zeros((parts, buckets, 2), np.int64)
    job.old_offsets, job.offsets = longs(matrix.offsets), NULL
    job.old_columns, job.column_size = <char*> address(matrix.columns), matrix.columns.itemsize
    job.old_values, job.value_size = <char*> address(matrix.values), matrix.values.itemsize
    job.tallies, job.buckets = <Tally*> address(tallies), buckets
    job.shift = int((matrix.shape[1] - 1) // buckets).bit_length()
    with nogil:
        split_rows(job.old_offsets, rows, parts, job.bounds)
        run_parts(sort_part, &job, parts)
    ends = tallies.swapaxes(0, 1).reshape(-1, 2).cumsum(axis=0)
    tallies[:] = ends.reshape(buckets, parts, 2).swapaxes(0, 1) - tallies
    order, offsets = np.empty(rows, np.int32), np.empty(rows + 1, np.int64)
    columns, values = np.empty_like(matrix.columns), np.empty_like(matrix.values)
    job.order, job.offsets, offsets[rows] = ints(order), longs(offsets), matrix.nnz
    job.columns, job.values = <char*> address(columns), <char*> address(values)
    with nogil:
        run_parts(sort_part, &job, parts)
    return type(matrix)(matrix.shape, offsets, columns, values), order
