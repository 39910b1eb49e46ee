"""Blocks whose rows all begin or end with the same columns, such as covariates beside effects.

Those columns, the *border*, are stored apart and without indices, so that whole SIMD lanes apply.
"""

from cython cimport floating
from libc.stdint cimport INT32_MAX, UINT8_MAX, int32_t

from .arrays cimport column_t, take
from .kernel_calls cimport (
    ALL_ONES, BLOCK_ROWS, BORDERED, FLOAT32, FULL_COLUMNS, GATHER, INT32, INT64, SCATTER,
    Bordered, CsrCall,
)

cdef int64_t NARROWEST = 3  # also so that the indices saved make room for the rest's offsets


cdef (int64_t, int64_t) shared_ends(const int64_t* offsets, const column_t* j) noexcept nogil:
    """How many columns all the rows begin with, and how many others they end with."""
    cdef int64_t i, k, head = UINT8_MAX, tail = UINT8_MAX, shortest = UINT8_MAX
    for i in range(BLOCK_ROWS):
        shortest = min(shortest, offsets[i + 1] - offsets[i])
        k = 0
        while k < min(head, shortest) and j[offsets[i] + k] == j[offsets[0] + k]:
            k += 1
        head, k = k, 0
        while k < min(tail, shortest) and j[offsets[i + 1] - 1 - k] == j[offsets[1] - 1 - k]:
            k += 1
        tail = k
        if head + tail < NARROWEST:
            break
    return head, min(tail, shortest - head)


cdef void store_border(
    Block* border, const int64_t* offsets, const column_t* j, const floating* v, int64_t head,
    char** arena,
) noexcept nogil:
    cdef int64_t i, k, width = border.width
    cdef int64_t* columns = <int64_t*> take(arena, width * sizeof(int64_t))
    cdef floating* values = <floating*> take(arena, width * BLOCK_ROWS * sizeof(floating))
    border.arrangement, border.columns, border.values = FULL_COLUMNS, columns, values
    for k in range(width):
        columns[k] = j[offsets[0] + k if k < head else offsets[1] - width + k]
        for i in range(BLOCK_ROWS):
            values[k * BLOCK_ROWS + i] = v[
                offsets[i] + k if k < head else offsets[i + 1] - width + k
            ]


cdef void store_rest(
    Bordered* parts, const int64_t* offsets, const column_t* j, const floating* v,
    int64_t head, int64_t tail, char** arena,
) noexcept nogil:
    cdef int64_t i, k, used = 0
    cdef int64_t size = offsets[BLOCK_ROWS] - offsets[0] - BLOCK_ROWS * (head + tail)
    cdef int32_t* columns = <int32_t*> take(arena, size * sizeof(int32_t))
    cdef floating* values = <floating*> arena[0]
    cdef bint all_ones = True
    for i in range(BLOCK_ROWS):
        parts.offsets[i] = used
        for k in range(offsets[i] + head, offsets[i + 1] - tail):
            columns[used], values[used] = <int32_t> j[k], v[k]
            all_ones &= v[k] == 1
            used += 1
    parts.offsets[BLOCK_ROWS] = used
    parts.rest.columns, parts.rest.column_type, parts.rest.values = columns, INT32, values
    parts.rest.width -= head + tail if parts.rest.width else 0
    if all_ones:
        parts.rest.value_type = ALL_ONES
    else:
        take(arena, size * sizeof(floating))


cdef bint split(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v, char** arena
) noexcept nogil:
    cdef int64_t head, tail
    head, tail = shared_ends(offsets, j)
    if head + tail < max(NARROWEST, (offsets[BLOCK_ROWS] - offsets[0]) // (3 * BLOCK_ROWS)):
        return False
    cdef Bordered* parts = <Bordered*> take(arena, sizeof(Bordered))
    parts.border = parts.rest = block[0]
    parts.border.width = head + tail
    store_border(&parts.border, offsets, j, v, head, arena)
    store_rest(parts, offsets, j, v, head, tail, arena)
    block.arrangement, block.columns = BORDERED, parts
    return True


cdef inline bint choose_values(
    Block* block, const int64_t* offsets, const column_t* j, char** arena
) noexcept nogil:
    if block.value_type == FLOAT32:
        return split(block, offsets, j, <const float*> block.values, arena)
    return split(block, offsets, j, <const double*> block.values, arena)


cdef bint try_border(Block* block, const int64_t* offsets, char** arena) noexcept nogil:
    """For a block that still points to the matrix's own arrays."""
    if block.rows < BLOCK_ROWS or block.last_column > INT32_MAX:
        return False
    if block.column_type == INT64:
        return choose_values(block, offsets, <const int64_t*> block.columns, arena)
    return choose_values(block, offsets, <const int32_t*> block.columns, arena)


cdef void multiply_bordered(Span* span, CsrKernel by_columns, CsrKernel by_rows) noexcept nogil:
    cdef const Bordered* parts = <const Bordered*> span.block.columns
    cdef double[BLOCK_ROWS] image
    cdef CsrCall first = span.call[0], second
    cdef Span border = span[0], rest = span[0]
    if first.y == NULL:
        first.y = <char*> image - span.lo * (4 if first.single else 8)
    second = first
    border.call, border.block = &first, &parts.border
    rest.call, rest.block = &second, &parts.rest
    rest.offsets = &parts.offsets[0] - span.lo // BLOCK_ROWS * BLOCK_ROWS
    if first.product != SCATTER:
        first.product, second.b = GATHER, 1.0
        by_columns(&border)
    by_rows(&rest)
    if second.product != GATHER:
        first.product = SCATTER
        by_columns(&border)
    span.sums = rest.sums
