"""Products with rows that are stored in tiles: one pass for A x, and one back for A'y."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from .arrays cimport prefetch
from .finish cimport finish
from .kernel_calls cimport (
    ALL_ONES, FLOAT32, GATHER, SCATTER, TILE_COLUMNS, Span, TileKernel, Tiles
)
from .values cimport One, times, value_t

cdef enum:
    LOOK_AHEAD = 128  # entries


cdef inline void add_tile(
    floating* z, const floating* x, const uint16_t* places, int to, const value_t* v, int64_t count,
    const floating* upcoming,
) noexcept nogil:
    """z[i] += v x[j], where i is half `to` of a place and j the other. Fetches `upcoming` too."""
    cdef const uint16_t* i = places + to
    cdef const uint16_t* j = places + 1 - to
    cdef const floating* fetched = upcoming + TILE_COLUMNS
    cdef Py_ssize_t c0, c1, c2, c3, c4, c5, c6, c7
    cdef floating x0, x1, x2, x3, x4, x5, x6, x7
    while count >= 8:
        prefetch(i + 2 * LOOK_AHEAD)
        if value_t is not One:
            prefetch(v + LOOK_AHEAD)
        if upcoming < fetched:
            prefetch(upcoming)
            prefetch(upcoming + 8)
            upcoming += 16
        # Places are read in groups; scatter.pxd says why.
        c0, c1, c2, c3, c4, c5, c6, c7 = i[0], i[2], i[4], i[6], i[8], i[10], i[12], i[14]
        x0, x1, x2, x3 = x[j[0]], x[j[2]], x[j[4]], x[j[6]]
        x4, x5, x6, x7 = x[j[8]], x[j[10]], x[j[12]], x[j[14]]
        z[c0] += times(v, 0, x0)
        z[c1] += times(v, 1, x1)
        z[c2] += times(v, 2, x2)
        z[c3] += times(v, 3, x3)
        z[c4] += times(v, 4, x4)
        z[c5] += times(v, 5, x5)
        z[c6] += times(v, 6, x6)
        z[c7] += times(v, 7, x7)
        i, j, v, count = i + 16, j + 16, v + 8, count - 8
    for c0 in range(count):
        z[i[2 * c0]] += times(v, c0, x[j[2 * c0]])


cdef void by_tiles(Span* span, const Tiles* tiles, const value_t* v, floating* z) noexcept nogil:
    cdef floating* t = <floating*> tiles.image
    cdef const floating* x
    cdef floating* target
    cdef const int64_t* starts = tiles.starts
    cdef Py_ssize_t tile
    if span.call.product == SCATTER:
        t = <floating*> span.call.y + span.lo
    else:
        memset(t, 0, (span.hi - span.lo) * sizeof(floating))
        for tile in range(tiles.count):
            x = <const floating*> span.call.x + tile * TILE_COLUMNS
            add_tile(
                t, x, <const uint16_t*> (tiles.places + starts[tile]), 0, v + starts[tile],
                starts[tile + 1] - starts[tile], x + TILE_COLUMNS,
            )
        finish(span, t, span.lo, span.hi - span.lo)
    if span.call.product != GATHER:
        for tile in range(tiles.count - 1, -1, -1):  # the last are still in the cache
            target = z + tile * TILE_COLUMNS
            add_tile(
                target, <const floating*> t, <const uint16_t*> (tiles.places + starts[tile]), 1,
                v + starts[tile], starts[tile + 1] - starts[tile],
                <const floating*> target - TILE_COLUMNS,
            )


cdef inline void choose_values(Span* span, const Tiles* tiles, floating* z) noexcept nogil:
    if tiles.value_type == ALL_ONES:
        by_tiles(span, tiles, <const One*> tiles.values, z)
    elif tiles.value_type == FLOAT32:
        by_tiles(span, tiles, <const float*> tiles.values, z)
    elif floating is double:  # float32 vectors meet only float32 matrices
        by_tiles(span, tiles, <const double*> tiles.values, z)


cdef void run(Span* span, const Tiles* tiles) noexcept nogil:
    if span.call.single:
        choose_values(span, tiles, <float*> span.z)
    else:
        choose_values(span, tiles, <double*> span.z)


cdef TileKernel kernel = run
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
