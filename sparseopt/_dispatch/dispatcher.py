"""Holds the current route of a problem, and moves to another when it is slow or fails."""

import math
from collections.abc import Collection

from numpy.linalg import LinAlgError

from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._machine import format_bytes
from .._problems.base import Problem
from .._problems.least_squares import LeastSquaresProblem
from .._problems.square import NotPositiveDefinite
from .._result import Plan, Status
from . import costs, policy, routes
from .costs import Estimates, Kind
from .policy import CHOLESKY, FASTER_ROUTES, QR, Action
from .routes import Iterative, NormalCholesky, Route
from .survey import Survey

_LOST = "A has singular values that the normal equations lose"


class Dispatcher:
    """`preconditioner` is a name, None, or the caller's own operator."""

    def __init__(
        self, problem: Problem, method: str, preconditioner: str | Operator | None, min_norm: bool
    ) -> None:
        self.problem, self._method, self._min_norm = problem, method, min_norm
        self._least_squares = isinstance(problem, LeastSquaresProblem)
        if isinstance(problem, LeastSquaresProblem) and problem.uses_dual:
            # An incomplete factor of A A' would be applied twice, which ruins it.
            problem.uses_dual = preconditioner != "ichol"
        self._survey = None if problem.matrix is None else Survey(problem)
        self._estimates: Estimates | None = None
        self._ruled_out = {Kind.INCOMPLETE} if getattr(problem, "uses_dual", False) else set()
        self._refusal: Exception | None = None
        self._jacobi_steps = math.inf
        self._escalations: Collection[Kind] = ()
        nonzeros = 0 if problem.matrix is None else problem.matrix.nnz
        self._steps = [_introduction(problem, nonzeros)]
        problem.resources.memory.require(
            costs.vector_memory(problem.operator.rows, problem.operator.cols, nonzeros),
            "Even the leanest route",
        )
        self.route = self._first_route(preconditioner)

    @property
    def plan(self) -> Plan:
        route, known = self.route, vars(self._estimates) if self._estimates else {}
        shown = ("rows", "cols", "nonzeros", "threads", "bandwidth", "entries", "dense_rows")
        shown += ("factor_entries", "factor_flops") * known.get("ordered", False)
        estimates = {name: known[name] for name in shown if name in known}
        return Plan(
            route.method, route.preconditioner, route.backend, tuple(self._steps), estimates
        )

    def note(self, line: str) -> None:
        # A prepared solver meets the same events again with each right-hand side.
        if line and line not in self._steps:
            self._steps.append(line)

    @property
    def _recurrence(self) -> str:
        if self._method not in ("auto", "cholesky", "qr"):
            return self._method
        if not self._least_squares:
            return "cg"
        return "lsmr" if self._survey is None else "normal_cg"

    def _first_route(self, preconditioner: str | Operator | None) -> Route:
        if self._method in ("cholesky", "qr"):
            return self._required(CHOLESKY if self._method == "cholesky" else QR, self._method)
        if preconditioner == "ichol":
            return self._required({Kind.INCOMPLETE}, "ichol")
        if preconditioner == "jacobi":
            return self._iterative(self.problem.jacobi, "jacobi", "as asked")
        if not isinstance(preconditioner, str):
            label = None if preconditioner is None else "custom"
            return self._iterative(preconditioner, label, "as asked")
        if self._survey is None:
            return self._diagonal_route("only products with A are available")
        if self._method != "auto":
            self._escalations = {Kind.INCOMPLETE}
            return self._diagonal_route("the method is as asked, and this is its cheapest start")
        self._escalations = FASTER_ROUTES
        if self._survey.has_factor:
            return self._required(CHOLESKY, "cholesky")
        typical = costs.TYPICAL_STEPS * costs.step_work(self._survey.estimates())
        small = "the problem is small"
        return (
            (self._least_squares and self._choose({Kind.DENSE_QR}, small, policy.NEGLIGIBLE_WORK))
            or self._choose(
                CHOLESKY,
                "it costs less than a short iteration would",
                typical + 2 * policy.NEGLIGIBLE_WORK,
            )
            or self._diagonal_route("any factorization costs more than a short iteration")
        )

    def _required(self, kinds: Collection[Kind], name: str) -> Route:
        route = self._choose(kinds, "as asked")
        if route is not None:
            return route
        assert self._estimates is not None
        needs = [each.memory for each in costs.options(self._estimates, 0) if each.kind in kinds]
        self.problem.resources.memory.require(min(needs), f'"{name}"', at_least=True)
        raise self._refusal or MemoryError(f'"{name}" does not fit in memory')

    def _diagonal_route(self, reason: str) -> Route:
        problem = self.problem
        if isinstance(problem, LeastSquaresProblem) and self._min_norm:
            # Scaling costs a second solve for the minimum norm, and spreads the singular values
            # that damping gives to null directions.
            if problem.spread < (1e3 if problem.is_wide else 3):
                return self._iterative(None, None, f"{reason}; unscaled, x keeps the least norm")
        return self._iterative(problem.jacobi, problem.jacobi and "jacobi", reason)

    def _iterative(
        self, M: Operator | None, label: str | None, reason: str, recurrence: str | None = None
    ) -> Iterative:
        route = Iterative(recurrence or self._recurrence, M, label)
        route.description = f"the {label} preconditioner" if label else "no preconditioner"
        self._announce(route, reason)
        return route

    def _announce(self, route: Route, reason: str) -> None:
        if isinstance(route, Iterative):
            what = f"{route.method.upper()} with {route.description}"
        elif route.method == "qr":
            what = f"QR by {route.backend}"
        else:
            what = f"Cholesky{' of the normal equations' * self._least_squares} by {route.backend}"
        self.note(f"Chose {what}: {reason}.")

    def _choose(
        self, kinds: Collection[Kind], reason: str, staying_work: float = math.inf
    ) -> Route | None:
        """The best of `kinds`, built; None if none fits, works, or beats `staying_work`."""
        while self._survey is not None:
            self._estimates = estimates = self._survey.estimates(for_qr=Kind.SPARSE_QR in kinds)
            decision = policy.decide(
                estimates,
                set(kinds) - self._ruled_out,
                self._fits,
                staying_work=staying_work,
                jacobi_steps=self._jacobi_steps,
            )
            if decision is None:
                break
            kind = decision.option.kind
            try:
                if decision.action is not Action.BUILD:
                    self.note(self._survey.learn(decision, estimates))
                    continue
                route = self._build(kind)
            except NotPositiveDefinite:
                raise
            except (MemoryError, LinAlgError) as error:
                self._ruled_out.add(kind)
                self._refusal = error.with_traceback(None)
                self.note(f"Could not use {kind.value}: {str(error) or 'out of memory'}.")
                continue
            self._ruled_out |= CHOLESKY if kind in CHOLESKY else {kind}
            self._announce(route, reason)
            return self._accurate(route, decision.option.work)
        return None

    def _fits(self, need: float) -> bool:
        memory = self.problem.resources.memory
        if memory.fits(need):
            return True
        self.note(f"Passed over routes that need more than {format_bytes(memory.limit)} of memory.")
        return False

    def _build(self, kind: Kind) -> Route:
        problem, survey = self.problem, self._survey
        assert survey is not None
        if kind is Kind.INCOMPLETE:
            return routes.incomplete_route(problem, self._recurrence, bool(survey.laplacian_like))
        if kind in CHOLESKY and survey.cholesky.shift is None:
            survey.cholesky.prepare(banded=kind is Kind.BAND)
        if not isinstance(problem, LeastSquaresProblem):
            return routes.SquareCholesky(problem, survey.cholesky)
        if kind in CHOLESKY:
            return NormalCholesky(problem, survey.cholesky, self._min_norm)
        if kind is Kind.DENSE_QR:
            return routes.dense_qr_route(problem, self._min_norm)
        return routes.sparse_qr_route(problem)

    def _accurate(self, route: Route, work: float) -> Route:
        """QR, if it is affordable, in place of normal equations that refinement cannot repair."""
        if self._method == "auto" and isinstance(route, NormalCholesky) and route.blind_below:
            return self._choose(QR, _LOST, policy.qr_budget(work)) or route
        return route

    def solve(self, run: Run) -> Status:
        while True:
            route = self.route
            status = route.attempt(run, self._watch(run))
            if status is None:
                continue
            if run.converged:
                if status is Status.STOPPED or not self._distrusts(run):
                    return Status.CONVERGED
            elif status not in (Status.STALLED, Status.BREAKDOWN) or not self._fall_back(
                run, status
            ):
                return status
            run.at_rounding_level = False

    def polish(self, run: Run) -> None:
        """Make a nearly optimal iterate accurate, moving it as little as possible."""
        run.keeps_iterate = True
        self.solve(run)
        run.keeps_iterate = False

    def _watch(self, run: Run) -> Watch | None:
        route, kinds = self.route, set(self._escalations) - self._ruled_out
        if not (isinstance(route, Iterative) and kinds and self._survey):
            return None
        estimates = self._survey.estimates()
        has_factor = route.preconditioner == "ichol"
        step_work = (costs.incomplete_step_work if has_factor else costs.step_work)(estimates)

        def should_leave(taken: int, needed: float) -> bool:
            # A plateau predicts for ever; most end, so trust the rate only so far ahead.
            trusted = min(needed, 30.0 * taken)
            if not has_factor:
                self._jacobi_steps = 3 * needed
            outlook = f"about {needed:,.0f} more" if needed < 1e7 else "no end"
            reason = f"after {taken} steps the rate of convergence predicted {outlook}"
            self.route = self._choose(kinds, reason, trusted * step_work) or route
            return self.route is not route

        return Watch(policy.first_look(estimates, kinds, step_work), should_leave)

    def _distrusts(self, run: Run) -> bool:
        """Move to a stronger route if this one met singular values that it cannot resolve."""
        if not self._least_squares or self.problem.single:
            return False
        best = run.best
        bound = min(run.least_singular_value, run.b_norm / best.size if best.size else math.inf)
        if 0 < best.residual_norm <= run.rtol * run.b_norm:
            bound = min(bound, best.gradient_norm / best.residual_norm)
        if not 0 < bound < self.route.blind_below:
            return False
        route = None
        if self._escalations is FASTER_ROUTES and self._survey and run.monitor.steps_left:
            spent = run.monitor.steps * costs.step_work(self._survey.estimates())
            reason = f"the iteration met a singular value below {bound:.0e}"
            stronger = CHOLESKY if isinstance(self.route, Iterative) else QR
            route = self._choose(stronger, reason, policy.second_opinion_budget(spent))
        run.caveat = routes.ILL_CONDITIONED if route is None else ""
        self.route = route or self.route
        return route is not None

    def _fall_back(self, run: Run, status: Status) -> bool:
        if self._method != "auto" or run.overflowed or not run.monitor.steps_left:
            return False
        failed = self.route
        reason = f"{failed.method} {status.value}" + f" ({run.breakdown})" * bool(run.breakdown)
        route: Route | None = None
        if failed.preconditioner == "custom" and status is Status.BREAKDOWN:
            self._escalations = FASTER_ROUTES
            route = self._diagonal_route(reason)
        elif self.problem.single and self.problem.at_precision_limit(run.best, run.b_norm):
            return False
        else:
            route = self._choose(CHOLESKY, reason)
            route = route or (self._choose(QR, reason) if self._least_squares else None)
        if route is None and isinstance(failed, Iterative) and failed.recurrence == "normal_cg":
            route = self._iterative(self.problem.jacobi, "jacobi", reason, "lsmr")
        if route is not None:
            self.route, run.breakdown = route, ""
        return route is not None


def _introduction(problem: Problem, nonzeros: int) -> str:
    kind = "an operator" if problem.matrix is None else f"{nonzeros:,} nonzeros"
    threads = f"{problem.threads} thread{'s' * (problem.threads > 1)}"
    return f"A is {problem.shape[0]:,} x {problem.shape[1]:,}, {kind}; up to {threads}."
