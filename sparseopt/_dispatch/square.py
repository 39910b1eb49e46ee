"""What is particular to square systems: guessing that A is definite, and recovering if not."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.linalg import LinAlgError

from .._direct.block_triangular import BlockTriangular, block_triangular
from .._direct.lu import BandLU, SparseLU
from .._direct.static_lu import StaticLU
from .._driver.batch import StepCallback
from .._driver.krylov import Watch
from .._driver.run import Run
from .._ext.operators import Operator
from .._ext.vectors import inner
from .._lazy import lazy
from .._problems.base import Problem, vector_memory
from .._problems.curvature import NotPositiveDefinite
from .._problems.probing import MissingAdjoint
from .._problems.square import SquareProblem
from .._result import Plan, Status
from .._routes.base import Route
from .._routes.iterative import Iterative
from .._routes.square import Factored, cholesky_route, lu_route
from . import direct_costs, policy, two_way
from .closest_fit import ClosestFit
from .costs import Kind
from .dispatcher import Dispatcher, Preconditioner, outlook
from .even_rows import EvenRows
from .planner import Budget, Unsuitable
from .policy import APPROXIMATE, APPROXIMATE_KINDS, CHOLESKY, FASTER_ROUTES, LU, TWO_WAY
from .reordered import Reordered, matching_rows
from .survey import Survey
from .symmetrized import Symmetrized

_AMPLE_STEPS = 20_000
_QUICK_DOMINANCE = 0.7  # below which Jacobi may end before a search that misses the cache
_AFRESH_UP_TO = 1000  # unknowns; least squares may well end in dense QR


class SquareDispatcher(Dispatcher):
    problem: SquareProblem
    _has_tried_fit = False
    _finisher: Route | None = None  # of the last solve, if `route` left rows hidden
    direct_methods = {"cholesky": CHOLESKY, "lu": LU}  # noqa: RUF012

    def __init__(self, problem: SquareProblem, method: str, preconditioner: Preconditioner) -> None:
        is_two_way = preconditioner == "multigrid" and not problem.symmetric
        if method in ("cg", "cholesky") or (preconditioner in APPROXIMATE and not is_two_way):
            problem.require_definite()
        if method == "minres" and not problem.symmetric:
            raise LinAlgError('A is not symmetric, as method="minres" needs; use "gmres" or "auto"')
        if method == "lu":  # a name asks for a library's factor, as "cholesky" does
            problem.may_keep_pivots = False
        self._needs_gmres = not problem.symmetric or (
            method == "auto"
            and isinstance(preconditioner, Operator)
            and not _is_symmetric(preconditioner)
        )
        self._tries_bicgstab = (
            method == "auto"
            and preconditioner in ("auto", "multigrid")
            and not (problem.symmetric or problem.single or problem.matrix is None)
            and policy.basis_dominates(problem.shape[0], problem.nonzeros)
            and problem.is_dominant_on_average
        )
        super().__init__(problem, method, preconditioner)

    @property
    def _recurrence(self) -> str:
        if self.method != "auto":
            return self.method
        if self._tries_bicgstab:
            return "bicgstab"
        return "gmres" if self._needs_gmres else "minres" if self.problem.not_definite else "cg"

    @property
    def _factorizations(self) -> Sequence[Kind]:
        return LU if self.problem.not_definite else CHOLESKY

    def _rivals(self) -> Sequence[Kind]:
        rivals = super()._rivals()
        if not self.problem.not_definite:
            return rivals
        cycle = TWO_WAY if rivals and not self.problem.symmetric else ()
        return (*LU, *cycle) if rivals is FASTER_ROUTES else cycle

    def _choose(
        self, kinds: Sequence[Kind], reason: str, budget: Budget = math.inf
    ) -> Route | None:
        route = self._substitution(reason, budget) if set(LU) & set(kinds) else None
        route = route or super()._choose(kinds, reason, budget)
        if route is None and self.problem.failed_trial:
            self.problem.failed_trial, reason = False, "a residual might hide a large error"
            route = super()._choose(kinds, reason, two_way.precaution_budget)
        if route is None and self.planner.found_singular and not self._has_tried_fit:
            return self._closest_fit("A is singular")
        return route

    @lazy
    def _blocks(self) -> BlockTriangular | None:
        """Until they have been tried."""
        A = self.problem.matrix
        return None if A is None or self.problem.symmetric else block_triangular(A)

    def _substitution(self, reason: str, budget: Budget) -> Route | None:
        problem, survey = self.problem, self.planner.survey
        if survey is None or problem.matrix is None:
            return None
        known = survey.estimates
        limit = budget(known) if callable(budget) else budget
        if direct_costs.search_work(known) > limit and problem.dominance < _QUICK_DOMINANCE:
            return None
        if (blocks := self._blocks) is None:
            return None
        work, memory = direct_costs.substitution(known, blocks.entries, blocks.flops)
        if work > min(limit, policy.least_work(known, LU)) or not self.planner.admits(memory):
            return None
        self._blocks = None
        try:
            inverse = blocks.inverse(problem.matrix, problem.diagonal)
        except (MemoryError, LinAlgError) as error:
            self.planner.note(f"Could not use {blocks.name}: {str(error) or 'out of memory'}.")
            return None
        return self.planner.announce(Factored("lu", blocks.name, inverse, 1), reason)

    def _closest_fit(self, reason: str) -> Route | None:
        self._has_tried_fit = True
        try:
            return self.planner.announce(ClosestFit(self.problem), reason)
        except (MemoryError, MissingAdjoint):
            return None

    def solve_afresh(self, run: Run, uncover: Callable[[], Status]) -> Status:
        """Where A is singular, a pivot of LU at the level of rounding blows x up."""
        problem, route = self.problem, self.route
        is_worthwhile = problem.shape[0] <= _AFRESH_UP_TO or run.at_rounding_level
        is_free = self.method == "auto" and not (self._has_tried_fit or run.monitor.interruption())
        if problem.single or not (is_worthwhile and is_free and route.method == "lu"):
            return Status.CONVERGED
        first = run.best, run.at_rounding_level, run.caveat
        if fit := self._closest_fit("x grew so large that rounding may have spoilt it"):
            self.route, run.caveat = fit, ""
            run.start_from(None)
            status = self.solve(run)
            status = uncover() if status is Status.CONVERGED else status
            if status is Status.INCONSISTENT or (status is Status.CONVERGED and not run.caveat):
                return status
        self.planner.note("Kept the earlier x.")
        self.route, self._has_tried_fit, run.certificate = route, False, None
        run.best, run.at_rounding_level, run.caveat = first
        return Status.CONVERGED

    def _jacobi(self) -> Operator | None:
        is_signed = self._recurrence in ("gmres", "bicgstab")
        return self.problem.signed_jacobi() if is_signed else self.problem.jacobi

    def _build(self, kind: Kind, survey: Survey) -> Route:
        problem = self.problem
        assert problem.matrix is not None
        if kind in APPROXIMATE_KINDS:
            return self._approximate(kind, survey)
        if kind is Kind.TWO_WAY:
            self.planner.spent.add(kind)
            is_named = self.preconditioner == "multigrid"
            return two_way.route_for(problem, survey.estimates, self._recurrence, is_named=is_named)
        if kind in CHOLESKY:
            return cholesky_route(survey.cholesky, problem.single)
        if kind is Kind.BAND_LU:
            return lu_route(BandLU(problem.matrix, survey.estimates.bandwidth, problem.threads))
        analysis = survey.cholesky.analysis
        if analysis is not None and problem.may_keep_pivots:
            factor = StaticLU(problem)
            if factor.steps:
                return Factored("lu", factor.name, factor.solve, factor.steps)
            problem.may_keep_pivots = False
            raise Unsuitable("LU without exchanges of rows did not resolve A.")
        keeps_diagonal = analysis is not None and problem.has_strong_diagonal
        return lu_route(
            SparseLU(problem.matrix, analysis.order if analysis and keeps_diagonal else None)
        )

    def _proven_route(self) -> Route | None:
        if self.problem.proven_route == Kind.TWO_WAY:
            return self._choose(TWO_WAY, "it served before the update")
        return super()._proven_route()

    def _first_route(self, preconditioner: Preconditioner) -> Route:
        if preconditioner == "multigrid" and not self.problem.symmetric:
            return self.planner.require(TWO_WAY, self._build, preconditioner)
        is_free = self.method == "auto" and preconditioner == "auto"
        if is_free and (rows := matching_rows(self.problem)) is not None:
            return self.planner.announce(Reordered(self, rows), "most of that was empty")
        if is_free and (part := self.problem.symmetric_part):
            part.problem.expected_solves = self.problem.expected_solves
            inner = SquareDispatcher(part.problem, "auto", "auto")
            route = Symmetrized(part, inner, self.planner.note)
            return self.planner.announce(route, "it has the same solution")
        try:
            return super()._first_route(preconditioner)
        except NotPositiveDefinite as error:
            return self._as_indefinite(error)

    def hand_on(self, problem: Problem) -> None:
        assert isinstance(problem, SquareProblem)
        if isinstance(self.route, Symmetrized) and (part := problem.symmetric_part):
            self.route.inner.hand_on(part.problem)
        super().hand_on(problem)

    @property
    def plan(self) -> Plan:
        return self.planner.plan(self._finisher or self.route)

    @lazy
    def _even_rows(self) -> EvenRows | None:
        """The rounding in a heavy row of an unsymmetric matrix would swamp any correction."""
        problem = self.problem
        if problem.symmetric or self.method not in ("auto", "lu", "gmres", "bicgstab"):
            return None
        if not problem.resources.memory.fits(2 * vector_memory(*problem.shape, problem.nonzeros)):
            return None
        route = EvenRows(self)
        self.planner.announce(route, "it has the same solution")
        return route

    def _solve_hidden_rows(self, run: Run) -> Status:
        self._finisher = route = self._even_rows
        return super()._solve_hidden_rows(run) if route is None else route.attempt(run, None)

    def solve(self, run: Run) -> Status:
        self._finisher = None
        if self._is_on_bicgstab and run.monitor.maxiter < _AMPLE_STEPS:
            self.route = self._leave_bicgstab("it makes the most of few steps")
        try:
            return super().solve(run)
        except NotPositiveDefinite as error:
            self.route = self._as_indefinite(error)
        return super().solve(run)

    def advance_together(self, runs: Sequence[Run], callback: StepCallback | None) -> None:
        try:
            super().advance_together(runs, callback)
        except NotPositiveDefinite as error:
            self.route = self._as_indefinite(error)

    def _as_indefinite(self, error: NotPositiveDefinite) -> Route:
        if self.method != "auto" or self.problem.not_definite:
            raise error
        self.problem.not_definite = error.evidence
        self.planner.note(f"A proved indefinite: {error.evidence}.")
        self.planner.forget_factor()
        return super()._first_route(
            "auto" if self.preconditioner in APPROXIMATE else self.preconditioner
        )

    @property
    def _is_on_bicgstab(self) -> bool:
        return self._tries_bicgstab and self.route.preconditioner == "jacobi"

    def _leave_bicgstab(self, reason: str) -> Route:
        self._tries_bicgstab = False
        return self._diagonal_route(reason)

    def _watch(self) -> Watch | None:
        """A slow cycle gives way to Jacobi, which is blind to the units of rows and columns."""
        is_on_cycle = self.route.preconditioner == "multigrid" and not self.problem.symmetric
        if not (is_on_cycle and self.preconditioner == "auto"):
            return super()._watch()

        def leave(taken: int, needed: float) -> None:
            self.route = self._after_cycle(outlook(taken, needed)) or self.route

        return two_way.watch(leave)

    def _after_cycle(self, reason: str) -> Route | None:
        if self.problem.symmetric:
            return super()._after_cycle(reason)
        self.planner.last_kind = None  # or an update would start on it
        return self._diagonal_route(reason) if self.preconditioner == "auto" else None

    def _cycle_or_cheaper(self, reason: str) -> Route | None:
        survey, kinds = self.planner.survey, self.planner.remaining(self._rivals())
        if survey is None or not (Kind.TWO_WAY in kinds and survey.estimates.two_way):
            return None
        return self._choose(kinds, reason, two_way.budget_for_cycle)

    def _after_failure(self, reason: str) -> Route | None:
        if isinstance(self.route, Reordered):
            return None
        if isinstance(self.route, Symmetrized):
            return super()._first_route("auto")
        if cycle := self._cycle_or_cheaper(reason):
            return cycle
        if self._is_on_bicgstab:
            return self._leave_bicgstab(reason)
        route = self._choose(self._factorizations, reason)
        if route is not None or isinstance(self.route, ClosestFit):
            return route
        if getattr(self.route, "recurrence", None) == "cg":
            jacobi = self.problem.jacobi
            steadier = Iterative("minres", jacobi, None if jacobi is None else "jacobi")
            return self.planner.announce(steadier, reason)
        return self._closest_fit(reason)


def _is_symmetric(M: Operator) -> bool:
    u, v = np.random.default_rng(0).standard_normal((2, M.cols))
    Mu, Mv = M.multiply(u), M.multiply(v)
    return abs(inner(v, Mu) - inner(u, Mv)) <= 1e-5 * np.sqrt(inner(Mu, Mu) + inner(Mv, Mv))
