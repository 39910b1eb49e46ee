from libc.stdint cimport int64_t

from .operators cimport Operator
from .vectors cimport Space

cpdef enum Stop:
    RUNNING = 0            # the steps asked for were taken
    GOAL_REACHED           # by the recurrence's estimates, which the caller must confirm
    EXHAUSTED              # the Krylov space has nothing more to give
    BAD_CURVATURE          # p'Ap <= 0
    BAD_PRECONDITIONER     # r'Mr <= 0
    DIVERGED


cdef class Iteration:
    cdef readonly Operator A
    cdef Operator M
    cdef const void* diagonal  # the entries of M if it is diagonal, else NULL
    cdef const void* weights   # 1 / ||column||^2, for the norm of the gradient
    cdef Space space
    cdef list owned
    cdef bint guarded  # whether r'Mr < 0 stops the run
    cdef void* solution
    cdef readonly object x
    cdef public object places  # of the unknowns in its vectors, if they are renumbered
    cdef readonly double residual, gradient
    cdef readonly int64_t steps
    cdef readonly Stop stop
    cdef public double residual_goal, gradient_goal, rtol

    cdef void* allocate(self, Space space) except? NULL
    cdef void* adopt(self, object vector, Space space) except? NULL
    cdef int precondition(
        self, void* z, const void* r, double squares, double weighted, double* product
    ) except -1 nogil
    cdef int step(self) except -1 nogil
    cdef void settle(self) noexcept nogil
    cdef bint goal_reached(self) noexcept nogil
