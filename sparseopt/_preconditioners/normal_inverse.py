"""From the inverse of the matrix that was factored to one of A'A + damp^2 I."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from .._blas import blas_threads
from .._ext.operators import Operator
from .._ext.vectors import inner
from .._types import Array, Vector, VectorMap


def dense_row_memory(rows: int, size: int) -> float:
    return 8.0 * rows * (3 * size + 2 * rows)


def schur_factor(coupling: Array) -> tuple[Array, Array]:
    """LU of I + `coupling`. Its eigenvalues are at least 1, but rounding in the largest may hide
    that from Cholesky."""
    schur = np.eye(len(coupling)) + coupling
    with blas_threads(1, len(schur) ** 3):
        return lapack.dgetrf((schur + schur.T) / 2, overwrite_a=1)[:2]


def with_dense_rows(
    inverse: VectorMap, C: sparse.csr_array, *, batched: bool, heavy: bool
) -> VectorMap:
    """(N + C'C)^-1 from N^-1, through the Schur complement I + C N^-1 C' (Scott and Tůma, 2017).

    With the gain K, it is N^-1 - K C N^-1, which cancels if the rows are `heavy`. A `batched`
    inverse takes all the rows of a matrix at once.
    """
    dense = _graded(C.toarray()) if heavy else C.toarray()
    W = inverse(dense) if batched else np.array([inverse(row) for row in dense])
    with blas_threads(1, len(W) * W.size):
        factor, pivots = schur_factor(dense @ W.T)
        if heavy:
            return _josephs_form(inverse, dense, lapack.dgetrs(factor, pivots, W)[0])

    def apply(g: Array) -> Array:
        y = inverse(g)
        with blas_threads(1, 10 * W.size):
            return y - lapack.dgetrs(factor, pivots, C @ y)[0] @ W

    return apply


def _graded(C: Array) -> Array:
    """Rows with the same C'C, each lighter than the last. One that repeats others vanishes."""
    with blas_threads(1, len(C) * C.size):
        R, order = linalg.qr(C[np.argsort(-np.abs(C).max(axis=1))], mode="r", pivoting=True)
    return np.ascontiguousarray(R[:, np.argsort(order)])


def _josephs_form(inverse: VectorMap, C: Array, gains: Array) -> VectorMap:
    """(I - K C) N^-1 (I - K C)' + K K', where `gains` is K'."""

    def apply(g: Array) -> Array:
        pull = np.einsum("ij,j", gains, g)
        y = inverse(g - np.einsum("i,ij", pull, C))
        return y + np.einsum("i,ij", pull - np.einsum("ij,j", C, y), gains)

    return apply


def through_rows(inverse: VectorMap, B: Operator, scale: Vector | None, rows: int) -> VectorMap:
    """For wide A with B = (A S)' and G^-1 near (B'B)^-1: the pseudo-inverse S B G^-2 B' S.

    B may carry damping below its first `rows` rows, which is left out here.
    """

    def apply(g: Array) -> Array:
        padded = np.zeros(B.rows)
        padded[:rows] = g if scale is None else g * scale
        x = B.multiply(np.ascontiguousarray(inverse(inverse(B.multiply_adjoint(padded)))))[:rows]
        return x if scale is None else x * scale

    return apply


def through_damped_rows(inverse: VectorMap, B: Operator, damp: float, rows: int) -> VectorMap:
    """Woodbury's (I - A'G^-1 A) / damp^2, with G = A A' + damp^2 I and B = [A'; damp I]."""

    def apply(g: Array) -> Array:
        padded = np.zeros(B.rows)
        padded[:rows] = g
        return (g - B.multiply(inverse(B.multiply_adjoint(padded)))[:rows]) / damp**2

    return apply


def onto_row_space(inverse: VectorMap, A: Operator, shift: float) -> VectorMap:
    """A'A (A'A + shift I)^-1, refined. Each term is a product with A', whatever the rounding."""

    def roughly(x: Array) -> Array:
        return A.multiply_adjoint(A.multiply(inverse(x)))

    def project(x: Array) -> Array:
        projection, length = roughly(x), math.sqrt(inner(x, x))
        last = length
        while last:
            rest = x - projection
            # The inverse magnifies a null vector, and with it the rounding: take that out first.
            term = roughly(rest - shift * inverse(rest))
            projection += term
            size = math.sqrt(inner(term, term))
            if not (size < 0.7 * last and size * size / last > 1e-15 * length):  # the next term
                break
            last = size
        return projection

    return project
