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
from ._problems.gauges import NULL_IMAGE
from ._result import Status
from ._routes.iterative import Iterative
from ._types import Array, Vector

_MOST_VECTORS = 32
_MOST_PASSES = 4  # for each
_PASS_RTOL = 1e-10, 1e-5  # the least and the most
# A random vector has about 1 along each direction. Below this it has none along a null one.
_VANISHED = 1e-6
_LARGEST_ANGLE = 1e-8  # between the space found and the true one, as estimated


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
        for gauge in self._problem.gauges:
            v = self._without_found(gauge)
            self._vectors.append(v / self._length(v))
        self.was_cut_short = False  # by the caller's limits

    def basis(self, to_caller: Vector | float) -> Array | None:
        """Orthonormal columns in the caller's units; None if the search was given up."""
        try:
            while self._adds_a_vector(
                rough := self._pass(self._problem.random_vector(self._random))
            ):
                pass
            if not self._vectors:
                return np.empty((self._problem.shape[1], 0))
            error = self._error(rough) * to_caller if self._solved_for else np.zeros(1)
        except _GivenUp:
            return None
        with blas_threads(1):
            Q, R = linalg.qr((np.array(self._vectors) * to_caller).T, mode="economic")
            shortest = linalg.svdvals(R)[-1]
        return Q if math.sqrt(len(R)) * linalg.norm(error) < _LARGEST_ANGLE * shortest else None

    @property
    def _solved_for(self) -> int:
        return len(self._vectors) - len(self._problem.gauges)

    def _error(self, rough: Vector) -> Vector:
        """How far a unit null vector, found on its own, lies from those of the basis.

        A small image does not show the error along a small singular value; this does.
        """
        for _ in range(_MOST_PASSES):
            if self._is_null(rough := self._pass(rough)) and (length := self._length(rough)):
                return self._without_found(rough) / length
        raise _GivenUp

    def _adds_a_vector(self, rough: Vector) -> bool:
        v = self._without_found(rough)
        for passes in range(1, _MOST_PASSES + 1):
            if (length := self._length(v)) < _VANISHED:
                return False
            is_null = self._is_null(v)
            # What is left may yet be the error of a solve, unless it is long or null.
            if (is_null or length > 1) and self._is_too_many(length):
                break
            if is_null and passes > 1:
                self._vectors.append(v / length)
                return True
            if passes < _MOST_PASSES:
                v = self._without_found(self._pass(v))
        raise _GivenUp

    def _is_too_many(self, length: float) -> bool:
        """Given the length of a random vector's null part, whose square estimates the dimension."""
        route, problem, found = self._dispatcher.route, self._problem, self._solved_for
        if not problem.resources.memory.fits(48.0 * (len(self._vectors) + 1) * problem.shape[1]):
            return True
        if route.preconditioner not in (None, "jacobi"):  # that part is oblique, and tells nothing
            return found >= 2
        # The projection's steps grow with the spread of the columns.
        most = min(_MOST_VECTORS, problem.spread / 8 if isinstance(route, Iterative) else math.inf)
        affordable = (self._last_step - self._monitor.steps) / (2 * self._pass_steps + 1)
        room = min(most - found, affordable)
        return room < 1 or length * length > 1.5 * room + 4

    def _without_found(self, v: Vector) -> Vector:
        for known in self._vectors:
            v = v - inner(v, known, self._problem.squared_scale) * known
        return v

    def _length(self, v: Vector) -> float:
        return self._problem.norm(v, self._problem.squared_scale)

    def _is_null(self, v: Vector) -> bool:
        image = self._problem.operator.multiply(v)
        return self._problem.norm(image) <= NULL_IMAGE * self._length(v)

    def _pass(self, v: Vector) -> Vector:
        """v less a solution of A z = A v."""
        problem, monitor = self._problem, self._monitor
        image, maxiter, start = problem.operator.multiply(v), monitor.maxiter, monitor.steps
        if not (size := problem.norm(image)):
            return v
        rtol = float(np.clip(NULL_IMAGE / 20 * self._length(v) / size, *_PASS_RTOL))
        run = Run(problem, image / size, rtol, monitor)
        run.start_from(None)
        monitor.maxiter = min(self._last_step, start + self._most_pass_steps)
        try:
            status = self._dispatcher.solve(run)
        finally:
            monitor.maxiter = maxiter
        if status is not Status.CONVERGED:
            self.was_cut_short = monitor.stopped or monitor.steps >= self._last_step
            raise _GivenUp
        self._pass_steps = max(self._pass_steps, monitor.steps - start)
        return problem.without_idle_entries(v - size * run.best.x)
