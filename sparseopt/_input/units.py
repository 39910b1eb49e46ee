"""Between the caller's vectors and the real, safely scaled float64 ones that are solved for.

All scales are powers of two, so nothing is rounded on the way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._problems.base import Problem
from .._types import Array, Vector


class Units:
    def __init__(
        self,
        b: Array,
        dtype: np.dtype[Any],
        problem: Problem,
        residual_exponent: int = 0,
        *,
        keeps_fill: bool = False,
    ) -> None:
        self._complex = dtype.kind == "c"
        self._single = dtype.char in "fF"
        self._is_column, self._copy = b.ndim == 2, problem.copy
        real, fill = (self._real(b), 0.0) if keeps_fill else problem.without_fill(self._real(b))
        self._fill = _times_power_of_two(fill, residual_exponent)
        self._b_exponent = problem.exponent_of(real)
        self.b = np.ldexp(real, -self._b_exponent) if self._b_exponent else real
        self._norm_exponent = self._b_exponent + residual_exponent
        self._sign = -1.0 if problem.negated else 1.0  # -A x = -b
        if problem.negated:
            self.b = -self.b
        self._x_exponents = self._b_exponent - problem.exponents
        self._rescaled = isinstance(self._x_exponents, np.ndarray) or self._x_exponents != 0

    def _real(self, vector: Array) -> Vector:
        if self._complex:
            return np.ascontiguousarray(vector, np.complex128).ravel().view(np.float64)
        return np.asarray(vector, np.float64).ravel()

    def _shaped(self, real: Array) -> Array:
        if self._complex:
            real = real.view(np.complex64 if self._single else np.complex128)
        return real[:, None] if self._is_column else real

    def x_from_caller(self, x: Array) -> Vector:
        with np.errstate(over="ignore"):
            return np.ldexp(self._real(x), -self._x_exponents)

    def x_for_caller(self, x: Vector) -> Array:
        """Always a new array."""
        if not (self._rescaled or self._single):
            return self._shaped(self._copy(x))
        with np.errstate(over="ignore"):
            scaled = np.ldexp(x, self._x_exponents) if self._rescaled else x
            return self._shaped(scaled.astype(np.float32) if self._single else scaled)

    @property
    def representable(self) -> Callable[[Vector], Vector] | None:
        """What the trip to the caller does to x, if it does anything."""
        if self._rescaled or self._single:
            return lambda x: self.x_from_caller(self.x_for_caller(x))
        return None

    def direction(self, unit: Vector) -> Array:
        unit = self._sign * unit
        return self._shaped(unit.astype(np.float32) if self._single else unit)

    def norm_for_caller(self, norm: float) -> float:
        return _times_power_of_two(norm, self._norm_exponent)

    def residual_for_caller(self, norm: float) -> float:
        return math.hypot(self.norm_for_caller(norm), self._fill)

    def norm_from_caller(self, norm: float) -> float:
        return _times_power_of_two(norm, -self._norm_exponent)


def _times_power_of_two(value: float, exponent: int) -> float:
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.inf
