"""Products with one block of stencils with constant coefficients: a SIMD lane for each row."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating

from . cimport unrolling  # no-cython-lint
from .arrays cimport prefetch
from .finish cimport (
    VECTORS_AHEAD, Image, begin_image, end_image, finish_lanes, finish_row, finish_rows
)
from .kernel_calls cimport BLOCK_ROWS, GATHER, SCATTER, CsrKernel, Span, Stencil, Tap
from .lanes cimport LANES, Lanes, lanes_at, multiple, plus_multiple, store

cdef enum:
    TOGETHER = 5   # taps in one of several passes
    MOST_HELD = 9  # taps in a pass that also finishes its rows
    REACH = 8      # columns within which taps are scattered together
    FEW_ROWS = 3

cdef struct Held:  # taps, with x shifted for each
    const void* sources[MOST_HELD]
    double[MOST_HELD] values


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


cdef inline Lanes rows_at(const Held* taps, int count, Py_ssize_t i, floating* _t) noexcept nogil:
    cdef Lanes rows = multiple(lanes_at(<floating*> taps.sources[0] + i), taps.values[0])
    cdef int k
    for k in range(1, count):
        rows = plus_multiple(rows, lanes_at(<floating*> taps.sources[k] + i), taps.values[k])
    return rows


cdef inline void gather_and_finish(
    Image* image, floating* t, Py_ssize_t lo, Py_ssize_t hi, const floating* x, const floating* z,
    const Tap* taps, int count,
) noexcept nogil:
    """For LANES rows or more, and a literal `count`. z is only fetched."""
    cdef Held held
    cdef double[LANES] last
    cdef int k
    for k in range(count):
        held.sources[k], held.values[k] = x + taps[k].column, taps[k].value
    x, z = x + taps[count - 1].column, z + taps[count - 1].column
    while lo + 2 * LANES <= hi:
        prefetch(x + lo + VECTORS_AHEAD)
        prefetch(z + lo + VECTORS_AHEAD)
        prefetch(<floating*> image.y + lo + VECTORS_AHEAD)
        for k in range(2):
            finish_lanes(image, t, lo, rows_at(&held, count, lo, t), k)
            lo += LANES
    if lo + LANES <= hi:
        finish_lanes(image, t, lo, rows_at(&held, count, lo, t), 0)
        lo += LANES
    if lo < hi:
        store(last, rows_at(&held, count, hi - LANES, t))
        for lo in range(lo, hi):
            finish_row(image, t, lo, last[lo - hi + LANES])


cdef void gather_stencils(
    Span* span, const Stencil* stencil, floating* t, const floating* all_z
) noexcept nogil:
    cdef Image image = begin_image(span.call, t, span.lo)
    cdef const Tap* taps
    cdef const floating* x
    cdef const floating* z
    cdef Py_ssize_t hi, width, lo = 0, skip = span.lo % BLOCK_ROWS, count = span.hi - span.lo
    while lo < count:
        hi, width = min(stencil.end - skip, count), stencil.width
        x = <const floating*> span.call.x + skip - stencil.start
        z = x if span.call.product == GATHER else all_z + skip - stencil.start
        taps = <const Tap*> span.block.values + stencil.taps
        if hi - lo < LANES or not 0 < width <= MOST_HELD:
            gather(t + lo, hi - lo, x + lo, taps, width)
            finish_rows(&image, t, lo, hi)
        elif width == 1:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 1)
        elif width == 2:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 2)
        elif width == 3:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 3)
        elif width == 4:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 4)
        elif width == 5:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 5)
        elif width == 6:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 6)
        elif width == 7:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 7)
        elif width == 8:
            gather_and_finish(&image, t, lo, hi, x, z, taps, 8)
        else:
            gather_and_finish(&image, t, lo, hi, x, z, taps, MOST_HELD)
        stencil, lo = stencil + 1, hi
    end_image(&image, span)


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
    cdef const Stencil* stencil = <const Stencil*> span.block.columns
    cdef const Tap* taps = <const Tap*> span.block.values
    cdef Py_ssize_t i, lo, hi, skip = span.lo % BLOCK_ROWS, end = skip + span.hi - span.lo
    while stencil.end <= skip:
        stencil += 1
    if span.call.product == SCATTER:
        t = <const floating*> span.call.y + span.lo
    else:
        gather_stencils(span, stencil, &sums[0], <const floating*> z)
    if span.call.product == GATHER:
        return
    lo = skip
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


cdef void run(Span* span) noexcept nogil:
    if span.call.single:
        by_stencils(span, <float*> span.z)
    else:
        by_stencils(span, <double*> span.z)


cdef CsrKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
