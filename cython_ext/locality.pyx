"""Chooses, from samples of a matrix, the layout in which its products miss the cache least."""

from libc.stdint cimport int64_t

from .arrays cimport longs
from .kernel_calls cimport BLOCK_ROWS

import numpy as np

from . import cpu

cdef enum:
    SAMPLE = 32768  # entries
    LINES = 2048    # of 8 columns each, in the cache that is imagined
    FEW_LINES = 256  # and in one that is the first level's share for x

# Long rows that hop about in this many columns are tiled, however seldom each column is used.
cdef int64_t WIDE_FROM_COLUMNS = 65536
cdef int64_t LONG_FROM = 16

# Otherwise, x and z must overflow the second level, and this share of entries miss the first.
cdef int64_t MISSING_FROM_COLUMNS = 40000
cdef int64_t LOOKING_AHEAD_FROM_COLUMNS = 200000
cdef int64_t FAR_FROM_COLUMNS = 300000
cdef int64_t SORTING_FROM_LENGTH = 3  # shorter rows gain less than reordering y costs
cdef int64_t TILING_FROM_LENGTH = 3  # rows of two are cheaper to read once
cdef double LOOKING_AHEAD_FROM = 0.04
cdef double SORTING_FROM = 0.1
cdef double RENUMBERING_FROM = 0.04  # a node's several unknowns share their misses
cdef double FAR_FROM = 0.1
cdef double TILING_FROM = 0.2
# Of a row. Beyond this, even the tallest shelf would seldom use a cache line of x twice.
cdef double TILING_UP_TO_COLUMNS_PER_ENTRY = 160000

# x and z are interleaved if together they fill the first level twice, and are used this often.
cdef int64_t PAIRING_FROM_COLUMNS = 6000
cdef int64_t PAIRING_FROM_USES = 3  # of a column by each thread, while a miss is cheap
cdef int64_t PAIRING_FROM_NONZEROS = 300000
cdef double PAIRING_FROM = 0.25  # misses in FEW_LINES; fours that straddle no line gain nothing
cdef int64_t PAIRS_BEAT_TILES_UP_TO = 100000  # columns
cdef int64_t PAIRS_BEAT_TILES_FROM_USES = 20

cdef int64_t TILES_BEAT_NEAR_PAIRS_FROM_LENGTH = 20
cdef int CORES_AT_A_THIRD_LEVEL = 8

cdef double GOLDEN_RATIO = 1.618033988749895  # its multiples keep in step with no grid


cdef double miss_rate(matrix, int lines=LINES) except -1:
    """The share of entries whose column would evict another from a small direct-mapped cache."""
    cdef int64_t[LINES] held
    cdef int64_t line, slot, misses = 0, counted = 0
    cdef Py_ssize_t k, quarter, bits = int(lines - 1).bit_length()
    for quarter in range(1, 4):
        sample = matrix.columns[quarter * matrix.nnz // 4:][:SAMPLE].astype(np.int64)
        for k in range(LINES):
            held[k] = -1
        for k in range(len(sample)):
            line = longs(sample)[k] // 8
            slot = (line + 97 * (line >> bits)) & (lines - 1)  # a grid's planes must not collide
            misses += held[slot] >= 0 and held[slot] != line
            held[slot] = line
        counted += len(sample)
    return <double> misses / max(counted, 1)


cdef bint hops_within_rows(matrix) except -1:
    places = np.random.default_rng(0).integers(1, matrix.nnz, 500)
    return np.mean(np.abs(matrix.columns[places] - matrix.columns[places - 1]) > 8) > 0.25


def misses_the_cache(matrix):
    """Whether x overflows the second level, and the columns jump about in it."""
    return matrix.shape[1] >= MISSING_FROM_COLUMNS and miss_rate(matrix) > RENUMBERING_FROM


def has_far_columns(matrix):
    """Whether x is several times the second level, and is read all over."""
    return matrix.shape[1] >= FAR_FROM_COLUMNS and miss_rate(matrix) > FAR_FROM


def has_narrow_rows_in_no_order(matrix):
    """Whether most rows span few columns, or all the same number, yet lie far from the last."""
    if max(matrix.shape) >= 2**31 or not matrix.nnz:
        return False
    offsets, columns = matrix.offsets, matrix.columns
    rows = np.searchsorted(offsets, np.arange(1, 256) * matrix.nnz // 256, "right") - 1
    firsts = columns[offsets[rows]]
    spans = columns[offsets[rows + 1] - 1] - firsts
    jumps = np.abs(firsts - columns[offsets[np.maximum(rows - 1, 0)]])
    reach = np.where(spans == np.median(spans), np.minimum(spans, 8 * LINES - 1), spans)
    return bool(np.count_nonzero((reach < 8 * LINES) & (jumps > reach + 64)) > 128)


def data_and_regulariser(matrix):
    """The upper and lower rows, each with its layout, if one lot is scattered and needs its own.

    The other's rows each start and end near those of the row before.
    """
    cdef int64_t rows = matrix.shape[0], cols = matrix.shape[1]
    if not MISSING_FROM_COLUMNS <= cols < min(rows, matrix.nnz // 2):
        return None
    offsets, columns = matrix.offsets, matrix.columns
    sampled = np.arange(BLOCK_ROWS // 2, rows - 1, BLOCK_ROWS)
    before, start, end = (offsets[sampled + k].clip(1, matrix.nnz - 1) for k in (-1, 0, 1))
    jumps = np.abs(columns[start] - columns[before]), np.abs(columns[end - 1] - columns[start - 1])
    balance = np.cumsum(np.where(np.maximum(*jumps) > 8 * FEW_LINES, 1, -1))
    agreement = 2 * balance - balance[len(balance) - 1]  # with scattered rows above each cut
    cdef int64_t above = np.abs(agreement).argmax() + 1, shorter = min(above, len(sampled) - above)
    if shorter < 4 or len(sampled) - abs(agreement[above - 1]) > len(sampled) // 10 + shorter // 2:
        return None
    cut = above * BLOCK_ROWS
    lots = [
        (lot, best_layout(lot, True, False))
        for lot in (matrix.rows_between(0, cut), matrix.rows_between(cut, rows))
    ]
    data, layout = lots[int(agreement[above - 1] < 0)]
    return lots if data.nnz >= cols and layout in ("sorted rows", "tiles") else None


def spread_over(size, draws):
    """A place below `size` for each of the consecutive integers `draws`."""
    return (draws * GOLDEN_RATIO % 1 * size).astype(np.int64)


cdef bint rises_by_row(matrix, entries, int rise) except -1:
    """Whether most `entries` exceed those at the same place of the row before by `rise`."""
    offsets = matrix.offsets
    places = spread_over(matrix.nnz, np.arange(1, 41))
    rows = np.searchsorted(offsets, places, "right") - 1
    above = np.maximum(places - (offsets[rows + 1] - offsets[rows]), 0)
    return np.count_nonzero(entries[places] == entries[above] + rise) >= 34


def lies_on_diagonals(matrix):
    """Whether most entries lie in rows that repeat the row before, one column on."""
    return rises_by_row(matrix, matrix.columns, 1)


def repeats_its_values(matrix):
    """On diagonals, those are then stored once for many rows."""
    return rises_by_row(matrix, matrix.values, 0)


def suits_pairs(matrix, int parts):
    cdef int64_t rows = matrix.shape[0], cols = matrix.shape[1]
    cdef int64_t uses = PAIRING_FROM_USES if cols < LOOKING_AHEAD_FROM_COLUMNS else 1
    return (
        rows > cols >= PAIRING_FROM_COLUMNS
        and matrix.nnz >= max(PAIRING_FROM_NONZEROS, uses * parts * cols)
        and matrix.values.itemsize == 8 and miss_rate(matrix, FEW_LINES) > PAIRING_FROM
    )


def pairs_beat_copies(matrix, int parts):
    """Whether no copy in a better order would repay its making.

    That takes a fast third level. It must hold the pairs with half of it left for the matrix to
    stream through, or half of the pairs if enough of the others can be on their way.
    """
    cdef int64_t pairs_bytes = 16 * min(parts, CORES_AT_A_THIRD_LEVEL) * matrix.shape[1]
    if cpu.AWAITS_MANY_LINES:
        return pairs_bytes <= 2 * cpu.NEAR_THIRD_LEVEL_BYTES
    return (
        2 * pairs_bytes <= cpu.NEAR_THIRD_LEVEL_BYTES
        and matrix.nnz < TILES_BEAT_NEAR_PAIRS_FROM_LENGTH * matrix.shape[0]
    )


cdef bint pairs_beat_tiles(matrix) except -1:
    """Tiles, unlike rows, do not mind uneven lengths."""
    if matrix.nnz < TILING_FROM_LENGTH * matrix.shape[0]:
        return True
    if matrix.shape[1] > min(PAIRS_BEAT_TILES_UP_TO, matrix.nnz // PAIRS_BEAT_TILES_FROM_USES):
        return False
    return np.count_nonzero(np.diff(matrix.offsets[matrix.shape[0] // 2:][:1000], 2)) < 100


def best_layout(matrix, bint both_ways, bint is_paired):
    """`both_ways` is for products with both A and A', where each row's columns ascend."""
    cdef int64_t rows = matrix.shape[0], cols = matrix.shape[1], nonzeros = matrix.nnz
    if (
        both_ways and cols >= max(WIDE_FROM_COLUMNS, 2 * rows)
        and nonzeros >= max(LONG_FROM * rows, 2 * cols) and hops_within_rows(matrix)
    ):
        return "tiles"
    if not MISSING_FROM_COLUMNS <= cols <= (nonzeros if both_ways else nonzeros // 4):
        return "blocks"
    cdef double misses = miss_rate(matrix)
    if (
        both_ways and rows != cols and misses > SORTING_FROM
        and nonzeros >= SORTING_FROM_LENGTH * rows and has_narrow_rows_in_no_order(matrix)
    ):
        return "sorted rows"
    if cols > nonzeros // 4:
        return "blocks"
    if both_ways and nonzeros < TILING_FROM_LENGTH * rows and cols < LOOKING_AHEAD_FROM_COLUMNS:
        return "blocks"
    if is_paired and pairs_beat_tiles(matrix):
        return "blocks"
    if misses > TILING_FROM and cols <= TILING_UP_TO_COLUMNS_PER_ENTRY * nonzeros / rows:
        return "tiles"
    if misses > LOOKING_AHEAD_FROM and cols >= LOOKING_AHEAD_FROM_COLUMNS:
        return "blocks, looking ahead"
    return "blocks"
