"""The least-squares solver and dispatcher, held to the routes that need no other rank's rows."""

import numpy as np

from .._dispatch.dispatcher import Dispatcher, Preconditioner
from .._dispatch.least_squares import LeastSquaresDispatcher
from .._dispatch.policy import QR
from .._driver.run import Run
from .._input import matrices
from .._input.weights import Weights
from .._least_squares_solver import LeastSquaresSolver, Options
from .._matrix import Compressed
from .._messages import ILL_CONDITIONED, explain
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._routes.base import Route
from .problem import SpreadProblem
from .team import Team

_UNEVEN = (
    "x minimises the residual, but the columns of A differ too much in size for it to be the"
    " minimiser of least norm. Pass min_norm=False if any minimiser will do."
)


class _SpreadDispatcher(LeastSquaresDispatcher):
    problem: SpreadProblem
    _tempers_unscaled = True  # as the minimum norm is

    @property
    def _recurrence(self) -> str:
        # CGLS proper needs two reductions a step; its form on the normal equations needs one.
        return "normal_cg" if self.method == "cgls" else super()._recurrence

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        self.planner.spent.update(QR)
        return super()._first_route(preconditioner)

    def _structured_route(self, reason: str) -> None:
        return None  # each rank would find another


class SpreadSolver(LeastSquaresSolver):
    """The minimum norm comes from starting at zero without a preconditioner."""

    def __init__(
        self,
        team: Team,
        A: matrices.Input,
        rows: int,
        weights: Weights | None,
        damp: float,
        options: Options,
    ) -> None:
        super().__init__(A, weights, damp, options)
        self._team, self._rows, self.may_skip_planning = team, rows, False

    @property
    def _whole_shape(self) -> tuple[int, int]:
        return self._rows, self.A.shape[1]

    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> SpreadProblem:
        return SpreadProblem(self._team, A, self._damp, self.resources, single)

    def _dispatcher(self, problem: LeastSquaresProblem, M: Preconditioner) -> Dispatcher:
        method = "lsmr" if self._min_norm and self.method == "auto" else self.method
        return _SpreadDispatcher(problem, method, None if self._min_norm else M, min_norm=False)

    def _overlooks_rows(self, dispatcher: Dispatcher, run: Run) -> bool:
        """The ranks would each judge their own rows, and disagree."""
        return False

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        if not self._min_norm:
            status, message = super()._finish(dispatcher, run, status)
        elif status is Status.CONVERGED and np.ndim(run.problem.exponents):
            return Status.STALLED, _UNEVEN
        else:
            message = explain(status, run)
            if status in (Status.MAX_ITERATIONS, Status.STALLED):
                message += " min_norm=False allows a preconditioner."
        # QR is no remedy here.
        plain = ILL_CONDITIONED.partition(";")[0] + "."
        return status, message.replace(ILL_CONDITIONED, plain).replace('method="qr" or ', "")
