# What `dense_kernels` is called with. Blocks are stored by columns.

from libc.stdint cimport int32_t

cdef enum:
    WIDEST_PANEL = 192
    OVERRUN = 8  # numbers beyond the end of a block that may be read, and are then ignored
    TALLEST_STRIP = 24  # rows that are multiplied together
    DENSE_SCRATCH = WIDEST_PANEL * (WIDEST_PANEL + TALLEST_STRIP) + 8

cdef struct Source:
    const double* values
    Py_ssize_t stride
    int height, width

cdef struct DenseKernels:
    # A `partner` is the same part of the other factor in L U'. For Cholesky it is the part itself.
    # target[place, place[:count]] -= a partner[:count]', on and below the diagonal. Some above it
    # change too. The places ascend; NULL stands for 0, 1, 2, ...
    void (*subtract)(
        double* target, Py_ssize_t stride, const int32_t* place, const Source* a,
        const double* partner, int count, double* scratch,
    ) noexcept nogil
    # Cholesky of the square at the top of a block. False if a pivot is not positive.
    bint (*factor)(double* block, Py_ssize_t stride, int width, double* scratch) noexcept nogil
    # The same for L U', as `eliminate_pair` does it.
    void (*factor_pair)(
        double* lower, double* upper, Py_ssize_t stride, int width, double stand_in, double* scratch
    ) noexcept nogil
    # Rows lo:hi times the inverse transpose of the triangle at the top of the partner.
    void (*divide)(
        double* block, const double* partner, Py_ssize_t stride, int width, int lo, int hi,
        double* scratch,
    ) noexcept nogil
