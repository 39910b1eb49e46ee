"""Blocks whose rows are stored by length, as those of meshes, networks and word counts vary.

The processor then foresees where each row ends, and short rows take the loops of one length.
"""

from cython cimport floating
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memset

from .arrays cimport fetch, take
from .balance cimport length_changes
from .kernel_calls cimport BLOCK_ROWS, LONGEST_SHORT_ROW, SCATTER, CsrCall

cdef enum:
    LONGEST_SORTED = 63  # longer rows stay in their order

cdef int64_t LONGEST_MEAN = 32
cdef int64_t ENTRIES_FOR_A_CHANGE = 40  # of length, at most


cdef inline int key(const int64_t* offsets, Py_ssize_t row) noexcept nogil:
    return <int> min(offsets[row + 1] - offsets[row], <int64_t> LONGEST_SORTED)


cdef Grouped* try_groups(const Block* block, const int64_t* offsets, char** arena) noexcept nogil:
    """The order of the rows, or NULL if it would not pay. The caller stores `rows` in it."""
    cdef int64_t entries = offsets[block.rows] - offsets[0]
    cdef uint16_t[LONGEST_SORTED + 2] starts
    cdef Py_ssize_t i
    if block.width or entries > LONGEST_MEAN * block.rows:
        return NULL
    if ENTRIES_FOR_A_CHANGE * length_changes(block, offsets) < entries:
        return NULL
    cdef Grouped* grouped = <Grouped*> take(arena, sizeof(Grouped))
    memset(starts, 0, sizeof(starts))
    for i in range(block.rows):
        starts[key(offsets, i) + 1] += 1
    for i in range(LONGEST_SORTED):
        starts[i + 1] += starts[i]
    for i in range(LONGEST_SHORT_ROW + 1):
        grouped.ends[i] = starts[i + 1]
    grouped.ends[LONGEST_SHORT_ROW + 1] = block.rows
    for i in range(block.rows):
        grouped.order[starts[key(offsets, i)]] = <uint8_t> i
        starts[key(offsets, i)] += 1
    return grouped


cdef inline void find_offsets(
    int64_t* offsets, const Grouped* grouped, const int64_t* given
) noexcept nogil:
    cdef Py_ssize_t i, width, lo = 0
    cdef int64_t start = given[0]
    for width in range(LONGEST_SHORT_ROW + 1):
        for i in range(lo, grouped.ends[width]):
            offsets[i], start = start, start + width
        lo = grouped.ends[width]
    for i in range(lo, grouped.rows.rows):
        offsets[i], start = start, start + given[grouped.order[i] + 1] - given[grouped.order[i]]
    offsets[grouped.rows.rows] = start


cdef inline void pick(
    floating* target, const floating* source, const uint8_t* order, Py_ssize_t lo, Py_ssize_t hi
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(lo, hi):
        target[i] = source[order[i]]


cdef inline void multiply(Span* span, CsrKernel by_rows, floating* y) noexcept nogil:
    cdef const Grouped* grouped = <const Grouped*> span.block.columns
    cdef Py_ssize_t i, width, first = span.lo // BLOCK_ROWS * BLOCK_ROWS
    cdef Py_ssize_t lo = span.lo - first, hi = span.hi - first
    cdef floating[BLOCK_ROWS] image, partner
    cdef int64_t[BLOCK_ROWS + 1] offsets
    cdef Block rows = grouped.rows
    cdef CsrCall call = span.call[0]
    cdef Span group = Span(&call, &rows, &offsets[0], span.z, lo, lo, span.sums, span.pairs)
    find_offsets(offsets, grouped, span.offsets + first)
    if y != NULL:
        y, call.y = y + first, image
        fetch(y + BLOCK_ROWS, BLOCK_ROWS * sizeof(floating))
        if call.product == SCATTER or call.b != 0:
            pick(&image[0], <const floating*> y, grouped.order, lo, hi)
    if call.partner != NULL:
        pick(&partner[0], <const floating*> call.partner + first, grouped.order, lo, hi)
        fetch(<const floating*> call.partner + first + BLOCK_ROWS, BLOCK_ROWS * sizeof(floating))
        call.partner = partner
    for width in range(LONGEST_SHORT_ROW + 2):
        group.hi = min(hi, <Py_ssize_t> grouped.ends[width])
        if group.lo < group.hi:
            rows.width = width if width <= LONGEST_SHORT_ROW else 0
            by_rows(&group)
            group.lo = group.hi
    if y != NULL and call.product != SCATTER:
        for i in range(lo, hi):
            y[grouped.order[i]] = image[i]
    span.sums = group.sums


cdef void multiply_grouped(Span* span, CsrKernel by_rows) noexcept nogil:
    """Where threads share a block, the span counts its rows in the stored order."""
    if span.call.single:
        multiply(span, by_rows, <float*> span.call.y)
    else:
        multiply(span, by_rows, <double*> span.call.y)
