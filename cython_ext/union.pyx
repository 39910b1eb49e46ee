"""Two matrices with sorted rows, stored on the union of their patterns."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, longs, new_doubles, new_ints, new_longs, view
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

cdef struct Job:
    Compressed one, other
    Compressed both  # with the values of `one`
    double* other_values
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void count_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed one = job.one, other = job.other
    cdef Py_ssize_t i
    cdef int64_t a, b, count
    cdef int32_t left, right
    for i in range(job.bounds[part], job.bounds[part + 1]):
        a, b, count = one.offsets[i], other.offsets[i], 0
        while a < one.offsets[i + 1] and b < other.offsets[i + 1]:
            left, right = one.columns[a], other.columns[b]
            a, b, count = a + (left <= right), b + (right <= left), count + 1
        job.both.offsets[i + 1] = count + one.offsets[i + 1] - a + other.offsets[i + 1] - b


cdef void merge_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed one = job.one, other = job.other, both = job.both
    cdef double* other_values = job.other_values
    cdef Py_ssize_t i
    cdef int64_t a, b, k, place
    cdef int32_t left, right
    for i in range(job.bounds[part], job.bounds[part + 1]):
        a, b, place = one.offsets[i], other.offsets[i], both.offsets[i]
        while a < one.offsets[i + 1] and b < other.offsets[i + 1]:
            left, right = one.columns[a], other.columns[b]
            both.columns[place] = min(left, right)
            both.values[place] = one.values[a] * (left <= right)
            other_values[place] = other.values[b] * (right <= left)
            a, b, place = a + (left <= right), b + (right <= left), place + 1
        for k in range(a, one.offsets[i + 1]):
            both.columns[place], both.values[place] = one.columns[k], one.values[k]
            other_values[place], place = 0.0, place + 1
        for k in range(b, other.offsets[i + 1]):
            both.columns[place], both.values[place] = other.columns[k], 0.0
            other_values[place], place = other.values[k], place + 1


def on_one_pattern(one, other, int threads):
    """The offsets and columns, and the values of each. Those must be finite."""
    cdef Job job
    cdef Py_ssize_t i, rows = one.shape[0]
    cdef int parts = parts_for(one.nnz + other.nnz, threads)
    offsets = new_longs(rows + 1, True)
    job.one, job.other, job.both.offsets = view(one), view(other), longs(offsets)
    with nogil:
        split_rows(job.one.offsets, rows, parts, job.bounds)
        run_parts(count_part, &job, parts)
        for i in range(rows):
            job.both.offsets[i + 1] += job.both.offsets[i]
    cdef int64_t entries = job.both.offsets[rows]
    arrays = new_ints(entries), new_doubles(entries), new_doubles(entries)
    job.both.columns, job.both.values = ints(arrays[0]), doubles(arrays[1])
    job.other_values = doubles(arrays[2])
    with nogil:
        split_rows(job.both.offsets, rows, parts, job.bounds)
        run_parts(merge_part, &job, parts)
    return offsets, *arrays
