"""Holds the current route of a problem, and moves to another when it is slow or fails."""

import abc
import math
from collections.abc import Callable, Sequence

from .._driver.batch import BatchCG, StepCallback, width_for
from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._messages import FAINT_MIXTURE, FAINT_REGIONS, HELD_BY_ROUNDING
from .._preconditioners.fields import Fields
from .._problems.base import Problem
from .._problems.quadratic import GRADIENT_METHODS
from .._result import Plan, Status
from .._routes.base import Route
from .._routes.iterative import (
    Iterative,
    grid_route,
    incomplete_inverse,
    multigrid_inverse,
    padded_inverse,
)
from .._routes.lower_aim import aim_lower, large_error, tolerated_error, visible_error
from .._routes.square import Factored
from .._routes.weak_couplings import are_resolved
from . import approximate_costs, costs, direct_costs, policy
from .costs import Estimates, Kind
from .planner import Budget, Planner, Unsuitable
from .policy import APPROXIMATE, APPROXIMATE_KINDS, CHOLESKY, FASTER_ROUTES
from .survey import Survey

# A name, None, or the caller's own operator.
Preconditioner = str | Operator | None

_LONGEST_TRIAL = 100  # steps of a grid's cycles on a known answer
_MODERATE_GROWTH = 30.0  # of the scaled x, beyond b or the start
_LARGE_GROWTH = 100.0  # times that; the rounding of x then comes within sight of the tolerance


def outlook(taken: int, needed: float) -> str:
    more = f"about {needed:,.0f} more" if needed < 1e7 else "no end"
    return f"after {taken} steps the rate of convergence predicted {more}"


class Dispatcher(abc.ABC):
    # The routes behind each direct method's name.
    direct_methods: dict[str, Sequence[Kind]]
    # A factor that cannot tell its rank loses little by starting afresh.
    _drops_inflated_iterates = True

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

    def _choose(
        self, kinds: Sequence[Kind], reason: str, budget: Budget = math.inf
    ) -> Route | None:
        return self.planner.choose(kinds, self._build, reason, budget)

    def _iterative(self, M: Operator | None, label: str | None, reason: str) -> Route:
        return self.planner.announce(Iterative(self._recurrence, M, label), reason)

    def _approximate(self, kind: Kind, survey: Survey) -> Route:
        is_brief = kind is Kind.GRID and survey.estimates.solves < 2
        self.problem.expects_few_cheap_steps = is_brief and survey.estimates.on_diagonals
        if kind is Kind.GRID:
            return self._on_grid(survey)
        self.planner.spent.update(APPROXIMATE["multigrid"])  # neither follows these
        if kind is Kind.INCOMPLETE:
            M, detail = self._incomplete_inverse(survey)
            return Iterative(self._recurrence, M, "ichol", detail)
        memory = approximate_costs.renumbered_memory(kind, survey.estimates)
        if survey.padded:
            M, detail = padded_inverse(self.problem, survey.padded, memory)
        else:
            M, detail = multigrid_inverse(self.problem, survey.fields_to_aggregate(), memory)
        if self.problem.has_faint_regions and self.preconditioner != "multigrid":
            raise Unsuitable("Multigrid would not resolve regions that are tied only faintly.")
        if self.problem.has_faint_pivots and self.preconditioner != "multigrid":
            raise Unsuitable("Multigrid would not resolve every mixture of the fields.")
        return Iterative(self._recurrence, M, "multigrid", detail)

    def _on_grid(self, survey: Survey) -> Route:
        layout, grid = survey.take_layout(), survey.estimates.grid
        route = grid_route(self.problem, self._recurrence, layout)
        assert route.M is not None and grid is not None
        is_named = self.preconditioner == "multigrid"
        most_steps = min(round(2 * grid.steps), _LONGEST_TRIAL)
        if is_named or are_resolved(self.problem, layout, route.M, most_steps):
            return route
        self.planner.spent.add(Kind.GRID)
        if layout.coupling is not None:  # aggregation would leave that out too
            self.planner.spent.add(Kind.MULTIGRID)
        self.problem.expects_few_cheap_steps = False
        raise Unsuitable("Multigrid was slow to tell a field from the other unknowns.")

    def _incomplete_inverse(self, survey: Survey, shift: float = 0.0) -> tuple[Operator, str]:
        known = survey.estimates
        return incomplete_inverse(
            self.problem,
            laplacian_like=bool(known.laplacian_like),
            memory_to_renumber=approximate_costs.renumbered_memory(Kind.INCOMPLETE, known),
            shift=shift,
            largest_shift=self._largest_shift,
        )

    @property
    def _largest_shift(self) -> float:
        """With which a threshold factor is still worth having."""
        return math.inf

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
        if kinds := APPROXIMATE.get(preconditioner):
            self._escalations = kinds
            return self.planner.require(kinds, self._build, preconditioner)
        if preconditioner == "jacobi":
            return self._iterative(self._jacobi(), "jacobi", "as asked")
        if self.planner.survey is None:
            return self._diagonal_route("only products with A are available")
        if self.method != "auto":
            self._escalations = APPROXIMATE_KINDS
            return self._proven_route() or self._diagonal_route(
                "the method is as asked, and this is its cheapest start"
            )
        self._escalations = FASTER_ROUTES
        if not self.problem.expected_factorizations:
            return self._diagonal_route("the start should need little more than a check")
        return (
            self._proven_route()
            or self._opening(self.planner.survey)
            or self._diagonal_route("any factorization costs more than a short iteration")
        )

    def _proven_route(self) -> Route | None:
        proven, reason = self.problem.proven_route, "it served before the update"
        if proven is None or proven == Kind.DENSE_QR:
            return None
        if proven not in APPROXIMATE_KINDS:
            return self._choose(self._factorizations, reason) if self.method == "auto" else None
        is_definite = self._factorizations is CHOLESKY
        return self._choose((Kind(proven),), reason) if is_definite else None

    def hand_on(self, problem: Problem) -> None:
        """Tell a problem with new values what was found out here."""
        problem.proven_route = self.planner.last_kind
        if problem.proven_route and problem.source is not None and self.problem.source is not None:
            problem.source.inherit(self.problem.source)

    def expect(self, solves: float) -> None:
        survey = self.planner.survey
        if survey is not None and survey.estimates.solves != solves:
            survey.estimates = survey.estimates._replace(solves=solves)
        self.route.expect(solves)

    def _opening(self, survey: Survey) -> Route | None:
        """A direct route that is cheap enough to take without trying an iteration."""
        budget = policy.opening_budget(costs.step_work(survey.estimates), survey.estimates.solves)
        return self._choose(
            self._factorizations, "it costs less than a short iteration would", budget
        )

    def batch_size(self, columns: int) -> int:
        """On the current route."""
        if not self.route.can_batch or self.planner.survey is None:
            return 1
        return policy.batch_size(
            columns,
            on_diagonals=self.planner.survey.estimates.on_diagonals,
            has_factor=self.route.preconditioner in APPROXIMATE,
        )

    def advance_together(self, runs: Sequence[Run], callback: StepCallback | None) -> None:
        """Bring started runs close to their answers, for as long as the route is iterative."""
        while self.route.can_batch and isinstance(route := self.route, Iterative):
            self.planner.note("Ran CG for several columns at once, with one pass over A a step.")
            for run in runs:
                run.monitor.take(route.label)
                run.in_row_space &= route.M is None
            hessian = self.problem.batch_hessian(width_for(len(runs)))
            if BatchCG(runs, hessian, route.M).solve(self._watch(), callback):
                return

    def solve(self, run: Run) -> Status:
        if not run.converged or not run.monitor.routes:
            run.monitor.take(self.route.label)
        moderate_size = _MODERATE_GROWTH * max(run.b_norm, run.best.size)
        while True:
            has_no_steps = isinstance(self.route, Iterative) and run.meets(run.best, run.aim)
            status = self.route.attempt(run, None if has_no_steps else self._watch())
            if status is None:
                self._change_over(run, moderate_size)
                continue
            if run.converged:
                following = None
                if status is Status.CONVERGED and run.monitor.steps:
                    status, following = self._uncover_errors(run)
                if status is not Status.STOPPED:
                    following = following or self._second_opinion(run)
                status = Status.CONVERGED
            else:
                following = self._fall_back(run, status)
            if following is None:
                if self.problem.has_faint_regions and self.route.method != "qr":
                    run.caveat = run.caveat or FAINT_REGIONS
                return status
            self.route, run.at_rounding_level, run.breakdown = following, False, ""
            self._change_over(run, moderate_size)

    def _uncover_errors(self, run: Run) -> tuple[Status, Route | None]:
        """Those that a converged iteration may hide, and a factor if more steps did not help.
        A named route is only warned of them."""
        route, problem, status = self.route, self.problem, Status.CONVERGED
        if type(route) is not Iterative or route.M is None:
            return status, None
        is_free = self.method == self.preconditioner == "auto"
        may_aim_lower = is_free and not problem.single
        if route.preconditioner == "ichol" and problem.has_faint_pivots and may_aim_lower:
            return aim_lower(route, run), None
        if not (fields := self._nodes):
            return status, None
        solid = problem.source.form() if problem.source and fields.is_elastic_solid else None
        error = visible_error(route.M, run, solid)
        if may_aim_lower and error > tolerated_error(run.callers_rtol):
            status, error = aim_lower(route, run), visible_error(route.M, run, solid)
        is_doubtful = error > large_error(run.callers_rtol) or problem.has_faint_pivots
        if status is Status.STOPPED or not is_doubtful:
            return status, None
        factor = None
        if is_free and run.monitor.steps_left:
            budget = policy.second_opinion_budget(self.planner.last_work)
            factor = self._choose(CHOLESKY, f"an error of {error:.0e} showed", budget)
        run.caveat = run.caveat or ("" if factor else FAINT_MIXTURE)
        return status, factor

    @property
    def _nodes(self) -> Fields | None:
        """If the route is a cycle on them."""
        survey, is_cycle = self.planner.survey, self.route.preconditioner == "multigrid"
        fields = is_cycle and self.planner.last_kind is Kind.MULTIGRID and survey and survey.fields
        return fields if isinstance(fields, Fields) and fields.number > 1 else None

    def _change_over(self, run: Run, moderate_size: float) -> None:
        """No route removes what the last one may have added along null directions."""
        run.monitor.take(self.route.label)
        is_deficient = self.route.full_rank is False and run.best.size > moderate_size
        is_strong = isinstance(self.route, Factored) or self.route.preconditioner in APPROXIMATE
        is_inflated = run.best.size > _LARGE_GROWTH * moderate_size and not run.converged
        if is_deficient or (self._drops_inflated_iterates and is_strong and is_inflated):
            run.prefer_zero()

    def solve_correction(self, run: Run) -> Status:
        self.planner.note("Solved for a correction: large equations had hidden the others.")
        return self._solve_hidden_rows(run)

    def solve_afresh(self, run: Run, uncover: Callable[[], Status]) -> Status:
        """Look for a moderate x in place of a converged but huge one; `uncover` tests its rows."""
        return Status.CONVERGED

    def _solve_hidden_rows(self, run: Run) -> Status:
        """An operator may only now have a diagonal to scale by."""
        is_plain = isinstance(self.route, Iterative) and self.route.M is None
        is_free = self.preconditioner == "auto" and self.method not in GRADIENT_METHODS
        if is_plain and is_free and self.problem.jacobi is not None:
            self.route = self._diagonal_route("some rows are far larger than the others")
        return self.solve(run)

    def _fall_back(self, run: Run, status: Status) -> Route | None:
        failed = self.route
        if status not in (Status.STALLED, Status.BREAKDOWN):
            return None
        if run.overflowed or run.caveat is HELD_BY_ROUNDING or not run.monitor.steps_left:
            return None
        if run.blames_its_start and status is Status.STALLED:
            return None
        reason = f"{failed.method} {status.value}" + f" ({run.breakdown})" * bool(run.breakdown)
        is_cycle = isinstance(failed, Iterative) and failed.preconditioner == "multigrid"
        may_be_mended = is_cycle and not self._is_at_limit(run)
        if may_be_mended and (route := self._after_cycle(reason)):
            return route
        if self.method != "auto":
            return None
        if failed.preconditioner == "custom" and status is Status.BREAKDOWN:
            self._escalations = FASTER_ROUTES
            return self._diagonal_route(reason)
        return None if self._is_at_limit(run) else self._after_failure(reason)

    def _after_cycle(self, reason: str) -> Route | None:
        return self._choose(self._escalations, reason)

    def _is_at_limit(self, run: Run) -> bool:
        return self.problem.single and self.problem.at_precision_limit(run.best, run.b_norm)

    @property
    def _is_on_grid(self) -> bool:
        return self.planner.last_kind is Kind.GRID and self.route.preconditioner == "multigrid"

    def _step_work(self, known: Estimates) -> float:
        if not isinstance(self.route, Iterative):
            return direct_costs.factor_step_work(known)
        if self.route.recurrence == "gmres":
            return costs.gmres_step_work(known)
        if self.route.preconditioner == "ichol":
            return approximate_costs.incomplete_step_work(known)
        if self._is_on_grid:
            return approximate_costs.grid_step_work(known)
        if self.route.preconditioner == "multigrid":
            return approximate_costs.multigrid_step_work(known)
        return costs.krylov_step_work(known)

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
        known = survey.estimates
        step_work = self._step_work(known)
        rival_work = policy.least_work(known, kinds)

        def should_leave(taken: int, needed: float) -> bool:
            if route.preconditioner not in APPROXIMATE:
                self.planner.jacobi_steps = policy.jacobi_steps(taken, needed)
            elif route.preconditioner == "ichol":
                needed = policy.as_promised(taken, needed, self.planner.jacobi_steps, known)
            survey.record_steps(taken * step_work)

            def staying(e: Estimates) -> float:
                return policy.staying_work(taken, needed, min(step_work, self._step_work(e)), e)

            budget = staying(survey.estimates)
            if budget <= rival_work and survey.estimates is known:
                return False
            reason = outlook(taken, needed)
            self.route = self._choose(kinds, reason, lambda e: min(budget, staying(e))) or route
            return self.route is not route

        # Without a factor, the first steps remove only what is easy.
        may_slow = isinstance(route, Iterative) and route.preconditioner not in APPROXIMATE
        first_look = policy.first_look(rival_work, step_work, known.solves)
        if route.preconditioner == "multigrid":
            first_look = max(first_look, approximate_costs.slow_start(known, self._is_on_grid))
        return Watch(first_look, should_leave, may_slow)
