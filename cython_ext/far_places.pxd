# Finds the places in a block's rows whose columns miss the cache, as scattered data's do.

from libc.stdint cimport int32_t, int64_t, uint16_t

from .kernel_calls cimport BLOCK_ROWS, INT32, LONGEST_SHORT_ROW, ROWS, Block

cdef enum:
    SAMPLES = 12
    FAR = 12000  # columns; a third of as many as keep x and z in the second level


cdef inline uint16_t far_places(
    const Block* block, const int64_t* offsets, bint some_rows_stray
) noexcept nogil:
    """A bit for each. A column that shares a cache line with the one before it needs none."""
    cdef int k, sample, jumps, adjacent, found = 0, width = block.width
    cdef int64_t at
    cdef const int32_t* j = <const int32_t*> block.columns
    if (
        block.arrangement != ROWS or block.column_type != INT32 or block.rows < BLOCK_ROWS
        or width > LONGEST_SHORT_ROW
    ):
        return 0
    for k in range(width):
        jumps = adjacent = 0
        for sample in range(SAMPLES):
            at = offsets[1 + 21 * sample] + k
            jumps += not -FAR < j[at] - j[at - width] < FAR
            adjacent += k > 0 and -3 < j[at] - j[at - 1] < 3
        if 2 * adjacent < SAMPLES and (3 * jumps >= SAMPLES or (some_rows_stray and k)):
            found |= 1 << k
    return found
