from libc.stdint cimport int32_t, int64_t

cdef struct Table:
    Py_ssize_t groups, cols, width
    int64_t* starts   # of each group's rows
    int32_t* columns  # `width` for each row, padded with `cols`
    double* values    # likewise, and then the effect's entry; NULL if all are ones

cdef class LevelRows:
    cdef Table table
    cdef readonly Py_ssize_t largest_group
    cdef list owned
