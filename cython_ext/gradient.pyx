"""Preconditioned gradient methods for A x = r, each with one product a step.

All move along p = M g + momentum p, where g is the residual or, for Nesterov's, the residual at a
point ahead. They differ only in the momentum and the length of the step.
"""

from libc.math cimport isfinite, sqrt

from .iteration cimport BAD_CURVATURE, DIVERGED, RUNNING, Iteration
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport combine, dot, new_vector, scale

cdef double LARGEST_RISE = 1e24  # of r'r, before a run counts as diverged


cdef class Descent(Iteration):
    """Steepest descent (Cauchy, 1847): the exact step, or a fixed one if `length` is positive."""

    cdef void* r
    cdef void* g
    cdef void* z
    cdef void* p
    cdef void* q  # A p
    cdef double length, momentum, least_squares
    cdef double rho        # g'Mg
    cdef double slope      # g'p
    cdef double p_squares  # p'M^-1 p
    cdef readonly object direction

    def __init__(self, Operator A, Operator M, r, double length=0.0):
        super().__init__(A, M, None, r.itemsize == 4)
        self.direction, self.length = new_vector(self.space), length
        self.r = self.g = self.adopt(r, self.space)
        self.p, self.q = self.adopt(self.direction, self.space), self.allocate(self.space)
        self.z = NULL if M is None or self.diagonal != NULL else self.allocate(self.space)
        self.least_squares = dot(self.space, self.r, NULL, self.r)
        self.residual = sqrt(self.least_squares)

    cdef void look_ahead(self) noexcept nogil:
        """Set g and the momentum."""

    cdef double step_length(self, double curvature) noexcept nogil:
        """Given p'Ap > 0. A length of 0 takes no step."""
        return self.length if self.length > 0 else self.rho / curvature

    cdef int step(self) except -1 nogil:
        cdef Sums sums
        cdef double length, carried = 0.0, squares = self.residual * self.residual
        self.look_ahead()
        if self.g != self.r:
            squares = dot(self.space, self.g, NULL, self.g)
        self.precondition(self.z, self.g, squares, squares, &self.rho)
        if self.stop != RUNNING:
            return 0
        if self.momentum:
            carried = self.momentum * dot(self.space, self.g, NULL, self.p)
        self.slope = self.rho + carried
        self.p_squares = self.rho + 2 * carried + self.momentum * self.momentum * self.p_squares
        scale(self.space, self.p, 1.0, self.diagonal, self.z if self.z else self.g, self.momentum)
        self.A.apply(self.space.single, self.q, 1.0, self.p, 0.0, &sums)
        if not (sums.dot > 0 and isfinite(self.rho / sums.dot)):
            self.stop = BAD_CURVATURE if isfinite(sums.dot) else DIVERGED
            return 0
        length = self.step_length(sums.dot)
        combine(self.space, self.solution, length, self.p, 1.0, NULL)
        squares = combine(self.space, self.r, -length, self.q, 1.0, NULL).squares
        self.residual, self.least_squares = sqrt(squares), min(squares, self.least_squares)
        if not squares <= LARGEST_RISE * self.least_squares and self.least_squares > 0:
            self.stop = DIVERGED
        return 1


cdef class BarzilaiBorwein(Descent):
    """Barzilai and Borwein (1988): the step that would have been exact one step earlier."""

    cdef double step_length(self, double curvature) noexcept nogil:
        cdef double earlier = self.length
        self.length = self.rho / curvature
        return earlier if earlier > 0 else self.length


cdef class Accelerated(Descent):
    """Steps from the extreme eigenvalues of M A. A Rayleigh quotient above `largest` raises it."""

    cdef readonly double smallest, largest
    cdef double age  # steps since the momentum was last dropped

    def __init__(self, A, M, r, double smallest, double largest):
        super().__init__(A, M, r)
        self.smallest, self.largest = smallest, largest

    cdef bint corrects_estimate(self, double curvature) noexcept nogil:
        if not curvature > (1 + 1e-3) * self.largest * self.p_squares > 0:
            return False
        self.largest, self.age = 1.05 * curvature / self.p_squares, 0
        return True


cdef class HeavyBall(Accelerated):
    """Polyak (1964)."""

    cdef void look_ahead(self) noexcept nogil:
        cdef double high = sqrt(self.largest), low = sqrt(self.smallest)
        self.momentum = ((high - low) / (high + low)) ** 2 if self.age else 0.0
        self.age += 1

    cdef double step_length(self, double curvature) noexcept nogil:
        if self.corrects_estimate(curvature):
            return self.slope / curvature
        return 4 / (sqrt(self.largest) + sqrt(self.smallest)) ** 2


cdef class Nesterov(Accelerated):
    """Nesterov (1983), restarted when a step runs uphill (O'Donoghue and Candès, 2015)."""

    def __init__(self, A, M, r, double smallest, double largest):
        super().__init__(A, M, r, smallest, largest)
        self.g = self.allocate(self.space)

    cdef void look_ahead(self) noexcept nogil:
        self.momentum = max(self.age - 1, 0.0) / (self.age + 2)
        self.age += 1
        scale(self.space, self.g, 1.0, NULL, self.r, 0.0)
        if self.momentum:
            combine(self.space, self.g, -self.momentum / self.largest, self.q, 1.0, NULL)

    cdef double step_length(self, double curvature) noexcept nogil:
        if self.corrects_estimate(curvature):
            return dot(self.space, self.r, NULL, self.p) / curvature
        if self.slope < 0:
            self.age = 0
        return 1 / self.largest
