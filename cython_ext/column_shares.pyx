"""Deals blocks of rows to the threads by the columns that they touch, if each touches few.

Operators that are stacked, such as a blur above two differences, then pass over x and A'y once and
together. Each thread owns a range of A'y, so none needs a buffer. The few blocks that cross from
one range to another are left until the threads have finished.
"""

from .arrays cimport longs

import numpy as np

cdef Py_ssize_t SHARING_FROM_COLUMNS = 16384  # fewer stay in the cache in any order
cdef double NARROW = 0.1  # of the columns
cdef double TOLERATED_IMBALANCE = 1.15


cdef class Sharing:
    """Owns what `shares` points to."""


cdef Sharing shared_by_columns(const Block* blocks, work, Py_ssize_t cols, int parts):
    """None where that would not pay. `work` is that of each block."""
    cdef Py_ssize_t k, count = len(work)
    if cols < SHARING_FROM_COLUMNS:
        return None
    first, last = np.empty((2, count), np.int64)
    for k in range(count):
        longs(first)[k] = min(blocks[k].first_column, cols - 1)  # an empty one has none
        longs(last)[k] = blocks[k].last_column
    if 2 * work[last - first < NARROW * cols].sum() < work.sum():
        return None
    order = np.argsort(first, kind="stable")
    cuts = np.searchsorted(np.cumsum(work[order]), work.sum() * np.arange(1, parts) / parts)
    edges = np.concatenate([[0], first[order[cuts]] // 16 * 16, [cols]], dtype=np.int64)
    owner = np.searchsorted(edges, first, "right") - 1
    owner[last >= edges[owner + 1]] = parts
    loads = np.bincount(owner, work, parts + 1)
    if loads[:parts].max() + loads[parts] > TOLERATED_IMBALANCE * work.sum() / parts:
        return None
    order = order[np.argsort(owner[order], kind="stable")].astype(np.int64)
    starts = np.searchsorted(owner[order], np.arange(parts + 2)).astype(np.int64)
    cdef Sharing sharing = Sharing()
    sharing.owned = order, starts, edges
    sharing.shares = Shares(longs(order), longs(starts), longs(edges))
    return sharing
