"""Products with one block of plain CSR rows, specialised for how the block is stored."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint16_t

from .arrays cimport prefetch
from .kernel_calls cimport (
    ALL_ONES, FLOAT32, GATHER, INT32, LONGEST_SHORT_ROW, LOOK_AHEAD, SCATTER, UINT16, CsrCall,
    CsrKernel, Span, Sums,
)
from .pairs cimport (
    HAS_QUADS, Pair, Quad, add_to_second, each_twice, first, in_seconds, load_pairs, multiply_add,
    repeated, store_pairs, sum_of_firsts,
)
from .scatter cimport disguise
from .values cimport One, times, value_t

cdef enum:
    READ_AHEAD = 256  # entries
    COLUMNS_AHEAD = 512  # entries; they are read LOOK_AHEAD before their turn
    NEAR_PAIRS_AHEAD = 32  # entries, over as many columns as 16 bits count

# Empty types that carry a choice to compile time.
cdef struct Gather:
    char unused
cdef struct Scatter:
    char unused
cdef struct Sweep:
    char unused
cdef struct PairedSweep:
    char unused

ctypedef fused column_t:
    uint16_t
    int32_t
    int64_t

ctypedef fused product_t:
    Gather
    Scatter
    Sweep
    PairedSweep

# A copy of the call on the stack, which no store through z can touch.
cdef struct Loop:
    double a, b
    bint accumulates, reads_ahead, fetches_pairs
    int far_places
    const void* x
    const void* partner
    void* y
    Sums sums


cdef inline Py_ssize_t spacing(const product_t* _product) noexcept nogil:
    return 2 if product_t is PairedSweep else 1


cdef inline void fetch_pairs(const Loop* loop, const column_t* j, int64_t count) noexcept nogil:
    cdef int64_t k
    if loop.fetches_pairs:
        j += NEAR_PAIRS_AHEAD if column_t is uint16_t else LOOK_AHEAD
        for k in range(count):
            prefetch(<const double*> loop.x + 2 * <Py_ssize_t> j[k])


cdef inline void read_ahead(
    const Loop* loop, const column_t* j, const value_t* v, const floating* y, int entries
) noexcept nogil:
    """Fetch what follows in the streams, before these `entries` (a literal) of a row are read."""
    if loop.reads_ahead:
        prefetch(j + COLUMNS_AHEAD)
        if entries:
            prefetch(y + READ_AHEAD // 4)
        if value_t is not One:
            prefetch(v + READ_AHEAD)
            if entries > 8:
                prefetch(v + READ_AHEAD + 8)


cdef inline void look_ahead(
    const Loop* loop, const column_t* j, const floating* z, const product_t* _product,
    int width, int rows,
) noexcept nogil:
    """Fetch x and z at the far places of some later rows."""
    cdef int k, row
    if product_t is Sweep and column_t is int32_t:  # there is room to read behind them
        if loop.far_places:
            j += (min(LOOK_AHEAD // width, 48) - rows) * width
            for k in range(width):
                if loop.far_places & 1 << k:
                    for row in range(rows):
                        prefetch(<const floating*> loop.x + j[row * width + k])
                        prefetch(z + j[row * width + k])


cdef inline floating dot_of_four(
    const value_t* v, const floating* x, const column_t* j
) noexcept nogil:
    cdef floating total = times(v, 0, x[j[0]]) + times(v, 1, x[j[1]])
    total += times(v, 2, x[j[2]])
    return total + times(v, 3, x[j[3]])


cdef inline void add_four(
    floating* z, Py_ssize_t c0, Py_ssize_t c1, Py_ssize_t c2, Py_ssize_t c3,
    const value_t* v, int64_t k, floating a,
) noexcept nogil:
    """The columns of a row are distinct."""
    cdef floating z0 = z[c0] + times(v, k, a), z1 = z[c1] + times(v, k + 1, a)
    cdef floating z2 = z[c2] + times(v, k + 2, a), z3 = z[c3] + times(v, k + 3, a)
    z[c0], z[c1], z[c2], z[c3] = z0, z1, z2, z3


cdef inline floating image_entry(
    Loop* loop, Py_ssize_t i, floating total, const product_t* _product
) noexcept nogil:
    """From a row's product with x to its entry of y, which is stored and counted."""
    total *= <floating> loop.a
    if loop.accumulates:
        total += <floating> loop.b * (<floating*> loop.y)[i]
    if loop.y != NULL:
        (<floating*> loop.y)[i] = total
    loop.sums.squares += <double> total * total
    if product_t is Gather:
        if loop.partner != NULL:
            loop.sums.dot += <double> total * (<const floating*> loop.partner)[i]
    return total


cdef inline void any_row(
    Loop* loop, Py_ssize_t i, const column_t* j, const value_t* v, floating* z,
    const product_t* p, int64_t width,
) noexcept nogil:
    cdef const floating* x = <const floating*> loop.x
    cdef floating total = 0, other = 0
    cdef Py_ssize_t c0, c1, c2, c3, c4, c5, c6, c7, s = spacing(p)
    cdef int64_t k = 0
    if product_t is Scatter:
        total = (<const floating*> loop.y)[i]
    else:
        if product_t is Gather:  # a sweep reads ahead while it scatters
            while k + 7 < width:
                read_ahead(loop, j + k + 8, v + k + 8, <floating*> NULL, 0)
                total += dot_of_four(v + k, x, j + k)
                other += dot_of_four(v + k + 4, x, j + k + 4)
                k += 8
        while k + 1 < width:
            if product_t is PairedSweep:
                fetch_pairs(loop, j + k, 2)
            total += times(v, k, x[s * j[k]])
            other += times(v, k + 1, x[s * j[k + 1]])
            k += 2
        if k < width:
            total += times(v, k, x[s * j[k]])
        total = image_entry(loop, i, total + other, p)
    if product_t is not Gather:
        # Columns are read in groups; scatter.pxd says why.
        k = 0
        while k + 7 < width:
            read_ahead(loop, j + k + 8, v + k + 8, <floating*> NULL, 0)
            c0, c1, c2, c3 = s * j[k], s * j[k + 1], s * j[k + 2], s * j[k + 3]
            c4, c5, c6, c7 = s * j[k + 4], s * j[k + 5], s * j[k + 6], s * j[k + 7]
            add_four(z, c0, c1, c2, c3, v, k, total)
            add_four(z, c4, c5, c6, c7, v, k + 4, total)
            k += 8
        if k + 3 < width:
            c0, c1, c2, c3 = s * j[k], s * j[k + 1], s * j[k + 2], s * j[k + 3]
            add_four(z, c0, c1, c2, c3, v, k, total)
            k += 4
        if k + 1 < width:
            c0, c1 = s * j[k], s * j[k + 1]
            z[c0] += times(v, k, total)
            z[c1] += times(v, k + 1, total)
            k += 2
        if k < width:
            z[s * j[k]] += times(v, k, total)


cdef inline floating short_dot(
    const value_t* v, const floating* x, const Py_ssize_t* columns, int width
) noexcept nogil:
    """A longer row is summed in strands, which need not wait for each other."""
    cdef floating[3] sums
    cdef int k, strands = 1 if width < 4 else 2 if width < 8 else 3
    for k in range(strands):
        sums[k] = times(v, k, x[columns[k]])
    for k in range(strands, width):
        sums[k % strands] += times(v, k, x[columns[k]])
    for k in range(strands - 1, 0, -1):
        sums[k - 1] += sums[k]
    return sums[0]


cdef inline void short_rows(
    Loop* loop, Py_ssize_t i, const column_t* j, const value_t* v, floating* z,
    const product_t* p, int width, int rows,
) noexcept nogil:
    """With literal sizes, no loop is left and columns stay in registers."""
    cdef const floating* x = <const floating*> loop.x
    cdef Py_ssize_t[LONGEST_SHORT_ROW] columns
    cdef floating[2] totals
    cdef int k, row
    if product_t is PairedSweep:
        fetch_pairs(loop, j, rows * width)
    for k in range(rows * width):
        columns[k] = spacing(p) * j[k]
    for row in range(rows):
        if product_t is Scatter:
            totals[row] = (<const floating*> loop.y)[i + row]
        else:
            totals[row] = short_dot(v + row * width, x, &columns[row * width], width)
    if product_t is not Scatter:
        for row in range(rows):
            totals[row] = image_entry(loop, i + row, totals[row], p)
    if product_t is not Gather:
        for k in range(rows * width):
            disguise(columns[k])
            z[columns[k]] += times(v, k, totals[k // width])


cdef inline void paired_row(
    Loop* loop, Py_ssize_t i, const column_t* j, const value_t* v, int width
) noexcept nogil:
    """The same for one row of a paired sweep, of four entries or more. Its pairs stay in
    registers too."""
    cdef double* pairs = <double*> loop.x
    cdef Py_ssize_t[LONGEST_SHORT_ROW] columns
    cdef Pair[LONGEST_SHORT_ROW] held
    cdef Quad[LONGEST_SHORT_ROW] both, values
    cdef Quad four, products = repeated(-0.0)
    cdef double[2] sums = [-0.0, -0.0]
    cdef double total
    cdef int k, quads = width // 2 if HAS_QUADS else 0
    fetch_pairs(loop, j, width)
    for k in range(width):
        columns[k] = 2 * <Py_ssize_t> j[k]
    for k in range(quads):
        both[k] = load_pairs(pairs + columns[2 * k], pairs + columns[2 * k + 1])
        values[k] = each_twice(v + 2 * k)
        products = multiply_add(values[k], both[k], products)
    if quads:
        sums[1] = sum_of_firsts(products)
    for k in range(2 * quads, width):
        held[k] = (<Pair*> (pairs + columns[k]))[0]
        sums[k % 2] += times(v, k, first(held[k]))
    total = image_entry(loop, i, sums[0] + sums[1], <const PairedSweep*> NULL)
    for k in range(width):
        disguise(columns[k])
    for k in range(quads):
        four = multiply_add(values[k], in_seconds(total), both[k])
        store_pairs(pairs + columns[2 * k], pairs + columns[2 * k + 1], four)
    for k in range(2 * quads, width):
        (<Pair*> (pairs + columns[k]))[0] = add_to_second(held[k], times(v, k, <double> 1), total)


cdef inline Py_ssize_t even_rows(
    Loop* loop, const Span* span, const column_t* j, const value_t* v, floating* z,
    const product_t* p, int width,
) noexcept nogil:
    """Rows of one length, two at a time. Returns the first that is left."""
    cdef Py_ssize_t i = span.lo, end = span.hi
    j, v = j + span.offsets[i], v + span.offsets[i]
    while i + 1 < end:
        look_ahead(loop, j, z, p, width, 2)
        read_ahead(loop, j, v, <floating*> loop.y + i, 2 * width)
        short_rows(loop, i, j, v, z, p, width, 2)
        i, j, v = i + 2, j + 2 * width, v + 2 * width
    return i


cdef inline Py_ssize_t longer_even_rows(
    Loop* loop, const Span* span, const column_t* j, const value_t* v, floating* z,
    const product_t* p, int width,
) noexcept nogil:
    """The same where one row's columns fill the registers."""
    cdef Py_ssize_t i
    j, v = j + span.offsets[span.lo], v + span.offsets[span.lo]
    for i in range(span.lo, span.hi):
        look_ahead(loop, j, z, p, width, 1)
        read_ahead(loop, j, v, <floating*> loop.y + i, width)
        if product_t is PairedSweep:
            paired_row(loop, i, j, v, width)
        else:
            short_rows(loop, i, j, v, z, p, width, 1)
        j, v = j + width, v + width
    return span.hi


cdef void row_loop(
    Span* span, const column_t* j, const value_t* v, floating* z, const product_t* p
) noexcept nogil:
    cdef const CsrCall* call = span.call
    cdef Loop loop = Loop(
        call.a, call.b, call.b != 0, span.block.reads_ahead, span.block.fetches_pairs,
        span.block.far_places, call.x, call.partner, call.y, span.sums,
    )
    cdef const int64_t* offsets = span.offsets
    cdef Py_ssize_t i = span.lo, base = span.block.first_column if column_t is uint16_t else 0
    cdef int64_t width
    if product_t is PairedSweep:
        loop.x, z = span.pairs, <floating*> span.pairs + 1
    loop.x, z = <const floating*> loop.x + spacing(p) * base, z + spacing(p) * base
    if column_t is not int64_t:
        if span.block.width == 2:
            i = even_rows(&loop, span, j, v, z, p, 2)
        elif span.block.width == 3:
            i = even_rows(&loop, span, j, v, z, p, 3)
        elif span.block.width == 4 and product_t is PairedSweep:
            i = longer_even_rows(&loop, span, j, v, z, p, 4)
        elif span.block.width == 4:
            i = even_rows(&loop, span, j, v, z, p, 4)
    if column_t is not int64_t and floating is double and product_t is not Scatter:
        if span.block.width == 5:
            i = longer_even_rows(&loop, span, j, v, z, p, 5)
        elif span.block.width == 6:
            i = longer_even_rows(&loop, span, j, v, z, p, 6)
        elif span.block.width == 7:
            i = longer_even_rows(&loop, span, j, v, z, p, 7)
        elif span.block.width == 8:
            i = longer_even_rows(&loop, span, j, v, z, p, 8)
        elif span.block.width == 9:
            i = longer_even_rows(&loop, span, j, v, z, p, 9)
        elif span.block.width == 10:
            i = longer_even_rows(&loop, span, j, v, z, p, 10)
        elif span.block.width == 11:
            i = longer_even_rows(&loop, span, j, v, z, p, 11)
        elif span.block.width == 12:
            i = longer_even_rows(&loop, span, j, v, z, p, 12)
    j, v = j + offsets[i], v + offsets[i]
    for i in range(i, span.hi):
        width = offsets[i + 1] - offsets[i]
        read_ahead(&loop, j, v, <floating*> loop.y + i, 1)
        if column_t is int64_t or product_t is Scatter:
            any_row(&loop, i, j, v, z, p, width)
        elif width == 1:
            short_rows(&loop, i, j, v, z, p, 1, 1)
        elif width == 2:
            short_rows(&loop, i, j, v, z, p, 2, 1)
        elif width == 3:
            short_rows(&loop, i, j, v, z, p, 3, 1)
        elif width == 4:
            short_rows(&loop, i, j, v, z, p, 4, 1)
        elif width == 5:
            short_rows(&loop, i, j, v, z, p, 5, 1)
        elif width == 6:
            short_rows(&loop, i, j, v, z, p, 6, 1)
        elif product_t is Gather and width == 7:
            short_rows(&loop, i, j, v, z, p, 7, 1)
        else:
            any_row(&loop, i, j, v, z, p, width)
        j, v = j + width, v + width
    span.sums = loop.sums


cdef inline void choose_product(
    Span* span, const column_t* j, const value_t* v, floating* z
) noexcept nogil:
    if span.call.product == GATHER:
        row_loop(span, j, v, z, <const Gather*> NULL)
    elif span.call.product == SCATTER:
        row_loop(span, j, v, z, <const Scatter*> NULL)
    elif floating is double and span.pairs != NULL:
        row_loop(span, j, v, z, <const PairedSweep*> NULL)
    else:
        row_loop(span, j, v, z, <const Sweep*> NULL)


cdef inline void choose_values(Span* span, const column_t* j, floating* z) noexcept nogil:
    if span.block.value_type == ALL_ONES:
        choose_product(span, j, <const One*> NULL, z)
    elif span.block.value_type == FLOAT32:
        choose_product(span, j, <const float*> span.block.values, z)
    elif floating is double:  # float32 vectors meet only float32 matrices
        choose_product(span, j, <const double*> span.block.values, z)


cdef inline void choose_columns(Span* span, floating* z) noexcept nogil:
    if span.block.column_type == UINT16:
        choose_values(span, <const uint16_t*> span.block.columns, z)
    elif span.block.column_type == INT32:
        choose_values(span, <const int32_t*> span.block.columns, z)
    else:
        choose_values(span, <const int64_t*> span.block.columns, z)


cdef void run(Span* span) noexcept nogil:
    if span.call.single:
        choose_columns(span, <float*> span.z)
    else:
        choose_columns(span, <double*> span.z)


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
