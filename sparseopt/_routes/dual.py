"""Iterating on a wide problem through A A', which keeps x in the range of A'.

Rows in mixed units are scaled to one length. With damping, or if A x = b has solutions, that does
not change the answer. Otherwise the route stalls, and leaves a warm start.
"""

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext.dual_cgls import DualCGLS
from .._ext.iteration import Iteration
from .._ext.operators import Diagonal, Normal
from .._ext.vectors import inner
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .iterative import Iterative

# The standard deviation of the rows' log lengths from which scaling is worth the risk of a stall.
_UNEVEN_FROM = 0.5
# Without the least norm to keep, columns that differ by more than this are worth scaling instead.
_COLUMN_SPREAD = 10.0
# With damping the recurrence must start from zero. A start this good is kept instead.
_WORTH_KEEPING = 1e-4
# A scaled residual this far above the true one lies along a direction that was not resolved.
_LAGGING = 10.0


class _DualKrylov(Krylov):
    """Normal CG on the problem of the rows."""

    _keeps_last_iterate = False  # its measure of the error may weight the rows

    def __init__(
        self, run: Run, rows: LeastSquaresProblem, weights: Diagonal, watch: Watch | None
    ) -> None:
        self._rows, self._weights = rows, weights
        super().__init__(run, "normal_cg", weights, watch, rows)

    def _start(self, origin: Check, unit: float) -> Iteration:
        rows, weights = self._rows, self._weights
        if rows.damp and origin.size:  # the y behind this x is not known
            return self._run.problem.start("normal_cg", None, origin, unit, False)
        r, transpose = held(origin.residual)[: rows.shape[1]], rows.undamped
        if weights is rows.weights:
            return DualCGLS(Normal(rows.operator), transpose, weights, r, rows.damp, 0.0)
        return DualCGLS(Normal(transpose), transpose, weights, r, rows.damp, rows.damp**2)


class DualIterative(Iterative):
    M: Diagonal

    def __init__(self, rows: LeastSquaresProblem, weights: Diagonal, is_scaled: bool) -> None:
        detail = "vectors as short as b" + ", and rows scaled to one length" * is_scaled
        super().__init__("normal_cg", weights, "jacobi" if is_scaled else None, detail)
        self._rows, self.can_batch = rows, False

    def _stretch(self, run: Run) -> float:
        """With unit rows: small singular values that come from their units do no harm here."""
        return run.problem.norm(run.b, self.M.entries) / run.problem.norm(run.best.x)

    def singular_value_seen(self, run: Run) -> float:
        bound, problem = super().singular_value_seen(run), run.problem
        if self.preconditioner and run.best.residual_norm <= run.rtol * run.b_norm:
            r, weights = held(run.resume().residual)[: len(run.b)], self.M.entries
            scaled = problem.norm(r, weights) / problem.norm(run.b, weights)
            if scaled > _LAGGING * max(run.aim, run.best.residual_norm / run.b_norm):
                return min(bound, self.blind_below / 10)
        return bound

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if self._rows.damp and run.best.optimality > _WORTH_KEEPING:
            run.prefer_zero()
        return _DualKrylov(run, self._rows, self.M, watch).solve()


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
    if is_scaled := bool(np.log(squares).std() / 2 > _UNEVEN_FROM):
        weights, is_wanted = rows.weights, not problem.expects_misfit
    else:
        weights = Diagonal(np.full(problem.shape[0], 1 / squares.mean()), problem.threads)
        keeps_units = min_norm or bool(problem.damp) or problem.spread < _COLUMN_SPREAD
        is_wanted = keeps_units and problem.expected_solves <= 2  # more share their passes over A
    if not is_wanted or _has_dominant_columns(rows, weights):
        return None
    return DualIterative(rows, weights, is_scaled)
