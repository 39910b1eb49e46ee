"""A wide problem whose rows are in mixed units, solved with all rows scaled to one length.

If A x = b has solutions, scaling rows changes none of them, and it keeps x in the range of A'. If
not, it changes the answer: then this route stalls, and leaves a warm start.
"""

from dataclasses import replace

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import Vector
from .iterative import Iterative

# The standard deviation of the rows' log lengths from which scaling saves most of the steps.
_UNEVEN_FROM = 0.8
_WIDEST_SPREAD = 1e20


def row_scale(problem: LeastSquaresProblem) -> Vector | None:
    """What brings each row to the length of the longest; None where that is useless or wrong."""
    matrix = problem.matrix
    if matrix is None or not problem.is_wide or problem.damp or problem.single:
        return None
    filled = np.flatnonzero(np.diff(matrix.offsets))
    if np.any(problem.exponents) or not len(filled):
        return None
    squares = np.zeros(matrix.shape[0])
    squares[filled] = np.add.reduceat(np.square(matrix.values, dtype=float), matrix.offsets[filled])
    present = squares > squares.max() / _WIDEST_SPREAD**2
    if not present.any() or np.log(squares[present]).std() / 2 < _UNEVEN_FROM:
        return None
    return np.sqrt(squares.max() / np.where(present, squares, squares.max()))


class EvenRows(Iterative):
    def __init__(self, problem: LeastSquaresProblem, scale: Vector) -> None:
        super().__init__("lsqr", None, None, "the rows scaled to one length")
        matrix = problem.matrix
        assert matrix is not None
        scaled = replace(matrix, values=matrix.values * scale.repeat(np.diff(matrix.offsets)))
        self._scale, self._scaled = scale, LeastSquaresProblem(scaled, 0.0, problem.resources)
        self._singular_value, self.can_batch = np.inf, False

    def singular_value_seen(self, run: Run) -> float:
        """Those that come from the units of the rows do no harm here."""
        return self._singular_value

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if np.any(self._scaled.exponents):
            return Status.STALLED
        even = Run(self._scaled, run.b * self._scale, run.rtol, run.monitor)
        # No row was scaled down, so the caller's residual is at most this one.
        even.aim = max(run.aim * run.b_norm / even.b_norm, min(run.aim, 1e-15))
        even.start_from(run.best.x if run.best.size else None)
        status = Krylov(even, self.recurrence, None, watch).solve()
        self._singular_value = super().singular_value_seen(even)
        end = run.move_to(even.best.x)
        if run.meets(end, run.aim):
            return Status.CONVERGED
        is_solved = even.converged and even.best.residual_norm <= 1e-14 * even.best.size
        if is_solved and run.problem.at_rounding_level(end, run.b_norm, trusted=run.in_row_space):
            return Status.CONVERGED if run.converged else run.accept_at_rounding_level(end)
        return Status.STALLED if status is Status.CONVERGED else status
