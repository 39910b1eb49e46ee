"""Carries the policy's decisions out, and keeps the record that becomes `result.plan`."""

import math
from collections.abc import Callable, Iterable

from numpy.linalg import LinAlgError

from .._machine import format_bytes
from .._problems.base import Problem, vector_memory
from .._problems.curvature import NotPositiveDefinite
from .._result import Plan
from .._routes.base import Route
from . import costs, direct_costs, policy
from .costs import Kind
from .policy import CHOLESKY, LU, Action
from .survey import Survey

Builder = Callable[[Kind, Survey], Route]
Budget = float | Callable[[costs.Estimates], float]  # work, which may depend on what is learned


def introduction(problem: Problem) -> str:
    threads = "1 thread" if problem.threads == 1 else f"up to {problem.threads} threads"
    return "A is {:,} x {:,}, {}; {}.".format(*problem.shape, problem.summary, threads)


def choice(route: Route, reason: str) -> str:
    return f"Chose {route.description}: {reason}."


class Unsuitable(Exception):
    """A route was begun on a guess that the problem now knows to be wrong."""


def shown(problem: Problem, memory: float) -> dict[str, float]:
    """What `Plan.estimates` holds."""
    rows, cols = problem.shape
    known: dict[str, float] = dict(rows=rows, cols=cols, threads=problem.threads, memory=memory)
    if (source := problem.source) is not None:
        known.update(
            nonzeros=problem.nonzeros,
            entries=source.entries,
            bandwidth=source.bandwidth,
            dense_rows=source.dense_row_count,
        )
        if source.cholesky is not None and (analysis := source.cholesky.analysis) is not None:
            known.update(factor_entries=analysis.entries, factor_flops=analysis.flops)
    return known


class Planner:
    def __init__(self, problem: Problem, *, library_only: bool) -> None:
        self._memory, self._problem = problem.resources.memory, problem
        lean = vector_memory(problem.height, problem.operator.cols, problem.nonzeros)
        self._memory.require(lean, "Even the leanest route")
        self.survey = None if problem.matrix is None else Survey(problem, library_only=library_only)
        self.spent: set[Kind] = set()  # routes that were taken, or cannot be
        self.found_singular = False  # by LU
        self.jacobi_steps = math.inf
        self.last_work = 0.0  # predicted for the last route built
        self.last_kind: Kind | None = None
        self._peak_memory = lean
        self._refusal: Exception | None = None
        self._steps = [introduction(problem)]
        if self.survey is not None:
            self.note(self.survey.known_already)

    def note(self, line: str) -> None:
        # A prepared solver meets the same events again with each right-hand side.
        if line and line not in self._steps:
            self._steps.append(line)

    def announce(self, route: Route, reason: str) -> Route:
        self.note(choice(route, reason))
        route.report()
        return route

    def plan(self, route: Route) -> Plan:
        estimates = shown(self._problem, self._peak_memory)
        return Plan(
            route.method, route.preconditioner, route.backend, tuple(self._steps), estimates
        )

    def forget_factor(self) -> None:
        if self._problem.source is not None and self._problem.source.cholesky is not None:
            self._problem.source.cholesky.backend = self._problem.source.cholesky.shift = None

    def remaining(self, kinds: Iterable[Kind]) -> list[Kind]:
        return [kind for kind in kinds if kind not in self.spent] if self.survey else []

    def choose(
        self, kinds: Iterable[Kind], build: Builder, reason: str, staying_work: Budget = math.inf
    ) -> Route | None:
        """The best of `kinds`, built; None if none fits, works, or beats `staying_work`."""
        survey = self.survey
        if survey is None:
            return None
        survey.prepare_for(kinds)
        while decision := policy.decide(
            survey.estimates,
            self.remaining(kinds),
            self._fits,
            staying_work=staying_work(survey.estimates) if callable(staying_work) else staying_work,
            jacobi_steps=self.jacobi_steps,
        ):
            kind = decision.option.kind
            if kind is not Kind.GRID:
                survey.layout = None
            try:
                if decision.action is not Action.BUILD:
                    self.note(survey.learn(decision))
                    continue
                if kind in CHOLESKY and not survey.has_factor:
                    known = survey.estimates
                    unordered = direct_costs.unordered_factor(
                        known.size, known.bandwidth, known.reach
                    )
                    survey.cholesky.prepare(
                        unordered.backend if kind is Kind.BAND else known.backend
                    )
                route = build(kind, survey)
            except Unsuitable as error:
                self.note(str(error))
                survey.prepare_for(kinds)
                continue
            except NotPositiveDefinite:
                raise
            except (MemoryError, LinAlgError) as error:
                # Where one LU finds A singular, so will the other.
                is_singular = kind in LU and isinstance(error, LinAlgError)
                self.found_singular |= is_singular
                self.spent.update(LU if is_singular else (kind,))
                self._refusal = error.with_traceback(None)
                self.note(
                    f"Could not use {kind.value}: {str(error).rstrip('.') or 'out of memory'}."
                )
                continue
            self.spent.update(CHOLESKY if kind in CHOLESKY else LU if kind in LU else (kind,))
            self.last_work, self.last_kind = decision.option.work, kind
            self._peak_memory = max(self._peak_memory, decision.option.memory)
            return self.announce(route, reason)
        return None

    def require(self, kinds: Iterable[Kind], build: Builder, name: str) -> Route:
        """A route that the caller named, or an error with the estimate that rules it out."""
        assert self.survey is not None
        self.survey.insist_on(kinds)
        route = self.choose(kinds, build, "as asked")
        if route is not None:
            return route
        if isinstance(self._refusal, LinAlgError):
            raise self._refusal
        need = min(policy.option(kind, self.survey.estimates).memory for kind in kinds)
        self._memory.require(need, f'"{name}"', at_least=True)
        raise self._refusal or MemoryError(f'"{name}" does not fit in memory')

    def admits(self, need: float) -> bool:
        """For a route that is built elsewhere, if its memory fits."""
        if fits := self._fits(need):
            self._peak_memory = max(self._peak_memory, need)
        return fits

    def _fits(self, need: float) -> bool:
        if self._memory.fits(need):
            return True
        limit = format_bytes(self._memory.limit)
        self.note(f"Passed over routes that need more than {limit} of memory.")
        return False
