"""Goes on where large equations, such as penalties, have hidden the others from ||r|| / ||b||.

The same test with every row scaled to one size shows that. The remedy is to solve for a correction:
once the large equations are met to rounding, which is then dropped, its right-hand side is made of
the others.
"""

import math
from collections.abc import Callable

import numpy as np

from .._ext.vectors import inner as dot
from .._problems import probing
from .._problems.base import held
from .._problems.square import SquareProblem
from .._result import Status
from .._types import Vector
from .run import Run

HIDDEN_EQUATIONS = (
    "Large equations, such as penalties, make up most of the right-hand side, and x meets the"
    " others less well than its residual suggests. Scale the rows to like sizes."
)
BLOWN_UP = (
    "x is so large that rounding matters: A is singular or very ill-conditioned, and x may be far"
    " off or meet the smaller equations poorly."
)

_SLACK = 1e3  # times the tolerance, which rows of mildly different sizes use up
_FAR_OFF = 1e5  # times the tolerance, but within these bounds, from which x is no answer
FAR_OFF_BOUNDS = 1e-5, 1e-2
_MOST_ROUNDS = 8
_GAIN_BOUNDS = 1e-13, 0.1  # the tolerance of a round
_MARGIN = 0.01  # for the plain rule, which a round does not measure
_ROUNDING = 8.0  # times eps, of a row's terms
_PROBES = 4
_MOST_NULL_VECTORS = 3


class HiddenRows:
    """`solve` takes a started run of the same problem. `atol` is in the problem's units."""

    def __init__(self, run: Run, solve: Callable[[Run], Status], rtol: float, atol: float) -> None:
        assert isinstance(run.problem, SquareProblem)
        self._run, self._problem, self._solve = run, run.problem, solve
        self._rtol, self._atol = max(rtol, self._problem.eps), atol

    def uncover(self) -> Status:
        """Takes a converged run."""
        run, problem, weights = self._run, self._problem, self._problem.row_weights
        if weights is None or not (size := problem.norm(run.b, weights)):
            return Status.CONVERGED
        allowed = size * min(_SLACK * self._rtol, math.sqrt(self._rtol))
        far_off = size * min(max(_FAR_OFF * self._rtol, FAR_OFF_BOUNDS[0]), FAR_OFF_BOUNDS[1])
        status, least, kept = Status.CONVERGED, math.inf, (run.best, run.at_rounding_level)
        for rounds in range(_MOST_ROUNDS + 1):
            r, error = self._unmet(weights, allowed)
            if run.converged and not error:
                whole = self._residual()
                if problem.norm(whole, weights) > far_off and problem.norm(whole) > self._atol:
                    run.caveat = BLOWN_UP
                return Status.CONVERGED
            if run.converged and error < least:
                least, kept = error, (run.best, run.at_rounding_level)
            if status is not Status.CONVERGED or rounds == _MOST_ROUNDS or not r.any():
                break
            gain = self._rtol * size / error if error else _MARGIN * run.rtol / run.best.optimality
            status = run.monitor.interruption() or self._correct(r, np.clip(gain, *_GAIN_BOUNDS))
        run.caveat = HIDDEN_EQUATIONS
        is_answer = least <= far_off and status is not Status.UNBOUNDED
        if is_answer or least < error:
            run.best, run.at_rounding_level = kept
        if is_answer:
            run.certificate = None
            return Status.CONVERGED
        return Status.STALLED if status is Status.CONVERGED else status

    def _residual(self) -> Vector:
        return held(self._run.resume().residual)

    def _noise(self) -> Vector:
        """What rounding alone may leave in each row."""
        terms = probing.row_lengths(self._problem.operator, np.abs(self._run.best.x), _PROBES)
        noise: Vector = _ROUNDING * self._problem.eps * (terms + np.abs(self._run.b))
        return noise

    def _unmet(self, weights: Vector, allowed: float) -> tuple[Vector, float]:
        """The residual without the rows that are met to rounding, and its scaled norm; 0 if that
        is good enough."""
        problem, r = self._problem, self._residual()
        if (whole := problem.norm(r, weights)) <= allowed and self._run.converged:
            return r, 0.0
        noise = self._noise()
        r = np.where(np.abs(r) > noise, r, 0.0)
        is_met = whole <= problem.norm(noise, weights) or problem.norm(r) <= self._atol
        error = problem.norm(r, weights)
        return r, 0.0 if is_met or error <= allowed else error

    def _correct(self, r: Vector, rtol: float) -> Status:
        run, monitor = self._run, self._run.monitor
        x, present = run.best.x, monitor.present
        self._problem.scale_by_heavy_rows()
        monitor.present = lambda step: present(x + step)
        try:
            status, inner = self._solve_within_noise(r, rtol)
        finally:
            monitor.present = present
        run.certificate, run.breakdown = inner.certificate, inner.breakdown
        if status not in (Status.INCONSISTENT, Status.UNBOUNDED):
            self._take_step(inner.best.x)
            if not run.converged:
                run.at_rounding_level = run.problem.at_rounding_level(
                    run.best, run.b_norm, trusted=False
                )
        return status

    def _solve_within_noise(self, r: Vector, rtol: float) -> tuple[Status, Run]:
        """Rounding gives r a part along any null vector d of A', which proves nothing of b. That
        part is handed back to the rows in proportion to their noise."""
        status, inner = self._solve_for_step(r, rtol)
        for attempts_left in range(_MOST_NULL_VECTORS, -1, -1):
            if status is not Status.INCONSISTENT or (d := inner.certificate) is None:
                break
            noise = self._noise()
            if (along := dot(d, r)) > dot(np.abs(d), noise):
                break
            if not attempts_left:
                status, inner.certificate = Status.CONVERGED, None  # the rows are judged again
                break
            share = noise * np.sign(d)
            r = r - along / dot(d, share) * share
            status, inner = self._solve_for_step(r, rtol)
        return status, inner

    def _solve_for_step(self, r: Vector, rtol: float) -> tuple[Status, Run]:
        inner = Run(self._problem, r, rtol, self._run.monitor)
        inner.start_from(None)
        return self._solve(inner), inner

    def _take_step(self, step: Vector) -> None:
        self._run.start_from(self._run.best.x + step)
