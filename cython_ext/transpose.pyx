"""A threaded counting sort of a matrix's entries by column."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from .arrays cimport address, ints, longs, new_ints, new_longs, prefetch
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows
from .tally cimport counts_of, counts_to_positions

import numpy as np

from .locality import misses_the_cache
from .staged_transpose import transposed_in_stages

cdef enum:
    LOOK_AHEAD = 16  # entries

cdef int64_t STAGED_FROM = 500000  # nonzeros

cdef struct Job:
    const int64_t* old_offsets
    const int32_t* old_columns
    const void* old_values
    const int32_t* labels  # stored in place of the old rows, if there are any
    int32_t* columns
    void* values
    int64_t* positions  # for each part and column: first its entries, then where they continue
    Py_ssize_t cols
    const int64_t* offsets
    bint single, mirrors
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void count_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef int64_t* counts = counts_of(job.positions, job.cols, part)
    cdef const int32_t* j = job.old_columns
    cdef int64_t k
    for k in range(job.old_offsets[job.bounds[part]], job.old_offsets[job.bounds[part + 1]]):
        counts[j[k]] += 1


cdef void move(const Job* job, int part, const floating* v, floating* values) noexcept nogil:
    cdef int64_t* position = counts_of(job.positions, job.cols, part)
    cdef const int32_t* j = job.old_columns
    cdef const int32_t* labels = job.labels
    cdef int32_t* columns = job.columns
    cdef int64_t i, k, place, last = job.old_offsets[job.bounds[part + 1]] - 2 * LOOK_AHEAD
    for i in range(job.bounds[part], job.bounds[part + 1]):
        for k in range(job.old_offsets[i], job.old_offsets[i + 1]):
            if k < last:
                prefetch(position + j[k + 2 * LOOK_AHEAD])
                place = position[j[k + LOOK_AHEAD]]
                prefetch(columns + place)
                prefetch(values + place)
            place = position[j[k]]
            position[j[k]], values[place] = place + 1, v[k]
            columns[place] = i if labels == NULL else labels[k]


cdef void end_with_own_rows(const Job* job, int part) noexcept nogil:
    cdef int64_t i, start, length, place
    for i in range(job.bounds[part], job.bounds[part + 1]):
        start = job.old_offsets[i] + 1
        length = job.old_offsets[i + 1] - start
        place = job.offsets[i + 1] - length
        memcpy(job.columns + place, job.old_columns + start, length * sizeof(int32_t))
        memcpy(<double*> job.values + place, <double*> job.old_values + start, 8 * length)


cdef void move_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    if job.single:
        move(job, part, <const float*> job.old_values, <float*> job.values)
    else:
        move(job, part, <const double*> job.old_values, <double*> job.values)
    if job.mirrors:
        end_with_own_rows(job, part)


def transposed(matrix, int threads, labels=None):
    """(offsets, columns, values), with sorted rows. For real values, and indices that fit int32.

    With int32 `labels`, one for each entry, those become the columns, in the order given.
    """
    is_scattered = matrix.nnz >= STAGED_FROM and misses_the_cache(matrix)
    staged = transposed_in_stages(matrix, threads, labels) if is_scattered else None
    return staged or by_columns(matrix, threads, False, labels)


def mirrored(upper, int threads):
    """The whole symmetric matrix from its upper triangle, whose rows start with the diagonal."""
    return by_columns(upper, threads, True, None)


cdef tuple by_columns(matrix, int threads, bint mirrors, labels):
    cdef Job job
    cdef Py_ssize_t rows = matrix.shape[0]
    job.cols, job.old_offsets = matrix.shape[1], longs(matrix.offsets)
    job.old_columns, job.old_values = ints(matrix.columns), address(matrix.values)
    job.labels = ints(labels)
    # Each part has its own counts: keep them smaller than the matrix.
    cdef int64_t nonzeros = matrix.nnz
    cdef int parts = max(1, min(parts_for(nonzeros, threads), nonzeros // (job.cols + 1)))
    positions = new_longs(parts * (job.cols + MARGIN), True)
    offsets = new_longs(job.cols + 1)
    size = 2 * nonzeros - rows if mirrors else nonzeros
    columns, values = new_ints(size), np.empty(size, matrix.values.dtype)
    job.positions, job.columns, job.values = longs(positions), ints(columns), address(values)
    cdef int64_t* starts = longs(offsets)
    job.offsets, job.single, job.mirrors = starts, values.itemsize == 4, mirrors
    with nogil:
        split_rows(job.old_offsets, rows, parts, job.bounds)
        run_parts(count_part, &job, parts)
        counts_to_positions(
            job.positions, job.cols, parts, starts, job.old_offsets if mirrors else NULL
        )
        run_parts(move_part, &job, parts)
    return offsets, columns, values
