"""Holds the current route of a problem, and moves to another when it is slow or fails."""

import abc
import math
from collections.abc import Sequence

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._problems.base import Problem
from .._result import Plan, Status
from .._routes.base import Route
from .._routes.iterative import Iterative
from . import costs, policy
from .costs import Kind
from .planner import Planner
from .policy import CHOLESKY, FASTER_ROUTES
from .survey import Survey

# A name, None, or the caller's own operator.
Preconditioner = str | Operator | None


class Dispatcher(abc.ABC):
    # The routes behind each direct method's name.
    direct_methods: dict[str, Sequence[Kind]]

    def __init__(self, problem: Problem, method: str, preconditioner: Preconditioner) -> None:
        self.problem, self.method, self.preconditioner = problem, method, preconditioner
        self.planner = Planner(problem, library_only=method == "cholesky")
        self._escalations: Sequence[Kind] = ()  # routes that a slow one may be left for
        self.route = self._first_route(preconditioner)

    @property
    @abc.abstractmethod
    def _recurrence(self) -> str:
        """The Krylov method of iterative routes."""

    @abc.abstractmethod
    def _build(self, kind: Kind, survey: Survey) -> Route: ...

    @abc.abstractmethod
    def _after_failure(self, reason: str) -> Route | None:
        """The next route for "auto" to try."""

    def _second_opinion(self, run: Run) -> Route | None:
        """A stronger route, if an answer that passed its check should still not be trusted."""
        return None

    @property
    def plan(self) -> Plan:
        return self.planner.plan(self.route)

    def _choose(self, kinds: Sequence[Kind], reason: str, budget: float = math.inf) -> Route | None:
        return self.planner.choose(kinds, self._build, reason, budget)

    def _iterative(self, M: Operator | None, label: str | None, reason: str) -> Route:
        return self.planner.announce(Iterative(self._recurrence, M, label), reason)

    @property
    def _factorizations(self) -> Sequence[Kind]:
        return CHOLESKY

    def _jacobi(self) -> Operator | None:
        return self.problem.jacobi

    def _diagonal_route(self, reason: str) -> Route:
        jacobi = self._jacobi()
        return self._iterative(jacobi, None if jacobi is None else "jacobi", reason)

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        if self.method in self.direct_methods:
            return self.planner.require(self.direct_methods[self.method], self._build, self.method)
        if not isinstance(preconditioner, str):
            label = None if preconditioner is None else "custom"
            return self._iterative(preconditioner, label, "as asked")
        if preconditioner == "ichol":
            return self.planner.require((Kind.INCOMPLETE,), self._build, "ichol")
        if preconditioner == "jacobi":
            return self._iterative(self._jacobi(), "jacobi", "as asked")
        if self.planner.survey is None:
            return self._diagonal_route("only products with A are available")
        if self.method != "auto":
            self._escalations = (Kind.INCOMPLETE,)
            return self._diagonal_route("the method is as asked, and this is its cheapest start")
        self._escalations = FASTER_ROUTES
        return self._opening(self.planner.survey) or self._diagonal_route(
            "any factorization costs more than a short iteration"
        )

    def _opening(self, survey: Survey) -> Route | None:
        """A direct route that is cheap enough to take without trying an iteration."""
        budget = policy.opening_budget(costs.step_work(survey.estimates))
        return self._choose(
            self._factorizations, "it costs less than a short iteration would", budget
        )

    def solve(self, run: Run) -> Status:
        while True:
            status = self.route.attempt(run, self._watch())
            if status is None:
                continue
            if run.converged:
                following = None if status is Status.STOPPED else self._second_opinion(run)
                status = Status.CONVERGED
            else:
                following = self._fall_back(run, status)
            if following is None:
                return status
            self.route, run.at_rounding_level, run.breakdown = following, False, ""

    def _fall_back(self, run: Run, status: Status) -> Route | None:
        failed = self.route
        if self.method != "auto" or status not in (Status.STALLED, Status.BREAKDOWN):
            return None
        if run.overflowed or not run.monitor.steps_left:
            return None
        reason = f"{failed.method} {status.value}" + f" ({run.breakdown})" * bool(run.breakdown)
        if failed.preconditioner == "custom" and status is Status.BREAKDOWN:
            self._escalations = FASTER_ROUTES
            return self._diagonal_route(reason)
        if self.problem.single and self.problem.at_precision_limit(run.best, run.b_norm):
            return None
        return self._after_failure(reason)

    def _step_work(self, survey: Survey) -> float:
        if not isinstance(self.route, Iterative):
            return costs.factor_step_work(survey.estimates)
        if self.route.recurrence == "gmres":
            return costs.gmres_step_work(survey.estimates)
        if self.route.preconditioner == "ichol":
            return costs.incomplete_step_work(survey.estimates)
        return costs.step_work(survey.estimates)

    def _rivals(self) -> Sequence[Kind]:
        """The routes for which the current one may be left while it is still making progress."""
        return self._escalations if isinstance(self.route, Iterative) else ()

    def _watch(self) -> Watch | None:
        route, survey, kinds = (
            self.route,
            self.planner.survey,
            self.planner.remaining(self._rivals()),
        )
        if survey is None or not kinds:
            return None
        step_work = self._step_work(survey)

        def should_leave(taken: int, needed: float) -> bool:
            if route.preconditioner != "ichol":
                self.planner.jacobi_steps = 2 * needed
            survey.spent_work = max(survey.spent_work, taken * step_work)
            outlook = f"about {needed:,.0f} more" if needed < 1e7 else "no end"
            reason = f"after {taken} steps the rate of convergence predicted {outlook}"
            budget = policy.staying_work(taken, needed, step_work)
            self.route = self._choose(kinds, reason, budget) or route
            return self.route is not route

        return Watch(policy.first_look(survey.estimates, kinds, step_work), should_leave)
