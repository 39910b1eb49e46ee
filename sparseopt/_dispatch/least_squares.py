"""What is particular to least squares: QR, the minimum norm, and hidden ill-conditioning."""

import contextlib
import math
from collections.abc import Sequence
from typing import cast

from .._driver.krylov import Watch
from .._driver.run import Run
from .._messages import BEYOND_QR, HIDDEN_BY_HEAVY_ROWS, ILL_CONDITIONED
from .._problems.base import Problem, vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._routes.base import Route
from .._routes.cholesky import NormalCholesky
from .._routes.dual import DualIterative, dual_incomplete_route, dual_route, solves_by_rows
from .._routes.iterative import ICHOL_SHIFT, Iterative
from .._routes.qr import DampedQR, dense_qr_route
from .._routes.regression import Absorbing, Regression
from .._routes.rows_apart import RowsApart, may_hold_sums, rows_apart_route, sums_apart_route
from . import costs, groups, network, policy
from .costs import Estimates, Kind
from .direct_costs import suits_spqr
from .dispatcher import Dispatcher, Preconditioner, outlook
from .effects import regression_route
from .hierarchy import is_nested
from .partialled import Partialled
from .planner import Budget, Planner
from .policy import APPROXIMATE, APPROXIMATE_KINDS, CHOLESKY, FASTER_ROUTES, QR
from .survey import Survey
from .tempered import Tempered

_FEW_TIED = 20  # columns; each costs a route that ignores heavy rows a few steps
_SWAMPING_SHIFT = 10.0  # times the light rows' part of the diagonal
_HIERARCHY_FROM = 18  # steps
_SUMS_FROM = 120  # steps to come


class LeastSquaresDispatcher(Dispatcher):
    problem: LeastSquaresProblem
    _may_temper = False
    _seeks_groups = _seeks_sums = False
    _seeks_hierarchy = True
    _drops_inflated_iterates = False
    _tempers_unscaled = False  # whether it does so even without a preconditioner
    direct_methods = {"cholesky": CHOLESKY, "qr": QR}  # noqa: RUF012

    def __init__(
        self,
        problem: LeastSquaresProblem,
        method: str,
        preconditioner: Preconditioner,
        min_norm: bool,
    ) -> None:
        self._min_norm = min_norm
        self._may_partial = method == preconditioner == "auto" and not problem.single
        if preconditioner in APPROXIMATE:
            problem.uses_dual = False
        elif method == "qr":  # no product is factored, so none need be compared
            problem.uses_dual = problem.is_wide
        super().__init__(problem, method, preconditioner)

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        self._may_temper = isinstance(preconditioner, str) or self._tempers_unscaled
        if (survey := self.planner.survey) and self._recurrence == "normal_cg":
            survey.estimates = survey.estimates._replace(may_read_formed=True)
        may_scale_rows = self.problem.is_wide and self.method == preconditioner == "auto"
        if not may_scale_rows and (route := self._tempered_if_stiff()):
            return route
        if preconditioner != "ichol" and not self._suits_incomplete_factor():
            self.planner.spent.add(Kind.INCOMPLETE)
        return super()._first_route(preconditioner)

    def _new_tempered(self) -> Route | None:
        """It is tried only once."""
        if not self._may_temper or self.problem.tempered is None:
            return None
        self._may_temper = False
        return Tempered(self.problem, self._dispatcher_for, self.planner.note)

    def _tempered(self) -> Route | None:
        route = self._new_tempered()
        return route and self.planner.announce(route, "they would hide the others")

    @property
    def _is_stiff(self) -> bool:
        return self.problem.heavy_rows is not None and self.problem.heavy_rows.is_stiff

    def _tempered_if_stiff(self) -> Route | None:
        return self._tempered() if self._is_stiff else None

    @property
    def even(self) -> "LeastSquaresDispatcher":
        """Of a matrix with the same null space, in which no heavy rows hide the others."""
        route = self.route
        return cast(LeastSquaresDispatcher, route.inner) if isinstance(route, Tempered) else self

    def _partialled(self, regression: Regression | None) -> Route | None:
        """It is tried only once."""
        problem, block = self.problem, regression and regression.block
        if not (self._may_partial and block and len(weak := block.weak_columns())):
            return None
        self._may_partial, shape = False, (problem.height, problem.shape[1])
        memory = 3 * vector_memory(*shape, problem.nonzeros) + 24.0 * len(weak) * sum(shape)
        if not problem.resources.memory.fits(memory):
            return None
        route = Partialled(problem, block.dense, weak, self._dispatcher_for, self.planner.note)
        return self.planner.announce(route, "the other columns nearly explain them")

    def _dispatcher_for(self, derived: LeastSquaresProblem) -> Dispatcher:
        return type(self)(derived, self.method, self.preconditioner, self._min_norm)

    def hand_on(self, problem: Problem) -> None:
        assert isinstance(problem, LeastSquaresProblem)
        if isinstance(self.route, Tempered) and problem.tempered is not None:
            self.route.inner.hand_on(problem.tempered)
        super().hand_on(problem)

    def solve(self, run: Run) -> Status:
        if (heavy := self.problem.heavy_rows) is None or not run.b_norm:
            return super().solve(run)
        # Pins do no harm unless they make up b, nor then to a Cholesky factor.
        is_exact = isinstance(self.route, NormalCholesky)
        hides = heavy.is_stiff or (
            not is_exact and heavy.hide_the_rest_of(self.problem, run.b, run.b_norm)
        )
        if hides and not (isinstance(self.route, DualIterative) and self.route.scales_rows):
            self.route = self._tempered() or self.route
        status = super().solve(run)
        if hides and run.converged and not self._has_seen_every_row(run):
            if not run.monitor.interruption() and (route := self._tempered()):
                self.route, run.caveat = route, ""
                run.monitor.take(route.label)
                status = super().solve(run)
        elif isinstance(self.route, Iterative) and run.converged and not run.at_rounding_level:
            hides = hides or heavy.leave_unfitted(self.problem, run.b, run.best, run.rtol)
        if hides and not self._has_seen_every_row(run):
            run.caveat = HIDDEN_BY_HEAVY_ROWS
        return status

    def _has_seen_every_row(self, run: Run) -> bool:
        if isinstance(self.route, DualIterative):
            return self.route.has_seen_every_row(run)
        return isinstance(self.route, Tempered) and self.route.sees_light_rows

    def _suits_incomplete_factor(self) -> bool:
        """One of A A' serves only an iteration on it. One of A'A leads far from the least norm."""
        if self.problem.uses_dual:
            return self.method == "auto" and solves_by_rows(self.problem)
        return not (self.problem.is_wide and self._min_norm)

    def _approximate(self, kind: Kind, survey: Survey) -> Route:
        if not self.problem.uses_dual:
            return super()._approximate(kind, survey)
        # A slight damping would leave a last pivot that magnifies the recurrence's rounding.
        M, detail = self._incomplete_inverse(survey, ICHOL_SHIFT if self.problem.damp else 0.0)
        return dual_incomplete_route(self.problem, M, detail)

    @property
    def _largest_shift(self) -> float:
        route = getattr(self, "route", None)  # there is none before a named factor
        if isinstance(route, RowsApart):
            return _SWAMPING_SHIFT / route.heavy.heaviness()
        return math.inf

    @property
    def _recurrence(self) -> str:
        if self.method != "auto":
            return self.method
        return "lsmr" if self.problem.matrix is None else "normal_cg"

    def _build(self, kind: Kind, survey: Survey) -> Route:
        if self._is_stiff and (route := self._new_tempered()):  # its own dispatcher will factor
            return route
        if kind in APPROXIMATE_KINDS:
            return self._approximate(kind, survey)
        if kind is Kind.DENSE_QR:
            return dense_qr_route(self.problem, self._min_norm)
        if kind is Kind.SPARSE_QR:
            return DampedQR(
                self.problem, survey.estimates.factor_flops, suits_spqr(survey.estimates)
            )
        return NormalCholesky(self.problem, survey.cholesky, self._min_norm)

    def _choose(
        self, kinds: Sequence[Kind], reason: str, budget: Budget = math.inf
    ) -> Route | None:
        route = super()._choose(kinds, reason, budget)
        if isinstance(route, NormalCholesky) and route.blind_below:
            if self._may_partial and (
                partialled := self._partialled(regression_route(self.problem))
            ):
                return partialled
            reason = "A has singular values that the normal equations lose"
            budget = policy.qr_budget(self.planner.last_work)
            exact = None
            if self._min_norm:  # dense QR needs no projection
                exact = super()._choose((Kind.DENSE_QR,), reason, 4 * budget)
            return exact or super()._choose(QR, reason, budget) or route
        return route

    def _opening(self, survey: Survey) -> Route | None:
        if survey.has_factor:
            return self._choose(CHOLESKY, "the factor is at hand")
        small = self._choose((Kind.DENSE_QR,), "the problem is small", policy.NEGLIGIBLE_WORK)
        return small or super()._opening(survey)

    def _diagonal_route(self, reason: str) -> Route:
        is_free = self.method == "auto" and self.preconditioner == "auto"
        if is_free and (route := dual_route(self.problem, self._min_norm)):
            return self.planner.announce(route, reason)
        return self._column_route(reason)

    def _column_route(self, reason: str) -> Route:
        if route := self._tempered_if_stiff():
            return route
        # Scaling costs a second solve for the minimum norm, and spreads the singular values that
        # damping gives to null directions.
        problem = self.problem
        minds_null_space = self._min_norm or (problem.is_wide and problem.damp)
        if minds_null_space and problem.spread_of_entries() < (1e3 if problem.is_wide else 3):
            return self._iterative(None, None, f"{reason}; unscaled, x keeps the least norm")
        return self._structured_route(reason) or super()._diagonal_route(reason)

    def _structured_route(self, reason: str) -> Route | None:
        """Jacobi with an exact part for heavy rows, dense columns or a fixed effect."""
        if self.method != "auto" or (survey := self.planner.survey) is None:
            return None
        problem, heavy = self.problem, self.problem.heavy_rows
        self._seeks_sums = self.preconditioner == "auto" and may_hold_sums(problem)
        self._seeks_groups = groups.may_have_groups(problem, survey.estimates)
        tied = heavy.tied_columns if heavy else 0
        apart = rows_apart_route(problem) if tied > _FEW_TIED else None
        if not apart and (route := regression_route(problem)):
            if partialled := self._partialled(route):
                return partialled
            if route.block is not None and route.block.is_beside_effect:
                survey.estimates = survey.estimates._replace(covariates=len(route.block.dense))
            return self.planner.announce(route, reason)
        apart = rows_apart_route(problem) if 0 < tied <= _FEW_TIED else apart
        return apart and self.planner.announce(apart, reason)

    def _step_work(self, known: Estimates) -> float:
        if isinstance(self.route, Absorbing):
            return costs.absorbed_step_work(known, self.route.factor_entries, self.route.step_share)
        if isinstance(self.route, RowsApart):
            return costs.rows_apart_step_work(known, len(self.route.heavy.rows))
        return super()._step_work(known)

    def _watch(self) -> Watch | None:
        """Sums, groups of columns, then the other effects' networks come before routes with A'A."""
        route, survey, general = self.route, self.planner.survey, super()._watch()
        is_absorbing = isinstance(route, Absorbing)
        seeks_sums = self._seeks_sums and route.preconditioner == "jacobi"
        if not (survey and (is_absorbing or seeks_sums or self._may_group(route))):
            return general

        def should_leave(taken: int, needed: float) -> bool:
            if better := self._with_more_blocks(route, survey, taken, needed):
                self.route = better
                return True
            if general is None or taken < general.first_look:
                return False
            return general.should_leave(taken, needed)

        first = groups.first_look(general.first_look if general else math.inf)
        first = policy.EARLIEST_LOOK if is_absorbing or seeks_sums else first
        return Watch(first, should_leave, route.preconditioner not in APPROXIMATE)

    def _may_group(self, route: Route) -> bool:
        if not (self._seeks_groups and isinstance(route, Iterative) and route.method == "cgls"):
            return False
        return route.M is self.problem.jacobi or isinstance(route, Regression)

    def _with_more_blocks(
        self, route: Route, survey: Survey, taken: int, needed: float
    ) -> Route | None:
        known, reason = survey.estimates, outlook(taken, needed)
        if self._seeks_sums and needed > _SUMS_FROM:
            self._seeks_sums = False
            if exact := sums_apart_route(self.problem):
                return self.planner.announce(exact, reason)
        step_work = self._step_work(known)
        share = route.step_share if isinstance(route, Absorbing) else 1.0
        is_slow = groups.is_worth_looking(taken, needed, step_work, share, known)
        if is_slow and (factor := self._factor_of_hierarchy(survey, taken, reason)):
            return factor
        if is_slow and self._may_group(route):
            self._seeks_groups = False
            with contextlib.suppress(MemoryError):
                may_factor = Kind.SPARSE in self.planner.remaining(self._escalations)
                if grouped := groups.route_for(self.problem, route, known, may_factor):
                    return self.planner.announce(grouped, reason)
        if not isinstance(route, Absorbing):
            return None
        factors = network.factors_for(route, known, self.problem.resources.memory, taken, needed)
        return self.planner.announce(route.with_factors(factors), reason) if factors else None

    def _factor_of_hierarchy(self, survey: Survey, taken: int, reason: str) -> Route | None:
        """It is sought only once, after exact blocks have had their chance."""
        is_due = isinstance(self.route, Absorbing) and taken >= _HIERARCHY_FROM
        if not (is_due and self._seeks_hierarchy and self.problem.matrix is not None):
            return None
        self._seeks_hierarchy = False
        if not is_nested(self.problem.matrix):
            return None
        survey.sample()
        budget = policy.hierarchy_budget(survey.estimates)
        return self._choose(CHOLESKY, f"the effects are nested, and {reason}", budget)

    def _rivals(self) -> Sequence[Kind]:
        unresolved = isinstance(self.route, NormalCholesky) and self.route.blind_below
        return QR if unresolved and self.method == "auto" else super()._rivals()

    def _fall_back(self, run: Run, status: Status) -> Route | None:
        if self.method == "cholesky" and status is Status.STALLED and self.problem.uses_dual:
            # Dependent rows in mixed units spoil the factor of A A', but not that of A'A.
            self.problem.uses_dual = False
            planner, self.planner = self.planner, Planner(self.problem, library_only=True)
            if route := self.planner.choose(CHOLESKY, self._build, "that of A A' stalled"):
                run.prefer_zero()
                return route
            self.problem.uses_dual, self.planner = True, planner
        return super()._fall_back(run, status)

    def _after_failure(self, reason: str) -> Route | None:
        if isinstance(self.route, Tempered):
            # Where only the heavy rows' rounding is left, other routes would just spoil x.
            return None if self.route.has_met_its_own_check else super()._first_route("auto")
        if isinstance(self.route, Partialled):
            return self._diagonal_route(reason)
        if isinstance(self.route, DualIterative):
            if self.route.preconditioner == "ichol":
                self.problem.expects_misfit = True
                return self._diagonal_route(reason)
            return self._column_route(reason)
        was_qr = self.route.method == "qr"
        budget = policy.other_qr_budget(self.planner.last_work) if was_qr else math.inf
        route = self._choose(CHOLESKY, reason) or self._choose(QR, reason, budget)
        if route is None and getattr(self.route, "recurrence", None) == "normal_cg":
            return self.planner.announce(Iterative("lsmr", self.problem.jacobi, "jacobi"), reason)
        return route

    def _second_opinion(self, run: Run) -> Route | None:
        if self.problem.single or not self.route.blind_below:
            return None
        bound, survey = self.route.singular_value_seen(run), self.planner.survey
        if not 0 < bound < self.route.blind_below:
            return None
        route = None
        if self._escalations is FASTER_ROUTES and survey and run.monitor.steps_left:
            spent = run.monitor.steps * self._step_work(survey.estimates)
            budget = policy.second_opinion_budget(spent)
            stronger = CHOLESKY if isinstance(self.route, Iterative) else QR
            route = self._choose(stronger, f"a singular value below {bound:.0e} showed", budget)
        caveat = BEYOND_QR if self.route.method == "qr" else ILL_CONDITIONED
        run.caveat = caveat if route is None else ""
        return route
