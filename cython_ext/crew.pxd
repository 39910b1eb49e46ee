from libc.stdint cimport int32_t, int64_t

from .elimination cimport Elimination
from .parallel cimport MAX_PARTS

cdef struct Job:
    Elimination* members[MAX_PARTS]
    int32_t last_left  # of each member's variables, when it stops
    double work        # of each in a round


cdef class Crew:
    cdef Job job
    cdef Elimination* whole
    cdef int size
    cdef int32_t[MAX_PARTS] first_ranks
    cdef list owned

    cdef int start(self, Elimination* whole, const int32_t* domain, int size) except -1
    cdef void share_pool(self) noexcept nogil
    cdef bint needs_room(self) noexcept nogil
    cdef bint run_round(self) noexcept nogil
    cdef void hand_back(self) noexcept nogil
