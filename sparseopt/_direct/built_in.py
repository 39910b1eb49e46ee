"""Our own sparse Cholesky, for factors on which CHOLMOD spends its time between BLAS calls."""

import numpy as np

from .._ext import panel_factor, panel_solve, panel_solve_many
from .._ext.panels import Panels
from .._matrix import Symmetric
from .._types import Array
from .backend import Analysis


class BuiltIn:
    name = "the built-in kernel"
    uses_blas_threads = False

    def __init__(self, matrix: Symmetric, analysis: Analysis, threads: int) -> None:
        self.matrix = matrix
        self._panels = Panels(matrix.full, analysis, threads)
        self._values = np.empty(self._panels.stored)

    def factorize(self, shift: float) -> bool:
        matrix = self.matrix
        return panel_factor.factorize(self._panels, matrix.full, matrix.scale, shift, self._values)

    def solve(self, b: Array) -> Array:
        solve = panel_solve.solve if b.ndim == 1 else panel_solve_many.solve
        return solve(self._panels, self._values, self.matrix.scale, b)
