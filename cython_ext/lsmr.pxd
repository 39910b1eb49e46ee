from .bidiagonal cimport Bidiagonalisation, Rotation


cdef class LSMR(Bidiagonalisation):
    cdef void* h
    cdef void* h_bar
    cdef double alpha_bar, zeta, zeta_bar, rho, x_squares
    cdef bint measures_x  # whether x_squares is wanted
    cdef Rotation bar
    cdef double beta_ddot, beta_dot, rho_dot, tau_tilde, theta_tilde  # for ||r|| alone

    cdef void estimate_residual(
        self, Rotation q, double rho_bar, double theta_bar, double zeta
    ) noexcept nogil
