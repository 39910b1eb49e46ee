# Arranges the columns of a factor that was found in sweeps of independent ones, for quick solves.

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from .triangular_calls cimport Segment

cdef enum:
    WINDOW = 512  # columns of one sweep that are sorted by length together
    LENGTH_CLASSES = 16
    SMALLEST_TILE_BITS = 13
    MOST_TILES = 256

cdef struct Entry:
    int32_t row
    float value

cdef struct Column:
    double pivot
    int64_t start
    int32_t vertex, length, sweep, tile


cdef inline void order_by_tiles(
    int32_t* order, Column* columns, int32_t count, const Entry* entries,
    uint8_t* earliest, Py_ssize_t vertices,
) noexcept nogil:
    """Each column goes to its vertex's tile, or to the last tile of a column that updates it.

    A solve then takes a tile of z through all the sweeps while it is in the cache. `earliest`, the
    first tile open to each vertex, starts at zero.
    """
    cdef int32_t[MOST_TILES + 1] starts
    cdef int32_t i, tile, bits = SMALLEST_TILE_BITS
    cdef int64_t k
    while vertices >> bits >= MOST_TILES:
        bits += 1
    memset(starts, 0, sizeof(starts))
    for i in range(count):
        tile = columns[i].tile = max(earliest[columns[i].vertex], columns[i].vertex >> bits)
        starts[tile + 1] += 1
        for k in range(columns[i].start, columns[i].start + columns[i].length):
            earliest[entries[k].row] = max(earliest[entries[k].row], tile)
    for i in range(MOST_TILES):
        starts[i + 1] += starts[i]
    for i in range(count):
        order[starts[columns[i].tile]] = i
        starts[columns[i].tile] += 1


cdef inline void pack_columns(
    Segment out, const int32_t* order, const Column* columns, const Entry* entries
) noexcept nogil:
    """Independent columns are grouped by length, so that the solves' branches are predictable.

    `order` may be `out.pivots`.
    """
    cdef const Column* column
    cdef int32_t[LENGTH_CLASSES + 2] starts
    cdef int32_t[WINDOW] window
    cdef Py_ssize_t i, k, lo = 0, hi, used = 0
    while lo < out.columns:
        hi = lo
        memset(starts, 0, sizeof(starts))
        while (
            hi < min(out.columns, lo + WINDOW)
            and columns[order[hi]].sweep == columns[order[lo]].sweep
        ):
            starts[min(columns[order[hi]].length, <int32_t> LENGTH_CLASSES) + 1] += 1
            hi += 1
        for k in range(LENGTH_CLASSES):
            starts[k + 1] += starts[k]
        for i in range(lo, hi):
            k = min(columns[order[i]].length, <int32_t> LENGTH_CLASSES)
            window[starts[k]] = order[i]
            starts[k] += 1
        for i in range(lo, hi):
            column = &columns[window[i - lo]]
            out.pivots[i], out.lengths[i] = column.vertex, column.length
            out.inverse_d[i] = 1 / column.pivot
            for k in range(column.length):
                out.rows[used] = entries[column.start + k].row
                (<float*> out.values)[used] = entries[column.start + k].value
                used += 1
        lo = hi
