"""Storage for a matrix whose rows are scattered over more columns than the cache holds.

Rows are cut into shelves whose image fits the cache, and each shelf's entries are grouped by
column into tiles. x and A'y are then visited in order, once a shelf (after Buluç et al., 2009).
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from cython cimport floating
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from .arrays cimport address, column_t, longs, prefetch
from .kernel_calls cimport ALL_ONES, FLOAT32, FLOAT64, TILE_COLUMNS, Place, TileKernel
from .relay cimport run_relay, stretch

import numpy as np

from .cpu import kernel_capsule

cdef TileKernel kernel = <TileKernel> PyCapsule_GetPointer(kernel_capsule("tile_kernels"), NULL)

ctypedef fused item_t:
    Place
    float
    double

cdef enum:
    HAND = 512  # entries

# A shelf is as low as it can be while its entries outnumber the columns this many times.
cdef double USES_OF_A_COLUMN = 3.0
cdef Py_ssize_t LOWEST_SHELF = 4096
cdef Py_ssize_t TALLEST_SHELF = 65536


cdef inline Py_ssize_t first_row(const Shelves* job, int part, Py_ssize_t shelf) noexcept nogil:
    return job.bounds[part] + (job.bounds[part + 1] - job.bounds[part]) * shelf // job.count


cdef inline int64_t* starts_of(const Shelves* job, int part, Py_ssize_t shelf) noexcept nogil:
    return <int64_t*> job.tiles.starts + (part * job.count + shelf) * (job.tiles.count + 2)


cdef inline void deal(item_t* items) noexcept nogil:
    """Reorder a hand so that neighbours end up 8 places apart."""
    cdef item_t[HAND] old
    cdef int i, k
    memcpy(old, items, sizeof(old))
    for i in range(HAND // 8):
        for k in range(8):
            items[8 * i + k] = old[i + HAND // 8 * k]


cdef void part_rows(Place* places, floating* values, int64_t start, int64_t end) noexcept nogil:
    """Where a tile has several entries of a row in turn, each sum would wait for the last."""
    while start + HAND <= end:
        if (places[start + HAND - 1] & 0xFFFF) - (places[start] & 0xFFFF) < HAND // 2:
            deal(places + start)
            if values != NULL:
                deal(values + start)
        start += HAND


cdef void fill_shelf(
    const Shelves* job, int part, Py_ssize_t shelf, const column_t* j, const floating* v
) noexcept nogil:
    cdef Py_ssize_t i, tile, lo = first_row(job, part, shelf), hi = first_row(job, part, shelf + 1)
    cdef int64_t* position = starts_of(job, part, shelf) + 1  # ends as the next tile's start
    cdef Place* places = <Place*> job.tiles.places
    cdef floating* values = <floating*> job.tiles.values
    cdef int64_t k, place
    cdef size_t column
    cdef bint has_values = job.tiles.value_type != ALL_ONES
    for k in range(job.offsets[lo], job.offsets[hi]):
        position[<size_t> j[k] // TILE_COLUMNS + 1] += 1
    position[0] = starts_of(job, part, shelf)[0] = job.offsets[lo]
    for tile in range(job.tiles.count):
        position[tile + 1] += position[tile]
    for i in range(lo, hi):
        for k in range(job.offsets[i], job.offsets[i + 1]):
            column = j[k]
            place = position[column // TILE_COLUMNS]
            position[column // TILE_COLUMNS] = place + 1
            prefetch(places + place + 16)
            places[place] = <Place> (i - lo + (column % TILE_COLUMNS << 16))
            if has_values:
                prefetch(values + place + 8)
                values[place] = v[k]
    for tile in range(job.tiles.count):
        part_rows(places, values if has_values else NULL, position[tile - 1], position[tile])


cdef void fill_shelves(void* context, Leg leg) noexcept nogil:
    cdef const Shelves* job = <const Shelves*> context
    cdef const void* j = job.columns
    cdef Py_ssize_t shelf, lo, hi
    cdef int part = leg.part
    lo, hi = stretch(leg, 0, job.count, 1)
    for shelf in range(lo, hi):
        if job.long_columns and job.tiles.value_type == FLOAT32:
            fill_shelf(job, part, shelf, <const int64_t*> j, <const float*> job.values)
        elif job.long_columns:
            fill_shelf(job, part, shelf, <const int64_t*> j, <const double*> job.values)
        elif job.tiles.value_type == FLOAT32:
            fill_shelf(job, part, shelf, <const int32_t*> j, <const float*> job.values)
        else:
            fill_shelf(job, part, shelf, <const int32_t*> j, <const double*> job.values)


cdef void multiply_shelves(const Shelves* job, Leg leg, Span* span) noexcept nogil:
    cdef Tiles tiles = job.tiles
    cdef Py_ssize_t shelf, lo, hi
    tiles.image = <double*> tiles.image + leg.part * job.height
    lo, hi = stretch(leg, 0, job.count, 1)
    for shelf in range(lo, hi):
        tiles.starts = starts_of(job, leg.part, shelf)
        span.lo, span.hi = first_row(job, leg.part, shelf), first_row(job, leg.part, shelf + 1)
        kernel(span, &tiles)


cdef class Tiling:
    """Owns what `shelves` points to."""


cdef Tiling tiled(matrix, const Py_ssize_t* bounds, int parts):
    cdef Py_ssize_t rows = matrix.shape[0], cols = matrix.shape[1], longest = 1
    cdef double nonzeros = matrix.nnz
    cdef Py_ssize_t height = <Py_ssize_t> (USES_OF_A_COLUMN * cols * rows / nonzeros)
    cdef int part
    for part in range(parts):
        longest = max(longest, bounds[part + 1] - bounds[part])
    cdef Tiling tiling = Tiling()
    cdef Shelves* job = &tiling.shelves
    job.height = min(max(height, LOWEST_SHELF), TALLEST_SHELF)
    job.count, job.bounds = (longest + job.height - 1) // job.height, bounds
    job.offsets, job.values = longs(matrix.offsets), address(matrix.values)
    job.columns, job.long_columns = address(matrix.columns), matrix.columns.itemsize == 8
    job.tiles.count = (cols + TILE_COLUMNS - 1) // TILE_COLUMNS
    given = matrix.values
    if given[0] == 1 and given.min() == 1 == given.max():
        job.tiles.value_type, values = ALL_ONES, given
    else:
        job.tiles.value_type = FLOAT32 if given.itemsize == 4 else FLOAT64
        values = np.empty_like(given)
    starts = np.zeros((parts, job.count, job.tiles.count + 2), np.int64)
    places, images = np.empty(len(given), np.uint32), np.empty((parts, job.height))
    job.tiles.starts, job.tiles.places = longs(starts), <Place*> address(places)
    job.tiles.values, job.tiles.image = address(values), address(images)
    tiling.owned = starts, places, values, images
    with nogil:
        run_relay(fill_shelves, job, parts, job.offsets[rows])
    return tiling
