"""Finds the fastest exact way to store each block of rows."""

from cython cimport floating
from libc.stdint cimport INT32_MAX, INT64_MAX, UINT16_MAX, int32_t, uint16_t

from .arrays cimport column_t, prefetch, take
from .borders cimport try_border
from .kernel_calls cimport (
    ALL_ONES, BLOCK_ROWS, DENSE_ROWS, FLOAT32, FLOAT64, FOURS, GROUPED, INT32, INT64, LOOK_AHEAD,
    MOST_DIAGONALS, ROWS, UINT16, Grouped,
)
from .pages cimport HUGE_PAGES_FROM, give_back
from .parallel cimport MAX_PARTS, parts_for, split_rows
from .relay cimport Leg, is_first, run_relay, stretch
from .row_groups cimport try_groups
from .shifted_rows cimport try_shifted
from .values cimport first_break, fits_single, stored_t

from .cpu import SECOND_LEVEL_BYTES

ctypedef fused short_column_t:
    uint16_t
    int32_t

# Fewer nonzeros stay in the cache, where narrow types only add conversions.
cdef int64_t NARROWING_FROM = 50000

# The processor follows a few dozen pages, and loses track of a large matrix's own arrays when x is
# read all over this many columns. Long rows outrun it.
cdef int64_t READING_AHEAD_FROM = 400000  # nonzeros
cdef int64_t SCATTERED_OVER = 8192
cdef int64_t LONG_ROW = 16

# Columns. The pairs of fewer lie in the second level; a larger cache is slow enough to fetch from.
cdef int64_t FETCHING_PAIRS_FROM = min(SECOND_LEVEL_BYTES, 2**20) // (2 * sizeof(double))

# Where copies go. Columns lie apart, so that looking ahead leads from one block's to the next's.
cdef struct Arena:
    char* columns
    char* rest

cdef struct Job:
    Block* blocks
    const int64_t* offsets
    Py_ssize_t rows, cols
    Block whole
    bint is_sorted, surveying
    char* arena  # NULL if nothing may be copied
    Py_ssize_t[MAX_PARTS + 1] bounds
    Arena[MAX_PARTS] filled  # how far each part has used its share of the arena


cdef int64_t other_bytes(const int64_t* offsets, Py_ssize_t rows) noexcept nogil:
    """Enough for the blocks before row `rows`: at most 1.5 padded float64 for each entry.

    Each diagonal also has a start, which a full block's rows share. A block has sizeof(Grouped)
    to spare.
    """
    cdef int64_t padded = 12 * offsets[rows], blocks = (rows + BLOCK_ROWS - 1) // BLOCK_ROWS
    cdef int64_t starts = padded // BLOCK_ROWS + (8 * MOST_DIAGONALS if rows % BLOCK_ROWS else 0)
    return (padded + starts) // 64 * 64 + (256 + sizeof(Grouped) // 64 * 64) * blocks  # rounded


cdef int64_t arena_bytes(const int64_t* offsets, Py_ssize_t rows) noexcept nogil:
    """The columns come last, with room to look ahead from them."""
    return other_bytes(offsets, rows) + (offsets[rows] + LOOK_AHEAD) * sizeof(int32_t)


cdef void survey(
    Block* block, const int64_t* offsets, const column_t* j, bint is_sorted
) noexcept nogil:
    cdef int64_t k, width = offsets[1] - offsets[0], varies = 0, first = INT64_MAX, last = -1
    cdef Py_ssize_t i
    for i in range(block.rows):
        varies |= (offsets[i + 1] - offsets[i]) ^ width
    for i in range(block.rows if is_sorted else 0):
        if offsets[i + 1] > offsets[i]:
            prefetch(j + offsets[i] + 512)
            prefetch(offsets + i + BLOCK_ROWS)
            first = min(first, <int64_t> j[offsets[i]])
            last = max(last, <int64_t> j[offsets[i + 1] - 1])
    if not is_sorted:
        for k in range(offsets[0], offsets[block.rows]):
            first, last = min(first, <int64_t> j[k]), max(last, <int64_t> j[k])
    block.first_column, block.last_column = first, last
    block.width = 0 if varies or width > 255 else width


cdef bint try_runs(
    Block* block, const int64_t* offsets, const int32_t* j, Arena* arena
) noexcept nogil:
    """For sorted rows. Without an arena, their columns may be overwritten."""
    cdef int32_t* firsts
    cdef int64_t k, length, gapless = 0, ragged = 0, start = offsets[0], end = offsets[block.rows]
    cdef int i
    if 0 < block.width <= 16 and block.width % 4:
        return False
    for i in range(block.rows):
        length = offsets[i + 1] - offsets[i]
        ragged |= length % 4
        if length > 16 and j[offsets[i + 1] - 1] - j[offsets[i]] == length - 1:
            gapless += length
    if 4 * gapless > 3 * (end - start):
        block.arrangement = DENSE_ROWS
    elif not ragged and block.value_type == FLOAT64:
        k = start
        while k < end and j[k + 3] - j[k] == 3:
            k += 4
        if k == end:
            firsts = <int32_t*> (take_columns(arena, end - start) if arena else <void*> (j + start))
            for k in range((end - start) // 4):
                firsts[k] = j[start + 4 * k]
            block.arrangement, block.columns = FOURS, firsts
    return block.arrangement != ROWS


cdef inline (int64_t, int64_t) run_of(
    const Block* block, const int64_t* offsets, const Grouped* grouped, Py_ssize_t i
) noexcept nogil:
    """The entries that are stored next: those of a row if the rows are grouped, or else all."""
    if grouped == NULL:
        return offsets[0], offsets[block.rows]
    return offsets[grouped.order[i]], offsets[grouped.order[i] + 1]


cdef void copy_columns(
    Block* block, const int64_t* offsets, const Grouped* grouped, const column_t* j,
    short_column_t* target,
) noexcept nogil:
    cdef column_t base = <column_t> block.first_column if short_column_t is uint16_t else 0
    cdef int64_t i, k, start, end
    block.columns = target - offsets[0]
    block.column_type = UINT16 if short_column_t is uint16_t else INT32
    for i in range(block.rows if grouped else 1):
        start, end = run_of(block, offsets, grouped, i)
        for k in range(end - start):
            target[k] = <short_column_t> (j[start + k] - base)
        target += end - start


cdef void copy_values(
    Block* block, const int64_t* offsets, const Grouped* grouped, const floating* v,
    stored_t* target,
) noexcept nogil:
    cdef int64_t i, k, start, end
    block.values = target - offsets[0]
    block.value_type = FLOAT32 if stored_t is float else FLOAT64
    for i in range(block.rows if grouped else 1):
        start, end = run_of(block, offsets, grouped, i)
        for k in range(end - start):
            target[k] = <stored_t> v[start + k]
        target += end - start


cdef inline void* take_columns(Arena* arena, int64_t bytes) noexcept nogil:
    cdef char* start = arena.columns
    arena.columns += (bytes + 3) // 4 * 4
    return start


cdef void store_rows(
    Job* job, Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    Arena* arena,
) noexcept nogil:
    """In the narrowest types, and by their lengths where that pays."""
    cdef int64_t k = offsets[0], end = offsets[block.rows], size = end - k
    cdef bint is_large = job.offsets[job.rows] >= NARROWING_FROM, fits = job.cols <= INT32_MAX
    cdef char** rest = &arena.rest
    cdef Grouped* grouped = try_groups(block, offsets, rest) if fits else NULL
    if is_large and block.last_column - block.first_column <= UINT16_MAX:
        copy_columns(block, offsets, grouped, j, <uint16_t*> take_columns(arena, 2 * size))
    elif grouped:
        copy_columns(block, offsets, grouped, j, <int32_t*> take_columns(arena, 4 * size))
    if v[k] == 1 and first_break(v, 1, 0, k + 1, end) == end:
        block.value_type = ALL_ONES
    elif floating is double and is_large and fits_single(v, offsets[0], end):
        copy_values(block, offsets, grouped, v, <float*> take(rest, 4 * size))
    elif grouped:
        copy_values(block, offsets, grouped, v, <floating*> take(rest, sizeof(floating) * size))
    if grouped:
        grouped.rows = block[0]
        block.arrangement, block.columns = GROUPED, grouped


cdef void repack(
    Job* job, Block* block, const int64_t* offsets, const column_t* j, const floating* v,
    Arena* arena,
) noexcept nogil:
    if try_shifted(block, offsets, j, v, job.cols, &arena.rest):
        return
    if column_t is int32_t:
        if job.is_sorted and try_runs(block, offsets, j, arena):
            return
    if not (job.is_sorted and try_border(block, offsets, &arena.rest)):
        store_rows(job, block, offsets, j, v, arena)


cdef void treat(Job* job, Py_ssize_t number, const column_t* j, Arena* arena) noexcept nogil:
    cdef Block* block = &job.blocks[number]
    cdef const int64_t* offsets = job.offsets + number * BLOCK_ROWS
    if job.surveying:
        block[0] = job.whole
        block.rows = min(<Py_ssize_t> BLOCK_ROWS, job.rows - number * BLOCK_ROWS)
        survey(block, offsets, j, job.is_sorted)
        block.has_sequel = offsets[block.rows] + LOOK_AHEAD <= job.offsets[job.rows]
        block.fetches_pairs = (
            block.has_sequel and block.last_column - block.first_column >= FETCHING_PAIRS_FROM
        )
        block.reads_ahead = job.offsets[job.rows] >= READING_AHEAD_FROM and (
            block.last_column - block.first_column >= SCATTERED_OVER
            or offsets[block.rows] - offsets[0] >= LONG_ROW * block.rows
        )
    elif offsets[block.rows] == offsets[0]:
        return
    elif job.arena == NULL:
        if column_t is int32_t:
            try_runs(block, offsets, j, NULL)
    elif block.value_type == FLOAT32:
        repack(job, block, offsets, j, <const float*> block.values, arena)
    else:
        repack(job, block, offsets, j, <const double*> block.values, arena)


cdef inline Py_ssize_t first_block(const Job* job, int part) noexcept nogil:
    return (job.bounds[part] + BLOCK_ROWS - 1) // BLOCK_ROWS


cdef inline Arena share(const Job* job, int part) noexcept nogil:
    cdef Py_ssize_t row = min(first_block(job, part) * BLOCK_ROWS, job.rows)
    cdef char* columns = job.arena + other_bytes(job.offsets, job.rows)
    return Arena(
        columns + job.offsets[row] * sizeof(int32_t), job.arena + other_bytes(job.offsets, row)
    )


cdef void run_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t number, lo, hi
    cdef Arena arena = share(job, leg.part) if is_first(leg) else job.filled[leg.part]
    lo, hi = stretch(leg, first_block(job, leg.part), first_block(job, leg.part + 1), 1)
    for number in range(lo, hi):
        if job.whole.column_type == INT64:
            treat(job, number, <const int64_t*> job.whole.columns, &arena)
        else:
            treat(job, number, <const int32_t*> job.whole.columns, &arena)
    job.filled[leg.part] = arena


cdef void treat_blocks(Job* job, int threads) noexcept nogil:
    cdef int part, parts = parts_for(job.offsets[job.rows] + job.rows, threads)
    split_rows(job.offsets, job.rows, parts, job.bounds)
    run_relay(run_leg, job, parts, job.offsets[job.rows])
    if job.arena != NULL and arena_bytes(job.offsets, job.rows) >= HUGE_PAGES_FROM:
        for part in range(parts):
            give_back(job.filled[part].columns, share(job, part + 1).columns)
            give_back(job.filled[part].rest, share(job, part + 1).rest)


cdef void survey_blocks(
    Block* blocks, const int64_t* offsets, Py_ssize_t rows, Block whole, bint is_sorted, int threads
) noexcept nogil:
    """Point each block at the arrays of `whole`; record its range of columns and its width."""
    cdef Job job
    whole.arrangement, whole.far_places = ROWS, 0
    job.blocks, job.offsets, job.rows, job.whole = blocks, offsets, rows, whole
    job.is_sorted, job.surveying, job.arena = is_sorted, True, NULL
    treat_blocks(&job, threads)


cdef void repack_blocks(
    Block* blocks, const int64_t* offsets, Py_ssize_t rows, Py_ssize_t cols, bint is_sorted,
    char* arena, int threads,
) noexcept nogil:
    """Once, after the survey: copy what can be stored better into the arena.

    Without one, the matrix must be sorted and a copy of our own, which is changed where it is.
    """
    cdef Job job
    job.blocks, job.offsets, job.rows, job.cols, job.whole = blocks, offsets, rows, cols, blocks[0]
    job.is_sorted, job.surveying, job.arena = is_sorted, False, arena
    treat_blocks(&job, threads)
