# What `scan_kernels` is called with.

from libc.stdint cimport int64_t, uint64_t

from .parallel cimport MAX_PARTS

cdef struct Findings:
    bint out_of_range, unsorted, has_tiny, may_have_empty_rows
    int64_t longest_row, bandwidth, half_bandwidth
    int64_t reach  # of the latest strip of rows, to the left of the diagonal
    double pairs, magnitude, reaches, largest_square
    uint64_t asymmetry

cdef struct Job:
    const int64_t* offsets
    const void* columns
    const void* values
    bint long_columns, single_values, square
    Py_ssize_t cols
    double* out
    Py_ssize_t[MAX_PARTS + 1] bounds
    Findings[MAX_PARTS] findings
