"""Cuts a graph into two connected halves, to see how large a separator it needs."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from .arrays cimport Compressed, address, ints, new_ints, prefetch, view

import numpy as np

cdef enum:
    FREE = 0
    TAKEN = 1  # ignored, or at an edge that was counted; 2 and 3 are the halves
    LOOK_AHEAD = 6
    EARLY_SHARE = 32

cdef struct Half:
    int32_t* queue
    int32_t head, tail
    uint8_t mark


cdef inline bint grow(Compressed A, Half* half, uint8_t* marks) noexcept nogil:
    """By the neighbours of one vertex. True if that has a new edge to the other half."""
    cdef int32_t* queue = half.queue
    cdef int32_t j, i = queue[half.head], tail = half.tail, across = -1
    cdef uint8_t mark, own = half.mark
    cdef int64_t k
    if half.head + 2 * LOOK_AHEAD < tail:
        prefetch(A.offsets + queue[half.head + 2 * LOOK_AHEAD])
        prefetch(A.columns + A.offsets[queue[half.head + LOOK_AHEAD]])
    for k in range(A.offsets[i], A.offsets[i + 1]):
        j = A.columns[k]
        mark = marks[j]
        queue[tail] = j
        tail += mark == FREE
        marks[j] = mark + own * (mark == FREE)
        across = j if mark == own ^ 1 else across
    half.head, half.tail = half.head + 1, tail
    if across < 0 or marks[i] == TAKEN:
        return False
    marks[i] = marks[across] = TAKEN
    return True


def bisect(symmetric, ignored, int32_t first, int32_t second, double narrow):
    """Grow a half from each of two vertices, breadth first and always the smaller one.

    Returns how many edges without a common end join the halves, and the vertex that was reached
    last. Gives up early, with no edges, if their fronts stay below `narrow`.
    """
    cdef Compressed A = view(symmetric)
    mark_array, queues = ignored.astype(np.uint8), new_ints(2 * A.rows + 2)
    cdef uint8_t* marks = <uint8_t*> address(mark_array)
    cdef Half one = Half(ints(queues), 0, 1, 2), other = Half(ints(queues) + A.rows + 1, 0, 1, 3)
    cdef Half* half = &one
    cdef Py_ssize_t edges = 0
    one.queue[0], other.queue[0], marks[first], marks[second] = first, second, one.mark, other.mark
    with nogil:
        while True:
            half = &one if one.tail <= other.tail else &other
            if half.head == half.tail:  # the other may grow, but would meet nothing new
                break
            if half.head == A.rows // EARLY_SHARE and half.tail - half.head < narrow:
                edges = 0
                break
            edges += grow(A, half, marks)
    return edges, half.queue[half.tail - 1]
