"""Our own sparse LU. It exchanges no rows, and so has the panels of Cholesky on A + A'.

A tiny pivot is replaced, and others may let the entries grow. Refinement usually makes up for both,
which is tested before the factor is used.
"""

import math

import numpy as np

from .._ext import panel_factor, panel_solve
from .._ext.operators import Operator
from .._ext.panels import Panels
from .._ext.row_weights import row_weights
from .._ext.vectors import inner
from .._matrix import Compressed
from .._types import Vector
from .built_in import BuiltIn
from .cholesky import Cholesky
from .lu import reciprocal_powers

# Tried in turn. The first bounds the growth from a zero; the second keeps a small true pivot.
_LEAST_PIVOTS = 1e-10, 1e-13
_ROUNDING_LEVEL = 1e-13  # of an error
_TRUSTED = 1e-9  # an error after one solve, which leaves no room for a singular direction
_SLOWEST = 0.03  # what a refinement step may leave of an error


class StaticLU:
    """`ordered` holds the order of A + A'. `steps` of refinement reach rounding; 0 if none do."""

    name = BuiltIn.name

    def __init__(self, A: Compressed, ordered: Cholesky, operator: Operator, threads: int) -> None:
        assert ordered.analysis is not None
        A = A.standard()
        transpose = A.transposed(threads)
        self._rows = reciprocal_powers(row_weights(A))
        self._columns = reciprocal_powers(row_weights(transpose.with_scaled_columns(self._rows)))
        self._panels = Panels(ordered.matrix.full, ordered.analysis, threads)
        self._factors = np.empty(self._panels.stored), np.empty(self._panels.stored)
        # The zeros of a saddle point lean the other way from the rest, which keeps them stable.
        lean = -float(np.sign(A.to_scipy().diagonal()).sum())
        for least in _LEAST_PIVOTS:
            scales, stand_in = (self._columns, self._rows), math.copysign(least, lean)
            panel_factor.factorize_pair(
                self._panels, (transpose, A), scales, stand_in, self._factors
            )
            self.steps = self._steps_to_rounding(operator)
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
