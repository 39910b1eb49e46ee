"""The caller's function, with its results checked and its calls counted."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._ext.vectors import inner as dot
from .._lazy import lazy
from .._types import Vector

__all__ = ["Objective", "Point", "dot"]


class Objective:
    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], size: int) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable; got {fun!r}")
        if jac is not True and not callable(jac):
            raise TypeError(
                f"jac must be callable, or True if fun returns (f, gradient); got {jac!r}"
            )
        self._fun, self._jac, self.args, self._size = fun, jac, args, size
        self.values = self.gradients = self.hessians = 0

    def value(self, x: Vector) -> tuple[float, Vector | None]:
        """f(x), and the gradient if it comes for free."""
        self.values += 1
        found, gradient = self._fun(x.copy(), *self.args), None
        if self._jac is True:
            if not (isinstance(found, tuple | list) and len(found) == 2):
                raise TypeError("with jac=True, fun must return (f, gradient)")
            self.gradients += 1
            found, gradient = found[0], self.vector("the gradient", found[1])
        if np.size(found) != 1 or np.iscomplexobj(found):
            raise ValueError(f"fun must return one real number; got shape {np.shape(found)}")
        return float(np.asarray(found).item()), gradient

    def gradient(self, x: Vector) -> Vector:
        self.gradients += 1
        return self.vector("jac", self._jac(x.copy(), *self.args))

    def vector(self, name: str, found: Any) -> Vector:
        if np.size(found) != self._size or np.iscomplexobj(found):
            raise ValueError(
                f"{name} must give {self._size} real numbers; got shape {np.shape(found)}"
            )
        return np.array(found, np.float64).reshape(-1)


class Point:
    """x and f(x); the gradient is evaluated when it is first needed."""

    def __init__(self, objective: Objective, x: Vector) -> None:
        self.objective, self.x = objective, x
        self.f, self._gradient = objective.value(x)

    @lazy
    def g(self) -> Vector:
        return self.objective.gradient(self.x) if self._gradient is None else self._gradient

    def moved(self, length: float, direction: Vector) -> "Point":
        with np.errstate(over="ignore", invalid="ignore"):
            x = self.x + length * direction
        return Point(self.objective, x)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f) and math.isfinite(dot(self.g, self.g))
