# Union-find, in which each set is named by its least member.

from libc.stdint cimport int32_t


cdef inline int32_t root_of(int32_t* parents, int32_t node) noexcept nogil:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


cdef inline bint join(int32_t* parents, int32_t one, int32_t other) noexcept nogil:
    """Whether they were apart."""
    one, other = root_of(parents, one), root_of(parents, other)
    parents[max(one, other)] = min(one, other)
    return one != other
