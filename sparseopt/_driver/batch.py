"""CG for several right-hand sides in lockstep, with one pass over A a step for all of them.

It only moves the iterates. Each run is then checked, and finished if need be, as any other is.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._ext.batch import WIDTHS, BatchHessian
from .._ext.operators import Diagonal, Operator
from .._preconditioners.lanes import for_all_lanes
from .._problems.base import held
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector
from .krylov import Watch, note_misleading_steps, steps_still_needed
from .run import Run

# Called after each step with a function that gives the iterates. True stops every run.
StepCallback = Callable[[Callable[[], Array]], bool]

_FLOOR = 1e-14  # the reduction that a recurrence can deliver
_RESOLUTION = 1e-12  # of a downdated ||r||^2
_LARGEST_RISE = 1e16  # of r'M r; more means that there is no solution
_STRIP = 1024


def transposed(matrix: Array) -> Array:
    """A contiguous transpose of a long, thin matrix or of its transpose, made within the cache."""
    if matrix.T.flags.c_contiguous:
        return matrix.T
    out = np.empty(matrix.shape[::-1], matrix.dtype)
    source, target = (matrix, out.T) if len(matrix) > len(out) else (matrix.T, out)
    for start in range(0, len(source), _STRIP):
        target[start : start + _STRIP] = source[start : start + _STRIP]
    return out


def width_for(count: int) -> int:
    return next(width for width in WIDTHS if width >= count)


class BatchCG:
    """On the normal equations for least squares. Spare lanes hold zeros and never move."""

    def __init__(self, runs: Sequence[Run], H: BatchHessian, M: Operator | None) -> None:
        self._runs, self._H, self._M, problem = runs, H, M, runs[0].problem
        self._least_squares = isinstance(problem, LeastSquaresProblem)
        self._weights = (
            problem.weights.entries if isinstance(problem, LeastSquaresProblem) else None
        )
        self._diagonal = M.entries if isinstance(M, Diagonal) else None
        self._together = for_all_lanes(M, H)
        self._X, self._R, self._P, self._Q = (H.zeros() for _ in range(4))
        self._origins = [run.resume() for run in runs]
        starts = [held(c.gradient if self._least_squares else c.residual) for c in self._origins]
        self._R[:, : len(runs)] = transposed(np.array(starts))
        for check in self._origins:
            check.residual = check.gradient = None

        self._b_norms = self._padded([run.b_norm for run in runs])
        self._aims = 0.9 * self._padded([run.aim for run in runs])
        self._squares = self._padded([check.residual_norm**2 for check in self._origins])
        self._resolution = _RESOLUTION * self._squares
        self._residual, self._gradient = np.sqrt(self._squares), np.ones(H.width)
        self._moving = np.arange(H.width) < len(runs)
        self._failed = np.zeros(H.width, bool)
        self._rho = np.ones(H.width)
        self._estimates: list[Array] = []  # of ||r|| / ||b|| and ||D^-1 A'r|| / ||r||, by lane
        self._steps = np.zeros(H.width, int)

    def _padded(self, values: list[float]) -> Vector:
        return np.array(values + [1.0] * (self._H.width - len(values)))

    def _precondition(self, rho: Vector) -> tuple[Array, Vector]:
        """M R, unless M is diagonal and so folded into the updates; and r'M r."""
        if self._M is None or self._diagonal is not None:
            return self._R, rho
        Z = self._Q
        if self._together is not None:
            return Z, self._together(self._R, Z)
        for lane in np.flatnonzero(self._moving):
            Z[:, lane] = self._M.multiply(self._R[:, lane].copy())
        return Z, np.einsum("ij,ij->j", Z, self._R)

    def _advance(self, alpha: Vector) -> None:
        squares, weighted, rho = self._H.descend(
            self._R, alpha, self._Q, self._weights, self._diagonal
        )
        Z, rho = self._precondition(rho)
        beta = np.where(self._moving & (alpha > 0), rho / self._rho, 0.0)
        self._H.turn(self._X, alpha, self._P, self._diagonal, Z, np.nan_to_num(beta, posinf=0.0))
        gradient = np.sqrt(weighted)
        if self._least_squares:
            decrease = alpha * self._rho
            self._squares -= decrease
            # As in NormalCG, a value that stops falling just above its resolution is noise too.
            is_stuck = (1e4 * decrease < self._squares) & (self._squares < 1e3 * self._resolution)
            np.maximum(self._resolution, self._squares, out=self._resolution, where=is_stuck)
            # Once the downdated residual is noise, it is taken to fall with the gradient.
            guess = np.minimum(self._residual * gradient / self._gradient, self._resolution**0.5)
            resolved = self._squares > self._resolution
            self._residual = np.where(resolved, np.sqrt(self._squares), guess)
        else:
            self._residual = np.sqrt(squares)
        self._rho, self._gradient = rho, gradient

    def _estimate(self) -> Array:
        slope = self._gradient / self._residual if self._least_squares else self._aims * np.inf
        return np.array([self._residual / self._b_norms, slope])

    def _iterates(self) -> Array:
        X = transposed(self._X[:, : len(self._runs)]).copy()
        for x, origin in zip(X, self._origins, strict=True):
            x += origin.x
        return X

    def _step(self) -> None:
        alpha = self._rho / self._H.multiply(self._P, self._Q)
        self._failed |= self._moving & ~((alpha > 0) & (alpha < np.inf))
        self._moving &= ~self._failed
        self._advance(np.where(self._moving, alpha, 0.0))
        self._steps += self._moving
        self._estimates.append(self._estimate())

    def solve(self, watch: Watch | None, callback: StepCallback | None) -> bool:
        """False if the watch called the route off."""
        with np.errstate(all="ignore"):
            self._advance(np.zeros(self._H.width))
        floor, least_rho = _FLOOR * self._gradient, self._rho
        look, finished = watch.first_look if watch else np.inf, True
        while self._moving.any() and finished:
            with np.errstate(all="ignore"):
                self._step()
                least_rho = np.fmin(least_rho, self._rho)
                self._failed |= self._moving & (self._rho > _LARGEST_RISE * least_rho)
            self._record(callback)
            self._moving &= (self._gradient > floor) & ~self._failed
            steps = len(self._estimates)
            if watch and steps >= look and self._moving.any():
                look = steps + max(4, steps // 2)
                needed = self._steps_still_needed(watch.may_slow)
                finished = not (needed and watch.should_leave(steps, needed))
        self._hand_back()
        return finished

    def _steps_still_needed(self, may_slow: bool) -> float:
        """By the median lane. Their curves cannot be pooled: which of the two ratios falls depends
        on whether a column fits exactly."""
        curves, aims = np.array(self._estimates), np.maximum(self._aims, 1e-15)
        lanes = np.flatnonzero(self._moving)
        needed = [steps_still_needed(curves[:, :, lane], aims[lane], may_slow) for lane in lanes]
        return sorted(needed)[len(needed) // 2]

    def _record(self, callback: StepCallback | None) -> None:
        optimality = np.fmin(*self._estimates[-1])
        stopped = callback is not None and callback(self._iterates)
        for lane, run in enumerate(self._runs):
            run.monitor.stopped = stopped
            if self._moving[lane]:
                run.monitor.skip(optimality[lane : lane + 1].copy())
                is_done = not optimality[lane] > self._aims[lane]
                self._moving[lane] = not (is_done or run.monitor.interruption())

    def _hand_back(self) -> None:
        estimates = np.array(self._estimates)
        for lane, (run, x) in enumerate(zip(self._runs, self._iterates(), strict=True)):
            if not self._failed[lane]:  # otherwise the run finds out for itself what is wrong
                run.move_to(x)
                # What the downdated residual never lost may be rounding that it kept.
                kept = max(self._squares[lane], 0.0) ** 0.5
                note_misleading_steps(run, estimates[: self._steps[lane], :, lane], kept)
