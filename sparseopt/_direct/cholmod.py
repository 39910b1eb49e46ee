"""CHOLMOD, through scikit-sparse 0.4 or 0.5."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from .._blas import serial_openmp
from .._matrix import LARGEST_INT32, Compressed, Symmetric
from .._types import Array
from . import optional
from .backend import Analysis, solve_permuted

# Flops for each entry of the factor above which dense blocks beat a column at a time.
_SUPERNODAL_FROM = 40


def library() -> ModuleType | None:
    return optional.load("sksparse.cholmod")


@contextlib.contextmanager
def _calling(module: Any) -> Iterator[None]:
    with serial_openmp():
        try:
            yield
        except module.CholmodError as error:
            if any(word in type(error).__name__ for word in ("Memory", "TooLarge", "Overflow")):
                raise MemoryError("CHOLMOD could not allocate the factor") from error
            raise


def _lower(triangle: Compressed, long_indices: bool) -> sparse.csc_matrix:
    """Our own arrays, which 0.5 may sort in place."""
    matrix = sparse.csc_matrix(triangle.shape)
    index = np.int64 if long_indices else np.int32
    matrix.data = triangle.values
    matrix.indices = triangle.columns.astype(index, copy=False)
    matrix.indptr = triangle.offsets.astype(index, copy=False)
    matrix.has_canonical_format = True
    return matrix


def _analyse(module: Any, matrix: sparse.csc_matrix, mode: str, order: str) -> Any:
    if hasattr(module, "CholeskyFactor"):
        return module.CholeskyFactor(matrix, lower=True, order=order, supernodal_mode=mode)
    long_indices = matrix.indices.dtype == np.int64
    return module.analyze(matrix, mode=mode, ordering_method=order, use_long=long_indices)


def nested_dissection(matrix: Symmetric) -> Array | None:
    """METIS's order, if CHOLMOD is installed and has it."""
    module = library()
    if module is None:
        return None
    triangle = matrix.triangle(np.arange(matrix.size, dtype=np.int32))
    try:
        with _calling(module):
            factor = _analyse(module, _lower(triangle, triangle.nnz > 2**29), "simplicial", "metis")
    except module.CholmodError:
        return None
    return np.array(factor.perm if hasattr(module, "CholeskyFactor") else factor.P(), np.int32)


class Cholmod:
    name = "CHOLMOD"
    uses_blas_threads = True

    def __init__(self, matrix: Symmetric, analysis: Analysis) -> None:
        self._module: Any = library()
        self._new_interface = hasattr(self._module, "CholeskyFactor")
        self._scale, self._order = matrix.scale, analysis.order
        # Supernodes pad the factor with zeros, so leave room below 2^31.
        self._lower = _lower(matrix.triangle(analysis.order), analysis.entries > LARGEST_INT32 / 4)
        self._supernodal = analysis.flops > _SUPERNODAL_FROM * analysis.entries
        mode = "supernodal" if self._supernodal else "simplicial"
        with _calling(self._module):
            self._factor = _analyse(self._module, self._lower, mode, "natural")

    def for_values(self, matrix: Symmetric) -> "Cholmod":
        """Another factor on the same analysis."""
        new = copy.copy(self)
        new._scale = matrix.scale
        new._lower = _lower(matrix.triangle(self._order), self._lower.indices.itemsize == 8)
        with _calling(self._module):
            new._factor = self._factor.copy()
        return new

    def factorize(self, shift: float) -> bool:
        try:
            with _calling(self._module), warnings.catch_warnings():
                warnings.simplefilter("ignore", self._module.CholmodWarning)
                if self._new_interface:
                    self._factor.factorize(self._lower, ldl=False, beta=shift)
                    return True
                self._factor.cholesky_inplace(self._lower, beta=shift)
        except self._module.CholmodNotPositiveDefiniteError:
            return False
        # 0.4's column-at-a-time factor is L D L', which accepts negative pivots.
        return self._supernodal or bool(self._factor.D().min() > 0)

    def solve(self, b: Array) -> Array:
        return solve_permuted(self._solve, self._scale, self._order, b)

    def _solve(self, b: Array) -> Array:
        with _calling(self._module):
            if not self._new_interface:
                return self._factor.solve_A(b)
            # 0.5 warns of, or refuses, a nearly singular factor; refinement judges it instead.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", self._module.CholmodWarning)
                return self._factor.solve(b)
