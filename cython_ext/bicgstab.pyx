"""BiCGSTAB (van der Vorst, 1992), preconditioned on the right. A step is half of its iteration.

It is much cheaper than a step of GMRES, but promises no progress, and gives up where it makes none.
"""

from libc.math cimport fabs, isfinite, sqrt

from .iteration cimport EXHAUSTED, Iteration
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport combine, dot, scale

cdef double LARGEST_RISE = 1e6  # of the residual above its least
# Between r and its shadow. In a long run the cosine sinks to rounding slowly, and does no harm.
cdef double CLEAR_COSINE = 1e-6, LOST_COSINE = 1e-15

cdef enum:
    SHORTEST_PAUSE = 40  # steps without a new least residual, beyond as many as led to that


cdef class BiCGSTAB(Iteration):
    """Solves A x = r, overwriting r."""

    cdef void* r
    cdef void* shadow
    cdef void* p
    cdef void* v  # A M p
    cdef void* t  # A M r
    cdef void* scratch
    cdef double rho, alpha, omega, least, shadow_norm, cosine
    cdef Py_ssize_t steps_to_least

    def __init__(self, Operator A, Operator M, r):
        super().__init__(A, M, None, r.itemsize == 4)
        self.r = self.adopt(r, self.space)
        self.shadow, self.p = self.allocate(self.space), self.allocate(self.space)
        self.v, self.t = self.allocate(self.space), self.allocate(self.space)
        if M is not None:
            self.scratch = self.allocate(self.space)
        with nogil:
            self.start_afresh()
        self.residual = self.least = self.shadow_norm

    cdef void start_afresh(self) noexcept nogil:
        scale(self.space, self.shadow, 1.0, NULL, self.r, 0.0)
        self.rho = scale(self.space, self.p, 1.0, NULL, self.r, 0.0).squares
        self.shadow_norm, self.cosine = sqrt(self.rho), 1.0

    cdef const void* multiply(self, void* image, const void* u, Sums* sums) except NULL nogil:
        """image = A M u. Returns M u."""
        if self.M is not None:
            self.M.apply(self.space.single, self.scratch, 1.0, u, 0.0, sums)
            u = self.scratch
        self.A.apply(self.space.single, image, 1.0, u, 0.0, sums)
        return u

    cdef void turn(self) noexcept nogil:
        """The next p. The residual of a point source may suddenly be orthogonal to its shadow."""
        cdef double rho = dot(self.space, self.shadow, NULL, self.r)
        cdef bint was_clear = self.cosine > CLEAR_COSINE
        self.cosine = fabs(rho) / self.shadow_norm / self.residual
        if was_clear and self.cosine < LOST_COSINE:
            self.start_afresh()
            return
        cdef double beta = rho / self.rho * self.alpha / self.omega
        combine(self.space, self.p, -beta * self.omega, self.v, beta, NULL)
        combine(self.space, self.p, 1.0, self.r, 1.0, NULL)
        self.rho = rho

    cdef int step(self) except -1 nogil:
        cdef Sums sums
        cdef const void* direction
        cdef void* image = self.t if self.steps % 2 else self.v
        cdef double length, along
        if self.steps % 2:
            direction = self.multiply(image, self.r, &sums)
            along = sums.dot if self.M is None else dot(self.space, image, NULL, self.r)
            length = self.omega = along / sums.squares
        else:
            if self.steps:
                self.turn()
            direction = self.multiply(image, self.p, &sums)
            length = self.alpha = self.rho / dot(self.space, self.shadow, NULL, image)
        if not (isfinite(length) and isfinite(sums.squares) and length):
            self.stop = EXHAUSTED
            return 0
        combine(self.space, self.solution, length, direction, 1.0, NULL)
        self.residual = sqrt(combine(self.space, self.r, -length, image, 1.0, NULL).squares)
        if self.residual < self.least:
            self.least, self.steps_to_least = self.residual, self.steps
        elif (
            not self.residual < LARGEST_RISE * self.least
            or self.steps > 2 * self.steps_to_least + SHORTEST_PAUSE
        ):
            self.stop = EXHAUSTED
        return 1
