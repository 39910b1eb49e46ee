"""Products with rows that are stored in tiles: one pass for A x, and one back for A'y."""

from cpython.pycapsule cimport PyCapsule_New
from cython cimport floating
from libc.stdint cimport int64_t
from libc.string cimport memset

from .arrays cimport prefetch
from .finish cimport finish
from .kernel_calls cimport (
    ALL_ONES, FLOAT32, GATHER, SCATTER, TILE_COLUMNS, Place, Span, TileKernel, Tiles
)
from .scatter cimport finish_loads
from .values cimport One, times, value_t

cdef enum:
    LOOK_AHEAD = 128  # entries


cdef inline size_t half(Place place, bint column) noexcept nogil:
    return place >> 16 if column else place & 0xFFFF


cdef inline void add_tile(
    floating* z, const floating* x, const Place* places, bint to_column, const value_t* v,
    int64_t count, const floating* upcoming,
) noexcept nogil:
    """z[row] += v x[column], or the other way round. Fetches the tile at `upcoming` too."""
    cdef const floating* fetched = upcoming + TILE_COLUMNS
    cdef size_t[8] targets
    cdef floating[8] terms
    cdef Py_ssize_t k
    while count >= 8:
        prefetch(places + LOOK_AHEAD)
        if value_t is not One:
            prefetch(v + LOOK_AHEAD)
        if upcoming < fetched:
            prefetch(upcoming)
            prefetch(upcoming + 8)
            upcoming += 16
        for k in range(8):  # places are read in groups; scatter.pxd says why
            targets[k], terms[k] = half(places[k], to_column), x[half(places[k], not to_column)]
        finish_loads()
        for k in range(8):
            z[targets[k]] += times(v, k, terms[k])
        places, v, count = places + 8, v + 8, count - 8
    for k in range(count):
        z[half(places[k], to_column)] += times(v, k, x[half(places[k], not to_column)])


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
                t, x, tiles.places + starts[tile], False, v + starts[tile],
                starts[tile + 1] - starts[tile], x + TILE_COLUMNS,
            )
        finish(span, t, span.lo, span.hi - span.lo)
    if span.call.product != GATHER:
        for tile in range(tiles.count - 1, -1, -1):  # the last are still in the cache
            target = z + tile * TILE_COLUMNS
            add_tile(
                target, <const floating*> t, tiles.places + starts[tile], True, v + starts[tile],
                starts[tile + 1] - starts[tile], <const floating*> target - TILE_COLUMNS,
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
