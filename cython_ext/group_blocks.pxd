from libc.stdint cimport int32_t, int64_t

cpdef enum:
    LARGEST_GROUP = 16

cdef struct Member:
    int32_t first, rank  # its group's place among all members, and its own in the group
    int64_t products     # where those with the `rank` members before it are kept

cdef class Groups:
    cdef list owned
    cdef Member* members   # for each column; those in no group share a spare place
    cdef int32_t* columns  # of the members, group by group
    cdef Py_ssize_t member_count, product_count
    cdef readonly object followers


cdef inline void add_products(
    double* products, const Member* members, double* room, const int32_t* j, const double* v,
    int64_t count,
) noexcept nogil:
    """Of one row's entries. `room` has a zero for each place, before and after."""
    cdef Member member
    cdef int64_t k, earlier
    cdef int32_t ranks = 0
    for k in range(count):
        ranks |= members[j[k]].rank
    if not ranks:
        return
    for k in range(count):
        room[members[j[k]].first + members[j[k]].rank] = v[k]
    for k in range(count):
        member = members[j[k]]
        for earlier in range(member.rank):
            products[member.products + earlier] += v[k] * room[member.first + earlier]
    for k in range(count):
        room[members[j[k]].first + members[j[k]].rank] = 0.0
