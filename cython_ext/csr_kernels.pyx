"""Products with one block of plain CSR rows, specialised for how the block is stored."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint16_t

from .arrays cimport prefetch
from .kernel_calls cimport (
    ALL_ONES, FLOAT32, GATHER, INT32, SCATTER, SWEEP, UINT16, CsrKernel, Span
)
from .values cimport One, times, value_t

cdef enum:
    LOOK_AHEAD = 48

# Empty types that carry a choice to compile time.
cdef struct Gather:
    char unused
cdef struct Scatter:
    char unused
cdef struct Sweep:
    char unused
cdef struct PairedSweep:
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

ctypedef fused product_t:
    Gather
    Scatter
    Sweep
    PairedSweep

ctypedef fused width_t:
    AnyWidth
    Two
    Three


cdef inline Py_ssize_t at(const column_t* j, int64_t k, const product_t* _product) noexcept nogil:
    if product_t is PairedSweep:
        return 2 * <Py_ssize_t> j[k]
    else:
        return j[k]


cdef inline void add_four(
    floating* z, Py_ssize_t c0, Py_ssize_t c1, Py_ssize_t c2, Py_ssize_t c3,
    const value_t* v, int64_t k, floating a,
) noexcept nogil:
    """The columns of a row are distinct."""
    cdef floating z0 = z[c0] + times(v, k, a), z1 = z[c1] + times(v, k + 1, a)
    cdef floating z2 = z[c2] + times(v, k + 2, a), z3 = z[c3] + times(v, k + 3, a)
    z[c0], z[c1], z[c2], z[c3] = z0, z1, z2, z3


cdef void row_loop(
    Span* span, const column_t* j, const value_t* v, floating* z,
    const product_t* p, const width_t* _width,
) noexcept nogil:
    cdef const int64_t* offsets = span.offsets
    cdef const floating* x = <const floating*> span.call.x
    cdef const floating* partner = <const floating*> span.call.partner
    cdef floating* y = <floating*> span.call.y
    cdef floating a = <floating> span.call.a, b = <floating> span.call.b, total, other
    cdef bint accumulate = b != 0, looks_ahead = span.block.looks_ahead
    cdef double squares = 0.0, dot = 0.0
    cdef Py_ssize_t i, c0, c1, c2, c3, c4, c5, c6, c7, base = 0
    cdef int64_t k, start, end = offsets[span.lo], last = offsets[span.hi]
    if column_t is uint16_t:
        base = span.block.first_column
    if product_t is PairedSweep:
        x, z = z + 2 * base, z + 2 * base + 1
    else:
        x, z = x + base, z + base
    for i in range(span.lo, span.hi):
        start = end
        if width_t is Two:
            end = start + 2
        elif width_t is Three:
            end = start + 3
        else:
            end = offsets[i + 1]

        if product_t is PairedSweep:
            for k in range(start + LOOK_AHEAD, min(end + LOOK_AHEAD, last)):
                prefetch(x + at(j, k, p))
        if product_t is Sweep and width_t is not AnyWidth:
            if looks_ahead and end + 2 * LOOK_AHEAD <= last:  # rows usually follow the first column
                for k in range(start + 1, end):
                    prefetch(x + j[k + 2 * LOOK_AHEAD])
                    prefetch(z + j[k + 2 * LOOK_AHEAD])
        if product_t is Scatter:
            total = y[i]
        else:
            if width_t is AnyWidth:
                total = other = 0
                k = start
                while k + 1 < end:
                    total += times(v, k, x[at(j, k, p)])
                    other += times(v, k + 1, x[at(j, k + 1, p)])
                    k += 2
                if k < end:
                    total += times(v, k, x[at(j, k, p)])
                total += other
            else:
                total = times(v, start, x[at(j, start, p)])
                total += times(v, start + 1, x[at(j, start + 1, p)])
                if width_t is Three:
                    total += times(v, start + 2, x[at(j, start + 2, p)])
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
            # Columns are read in groups; scatter.pxd says why.
            k = start
            while k + 7 < end:
                c0, c1, c2, c3 = at(j, k, p), at(j, k + 1, p), at(j, k + 2, p), at(j, k + 3, p)
                c4, c5, c6, c7 = at(j, k + 4, p), at(j, k + 5, p), at(j, k + 6, p), at(j, k + 7, p)
                add_four(z, c0, c1, c2, c3, v, k, total)
                add_four(z, c4, c5, c6, c7, v, k + 4, total)
                k += 8
            if k + 3 < end:
                c0, c1, c2, c3 = at(j, k, p), at(j, k + 1, p), at(j, k + 2, p), at(j, k + 3, p)
                add_four(z, c0, c1, c2, c3, v, k, total)
                k += 4
            if k + 1 < end:
                c0, c1 = at(j, k, p), at(j, k + 1, p)
                z[c0] += times(v, k, total)
                z[c1] += times(v, k + 1, total)
                k += 2
            if k < end:
                z[at(j, k, p)] += times(v, k, total)
        else:
            z[at(j, start, p)] += times(v, start, total)
            z[at(j, start + 1, p)] += times(v, start + 1, total)
            if width_t is Three:
                z[at(j, start + 2, p)] += times(v, start + 2, total)
    span.sums.squares += squares
    span.sums.dot += dot


cdef inline void choose_width(
    Span* span, const column_t* j, const value_t* v, floating* z, const product_t* product
) noexcept nogil:
    if column_t is int64_t or product_t is PairedSweep:
        row_loop(span, j, v, z, product, <const AnyWidth*> NULL)
    elif span.block.width == 2:
        row_loop(span, j, v, z, product, <const Two*> NULL)
    elif span.block.width == 3:
        row_loop(span, j, v, z, product, <const Three*> NULL)
    else:
        row_loop(span, j, v, z, product, <const AnyWidth*> NULL)


cdef inline void choose_product(
    Span* span, const column_t* j, const value_t* v, floating* z
) noexcept nogil:
    if span.call.product == GATHER:
        choose_width(span, j, v, z, <const Gather*> NULL)
    elif span.call.product == SCATTER:
        choose_width(span, j, v, z, <const Scatter*> NULL)
    elif span.call.product == SWEEP:
        choose_width(span, j, v, z, <const Sweep*> NULL)
    else:
        choose_width(span, j, v, z, <const PairedSweep*> NULL)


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
