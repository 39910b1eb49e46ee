"""Mehrotra's (1992) predictor-corrector method, for when the active set will not settle.

Each step factors the Hessian plus a diagonal, on one analysis. The result is only a guess of the
active set with a point close to the minimiser; solves on that face finish the work.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._dispatch.definite import RepeatedCholesky
from .._problems.base import held
from .._types import Array, Vector
from .model import BoxModel

_MOST_STEPS = 100
_TO_BOUNDARY = 0.995


def _longest_step(values: Vector, changes: Vector) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)), 1e-300)


class InteriorPoint:
    """Each finite bound i has a slack s_i = sign_i (x - bound_i) > 0 and a multiplier z_i > 0."""

    def __init__(self, model: BoxModel, cholesky: RepeatedCholesky) -> None:
        self._model, self._cholesky = model, cholesky
        lo, hi = model.box
        self._fixed = lo == hi
        below, above = (np.flatnonzero(np.isfinite(side) & ~self._fixed) for side in (lo, hi))
        self._of = np.concatenate([below, above])
        self._sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self._bound = np.concatenate([lo[below], hi[above]])

        unit = np.sqrt(model.weights)  # of x, for each unit of residual
        size = math.sqrt(np.mean((model.x / unit) ** 2) + np.mean((model.g * unit) ** 2))
        margin = np.minimum(size * unit, (hi - lo) / 4)
        self._x = np.clip(model.x, lo + margin, hi - margin)
        self._s = np.maximum(self._sign * (self._x[self._of] - self._bound), margin[self._of])
        self._z = size * size / self._s
        self._first_gap = size * size

    def _sum(self, values: Vector) -> Vector:
        return np.bincount(self._of, values, len(self._x)).astype(np.float64, copy=False)

    def _descent(self) -> Vector:
        run = self._model.run
        check = run.problem.check(self._x, run.b, run.b_norm or 1.0)
        return held(check.gradient if self._model.least_squares else check.residual)

    def _step(self, gap: float) -> float:
        """Returns the length of the step; 0 if there was no factor."""
        s, z, curvature = self._s, self._z, 1 / self._model.weights
        # The barrier pushes x outwards along null directions; damping that fades keeps it finite.
        damping = max(1e-6 * gap / self._first_gap, 1e-15)
        solve = self._cholesky.factor(
            self._sum(z / s) + curvature * np.where(self._fixed, 1e30, damping)
        )
        if solve is None:
            return 0.0
        descent = self._descent()

        def direction(target: Array) -> tuple[Vector, Vector, Vector, float]:
            dx = solve(descent + self._sum(self._sign * target / s))
            ds = self._sign * dx[self._of]
            dz = (target - z * ds) / s - z
            return dx, ds, dz, min(_longest_step(s, ds), _longest_step(z, dz))

        dx, ds, dz, length = direction(np.zeros(len(s)))
        length = min(length, 1.0)
        centring = (np.mean((s + length * ds) * (z + length * dz)) / gap) ** 3
        dx, ds, dz, length = direction(centring * gap - length * ds * dz)
        length = min(_TO_BOUNDARY * length, 1.0)
        if not np.isfinite(dx).all():
            return 0.0
        self._x, self._s, self._z = self._x + length * dx, s + length * ds, z + length * dz
        return length

    def _on_guessed_face(self) -> Vector:
        x = self._model.box.clip(self._x)
        active = self._s < self._z * self._model.weights[self._of]
        x[self._of[active]] = self._bound[active]
        return x

    def guesses(self) -> Iterator[Vector | None]:
        """One item a step: a feasible point whenever the gap has fallen far enough, else None."""
        if not (len(self._s) and 0 < self._first_gap < math.inf):
            return
        next_guess = 1e-16
        for _ in range(_MOST_STEPS):
            gap = float(np.mean(self._s * self._z))
            if gap < 1e-34 * self._first_gap or self._step(gap) < 1e-6:
                break
            is_close = np.mean(self._s * self._z) < next_guess * self._first_gap
            next_guess *= 1e-8 if is_close else 1
            yield self._on_guessed_face() if is_close else None
        yield self._on_guessed_face()
