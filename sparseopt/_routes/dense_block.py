"""An exact block, within Jacobi, for the dense columns of a least-squares matrix and an effect.

Dense columns are usually covariates. Each combination of them that nearly vanishes, or that the
effect nearly explains, would stall plain Jacobi for a while. The block is an arrow, which its
Schur complement inverts.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .._blas import blas_threads
from .._ext import dense_columns
from .._ext.arrow import ArrowInverse
from .._ext.vectors import inner
from .._problems.least_squares import NULL_LEVEL, LeastSquaresProblem
from .._types import Array, Vector, VectorMap

# Eigenvalues of the Schur complement, with unit columns, are believed from the first of these on,
# and from the second if a product with A agrees. The rest are left to plain Jacobi.
CERTAIN = 1e-10
_POSSIBLE = 1e-12
_REFINEMENTS = 2
_WEAK_PIVOT = 1e-8


class DenseBlock:
    """For the columns X. `couplings` is the rows of A'X in `coupled`, which holds the effect E, and
    `fits` is X'E (E'E)^-1. With unit columns, the Schur complement has the ascending `values`; the
    rows of `vectors` are its eigenvectors, in the columns' own units."""

    def __init__(
        self,
        problem: LeastSquaresProblem,
        columns: list[int],
        effect: range,
        coupled: range,
        threads: int,
    ) -> None:
        assert problem.matrix is not None
        self._problem, self._levels = problem, slice(effect.start, effect.stop)
        self.dense = dense = np.array(columns)
        self.is_beside_effect = 4 * len(effect) > problem.shape[1]
        matrix, weights = problem.matrix.in_float64(), problem.weights.entries
        with blas_threads(1):
            gram, self.couplings = dense_columns.products(matrix, dense, coupled, threads)
            np.fill_diagonal(gram, problem.squared_scale[dense])
            of_effect = self.couplings[effect.start - coupled.start :][: len(effect)]
            self.fits = np.multiply(of_effect.T, weights[self._levels], order="C")
            scale = np.sqrt(weights[dense])
            self._schur = schur = (gram - self.fits @ of_effect) * scale * scale[:, None]
            self.values, vectors = np.linalg.eigh(schur)
        self.vectors, self.is_resolved = vectors.T * scale, self.values > CERTAIN
        self.least_singular_value = math.inf  # of those that may hide a large error in x
        if not self.is_resolved.all():
            self._measure_doubtful_directions()

    def weak_columns(self) -> Array:
        """If there is a singular value too small for the normal equations, yet not zero: columns
        without which there is none."""
        if self.least_singular_value == math.inf:
            return self.dense[:0]
        _, order, rank, _ = lapack.dpstrf(self._schur, _WEAK_PIVOT, lower=1)
        is_empty = self._schur.diagonal().max() <= _WEAK_PIVOT  # LAPACK takes any first pivot
        return np.sort(self.dense if is_empty else self.dense[order[rank:] - 1])

    def inverse(self) -> ArrowInverse:
        return self._arrow(self._problem.weights.entries, 1.0)

    def direction(self, k: int) -> Vector:
        """An eigenvector, with the levels that cancel the most of it."""
        direction = np.zeros(self._problem.shape[1])
        direction[self._levels] = -np.einsum("i,ij", self.vectors[k], self.fits)
        direction[self.dense] = self.vectors[k]
        return direction

    def _arrow(self, diagonal: Vector, unresolved: float) -> ArrowInverse:
        root = self.vectors / np.sqrt(np.where(self.is_resolved, self.values, unresolved))[:, None]
        first, threads = self._levels.start, self._problem.threads
        return ArrowInverse(diagonal, self.dense, first, self.fits, root, threads)

    def _measure_doubtful_directions(self) -> None:
        problem, of_effect = self._problem, np.zeros(self._problem.shape[1])
        of_effect[self._levels] = problem.weights.entries[self._levels]
        resolved = self._arrow(of_effect, math.inf)
        measured: list[Vector] = []  # with orthonormal images

        def inverse(gradient: Vector) -> Vector:
            return sum((inner(d, gradient) * d for d in measured), resolved.multiply(gradient))

        for k in np.flatnonzero(~self.is_resolved)[::-1].tolist():
            direction, size = _purified(problem, self.direction(k), inverse)
            if self.values[k] > _POSSIBLE and 0.5 < size * size / self.values[k] < 2:
                self.is_resolved[k] = True
                resolved = self._arrow(of_effect, math.inf)
            elif size:
                measured.append(direction / size)
                length = problem.norm(direction, problem.squared_scale)
                self.least_singular_value = min(self.least_singular_value, size / length)


def _purified(
    problem: LeastSquaresProblem, direction: Vector, inverse: VectorMap
) -> tuple[Vector, float]:
    """d without the stronger directions that rounding has mixed into it, and ||A d||.

    That is 0 if d is a null vector, or is held by its damping.
    """
    image, rows = np.empty(problem.height), problem.shape[0]
    for step in range(1 + _REFINEMENTS):
        gradient = problem.operator.multiply_both(direction, image, 1.0, 0.0)[0]
        if (size := problem.norm(image[:rows])) <= max(5 * NULL_LEVEL, problem.norm(image[rows:])):
            return direction, 0.0
        if step < _REFINEMENTS:
            direction = direction - inverse(gradient)
    return direction, size
