# What the kernel modules, which are compiled once for each instruction set, are called with.

from libc.stdint cimport int64_t, uint8_t, uint16_t

cdef struct Sums:
    double squares  # of the vector written
    double dot      # as each operation defines it

cdef enum VectorOperation:
    COMBINE
    SCALE
    ADVANCE
    ADVANCE_TWICE
    DOT

cdef struct VectorCall:
    VectorOperation operation
    bint single  # float32 vectors
    double a, b, c, d
    const void* source
    const void* weights
    void* target
    void* direction
    void* second_direction

ctypedef Sums (*VectorKernel)(const VectorCall* call, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil


cdef enum:
    BLOCK_ROWS = 128

cdef enum Storage:
    STORED      # the caller's array
    NARROWED    # 16-bit columns above a base, or float32 values that lose nothing
    ALL_ONES    # no values

cdef struct Block:  # BLOCK_ROWS consecutive rows
    int64_t first_column, last_column
    uint8_t width  # the length of every row, or 0
    uint8_t column_storage, value_storage

cdef struct Rows:
    const int64_t* offsets
    const void* columns
    const void* values
    bint long_columns, single_values
    uint16_t* narrow_columns
    float* narrow_values
    Block* blocks

cdef enum Product:
    GATHER   # y = a A x + b y, with dot = partner'y
    SCATTER  # z += A'y
    SWEEP    # both, reading each row once; without y, z += a A'A x

cdef struct CsrCall:
    Product product
    bint single
    double a, b
    const void* x
    const void* partner
    void* y

ctypedef Sums (*CsrKernel)(
    const Rows* rows, const CsrCall* call, void* z, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil
