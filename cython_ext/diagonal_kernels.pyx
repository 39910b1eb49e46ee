"""Products with one block whose entries lie along diagonals: a SIMD lane for each row."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport fetch
from .finish cimport VECTORS_AHEAD, Image, begin_image, end_image, finish, finish_lanes
from .kernel_calls cimport BLOCK_ROWS, FLOAT32, GATHER, SCATTER, STAIR, STAIRS, CsrKernel, Span
from .lanes cimport LANES, Lanes, lanes_at, plus_product, zeros
from .scatter cimport disguise
from .values cimport stored_t

cdef enum:
    ABREAST = 4  # registers of sums
    STAIRS_AHEAD = 640  # entries


cdef inline (Py_ssize_t, Py_ssize_t) inside(const Span* span, int64_t start) noexcept nogil:
    """The rows of the span in which the diagonal from column `start` lies within the matrix."""
    return (
        max(span.block.first_column - start, 0),
        min(span.block.last_column + 1 - start, span.hi - span.lo),
    )


cdef inline void gather_strips(
    Span* span, const stored_t* values, floating* t, const floating* z
) noexcept nogil:
    """Where no diagonal leaves the matrix, and the rows make whole strips."""
    cdef const int64_t* starts = <const int64_t*> span.block.columns
    cdef Py_ssize_t d, k, lo = 0, skip = span.lo % BLOCK_ROWS, count = span.hi - span.lo
    cdef Py_ssize_t rows = span.block.rows, width = span.block.width, strip = ABREAST * LANES
    cdef const floating* x = <const floating*> span.call.x + skip
    # The next block lies right behind; its short strips defeat the processor's guesses.
    cdef const stored_t* ahead = values + width * rows
    cdef const stored_t* v
    cdef const floating* source
    cdef Image image = begin_image(span.call, t, span.lo)
    cdef Lanes[ABREAST] sums
    z = x if span.call.product == GATHER else z + skip
    while lo < count:
        fetch(x + starts[width - 1] + lo + VECTORS_AHEAD, strip * sizeof(floating))
        fetch(z + starts[width - 1] + lo + VECTORS_AHEAD, strip * sizeof(floating))
        fetch(<floating*> image.y + lo + VECTORS_AHEAD, strip * sizeof(floating))
        for k in range(ABREAST):
            sums[k] = zeros()
        for d in range(width):
            v, source = values + skip + d * rows + lo, x + starts[d] + lo
            fetch(ahead, strip * sizeof(stored_t))
            ahead += strip
            for k in range(ABREAST):
                sums[k] = plus_product(
                    sums[k], lanes_at(v + k * LANES), lanes_at(source + k * LANES)
                )
        for k in range(ABREAST):
            finish_lanes(&image, t, lo, sums[k], k % 2)
            lo += LANES
    end_image(&image, span)


cdef void by_diagonals(Span* span, const stored_t* values, floating* z) noexcept nogil:
    cdef floating[BLOCK_ROWS] sums
    cdef floating* t = &sums[0]
    cdef const int64_t* starts = <const int64_t*> span.block.columns
    cdef Py_ssize_t i, d, lo, hi, skip = span.lo % BLOCK_ROWS, count = span.hi - span.lo
    cdef Py_ssize_t rows = span.block.rows, width = span.block.width
    cdef bint is_inside = starts[0] >= 0 and starts[width - 1] + rows <= span.block.last_column + 1
    cdef const floating* source
    cdef const stored_t* v
    cdef floating* target
    if span.call.product == SCATTER:
        t = <floating*> span.call.y + span.lo
    elif is_inside and count % (ABREAST * LANES) == 0:
        gather_strips(span, values, t, <const floating*> z)
    else:
        for i in range(count):
            t[i] = 0
        for d in range(width):
            v, source = values + skip + d * rows, <const floating*> span.call.x + skip + starts[d]
            lo, hi = inside(span, skip + starts[d])
            for i in range(lo, hi):
                t[i] += <floating> v[i] * source[i]
        finish(span, t, span.lo, count)
    if span.call.product != GATHER:
        for d in range(width):
            v, target = values + skip + d * rows, z + skip + starts[d]
            lo, hi = inside(span, skip + starts[d])
            for i in range(lo, hi):
                target[i] += <floating> v[i] * t[i]


cdef inline void gather_stairs(
    floating* t, const floating* x, const int32_t* places, const stored_t* v, int count, int width
) noexcept nogil:
    cdef floating[STAIR] lanes
    cdef Py_ssize_t _stair, i, k, column
    for _stair in range(count):
        fetch(v + STAIRS_AHEAD, STAIR * width * sizeof(stored_t))
        for i in range(STAIR):
            lanes[i] = 0
        for k in range(width):
            column = places[1 + k]
            disguise(column)  # or the compiler would gather lanes from several stairs
            for i in range(STAIR):
                lanes[i] += <floating> v[i] * x[column + i]
            v += STAIR
        for i in range(STAIR):
            (t + places[0])[i] = lanes[i]
        places += 1 + width


cdef inline void add_stair(floating* z, const stored_t* v, const floating* t) noexcept nogil:
    cdef floating[STAIR] lanes
    cdef int i
    for i in range(STAIR):
        lanes[i] = z[i] + <floating> v[i] * t[i]
    for i in range(STAIR):
        z[i] = lanes[i]


cdef inline void scatter_stairs(
    floating* z, const floating* t, const int32_t* places, const stored_t* values, int count,
    int width,
) noexcept nogil:
    """One diagonal at a time, as neighbours overlap in z. scatter.pxd says why in groups."""
    cdef Py_ssize_t[4] rows, columns
    cdef const int32_t* at
    cdef const stored_t* v
    cdef int i, k, left
    for k in range(width):
        at, v, left = places, values + STAIR * k, count
        while left >= 4:
            for i in range(4):
                rows[i], columns[i] = at[i * (1 + width)], at[i * (1 + width) + 1 + k]
            for i in range(4):
                add_stair(z + columns[i], v + i * STAIR * width, t + rows[i])
            at, v, left = at + 4 * (1 + width), v + 4 * STAIR * width, left - 4
        for _ in range(left):
            add_stair(z + at[1 + k], v, t + at[0])
            at, v = at + 1 + width, v + STAIR * width


cdef inline void by_stairs(Span* span, const stored_t* v, floating* z, int width) noexcept nogil:
    """Works through the whole block; rows outside the span count as zero in the scatter."""
    cdef floating[STAIR + BLOCK_ROWS] padded
    cdef floating* t = &padded[STAIR]
    cdef const int32_t* places = <const int32_t*> span.block.columns + 1
    cdef int count = (<const int32_t*> span.block.columns)[0]
    cdef Py_ssize_t i, skip = span.lo % BLOCK_ROWS, rows = span.hi - span.lo
    if span.call.product == SCATTER:
        for i in range(rows):
            t[skip + i] = (<const floating*> span.call.y)[span.lo + i]
    else:
        gather_stairs(t, <const floating*> span.call.x, places, v, count, width)
        finish(span, t + skip, span.lo, rows)
    if span.call.product != GATHER:
        for i in range(STAIR):
            padded[i] = 0
        for i in range(skip):
            t[i] = 0
        for i in range(skip + rows, span.block.rows):
            t[i] = 0
        scatter_stairs(z, <const floating*> t, places, v, count, width)


cdef void choose_arrangement(Span* span, const stored_t* values, floating* z) noexcept nogil:
    if span.block.arrangement != STAIRS:
        by_diagonals(span, values, z)
    elif span.block.width == 2:
        by_stairs(span, values, z, 2)
    else:
        by_stairs(span, values, z, span.block.width)


cdef void run(Span* span) noexcept nogil:
    if span.call.single:
        choose_arrangement(span, <const float*> span.block.values, <float*> span.z)
    elif span.block.value_type == FLOAT32:
        choose_arrangement(span, <const float*> span.block.values, <double*> span.z)
    else:
        choose_arrangement(span, <const double*> span.block.values, <double*> span.z)


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
