"""A threaded copy of the entries of a square matrix whose row and column have the same label."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from .arrays cimport (
    Compressed, address, doubles, ints, longs, new_doubles, new_ints, new_longs, view
)
from .parallel cimport MAX_PARTS, parts_for, run_parts, split_rows

cdef struct Job:
    Compressed whole, kept
    const uint8_t* labels
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void count_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Py_ssize_t i
    cdef int64_t k, count
    for i in range(job.bounds[part], job.bounds[part + 1]):
        count = 0
        for k in range(job.whole.offsets[i], job.whole.offsets[i + 1]):
            count += job.labels[job.whole.columns[k]] == job.labels[i]
        job.kept.offsets[i + 1] = count


cdef void copy_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef Compressed whole = job.whole, kept = job.kept
    cdef Py_ssize_t i
    cdef int64_t k, place
    cdef int32_t column
    for i in range(job.bounds[part], job.bounds[part + 1]):
        k, place = whole.offsets[i], kept.offsets[i]
        while place < kept.offsets[i + 1]:  # an entry of another label is overwritten
            column = whole.columns[k]
            kept.columns[place], kept.values[place] = column, whole.values[k]
            k, place = k + 1, place + (job.labels[column] == job.labels[i])


def within_labels(matrix, labels, int threads):
    """Their offsets, columns and values. `labels` is a uint8 for each unknown."""
    cdef Job job
    cdef Py_ssize_t i, size = matrix.shape[0]
    cdef int parts = parts_for(matrix.nnz, threads)
    offsets = new_longs(size + 1, True)
    job.whole, job.labels = view(matrix), <const uint8_t*> address(labels)
    job.kept.offsets = longs(offsets)
    with nogil:
        split_rows(job.whole.offsets, size, parts, job.bounds)
        run_parts(count_part, &job, parts)
        for i in range(size):
            job.kept.offsets[i + 1] += job.kept.offsets[i]
    columns, values = new_ints(job.kept.offsets[size]), new_doubles(job.kept.offsets[size])
    job.kept.columns, job.kept.values = ints(columns), doubles(values)
    with nogil:
        run_parts(copy_part, &job, parts)
    return offsets, columns, values
