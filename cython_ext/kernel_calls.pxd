# What the kernel modules, which are compiled once for each instruction set, are called with.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t

cdef struct Sums:
    double squares  # of the vector written
    double dot      # as each operation defines it

cdef enum VectorOperation:
    COMBINE
    COMBINE_SCALED
    SCALE
    ADVANCE
    ADVANCE_TWICE
    ADVANCE_THREE_TERMS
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
    const VectorCall* before  # NULL, or one on the same vectors but `source`, to go first

# Over lo:hi, which is within a thread's `share` of elements.
ctypedef Sums (*VectorKernel)(
    const VectorCall* call, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t share
) noexcept nogil


cdef struct BasisCall:  # w -= V coefficients, if given; then dots += [V'w, w'w], if given
    bint single
    int count
    Py_ssize_t stride
    const void* basis
    const double* coefficients
    void* w

ctypedef void (*BasisKernel)(
    const BasisCall* call, double* dots, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil


cdef enum:
    STRIP = 8  # rows of an envelope that are stored together

cdef struct EnvelopeCall:
    int32_t* firsts  # each strip's first column, a multiple of 4
    int64_t* starts  # the columns stored before each strip
    double* values

# Factors the strips lo:hi or, given x, solves in place. False if a pivot is not positive.
ctypedef bint (*EnvelopeKernel)(
    const EnvelopeCall* call, int64_t lo, int64_t hi, double* x
) noexcept nogil


cdef enum:
    PAIRS = 3  # steps s, and changes y of the gradient, that projected L-BFGS remembers

cdef struct BoxCall:
    bint proposing
    int pairs
    double length, gamma
    double[PAIRS] a, c
    double* s[PAIRS]
    double* y[PAIRS]
    double* x
    double* trial
    double* g
    const double* lo
    const double* hi
    const double* weights

cdef struct BoxSums:  # w is the weights; all but `sy`, with the newest y, are over free variables
    double gg, gwg, slope, size, changes
    double[PAIRS] sg, sy, ywg
    double[PAIRS][PAIRS] ywy

ctypedef void (*BoxKernel)(
    const BoxCall* call, BoxSums* sums, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil


cdef enum:
    BLOCK_ROWS = 256
    MOST_DIAGONALS = 128
    STAIR = 4  # rows
    LONGEST_SHORT_ROW = 12
    LOOK_AHEAD = 192  # entries, at most, by which x and z are fetched early

cdef enum Arrangement:
    ROWS          # plain CSR
    FOURS         # CSR whose columns come in consecutive fours; `columns` has the first of each
    DENSE_ROWS    # CSR with most entries in rows without a gap
    DIAGONALS     # `width` padded diagonals; `columns` has each one's column in the first row
    STENCILS      # `columns` has Stencils, and `values` their Taps
    # Pieces of `width` diagonals, STAIR rows long. `columns` has their number, then for each its
    # first row and that row's columns, all as int32.
    STAIRS
    FULL_COLUMNS  # `width` columns without a gap, one after another; `columns` has their numbers
    BORDERED      # `columns` has a Bordered
    GROUPED       # `columns` has a Grouped

cdef struct Stencil:  # rows start:end of a block, each the one before it moved one column on
    int32_t start, end
    int32_t taps, width  # the place and the number of the first row's entries

cdef struct Tap:
    int64_t column
    double value

cdef enum Encoding:
    UINT16        # columns, counted from `first_column`
    INT32
    INT64
    ALL_ONES      # values that are not stored
    FLOAT32
    FLOAT64

cdef struct Block:  # BLOCK_ROWS consecutive rows
    const void* columns  # both indexed by the matrix's offsets, unless the arrangement says more
    const void* values
    int64_t first_column, last_column  # within the matrix, which padded diagonals may leave
    int32_t rows
    uint8_t width  # the length of every row, or 0
    uint8_t arrangement, column_type, value_type
    uint8_t reads_ahead  # whether its own arrays are fetched early
    uint8_t has_sequel  # whether LOOK_AHEAD columns may be read behind its own
    uint8_t fetches_pairs  # whether a sweep through pairs does read them, to fetch those early
    uint16_t far_places  # a bit for each place in a row where x and z are fetched early

cdef struct Bordered:  # a block as the sum of its full columns and the rest
    Block border, rest
    int64_t[BLOCK_ROWS + 1] offsets  # of the rest

cdef struct Grouped:  # a block with its rows in the order of their lengths
    Block rows
    uint16_t[LONGEST_SHORT_ROW + 2] ends  # of the rows of each length, and of all longer ones
    uint8_t[BLOCK_ROWS] order             # the place of each in the matrix

cdef enum Product:
    GATHER        # y = a A x + b y, with dot = partner'y
    SCATTER       # z += A'y
    SWEEP         # both, reading each row once; without y, z += a A'A x

cdef struct CsrCall:
    Product product
    bint single
    double a, b
    const void* x
    const void* partner
    void* y

cdef struct Span:  # rows lo:hi of the matrix, within one block or one set of tiles
    const CsrCall* call
    const Block* block
    const int64_t* offsets
    void* z
    Py_ssize_t lo, hi
    Sums sums
    double* pairs  # x[j] beside a further sum for z[j], or NULL; a sweep may use them instead

ctypedef void (*CsrKernel)(Span* span) noexcept nogil


cdef enum:
    TILE_COLUMNS = 2048

ctypedef uint32_t Place  # within a tile: row + (column << 16)

cdef struct Tiles:  # the entries of some rows, grouped by TILE_COLUMNS columns
    Py_ssize_t count
    const int64_t* starts  # count + 1 of them, into `places` and `values`
    const Place* places
    const void* values
    uint8_t value_type
    void* image  # room for one number a row

ctypedef void (*TileKernel)(Span* span, const Tiles* tiles) noexcept nogil
