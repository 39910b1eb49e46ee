"""Groups a graph's vertices by nearness: in levels, or in a domain for each thread."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from .arrays cimport Compressed, address, ints, prefetch, view

import numpy as np

cdef enum:
    LOOK_AHEAD = 8


cdef (int32_t, int32_t) breadth_first(
    Compressed A, const uint8_t* ignored, int32_t* queue, int32_t* seen, double most_waiting
) noexcept nogil:
    """Queue every vertex, with room for one more. Returns the most that waited at once, and the
    most levels of a connected set. Gives up when the first passes `most_waiting`.
    """
    cdef int32_t i, j, head = 0, tail = 0, unseen = 0, widest = 0
    cdef int32_t level = 0, level_end = 0, deepest = 0
    cdef int64_t k
    for i in range(A.rows):
        seen[i] = 0
    while head < A.rows and widest <= most_waiting:
        if head == tail:
            while seen[unseen]:
                unseen += 1
            queue[tail], seen[unseen] = unseen, 1
            tail, level = tail + 1, 0
        if head == level_end:
            level, level_end, deepest = level + 1, tail, max(deepest, level + 1)
        if head + 2 * LOOK_AHEAD < tail:
            prefetch(A.offsets + queue[head + 2 * LOOK_AHEAD])
            prefetch(A.columns + A.offsets[queue[head + LOOK_AHEAD]])
        i, widest = queue[head], max(widest, tail - head)
        head += 1
        if not ignored[i]:
            for k in range(A.offsets[i], A.offsets[i + 1]):
                j = A.columns[k]
                queue[tail] = j
                tail += 1 - seen[j]
                seen[j] = 1
    return widest, deepest


def by_distance(symmetric, ignored):
    """The vertices, the farthest from the first leading; about the size of the widest level; and
    the number of levels."""
    cdef Compressed A = view(symmetric)
    cdef const uint8_t* skip = <const uint8_t*> address(ignored)
    work = np.empty((2, A.rows + 1), np.int32)
    cdef int32_t* queue = ints(work)
    cdef int32_t widest, depth
    with nogil:
        widest, depth = breadth_first(A, skip, queue, queue + A.rows + 1, A.rows)
    return work[0, :A.rows][::-1].copy(), widest, depth


def nearest(symmetric, ignored, int32_t start, int32_t count):
    """The `count` vertices nearest `start`. When its connected set runs out, later ones follow."""
    cdef Compressed A = view(symmetric)
    cdef const uint8_t* skip = <const uint8_t*> address(ignored)
    count = min(count, A.rows)
    found, marks = np.empty(count, np.int32), np.zeros(A.rows, np.uint8)
    cdef int32_t* queue = ints(found)
    cdef uint8_t* seen = <uint8_t*> address(marks)
    cdef int32_t i, head = 0, tail = 0
    cdef int64_t k
    while tail < count:
        if head == tail:
            while seen[start]:
                start = (start + 1) % A.rows
            queue[tail], seen[start], tail = start, 1, tail + 1
        i, head = queue[head], head + 1
        if not skip[i]:
            for k in range(A.offsets[i], A.offsets[i + 1]):
                if tail < count and not seen[A.columns[k]]:
                    queue[tail], seen[A.columns[k]], tail = A.columns[k], 1, tail + 1
    return found


cdef bint mark_interiors(
    Compressed A, const uint8_t* ignored, const int32_t* owner, int32_t* domain, int parts,
    double largest_border,
) noexcept nogil:
    """False, and unfinished, if the border is larger."""
    cdef int32_t i, differs
    cdef int64_t k, border = 0
    for i in range(A.rows):
        differs = 0
        if not ignored[i]:
            for k in range(A.offsets[i], A.offsets[i + 1]):
                differs |= 0 if ignored[A.columns[k]] else owner[A.columns[k]] ^ owner[i]
        domain[i] = parts if differs else owner[i]
        border += differs != 0
        if border > largest_border:
            return False
    return True


def split(symmetric, ignored, int parts, double good_border, double largest_border):
    """The domain of each vertex, `parts` for the border; None if that would be too large.

    The interiors of two domains share no neighbour. Edges at `ignored` vertices do not count. Runs
    of consecutive vertices are taken if their border is good, else runs of a breadth-first order.
    """
    cdef Compressed A = view(symmetric)
    cdef const uint8_t* skip = <const uint8_t*> address(ignored)
    work = np.empty((2, A.rows + 1), np.int32)
    domains = np.empty(A.rows, np.int32)
    cdef int32_t* owner = ints(work)
    cdef int32_t* queue = owner + A.rows + 1
    cdef int32_t* domain = ints(domains)
    cdef int32_t i, share = (A.rows + parts - 1) // parts
    cdef double widest = 2 * largest_border
    cdef bint is_split
    with nogil:
        for i in range(A.rows):
            owner[i] = i // share
        is_split = mark_interiors(A, skip, owner, domain, parts, good_border)
        if not is_split and breadth_first(A, skip, queue, owner, widest)[0] <= widest:
            for i in range(A.rows):
                owner[queue[i]] = i // share
            is_split = mark_interiors(A, skip, owner, domain, parts, largest_border)
    return domains if is_split else None
