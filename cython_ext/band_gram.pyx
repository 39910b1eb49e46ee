"""The upper triangle of A'A, summed row by row into band storage.

This reads A once and in order. It suits a band that is narrow, or small enough for the cache.
"""

from libc.math cimport signbit
from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed, doubles, ints, longs, new_doubles, new_ints, new_longs, view
from .parallel cimport MARGIN, MAX_PARTS, even_bound, run_parts, split_rows

cdef struct Job:
    Compressed A, out
    int64_t longest_row, width  # entry (i, j) lies at i * width + j - i
    int parts
    double* bands  # one for each part; -0.0 marks a place that no product has reached
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef inline double* band_of(const Job* job, int part) noexcept nogil:
    return job.bands + part * (job.width * job.A.cols + MARGIN)


cdef void sum_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef double* band = band_of(job, part)
    cdef double* sums
    cdef const int32_t* j
    cdef const double* v
    cdef int64_t i, k, first, length
    cdef double weight
    for k in range(job.width * job.A.cols):
        band[k] = -0.0
    for i in range(job.bounds[part], job.bounds[part + 1]):
        j, v = job.A.columns + job.A.offsets[i], job.A.values + job.A.offsets[i]
        length = job.A.offsets[i + 1] - job.A.offsets[i]
        for first in range(length if length <= job.longest_row else 0):
            sums, weight = band + j[first] * (job.width - 1), v[first]
            for k in range(first, length):
                sums[j[k]] += weight * v[k] + 0.0  # which is never -0.0


cdef inline bint is_reached(double value) noexcept nogil:
    return value != 0 or not signbit(value)


cdef void merge_part(void* context, int share) noexcept nogil:
    """Add the bands into the first, and put each row's length in the place of its end."""
    cdef const Job* job = <const Job*> context
    cdef int64_t i, k, length, n = job.A.cols
    cdef int part
    for i in range(even_bound(n, job.parts, share), even_bound(n, job.parts, share + 1)):
        length = 1
        for part in range(1, job.parts):
            for k in range(i * job.width, (i + 1) * job.width):
                job.bands[k] += band_of(job, part)[k]
        for k in range(i * job.width + 1, (i + 1) * job.width):
            length += is_reached(job.bands[k])
        job.out.offsets[i + 1] = length


cdef void pack_part(void* context, int share) noexcept nogil:
    cdef const Job* job = <const Job*> context
    cdef int64_t i, k, place, n = job.A.cols
    cdef const double* sums
    for i in range(even_bound(n, job.parts, share), even_bound(n, job.parts, share + 1)):
        sums, place = job.bands + i * job.width, job.out.offsets[i]
        for k in range(job.width):
            if k == 0 or is_reached(sums[k]):
                job.out.columns[place], job.out.values[place] = i + k, sums[k]
                place += 1


def form(matrix, int64_t longest_row, int64_t bandwidth, int parts):
    """As `GramBuilder.form`, for sorted rows. Each part takes a band of its own."""
    cdef Job job
    cdef int64_t i, n = matrix.shape[1]
    job.A, job.longest_row, job.width = view(matrix), longest_row, bandwidth + 1
    job.parts = min(parts, MAX_PARTS)
    bands, offsets = new_doubles(job.parts * (n * job.width + MARGIN)), new_longs(n + 1, True)
    job.bands, job.out.offsets = doubles(bands), longs(offsets)
    with nogil:
        split_rows(job.A.offsets, job.A.rows, job.parts, job.bounds)
        run_parts(sum_part, &job, job.parts)
        run_parts(merge_part, &job, job.parts)
        for i in range(n):
            job.out.offsets[i + 1] += job.out.offsets[i]
    columns, values = new_ints(job.out.offsets[n]), new_doubles(job.out.offsets[n])
    job.out.columns, job.out.values = ints(columns), doubles(values)
    with nogil:
        run_parts(pack_part, &job, job.parts)
    return offsets, columns, values
