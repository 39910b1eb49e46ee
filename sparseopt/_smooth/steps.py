"""Step lengths along a direction. A trial with NaN or infinity counts as too long."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._types import Vector
from .objective import Point, dot

_MOST_TRIALS = 80
_NOISE = 1e-13  # of f, relative: below this only slopes can tell a better point


class Conditions(NamedTuple):
    decrease: float = 1e-4  # m1 in f(t) <= f(0) + m1 t f'(0)
    curvature: float = 0.9  # m2 in |f'(t)| <= m2 |f'(0)|


class Step(NamedTuple):
    length: float
    point: Point


class Unbounded(Exception):
    def __init__(self, point: Point) -> None:
        self.point = point


Search = Callable[[Point, Vector, float, Conditions], Step | None]


def _trial(start: Point, length: float, direction: Vector) -> Point:
    point = start.moved(length, direction)
    if point.f < -1e100 * (1 + abs(start.f)):
        raise Unbounded(point if math.isfinite(point.f) else start)
    return point


def _decreases(
    start: Point, point: Point, direction: Vector, length: float, slope: float, share: float
) -> bool:
    if abs(point.f - start.f) <= _NOISE * abs(start.f):
        # Armijo's condition as it reads for a quadratic (Hager and Zhang, 2005).
        return point.is_finite and slope < dot(point.g, direction) <= (2 * share - 1) * slope
    return point.f <= start.f + share * length * slope and point.is_finite


def fixed(start: Point, direction: Vector, length: float, _conditions: Conditions) -> Step | None:
    for _ in range(_MOST_TRIALS):
        if (point := _trial(start, length, direction)).is_finite:
            return Step(length, point)
        length /= 2
    return None


def armijo(start: Point, direction: Vector, length: float, conditions: Conditions) -> Step | None:
    slope = dot(start.g, direction)
    for _ in range(_MOST_TRIALS):
        point = _trial(start, length, direction)
        if _decreases(start, point, direction, length, slope, conditions.decrease):
            return Step(length, point)
        excess = point.f - start.f - length * slope
        parabola = -slope * length / (2 * excess) if 0 < excess < math.inf else 0.0
        length *= min(max(parabola, 0.1), 0.5)
    return None


class _End(NamedTuple):
    length: float
    f: float
    slope: float


def _interpolate(low: _End, high: _End) -> float:
    """The minimiser of the cubic through both ends, as a share of the way from `low`; or NaN."""
    width = high.length - low.length
    a, b, rise = low.slope * width, high.slope * width, high.f - low.f
    if abs(rise) <= 100 * _NOISE * abs(low.f):
        return a / (a - b) if a != b else math.nan
    square, cube = 3 * rise - 2 * a - b, a + b - 2 * rise
    discriminant = square * square - 3 * cube * a
    denominator = square + math.sqrt(discriminant) if discriminant >= 0 else math.nan
    return -a / denominator if denominator else math.nan


def wolfe(start: Point, direction: Vector, length: float, conditions: Conditions) -> Step | None:
    """Strong Wolfe: widen until a bracket holds a good step, then narrow it."""
    slope = dot(start.g, direction)
    low, high, best, width = _End(0.0, start.f, slope), None, None, math.inf
    for _ in range(_MOST_TRIALS):
        point = _trial(start, length, direction)
        here = _End(length, point.f, dot(point.g, direction) if point.is_finite else math.nan)
        earlier = low
        is_lower = point.f <= low.f + _NOISE * abs(low.f)
        if is_lower and _decreases(start, point, direction, length, slope, conditions.decrease):
            best = Step(length, point)
            if abs(here.slope) <= -conditions.curvature * slope:
                return best
            if here.slope * (1 if high is None else high.length - length) > 0:
                high = low
            low = here
        else:
            high = here
        if high is None:
            reach = _interpolate(earlier, here)
            reach = min(max(reach, 1.1), 100.0) if reach > 1 else 100.0
            length = earlier.length + reach * (length - earlier.length)
            continue
        share = _interpolate(low, high)
        # Bisect where interpolation is no help, or has not halved the bracket.
        if not 0 < share < 1 or abs(high.length - low.length) > 0.7 * width:
            share = 0.5 if math.isfinite(high.slope) else 0.25
        width = abs(high.length - low.length)
        length = low.length + min(max(share, 1e-3), 0.999) * (high.length - low.length)
        if length in (low.length, high.length):
            break
    return best


def near_exact(
    start: Point, direction: Vector, length: float, conditions: Conditions
) -> Step | None:
    return wolfe(start, direction, length, Conditions(1e-8, 1e-6))


SEARCHES: dict[str, Search] = {
    "fixed": fixed,
    "armijo": armijo,
    "wolfe": wolfe,
    "exact": near_exact,
}
