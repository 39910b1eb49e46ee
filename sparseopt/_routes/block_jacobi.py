"""Jacobi for least squares, with one exact block for the dense columns and a set of disjoint ones.

Dense columns are usually covariates, and the disjoint ones the levels of a fixed effect. Each
combination of covariates that nearly vanishes, or that the effect nearly explains, would stall
plain Jacobi for a while. The block is an arrow, which its Schur complement inverts.
"""

import math

import numpy as np

from .._blas import blas_threads
from .._driver.run import Run
from .._ext import dense_columns
from .._ext.arrow import ArrowInverse
from .._problems.base import vector_memory
from .._problems.least_squares import NULL_LEVEL, LeastSquaresProblem
from .._types import Array, Vector
from .iterative import Iterative

# Eigenvalues of the Schur complement, with unit columns, are believed from the first of these on,
# and from the second if a product with A agrees. The rest are left to plain Jacobi.
_CERTAIN = 1e-10
_POSSIBLE = 1e-12
_REFINEMENTS = 2


class BlockJacobi(Iterative):
    def __init__(
        self, problem: LeastSquaresProblem, dense: Array, last_leads: bool, threads: int
    ) -> None:
        weights = problem.weights.entries
        assert problem.matrix is not None
        with blas_threads(1):
            gram, couplings = dense_columns.products(problem.matrix, dense, last_leads, threads)
            np.fill_diagonal(gram, problem.squared_scale[dense])
            coupled = np.flatnonzero(is_coupled := couplings.any(axis=1))
            span = slice(coupled[0], coupled[-1] + 1) if len(coupled) else slice(0, 0)
            fits = np.multiply(couplings[span].T, weights[span], order="C")
            scale = np.sqrt(weights[dense])
            schur = (gram - fits @ couplings[span]) * scale * scale[:, None]
            values, vectors = np.linalg.eigh(schur)
        vectors, is_resolved = vectors.T * scale, values > _CERTAIN

        def inverse(diagonal: Vector, otherwise: float) -> ArrowInverse:
            root = vectors / np.sqrt(np.where(is_resolved, values, otherwise))[:, None]
            return ArrowInverse(diagonal, dense, span.start, fits, root, problem.threads)

        self.covariates = len(dense) if 4 * len(coupled) > len(weights) else 0  # beside an effect
        self._least_singular_value = math.inf
        for k in np.flatnonzero(~is_resolved):
            direction = np.zeros(len(weights))
            direction[span] = -np.einsum("i,ij", vectors[k], fits)
            direction[dense] = vectors[k]
            size = _image(problem, direction, inverse(weights * is_coupled, math.inf))
            if values[k] > _POSSIBLE and 0.5 < size * size / values[k] < 2:
                is_resolved[k] = True
            elif size:  # it may hide a large error in x
                length = problem.norm(direction, problem.squared_scale)
                self._least_singular_value = min(self._least_singular_value, size / length)
        block = f"{len(dense)} dense column{'s' * (len(dense) > 1)}"
        detail = f"Jacobi and an exact block for {block}"
        super().__init__("normal_cg", inverse(weights, 1.0), "jacobi", detail)

    def singular_value_seen(self, run: Run) -> float:
        return min(super().singular_value_seen(run), self._least_singular_value)


def _image(problem: LeastSquaresProblem, direction: Vector, resolved: ArrowInverse) -> float:
    """||A d||, once d is rid of the resolved directions that rounding has mixed into it.

    0 if d is a null vector, or is held by its damping.
    """
    image, rows = np.empty(problem.height), problem.shape[0]
    for step in range(1 + _REFINEMENTS):
        gradient = problem.operator.multiply_both(direction, image, 1.0, 0.0)[0]
        if (size := problem.norm(image[:rows])) <= max(5 * NULL_LEVEL, problem.norm(image[rows:])):
            return 0.0
        if step < _REFINEMENTS:
            direction = direction - resolved.multiply(gradient)
    return size


def block_jacobi_route(problem: LeastSquaresProblem) -> BlockJacobi | None:
    """None where there are no dense columns, or their block would not pay or fit."""
    matrix, cols = problem.matrix, problem.shape[1]
    if matrix is None or matrix.values.itemsize != 8 or problem.is_wide:
        return None
    dense, last_leads = dense_columns.find(matrix)
    if not 0 < len(dense) <= min(dense_columns.MOST_COLUMNS, cols // 2):
        return None
    threads = min(problem.threads, matrix.nnz // (2 * cols * len(dense)))  # each has a copy
    memory = vector_memory(problem.height, cols, matrix.nnz) + 8 * (threads + 2) * cols * len(dense)
    if not (threads and problem.resources.memory.fits(memory)):
        return None
    return BlockJacobi(problem, np.array(dense), last_leads, threads)
