"""Rearranges the columns of an incomplete factor into runs of one length.

Substitution then foresees where each column ends, and neighbours do not wait for each other.
"""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .arrays cimport ints
from .triangular_calls cimport Segment, segment_of

import numpy as np

cdef enum:
    WINDOW = 1024  # columns; none leaves its own, which keeps the order's locality
    LENGTHS = 64   # longer columns count as one length


cdef inline void sort_by(
    const int32_t* keys, int32_t bound, int32_t count, const int32_t* given, int32_t* ordered
) noexcept nogil:
    """Stable, for keys below a bound of at most WINDOW."""
    cdef int32_t[WINDOW + 1] starts
    cdef int32_t k
    memset(starts, 0, (bound + 1) * sizeof(int32_t))
    for k in range(count):
        starts[keys[k] + 1] += 1
    for k in range(bound):
        starts[k + 1] += starts[k]
    for k in range(count):
        ordered[starts[keys[given[k]]]] = given[k]
        starts[keys[given[k]]] += 1


cdef int64_t arrange_window(
    Segment L, Segment out, int32_t first, int64_t entry, int32_t* earliest
) noexcept nogil:
    """A column's level is one above that of any in the window that updates its pivot. `earliest`
    holds that bound for each unknown, plus the window's first column. Returns the next entry."""
    cdef int32_t[WINDOW] levels, lengths, order, by_length
    cdef int64_t[WINDOW] starts
    cdef int32_t j, place, level, count = min(WINDOW, L.columns - first)
    cdef int64_t k, end = entry
    cdef const float* values = <const float*> L.values
    for j in range(count):
        level = max(earliest[L.pivots[first + j]], first)
        levels[j], lengths[j] = level - first, min(L.lengths[first + j], LENGTHS - 1)
        starts[j], order[j] = end, j
        end += L.lengths[first + j]
        for k in range(starts[j], end):
            earliest[L.rows[k]] = max(earliest[L.rows[k]], level + 1)
    sort_by(lengths, LENGTHS, count, order, by_length)
    sort_by(levels, count, count, by_length, order)
    for place in range(first, first + count):
        j = order[place - first]
        out.pivots[place], out.lengths[place] = L.pivots[first + j], L.lengths[first + j]
        out.inverse_d[place] = L.inverse_d[first + j]
        for k in range(starts[j], starts[j] + L.lengths[first + j]):
            out.rows[entry], (<float*> out.values)[entry] = L.rows[k], values[k]
            entry += 1
    return end


def in_runs(tuple segment, Py_ssize_t size):
    """The same factor, for a segment with float32 values among `size` unknowns."""
    arranged, earliest = tuple([np.empty_like(part) for part in segment]), np.zeros(size, np.int32)
    cdef Segment L = segment_of(segment), out = segment_of(arranged)
    cdef int32_t* bounds = ints(earliest)
    cdef int64_t entry = 0
    cdef Py_ssize_t window
    with nogil:
        for window in range((L.columns + WINDOW - 1) // WINDOW):
            entry = arrange_window(L, out, window * WINDOW, entry, bounds)
    return arranged
