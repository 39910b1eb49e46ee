# The middle of a threaded counting sort. Each part has `size` counts, and a margin behind them.

from libc.stdint cimport int64_t

from .parallel cimport MARGIN


cdef inline int64_t* counts_of(int64_t* counts, Py_ssize_t size, int part) noexcept nogil:
    return counts + part * (size + MARGIN)


cdef inline void counts_to_positions(
    int64_t* counts, Py_ssize_t size, int parts, int64_t* starts, const int64_t* upper_offsets
) noexcept nogil:
    """Each count becomes the place of its first item; `starts` gets the size + 1 keys' bounds.

    Given the offsets of an upper triangle, each key keeps room for its row, less the diagonal.
    """
    cdef Py_ssize_t key
    cdef int part
    cdef int64_t total = 0
    cdef int64_t* slot
    for key in range(size):
        starts[key] = total
        for part in range(parts):
            slot = counts_of(counts, size, part) + key
            slot[0], total = total, total + slot[0]
        if upper_offsets != NULL:
            total += upper_offsets[key + 1] - upper_offsets[key] - 1
    starts[size] = total
