"""SciPy's SuperLU, which without pivoting stands in for Cholesky."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .._matrix import LARGEST_INT32, Symmetric
from .._types import Array
from .backend import Analysis, solve_permuted


def factor(matrix: Any, **options: Any) -> linalg.SuperLU | None:
    """None if the matrix is exactly singular."""
    if matrix.nnz > LARGEST_INT32:
        raise MemoryError("SuperLU takes at most 2^31 entries; install scikit-sparse")
    try:
        return linalg.splu(sparse.csc_array(matrix), **options)
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError(f"SuperLU could not allocate the factor ({error})") from error


class SymmetricLU:
    name = "SuperLU"
    uses_blas_threads = True

    def __init__(self, matrix: Symmetric, analysis: Analysis) -> None:
        if analysis.entries > LARGEST_INT32 / 2:
            raise MemoryError("SuperLU's factor would pass 2^31 entries; install scikit-sparse")
        self._scale, self._order = matrix.scale, analysis.order
        upper = matrix.triangle(analysis.order).to_scipy()
        self._matrix = upper + upper.T
        self._factor: Any = None

    def factorize(self, shift: float) -> bool:
        self._factor = None
        self._matrix.setdiag(1 + shift)
        self._factor = lu = factor(
            self._matrix.T,
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        if lu is None:
            return False
        return np.array_equal(lu.perm_r, lu.perm_c) and bool(lu.U.diagonal().min() > 0)

    def solve(self, b: Array) -> Array:
        return solve_permuted(self._factor.solve, self._scale, self._order, b)
