"""`spsolve` and `factorized`: our factors where they serve, and SciPy's LU for the rest."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg as scipy_linalg
from scipy import sparse

from .._dispatch.definite import definite_factor
from .._dispatch.first_look import first_look
from .._dispatch.general import general_factor
from .._types import Array, MatrixLike, VectorMap

# With fewer entries SuperLU has finished before a Cholesky factorization is set up.
CHOLESKY_FROM = 2500

_ORDERINGS = (None, "NATURAL", "MMD_ATA", "MMD_AT_PLUS_A", "COLAMD")
_COLUMNS_AT_ONCE = 64


def _is_candidate(A: MatrixLike) -> bool:
    is_sparse: bool = sparse.issparse(A)
    return (
        is_sparse
        and A.nnz >= CHOLESKY_FROM
        and A.ndim == 2
        and A.shape[0] == A.shape[1] > 0
        and A.dtype.char in "fdlqi"
    )


def _inefficient(message: str) -> None:
    warnings.warn(message, sparse.SparseEfficiencyWarning, stacklevel=3)


def _solve_dense(solve: VectorMap, b: Array, dtype: np.dtype[Any]) -> Array:
    if b.dtype.kind == "c":
        return _solve_dense(solve, b.real, dtype) + 1j * _solve_dense(solve, b.imag, dtype)
    if b.size == 0:
        return np.zeros(b.shape, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return solve(np.ascontiguousarray(b.T, np.float64)).T.astype(dtype, copy=False)


def _any_factor(A: MatrixLike) -> VectorMap | None:
    look = first_look(A)
    return None if look is None else definite_factor(look, of_part=True) or general_factor(look)


def spsolve(A: MatrixLike, b: MatrixLike, permc_spec: Any = None, use_umfpack: bool = True) -> Any:
    """Solve ``A x = b`` directly, as `scipy.sparse.linalg.spsolve`."""
    solve = None
    if _is_candidate(A) and permc_spec in _ORDERINGS:
        given: Any = b if sparse.issparse(b) else np.asarray(b)
        if given.ndim in (1, 2) and given.shape[0] == A.shape[0] and given.dtype.char in "fdFDlqi?":
            solve = _any_factor(A)
    if solve is None:
        return scipy_linalg.spsolve(A, b, permc_spec, use_umfpack)

    if A.format not in ("csc", "csr"):
        _inefficient("spsolve converts A to CSC or CSR; pass one of those to save the copy")
    dtype = np.promote_types(A.dtype if A.dtype.kind == "f" else np.float64, given.dtype)
    if given.ndim == 1 or given.shape[1] == 1:
        return _solve_dense(
            solve, (given.toarray() if sparse.issparse(b) else given).ravel(), dtype
        )
    if not sparse.issparse(b):
        return _solve_dense(solve, given, dtype)
    if given.format != "csc":
        _inefficient("spsolve converts a sparse b to CSC; pass that to save the copy")
    columns = sparse.csc_array(given)
    parts = [
        sparse.csc_array(
            _solve_dense(solve, columns[:, at : at + _COLUMNS_AT_ONCE].toarray(), dtype)
        )
        for at in range(0, max(columns.shape[1], 1), _COLUMNS_AT_ONCE)
    ]
    return (type(A) if A.format in ("csc", "csr") else sparse.csc_array)(sparse.hstack(parts))


def _lasting_factor(A: MatrixLike) -> VectorMap | None:
    look = first_look(A, copy=True)
    return None if look is None else definite_factor(look)


def factorized(A: MatrixLike) -> Callable[..., Array]:
    """A function that solves ``A x = b``, as `scipy.sparse.linalg.factorized`."""
    factor = _lasting_factor(A) if _is_candidate(A) else None
    if factor is None:
        return scipy_linalg.factorized(A)
    if A.format != "csc":
        _inefficient("factorized expects A in CSC format")
    size, dtype = A.shape[0], A.dtype if A.dtype.kind == "f" else np.dtype(np.float64)

    def solve(rhs: MatrixLike, trans: str = "N") -> Array:
        if trans not in ("N", "T", "H"):  # all one, for a symmetric matrix
            raise ValueError("trans must be N, T, or H")
        b = np.asarray(rhs)
        if b.ndim not in (1, 2) or len(b) != size:
            raise ValueError(f"b is of incompatible size: shape {b.shape} for {size} rows")
        if isinstance(rhs, np.ndarray) or b.dtype.kind != "f":
            b = b.astype(dtype, casting="safe", copy=False)
        return _solve_dense(factor, b, dtype)

    return solve
