from libc.stdint cimport int32_t, int64_t

from .arrays cimport Compressed

cpdef enum:
    MOST_MEMBERS = 8  # of a level

cdef struct Level:  # where its own start; the next level tells where they end
    int64_t row, member, basis

cdef struct GroupTable:
    Py_ssize_t count  # of levels; the last ones have no members, and hold the rows without a level
    Level* levels
    Compressed B      # the rows in the order of their levels, without the members' columns
    # For each level, with its columns E: as many vectors as it has members, each E t followed by t.
    # Their images are orthonormal, or zero.
    double* bases

cdef inline Py_ssize_t rows_of(const Level* level) noexcept nogil:
    return level[1].row - level.row

cdef inline Py_ssize_t members_of(const Level* level) noexcept nogil:
    return level[1].member - level.member

cdef class GroupRows:
    cdef GroupTable table
    cdef Py_ssize_t longest_level, most_members
    cdef readonly double least_singular_value
    cdef int64_t* entries_before  # each level
    cdef list owned
