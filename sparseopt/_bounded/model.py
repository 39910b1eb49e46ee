"""Least squares and quadratics as one convex quadratic on a box, with its accuracy rule."""

import math
from dataclasses import replace

import numpy as np

from .._driver.run import Run
from .._ext.operators import Normal, Operator
from .._ext.vectors import inner
from .._input.bounds import Bounds
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._problems.square import SquareProblem
from .._types import EPS, Array, Vector

# Updates that shrink the residual this far leave a gradient that will soon be noise.
CANCELLATION = 1e-5


class BoxModel:
    """Holds a feasible x and g, minus its gradient. Moves update g; `verify` recomputes it."""

    def __init__(self, run: Run, box: Bounds, x0: Vector | None) -> None:
        self.run, self.box, problem = run, box, run.problem
        self.least_squares = isinstance(problem, LeastSquaresProblem)
        self.hessian: Operator = (
            Normal(problem.operator) if self.least_squares else problem.operator
        )
        assert isinstance(problem, LeastSquaresProblem | SquareProblem)
        self.weights = (
            problem.weights.entries
            if isinstance(problem, LeastSquaresProblem)
            else 1 / problem.scale
        )
        self.x = nearest = box.clip(np.zeros(problem.shape[1]))
        self.verify()
        # Bounds far from zero, rather than b, may set the size of x.
        self._scale = max(run.b_norm, self.check.size, self.check.residual_norm)
        if x0 is not None and np.isfinite(x0).all():
            self.x = box.clip(problem.without_idle_entries(x0))
            if not self.verify().size <= 1e6 * self._scale and run.monitor.maxiter:
                self.x = nearest
                self.verify()

    def dot(self, u: Vector, v: Vector) -> float:
        return inner(u, v, None, self.run.problem.threads)

    def interior(self) -> Array:
        return (self.x > self.box.lo) & (self.x < self.box.hi)

    def is_on(self, face: Array) -> bool:
        return bool(np.array_equal(self.interior(), face))

    def movable(self) -> Array:
        return self.box.movable(self.x, self.g)

    def _optimality(self) -> tuple[float, float]:
        """From the current g: the norm of the projected gradient, and the optimality."""
        problem, b_norm = self.run.problem, self.run.b_norm
        projected = self.g * self.movable()
        slope = problem.norm(projected, self.weights if self.least_squares else None)
        if slope == 0:
            return 0.0, 0.0
        if not self.least_squares:
            return slope, slope / (b_norm or getattr(self, "_scale", slope))
        r_norm = max(self.residual_norm, 1e-300)
        return slope, min(slope / r_norm, r_norm / b_norm if b_norm else math.inf)

    def estimate(self) -> float:
        return self._optimality()[1]

    def needs_verifying(self) -> bool:
        return (
            self.estimate() <= self.run.rtol
            or self.residual_norm < CANCELLATION * self.check.residual_norm
        )

    def verify(self) -> Check:
        """Measure x from scratch, and make it the run's answer: every move lowers the objective."""
        run = self.run
        self.x = self.box.clip(run.representable(self.x))
        self.check = check = run.problem.check(self.x, run.b, run.b_norm or 1.0)
        self.g, self.residual_norm = (
            held(check.gradient if self.least_squares else check.residual),
            check.residual_norm,
        )
        slope, optimality = self._optimality()
        if self.least_squares:
            answer = replace(check, gradient_norm=slope, optimality=optimality)
        else:
            answer = replace(check, residual_norm=slope, misfit=slope, optimality=optimality)
        run.best = run.current = answer
        run.monitor.correct_last(optimality)
        return answer

    def is_accurate(self) -> bool:
        best = self.run.best
        return best.optimality <= self.run.rtol and EPS * best.size <= 1e-2 * self._scale

    def is_at_rounding_level(self) -> bool:
        return self.run.problem.at_rounding_level(self.run.best, self._scale, trusted=False)

    def try_point(self, x: Vector, share: float) -> float:
        """Move to x if f falls by `share` of what the slope promises. Returns the fall, or 0."""
        step = x - self.x
        change = self.hessian.multiply(step)
        promised = self.dot(self.g, step)
        curvature = self.dot(step, change)
        fall = promised - curvature / 2
        if self.least_squares and curvature < 1e-26 * inner(
            step, step, self.run.problem.squared_scale
        ):
            return 0.0  # a null direction of A: the promised fall is rounding noise
        if not (promised > 0 and fall >= share * promised):
            return 0.0
        self.x, self.g = x, self.g - change
        self.residual_norm = math.sqrt(
            max(self.residual_norm**2 - 2 * fall, 1e-14 * self.residual_norm**2)
        )
        return fall

    def is_no_worse(self, x: Vector) -> bool:
        """Whether f(x) exceeds the current f by no more than a millionth of the problem's size."""
        step = x - self.x
        rise = self.dot(step, self.hessian.multiply(step)) / 2 - self.dot(self.g, step)
        size = self.residual_norm**2 if self.least_squares else abs(self.dot(self.x, self.run.b))
        return rise <= 1e-6 * size

    def breakpoints(self, direction: Vector) -> Vector:
        return self.box.breakpoints(self.x, direction)

    def search(self, direction: Vector, length: float = 1.0) -> tuple[float, float]:
        """Backtrack along the projected path. Returns the step taken and the fall in f."""
        first = None
        for _ in range(8):
            if fall := self.try_point(self.box.clip(self.x + length * direction), 0.01):
                return length, fall
            if first is None:
                points = self.breakpoints(direction)
                first = float(points.min())
            length /= 3
            if length <= first:
                break
        if first is None or not 0 < first < 3 * length * 3**8:
            return 0.0, 0.0
        # Up to the first breakpoint f is the plain quadratic, and there a variable is caught.
        x = self.box.clip(self.x + first * direction)
        caught = points <= first
        x[caught] = np.where(direction > 0, self.box.hi, self.box.lo)[caught]
        return first, self.try_point(x, 0.0)
