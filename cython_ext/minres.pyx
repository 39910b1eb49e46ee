"""MINRES (Paige and Saunders, 1975), for symmetric A and a positive definite preconditioner."""

from libc.math cimport isfinite, sqrt

from .bidiagonal cimport rotation
from .iteration cimport BAD_PRECONDITIONER, DIVERGED, EXHAUSTED, RUNNING
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport advance_three_terms, combine, dot


cdef class MINRES(Iteration):
    """Solves A x = r, overwriting r, and minimises the residual in M's norm."""

    def __init__(self, Operator A, Operator M, r):
        super().__init__(A, M, None, r.itemsize == 4)
        self.r, self.r_old = self.adopt(r, self.space), self.allocate(self.space)
        self.w, self.w_old = self.allocate(self.space), self.allocate(self.space)
        self.z, self.z_next = self.r, self.r_old
        if M is not None:
            self.z, self.z_next = self.allocate(self.space), self.allocate(self.space)
        cdef double product, squares
        with nogil:
            squares = dot(self.space, self.r, NULL, self.r)
            self.precondition(self.z, self.r, squares, squares, &product)
        self.phi_bar = self.first_beta = self.beta = sqrt(max(product, 0.0))
        self.residual = sqrt(squares)
        self.q = Rotation(-1.0, 0.0, 0.0)

    cdef int step(self) except -1 nogil:
        cdef Sums sums
        cdef double product, beta, delta, epsilon = self.epsilon
        cdef double eps = 1.2e-7 if self.space.single else 2.2e-16
        self.A.apply(
            self.space.single, self.r_old, 1 / self.beta, self.z,
            -self.beta / self.beta_old if self.beta_old else 0.0, &sums,
        )
        self.alpha = sums.dot / self.beta
        sums = combine(self.space, self.r_old, -self.alpha / self.beta, self.r, 1.0, NULL)
        self.precondition(self.z_next, self.r_old, sums.squares, sums.squares, &product)
        if self.stop == DIVERGED or (self.stop == BAD_PRECONDITIONER and product != 0):
            return 0
        beta = sqrt(product)

        # Two earlier reflections act on the new column of the tridiagonal matrix.
        delta = self.q.c * self.delta_bar + self.q.s * self.alpha
        self.gamma_bar = self.q.s * self.delta_bar - self.q.c * self.alpha
        self.epsilon, self.delta_bar = self.q.s * beta, -self.q.c * beta
        self.q = rotation(self.gamma_bar, beta)
        self.gamma = self.q.r
        self.largest_gamma = max(self.largest_gamma, self.gamma)
        if not (self.gamma > 0 and isfinite(1 / self.gamma)):
            self.stop = EXHAUSTED
            return 0
        self.x_squares = advance_three_terms(
            self.space, self.solution, self.q.c * self.phi_bar, self.w_old, -epsilon / self.gamma,
            1 / (self.beta * self.gamma), self.z, -delta / self.gamma, self.w,
        )
        self.phi_bar *= self.q.s
        # The newest Lanczos vector stands in for the direction of r, to change the norm.
        self.residual = self.phi_bar * (sqrt(sums.squares) / beta if beta else 0.0)
        self.beta_old, self.beta = self.beta, beta
        self.r, self.r_old, self.w, self.w_old = self.r_old, self.r, self.w_old, self.w
        self.z, self.z_next = self.z_next, self.z
        if self.stop == RUNNING and self.is_blown_up(eps):
            self.stop = DIVERGED
        return 1

    cdef bint is_blown_up(self, double eps) noexcept nogil:
        """On a singular system without a solution, x grows until rounding swamps r."""
        if self.steps == 0:
            self.first_length = sqrt(dot(self.space, self.z_next, NULL, self.z_next)) / self.gamma
        return eps * sqrt(self.x_squares) > self.first_length
