"""How the levels of an eliminated effect tie those of a second one together."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from .arrays cimport doubles, ints, keep, longs, new_doubles, new_ints, new_longs
from .level_rows cimport LevelRows, Table, first_column


def movers(LevelRows rows not None, weights, effect):
    """The rows of D^-1/2 E'F that have two entries or more, as unsorted (offsets, columns, values).

    F is the table's columns `effect`, and `weights` is D^-1.
    """
    cdef Table table = rows.table
    cdef Py_ssize_t levels = len(weights), first = effect.start, size = len(effect)
    cdef int64_t most = first_column(&table, levels)
    arrays = new_longs(levels + 1), new_ints(most), new_doubles(most)
    cdef int64_t* offsets = longs(arrays[0])
    cdef int32_t* columns = ints(arrays[1])
    cdef double* values = doubles(arrays[2])
    cdef const double* inverse = doubles(weights)
    owned = []
    cdef int64_t* places = <int64_t*> keep(owned, 8 * size, True)  # the latest, counted from 1
    cdef const double* row
    cdef int64_t level, i, k, column, start, at, width, used = 0, count = 0
    offsets[0] = 0
    with nogil:
        for level in range(levels):
            start, at = used, first_column(&table, level)
            for i in range(table.starts[level], table.starts[level + 1]):
                width = table.widths[i] if table.widths else table.width
                row, at = table.values + at + i, at + width
                for k in range(width):
                    column = table.columns[at - width + k] - first
                    if not 0 <= column < size:
                        continue
                    if places[column] <= start:
                        columns[used], values[used], places[column] = column, 0.0, used + 1
                        used += 1
                    values[places[column] - 1] += row[k] * row[width] if table.values else 1.0
            if used == start + 1:
                places[columns[start]], used = 0, start
            elif used > start:
                for k in range(start, used):
                    values[k] *= sqrt(inverse[level])
                count += 1
                offsets[count] = used
    return arrays[0][:count + 1], arrays[1][:used], arrays[2][:used]
