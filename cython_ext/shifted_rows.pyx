"""Stores a block whose rows repeat the row before, one column on, as those of grids do."""

from libc.stdint cimport INT32_MAX
from libc.string cimport memmove, memset

from .arrays cimport take
from .kernel_calls cimport (
    BLOCK_ROWS, DIAGONALS, FLOAT32, MOST_DIAGONALS, STAIR, STAIRS, STENCILS, Grouped, Stencil, Tap
)
from .values cimport first_break, fits_single, stored_t

# A stencil's entries are stored once, in 16 bytes each, if they stand for this many of the matrix.
cdef int64_t STENCIL_USES = 6

cdef struct Stair:  # up to STAIR rows of a block, each the one before it moved one column on
    int32_t start, end


cdef inline int shifted_end(
    const Block* block, const int64_t* offsets, const column_t* j, int row, int end
) noexcept nogil:
    """The first row before `end` that is not this one moved along, whatever its values."""
    cdef int64_t k, start = offsets[row], width = offsets[row + 1] - start
    cdef int last = end - 1 if block.width else row
    if row + 1 < end and width and offsets[row + 2] > start + width:
        if j[start + width] != j[start] + 1:  # as in most matrices
            return row + 1
    while last + 1 < end and offsets[last + 2] - offsets[last + 1] == width:
        last += 1
    k = first_break(j, width, 1, start + width, offsets[last + 1])
    return last + 1 if k == offsets[last + 1] else row + <int> ((k - start) // width)


cdef inline int place_of(int64_t start, const int64_t* starts, int count, int d) noexcept nogil:
    """In ascending `starts`. The search begins at d, so a sorted row passes over them once."""
    if d and starts[d - 1] >= start:
        d = 0
    while d < count and starts[d] < start:
        d += 1
    return d


cdef int find_diagonals(
    const Block* block, const int64_t* offsets, const column_t* j, int64_t most,
    int64_t* starts, int32_t* ends,
) noexcept nogil:
    """The distinct values of column - row, ascending, if there are at most `most`; else 0.

    `ends` gets the end of each run of shifted rows, at the place of its first.
    """
    cdef int64_t k
    cdef int i = 0, d, count = 0
    while i < block.rows:
        ends[i], d = shifted_end(block, offsets, j, i, block.rows), 0
        for k in range(offsets[i], offsets[i + 1]):
            d = place_of(j[k] - i, starts, count, d)
            if d == count or starts[d] != j[k] - i:
                if count >= min(most, <int64_t> MOST_DIAGONALS):
                    return 0
                memmove(starts + d + 1, starts + d, (count - d) * sizeof(int64_t))
                starts[d] = j[k] - i
                count += 1
        i = ends[i]
    return count


cdef void fill_diagonals(
    const Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    const int32_t* ends, stored_t* stored,
) noexcept nogil:
    cdef const int64_t* starts = <const int64_t*> block.columns
    cdef int32_t i = 0, end, k, d, row, length
    cdef const floating* source
    cdef stored_t* target
    memset(stored, 0, block.width * block.rows * sizeof(stored_t))
    while i < block.rows:
        end, length, d = ends[i], offsets[i + 1] - offsets[i], 0
        for k in range(length):
            d = place_of(j[offsets[i] + k] - i, starts, block.width, d)
            source, target = v + offsets[i] + k, stored + d * block.rows + i
            for row in range(end - i):
                target[row] = <stored_t> source[row * length]
        i = end


cdef void store_diagonals(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    const int64_t* found, int count, const int32_t* ends, Py_ssize_t cols, char** arena,
) noexcept nogil:
    cdef int d
    cdef int64_t* starts = <int64_t*> take(arena, count * sizeof(int64_t))
    for d in range(count):
        starts[d] = found[d]
    block.first_column = max(found[0], 0)
    block.last_column = min(found[count - 1] + block.rows, cols) - 1
    block.arrangement, block.width, block.columns = DIAGONALS, count, starts
    if fits_single(v, offsets[0], offsets[block.rows]):
        block.values, block.value_type = take(arena, 4 * count * block.rows), FLOAT32
        fill_diagonals(block, offsets, j, v, ends, <float*> block.values)
    else:
        block.values = take(arena, 8 * count * block.rows)
        fill_diagonals(block, offsets, j, v, ends, <double*> block.values)


cdef inline int stencil_end(
    const int64_t* offsets, const floating* v, int row, int end
) noexcept nogil:
    """The first row before `end` with other values than this one; they are equally long."""
    cdef int64_t start = offsets[row], width = offsets[row + 1] - start
    cdef int64_t k = first_break(v, width, 0, start + width, offsets[end])
    return end if k == offsets[end] else row + <int> ((k - start) // width)


cdef bint try_stencils(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v, char** arena
) noexcept nogil:
    cdef Stencil[BLOCK_ROWS] found
    cdef int64_t k, width, count = 0, taps = 0, row = 0, shifted = 0
    cdef int64_t most = min((offsets[block.rows] - offsets[0]) // STENCIL_USES, 1 << 20)
    while row < block.rows:
        width = offsets[row + 1] - offsets[row]
        if taps + width + count >= most or STENCIL_USES * count > block.rows:
            return False
        if row == shifted:
            shifted = shifted_end(block, offsets, j, row, block.rows)
        found[count] = Stencil(row, stencil_end(offsets, v, row, shifted), taps, width)
        row, taps, count = found[count].end, taps + width, count + 1
    cdef Stencil* stencils = <Stencil*> take(arena, count * sizeof(Stencil))
    cdef Tap* tap = <Tap*> take(arena, taps * sizeof(Tap))
    block.arrangement, block.columns, block.values = STENCILS, stencils, tap
    for row in range(count):
        stencils[row] = found[row]
        for k in range(offsets[found[row].start], offsets[found[row].start + 1]):
            tap[0] = Tap(j[k], v[k])
            tap += 1
    return True


cdef (int, int) find_stairs(
    const Block* block, const int64_t* offsets, const column_t* j, int64_t most, Stair* stairs
) noexcept nogil:
    """Their number and the longest row's length, or zeros if they take over `most` entries."""
    cdef int64_t k, length, width = 0
    cdef int row = 0, end, count = 0
    while row < block.rows:
        length = offsets[row + 1] - offsets[row]
        end = shifted_end(block, offsets, j, row, min(row + STAIR, block.rows))
        stairs[count], count, width = Stair(row, end), count + 1, max(width, length)
        if not 0 < length <= 255 or width * (STAIR * count + block.rows - end) > most:
            return 0, 0
        for k in range(offsets[end - 1], offsets[end]):
            if j[k] < STAIR - 1:  # its zeros would lie before column 0
                return 0, 0
        row = end
    return count, <int> width


cdef void fill_stair(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v, Stair stair,
    int32_t* places, stored_t* stored,
) noexcept nogil:
    """Zeros stand in for the rows before a short stair, and for the entries after a short row."""
    cdef int64_t k, lane, start = offsets[stair.start], length = offsets[stair.start + 1] - start
    cdef int32_t missing = STAIR - (stair.end - stair.start)
    places[0] = stair.start - missing
    for k in range(block.width):
        places[1 + k] = <int32_t> j[start + min(k, length - 1)] - missing
        block.first_column = min(block.first_column, <int64_t> places[1 + k])
        for lane in range(STAIR):
            stored[STAIR * k + lane] = (
                <stored_t> v[start + (lane - missing) * length + k]
                if lane >= missing and k < length else 0
            )


cdef void fill_stairs(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    const Stair* stairs, int count, stored_t* stored,
) noexcept nogil:
    """Short stairs go first, from the last, so that those stored later overwrite their zeros.
    That also keeps them apart from the stairs they overlap, whose stores a load would wait for."""
    cdef int32_t* places = <int32_t*> block.columns + 1
    cdef Stair stair
    cdef int k
    for k in range(-count, count):
        stair = stairs[-1 - k if k < 0 else k]
        if (stair.end - stair.start < STAIR) == (k < 0):
            fill_stair(block, offsets, j, v, stair, places, stored)
            places, stored = places + 1 + block.width, stored + STAIR * block.width


cdef bint try_stairs(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v, int64_t most,
    char** arena,
) noexcept nogil:
    cdef Stair[BLOCK_ROWS] found
    cdef int count, width
    count, width = find_stairs(block, offsets, j, most, found)
    if count == 0:
        return False
    cdef bint single = fits_single(v, offsets[0], offsets[block.rows])
    cdef int64_t place_bytes = 4 * (1 + count * (1 + width))
    cdef int64_t value_bytes = (4 if single else 8) * STAIR * count * width
    if place_bytes + value_bytes > 12 * (offsets[block.rows] - offsets[0]) + <int> sizeof(Grouped):
        return False
    cdef int32_t* places = <int32_t*> take(arena, place_bytes)
    places[0] = count
    block.arrangement, block.width, block.columns = STAIRS, width, places
    block.values = take(arena, value_bytes)
    if single:
        block.value_type = FLOAT32
        fill_stairs(block, offsets, j, v, found, count, <float*> block.values)
    else:
        fill_stairs(block, offsets, j, v, found, count, <double*> block.values)
    return True


cdef bint try_shifted(
    Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    Py_ssize_t cols, char** arena,
) noexcept nogil:
    """As stencils, diagonals or stairs, unless each would be padded by more than half."""
    if try_stencils(block, offsets, j, v, arena):
        return True
    cdef int64_t[MOST_DIAGONALS] starts
    cdef int32_t[BLOCK_ROWS] ends
    cdef int64_t most = 3 * (offsets[block.rows] - offsets[0]) // 2
    cdef int count = find_diagonals(block, offsets, j, most // block.rows, starts, ends)
    if count:  # stairs take their place only by being a fifth smaller
        most = 4 * count * block.rows // 5
    if cols <= INT32_MAX and try_stairs(block, offsets, j, v, most, arena):
        return True
    if count:
        store_diagonals(block, offsets, j, v, starts, count, ends, cols, arena)
    return count > 0
