"""What is particular to quadratics: ruling out a saddle point, or proving there is no minimum."""

import numpy as np

from .._driver.hidden_rows import HiddenRows
from .._driver.krylov import Krylov, Watch
from .._driver.run import Monitor, Run
from .._ext.operators import Operator
from .._ext.randomized import is_nearly_dominant
from .._problems.curvature import NotPositiveDefinite
from .._problems.quadratic import GRADIENT_METHODS, QuadraticProblem
from .._result import Status
from .._routes.base import Route, as_operator
from .._routes.square import cholesky_route
from .._types import Vector
from .costs import Kind
from .dispatcher import Dispatcher, Preconditioner
from .policy import APPROXIMATE_KINDS, CHOLESKY
from .survey import Survey

_PROBE_RTOL = 1e-9
_PROBE_STEPS = 100_000


class _Unbounded(Route):
    def __init__(self, method: str, direction: Vector) -> None:
        self.method, self.direction = method, direction

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        raise AssertionError("there is nothing to solve")


class QuadraticDispatcher(Dispatcher):
    problem: QuadraticProblem
    direct_methods = {"cholesky": CHOLESKY}  # noqa: RUF012

    @property
    def _recurrence(self) -> str:
        return "cg" if self.method in ("auto", "cholesky") else self.method

    @property
    def negative_direction(self) -> Vector | None:
        """A unit vector d with d'Q d < 0, once one has been found."""
        return self.route.direction if isinstance(self.route, _Unbounded) else None

    def _build(self, kind: Kind, survey: Survey) -> Route:
        if kind in APPROXIMATE_KINDS:
            return self._approximate(kind, survey)
        return cholesky_route(survey.cholesky, self.problem.single)

    def _after_failure(self, reason: str) -> Route | None:
        return self._choose(CHOLESKY, reason)

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        try:
            self.problem.require_definite()
            if self.method in GRADIENT_METHODS and preconditioner == "auto":
                if self.problem.rule.step or self.problem.rule.eigenvalues:
                    return self._iterative(None, None, "the step that was given refers to Q itself")
                return self._diagonal_route("the method is as asked")
            return super()._first_route(preconditioner)
        except NotPositiveDefinite as error:
            return self._unbounded(error)

    def solve(self, run: Run) -> Status:
        try:
            if not isinstance(self.route, _Unbounded):
                status = super().solve(run)
                is_slow = status in (Status.MAX_ITERATIONS, Status.STALLED)
                return (
                    self._ask_cg(run, status)
                    if is_slow and self.method in GRADIENT_METHODS
                    else status
                )
        except NotPositiveDefinite as error:
            self.route = self._unbounded(error)
        return Status.UNBOUNDED

    def _ask_cg(self, run: Run, status: Status) -> Status:
        """Gradient methods only drift along a null direction; CG finds it in fewer steps."""
        second = self._aside(run.b, run.rtol, run.monitor.steps)
        if Krylov(second, "cg", self.problem.jacobi, None).solve() is not Status.INCONSISTENT:
            return status
        run.certificate = second.certificate
        return Status.INCONSISTENT

    def _aside(self, b: Vector, rtol: float, steps: int) -> Run:
        """A solve that the caller's callback and history do not see."""
        run = Run(self.problem, b, rtol, Monitor(steps, None, np.copy))
        run.start_from(None)
        return run

    def _probe(self, steps: int) -> Run:
        """Q x = Q v for random v. CG cannot solve it without meeting any negative eigenvalue."""
        v = np.random.default_rng(0).standard_normal(self.problem.shape[0]) / np.sqrt(
            self.problem.scale
        )
        rtol = 1e-5 if self.problem.single else _PROBE_RTOL
        return self._aside(self.problem.operator.multiply(v), rtol, steps)

    def is_convex(self) -> bool | None:
        """None if that could not be settled. If false, `negative_direction` shows it."""
        if isinstance(self.route, _Unbounded):
            return False
        if self.route.method == "cholesky" or self._is_dominant():
            return True
        self.planner.note("Solved for a random right-hand side too, to rule a saddle point out.")
        probe = self._probe(_PROBE_STEPS)
        status = self.solve(probe) if probe.b_norm else Status.CONVERGED
        if status is Status.CONVERGED:
            status = HiddenRows(probe, self.solve_correction, probe.rtol, 0.0).uncover()
        if status is Status.UNBOUNDED:
            return False
        return True if status is Status.CONVERGED or self.route.method == "cholesky" else None

    def _is_dominant(self) -> bool:
        source = self.problem.source
        if source is None:
            return False
        matrix = source.form()
        no_hubs = np.zeros(matrix.size, bool)
        return is_nearly_dominant(matrix.full, matrix.diagonal, no_hubs, 1e-13, 0)

    def _unbounded(self, error: NotPositiveDefinite) -> Route:
        self.planner.note(f"Q is indefinite: {error.evidence}.")
        direction = error.direction if error.direction is not None else self._search_with_factor()
        method = "cholesky" if error.direction is None else self._recurrence
        return _Unbounded(self.method if self.method != "auto" else method, direction)

    def _search_with_factor(self) -> Vector:
        """The factor of Q shifted just far enough magnifies its most negative directions."""
        assert self.planner.survey is not None
        cholesky = self.planner.survey.cholesky
        M: Operator | None = self.problem.jacobi
        if cholesky.factorize([10.0**power for power in range(-8, 17, 2)]):
            M = as_operator(self.problem.shape[0], cholesky.solve)
        try:
            Krylov(self._aside(self._probe(0).b, 0.0, _PROBE_STEPS), "cg", M, None).solve()
        except NotPositiveDefinite as error:
            assert error.direction is not None
            return error.direction
        raise np.linalg.LinAlgError("Q has no Cholesky factor, yet no negative curvature was found")
