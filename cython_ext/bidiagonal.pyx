"""Golub-Kahan bidiagonalisation with one preconditioner solve a step (Arridge et al., 2014).

    beta u = A v - alpha u,    alpha p = A'u - beta p,    v = M p,    with u'u = p'Mp = 1.

Vectors are stored unnormalised, so that no pass over them only divides. With the Jacobi
preconditioner, v follows a recurrence of its own and p is not stored.
"""

from libc.math cimport isfinite, sqrt

from .iteration cimport DIVERGED, EXHAUSTED, RUNNING
from .kernel_calls cimport Sums
from .operators cimport Diagonal, Operator
from .vectors cimport combine, combine_scaled, dot, run, scale


cdef class Bidiagonalisation(Iteration):
    """Starts from r and s = A'r, and overwrites both."""

    def __init__(self, Operator A, Operator M, r, s, Diagonal weights):
        super().__init__(A, M, weights, r.itemsize == 4)
        self.u = self.adopt(r, A.image(self.space.single))
        self.t = self.adopt(s, self.space)
        self.v = self.allocate(self.space)
        if M is None or M is not weights:
            self.p = self.v if M is None else self.allocate(self.space)
        with nogil:
            self.beta = dot(A.image(self.space.single), self.u, NULL, self.u)
            A.complete(&self.beta)
            self.beta = sqrt(self.beta)
            self.gradient = self.beta * self.renew(1 / self.beta if self.beta else 0, 0.0)
        self.residual = self.beta

    cdef double renew(self, double a, double b) except? -1 nogil:
        """p = a t + b p, and from it v and alpha. Returns ||D^-1 p||. The old v is left in t."""
        cdef Sums sums
        cdef double product
        if self.p == NULL:
            sums.squares = sums.dot = combine_scaled(self.space, self.t, a, self.weights, self.v, b)
        elif self.M is None:
            sums, self.p = combine(self.space, self.t, b, self.p, a, self.weights), self.t
        else:
            sums = combine(self.space, self.p, a, self.t, b, self.weights)
        self.v, self.t = self.t, self.v
        self.precondition(self.v if self.p else NULL, self.p, sums.squares, sums.dot, &product)
        if self.stop == RUNNING:
            self.alpha = sqrt(product)
            self.v_scale = 1 / self.alpha
        else:
            self.alpha = self.v_scale = 0.0
            scale(self.space, self.v, 0.0, NULL, self.t, 0.0)
        self.p_weighted = sqrt(sums.dot) * self.v_scale
        return sqrt(sums.dot)

    cdef int extend(self) except -1 nogil:
        """The next beta and alpha. Returns 0 if they are not numbers."""
        cdef Sums sums
        self.A.sweep(
            self.space.single, self.t, self.u, self.v_scale, self.v, -self.alpha / self.beta, &sums
        )
        if not isfinite(sums.squares):
            self.stop = DIVERGED
            return 0
        self.beta = sqrt(sums.squares)
        if self.beta == 0:
            self.alpha = self.v_scale = 0.0
            self.stop = EXHAUSTED
            return 1
        self.renew(1 / self.beta, -self.beta * self.v_scale)
        return 1

    cdef double make_move(self, VectorCall move, bint at_once) noexcept nogil:
        """Unless `at_once`, every other move waits for the next, and one pass serves both."""
        if not (at_once or self.move_is_due):
            self.move, self.move_is_due = move, True
            return 0.0
        move.before, self.move_is_due = &self.move if self.move_is_due else NULL, False
        return run(self.space, move).squares

    cdef void settle(self) noexcept nogil:
        if self.move_is_due:
            run(self.space, self.move)
        self.move_is_due = False
