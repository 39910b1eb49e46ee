# A node is a variable while it has weight, and may be an element afterwards.

from libc.stdint cimport int32_t, int64_t

cdef enum:
    NONE = -1

cdef struct Node:
    int32_t weight    # negated while in the current front; 0 once merged or eliminated
    int32_t degree    # of a variable; of an element, its variables' weight; once gone, its heir
    int64_t outside   # of an element: stamp + its weight outside the front; 0 once absorbed
    int64_t start     # of its list, in a pool
    int32_t length, elements

cdef struct Links:
    int32_t after, before  # in the list of its degree; `before` is also its hash, `after` its rank
    int32_t merged_next, merged_last
