from .bidiagonal cimport Rotation
from .iteration cimport Iteration


cdef class MINRES(Iteration):
    cdef void* r      # the last two Lanczos vectors, unnormalised
    cdef void* r_old
    cdef void* z      # M r, and room for the next
    cdef void* z_next
    cdef void* w
    cdef void* w_old
    cdef double alpha, beta, beta_old, first_beta
    cdef double delta_bar, epsilon, phi_bar
    cdef double gamma, gamma_bar  # the last pivot, after and before its rotation
    cdef double x_squares, largest_gamma
    cdef double first_length  # of x if A were a multiple of 1 / M
    cdef Rotation q

    cdef bint is_blown_up(self, double eps) noexcept nogil
