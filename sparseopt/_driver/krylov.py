"""Drives a compiled recurrence. Its estimates only say when to look; a fresh residual decides.

A *cycle* solves for the correction to the current iterate. When rounding has parted the
recurrence from the truth, the next cycle starts from the true residual.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._ext.cg import CG, NormalCG
from .._ext.estimates import least_slope, make_relative
from .._ext.gradient import Descent
from .._ext.iteration import Iteration, Stop
from .._ext.operators import Operator
from .._ext.vectors import added
from .._problems.base import Check, Problem, held
from .._result import Status
from .._types import EPS, Array, Vector
from .postmortem import proves_inconsistent
from .run import Run

# The reduction that one cycle can deliver, in float64 and in float32.
_CYCLE_FLOOR = {False: 1e-14, True: 2e-6}

# Nonzeros read between returns to Python, where Ctrl-C is noticed.
_WORK_PER_SLICE = 4e7
_LONGEST_SLICE = 4096

LOOK_SPACING = 1.5  # the ratio of the steps taken at one look to those at the last
_REPACK_STEPS = 10  # that repay a copy of A in a better layout
_REPACK_AT_ONCE_FROM = 200_000  # unknowns
_WELL_ON_THE_WAY = 0.55  # of the digits asked for
_PAUSE_SLOWS_BY = 30
_LONGEST_PAUSE = 5  # times the steps so far
_FOR_ANY_SPECTRUM = ("minres", "gmres", "bicgstab")


@dataclass
class Watch:
    """Asks `should_leave(steps taken, steps still needed)` at `first_look` steps and ever after."""

    first_look: int
    should_leave: Callable[[int, float], bool]
    may_slow: bool = False  # as for `steps_still_needed`


def patience(steps: int) -> Watch:
    """For a complete factor: one that needs this many steps is not working."""
    return Watch(steps, lambda taken, needed: needed > taken)


def steps_still_needed(curves: Array, goal: float, may_slow: bool = False) -> float:
    """Extrapolate the second half of each column of `curves` down to `goal`; take the sooner.

    The digits gained are taken to grow as steps^p. Normally p = 1. With `may_slow`, a curve that
    has been flattening gets the p, down to 1/2, that fits its second quarter too. One that pauses
    well on its way is more likely to be finding a few small eigenvalues than stuck.
    """
    steps, needed = len(curves), math.inf
    for early, before, now in np.minimum.reduceat(curves, [0, steps // 4, steps // 2]).T.tolist():
        middle = min(early, before)
        if 0 < now < middle:
            fall, power = math.log(middle / now), 1.0
            if may_slow and before < early < math.inf:
                power = min(max(math.log2(fall / math.log(early / before)), 0.5), 1.0)
            share = max(math.log(now / goal), 0.0) / fall * (1 - (steps // 2 / steps) ** power)
            needed = min(needed, steps * ((1 + share) ** (1 / power) - 1))
        if 0 < goal < (least := min(middle, now)) < goal**_WELL_ON_THE_WAY:
            at_mean_rate = steps * math.log(least / goal) / -math.log(least)
            after_pause = min(_PAUSE_SLOWS_BY * at_mean_rate, _LONGEST_PAUSE * steps)
            needed = min(needed, max(steps, after_pause))
    return needed


def note_misleading_steps(run: Run, estimates: Array, last_estimate: float = 0.0) -> None:
    """An iterate that looked nearly optimal, yet whose residual went on to halve, had that
    residual along a singular value no larger than its optimality."""
    seen = least_slope(estimates, 2 * max(run.best.residual_norm, last_estimate) / run.b_norm)
    run.least_singular_value = min(run.least_singular_value, seen)


class Krylov:
    _keeps_last_iterate = True  # when called off: each step lowered its own measure of the error
    _cycle_floor = 0.0  # where its products are less exact than A's own

    def __init__(
        self,
        run: Run,
        method: str,
        M: Operator | None,
        watch: Watch | None,
        multiplied: Problem | None = None,
    ) -> None:
        """`multiplied` is the problem whose matrix the steps read, if it is not the run's."""
        self._run, self._method, self._M, self._watch = run, method, M, watch
        problem = run.problem
        self._multiplied = multiplied or problem
        self._single = problem.suits_single and (M is None or M.takes_single)
        work = problem.height + problem.operator.cols + getattr(M, "nonzeros", 0)
        work += problem.nonzeros
        self._slice = max(1, min(_LONGEST_SLICE, int(_WORK_PER_SLICE / (work + 1))))
        if run.monitor.callback is not None:
            self._slice = 1
        # Unscaled, LSMR knows the length of A'r but only guesses its direction, which D weighs.
        self._guess_error = problem.spread if method == "lsmr" and M is None else 1.0
        self._steps = 0
        self._next_look = watch.first_look if watch else math.inf
        # When to ask whether enough steps remain to repay repacking A.
        self._next_repack = float(_REPACK_STEPS // 2)
        if watch and watch.first_look < 2 * _REPACK_STEPS:
            self._next_repack = watch.first_look
        self._estimates: list[Array] = []  # rows of ||r|| / ||b|| and ||D^-1 A'r|| / ||r||

    def solve(self) -> Status | None:
        """None if the watch called the route off; the iterate is kept."""
        status = self._cycles()
        if self._estimates and self._run.best.gradient_norm < math.inf:  # least squares
            note_misleading_steps(self._run, np.concatenate(self._estimates))
        return status

    def _cycles(self) -> Status | None:
        run, problem = self._run, self._run.problem
        origin, origin_is_rounded = run.resume(), False
        while not run.meets(origin, run.aim):
            if status := run.monitor.interruption():
                return status
            best_before = run.best
            stop, suspects = self._cycle(origin, origin_is_rounded)
            end = run.current
            is_called_off = stop == Stop.RUNNING and not run.monitor.interruption()
            if run.meets(end, run.aim) and not is_called_off:
                break
            if stop == Stop.RUNNING:
                is_kept = self._keeps_last_iterate and run.is_sound(end)
                if is_kept and not run.converged and end.optimality < 1e4:
                    run.best = end
                return run.monitor.interruption()
            finished = stop in (Stop.GOAL_REACHED, Stop.EXHAUSTED)
            suspicious = stop != Stop.GOAL_REACHED or problem.eps * end.size > 1e-8 * run.b_norm
            if suspicious and proves_inconsistent(
                run, suspects, by_cg=self._method not in _FOR_ANY_SPECTRUM
            ):
                return Status.INCONSISTENT
            rounded = problem.at_rounding_level(end, run.b_norm, trusted=False)
            if rounded and self._noise(end):
                break
            # A correction turns the rounding in the origin's residual into a true one at the end.
            is_level = rounded or end.optimality < 10 * origin.optimality
            if is_level and origin_is_rounded and finished and problem.settled(origin, end):
                return run.accept_at_rounding_level(min(origin, end, key=lambda c: c.optimality))
            improved = run.best is not best_before and (
                run.best.optimality < 0.5 * origin.optimality
                or run.best.residual_norm < 0.9 * origin.residual_norm
            )
            if (improved and run.best is end) or (rounded and not origin_is_rounded):
                origin, origin_is_rounded = run.resume(end), rounded
            elif improved:  # at a look on the way, after which only the recurrence gained
                origin, origin_is_rounded = run.resume(), False
            elif self._single:
                origin, origin_is_rounded, self._single = run.resume(), False, False
            elif stop == Stop.BAD_PRECONDITIONER:
                run.breakdown = "the preconditioner is not positive definite"
                return Status.BREAKDOWN
            elif stop == Stop.DIVERGED and end.optimality == math.inf and not run.overflowed:
                run.breakdown = "a product gave NaN or infinity"
                return Status.BREAKDOWN
            else:
                return Status.STALLED
        return Status.CONVERGED

    def _start(self, origin: Check, unit: float) -> Iteration:
        return self._run.problem.start(self._method, self._M, origin, unit, self._single)

    def _cycle(self, origin: Check, confirming: bool) -> tuple[Stop, list[Array]]:
        """Ends with `run.current` checked. Also returns the vectors that a failure implicates."""
        run = self._run
        unit = origin.residual_norm if self._single else 1.0
        iteration = self._start(origin, unit)
        origin.residual = origin.gradient = None
        if iteration.has_own_matrix:
            self._next_repack = math.inf
        elif self._is_bound_to_be_long():
            self._repack()
        floor = max(_CYCLE_FLOOR[self._single], self._cycle_floor) * origin.residual_norm / unit
        floor = max(floor, self._noise(origin) / unit)

        def head_for(tolerance: float) -> None:
            # A confirming cycle must remove most of the residual, or it would confirm nothing.
            goal = min(tolerance * run.b_norm, origin.residual_norm / (30 if confirming else 1))
            iteration.residual_goal, iteration.rtol = max(goal / unit, floor), tolerance
            iteration.gradient_goal = floor
            if isinstance(iteration, NormalCG) and run.converged:
                iteration.noise = math.inf

        def x() -> Vector:
            step = iteration.iterate()
            if self._single:
                with np.errstate(over="ignore", invalid="ignore"):
                    step = step.astype(np.float64) * unit
            return added(origin.x, step, run.problem.threads)

        # On the way to a tighter aim, secure an answer that keeps the promise.
        target = run.aim if run.converged or run.aim > 0.1 * run.rtol else run.rtol
        margin = 0.95 if origin.gradient_norm < math.inf else 1.0  # for a gradient's noise
        tolerance, last_gap = margin * target, math.inf
        while True:
            head_for(tolerance)
            pause = min(self._next_look, self._next_repack)
            limit = min(self._slice, run.monitor.steps_left, pause - self._steps)
            self._record(iteration.run(int(limit)), unit, x)
            leaving = run.monitor.interruption() or (self._steps >= pause and self._look(iteration))
            if iteration.stop == Stop.RUNNING and not leaving:
                continue
            check = self._move_to(x())
            if isinstance(iteration, NormalCG) and self._steps and iteration.stop != Stop.RUNNING:
                self._correct_last_estimates(check)
            if leaving:
                return Stop.RUNNING, []
            at_floor = min(iteration.residual, iteration.gradient) <= floor
            if iteration.stop != Stop.GOAL_REACHED or at_floor or run.meets(check, run.aim):
                break
            check.residual = check.gradient = None
            if isinstance(iteration, NormalCG) and iteration.needs_refresh:
                if check.gradient_norm > 2 * unit * iteration.gradient:
                    break
                iteration.refresh(check.residual_norm / unit)
                continue
            if run.meets(check, target):
                target, tolerance, last_gap = run.aim, 0.95 * run.aim, math.inf
                floor = max(floor, self._noise(check) / unit)
                continue
            # The estimate was a little early: go on, for as long as the truth follows it.
            gap = check.optimality / target if target else math.inf
            may_be_the_guess = gap < math.inf and self._guess_error * tolerance > target
            if confirming or not (may_be_the_guess or gap < min(100, 0.7 * last_gap)):
                break
            tolerance, last_gap = tolerance * 0.5 / gap, gap
        if origin.gradient_norm < math.inf:  # least squares always has a solution
            return iteration.stop, []
        suspects = [iteration.iterate()]
        if isinstance(iteration, CG | Descent):
            suspects.append(iteration.reported(iteration.direction))
        elif iteration.stop == Stop.EXHAUSTED and self._method in _FOR_ANY_SPECTRUM:
            r = held(run.resume(check).residual)
            suspects.append(r if self._M is None else self._M.multiply(r))
        return iteration.stop, suspects

    def _is_bound_to_be_long(self) -> bool:
        """Then A is repacked before the first step. Beyond the cache that is repaid the soonest."""
        run = self._run
        is_large = self._multiplied.shape[1] >= _REPACK_AT_ONCE_FROM
        is_unreachable = run.aim < _CYCLE_FLOOR[False]
        return (is_large or is_unreachable) and run.monitor.steps_left > _REPACK_STEPS

    def _noise(self, check: Check) -> float:
        """Once the promise is kept, the gradient below which a large residual can tell no more."""
        run = self._run
        is_large = check.residual_norm > 1e-4 * run.b_norm
        return EPS * check.size if is_large and run.meets(check, run.rtol) else 0.0

    def _move_to(self, x: Vector) -> Check:
        """Check x. A long move between two small residuals shows a small singular value."""
        run, before = self._run, self._run.current
        after = run.move_to(x)
        if before.size and before.residual_norm < 1e-4 * after.size and run.is_sound(after):
            moved = run.problem.norm(after.x - before.x, run.problem.squared_scale)
            if moved > 0:
                seen = (before.residual_norm + after.residual_norm) / moved
                run.least_singular_value = min(run.least_singular_value, seen)
        return after

    def _record(self, rows: Array, unit: float, x: Callable[[], Vector]) -> None:
        optimality = make_relative(rows, self._run.b_norm / unit)
        self._steps += len(rows)
        self._estimates.append(rows)
        self._run.monitor.record(optimality, x)

    def _correct_last_estimates(self, check: Check) -> None:
        """Downdates may have fallen below their own rounding. If the last ||r|| was far too high,
        those near it show that rounding too, and no plateau."""
        self._estimates = [rows := np.concatenate(self._estimates)]
        ratio, first = check.residual_norm / self._run.b_norm, len(rows) - 1
        if 2 * ratio < (last := rows[-1, 0]):
            while first and rows[first - 1, 0] < 2 * last:
                first -= 1
        rows[first:] = ratio, check.gradient_norm / check.residual_norm if ratio else 0.0

    def _look(self, iteration: Iteration) -> bool:
        """Read the rate of convergence. True if the watch calls the route off."""
        steps, needed = self._steps, 0.0
        if iteration.stop == Stop.RUNNING:
            self._estimates = [np.concatenate(self._estimates)]
            may_slow = self._watch is not None and self._watch.may_slow
            needed = steps_still_needed(self._estimates[0], max(self._run.aim, 1e-15), may_slow)
        if self._watch is not None and steps >= self._next_look:
            self._next_look = max(steps + 4, int(LOOK_SPACING * steps))
            if needed and self._watch.should_leave(steps, needed):
                return True
            if self._multiplied.adopt_formed_matrix(iteration.A):  # the watch may have formed it
                self._next_repack = steps
        if steps >= self._next_repack:
            self._next_repack = 2 * steps
            if min(needed, self._run.monitor.steps_left) > _REPACK_STEPS:
                self._repack()
        return False

    def _repack(self) -> None:
        self._multiplied.expect_many_products(self._method)
        self._next_repack = math.inf
