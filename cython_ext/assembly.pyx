"""Threaded steps from triplets, or from rows in any order, to sorted rows without duplicates."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memmove

from .arrays cimport address, ints, longs, new_ints, new_longs
from .parallel cimport MARGIN, MAX_PARTS, even_bound, parts_for, run_parts, split_rows

import numpy as np

ctypedef fused index_t:
    int32_t
    int64_t

cdef enum:
    INSERTED_UP_TO = 16  # keys

ctypedef uint64_t Key  # (column << 32) + the place in its row, so that duplicates keep their order

cdef struct Narrowing:
    const void* given
    int32_t* narrow  # NULL if they are
    int64_t size, bound
    int parts
    bint[MAX_PARTS] in_range, ascending

cdef struct Sorting:
    const int64_t* old_offsets
    const int32_t* old_columns
    const void* old_values
    int64_t* offsets
    int32_t* columns
    void* values
    bint single
    Key* scratch
    int64_t[MAX_PARTS + 1] scratch_starts
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void narrow(Narrowing* job, int part, const index_t* given) noexcept nogil:
    cdef int64_t k, lo = even_bound(job.size, job.parts, part)
    cdef int64_t hi = even_bound(job.size, job.parts, part + 1)
    cdef uint64_t last = job.bound - 1
    cdef int32_t* target = job.narrow
    cdef index_t outside = 0, falls = 0  # in their signs
    for k in range(lo, hi):
        outside |= given[k] | <index_t> (last - given[k])
        if index_t is int64_t:
            target[k] = <int32_t> given[k]
    while lo < hi and falls >= 0:
        for k in range(max(lo, 1), min(lo + 4096, hi)):
            falls |= <index_t> (<uint64_t> given[k] - given[k - 1])
        lo += 4096
    job.in_range[part], job.ascending[part] = outside >= 0, falls >= 0


cdef void narrow_part(void* context, int part) noexcept nogil:
    cdef Narrowing* job = <Narrowing*> context
    if job.narrow == NULL:
        narrow(job, part, <const int32_t*> job.given)
    else:
        narrow(job, part, <const int64_t*> job.given)


def checked_int32(indices, int32_t bound, int threads):
    """The indices as int32, or None unless all lie in range(bound); and whether they never fall."""
    cdef Narrowing job
    copy = None if indices.itemsize == 4 else new_ints(len(indices))
    job.given, job.narrow, job.size, job.bound = address(indices), ints(copy), len(indices), bound
    job.parts = parts_for(job.size // 4, threads)
    with nogil:
        run_parts(narrow_part, &job, job.parts)
    cdef bint in_range = True, ascending = True
    cdef int part
    for part in range(job.parts):
        in_range, ascending = in_range and job.in_range[part], ascending and job.ascending[part]
    return (indices if copy is None else copy) if in_range else None, ascending


def offsets_of(ascending, Py_ssize_t rows):
    """From the int32 row of each entry."""
    offsets = new_longs(rows + 1, True)
    cdef int64_t* ends = longs(offsets) + 1
    cdef const int32_t* row = ints(ascending)
    cdef int64_t k, size = len(ascending)
    with nogil:
        for k in range(size):
            ends[row[k]] = k + 1
        for k in range(1, rows):
            ends[k] = max(ends[k], ends[k - 1])
    return offsets


cdef void sort(Key* keys, Key* spare, int64_t count) noexcept nogil:
    cdef int64_t i, k, left = 0, half = count // 2, right = half
    cdef Key key
    cdef bint takes_right
    if count <= INSERTED_UP_TO:
        for i in range(1, count):
            key, k = keys[i], i
            while k and keys[k - 1] > key:
                keys[k], k = keys[k - 1], k - 1
            keys[k] = key
        return
    sort(keys, spare, half)
    sort(keys + half, spare, count - half)
    memmove(spare, keys, half * sizeof(Key))
    while left < half and right < count:
        takes_right = keys[right] < spare[left]
        keys[left + right - half] = min(keys[right], spare[left])
        left, right = left + 1 - takes_right, right + takes_right
    memmove(keys + left + right - half, spare + left, (half - left) * sizeof(Key))


cdef void sort_rows(const Sorting* job, int part, floating* values) noexcept nogil:
    """Each row is read whole before it is written, at or before its old place."""
    cdef Key* keys = job.scratch + job.scratch_starts[part]
    cdef floating* held
    cdef int64_t i, k, start, length, used = job.old_offsets[job.bounds[part]]
    for i in range(job.bounds[part], job.bounds[part + 1]):
        start, length = job.old_offsets[i], job.old_offsets[i + 1] - job.old_offsets[i]
        held = <floating*> (keys + length)
        for k in range(length):
            keys[k] = (<Key> job.old_columns[start + k] << 32) + k
        sort(keys, keys + length, length)
        for k in range(length):
            held[k] = (<const floating*> job.old_values)[start + <uint32_t> keys[k]]
        for k in range(length):
            if k and keys[k] >> 32 == keys[k - 1] >> 32:
                values[used - 1] += held[k]
            else:
                job.columns[used], values[used] = keys[k] >> 32, held[k]
                used += 1
        job.offsets[i + 1] = used


cdef void sort_part(void* context, int part) noexcept nogil:
    cdef const Sorting* job = <const Sorting*> context
    if job.single:
        sort_rows(job, part, <float*> job.values)
    else:
        sort_rows(job, part, <double*> job.values)


cdef void close_gaps(const Sorting* job, int parts) noexcept nogil:
    """Those that summed duplicates have left behind each part."""
    cdef char* values = <char*> job.values
    cdef int64_t i, start, end, count, size = 4 if job.single else 8
    cdef int part
    for part in range(1, parts):
        start, end = job.old_offsets[job.bounds[part]], job.offsets[job.bounds[part]]
        if start > end and job.bounds[part] < job.bounds[part + 1]:
            count = job.offsets[job.bounds[part + 1]] - start
            memmove(job.columns + end, job.columns + start, 4 * count)
            memmove(values + size * end, values + size * start, size * count)
            for i in range(job.bounds[part], job.bounds[part + 1]):
                job.offsets[i + 1] -= start - end


def sorted_rows(matrix, int threads, bint in_place):
    """(offsets, columns, values), for under 2^32 real values and checked int32 columns."""
    cdef Sorting job
    cdef Py_ssize_t i, rows = matrix.shape[0]
    cdef int part, parts = parts_for(4 * matrix.nnz, threads)
    cdef int64_t longest
    offsets = new_longs(rows + 1)
    columns = matrix.columns if in_place else new_ints(matrix.nnz)
    values = matrix.values if in_place else np.empty_like(matrix.values)
    job.old_offsets, job.old_columns = longs(matrix.offsets), ints(matrix.columns)
    job.old_values, job.single = address(matrix.values), values.itemsize == 4
    job.offsets, job.columns, job.values = longs(offsets), ints(columns), address(values)
    split_rows(job.old_offsets, rows, parts, job.bounds)
    job.offsets[0] = job.scratch_starts[0] = 0
    for part in range(parts):
        longest = 0
        for i in range(job.bounds[part], job.bounds[part + 1]):
            longest = max(longest, job.old_offsets[i + 1] - job.old_offsets[i])
        job.scratch_starts[part + 1] = job.scratch_starts[part] + 2 * longest + MARGIN
    scratch = new_longs(job.scratch_starts[parts])
    job.scratch = <Key*> address(scratch)
    with nogil:
        run_parts(sort_part, &job, parts)
        close_gaps(&job, parts)
    size = job.offsets[rows]
    if 4 * size < 3 * matrix.nnz:  # a slice would hold on to all of the memory
        return offsets, columns[:size].copy(), values[:size].copy()
    return offsets, columns[:size], values[:size]
