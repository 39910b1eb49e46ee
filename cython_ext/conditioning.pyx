"""Tells whether a factor of the normal equations resolves every direction that A does.

The map z -> z - M A'A z is what refinement does to the error. Applied to a random z it leaves
nothing if A has full rank, and a null vector if A is rank deficient. If instead A z stops
shrinking, A has singular values that are too small for the factor yet not zero.
"""

from libc.math cimport INFINITY, ceil, log, pow, sqrt
from libc.stdint cimport int64_t, uint64_t

from .arrays cimport doubles, new_doubles
from .hashing cimport GOLDEN_STEP, mixed
from .kernel_calls cimport Sums
from .operators cimport Operator
from .vectors cimport Space, checked, combine, dot, new_vector

cdef int MOST_STEPS = 12
cdef double SLOWEST = 0.3  # contraction
cdef double ROUNDING_SHARE = 0.02  # of the null level


cdef inline double draw(uint64_t j) noexcept:
    """Uniform from -2 to 2."""
    return <int64_t> mixed((j + 1) * GOLDEN_STEP) * 2.0 ** -62


cdef class Conditioning:
    """`squares` are the squared column norms; singular values below `null_level` count as zero."""

    cdef readonly bint resolved, full_rank
    cdef double contraction  # of the error, in one step of refinement

    def __init__(self, Operator A not None, squares, inverse, double null_level):
        cdef Space space = A.domain(False)
        cdef const double* weights = <const double*> checked(squares, space)
        error, image, gradient = new_doubles(A.cols), new_doubles(A.rows), new_vector(space)
        cdef double* z = doubles(error)
        cdef double* fitted = doubles(image)
        cdef double* slope = doubles(gradient)
        cdef bint none_empty = True
        cdef Py_ssize_t j
        for j in range(A.cols):  # z has about unit length along each direction
            z[j] = draw(j) / sqrt(weights[j]) if weights[j] > 0 else 0.0
            none_empty &= weights[j] > 0
        cdef double start = sqrt(dot(space, z, weights, z))
        cdef double size = 1.0, fit = INFINITY, moved = 0.0, ratio
        cdef const void* move
        cdef Sums sums
        cdef int step
        A.use_precision(False)
        for step in range(MOST_STEPS):
            with nogil:
                A.sweep(False, slope, fitted, 1.0, z, 0.0, &sums)
            fit, ratio = sqrt(sums.squares), sqrt(sums.squares) / fit
            # What a noisy inverse adds along null directions brings only rounding errors.
            if fit <= null_level * min(size, max(start, ROUNDING_SHARE * size)):
                self.resolved = True
                if step == 2:
                    # The first ratio of fits hides a small singular value, and the second is down
                    # to rounding. The second correction is the error that the first one left.
                    self.contraction = max(self.contraction, min(moved, SLOWEST))
                return
            self.contraction = max(self.contraction, ratio)
            if not self.contraction < SLOWEST:
                return
            correction = inverse(gradient)
            move = checked(correction, space)
            moved = sqrt(dot(space, move, weights, move))
            combine(space, z, -1.0, move, 1.0, NULL)
            size = sqrt(dot(space, z, weights, z))
            if size <= 1e-5:
                self.resolved, self.full_rank = True, none_empty
                self.contraction = max(self.contraction, pow(size, 1.0 / (step + 1)))
                return

    def steps_for(self, double accuracy):
        """Refinement steps after which the error in x, not only the residual, is this small."""
        if self.contraction <= accuracy:
            return 1
        return int(ceil(log(accuracy) / log(self.contraction)))
