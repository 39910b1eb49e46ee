"""The state of one solve, across every route that it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._problems.base import Check, Problem
from .._result import Status
from .._types import Array, Callback, Vector


def asks_to_stop(callback: Callback, x: Array) -> bool:
    try:
        answer = callback(x)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


@dataclass
class Monitor:
    """Counts steps against `maxiter`, keeps the history, and calls the callback."""

    maxiter: int
    callback: Callback | None
    present: Callable[[Vector], Array]  # an iterate as the caller would receive it
    steps: int = 0
    history: list[Vector] = field(default_factory=list)
    stopped: bool = False
    # While an auxiliary problem is solved, the caller is shown this instead of its iterates.
    standing: Check | None = None
    observer: Callable[[int, float], None] | None = None  # of the steps and the optimality
    routes: list[tuple[int, str]] = field(default_factory=list)  # each with its first step

    @property
    def steps_left(self) -> int:
        return self.maxiter - self.steps

    def begin(self, optimality: float) -> None:
        if not self.history:
            self.history.append(np.empty(1))
        self.correct_last(optimality)

    def take(self, route: str) -> None:
        if self.standing is None:
            if self.routes and self.routes[-1][0] == self.steps:
                self.routes.pop()
            if not self.routes or self.routes[-1][1] != route:
                self.routes.append((self.steps, route))

    def record(self, optimality: Vector, x: Callable[[], Vector]) -> None:
        """Note some steps. With a callback there must be at most one."""
        if self.standing is not None:
            optimality = np.full(len(optimality), self.standing.optimality)
        self.skip(optimality)
        if self.callback is not None and len(optimality):
            shown = self.present(x() if self.standing is None else self.standing.x)
            self.stopped = asks_to_stop(self.callback, shown)

    def skip(self, optimality: Vector) -> None:
        """Note steps that have no iterate to show."""
        if len(optimality):
            self.steps += len(optimality)
            self.history.append(optimality)
            if self.observer is not None:
                self.observer(self.steps, optimality[-1])

    def correct_last(self, optimality: float) -> None:
        if self.standing is None and self.history:
            self.history[-1][-1] = optimality
            if self.observer is not None:
                self.observer(self.steps, optimality)

    def interruption(self) -> Status | None:
        if self.stopped:
            return Status.STOPPED
        return Status.MAX_ITERATIONS if self.steps >= self.maxiter else None


class Run:
    """`rtol` is what `converged` promises. Routes work towards `aim`, which may be tighter.

    `representable` rounds x to what the caller will receive, so that checks are of that.
    """

    def __init__(
        self,
        problem: Problem,
        b: Vector,
        rtol: float,
        monitor: Monitor,
        representable: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.problem, self.b, self.monitor = problem, b, monitor
        self.b_norm = problem.image_norm(b)
        self.rtol = self.aim = rtol
        self.callers_rtol = rtol  # of the run that this one corrects, if any
        self._representable = representable
        self.at_rounding_level = False  # `best` was accepted by that clause
        self.overflowed = False
        self.keeps_iterate = False  # routes that would start from zero must not
        self.blames_its_start = False  # for a stall, which zero may mend sooner than a new route
        self.in_row_space = False  # x is known to lie in the range of A'
        self.least_singular_value = math.inf  # an upper bound, for A with unit columns
        self.certificate: Vector | None = None
        self.breakdown = ""
        self.caveat = ""

    def start_from(self, x: Vector | None) -> None:
        self.at_rounding_level, self.in_row_space = False, x is None
        self.current = self.best = self._check(x)

    def prefer_zero(self) -> None:
        """Start again from zero, unless the iterate must be kept."""
        if self.best.size and self.monitor.steps_left and not self.keeps_iterate:
            self.start_from(None)

    def _check(self, x: Vector | None) -> Check:
        return self.problem.check(x if x is None else self.representable(x), self.b, self.b_norm)

    def representable(self, x: Vector) -> Vector:
        if self._representable is None:
            return x
        rounded = self._representable(x)
        if np.isfinite(x).all():
            vanished = bool(x.any() and not rounded.any())
            self.overflowed = vanished or not np.isfinite(rounded).all()
        return rounded

    def move_to(self, x: Vector) -> Check:
        self.current.residual = self.current.gradient = None
        self.current = check = self._check(x)
        self.monitor.correct_last(check.optimality)
        if self.meets(check, self.aim) or (
            self.is_sound(check)
            and not self.meets(self.best, self.aim)
            and self.problem.prefers(check, self.best)
        ):
            self.best = check
        return check

    def resume(self, check: Check | None = None) -> Check:
        """Make `check`, by default the best iterate, current, with its vectors at hand."""
        check = check or self.best
        if check.residual is None:
            fresh = self.problem.check(check.x, self.b, self.b_norm)
            check.residual, check.gradient = fresh.residual, fresh.gradient
        self.current = check
        return check

    def is_sound(self, check: Check) -> bool:
        return check.is_sound(self.b_norm)

    def meets(self, check: Check, tolerance: float) -> bool:
        return check.optimality <= tolerance and self.is_sound(check)

    def accept_at_rounding_level(self, check: Check) -> Status:
        self.best, self.at_rounding_level = check, True
        return Status.CONVERGED

    @property
    def converged(self) -> bool:
        """The promise. `best` always holds a residual computed from its own x."""
        return self.at_rounding_level or self.meets(self.best, self.rtol)
