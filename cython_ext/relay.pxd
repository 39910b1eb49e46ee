from libc.stdint cimport int64_t

from .parallel cimport even_bound

cdef enum:
    LEGS = 32  # of a long part; a short one has one
    EVEN_GRAIN = 256  # a multiple of the elements that any kernel takes at once

cdef struct Leg:  # one of the `count` pieces of a part, which are run in order
    int part, number, count

ctypedef void (*LegTask)(void* context, Leg leg) noexcept nogil

cdef void run_relay(LegTask task, void* context, int parts, int64_t work) noexcept nogil


cdef inline bint is_first(Leg leg) noexcept nogil:
    return leg.number == 0


cdef inline bint is_last(Leg leg) noexcept nogil:
    return leg.number == leg.count - 1


cdef inline Leg reversed_leg(Leg leg) noexcept nogil:
    return Leg(leg.part, leg.count - 1 - leg.number, leg.count)


cdef inline Py_ssize_t leg_start(
    Leg leg, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t grain
) noexcept nogil:
    if leg.number == 0 or leg.number == leg.count:
        return hi if leg.number else lo
    return max(lo, (lo + <int64_t> (hi - lo) * leg.number // leg.count) // grain * grain)


cdef inline (Py_ssize_t, Py_ssize_t) stretch(
    Leg leg, Py_ssize_t lo, Py_ssize_t hi, Py_ssize_t grain
) noexcept nogil:
    """A leg's share of its part's lo:hi, cut at multiples of `grain`. It may be empty."""
    cdef Leg following = Leg(leg.part, leg.number + 1, leg.count)
    return leg_start(leg, lo, hi, grain), leg_start(following, lo, hi, grain)


cdef inline (Py_ssize_t, Py_ssize_t) even_stretch(
    Leg leg, Py_ssize_t size, int parts
) noexcept nogil:
    """The same within an even split."""
    return stretch(
        leg, even_bound(size, parts, leg.part), even_bound(size, parts, leg.part + 1), EVEN_GRAIN
    )
