"""CG for N + shift I, for many shifts at once, from one Lanczos process (Frommer and Maass, 1999).

Shifting leaves the Krylov space of N = A'A as it is, and the residual of each shifted system is a
multiple, zeta, of the unshifted one. So every iterate is a combination of those residuals. They are
kept for a few steps, and then added to all the iterates by one matrix product.
"""

import numpy as np
from scipy.linalg import blas

from .._blas import blas_threads
from .._ext.cg import NormalCG
from .._ext.iteration import Stop
from .._ext.vectors import triad
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector

KEPT_STEPS = 16
_FLOOR = 1e-15  # the reduction that the recurrence can deliver


class ShiftedCG:
    """From `start`, the check of x = 0. `shifts` rise from zero, so they finish last to first."""

    def __init__(self, problem: LeastSquaresProblem, start: Check, shifts: Vector) -> None:
        self._r, count = held(start.gradient), len(shifts)
        self._cg = NormalCG(
            problem.normal_operator(), None, start.residual_norm, self._r, problem.weights
        )
        self._problem, self._shifts, self._floor = problem, shifts, _FLOOR * start.gradient_norm
        self.X, self._P = np.zeros((count, len(self._r))), np.tile(self._r, (count, 1))
        self._kept = np.empty((KEPT_STEPS, len(self._r)))
        self._zeta, self._ratio = np.ones(count), np.ones(count)  # zeta, and over its last value
        self._lag = 0.0  # the last beta / alpha
        self._squares = np.full(count, start.residual_norm**2)
        self._resolution = 1e-14 * start.residual_norm**2
        self.moving = np.ones(count, bool)
        self.steps = np.zeros(count, int)
        self.history: list[Vector] = []  # the optimality of each shift, after each step

    def advance(self, goal: float, limit: int) -> None:
        """Up to KEPT_STEPS steps. x and p are tracked in terms of the first p and the kept r."""
        cg, count, taken = self._cg, len(self._shifts), 0
        live = int(np.flatnonzero(self.moving)[-1]) + 1
        x, p = np.zeros((2, count, KEPT_STEPS + 1))
        p[:, 0] = 1
        while taken < min(KEPT_STEPS, limit) and self.moving.any():
            rho = cg.rho
            if len(cg.run(1)):
                self._kept[taken], taken = self._r, taken + 1
                self._follow(x, p, taken, rho, goal)
            if cg.stop not in (Stop.RUNNING, Stop.GOAL_REACHED):
                self.moving[:] = False
        self._add(self.X[:live], x[:live], taken, is_direction=False)
        if self.moving.any():
            live = int(np.flatnonzero(self.moving)[-1]) + 1
            self._add(self._P[:live], p[:live], taken, is_direction=True)

    def _follow(self, x: Array, p: Array, taken: int, rho: float, goal: float) -> None:
        cg = self._cg
        alpha, beta = cg.alpha, cg.rho / rho
        ratio = 1 / (1 + alpha * (self._shifts + self._lag * (1 - self._ratio)))
        step = np.where(self.moving, alpha * ratio, 0.0)
        self._squares = np.maximum(self._squares - step * self._zeta**2 * rho, self._resolution)
        self._zeta, self._ratio, self._lag = self._zeta * ratio * self.moving, ratio, beta / alpha
        x += step[:, None] * p
        p *= (beta * ratio**2)[:, None]
        p[:, taken] = self._zeta
        # The least damping has the smallest column norms, so this errs on the safe side.
        gradients = self._zeta * cg.gradient
        self.history.append(gradients / np.sqrt(self._squares))
        self.steps += self.moving
        self.moving &= (self.history[-1] > goal) & (gradients > self._floor)

    def _add(self, target: Array, terms: Array, taken: int, *, is_direction: bool) -> None:
        for row, first, p in zip(target, terms[:, 0], self._P, strict=False):
            if is_direction:
                row *= first
            else:
                triad(row, first, p, self._problem.threads)
        if taken and target.size:
            with blas_threads(1):
                factors = self._kept[:taken].T, terms[:, 1 : taken + 1].T
                blas.dgemm(1.0, *factors, beta=1.0, c=target.T, overwrite_c=1)
