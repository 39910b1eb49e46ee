"""Lawson and Hanson's (1974) method on a box, which frees one variable at a time.

It is quick where few end up free, however alike their columns are, as in unmixing spectra. The
result is only a guess, like the interior point's.
"""

import math

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._blas import blas_threads
from .._dispatch import costs
from .._input.bounds import Bounds
from .._lazy import lazy
from .._matrix import Compressed
from .._problems.base import held, vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector
from .model import BoxModel

_STEP_OVERHEAD = 6e4
_BASIS_PER_ENTRY = 1.0  # for all the passes of a step
# Below either, projected steps and the interior point cost too little beside the steps here.
_LEAST_DENSITY, _FEWEST_NONZEROS = 0.25, 30_000
_FREE_SHARE = 1 / 8  # of the variables; projection does better with more
_STEPS_PER_FREE = 8  # more are taken for a cycle
_DEPENDENT_BELOW = 1e-13  # of a column, for what the free ones leave of it
_MARGIN = 0.1  # of the tolerance


def _step_work(problem: LeastSquaresProblem, free: float) -> float:
    product = costs.PRODUCT_PER_NONZERO * problem.nonzeros / problem.threads
    vectors = 4 * costs.VECTORS_PER_UNKNOWN * problem.shape[1]
    return _STEP_OVERHEAD + product + vectors + _BASIS_PER_ENTRY * problem.height * free


def _most_free(problem: LeastSquaresProblem) -> int:
    return min(problem.height, math.ceil(_FREE_SHARE * problem.shape[1]))


def likely_work(problem: LeastSquaresProblem) -> float:
    """Infinite where it does not suit or fit."""
    free, nonzeros = _most_free(problem), problem.nonzeros
    if nonzeros < max(_LEAST_DENSITY * math.prod(problem.shape), _FEWEST_NONZEROS):
        return math.inf
    own = 12.0 * nonzeros + 24.0 * problem.height * free  # A by columns, and copies of Q
    fits = problem.resources.memory.fits(vector_memory(*problem.shape, nonzeros) + own)
    return free * _step_work(problem, free / 2) if fits else math.inf


class ActiveSet:
    """Q R is the free columns. The other variables stay where they are, on a bound or not."""

    def __init__(self, model: BoxModel, start: Vector) -> None:
        problem = model.run.problem
        assert isinstance(problem, LeastSquaresProblem)
        self._model, self._problem, self.x = model, problem, start.copy()
        self._most_free = _most_free(problem)
        self._free: list[int] = []
        self._Q: Array = np.empty((problem.height, 0), order="F")
        self._R: Array = np.empty((0, 0), order="F")
        self._r = held(problem.check(start, model.run.b, model.run.b_norm or 1.0).residual)
        self._units = np.sqrt(model.weights)
        self._steps, self._spent = 0, 0.0
        self.has_arrived = False

    @property
    def has_ended(self) -> bool:
        is_cycling = self._steps > _STEPS_PER_FREE * self._most_free
        return self.has_arrived or is_cycling or len(self._free) > self._most_free

    @lazy
    def _columns(self) -> Compressed:
        assert self._problem.matrix is not None
        return self._problem.matrix.transposed(self._problem.threads)

    def advance(self, work: float, most_steps: float) -> int:
        """Until it has spent that much in all. Returns the steps taken."""
        first = self._steps
        with blas_threads(1):
            while not self.has_ended and self._spent < work and self._steps - first < most_steps:
                self.has_arrived = not self._step()
                self._steps += 1
                self._spent += _step_work(self._problem, len(self._free))
        return self._steps - first

    def _step(self) -> bool:
        """False if no variable can lower the residual, as far as rounding shows."""
        run, r_norm = self._model.run, self._problem.norm(self._r)
        if r_norm <= _MARGIN * run.rtol * run.b_norm:
            return False
        g = self._problem.operator.multiply_adjoint(self._r)
        slopes = np.abs(g) * self._units * self._model.box.movable(self.x, g)
        slopes[self._free] = 0.0
        if self._problem.norm(slopes) <= _MARGIN * run.rtol * r_norm:
            return False
        if not self._set_free(entering := int(slopes.argmax())):
            return False
        before = self.x[entering]
        while self._free and not self._reaches_minimum():
            pass
        return bool(self.x[entering] != before or entering in self._free)

    def _set_free(self, j: int) -> bool:
        column, entries = np.zeros(len(self._r)), slice(*self._columns.offsets[j : j + 2])
        column[self._columns.columns[entries]] = self._columns.values[entries]
        if (damping := self._problem.damping) is not None:
            column[self._problem.shape[0] + j] = damping[j]
        count, length = len(self._free), self._problem.norm(column)
        R = np.zeros((count + 1, count + 1), order="F")
        R[:count, :count] = self._R
        for _ in range(2):  # Gram-Schmidt
            shares = column @ self._Q
            R[:count, count] += shares
            column -= self._Q @ shares
        R[count, count] = self._problem.norm(column)
        if not R[count, count] > _DEPENDENT_BELOW * length:
            return False
        self._Q, self._R = np.vstack([self._Q.T, column / R[count, count]]).T, R
        self._free.append(j)
        return True

    def _reaches_minimum(self) -> bool:
        """Moves the free variables towards theirs. The first that meets a bound is held there."""
        free = np.array(self._free)
        box = Bounds(*(side[free] for side in self._model.box))
        x, shares = self.x[free], self._r @ self._Q
        direction = lapack.dtrtrs(self._R, shares)[0]
        lengths = box.breakpoints(x, direction)
        caught = int(lengths.argmin())
        length = min(float(lengths[caught]), 1.0)
        self.x[free] = box.clip(x + length * direction)
        self._r -= self._Q @ (length * shares)
        if not length < 1:
            return True
        self.x[self._free.pop(caught)] = (box.hi if direction[caught] > 0 else box.lo)[caught]
        Q, R = linalg.qr_delete(self._Q, self._R, caught, 1, "col", True, False)
        self._Q, self._R = Q[:, : len(self._free)], R[: len(self._free)]
        return False
