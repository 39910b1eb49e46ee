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

# For eigenvalues of the Schur complement, with unit columns. Rounding noise along a null direction
# must not be magnified past the tolerance, so those below _UNRESOLVED are left to plain Jacobi.
_SHIFT = 1e-8
_UNRESOLVED = 1e-10


class BlockJacobi(Iterative):
    def __init__(
        self,
        problem: LeastSquaresProblem,
        recurrence: str,
        dense: Array,
        last_leads: bool,
        threads: int,
    ) -> None:
        squares, weights = problem.squared_scale, problem.weights.entries
        assert problem.matrix is not None
        with blas_threads(1):
            gram, couplings = dense_columns.products(problem.matrix, dense, last_leads, threads)
            np.fill_diagonal(gram, squares[dense])
            coupled = np.flatnonzero(couplings.any(axis=1))
            span = slice(coupled[0], coupled[-1] + 1) if len(coupled) else slice(0, 0)
            fits = np.multiply(couplings[span].T, weights[span], order="C")
            scale = np.sqrt(weights[dense])
            schur = (gram - fits @ couplings[span]) * scale * scale[:, None]
            values, vectors = np.linalg.eigh(schur)
            vectors, is_resolved = vectors.T * scale, values > _UNRESOLVED
            # An error in the Schur complement turns a null vector towards the next direction.
            noise = NULL_LEVEL / math.sqrt(values[is_resolved].min(initial=1.0))
            self._least_singular_value = math.inf
            for vector in vectors[~is_resolved]:
                direction = np.zeros(len(squares))
                direction[span] = -vector @ fits
                direction[dense] = vector
                self._note_image(problem, direction, noise)
        root = vectors / np.sqrt(np.where(is_resolved, values + _SHIFT, 1.0))[:, None]
        M = ArrowInverse(weights, dense, span.start, fits, root, problem.threads)
        block = f"{len(dense)} dense column{'s' * (len(dense) > 1)}"
        super().__init__(recurrence, M, "jacobi", f"Jacobi and an exact block for {block}")
        self.dense_columns = len(dense)

    def _note_image(self, problem: LeastSquaresProblem, direction: Vector, noise: float) -> None:
        """Unless A maps it to zero, a direction that is left out may hide a large error in x."""
        image, rows = problem.operator.multiply(direction), problem.shape[0]
        if (size := problem.norm(image[:rows])) > max(noise, problem.norm(image[rows:])):
            length = problem.norm(direction, problem.squared_scale)
            self._least_singular_value = min(self._least_singular_value, size / length)

    def singular_value_seen(self, run: Run) -> float:
        return min(super().singular_value_seen(run), self._least_singular_value)


def block_jacobi_route(problem: LeastSquaresProblem, recurrence: str) -> BlockJacobi | None:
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
    return BlockJacobi(problem, recurrence, np.array(dense), last_leads, threads)
