"""LSMR (Fong and Saunders, 2011): minimises ||A'r||, in M's norm, over the Krylov space."""

from libc.math cimport fabs, hypot

from .bidiagonal cimport rotation
from .iteration cimport EXHAUSTED
from .kernel_calls cimport VectorCall
from .vectors cimport advancing_twice, scale


cdef class LSMR(Bidiagonalisation):
    def __init__(self, A, M, r, s, weights):
        super().__init__(A, M, r, s, weights)
        self.h, self.h_bar = self.allocate(self.space), self.allocate(self.space)
        scale(self.space, self.h, self.v_scale, NULL, self.v, 0.0)
        self.alpha_bar, self.zeta_bar = self.alpha, self.alpha * self.beta
        self.rho = self.rho_dot = 1.0
        self.bar = Rotation(1.0, 0.0, 1.0)
        self.beta_ddot = self.beta

    cdef int step(self) except -1 nogil:
        cdef Rotation q, bar
        cdef double theta, theta_bar, zeta
        if not self.extend():
            return 0
        q = rotation(self.alpha_bar, self.beta)
        theta, theta_bar = q.s * self.alpha, self.bar.s * q.r
        bar = rotation(self.bar.c * q.r, theta)
        if q.r * bar.r == 0:
            self.stop = EXHAUSTED
            return 0
        zeta = bar.c * self.zeta_bar
        cdef VectorCall move = advancing_twice(
            self.space, self.solution, zeta / (q.r * bar.r),
            self.h_bar, -theta_bar * q.r / (self.rho * self.bar.r),
            self.h, self.v_scale, self.v, -theta / q.r,
        )
        self.x_squares = self.make_move(move, self.measures_x)
        self.estimate_residual(q, bar.r, theta_bar, zeta)
        self.alpha_bar, self.zeta_bar = q.c * self.alpha, -bar.s * self.zeta_bar
        self.rho, self.bar, self.zeta = q.r, bar, zeta
        # Exact for the Jacobi preconditioner; otherwise p_k stands in for the direction of A'r.
        self.gradient = fabs(self.zeta_bar) * self.p_weighted
        return 1

    cdef void estimate_residual(
        self, Rotation q, double rho_bar, double theta_bar, double zeta
    ) noexcept nogil:
        cdef Rotation tilde = rotation(self.rho_dot, theta_bar)
        self.beta_dot = tilde.c * q.c * self.beta_ddot - tilde.s * self.beta_dot
        self.beta_ddot *= -q.s
        self.tau_tilde = (self.zeta - self.theta_tilde * self.tau_tilde) / tilde.r
        self.theta_tilde, self.rho_dot = tilde.s * rho_bar, tilde.c * rho_bar
        self.residual = hypot(
            self.beta_dot - (zeta - self.theta_tilde * self.tau_tilde) / self.rho_dot,
            self.beta_ddot,
        )
