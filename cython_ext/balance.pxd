# What repacked blocks cost, so that threads get equal shares of data rows and of cheap stencils.

from libc.stdint cimport int64_t

from .kernel_calls cimport BLOCK_ROWS, DENSE_ROWS, DIAGONALS, GROUPED, ROWS, STAIRS, STENCILS, Block


cdef inline int64_t length_changes(const Block* block, const int64_t* offsets) noexcept nogil:
    """From one row to the next. Each is likely to be mispredicted."""
    cdef int64_t i, changes = 0
    for i in range(1, 0 if block.width else block.rows):
        changes += offsets[i + 1] - offsets[i] != offsets[i] - offsets[i - 1]
    return changes


cdef inline double block_work(const Block* block, const int64_t* offsets) noexcept nogil:
    """In nonzeros of plain rows. `offsets` starts at the block's first row."""
    cdef double entries = offsets[block.rows] - offsets[0]
    cdef int64_t i
    if block.arrangement == STENCILS:
        return 0.2 * entries + 0.3 * block.rows
    if block.arrangement in (DIAGONALS, STAIRS):
        return 0.45 * entries + 0.3 * block.rows
    if block.arrangement == DENSE_ROWS:
        return 0.35 * entries + 2.5 * block.rows
    if block.arrangement == GROUPED:
        return entries + 2.5 * block.rows
    if block.arrangement != ROWS:
        return 0.6 * entries + block.rows
    for i in range(block.width if block.far_places else 0):
        entries += 2 * block.rows * (block.far_places >> i & 1)
    return entries + 1.5 * block.rows + 7 * length_changes(block, offsets)


cdef inline void split_blocks(
    const double* work, const int64_t* offsets, Py_ssize_t rows, int parts, Py_ssize_t* bounds
) noexcept nogil:
    """Cut rows into parts of equal work. Within a block it goes by nonzeros."""
    cdef Py_ssize_t number, row, first, end, count = (rows + BLOCK_ROWS - 1) // BLOCK_ROWS
    cdef double goal, total = 0.0, done = 0.0
    cdef int part
    for number in range(count):
        total += work[number]
    number = 0
    for part in range(1, parts):
        while number + 1 < count and done + work[number] < total * part / parts:
            done, number = done + work[number], number + 1
        row = first = number * BLOCK_ROWS
        end = min(first + BLOCK_ROWS, rows)
        goal = (total * part / parts - done) / work[number] * (offsets[end] - offsets[first])
        while row < end and offsets[row] + offsets[row + 1] - 2 * offsets[first] < 2 * goal:
            row += 1
        bounds[part] = row
