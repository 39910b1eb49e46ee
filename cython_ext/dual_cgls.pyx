"""CGLS for a wide A, with vectors only as long as a column.

x = A'y, where (A A' + damp^2 I) y = r. Without damping, CGLS on rows scaled by sqrt(W) is the
conjugate residual method (Stiefel, 1955) for y, preconditioned by W. A factor M may replace W.
"""

from libc.math cimport hypot, isfinite, sqrt

from .iteration cimport DIVERGED, EXHAUSTED, Iteration
from .kernel_calls cimport Sums
from .operators cimport Diagonal, Operator
from .vectors cimport advance, combine, dot, scale

# A factor's Rayleigh quotient is about 1. Below this, what is left of r has no solution, and the
# steps would minimise it in the factor's norm, which is of no use.
cdef double UNFITTABLE = 1e-7


cdef class DualCGLS(Iteration):
    """Overwrites r. `transpose` is A', and W is about 1 / diag(A A' + damp^2 I).

    `normal` is A A' + (damp^2 - shift) I. A `shift` of damp^2 needs a constant M = W, and gives
    the iterates of damped CGLS, which need not resolve a part of r outside the range of A.

    The estimates are no better than those of the scaled problem, whose short rows would otherwise
    be left behind. `gradient` is that problem's, at the size that the true one would tend to have.
    With a factor it is only a bound.
    """

    cdef Operator transpose
    cdef void* r
    cdef void* first_r
    cdef void* z    # M r
    cdef void* p
    cdef void* Nz   # products with `normal`
    cdef void* Np
    cdef void* MNp  # NULL where M is W
    cdef double damp, shift, misfit, gain, zNz, curvature
    cdef double balance  # r'r / r'W r at the start

    def __init__(
        self, Operator normal, Operator transpose, Operator M not None, Diagonal W, r, double damp,
        double shift, double misfit=0.0,
    ):
        """`misfit` is the length of what was taken out of r, as no x can fit it."""
        super().__init__(normal, M, W, False)
        self.transpose, self.damp, self.shift, self.misfit = transpose, damp, shift, misfit
        self.gain = sqrt(<double> transpose.rows / transpose.cols)  # of unit columns over unit rows
        self.r, self.first_r = self.adopt(r, self.space), self.adopt(r.copy(), self.space)
        self.z, self.p = self.allocate(self.space), self.allocate(self.space)
        self.Nz, self.Np = self.allocate(self.space), self.allocate(self.space)
        if M is not W:
            self.MNp = self.allocate(self.space)
        with nogil:
            self.move(0.0)

    cdef int move(self, double alpha) except -1 nogil:
        """Go this far along p, and find the next direction."""
        if self.shift:
            combine(self.space, self.r, -alpha * self.shift, self.p, 1.0, NULL)
        cdef Sums product, sums = combine(self.space, self.r, -alpha, self.Np, 1.0, self.weights)
        cdef double rMr = sums.dot
        if self.MNp == NULL:
            scale(self.space, self.z, 1.0, self.weights, self.r, 0.0)
        else:
            if alpha:
                combine(self.space, self.z, -alpha, self.MNp, 1.0, NULL)
            else:
                self.M.apply(False, self.z, 1.0, self.r, 0.0, &product)
            rMr = dot(self.space, self.r, NULL, self.z)
        self.A.apply(False, self.Nz, 1.0, self.z, 0.0, &product)
        cdef double beta = product.dot / self.zNz if alpha else 0.0
        advance(self.space, self.solution, alpha, self.p, 1.0, NULL, self.z, beta)
        self.zNz = product.dot
        self.curvature = combine(self.space, self.Np, 1.0, self.Nz, beta, self.weights).dot
        if self.MNp != NULL:
            self.M.apply(False, self.MNp, 1.0, self.Np, 0.0, &product)
            self.curvature = product.dot
        elif self.shift:
            self.curvature += self.shift * dot(self.space, self.p, self.weights, self.Np)
        if not isfinite(self.curvature):
            self.stop = DIVERGED
        elif not (self.zNz > 0 and self.curvature > 0 and rMr > 0):
            self.stop = EXHAUSTED
        elif self.MNp != NULL and self.zNz < UNFITTABLE * rMr:
            self.stop = EXHAUSTED
        self.estimate(sums)
        return 0

    cdef void estimate(self, Sums sums) noexcept nogil:
        """The damped problem's residual has the square r'r + damp^2 y'(first_r + r)."""
        if sums.dot > 0 and not self.balance:
            self.balance = sums.squares / sums.dot
        cdef double ridge = 0.0, squares = max(sums.squares, self.balance * sums.dot)
        if self.damp:
            ridge = dot(self.space, self.solution, NULL, self.first_r)
            ridge += dot(self.space, self.solution, NULL, self.r)
        self.residual = hypot(sqrt(max(squares + self.damp * self.damp * ridge, 0.0)), self.misfit)
        if self.MNp == NULL:
            squares *= self.zNz / sums.dot if sums.dot > 0 else 0.0
        self.gradient = self.gain * sqrt(squares)

    cdef int step(self) except -1 nogil:
        self.move(self.zNz / self.curvature)
        return self.stop != DIVERGED

    def iterate(self):
        return self.transpose.multiply(self.x)
