"""A basis for a small null space, such as that of fixed effects or of a free gauge.

v less a solution of A z = A v is a null vector, whichever solution the route finds. Unlike a
projection onto the range of A', that solve may scale the columns and use any preconditioner.
"""

import math

import numpy as np
from scipy import linalg

from ._blas import blas_threads
from ._dispatch.least_squares import LeastSquaresDispatcher
from ._driver.run import Monitor, Run
from ._ext.vectors import inner
from ._result import Status
from ._routes.iterative import Iterative
from ._types import EPS, Array, Vector

_MOST_VECTORS = 32
_MOST_PASSES = 4  # for each
_PASS_RTOL = 1e-10, 1e-5  # the least and the most
_NULL_IMAGE = 2e-14  # of a unit vector
# A random vector has about 1 along each direction. Below this it has none along a null one.
_VANISHED = 1e-6
_LARGEST_ANGLE = 1e-9  # between the space found and the true one, as estimated


class _GivenUp(Exception):
    """The null space is large, or a singular value is neither zero nor within the route's reach."""


class NullSpaceSearch:
    """For an undamped problem that has just been solved. Lengths are those with unit columns."""

    def __init__(self, dispatcher: LeastSquaresDispatcher, monitor: Monitor) -> None:
        self._dispatcher, self._problem, self._monitor = dispatcher, dispatcher.problem, monitor
        self._most_pass_steps = 200 + 3 * monitor.steps
        self._last_step = monitor.steps + monitor.steps_left // 2  # the rest is for a projection
        self._pass_steps = 0  # of the longest so far
        self._random = np.random.default_rng(0)
        self._vectors: list[Vector] = []  # orthonormal
        self._errors: list[Vector] = []  # an estimate for each

    def basis(self, to_caller: Vector | float) -> Array | None:
        """Orthonormal columns in the caller's units; None if the search was given up."""
        try:
            while self._find_another():
                pass
        except _GivenUp:
            return None
        if not self._vectors:
            return np.empty((self._problem.shape[1], 0))
        with blas_threads(1):
            Q, R = linalg.qr((np.array(self._vectors) * to_caller).T, mode="economic")
            if not np.diag(R).all():
                return None
            tilt = linalg.solve_triangular(R, np.array(self._errors) * to_caller, trans="T")
        return Q if linalg.norm(tilt.ravel(), check_finite=False) <= _LARGEST_ANGLE else None

    def _is_too_many(self, length: float) -> bool:
        """Given the length of a random vector's null part, whose square estimates the dimension."""
        route, problem, found = self._dispatcher.route, self._problem, len(self._vectors)
        if not problem.resources.memory.fits(48.0 * (found + 1) * problem.shape[1]):
            return True
        if route.preconditioner not in (None, "jacobi"):  # that part is oblique, and tells nothing
            return found >= 2
        # The projection's steps grow with the spread of the columns.
        most = min(_MOST_VECTORS, problem.spread / 8 if isinstance(route, Iterative) else math.inf)
        room = min(
            most - found, (self._last_step - self._monitor.steps) / (2 * self._pass_steps + 1)
        )
        return room < 1 or length * length > 1.5 * room + 4

    def _without_found(self, v: Vector) -> Vector:
        for known in self._vectors:
            v = v - inner(v, known, self._problem.squared_scale) * known
        return v

    def _solved(self, image: Vector, rtol: float) -> Vector:
        monitor, maxiter, start = self._monitor, self._monitor.maxiter, self._monitor.steps
        run = Run(self._problem, image, rtol, monitor)
        run.start_from(None)
        monitor.maxiter = min(self._last_step, start + self._most_pass_steps)
        try:
            status = self._dispatcher.solve(run)
        finally:
            monitor.maxiter = maxiter
        if status is not Status.CONVERGED:
            raise _GivenUp
        self._pass_steps = max(self._pass_steps, monitor.steps - start)
        return run.best.x

    def _find_another(self) -> bool:
        problem = self._problem
        v = self._random.standard_normal(problem.shape[1]) * np.sqrt(problem.weights.entries)
        v = self._without_found(problem.without_idle_entries(v))
        image, length = problem.operator.multiply(v), problem.norm(v, problem.squared_scale)
        for is_refined in (False, *[True] * (_MOST_PASSES - 1)):
            removed, before = np.zeros(len(v)), max(problem.norm(image), EPS * length)
            if image.any():
                rtol = float(np.clip(_NULL_IMAGE / 20 * length / before, *_PASS_RTOL))
                removed = before * self._solved(image / before, rtol)
            v = self._without_found(v - removed)
            image, length = problem.operator.multiply(v), problem.norm(v, problem.squared_scale)
            if length < _VANISHED:
                return False
            after = max(problem.norm(image), EPS * length)
            is_null = after <= _NULL_IMAGE * length
            # What is left may yet be the error of the solve, unless it is long or null.
            if (is_null or length > 1) and self._is_too_many(length):
                break
            if is_null and is_refined:
                self._vectors.append(v / length)
                # A pass leaves about as large a share of the error as of the residual.
                self._errors.append(removed * (after / before / length))
                return True
        raise _GivenUp
