"""Finds a fixed effect: a range of columns, its *levels*, of which no row has two."""

from libc.stdint cimport int32_t, int64_t

from .arrays cimport address, column_t, ints, longs, new_ints
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows

cdef struct Job:
    const int64_t* offsets
    const void* columns
    bint long_columns
    Py_ssize_t cols, stride
    int32_t* next_columns  # for each part and column, the least that follows it in a row
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef void note_neighbours(const Job* job, int part, const column_t* j) noexcept nogil:
    cdef int32_t* following = job.next_columns + part * (job.cols + MARGIN)
    cdef const int64_t* offsets = job.offsets
    cdef int64_t k, i = job.bounds[part], end = job.bounds[part + 1], stride = job.stride
    for k in range(job.cols):
        following[k] = job.cols
    while i < end:
        for k in range(offsets[i] + 1, offsets[i + 1]):
            if j[k] < following[j[k - 1]]:
                following[j[k - 1]] = j[k]
        i += stride


cdef void search_part(void* context, int part) noexcept nogil:
    cdef const Job* job = <const Job*> context
    if job.long_columns:
        note_neighbours(job, part, <const int64_t*> job.columns)
    else:
        note_neighbours(job, part, <const int32_t*> job.columns)


cdef object widest_within(const int32_t* following, Py_ssize_t lo, Py_ssize_t hi):
    cdef Py_ssize_t column, end = hi, best_first = lo, best_end = lo
    for column in range(hi - 1, lo - 1, -1):
        end = min(end, following[column])
        if end - column >= best_end - best_first:
            best_first, best_end = column, end
    return range(best_first, best_end)


cdef class Effects:
    """As far as every `stride`-th of the sorted rows tells."""

    cdef object owned
    cdef int32_t* following
    cdef Py_ssize_t cols

    def __init__(self, matrix, int threads, Py_ssize_t stride=1):
        cdef Job job
        cdef Py_ssize_t column, rows = matrix.shape[0], cols = matrix.shape[1]
        job.offsets, job.cols, job.stride = longs(matrix.offsets), cols, stride
        job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
        cdef int64_t work = job.offsets[rows] // stride
        cdef int part, parts = max(1, min(parts_for(work, threads), work // (cols + 1)))
        self.owned, self.cols = new_ints(parts * (cols + MARGIN)), cols
        cdef int32_t* following = ints(self.owned)
        self.following = job.next_columns = following
        with nogil:
            split_rows(job.offsets, rows, parts, job.bounds)
            run_parts(search_part, &job, parts)
            for part in range(1, parts):
                for column in range(cols):
                    following[column] = min(
                        following[column], following[part * (cols + MARGIN) + column]
                    )

    def largest(self, Py_ssize_t count):
        """Each is the widest beside those before it, and empty once no column is left."""
        found, gaps = [], [(widest_within(self.following, 0, self.cols), 0, self.cols)]
        while True:
            gaps.sort(key=lambda gap: len(gap[0]))
            effect, first, end = gaps.pop()
            found.append(effect)
            if len(found) >= count:
                return found
            for lo, hi in (first, max(effect.start, first)), (min(effect.stop, end), end):
                gaps.append((widest_within(self.following, lo, hi if effect else lo), lo, hi))

    def in_turn(self, Py_ssize_t most):
        """All the columns, cut into as few effects as can be; none if that is more than `most`."""
        cdef Py_ssize_t column, first = 0, end = self.cols
        found = []
        for column in range(self.cols):
            end = min(end, self.following[column])
            if end == column + 1:
                if len(found) == most:
                    return []
                found.append(range(first, end))
                first, end = end, self.cols
        return found
