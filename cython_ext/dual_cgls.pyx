"""CGLS for a wide A, with vectors only as long as a column.

x = A'y, where the conjugate residual method (Stiefel, 1955) solves (A A' + damp^2 I) y = r.
"""

from libc.math cimport isfinite, sqrt

from .iteration cimport DIVERGED, EXHAUSTED, Iteration
from .kernel_calls cimport Sums
from .operators cimport Diagonal, Operator
from .vectors cimport advance, combine, dot, scale


cdef class DualCGLS(Iteration):
    """Overwrites r. `normal` is A A' + damp^2 I, and `transpose` is A'.

    It minimises r'W r, where W is about the reciprocal of the diagonal of `normal`. `gradient`
    is that of this weighted problem, brought to the size that the true one would typically have.
    """

    cdef Operator transpose
    cdef void* r
    cdef void* first_r
    cdef void* z    # W r
    cdef void* p
    cdef void* Nz   # products with `normal`
    cdef void* Np
    cdef double damp, gain, zNz, Np_squares

    def __init__(self, Operator normal, Operator transpose, Diagonal W, r, double damp):
        super().__init__(normal, W, W, False)
        self.transpose, self.damp = transpose, damp
        self.gain = sqrt(<double> transpose.rows / transpose.cols)  # of unit columns over unit rows
        self.r, self.first_r = self.adopt(r, self.space), self.adopt(r.copy(), self.space)
        self.z, self.p = self.allocate(self.space), self.allocate(self.space)
        self.Nz, self.Np = self.allocate(self.space), self.allocate(self.space)
        with nogil:
            self.move(0.0)

    cdef int move(self, double alpha) except -1 nogil:
        """Go this far along p, and find the next direction."""
        cdef Sums product, sums = combine(self.space, self.r, -alpha, self.Np, 1.0, self.weights)
        scale(self.space, self.z, 1.0, self.weights, self.r, 0.0)
        self.A.apply(False, self.Nz, 1.0, self.z, 0.0, &product)
        cdef double ridge = 0.0, beta = product.dot / self.zNz if alpha else 0.0
        advance(self.space, self.solution, alpha, self.p, 1.0, NULL, self.z, beta)
        self.Np_squares = combine(self.space, self.Np, 1.0, self.Nz, beta, self.weights).dot
        self.zNz = product.dot
        if self.damp:
            ridge = dot(self.space, self.solution, NULL, self.first_r)
            ridge += dot(self.space, self.solution, NULL, self.r)
        self.residual = sqrt(max(sums.squares + self.damp * self.damp * ridge, 0.0))
        self.gradient = 0.0
        if not isfinite(self.Np_squares):
            self.stop = DIVERGED
        elif self.zNz > 0 and self.Np_squares > 0 and sums.dot > 0:
            self.gradient = self.gain * sqrt(sums.squares * (self.zNz / sums.dot))
        else:
            self.stop = EXHAUSTED
        return 0

    cdef int step(self) except -1 nogil:
        self.move(self.zNz / self.Np_squares)
        return self.stop != DIVERGED

    def iterate(self):
        return self.transpose.multiply(self.x)
