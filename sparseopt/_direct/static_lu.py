"""Our own sparse LU. It exchanges no rows, and so has the panels of Cholesky on A + A'.

A tiny pivot is replaced, and others may let the entries grow. Refinement usually makes up for both,
which is tested before the factor is used.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._ext import panel_factor, panel_solve
from .._ext.operators import Operator
from .._ext.panels import Panels
from .._ext.row_weights import row_weights
from .._ext.vectors import inner
from .._matrix import Compressed
from .._types import Vector
from .built_in import BuiltIn
from .lu import reciprocal_powers

if TYPE_CHECKING:
    from .._problems.square import SquareProblem

# Tried in turn. The first bounds the growth from a zero; the second keeps a small true pivot.
_LEAST_PIVOTS = 1e-10, 1e-13
_ROUNDING_LEVEL = 1e-13  # of an error
_TRUSTED = 1e-9  # an error after one solve, which leaves no room for a singular direction
_SLOWEST = 0.03  # what a refinement step may leave of an error


def _scales(A: Compressed, transpose: Compressed | None) -> tuple[Vector, Vector]:
    """Of the rows and the columns, to largest entries near 1. The same for both without A'."""
    if transpose is not None:
        rows = reciprocal_powers(row_weights(A))
        return rows, reciprocal_powers(row_weights(transpose.with_scaled_columns(rows)))
    scale = reciprocal_powers(np.sqrt(row_weights(A)))
    scale *= reciprocal_powers(np.sqrt(scale * row_weights(A.with_scaled_columns(scale))))
    return scale, scale


class StaticLU:
    """Once A + A' is ordered. `steps` of refinement reach rounding; 0 if none do."""

    name = BuiltIn.name

    def __init__(self, problem: "SquareProblem") -> None:
        ordered, threads = problem.cholesky, problem.threads
        assert ordered.analysis is not None and problem.matrix is not None
        A = problem.matrix.standard()
        self._panels = Panels(ordered.matrix.full, ordered.analysis, threads)
        self._factors = np.empty(self._panels.stored), np.empty(self._panels.stored)
        # The zeros of a saddle point lean the other way from the rest, which keeps them stable.
        lean = -float(np.sign(problem.diagonal).sum())
        # Symmetry halves the updates, but its scaling is the poorer.
        for least, is_symmetric in zip(
            _LEAST_PIVOTS, (problem.is_exactly_symmetric, False), strict=True
        ):
            transpose = A if problem.is_exactly_symmetric else A.transposed(threads)
            self._rows, self._columns = _scales(A, None if is_symmetric else transpose)
            scales, stand_in = (self._columns, self._rows), math.copysign(least, lean)
            panel_factor.factorize_pair(
                self._panels, (transpose, A), scales, stand_in, self._factors
            )
            self.steps = self._steps_to_rounding(problem.operator)
            if self.steps:
                break

    def solve(self, b: Vector) -> Vector:
        lower, upper = self._factors
        return panel_solve.solve(self._panels, lower, self._rows, b, upper, self._columns)

    def _steps_to_rounding(self, A: Operator) -> int:
        """By what refinement leaves of a random error."""
        error, lengths = np.random.default_rng(0).uniform(-1, 1, A.cols), [math.sqrt(A.cols / 3)]
        with np.errstate(all="ignore"):
            while len(lengths) < 3 and not lengths[-1] < _TRUSTED * lengths[0]:
                error -= self.solve(A.multiply(error * self._columns)) / self._columns
                lengths.append(math.sqrt(inner(error, error)))
        first, last = lengths[1] / lengths[0], lengths[-1] / lengths[-2]
        if not (first < _SLOWEST and last < _SLOWEST):
            return 0
        return math.ceil(math.log(_ROUNDING_LEVEL) / math.log(max(first, last, _ROUNDING_LEVEL)))
