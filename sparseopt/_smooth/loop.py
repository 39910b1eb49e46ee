"""The one loop, and the reasons that it ends."""

import enum
import math
from collections.abc import Callable

import numpy as np

from .._problems.base import largest_magnitude
from .._types import Vector
from . import steps
from .directions import Direction
from .objective import Point, dot


class Ending(enum.IntEnum):
    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    UNBOUNDED = 3
    WRONG_GRADIENT = 4
    DIVERGED = 5
    STOPPED = 99


def _gradient_disagrees(point: Point, direction: Vector) -> bool:
    """Whether central differences, steady over three step sizes, contradict the slope."""
    slope, unit = (
        dot(point.g, direction),
        (1 + largest_magnitude(point.x)) / largest_magnitude(direction),
    )
    found = []
    for h in (1e-4 * unit, 1e-5 * unit, 1e-6 * unit):
        found.append((point.moved(h, direction).f - point.moved(-h, direction).f) / (2 * h))
    noise = 1e-9 * abs(point.f) / unit
    gap = min(abs(each - slope) for each in found)
    return gap > 0.1 * abs(slope) + noise and gap > 10 * (max(found) - min(found))


class Loop:
    def __init__(self, rule: Direction, search: str, step: float | None, start: Point) -> None:
        self._rule, self._search, self._step = rule, search, step
        self.point = self._start = start
        self.iterations = 0
        self._last: tuple[float, float] | None = None  # length and slope of the last step

    def _first_length(self, direction: Vector, slope: float) -> float:
        if self._search == "fixed":
            return self._step or 1.0
        if self._rule.is_well_scaled:
            return 1.0
        if self._last is None:
            return self._step or min(1.0, 1 / largest_magnitude(direction))
        length, last_slope = self._last
        if self._search == "armijo":  # it can only shorten, so start longer
            return length * (1.2 if self._rule.conditions.decrease >= 0.5 else 2.0)
        return length * min(last_slope / slope, 10.0)

    def _advance(self) -> Ending | None:
        rule = self._rule
        for is_fresh in (False, True):
            origin = rule.origin(self.point)
            direction = rule.propose(origin)
            if is_fresh and not dot(origin.g, direction) < 0:
                direction = -origin.g
            slope = dot(origin.g, direction)
            if slope < 0 or (self._search == "fixed" and math.isfinite(slope)):
                length = self._first_length(direction, slope)
                step = steps.SEARCHES[self._search](origin, direction, length, rule.conditions)
                if step is not None and not np.array_equal(step.point.x, origin.x):
                    rule.learn(origin, step.point, step.length, direction)
                    self.point, self._last = step.point, (step.length, slope)
                    return None
            rule.reset()
            self._last = None
        return Ending.STALLED

    def _runaway(self) -> Ending | None:
        if largest_magnitude(self.point.x) < 1e40 * (1 + largest_magnitude(self._start.x)):
            return None
        return Ending.UNBOUNDED if self.point.f < self._start.f else Ending.DIVERGED

    def run(self, gtol: float, maxiter: int, stop_requested: Callable[[Point], bool]) -> Ending:
        ending = None
        while ending is None:
            if largest_magnitude(self.point.g) <= gtol:
                return Ending.CONVERGED
            if self.iterations >= maxiter:
                ending = Ending.MAX_ITERATIONS
                break
            try:
                ending = self._advance()
            except steps.Unbounded as found:
                self.point = found.point
                return Ending.UNBOUNDED
            if ending is None:
                self.iterations += 1
                ending = Ending.STOPPED if stop_requested(self.point) else self._runaway()
        if ending is Ending.DIVERGED:
            self.point = self._start
        suspect = ending in (Ending.STALLED, Ending.MAX_ITERATIONS, Ending.DIVERGED) and maxiter
        return (
            Ending.WRONG_GRADIENT
            if suspect and _gradient_disagrees(self.point, -self.point.g)
            else ending
        )
