"""Iterating on a wide problem through A A', which keeps x in the range of A'.

Rows in mixed units are scaled to one length. With damping, or if A x = b has solutions, that does
not change the answer. Otherwise the route stalls, and leaves a warm start.
"""

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext.operators import Diagonal
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .iterative import Iterative

# The standard deviation of the rows' log lengths from which scaling is worth the risk of a stall.
_UNEVEN_FROM = 0.5
# Beyond this spread of the columns, scaling them matters more, unless the least norm is wanted.
_EVEN_COLUMNS = 10.0
# With damping the recurrence must start from zero. A start this good is kept instead.
_WORTH_KEEPING = 1e-4


class DualIterative(Iterative):
    M: Diagonal

    def __init__(self, weights: Diagonal, is_scaled: bool) -> None:
        detail = "vectors as short as b" + ", and rows scaled to one length" * is_scaled
        super().__init__("dual_cgls", weights, "jacobi" if is_scaled else None, detail)

    def _stretch(self, run: Run) -> float:
        """With unit rows: small singular values that come from their units do no harm here."""
        return run.problem.norm(run.b, self.M.entries) / run.problem.norm(run.best.x)

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        assert isinstance(run.problem, LeastSquaresProblem)
        if run.problem.damp and run.best.optimality > _WORTH_KEEPING:
            run.prefer_zero()
        return Krylov(run, self.recurrence, self.M, watch).solve()


def dual_route(problem: LeastSquaresProblem, min_norm: bool) -> DualIterative | None:
    if (rows := problem.of_rows) is None:
        return None
    squares = rows.squared_scale[rows.squared_scale > 0]
    is_uneven = bool(len(squares) and np.log(squares).std() / 2 > _UNEVEN_FROM)
    if is_uneven or problem.damp:
        return DualIterative(rows.weights, True)
    if not (min_norm or problem.spread < _EVEN_COLUMNS):
        return None
    typical = squares.mean() if len(squares) else 1.0
    return DualIterative(Diagonal(np.full(problem.shape[0], 1 / typical), problem.threads), False)
