"""CGLS (Hestenes and Stiefel, 1952), in the stable form that updates r and recomputes A'r."""

from libc.math cimport isfinite, sqrt

from .iteration cimport DIVERGED, EXHAUSTED, RUNNING, Iteration
from .kernel_calls cimport Sums
from .operators cimport Diagonal, Operator
from .vectors cimport Space, advance, combine, dot, scale


cdef class CGLS(Iteration):
    """Minimises ||A x - r||, given s = A'r, and overwrites both."""

    cdef Space image
    cdef void* r
    cdef void* q
    cdef void* s
    cdef void* p
    cdef void* z  # M s; NULL where M is folded into the updates
    cdef double gamma

    def __init__(self, Operator A, Operator M, r, s, Diagonal weights):
        super().__init__(A, M, weights, r.itemsize == 4)
        self.image = A.image(self.space.single)
        self.r, self.q = self.adopt(r, self.image), self.allocate(self.image)
        self.s, self.p = self.adopt(s, self.space), self.allocate(self.space)
        if M is not None and self.diagonal == NULL:
            self.z = self.allocate(self.space)
        with nogil:
            self.residual = sqrt(dot(self.image, self.r, NULL, self.r))
            self.measure_gradient()
            scale(self.space, self.p, 1.0, self.diagonal, self.z if self.z else self.s, 0.0)

    cdef int measure_gradient(self) except -1 nogil:
        cdef double weighted = dot(self.space, self.s, self.weights, self.s)
        cdef double squares = weighted
        if self.M is None:
            squares = dot(self.space, self.s, NULL, self.s)
        self.gradient = sqrt(weighted)
        return self.precondition(self.z, self.s, squares, weighted, &self.gamma)

    cdef int step(self) except -1 nogil:
        cdef Sums sums
        cdef double alpha, gamma = self.gamma
        self.A.apply(self.space.single, self.q, 1.0, self.p, 0.0, &sums)
        # s'p equals gamma in exact arithmetic. Using it keeps ||r|| from rising at rounding level.
        alpha = dot(self.space, self.s, NULL, self.p) / sums.squares
        if not (isfinite(alpha) and isfinite(sums.squares)):
            self.stop = EXHAUSTED if sums.squares == 0 else DIVERGED
            return 0
        self.residual = sqrt(combine(self.image, self.r, -alpha, self.q, 1.0, NULL).squares)
        self.A.apply_adjoint(self.space.single, self.s, self.r)
        self.measure_gradient()
        advance(
            self.space, self.solution, alpha, self.p, 1.0, self.diagonal,
            self.z if self.z else self.s, self.gamma / gamma if self.stop == RUNNING else 0.0,
        )
        return 1
