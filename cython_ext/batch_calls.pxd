# What `batch_kernels` is called with. A batch holds `width` vectors side by side.

from libc.stdint cimport int32_t, int64_t

cdef enum:
    WIDEST_BATCH = 16

cdef enum BatchOperation:
    MULTIPLY         # q = A p; sums p'q
    MULTIPLY_NORMAL  # q += A'A p; sums ||A p||^2
    ACCUMULATE       # q += diagonal p, where NULL is 1; sums p' diagonal p
    DESCEND          # r -= a q; sums r'r, r' weights r and r' diagonal r
    TURN             # x += a p, then p = diagonal r + b p
    FORWARD          # q = D^-1 L^-1 q; sums the energy
    BACKWARD         # q = L'^-1 q

cdef struct BatchCall:
    BatchOperation operation
    int width
    Py_ssize_t lo, hi  # rows, or columns of L
    double* x
    double* r
    double* p
    double* q
    const double* a
    const double* b
    const double* weights
    const double* diagonal
    const int64_t* offsets  # of A
    const int32_t* columns  # of A, or the rows of L
    const void* values
    bint single_values      # of L
    Py_ssize_t entries
    const int32_t* pivots
    const int32_t* lengths
    double[3][WIDEST_BATCH] sums

ctypedef void (*BatchKernel)(BatchCall* call) noexcept nogil
