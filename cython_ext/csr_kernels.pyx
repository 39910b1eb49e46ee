"""CSR products on one range of rows, specialised for how each block of rows is stored."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint16_t

from .kernel_calls cimport (
    ALL_ONES, BLOCK_ROWS, GATHER, NARROWED, SCATTER, Block, CsrCall, CsrKernel, Rows, Sums
)

# Empty types that carry a choice to compile time.
cdef struct One:
    char unused
cdef struct Gather:
    char unused
cdef struct Scatter:
    char unused
cdef struct Sweep:
    char unused
cdef struct AnyWidth:
    char unused
cdef struct Two:
    char unused
cdef struct Three:
    char unused

ctypedef fused column_t:
    uint16_t
    int32_t
    int64_t

ctypedef fused value_t:
    One
    float
    double

ctypedef fused product_t:
    Gather
    Scatter
    Sweep

ctypedef fused width_t:
    AnyWidth
    Two
    Three

cdef struct Range:
    const int64_t* offsets
    const CsrCall* call
    const Block* block
    Py_ssize_t lo, hi
    Py_ssize_t base  # added to every stored column
    Sums sums


cdef inline floating times(const value_t* values, int64_t k, floating x) noexcept nogil:
    if value_t is One:
        return x
    else:
        return <floating> values[k] * x


cdef void row_loop(
    Range* span, const column_t* j, const value_t* v, floating* z,
    const product_t* _product, const width_t* _width,
) noexcept nogil:
    cdef const int64_t* offsets = span.offsets
    cdef const floating* x = <const floating*> span.call.x + span.base
    cdef const floating* partner = <const floating*> span.call.partner
    cdef floating* y = <floating*> span.call.y
    cdef floating a = <floating> span.call.a, b = <floating> span.call.b, total, other
    cdef bint accumulate = b != 0
    cdef double squares = 0.0, dot = 0.0
    cdef Py_ssize_t i
    cdef int64_t k, start, end = offsets[span.lo]
    z += span.base
    for i in range(span.lo, span.hi):
        start = end
        if width_t is Two:
            end = start + 2
        elif width_t is Three:
            end = start + 3
        else:
            end = offsets[i + 1]

        if product_t is Scatter:
            total = y[i]
        else:
            if width_t is AnyWidth:
                total = other = 0
                k = start
                while k + 1 < end:
                    total += times(v, k, x[j[k]])
                    other += times(v, k + 1, x[j[k + 1]])
                    k += 2
                if k < end:
                    total += times(v, k, x[j[k]])
                total += other
            else:
                total = times(v, start, x[j[start]]) + times(v, start + 1, x[j[start + 1]])
                if width_t is Three:
                    total += times(v, start + 2, x[j[start + 2]])
            total *= a
            if accumulate:
                total += b * y[i]
            if y != NULL:
                y[i] = total
            squares += <double> total * total

        if product_t is Gather:
            if partner != NULL:
                dot += <double> total * partner[i]
        elif width_t is AnyWidth:
            k = start
            while k + 1 < end:
                z[j[k]] += times(v, k, total)
                z[j[k + 1]] += times(v, k + 1, total)
                k += 2
            if k < end:
                z[j[k]] += times(v, k, total)
        else:
            z[j[start]] += times(v, start, total)
            z[j[start + 1]] += times(v, start + 1, total)
            if width_t is Three:
                z[j[start + 2]] += times(v, start + 2, total)
    span.sums.squares += squares
    span.sums.dot += dot


cdef inline void choose_width(
    Range* span, const column_t* j, const value_t* v, floating* z, const product_t* product
) noexcept nogil:
    if column_t is int64_t:
        row_loop(span, j, v, z, product, <const AnyWidth*> NULL)
    elif span.block.width == 2:
        row_loop(span, j, v, z, product, <const Two*> NULL)
    elif span.block.width == 3:
        row_loop(span, j, v, z, product, <const Three*> NULL)
    else:
        row_loop(span, j, v, z, product, <const AnyWidth*> NULL)


cdef inline void choose_product(
    Range* span, const column_t* j, const value_t* v, floating* z
) noexcept nogil:
    if span.call.product == GATHER:
        choose_width(span, j, v, z, <const Gather*> NULL)
    elif span.call.product == SCATTER:
        choose_width(span, j, v, z, <const Scatter*> NULL)
    else:
        choose_width(span, j, v, z, <const Sweep*> NULL)


cdef inline void choose_values(
    const Rows* rows, Range* span, const column_t* j, floating* z
) noexcept nogil:
    if span.block.value_storage == ALL_ONES:
        choose_product(span, j, <const One*> NULL, z)
    elif span.block.value_storage == NARROWED:
        choose_product(span, j, <const float*> rows.narrow_values, z)
    elif rows.single_values:
        choose_product(span, j, <const float*> rows.values, z)
    elif floating is double:  # float32 vectors meet only float32 matrices
        choose_product(span, j, <const double*> rows.values, z)


cdef inline void choose_columns(const Rows* rows, Range* span, floating* z) noexcept nogil:
    span.base = 0
    if span.block.column_storage == NARROWED:
        span.base = span.block.first_column
        choose_values(rows, span, <const uint16_t*> rows.narrow_columns, z)
    elif rows.long_columns:
        choose_values(rows, span, <const int64_t*> rows.columns, z)
    else:
        choose_values(rows, span, <const int32_t*> rows.columns, z)


cdef Sums run(
    const Rows* rows, const CsrCall* call, void* z, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef Range span = Range(rows.offsets, call, NULL, lo, lo, 0, Sums(0.0, 0.0))
    while span.lo < hi:
        span.block = &rows.blocks[span.lo // BLOCK_ROWS]
        span.hi = min(hi, (span.lo // BLOCK_ROWS + 1) * BLOCK_ROWS)
        if call.single:
            choose_columns(rows, &span, <float*> z)
        else:
            choose_columns(rows, &span, <double*> z)
        span.lo = span.hi
    return span.sums


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
