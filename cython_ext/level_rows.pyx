"""Sorts A's rows by their level of an effect, into a table whose rows are padded to one length.

Rows that differ too much for that keep their own.
"""

from libc.math cimport INFINITY, fabs

from .arrays cimport address, column_t, doubles, keep, longs, prefetch
from .parallel cimport MARGIN, MAX_PARTS, parts_for, split_rows
from .relay cimport Leg, is_first, run_relay, stretch
from .tally cimport counts_of, counts_to_positions

import numpy as np

cdef enum:
    LEFT_OUT = -1  # of a column's number, where the levels count down from the next
    LOOSE_ROWS = 1024  # Those without a level are grouped by their place, in runs this long.
    LOOK_AHEAD = 32  # rows

cdef struct Values:
    bint all_ones, rows_vary  # the latter if some row has two values besides zero
    double least, largest  # in magnitude, among the rows of several entries

cdef struct Numbers:  # of A's columns in the table
    const int32_t* listed
    size_t first_level, levels

cdef struct Job:
    const int64_t* offsets
    const void* columns
    const double* values
    bint long_columns
    Numbers numbers
    Py_ssize_t rows, levels
    int32_t* group_of  # each row
    int64_t* positions
    int64_t* column_positions  # NULL if the rows are padded
    Table* table
    Values[MAX_PARTS] seen
    Py_ssize_t[MAX_PARTS] widths
    Py_ssize_t[MAX_PARTS + 1] bounds


cdef inline Py_ssize_t number_of(Numbers numbers, size_t column) noexcept nogil:
    """A level's is not looked up, which would miss the cache for rows in no order."""
    cdef size_t level = column - numbers.first_level
    return LEFT_OUT - 1 - <Py_ssize_t> level if level < numbers.levels else numbers.listed[column]


cdef void note_row(Values* seen, const Job* job, const column_t* j, int64_t i) noexcept nogil:
    cdef double value = 0.0
    cdef int64_t k, count = 0
    for k in range(job.offsets[i], job.offsets[i + 1]):
        if number_of(job.numbers, j[k]) != LEFT_OUT and job.values[k] != 0:
            seen.rows_vary |= count > 0 and job.values[k] != value
            value, count = job.values[k], count + 1
    if count > 1:
        seen.least, seen.largest = min(seen.least, fabs(value)), max(seen.largest, fabs(value))


cdef void count_rows(
    Job* job, int part, Py_ssize_t lo, Py_ssize_t hi, const column_t* j
) noexcept nogil:
    cdef int64_t* counts = counts_of(job.positions, job.table.groups, part)
    cdef const int64_t* offsets = job.offsets
    cdef Numbers numbers = job.numbers
    cdef const double* values = job.values
    cdef Py_ssize_t i, k, group, number, length, width = job.widths[part]
    cdef Values seen = job.seen[part]
    cdef bint has_ties = False
    for i in range(lo, hi):
        group, length = job.levels + <size_t> i // LOOSE_ROWS, 0
        for k in range(offsets[i], offsets[i + 1]):
            number = number_of(numbers, j[k])
            if number < LEFT_OUT:
                group = LEFT_OUT - 1 - number
            length += number > LEFT_OUT
            if seen.all_ones and number != LEFT_OUT and values[k] != 1:
                seen.all_ones = False
        if seen.all_ones:
            has_ties |= length > (group >= job.levels)
        elif not seen.rows_vary:
            note_row(&seen, job, j, i)
        job.group_of[i], width = group, max(width, length)
        prefetch(counts + group)
        if i >= lo + LOOK_AHEAD:
            counts[job.group_of[i - LOOK_AHEAD]] += 1
        if job.column_positions != NULL:
            counts_of(job.column_positions, job.table.groups, part)[group] += max(length, 1)
    for i in range(max(lo, hi - LOOK_AHEAD), hi):
        counts[job.group_of[i]] += 1
    if has_ties:
        seen.least, seen.largest = min(seen.least, 1.0), max(seen.largest, 1.0)
    job.seen[part], job.widths[part] = seen, width


cdef inline void place_rows(
    const Job* job, int part, Py_ssize_t lo, Py_ssize_t hi, const column_t* j, double* all_values
) noexcept nogil:
    cdef Table table = job.table[0]
    cdef int64_t* positions = counts_of(job.positions, table.groups, part)
    cdef const int64_t* offsets = job.offsets
    cdef Numbers numbers = job.numbers
    cdef const int32_t* group_of = job.group_of
    cdef int32_t* columns
    cdef double* values = NULL
    cdef Py_ssize_t i, k, place, number, used, width = table.width
    for i in range(lo, hi):
        if i + 2 * LOOK_AHEAD < hi and group_of[i + 1] != group_of[i]:
            prefetch(positions + group_of[i + 2 * LOOK_AHEAD])
            prefetch(table.columns + width * positions[group_of[i + LOOK_AHEAD]])
            if all_values != NULL:
                prefetch(all_values + (width + 1) * positions[group_of[i + LOOK_AHEAD]])
        place, used = positions[group_of[i]], 0
        positions[group_of[i]], columns = place + 1, table.columns + width * place
        if all_values != NULL:
            values = all_values + (width + 1) * place
        for k in range(offsets[i], offsets[i + 1]):
            number = number_of(numbers, j[k])
            if all_values != NULL and number != LEFT_OUT:
                values[width if number < LEFT_OUT else used] = job.values[k]
            if number > LEFT_OUT:
                columns[used] = number
                used += 1
        for k in range(used, width):
            columns[k] = table.cols


cdef void place_uneven_rows(
    const Job* job, int part, Py_ssize_t lo, Py_ssize_t hi, const column_t* j
) noexcept nogil:
    cdef Table table = job.table[0]
    cdef int64_t* positions = counts_of(job.positions, table.groups, part)
    cdef int64_t* column_positions = counts_of(job.column_positions, table.groups, part)
    cdef Py_ssize_t i, k, group, place, number, start, end
    cdef double level_value
    for i in range(lo, hi):
        group, level_value = job.group_of[i], 0.0
        place, start = positions[group], column_positions[group]
        end, table.columns[start] = start, table.cols
        for k in range(job.offsets[i], job.offsets[i + 1]):
            number = number_of(job.numbers, j[k])
            if number > LEFT_OUT:
                table.columns[end] = number
                if table.values != NULL:
                    table.values[end + place] = job.values[k]
                end += 1
            elif number < LEFT_OUT:
                level_value = job.values[k]
        end = max(end, start + 1)
        if table.values != NULL:
            table.values[end + place] = level_value
        table.widths[place], positions[group], column_positions[group] = end - start, place + 1, end


cdef inline void treat_rows(Job* job, Leg leg, const column_t* j) noexcept nogil:
    cdef int part = leg.part
    cdef Py_ssize_t lo, hi
    lo, hi = stretch(leg, job.bounds[part], job.bounds[part + 1], 1)
    if job.table.columns == NULL:
        if is_first(leg):
            job.seen[part], job.widths[part] = Values(True, False, INFINITY, 0.0), 0
        count_rows(job, part, lo, hi, j)
    elif job.table.widths != NULL:
        place_uneven_rows(job, part, lo, hi, j)
    elif job.table.values == NULL:
        place_rows(job, part, lo, hi, j, NULL)
    else:
        place_rows(job, part, lo, hi, j, job.table.values)


cdef void run_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    if job.long_columns:
        treat_rows(job, leg, <const int64_t*> job.columns)
    else:
        treat_rows(job, leg, <const int32_t*> job.columns)


cdef class LevelRows:
    """The columns are renumbered without the effect's; the entries of the `dense` are left out.

    For float64 values, and under 2^30 rows and columns.
    """

    def __init__(self, matrix, effect, dense, int threads, bint pads):
        cdef Job job
        cdef Table* table = &self.table
        cdef Py_ssize_t k, rows = matrix.shape[0], cols = matrix.shape[1]
        cdef int parts = max(1, min(parts_for(matrix.nnz, threads), matrix.nnz // cols))
        cdef bint all_ones = True, rows_vary = False
        cdef double least = INFINITY, largest = 0.0
        job.offsets, job.values, job.table = longs(matrix.offsets), doubles(matrix.values), table
        job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
        job.rows, job.levels = rows, len(effect)
        table.groups, table.cols = job.levels + rows // LOOSE_ROWS + 1, cols - job.levels
        numbers = np.arange(cols, dtype=np.int32)
        numbers[effect.stop:] -= job.levels
        numbers[dense] = LEFT_OUT
        self.owned, scratch = [], []
        job.numbers = Numbers(<int32_t*> address(numbers), effect.start, job.levels)
        job.group_of = <int32_t*> keep(scratch, 4 * rows)
        cdef Py_ssize_t tally_bytes = 8 * parts * (table.groups + MARGIN)
        job.positions = <int64_t*> keep(scratch, tally_bytes, True)
        table.starts = <int64_t*> keep(self.owned, 8 * (table.groups + 1))
        job.column_positions = NULL
        if not pads:
            job.column_positions = <int64_t*> keep(scratch, tally_bytes, True)
            table.column_starts = <int64_t*> keep(self.owned, 8 * (table.groups + 1))
            table.widths = <int32_t*> keep(self.owned, 4 * rows)
        with nogil:
            split_rows(job.offsets, rows, parts, job.bounds)
            run_relay(run_leg, &job, parts, job.offsets[rows])
            counts_to_positions(job.positions, table.groups, parts, table.starts, NULL)
            if not pads:
                counts_to_positions(
                    job.column_positions, table.groups, parts, table.column_starts, NULL
                )
        for k in range(table.groups):
            self.largest_group = max(self.largest_group, table.starts[k + 1] - table.starts[k])
        table.width = 1
        for k in range(parts):
            table.width = max(table.width, job.widths[k])
            all_ones, rows_vary = all_ones & job.seen[k].all_ones, rows_vary | job.seen[k].rows_vary
            least, largest = min(least, job.seen[k].least), max(largest, job.seen[k].largest)
        self.spread = INFINITY if rows_vary else max(largest / least, 1.0)
        cdef int64_t entries = first_column(table, table.groups)
        self.rows, self.cols, self.entries = rows, table.cols, entries
        table.columns = <int32_t*> keep(self.owned, 4 * (entries + ROWS_BEHIND * table.width))
        if not all_ones:
            table.values = <double*> keep(self.owned, 8 * (entries + rows), True)
        with nogil:
            run_relay(run_leg, &job, parts, job.offsets[rows])
