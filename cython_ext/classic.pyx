"""Our recurrences under the norm estimates and stopping tests that their authors published.

These are the tests that SciPy applies. Each class sets `code` to the reason for stopping.
"""

from libc.math cimport INFINITY, fabs, hypot, sqrt

from .bidiagonal cimport Rotation, rotation
from .iteration cimport EXHAUSTED, RUNNING
from .lsmr cimport LSMR
from .lsqr cimport LSQR
from .minres cimport MINRES

cdef double EPS = 2.220446049250313e-16

cdef struct Tolerances:
    double atol, btol, conlim, b_norm


cdef int least_squares_code(
    Tolerances t, double r_norm, double size, double slope, double condition
) noexcept nogil:
    """`size` is ||A|| ||x||, and `slope` is ||A'r|| / (||A|| ||r||). The first test met wins."""
    if r_norm <= t.btol * t.b_norm + t.atol * size:
        return 1
    if slope <= t.atol:
        return 2
    if 0 < t.conlim <= condition:
        return 3
    if r_norm <= EPS / 2 * (t.b_norm + size):
        return 4
    if slope <= EPS / 2:
        return 5
    return 6 if condition >= 2 / EPS else 0


cdef class ClassicLSQR(LSQR):
    cdef Tolerances tolerances
    cdef readonly int code
    cdef readonly double a_norm, condition, gradient_norm, x_norm
    cdef readonly double settled_squares  # ||x||^2 less its newest, provisional term
    cdef double w_squares, inverse_squares, z
    cdef Rotation right

    def __init__(self, A, M, r, s, Tolerances tolerances, variance=None):
        super().__init__(A, M, r, s, None)
        self.tolerances, self.variance = tolerances, self.adopt(variance, self.space)
        self.gradient_norm, self.w_squares = self.alpha * self.beta, 1.0
        self.right = Rotation(1.0, 0.0, 0.0)

    cdef int step(self) except -1 nogil:
        cdef double alpha = self.alpha, pivot, remainder
        if not LSQR.step(self):
            return 0
        self.a_norm = hypot(self.a_norm, hypot(alpha, self.beta))
        # ||R^-1||_F, from the lengths of the directions w, which orthogonality gives for free.
        self.inverse_squares += self.w_squares / (self.rho * self.rho)
        self.w_squares = 1 + self.w_squares * (self.theta / self.rho) ** 2
        self.condition = self.a_norm * sqrt(self.inverse_squares)
        # Rotations from the right make R lower bidiagonal, and ||x|| a forward substitution.
        pivot, remainder = self.right.c * self.rho, self.phi - self.right.s * self.rho * self.z
        self.x_norm = hypot(sqrt(self.settled_squares), remainder / pivot)
        self.right = rotation(pivot, self.theta)
        self.z = remainder / self.right.r
        self.settled_squares += self.z * self.z
        self.gradient_norm = fabs(self.phi_bar * self.rho_bar)
        self.code = least_squares_code(
            self.tolerances, self.residual, self.a_norm * self.x_norm,
            self.gradient_norm / (self.a_norm * self.residual + EPS), self.condition,
        )
        return 1

    cdef bint goal_reached(self) noexcept nogil:
        return self.code != 0


cdef class ClassicLSMR(LSMR):
    """`damp` is that of the operator, whose share of ||A|| this estimate leaves out."""

    cdef Tolerances tolerances
    cdef readonly int code
    cdef readonly double a_norm, condition, gradient_norm, x_norm
    cdef double damp, trace, largest_pivot, least_pivot

    def __init__(self, A, M, r, s, Tolerances tolerances, double damp):
        super().__init__(A, M, r, s, None)
        self.tolerances, self.damp = tolerances, 0.0 if M is not None else damp
        self.a_norm, self.condition, self.gradient_norm = self.alpha, 1.0, self.alpha * self.beta
        self.least_pivot, self.measures_x = INFINITY, True

    cdef int step(self) except -1 nogil:
        cdef double alpha = self.alpha, newest, size
        cdef Rotation before = self.bar
        if not LSMR.step(self):
            return 0
        self.trace += max(alpha * alpha + self.beta * self.beta - self.damp * self.damp, 0.0)
        self.a_norm, self.x_norm = sqrt(self.trace), sqrt(self.x_squares)
        self.largest_pivot, newest = max(self.largest_pivot, before.r), before.c * self.rho
        if self.steps:
            self.least_pivot = min(self.least_pivot, before.r)
        self.condition = max(self.largest_pivot, newest) / min(self.least_pivot, newest)
        self.gradient_norm = fabs(self.zeta_bar)
        # With a preconditioner ||A|| and ||x|| are in different norms; ||A x|| <= ||b|| stands in.
        size = self.a_norm * self.x_norm if self.M is None else self.tolerances.b_norm
        self.code = least_squares_code(
            self.tolerances, self.residual, size,
            self.gradient_norm / (self.a_norm * self.residual), self.condition,
        )
        return 1

    cdef bint goal_reached(self) noexcept nogil:
        return self.code != 0


cdef class ClassicMINRES(MINRES):
    """`code` is 1 once `tolerance` or rounding ends the run, and 2 if rounding is all that did."""

    cdef readonly int code
    cdef double tolerance, a_squares, least_gamma

    def __init__(self, A, M, r, double tolerance):
        super().__init__(A, M, r)
        self.tolerance, self.least_gamma = tolerance, INFINITY

    cdef bint is_blown_up(self, double _eps) noexcept nogil:
        return False

    cdef int step(self) except -1 nogil:
        cdef double eps = 1.1920928955078125e-07 if self.space.single else EPS
        cdef double a_norm, size, progress
        if not MINRES.step(self):
            return 0
        self.a_squares += self.alpha ** 2 + self.beta_old ** 2 + self.beta ** 2
        self.least_gamma = min(self.least_gamma, self.gamma)
        a_norm = sqrt(self.a_squares)
        size = a_norm * sqrt(self.x_squares)
        # The lesser of ||r|| / (||A|| ||x||) and ||A r|| / (||A|| ||r||).
        progress = min(hypot(self.gamma_bar, self.delta_bar) / a_norm, self.phi_bar / size)
        if (
            progress <= self.tolerance or eps * size >= self.first_beta
            or eps * self.largest_gamma >= 0.1 * self.least_gamma
            or (self.steps == 0 and self.beta <= 10 * eps * self.first_beta)
        ):
            self.code = 1
        elif progress <= eps / 2:
            self.code = 2
        if self.stop != RUNNING:
            self.stop, self.code = EXHAUSTED, 1
        return 1

    cdef bint goal_reached(self) noexcept nogil:
        return self.code != 0
