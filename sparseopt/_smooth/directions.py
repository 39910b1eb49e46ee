"""Directions from gradients alone."""

import collections
from collections.abc import Callable

import numpy as np

from .._ext.vectors import triad
from .._types import Vector
from .objective import Point, dot
from .steps import Conditions

# Applies an approximate inverse of the Hessian at a point.
Scaling = Callable[[Point, Vector], Vector]


class Direction:
    """Minus the (preconditioned) gradient."""

    search = "armijo"
    conditions = Conditions()
    is_well_scaled = False  # whether a step of 1 is the one to try first

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self.reset()

    def reset(self) -> None:
        """Forget the past, so that the next direction is the gradient's."""

    def origin(self, point: Point) -> Point:
        """Where the next step starts."""
        return point

    def propose(self, point: Point) -> Vector:
        return -self._scaling(point, point.g)

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        pass


class HeavyBall(Direction):
    def __init__(self, scaling: Scaling, momentum: float) -> None:
        super().__init__(scaling)
        self._momentum = momentum

    def reset(self) -> None:
        self._last: Vector | None = None

    def propose(self, point: Point) -> Vector:
        downhill = super().propose(point)
        return downhill if self._last is None else downhill + self._momentum * self._last

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        self._last = direction


class Nesterov(Direction):
    conditions = Conditions(decrease=0.5)  # which steps up to 1 / L meet

    def reset(self) -> None:
        self._age = 0
        self._points: collections.deque[Vector] = collections.deque(maxlen=2)

    def origin(self, point: Point) -> Point:
        if len(self._points) < 2:
            return point
        ahead = point.moved((self._age - 1) / (self._age + 2), point.x - self._points[0])
        if ahead.is_finite:
            return ahead
        self.reset()
        return point

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        if self._points and dot(origin.g, reached.x - self._points[-1]) > 0:
            self.reset()
        self._age += 1
        self._points.append(reached.x)


# g is the gradient, z its preconditioned form, y = g - g_old, and d the old direction.
BETAS: dict[str, Callable[[float, float, float, float], float]] = {
    "fletcher_reeves": lambda gz, yz, old_gz, yd: gz / old_gz,
    "polak_ribiere": lambda gz, yz, old_gz, yd: max(yz / old_gz, 0.0),
    "hestenes_stiefel": lambda gz, yz, old_gz, yd: yz / yd,
    "dai_yuan": lambda gz, yz, old_gz, yd: gz / yd,
}


class ConjugateGradient(Direction):
    search = "wolfe"
    conditions = Conditions(curvature=0.1)

    def __init__(self, scaling: Scaling, beta: str) -> None:
        super().__init__(scaling)
        self._beta, self._gz = BETAS[beta], 0.0

    def reset(self) -> None:
        self._last: tuple[Vector, Vector] | None = None

    def propose(self, point: Point) -> Vector:
        z = self._scaling(point, point.g)
        old_gz, self._gz = self._gz, dot(point.g, z)
        if self._last is None:
            return -z
        y, d = self._last
        yz, yd = dot(y, z), dot(y, d)
        # Powell's restart: successive gradients that are far from orthogonal mean a jam.
        if not (yd > 0 and old_gz > 0) or abs(self._gz - yz) > 0.9 * self._gz:
            return -z
        return self._beta(self._gz, yz, old_gz, yd) * d - z

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        self._last = reached.g - origin.g, direction


def _secant_pair(origin: Point, reached: Point) -> tuple[Vector, Vector, float] | None:
    """s, y and s'y, if the curvature between the points is safely positive."""
    s, y = reached.x - origin.x, reached.g - origin.g
    sy = dot(s, y)
    return (s, y, sy) if sy > 1e-12 * np.sqrt(dot(s, s) * dot(y, y)) > 0 else None


class LBFGS(Direction):
    """Nocedal's (1980) two-loop recursion."""

    search = "wolfe"

    def __init__(self, scaling: Scaling, memory: int) -> None:
        self._pairs: collections.deque[tuple[Vector, Vector, float]] = collections.deque(
            maxlen=memory
        )
        super().__init__(scaling)

    def reset(self) -> None:
        self._pairs.clear()
        self.is_well_scaled = False

    def propose(self, point: Point) -> Vector:
        v, weights = -point.g, []
        for s, y, sy in reversed(self._pairs):
            weights.append(dot(s, v) / sy)
            triad(v, -weights[-1], y)
        v = self._scaling(point, v)
        if self._pairs:
            _, y, sy = self._pairs[-1]
            v = v * (sy / dot(y, self._scaling(point, y)))
        for (s, y, sy), weight in zip(self._pairs, reversed(weights), strict=True):
            triad(v, weight - dot(y, v) / sy, s)
        return v

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        if pair := _secant_pair(origin, reached):
            self._pairs.append(pair)
            self.is_well_scaled = True


class BFGS(Direction):
    """Keeps a dense inverse Hessian."""

    search = "wolfe"

    def reset(self) -> None:
        self.inverse: Vector | None = None
        self.is_well_scaled = False

    def propose(self, point: Point) -> Vector:
        return super().propose(point) if self.inverse is None else -(self.inverse @ point.g)

    def learn(self, origin: Point, reached: Point, length: float, direction: Vector) -> None:
        if not (pair := _secant_pair(origin, reached)):
            return
        s, y, sy = pair
        if self.inverse is None:
            start = np.array([self._scaling(reached, unit) for unit in np.eye(len(s))])
            self.inverse, self.is_well_scaled = start * (sy / dot(y, start @ y)), True
        Hy = self.inverse @ y
        update = np.outer(s / sy, (1 + dot(y, Hy) / sy) / 2 * s - Hy)
        self.inverse += update
        self.inverse += update.T
