"""The compiled loop that every iterative method runs in. A method supplies start and step."""

from libc.math cimport INFINITY, fabs, isfinite

from .arrays cimport address, doubles
from .kernel_calls cimport Sums
from .operators cimport Diagonal
from .vectors cimport checked, dot, new_vector

import numpy as np


cdef class Iteration:
    """Iterates from x = 0; a warm start is a correction solved from its residual.

    `residual` and `gradient` are the recurrence's estimates of ||r|| and ||D^-1 A'r||.
    """

    def __init__(self, Operator A not None, Operator M, Diagonal weights, bint single):
        self.owned = [weights]
        self.A, self.M = A, M
        A.use_precision(single)
        self.space = A.domain(single)
        for operator in (M, weights):
            if operator is not None:
                if operator.rows != A.cols or operator.cols != A.cols:
                    raise ValueError("the preconditioner has the wrong shape")
                operator.use_precision(single)
        if isinstance(M, Diagonal):
            self.diagonal = (<Diagonal> M).data[single]
        if weights is not None:
            self.weights = weights.data[single]
        self.x = new_vector(self.space)
        self.solution = address(self.x)
        self.gradient, self.guarded = INFINITY, True

    cdef void* allocate(self, Space space) except? NULL:
        return self.adopt(new_vector(space), space)

    cdef void* adopt(self, object vector, Space space) except? NULL:
        self.owned.append(vector)
        return checked(vector, space)

    cdef int precondition(
        self, void* z, const void* r, double squares, double weighted, double* product
    ) except -1 nogil:
        """Find r'Mr, given r'r and the weighted r'r. z = M r is written if z is not NULL."""
        cdef Sums sums
        if self.M is None:
            product[0] = squares
        elif z != NULL:
            self.M.apply(self.space.single, z, 1.0, r, 0.0, &sums)
            product[0] = sums.dot
        elif self.diagonal == self.weights:
            product[0] = weighted
        else:
            product[0] = dot(self.space, r, self.diagonal, r)
        if squares == 0:
            self.stop = EXHAUSTED
        elif not isfinite(squares):
            self.stop = DIVERGED
        elif not 0 < (product[0] if self.guarded else fabs(product[0])) < INFINITY:
            self.stop = BAD_PRECONDITIONER
        return 0

    cdef int step(self) except -1 nogil:
        """Take one step and update the estimates, or set `stop`. Returns 1 if x moved."""
        with gil:
            raise NotImplementedError

    cdef void settle(self) noexcept nogil:
        """Bring x up to date, if a step has put that off."""

    cdef bint goal_reached(self) noexcept nogil:
        return (
            self.residual <= self.residual_goal
            or self.gradient <= self.gradient_goal
            or self.gradient <= self.rtol * self.residual
        )

    @property
    def has_own_matrix(self):
        """Whether its steps read a copy of the problem's."""
        return self.places is not None

    def iterate(self):
        """The current x, which the next step may overwrite."""
        return self.reported(self.x)

    def reported(self, vector):
        """One of its vectors, in the problem's numbering."""
        return vector if self.places is None else vector.take(self.places)

    def run(self, Py_ssize_t limit):
        """Take up to `limit` steps. Returns the two estimates after each, as rows."""
        history = np.empty((limit, 2))
        cdef double* row = doubles(history)
        cdef Py_ssize_t taken = 0
        if self.stop == GOAL_REACHED:
            self.stop = RUNNING
        with nogil:
            while taken < limit and self.stop == RUNNING:
                if self.step():
                    self.steps += 1
                    row[2 * taken], row[2 * taken + 1] = self.residual, self.gradient
                    taken += 1
                if self.stop == RUNNING and self.goal_reached():
                    self.stop = GOAL_REACHED
            self.settle()
        return history[:taken]
