"""(N + C'C)^-1 from N^-1, through the Schur complement I + C N^-1 C' (Scott and Tůma, 2017)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from .._blas import blas_threads
from .._ext.operators import Operator, PythonOperator
from .._types import Array, VectorMap

# Applies the whole inverse, given N^-1, to a vector or to columns. It overwrites what N^-1 returns.
Correction = Callable[[VectorMap, Array], Array]

_DENSE_SHARE = 0.25  # of a row's entries, from which the BLAS multiplies it sooner


class WithDenseRows(PythonOperator):
    """The preconditioner `inner` of N, corrected."""

    def __init__(self, inner: Operator, correct: Correction) -> None:
        self.inner, self.correct = inner, correct
        super().__init__((inner.rows, inner.cols), lambda g: correct(inner.multiply, g))


def dense_row_memory(rows: int, size: int) -> float:
    return 8.0 * rows * (3 * size + 2 * rows)


def schur_factor(coupling: Array) -> tuple[Array, Array]:
    """LU of I + `coupling`. Its eigenvalues are at least 1, but rounding in the largest may hide
    that from Cholesky."""
    schur = np.eye(len(coupling)) + coupling
    with blas_threads(1, len(schur) ** 3):
        return lapack.dgetrf((schur + schur.T) / 2, overwrite_a=1)[:2]


def correction(
    inverse: VectorMap, C: sparse.csr_array, *, batched: bool, heavy: bool
) -> Correction:
    """With the gain K, the whole inverse is N^-1 - K C N^-1, which cancels if the rows are `heavy`.

    A `batched` inverse takes all the rows of a matrix at once.
    """
    dense = _graded(C.toarray()) if heavy else C.toarray()
    W = inverse(dense) if batched else np.array([inverse(row) for row in dense])
    with blas_threads(1, len(W) * W.size):
        factor, pivots = schur_factor(dense @ W.T)
        if heavy:
            return _josephs_form(dense, lapack.dgetrs(factor, pivots, W)[0])
    rows = dense if _DENSE_SHARE * dense.size < C.nnz else C

    def correct(inverse: VectorMap, g: Array) -> Array:
        y = inverse(g)
        with blas_threads(1, 10 * len(W) * y.size):
            return _plus_product(y, W, -lapack.dgetrs(factor, pivots, rows @ y)[0])

    return correct


def _plus_product(y: Array, W: Array, t: Array) -> Array:
    """y + W't, in y's place."""
    if y.ndim == 1:
        return blas.dgemv(1.0, W.T, t, 1.0, y, overwrite_y=1)
    return blas.dgemm(1.0, t.T, W.T, 1.0, y.T, trans_b=1, overwrite_c=1).T


def _graded(C: Array) -> Array:
    """Rows with the same C'C, each lighter than the last. One that repeats others vanishes."""
    with blas_threads(1, len(C) * C.size):
        R, order = linalg.qr(C[np.argsort(-np.abs(C).max(axis=1))], mode="r", pivoting=True)
    return np.ascontiguousarray(R[:, np.argsort(order)])


def _josephs_form(C: Array, gains: Array) -> Correction:
    """(I - K C) N^-1 (I - K C)' + K K', where `gains` is K'."""
    gains = np.ascontiguousarray(gains)

    def correct(inverse: VectorMap, g: Array) -> Array:
        work = 10 * len(C) * g.size
        with blas_threads(1, work):
            pull = gains @ g
            g = _plus_product(g.copy(), C, -pull)
        y = inverse(g)
        with blas_threads(1, work):
            return _plus_product(y, gains, pull - C @ y)

    return correct
