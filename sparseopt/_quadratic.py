"""`minimize_quadratic`."""

import numpy as np

from . import _messages
from ._bounded.solver import solve_within
from ._dispatch.dispatcher import Dispatcher, Preconditioner
from ._dispatch.quadratic import QuadraticDispatcher
from ._driver.run import Run
from ._ext.vectors import inner
from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._input.bounds import Bounds, read_bounds
from ._matrix import Compressed
from ._problems.quadratic import GRADIENT_METHODS, QuadraticProblem, StepRule
from ._result import Result, Status
from ._solver import Solver
from ._types import Callback, MatrixLike, Vector

_METHODS = ("auto", "cholesky", "cg", *GRADIENT_METHODS)
_GRADIENT_MAXITER = 100_000


class _QuadraticSolver(Solver):
    name, right_side = "Q", "q"
    rule = StepRule()

    def _problem(self, A: Compressed | matrices.Functions, single: bool) -> QuadraticProblem:
        return QuadraticProblem(A, self.resources, self.rule, single=single)

    def _dispatcher(self, problem: QuadraticProblem, M: Preconditioner) -> Dispatcher:
        return QuadraticDispatcher(problem, self.method, M)

    def _default_maxiter(self) -> int:
        return _GRADIENT_MAXITER if self.method in GRADIENT_METHODS else super()._default_maxiter()

    def _solve_within(
        self, dispatcher: Dispatcher, run: Run, box: Bounds, x0: Vector | None
    ) -> Status:
        assert isinstance(dispatcher, QuadraticDispatcher)
        convex = dispatcher.is_convex() if self.method in ("auto", "cholesky") else True
        if dispatcher.negative_direction is not None:
            raise np.linalg.LinAlgError("Q must be positive semidefinite when there are bounds")
        status = solve_within(dispatcher, run, box, x0)
        run.breakdown = "" if convex else _messages.CONVEXITY_UNKNOWN
        return Status.STALLED if status is Status.CONVERGED and not convex else status

    def _finish(self, dispatcher: Dispatcher, run: Run, status: Status) -> tuple[Status, str]:
        assert isinstance(dispatcher, QuadraticDispatcher)
        must_be_sure = self.method in ("auto", "cholesky") and self.bounds is None
        if status is Status.CONVERGED and must_be_sure and dispatcher.is_convex() is None:
            return Status.STALLED, _messages.CONVEXITY_UNKNOWN
        if (d := dispatcher.negative_direction) is not None:
            run.certificate = d if inner(d, run.b) >= 0 else -d
            return Status.UNBOUNDED, _messages.NEGATIVE_CURVATURE
        if status in (Status.INCONSISTENT, Status.UNBOUNDED):
            return Status.UNBOUNDED, _messages.FALLS_ALONG_NULL_DIRECTION
        if run.breakdown == _messages.CONVEXITY_UNKNOWN:
            return status, run.breakdown
        if (
            self.rule.step
            and status in (Status.STALLED, Status.BREAKDOWN)
            and run.current.optimality > 1
        ):
            return Status.BREAKDOWN, _messages.STEP_TOO_LONG
        return status, _messages.explain(status, run)


def _step_rule(method: str, step: object, eigenvalues: MatrixLike) -> StepRule:
    if step is not None:
        if method != "steepest":
            raise ValueError('step is for method="steepest" alone')
        return StepRule(step=arguments.positive("step", step))
    if eigenvalues is None:
        return StepRule()
    if method not in ("heavy_ball", "nesterov"):
        raise ValueError('eigenvalues is for method="heavy_ball" or "nesterov" alone')
    if np.shape(eigenvalues) != (2,):
        raise ValueError(f"eigenvalues must be a pair (smallest, largest); got {eigenvalues!r}")
    read_smallest = arguments.positive if method == "heavy_ball" else arguments.nonnegative
    low, high = (
        read_smallest("eigenvalues", eigenvalues[0]),
        arguments.positive("eigenvalues", eigenvalues[1]),
    )
    if low > high:
        raise ValueError(
            f"eigenvalues must be (smallest, largest), in that order; got {eigenvalues!r}"
        )
    return StepRule(eigenvalues=(low, high))


def minimize_quadratic(
    Q: MatrixLike,
    q: MatrixLike,
    *,
    bounds: MatrixLike = None,
    x0: MatrixLike = None,
    method: str = "auto",
    preconditioner: MatrixLike = "auto",
    step: float | None = None,
    eigenvalues: tuple[float, float] | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``x'Q x / 2 + q'x`` for symmetric Q.

    If there is no minimum, the status is `Status.UNBOUNDED` and `certificate` is a direction along
    which the function falls for ever. Only "auto" and "cholesky" rule out every saddle point.

    Parameters
    ----------
    bounds : (lo, hi), optional
        Scalars or vectors; infinite values and ``lo == hi`` are allowed. Q must then be positive
        semidefinite.
    method : {"auto", "cholesky", "cg", "steepest", "barzilai_borwein", "heavy_ball", "nesterov"}
    step : float, optional
        A fixed step for "steepest", in place of the exact one.
    eigenvalues : (smallest, largest), optional
        For "heavy_ball" and "nesterov"; by default a few Lanczos steps estimate them. Like `step`,
        they refer to Q itself unless a `preconditioner` is named, and then to M Q.
    rtol, atol : float
        The goal is ``||g|| <= max(rtol ||q||, atol)`` for the (projected) gradient g.
    x0, preconditioner, maxiter, memory_limit, threads, callback, progress
        As for `solve`.
    """
    method = arguments.choice("method", method, _METHODS)
    if step is not None and eigenvalues is not None:
        raise ValueError("pass step or eigenvalues, not both")
    rule = _step_rule(method, step, eigenvalues)
    stopping = Stopping().overridden(rtol, atol, maxiter, callback, progress)
    given = matrices.read("Q", Q)
    if given.shape[0] != given.shape[1]:
        raise ValueError(f"Q must be square; got shape {given.shape}")
    solver = _QuadraticSolver(
        given, method, preconditioner, stopping, arguments.resources(threads, memory_limit)
    )
    solver.require_diagonal_for_jacobi()
    solver.rule, solver.bounds = rule, read_bounds(bounds, given.shape[0])
    return solver.solve(-arguments.vector("q", q, given.shape[0], "rows of Q"), x0, stopping)
