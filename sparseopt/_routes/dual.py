"""Solving a wide problem through A A', which keeps x in the range of A'.

Rows in mixed units are scaled to one length. With damping, or if A x = b has solutions, that does
not change the answer. Otherwise the route stalls, and leaves a warm start. The same holds for a
factor of A A', once the constants of a network are taken out of b.
"""

import math

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.refine import refine
from .._driver.run import Run
from .._ext.dual_cgls import DualCGLS
from .._ext.iteration import Iteration, Stop
from .._ext.operators import Diagonal, Normal, Operator
from .._ext.vectors import inner
from .._problems.base import Check, held
from .._problems.gauges import remove
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import EPS, Vector, VectorMap
from .iterative import Iterative

# The standard deviation of the rows' log lengths from which scaling is worth the risk of a stall.
_UNEVEN_FROM = 0.5
# Without the least norm to keep, columns that differ by more than this are worth scaling instead.
_COLUMN_SPREAD = 10.0
# A scaled residual this far above the true one lies along a direction that was not resolved.
_LAGGING = 10.0

_LARGEST_STRAY = 1e-10  # of x, from the range of A'


class _DualKrylov(Krylov):
    """Normal CG on the problem of the rows."""

    _keeps_last_iterate = False  # its measure of the error may weight the rows
    _last: DualCGLS | None

    def __init__(self, run: Run, route: "DualIterative", watch: Watch | None) -> None:
        self._route, self._last = route, None
        # x = A'y, if it is known where x has come from.
        self._y = None if run.best.size else np.zeros(route.rows.shape[1])
        super().__init__(run, "normal_cg", route.M, watch, route.rows)

    @property
    def y(self) -> Vector | None:
        return self._y if self._y is None or self._last is None else self._y + self._last.x

    @property
    def reached_goal(self) -> bool:
        return self._last is not None and self._last.stop == Stop.GOAL_REACHED

    def _start(self, origin: Check, unit: float) -> Iteration:
        rows, M, weights = self._route.rows, self._route.M, self._route.weights
        r, damp, self._y = held(origin.residual)[: rows.shape[1]], rows.damp, self.y
        is_restart = damp and origin.size
        if is_restart:
            if self._y is None:
                return self._run.problem.start("normal_cg", None, origin, unit, False)
            r -= damp**2 * self._y
        misfit = 0.0 if M is weights else remove(rows.gauges, r)
        if is_restart:  # the damping's part of the residual will hardly change any more
            misfit, damp = math.sqrt(max(origin.residual_norm**2 - inner(r, r), 0.0)), 0.0
        is_scaled = weights is rows.weights
        normal, shift = (rows.operator, 0.0) if is_scaled else (rows.undamped, rows.damp**2)
        self._last = DualCGLS(Normal(normal), rows.undamped, M, weights, r, damp, shift, misfit)
        return self._last


def _keeps_to_row_space(rows: LeastSquaresProblem, y: Vector, x: Vector) -> bool:
    """Whether rounding has left x = A'y there. A factor can make y long along null directions."""
    return EPS * rows.norm(y, rows.squared_scale) <= _LARGEST_STRAY * rows.norm(x)


class DualIterative(Iterative):
    """`weights` are those of the rows. M is the same, or an incomplete factor."""

    M: Operator
    # With damping the recurrence must start from zero. From a start this good, unscaled steps on x
    # itself are taken instead.
    worth_keeping = 1e-4

    def __init__(
        self,
        rows: LeastSquaresProblem,
        M: Operator,
        weights: Diagonal,
        label: str | None,
        detail: str,
    ) -> None:
        super().__init__("normal_cg", M, label, "vectors as short as b" + detail)
        self.rows, self.weights, self.can_batch = rows, weights, False
        self.scales_rows, self._reached_goal = label == "jacobi", False

    def _stretch(self, run: Run) -> float:
        """With unit rows: small singular values that come from their units do no harm here."""
        return run.problem.norm(run.b, self.weights.entries) / run.problem.norm(run.best.x)

    def _scaled_residual(self, run: Run) -> float:
        r, weights = held(run.resume().residual)[: len(run.b)], self.weights.entries
        return run.problem.norm(r, weights) / run.problem.norm(run.b, weights)

    def singular_value_seen(self, run: Run) -> float:
        bound, ratio = super().singular_value_seen(run), run.best.residual_norm / run.b_norm
        if not (self.preconditioner and ratio <= run.rtol):
            return bound
        scaled = self._scaled_residual(run)
        if self.rows.damp and self._reached_goal and scaled > _LAGGING * run.rtol:
            return self._stretch(run)  # the damping leaves r, which is small only beside heavy rows
        is_lagging = scaled > _LAGGING * max(run.aim, ratio)
        return min(bound, self.blind_below / 10) if is_lagging else bound

    def has_seen_every_row(self, run: Run) -> bool:
        """Whether the last attempt met the tolerance with unit rows, where none hides another."""
        if self.rows.damp:  # then the system for y has a solution
            return self.scales_rows and self._reached_goal
        return self.scales_rows and self._scaled_residual(run) <= _LAGGING * run.rtol

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if self.rows.damp and run.best.optimality > max(self.worth_keeping, run.aim):
            run.prefer_zero()
        status = (krylov := _DualKrylov(run, self, watch)).solve()
        self._reached_goal = krylov.reached_goal
        if self.M is not self.weights and (y := krylov.y) is not None:
            run.in_row_space &= _keeps_to_row_space(self.rows, y, run.current.x)
        return status


def _has_dominant_columns(rows: LeastSquaresProblem, weights: Diagonal) -> bool:
    """Whether too few columns of the row-scaled A carry its weight for A A' to be well conditioned.

    With squared lengths c, they number sum(c)^2 / sum(c^2). A random combination z of the rows has
    E z^2 = c and E z^4 = 3 c^2.
    """
    cols, count = rows.shape
    combination = np.random.default_rng(0).standard_normal(count) * np.sqrt(weights.entries)
    squares = rows.operator.multiply(combination)[:cols] ** 2
    return bool(3 * squares.sum() ** 2 < min(count, cols / 2) * inner(squares, squares))


def dual_route(problem: LeastSquaresProblem, min_norm: bool) -> DualIterative | None:
    if (rows := problem.of_rows) is None or not rows.squared_scale.any():
        return None
    squares = rows.squared_scale[rows.squared_scale > 0]
    has_heavy = not problem.expects_misfit and problem.heavy_rows is not None
    if is_scaled := bool(has_heavy or np.log(squares).std() / 2 > _UNEVEN_FROM):
        weights, is_wanted = rows.weights, not problem.expects_misfit
    else:
        weights = Diagonal(np.full(problem.shape[0], 1 / squares.mean()), problem.threads)
        keeps_units = min_norm or bool(problem.damp) or problem.spread < _COLUMN_SPREAD
        is_wanted = keeps_units and problem.expected_solves <= 2  # more share their passes over A
    if not is_wanted or _has_dominant_columns(rows, weights):
        return None
    if not is_scaled:
        return DualIterative(rows, weights, weights, None, "")
    route = DualIterative(rows, weights, weights, "jacobi", ", and rows scaled to one length")
    if has_heavy:
        route.worth_keeping = 0.0
    return route


def solves_by_rows(problem: LeastSquaresProblem) -> bool:
    """Whether x = A'y can be hoped for from a factor of A A', applied once a step."""
    if problem.matrix is None or problem.single or problem.expects_misfit:
        return False
    rows, column_scale = problem.dual
    return column_scale is None and not (np.ndim(problem.exponents) or np.any(rows.exponents))


def dual_incomplete_route(problem: LeastSquaresProblem, M: Operator, detail: str) -> DualIterative:
    rows = problem.dual[0]
    return DualIterative(rows, M, rows.weights, "ichol", f", and {detail}")


def refine_by_rows(
    run: Run, rows: LeastSquaresProblem, inverse: VectorMap, least_steps: int, has_full_rank: bool
) -> Status:
    """With a complete factor of A A' + damp^2 I. With damping, the run must be at zero."""
    y, gauges = np.zeros(rows.shape[1]), [] if has_full_rank else rows.gauges

    def correction(check: Check) -> Vector:
        r = held(check.residual)[: len(y)] - rows.damp**2 * y
        remove(gauges, r)
        np.add(y, step := inverse(r), out=y)
        return rows.undamped.multiply(step)

    status = refine(run, correction, least_steps)
    run.in_row_space &= _keeps_to_row_space(rows, y, run.best.x)
    return status
