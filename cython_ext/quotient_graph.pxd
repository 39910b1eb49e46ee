# A node is a variable while it has weight, and may be an element afterwards.

from libc.stdint cimport int32_t, int64_t

cdef struct Node:
    int32_t weight    # negated while in the current front; 0 once merged or eliminated
    int32_t degree    # of a variable; of an element, its variables' weight; once gone, its heir
    int64_t outside   # of an element: stamp + its weight outside the front; 0 once absorbed
    int64_t start     # of its list, in a pool
    int32_t length, elements
