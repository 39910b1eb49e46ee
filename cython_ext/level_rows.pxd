from libc.stdint cimport int32_t, int64_t

from .values cimport One

ctypedef fused value_t:  # of a table
    One
    double

cdef enum:
    ROWS_BEHIND = 24  # rows of room behind the columns, which may be read for hints

cdef struct Table:
    Py_ssize_t groups, cols, width
    int64_t* starts   # of each group's rows
    int32_t* columns  # `width` for each row, padded with `cols`
    double* values    # likewise, and then the effect's entry; NULL if all are ones
    int32_t* widths         # of each row, at least 1; NULL if all have `width`
    int64_t* column_starts  # of each group, beside `widths`

cdef inline int64_t first_column(const Table* table, Py_ssize_t group) noexcept nogil:
    """Its place in `columns`. That in `values` is further by the number of rows before it."""
    return table.column_starts[group] if table.widths else table.width * table.starts[group]

cdef class LevelRows:
    cdef Table table
    cdef readonly Py_ssize_t rows, cols, entries, largest_group
    cdef readonly double spread  # of the rows' weights if they are weighted dummies, else infinite
    cdef list owned
