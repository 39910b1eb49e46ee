"""Our own sparse Cholesky, for factors on which CHOLMOD spends its time between BLAS calls."""

import copy

import numpy as np

from .._blas import blas_threads, threads_for
from .._ext import panel_factor, panel_inverse, panel_solve, panel_solve_many
from .._ext.panels import Panels
from .._matrix import Symmetric
from .._types import Array, Vector
from .backend import Analysis


class BuiltIn:
    name = "the built-in kernel"
    uses_blas_threads = False

    def __init__(self, matrix: Symmetric, analysis: Analysis, threads: int) -> None:
        self.matrix, self._flops = matrix, analysis.flops
        self._panels = Panels(matrix.full, analysis, threads)
        self._values = np.empty(self._panels.stored)

    def for_values(self, matrix: Symmetric) -> "BuiltIn":
        """Another factor on the same analysis."""
        new = copy.copy(self)
        new.matrix, new._values = matrix, np.empty(self._panels.stored)
        return new

    def factorize(self, shift: float) -> bool:
        matrix = self.matrix
        return panel_factor.factorize(self._panels, matrix.full, matrix.scale, shift, self._values)

    def solve(self, b: Array) -> Array:
        factor = self._panels, self._values, self.matrix.scale
        if b.ndim == 1:
            return panel_solve.solve(*factor, b)
        if 0 < len(b) <= self._panels.threads:  # they would be one bundle, on one thread
            return np.array([panel_solve.solve(*factor, row) for row in b])
        return panel_solve_many.solve(*factor, b)

    def pivots(self) -> Vector:
        """Relative to the diagonal."""
        return panel_inverse.diagonal(self._panels, self._values) ** 2

    def into_inverse_diagonal(self) -> Vector:
        """The diagonal of the matrix's inverse. The factor is overwritten."""
        for top in (True, False):
            with blas_threads(threads_for(self._flops, self._panels.threads) if top else 1):
                panel_inverse.invert(self._panels, self._values, top)
        return panel_inverse.diagonal(self._panels, self._values) / self.matrix.diagonal
