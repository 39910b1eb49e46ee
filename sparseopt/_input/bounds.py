"""The `bounds` argument."""

from typing import NamedTuple

import numpy as np

from .._types import Array, MatrixLike, Vector
from . import arguments


class Bounds(NamedTuple):
    lo: Vector
    hi: Vector

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lo), self.hi)

    def movable(self, x: Vector, descent: Vector) -> Array:
        """All but the variables that `descent` presses against a bound."""
        return ((descent > 0) & (x < self.hi)) | ((descent <= 0) & (x > self.lo))

    def breakpoints(self, x: Vector, direction: Vector) -> Vector:
        """The step at which each variable meets a bound."""
        room = np.where(direction > 0, self.hi, self.lo) - x
        with np.errstate(over="ignore"):
            return np.divide(room, direction, out=np.full(len(room), np.inf), where=direction != 0)

    def in_single_precision(self) -> "Bounds":
        """Rounded inwards; to the nearest where no float32 lies between the two."""
        with np.errstate(over="ignore"):
            lo, hi = self.lo.astype(np.float32), self.hi.astype(np.float32)
        inner_lo = np.where(lo < self.lo, np.nextafter(lo, np.inf), lo)
        inner_hi = np.where(hi > self.hi, np.nextafter(hi, -np.inf), hi)
        empty = inner_lo > inner_hi
        return Bounds(
            *(np.where(empty, lo, each).astype(np.float64) for each in (inner_lo, inner_hi))
        )


def _side(name: str, value: MatrixLike, absent: float, size: int) -> Vector:
    side = arguments.dense(name, absent if value is None else value)
    if side.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if side.shape not in ((), (1,), (size,), (size, 1)):
        raise ValueError(
            f"{name} must be a number or a vector of length {size}; got shape {side.shape}"
        )
    if (np.isnan(side) | (side == -absent)).any():
        raise ValueError(f"{name} must not be NaN or {-absent}")
    return np.array(np.broadcast_to(side.reshape(-1), size), np.float64)


def read_bounds(bounds: MatrixLike, size: int) -> Bounds | None:
    """From (lo, hi) or `scipy.optimize.Bounds`. None if they bound nothing."""
    if bounds is None:
        return None
    try:
        lo, hi = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError("bounds must be a pair (lo, hi) of numbers or vectors") from None
    box = Bounds(_side("bounds: lo", lo, -np.inf, size), _side("bounds: hi", hi, np.inf, size))
    if (crossed := box.lo > box.hi).any():
        at = int(np.argmax(crossed))
        raise ValueError(f"bounds: lo[{at}] = {box.lo[at]} is above hi[{at}] = {box.hi[at]}")
    return box if np.isfinite(box.lo).any() or np.isfinite(box.hi).any() else None
