"""The upper triangle of A'A, threaded, by Gustavson's (1978) method.

Consecutive rows with one pattern, such as the coordinates of one observation, form a *group*. Its
products are summed side by side, and scattered once. A row's last entry adds only to the diagonal,
so it is not listed under its column.
"""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from .arrays cimport (
    Compressed, address, doubles, ints, longs, new_doubles, new_ints, new_longs, prefetch, view
)
from .parallel cimport MARGIN, MAX_PARTS, parts_for, run_parts, split_rows
from .relay cimport Leg, is_first, run_relay, stretch
from .scatter cimport subtract_at
from .tally cimport counts_of, counts_to_positions

import numpy as np

cdef enum:
    # An entry is packed as (position, 0, tail), where the tail is the length of its row from there
    # on; in a group as (position, 1, rows, row length, tail), the last three a byte each.
    TAIL_BITS = 25
    IN_GROUP = 1 << 24
    TAIL_MASK = IN_GROUP - 1
    BYTE = 255
    STRIPE = 8      # columns are dealt to the parts in stripes
    LOOK_AHEAD = 8
    SHORT_TAIL = 3

cdef struct Job:
    Compressed A
    int64_t longest_row, bandwidth
    int sort_parts, parts
    Py_ssize_t[MAX_PARTS + 1] bounds
    int64_t* positions       # for each sorting part and column
    double* last_squares     # likewise
    int64_t* column_starts
    int64_t* entries
    int64_t[MAX_PARTS] room  # an upper bound on each part's output, then where that starts
    int64_t[MAX_PARTS] used  # where it continues
    double* sums             # for each part and column
    int32_t* seen            # likewise
    int64_t* offsets         # at first, each row's length in the place of its end
    int32_t* loose_columns
    double* loose_values
    int32_t* columns
    double* values


cdef inline Py_ssize_t next_column(Py_ssize_t j, int parts) noexcept nogil:
    return j + 1 if (j + 1) % STRIPE else j + 1 + STRIPE * (parts - 1)


cdef inline int64_t tail_of(int64_t entry) noexcept nogil:
    """The entries after this one in its row."""
    return (entry & (BYTE if entry & IN_GROUP else TAIL_MASK)) - 1


cdef inline int64_t rows_in_group(const Compressed* A, int64_t i, int64_t end) noexcept nogil:
    cdef const int64_t* offsets = A.offsets + i
    cdef const int32_t* first = A.columns + offsets[0]
    cdef int64_t rows = 1, length = offsets[1] - offsets[0]
    while (
        2 < length <= BYTE and rows < min(end - i, <int64_t> BYTE)
        and offsets[rows + 1] - offsets[rows] == length
        and first[length - 1] == first[(rows + 1) * length - 1]
        and memcmp(first, first + rows * length, length * sizeof(int32_t)) == 0
    ):
        rows += 1
    return rows


cdef void sort_part(void* context, int part) noexcept nogil:
    """Count the entries of each column or, once `entries` exists, list them."""
    cdef Job* job = <Job*> context
    cdef int64_t* position = counts_of(job.positions, job.A.cols, part)
    cdef double* last_squares = job.last_squares + part * (job.A.cols + MARGIN)
    cdef int64_t* entries = job.entries
    cdef const int32_t* columns = job.A.columns
    cdef int64_t k, place, start, end, rows, group, i = job.bounds[part]
    cdef double last
    while i < job.bounds[part + 1]:
        start, end = job.A.offsets[i], job.A.offsets[i + 1]
        rows = rows_in_group(&job.A, i, job.bounds[part + 1])
        i += rows
        if not 0 < end - start <= job.longest_row:
            continue
        if entries == NULL:
            for k in range(start, end - 1):
                position[columns[k]] += 1
            for k in range(rows):
                last = job.A.values[end - 1 + k * (end - start)]
                last_squares[columns[end - 1]] += last * last
            continue
        group = IN_GROUP | rows << 16 | (end - start) << 8 if rows > 1 else 0
        for k in range(start, end - 1):
            place = position[columns[k]]
            position[columns[k]], entries[place] = place + 1, (k << TAIL_BITS) | group | (end - k)


cdef void bound_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t j = part * STRIPE
    cdef int64_t e, pairs, room = 0
    while j < job.A.cols:
        pairs = 0
        for e in range(job.column_starts[j], job.column_starts[j + 1]):
            pairs += tail_of(job.entries[e])
        room += 1 + min(pairs, job.A.cols - j - 1, job.bandwidth)
        j = next_column(j, job.parts)
    job.room[part] = room + 1


cdef inline void sum_group(double* products, const double* v, int64_t entry) noexcept nogil:
    """Over the rows of a group, this entry times itself and times each that follows it."""
    cdef int64_t k, count = entry & BYTE, length = entry >> 8 & BYTE, rows = entry >> 16 & BYTE
    cdef double first = v[0], second = v[length]
    for k in range(count):
        products[k] = first * v[k] + second * v[length + k]
    while rows > 3:
        v, rows = v + 2 * length, rows - 2
        first, second = v[0], v[length]
        for k in range(count):
            products[k] += first * v[k] + second * v[length + k]
    if rows == 3:
        v += 2 * length
        first = v[0]
        for k in range(count):
            products[k] += first * v[k]


cdef int64_t form_row(
    Job* job, Py_ssize_t j, double* sums, int32_t* seen, int32_t* columns, double* values
) noexcept nogil:
    """Row j of the triangle, diagonal first; only its length if `values` is NULL.

    `columns` needs room for one more.
    """
    cdef const int32_t* a_columns = job.A.columns
    cdef const double* a_values = job.A.values
    cdef const int64_t* entries = job.entries
    cdef int64_t e, k, start, tail, length = 1
    cdef int32_t column, stamp = j + 1
    cdef double weight, diagonal = 0.0
    cdef double[BYTE] products
    for e in range(job.column_starts[j], job.column_starts[j + 1]):
        start = entries[e + LOOK_AHEAD] >> TAIL_BITS
        prefetch(a_values + start)
        prefetch(a_values + start + 7)
        prefetch(a_columns + start)
        start = entries[e] >> TAIL_BITS
        tail = tail_of(entries[e])
        if entries[e] & IN_GROUP:
            sum_group(products, a_values + start, entries[e])
            diagonal += products[0]
            subtract_at(sums, a_columns + start + 1, tail, -1.0, &products[1])
        elif tail <= SHORT_TAIL:  # whether a column is new could not be predicted
            weight = a_values[start]
            diagonal += weight * weight
            for k in range(start + 1, start + 1 + tail):
                column = columns[length] = a_columns[k]
                length += seen[column] != stamp
                seen[column] = stamp
                sums[column] += weight * a_values[k]
            continue
        else:
            weight = a_values[start]
            diagonal += weight * weight
            subtract_at(sums, a_columns + start + 1, tail, -weight, a_values + start + 1)
        for k in range(start + 1, start + 1 + tail):
            column = a_columns[k]
            if seen[column] != stamp:
                seen[column] = stamp
                columns[length] = column
                length += 1
    for k in range(1, length):
        if values != NULL:
            values[k] = sums[columns[k]]
        sums[columns[k]] = 0.0
    for k in range(job.sort_parts):
        diagonal += job.last_squares[k * (job.A.cols + MARGIN) + j]
    if values != NULL:
        columns[0], values[0] = j, diagonal
    return length


cdef void form_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef int part = leg.part
    cdef Py_ssize_t j, end, n = job.A.cols
    cdef int64_t used = job.room[part] if is_first(leg) else job.used[part]
    j, end = stretch(leg, 0, n, STRIPE * job.parts)
    j += part * STRIPE
    while j < end:
        job.offsets[j + 1] = form_row(
            job, j, job.sums + part * (n + MARGIN), job.seen + part * (n + MARGIN),
            job.loose_columns + used, job.loose_values + used,
        )
        used += job.offsets[j + 1]
        j = next_column(j, job.parts)
    job.used[part] = used


cdef void pack_part(void* context, int part) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t j = part * STRIPE, last
    cdef int64_t used = job.room[part], size
    while j < job.A.cols:
        last = min(j + STRIPE, job.A.cols)
        size = job.offsets[last] - job.offsets[j]
        memcpy(job.columns + job.offsets[j], job.loose_columns + used, size * sizeof(int32_t))
        memcpy(job.values + job.offsets[j], job.loose_values + used, size * sizeof(double))
        used += size
        j += STRIPE * job.parts


cdef class GramBuilder:
    """A'A over the rows of at most `longest_row` entries: first its size, then its values."""

    cdef Job job
    cdef list owned
    cdef readonly int64_t size_bound

    def __init__(self, matrix, int64_t longest_row, int64_t bandwidth, int threads):
        cdef Job* job = &self.job
        cdef int part
        job.A = view(matrix)
        cdef int64_t nonzeros = job.A.offsets[job.A.rows]
        if longest_row > TAIL_MASK:
            raise MemoryError("a row this long makes A'A too large to store")
        job.longest_row, job.bandwidth = longest_row, bandwidth
        job.parts = parts_for(2 * nonzeros, threads)
        job.sort_parts = max(1, min(job.parts, nonzeros // (job.A.cols + 1)))
        split_rows(job.A.offsets, job.A.rows, job.sort_parts, job.bounds)
        positions = new_longs(job.sort_parts * (job.A.cols + MARGIN), True)
        column_starts = new_longs(job.A.cols + 1)
        last_squares = new_doubles(job.sort_parts * (job.A.cols + MARGIN), True)
        job.positions, job.column_starts = longs(positions), longs(column_starts)
        job.last_squares = doubles(last_squares)
        with nogil:
            run_parts(sort_part, job, job.sort_parts)
            counts_to_positions(job.positions, job.A.cols, job.sort_parts, job.column_starts, NULL)
        entries = new_longs(job.column_starts[job.A.cols] + LOOK_AHEAD)
        job.entries = longs(entries)
        memset(job.entries + job.column_starts[job.A.cols], 0, LOOK_AHEAD * sizeof(int64_t))
        self.owned = [matrix, column_starts, entries, last_squares]
        with nogil:
            run_parts(sort_part, job, job.sort_parts)
            run_parts(bound_part, job, job.parts)
        for part in range(job.parts):
            job.room[part], self.size_bound = self.size_bound, self.size_bound + job.room[part]

    def count(self, int64_t limit):
        """The exact number of entries, or some number above `limit`. Stores nothing."""
        cdef Py_ssize_t j, n = self.job.A.cols
        cdef int64_t total = 0
        work = new_doubles(n, True), new_ints(n, True), new_ints(n + 1)
        cdef double* sums = doubles(work[0])
        cdef int32_t* seen = ints(work[1])
        cdef int32_t* columns = ints(work[2])
        cdef int64_t[MAX_PARTS] room
        cdef int part
        with nogil:
            for part in range(self.job.parts):
                room[part] = total + part
                j = part * STRIPE
                while j < n and total <= limit:
                    total += form_row(&self.job, j, sums, seen, columns, NULL)
                    j = next_column(j, self.job.parts)
        if total <= limit:
            self.size_bound = total + self.job.parts
            for part in range(self.job.parts):
                self.job.room[part] = room[part]
        return total

    def form(self):
        """(offsets, columns, values). Each row starts with its diagonal; the rest is unsorted."""
        cdef Job* job = &self.job
        cdef Py_ssize_t j, n = job.A.cols
        sums = new_doubles(job.parts * (n + MARGIN), True)
        seen = new_ints(job.parts * (n + MARGIN), True)
        offsets = new_longs(n + 1, True)
        loose = new_ints(self.size_bound), new_doubles(self.size_bound)
        job.sums, job.seen = doubles(sums), ints(seen)
        job.offsets = longs(offsets)
        job.loose_columns, job.loose_values = ints(loose[0]), doubles(loose[1])
        with nogil:
            run_relay(form_leg, job, job.parts, 2 * job.A.offsets[job.A.rows])
            for j in range(n):
                job.offsets[j + 1] += job.offsets[j]
        columns, values = new_ints(job.offsets[n]), new_doubles(job.offsets[n])
        job.columns, job.values = ints(columns), doubles(values)
        with nogil:
            run_parts(pack_part, job, job.parts)
        return offsets, columns, values


def sampled_entries(matrix, int64_t longest_row):
    """An estimate of the entries in the triangle from 64 of its columns, for one pass over A."""
    cdef Compressed A = view(matrix)
    cdef int64_t i, k, samples = min(A.cols, 64)
    cdef uint64_t bits
    masks = np.zeros((2, A.cols), np.uint64)
    cdef uint64_t* own = <uint64_t*> address(masks)  # the bit of each column that is sampled
    cdef uint64_t* met = own + A.cols                # and of those that each shares a row with
    for k in range(samples):
        own[(2 * k + 1) * A.cols // (2 * samples)] = <uint64_t> 1 << k
    with nogil:
        for i in range(A.rows):
            bits = 0
            for k in range(A.offsets[i], A.offsets[i + 1]):
                bits |= own[A.columns[k]]
            if bits and A.offsets[i + 1] - A.offsets[i] <= longest_row:
                for k in range(A.offsets[i], A.offsets[i + 1]):
                    met[A.columns[k]] |= bits
    return (float(np.bitwise_count(masks[1]).sum()) / max(samples, 1) + 1) * A.cols / 2
