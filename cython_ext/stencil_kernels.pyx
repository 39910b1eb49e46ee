"""Products with one block whose entries lie along diagonals: a SIMD lane for each row."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from .arrays cimport fetch
from .finish cimport finish
from .kernel_calls cimport (
    BLOCK_ROWS, FLOAT32, GATHER, SCATTER, STAIR, STAIRS, STENCILS, CsrKernel, Span, Stencil, Tap
)
from .scatter cimport disguise
from .values cimport stored_t

cdef enum:
    LANES = 32    # rows whose sums stay in registers
    TOGETHER = 5  # taps in one pass
    REACH = 8     # columns within which taps are scattered together
    FEW_ROWS = 3
    STAIRS_AHEAD = 640  # entries


cdef inline (Py_ssize_t, Py_ssize_t) inside(const Span* span, int64_t start) noexcept nogil:
    """The rows of the span in which the diagonal from column `start` lies within the matrix."""
    return (
        max(span.block.first_column - start, 0),
        min(span.block.last_column + 1 - start, span.hi - span.lo),
    )


cdef inline const char* fetched(const char* start, size_t bytes) noexcept nogil:
    fetch(start, bytes)
    return start + bytes


cdef void by_diagonals(Span* span, const stored_t* values, floating* z) noexcept nogil:
    cdef floating[BLOCK_ROWS] sums
    cdef floating* t = &sums[0]
    cdef const int64_t* starts = <const int64_t*> span.block.columns
    cdef Py_ssize_t i, d, lo, hi, skip = span.lo % BLOCK_ROWS, count = span.hi - span.lo
    cdef Py_ssize_t rows = span.block.rows, width = span.block.width
    cdef const floating* x = <const floating*> span.call.x + skip
    cdef floating[LANES] lanes
    cdef const floating* source
    cdef const char* ahead
    cdef const stored_t* v
    cdef floating* target
    if span.call.product == SCATTER:
        t = <floating*> span.call.y + span.lo
    elif starts[0] < 0 or starts[width - 1] + rows > span.block.last_column + 1 or count % LANES:
        for i in range(count):
            t[i] = 0
        for d in range(width):
            v, source = values + skip + d * rows, x + starts[d]
            lo, hi = inside(span, skip + starts[d])
            for i in range(lo, hi):
                t[i] += <floating> v[i] * source[i]
        finish(span, t, span.lo, count)
    else:
        # The next block lies right behind; its short strips defeat the processor's guesses.
        ahead, lo = <const char*> (values + width * rows), 0
        while lo < count:
            v, source = values + skip + lo, x + starts[0] + lo
            ahead = fetched(ahead, LANES * sizeof(stored_t))
            for i in range(LANES):
                lanes[i] = <floating> v[i] * source[i]
            for d in range(1, width):
                v, source = values + skip + d * rows + lo, x + starts[d] + lo
                ahead = fetched(ahead, LANES * sizeof(stored_t))
                for i in range(LANES):
                    lanes[i] += <floating> v[i] * source[i]
            for i in range(LANES):
                sums[lo + i] = lanes[i]
            lo += LANES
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


cdef inline void add_taps(
    floating* out, bint adds, Py_ssize_t rows, const floating* source, int sign,
    const Tap* taps, int count,
) noexcept nogil:
    """out[i] += the sum of value source[i + sign column]. Flags and `count` should be literals."""
    cdef const floating* sources[TOGETHER]
    cdef floating[TOGETHER] values
    cdef floating total
    cdef Py_ssize_t i, k
    for k in range(count):
        sources[k], values[k] = source + sign * taps[k].column, <floating> taps[k].value
    for i in range(rows):
        total = values[0] * sources[0][i]
        for k in range(1, count):
            total += values[k] * sources[k][i]
        out[i] = out[i] + total if adds else total


cdef inline void add_some_taps(
    floating* out, bint adds, Py_ssize_t rows, const floating* source, int sign,
    const Tap* taps, Py_ssize_t count,
) noexcept nogil:
    if count == 1:
        add_taps(out, adds, rows, source, sign, taps, 1)
    elif count == 2:
        add_taps(out, adds, rows, source, sign, taps, 2)
    elif count == 3:
        add_taps(out, adds, rows, source, sign, taps, 3)
    elif count == 4:
        add_taps(out, adds, rows, source, sign, taps, 4)
    else:
        add_taps(out, adds, rows, source, sign, taps, TOGETHER)


cdef inline void gather(
    floating* t, Py_ssize_t rows, const floating* x, const Tap* taps, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t i, k = TOGETHER
    cdef floating total
    if rows <= FEW_ROWS or not width:
        for i in range(rows):
            total = 0
            for k in range(width):
                total += <floating> taps[k].value * x[taps[k].column + i]
            t[i] = total
        return
    add_some_taps(t, False, rows, x, 1, taps, width)
    while k < width:
        add_some_taps(t, True, rows, x, 1, taps + k, width - k)
        k += TOGETHER


cdef inline void scatter(
    floating* z, Py_ssize_t rows, const floating* t, const Tap* taps, Py_ssize_t width
) noexcept nogil:
    """Taps that lie close share a pass over z, which reads up to REACH zeros on each side of t."""
    cdef Py_ssize_t i, count, first, k = 0
    if rows <= FEW_ROWS:
        for i in range(rows):
            for k in range(width):
                z[taps[k].column + i] += <floating> taps[k].value * t[i]
        return
    while k < width:
        first, count = taps[k].column, 1
        while (
            count < min(width - k, <Py_ssize_t> TOGETHER)
            and 0 < taps[k + count].column - taps[k + count - 1].column
            and taps[k + count].column - first <= REACH
        ):
            count += 1
        add_some_taps(
            z + first, True, rows + taps[k + count - 1].column - first, t + first, -1,
            taps + k, count,
        )
        k += count


cdef void by_stencils(Span* span, floating* z) noexcept nogil:
    cdef floating[BLOCK_ROWS + 2 * REACH] padded
    cdef floating[BLOCK_ROWS] sums
    cdef const floating* t = &sums[0]
    cdef const floating* x = <const floating*> span.call.x
    cdef const Stencil* stencil = <const Stencil*> span.block.columns
    cdef const Tap* taps = <const Tap*> span.block.values
    cdef Py_ssize_t i, lo, hi, skip = span.lo % BLOCK_ROWS, end = skip + span.hi - span.lo
    while stencil.end <= skip:
        stencil += 1
    cdef const Stencil* first = stencil
    if span.call.product == SCATTER:
        t = <const floating*> span.call.y + span.lo
    else:
        lo = skip
        while lo < end:
            hi = min(<Py_ssize_t> stencil.end, end)
            gather(
                &sums[lo - skip], hi - lo, x + lo - stencil.start, taps + stencil.taps,
                stencil.width,
            )
            stencil, lo = stencil + 1, hi
        finish(span, &sums[0], span.lo, end - skip)
    if span.call.product == GATHER:
        return
    stencil, lo = first, skip
    for i in range(REACH):
        padded[i] = 0
    while lo < end:
        hi = min(<Py_ssize_t> stencil.end, end)
        for i in range(hi - lo):
            padded[REACH + i] = t[lo - skip + i]
        for i in range(REACH):
            padded[REACH + hi - lo + i] = 0
        scatter(z + lo - stencil.start, hi - lo, &padded[REACH], taps + stencil.taps, stencil.width)
        stencil, lo = stencil + 1, hi


cdef void choose_arrangement(Span* span, const stored_t* values, floating* z) noexcept nogil:
    if span.block.arrangement == STENCILS:
        by_stencils(span, z)
    elif span.block.arrangement != STAIRS:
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
