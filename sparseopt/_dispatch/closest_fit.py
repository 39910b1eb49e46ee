"""The last resort for a square system: least squares, which solves it or proves nothing can."""

import numpy as np

from .._driver.krylov import Watch
from .._driver.postmortem import has_done_better
from .._driver.run import Run
from .._problems.base import held
from .._problems.least_squares import LeastSquaresProblem
from .._problems.square import SquareProblem
from .._result import Status
from .._routes.base import Route
from .._types import Vector
from .least_squares import LeastSquaresDispatcher


def _direction_of_residual(fit: Run) -> Vector:
    return held(fit.resume().residual) / fit.best.residual_norm


class ClosestFit(Route):
    description = "least squares, which any matrix allows"

    def __init__(self, problem: SquareProblem) -> None:
        A = problem.matrix or problem.functions
        assert A is not None
        # Stored entries are exact in float64, where a small singular value is not taken for zero.
        single = problem.single and problem.matrix is None
        fit = LeastSquaresProblem(A, 0.0, problem.resources, single=single)
        self._dispatcher = LeastSquaresDispatcher(fit, "auto", "auto", min_norm=False)
        self._adopt_labels(self._dispatcher.route)

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        fit = self._dispatcher.problem
        status, inner = self._fit(run, run.b)
        check = run.move_to(np.ldexp(inner.best.x, -fit.exponents))
        if run.converged or status is not Status.CONVERGED:
            return status
        if run.problem.at_rounding_level(check, run.b_norm, trusted=True):
            return run.accept_at_rounding_level(check)
        if inner.best.gradient_norm > (1e-4 if fit.single else 1e-6) * inner.best.residual_norm:
            return Status.STALLED
        if not inner.best.residual_norm or has_done_better(run, check.residual_norm):
            return Status.STALLED
        # The fit's own residual, as the caller's x may be rounded to float32.
        run.best, run.certificate = check, _direction_of_residual(inner)
        if inner.at_rounding_level:
            run.certificate = self._without_rounding(run, run.certificate)
        return Status.INCONSISTENT

    def _fit(self, run: Run, b: Vector) -> tuple[Status, Run]:
        fit = self._dispatcher.problem
        # A gradient this small, beside a residual that is not, leaves no doubt of a null vector.
        inner = Run(fit, b, min(run.rtol, 1e-5 if fit.single else 1e-11), run.monitor)
        run.monitor.standing = run.best
        inner.start_from(None)
        status = self._dispatcher.solve(inner) if inner.best.optimality else Status.CONVERGED
        run.monitor.standing = None
        self._adopt_labels(self._dispatcher.route)
        return status, inner

    def _without_rounding(self, run: Run, d: Vector) -> Vector:
        """A residual carries the rounding of A x, which may be far larger than it. Its own fit is
        small, and so leaves a much better null vector."""
        if run.monitor.interruption():
            return d
        status, inner = self._fit(run, d)
        if status is not Status.CONVERGED or inner.best.residual_norm < 0.5:
            return d
        return _direction_of_residual(inner)
