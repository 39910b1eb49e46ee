"""Transposition in two passes, for entries that one pass would scatter beyond the cache.

The first deals them to buckets of neighbouring columns, and the second sorts each bucket in place.
"""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint16_t
from libc.string cimport memcpy, memset

from .arrays cimport address, ints, keep, longs, new_ints, new_longs, prefetch
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows
from .tally cimport counts_of, counts_to_positions

import numpy as np

cdef int64_t BUCKET_ENTRIES = 32768  # at most, on average, unless that makes too many buckets
cdef int64_t MOST_BUCKETS = 1024

cdef struct Job:
    const int64_t* old_offsets
    const int32_t* old_columns
    const void* old_values
    const int32_t* labels
    int64_t* offsets
    int32_t* columns
    void* values
    uint16_t* within     # each entry's old column, counted from its bucket's first
    int64_t* positions   # for each part and bucket
    int64_t* starts      # of the buckets
    char* scratch        # for each part: a count for each column of a bucket, then its entries
    int64_t cols, buckets, scratch_size
    int shift
    bint single
    Py_ssize_t[MAX_PARTS + 1] bounds  # of the old rows, and later of the buckets


cdef void count_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef int64_t* counts = counts_of(job.positions, job.buckets, part)
    cdef const int32_t* j = job.old_columns
    cdef int64_t k, shift = job.shift
    for k in range(job.old_offsets[job.bounds[part]], job.old_offsets[job.bounds[part + 1]]):
        counts[j[k] >> shift] += 1


cdef void deal(Job job, int part, const floating* v, floating* values) noexcept nogil:
    cdef int64_t* position = counts_of(job.positions, job.buckets, part)
    cdef int64_t i, k, column, place, mask = (1 << job.shift) - 1
    for i in range(job.bounds[part], job.bounds[part + 1]):
        for k in range(job.old_offsets[i], job.old_offsets[i + 1]):
            column = job.old_columns[k]
            place = position[column >> job.shift]
            prefetch(values + place + 8)
            prefetch(job.columns + place + 16)
            prefetch(job.within + place + 32)
            job.columns[place] = i if job.labels == NULL else job.labels[k]
            values[place], job.within[place] = v[k], column & mask
            position[column >> job.shift] = place + 1


cdef void sort_bucket(const Job* job, int part, int64_t bucket, floating* values) noexcept nogil:
    cdef int64_t k, place, start = job.starts[bucket], size = job.starts[bucket + 1] - start
    cdef int64_t first = bucket << job.shift, width = min(job.cols - first, 1 << job.shift)
    cdef int64_t* position = <int64_t*> (job.scratch + part * job.scratch_size)
    cdef floating* held_values = <floating*> (position + width)
    cdef int32_t* held_columns = <int32_t*> (held_values + size)
    cdef int32_t* columns = job.columns
    cdef const uint16_t* within = job.within + start
    memset(position, 0, width * sizeof(int64_t))
    memcpy(held_values, values + start, size * sizeof(floating))
    memcpy(held_columns, columns + start, size * sizeof(int32_t))
    for k in range(size):
        position[within[k]] += 1
    for k in range(width):
        position[k], start = start, start + position[k]
        job.offsets[first + k + 1] = start
    for k in range(size):
        place = position[within[k]]
        position[within[k]] = place + 1
        columns[place], values[place] = held_columns[k], held_values[k]


cdef void deal_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    if job.single:
        deal(job[0], part, <const float*> job.old_values, <float*> job.values)
    else:
        deal(job[0], part, <const double*> job.old_values, <double*> job.values)


cdef void sort_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef int64_t bucket
    for bucket in range(job.bounds[part], job.bounds[part + 1]):
        if job.single:
            sort_bucket(job, part, bucket, <float*> job.values)
        else:
            sort_bucket(job, part, bucket, <double*> job.values)


def transposed_in_stages(matrix, int threads, labels):
    """As `transposed`; None if some bucket is so full that its copies would rival the matrix."""
    cdef Job job
    cdef int64_t k, fullest = 0, rows = matrix.shape[0], nonzeros = matrix.nnz
    cdef int parts = parts_for(nonzeros // 16, threads)
    job.cols, job.old_offsets, job.labels = matrix.shape[1], longs(matrix.offsets), ints(labels)
    job.old_columns, job.old_values = ints(matrix.columns), address(matrix.values)
    width = max(BUCKET_ENTRIES * job.cols // nonzeros, 2 * job.cols // MOST_BUCKETS, 1)
    job.shift = min(int(width).bit_length() - 1, 16)
    job.buckets, owned = ((job.cols - 1) >> job.shift) + 1, []
    job.positions = <int64_t*> keep(owned, 8 * parts * (job.buckets + MARGIN), True)
    job.starts = <int64_t*> keep(owned, 8 * (job.buckets + 1))
    with nogil:
        split_rows(job.old_offsets, rows, parts, job.bounds)
        run_parts(count_part, &job, parts)
        counts_to_positions(job.positions, job.buckets, parts, job.starts, NULL)
        for k in range(job.buckets):
            fullest = max(fullest, job.starts[k + 1] - job.starts[k])
    if 4 * parts * fullest > nonzeros:
        return None
    offsets, columns = new_longs(job.cols + 1), new_ints(nonzeros)
    values = np.empty_like(matrix.values)
    job.offsets, job.columns, job.values = longs(offsets), ints(columns), address(values)
    job.offsets[0], job.single = 0, values.itemsize == 4
    job.within = <uint16_t*> keep(owned, 2 * nonzeros)
    job.scratch_size = 8 * ((1 << job.shift) + 3 * fullest // 2 + MARGIN)
    job.scratch = <char*> keep(owned, parts * job.scratch_size)
    with nogil:
        run_parts(deal_part, &job, parts)
        split_rows(job.starts, job.buckets, parts, job.bounds)
        run_parts(sort_part, &job, parts)
    return offsets, columns, values
