"""Conjugate gradients (Hestenes and Stiefel, 1952)."""

from libc.math cimport isfinite, sqrt

from .iteration cimport BAD_CURVATURE, DIVERGED, RUNNING, Iteration
from .kernel_calls cimport Sums
from .operators cimport Diagonal, Operator
from .vectors cimport advance, combine, dot, new_vector, scale

# r'Mr can rise by at most the condition number; more than this means A x = b has no solution.
cdef double LARGEST_RISE = 1e16
# Where r may be down to its rounding errors, this much means that x follows them into a null space.
cdef double RISE_IN_THE_NOISE = 1e4


cdef class CG(Iteration):
    """Solves A x = r for symmetric positive semidefinite A, overwriting r.

    Unless `guarded`, it goes on through negative curvature and an indefinite preconditioner.
    """

    cdef void* r
    cdef void* p
    cdef void* q
    cdef void* z  # M r; NULL where M is folded into the updates
    cdef readonly double rho, alpha  # r'Mr, and the last step
    cdef double least_rho
    cdef public double noise  # the r'Mr below which r may be all rounding errors
    cdef Sums r_sums
    cdef readonly object direction

    def __init__(self, Operator A, Operator M, r, Diagonal weights=None, bint guarded=True):
        if weights is None and isinstance(M, Diagonal):
            weights = M
        super().__init__(A, M, weights, r.itemsize == 4)
        self.guarded = guarded
        self.direction = new_vector(self.space)
        self.r = self.adopt(r, self.space)
        self.p = self.adopt(self.direction, self.space)
        self.q = self.allocate(self.space)
        if M is not None and self.diagonal == NULL:
            self.z = self.q  # A p is spent by the time M r is needed
        with nogil:
            self.r_sums.squares = dot(self.space, self.r, NULL, self.r)
            self.r_sums.dot = dot(self.space, self.r, self.weights, self.r)
            self.precondition(self.z, self.r, self.r_sums.squares, self.r_sums.dot, &self.rho)
            scale(self.space, self.p, 1.0, self.diagonal, self.z if self.z else self.r, 0.0)
        self.least_rho = self.rho
        self.residual = sqrt(self.r_sums.squares)

    cdef void estimate(self, double _decrease) noexcept nogil:
        self.residual = sqrt(self.r_sums.squares)

    cdef int step(self) except -1 nogil:
        cdef Sums sums
        cdef double rho, rise, beta = 0.0
        self.A.apply(self.space.single, self.q, 1.0, self.p, 0.0, &sums)
        if not ((sums.dot > 0 or not self.guarded) and isfinite(self.rho / sums.dot)):
            self.stop = BAD_CURVATURE if isfinite(sums.dot) else DIVERGED
            return 0
        self.alpha = self.rho / sums.dot
        self.r_sums = combine(self.space, self.r, -self.alpha, self.q, 1.0, self.weights)
        self.precondition(self.z, self.r, self.r_sums.squares, self.r_sums.dot, &rho)
        if self.stop == RUNNING:
            beta = rho / self.rho
            rise = RISE_IN_THE_NOISE if self.least_rho < self.noise else LARGEST_RISE
            if self.guarded and rho > rise * self.least_rho:
                self.stop = DIVERGED
        advance(
            self.space, self.solution, self.alpha, self.p,
            1.0, self.diagonal, self.z if self.z else self.r, beta,
        )
        self.estimate(self.alpha * self.rho)
        self.rho, self.least_rho = rho, min(rho, self.least_rho)
        return 1


cdef class NormalCG(CG):
    """CG on A'A x = A'r: the iterates of CGLS, without a vector as long as a column.

    ||r||^2 is only downdated, so it is known to about `resolution`; `refresh` renews it. Long sums
    lose more, so a value that stops falling just above that is not believed either.
    """

    cdef double squares, resolution
    cdef bint has_head_start

    def __init__(
        self, Operator normal, Operator M, double residual, gradient, Diagonal weights,
        double head_start=0.0,
    ):
        """`head_start` is what ||r||^2 has lost before the first step."""
        super().__init__(normal, M, gradient, weights)
        self.refresh(residual)
        self.estimate(head_start)
        self.has_head_start = head_start > 0

    cdef int step(self) except -1 nogil:
        if self.has_head_start and self.steps == 0 and self.goal_reached():
            return 1  # what is left may be rounding errors along null directions alone
        return CG.step(self)

    @property
    def needs_refresh(self):
        return self.squares <= self.resolution

    def refresh(self, double residual):
        self.squares = residual * residual
        self.resolution = self.squares * (1e-5 if self.space.single else 1e-12)
        self.estimate(0.0)

    cdef void estimate(self, double decrease) noexcept nogil:
        self.squares -= decrease
        if 0 < 1e4 * decrease < self.squares < 1e3 * self.resolution and not self.space.single:
            self.resolution = self.squares
        self.residual = sqrt(max(self.squares, self.resolution))
        self.gradient = sqrt(self.r_sums.dot)

    cdef bint goal_reached(self) noexcept nogil:
        return self.squares <= self.resolution or Iteration.goal_reached(self)
