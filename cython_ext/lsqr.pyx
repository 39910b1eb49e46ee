"""LSQR (Paige and Saunders, 1982): minimises ||r|| over the Krylov space."""

from libc.math cimport fabs

from .bidiagonal cimport Rotation, rotation
from .iteration cimport EXHAUSTED, RUNNING
from .kernel_calls cimport VectorCall
from .vectors cimport advancing, scale


cdef class LSQR(Bidiagonalisation):
    def __init__(self, A, M, r, s, weights):
        super().__init__(A, M, r, s, weights)
        self.w = self.allocate(self.space)
        scale(self.space, self.w, self.v_scale, NULL, self.v, 0.0)
        self.rho_bar, self.phi_bar = self.alpha, self.beta

    def exhaust_at(self, double floor):
        """Stop, now or later, once the gradient is this small in the norm of M."""
        self.floor = floor
        self.test_floor()

    cdef void test_floor(self) noexcept nogil:
        if self.stop == RUNNING and fabs(self.phi_bar * self.rho_bar) < self.floor:
            self.stop = EXHAUSTED

    cdef int step(self) except -1 nogil:
        cdef Rotation q
        if not self.extend():
            return 0
        q = rotation(self.rho_bar, self.beta)
        if q.r == 0:
            self.stop = EXHAUSTED
            return 0
        self.rho, self.theta, self.phi = q.r, q.s * self.alpha, q.c * self.phi_bar
        if self.variance != NULL:
            scale(self.space, self.variance, 1 / (q.r * q.r), self.w, self.w, 1.0)
        cdef VectorCall move = advancing(
            self.space, self.solution, self.phi / q.r, self.w,
            self.v_scale, NULL, self.v, -self.theta / q.r,
        )
        self.make_move(move, self.variance != NULL)
        self.rho_bar = -q.c * self.alpha
        self.phi_bar *= q.s
        self.residual = self.phi_bar
        self.gradient = fabs(self.phi_bar * self.rho_bar) * self.p_weighted
        self.test_floor()
        return 1
