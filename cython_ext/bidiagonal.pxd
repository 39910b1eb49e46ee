from libc.math cimport hypot

from .iteration cimport Iteration
from .kernel_calls cimport VectorCall

cdef struct Rotation:
    double c, s, r


cdef inline Rotation rotation(double a, double b) noexcept nogil:
    """The plane rotation that takes (a, b) to (r, 0)."""
    cdef double r = hypot(a, b)
    return Rotation(a / r, b / r, r) if r != 0 else Rotation(1.0, 0.0, 0.0)


cdef class Bidiagonalisation(Iteration):
    cdef void* u
    cdef void* v
    cdef void* p
    cdef void* t
    cdef double alpha, beta
    cdef double v_scale      # v_k = v_scale * v
    cdef double p_weighted   # ||D^-1 p_k||
    cdef VectorCall move     # of x and the directions
    cdef bint move_is_due

    cdef double renew(self, double a, double b) except? -1 nogil
    cdef int extend(self) except -1 nogil
    cdef double make_move(self, VectorCall move, bint at_once) noexcept nogil
