"""LU with pivoting of the equilibrated matrix: LAPACK's for a dense or banded one, else SuperLU."""

import math
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack

from .._blas import blas_threads, threads_for
from .._matrix import Compressed
from .._types import Array, Vector
from . import superlu

_SINGULAR = 'A is singular: LU met a zero pivot. Use method="auto", or lstsq(A, b).'


def is_dense(size: int, bandwidth: int) -> bool:
    return 3 * bandwidth >= size


def band_entries(size: int, bandwidth: int) -> float:
    return float(size) * (size if is_dense(size, bandwidth) else 3 * bandwidth + 1)


def band_flops(size: int, bandwidth: int) -> float:
    return 2 * size**3 / 3 if is_dense(size, bandwidth) else 3.0 * size * bandwidth**2


def reciprocal_powers(sizes: Vector) -> Vector:
    return np.ldexp(1.0, -np.maximum(np.frexp(sizes)[1], -1000))


class LU:
    """Rows, then columns, are scaled by powers of two to a largest entry near 1.

    A row longer than `dense_from` is scaled down further: as an early pivot it would fill the rest.
    """

    name: str

    def __init__(self, A: Compressed, dense_from: float = math.inf) -> None:
        self._size = n = A.shape[0]
        self._rows: Array = np.repeat(np.arange(n), lengths := np.diff(A.offsets))
        values, largest = A.values.astype(np.float64), np.zeros((2, n))
        np.maximum.at(largest[0], self._rows, np.abs(values))
        self._row_scale = reciprocal_powers(largest[0] * np.where(lengths > dense_from, lengths, 1))
        values *= self._row_scale[self._rows]
        np.maximum.at(largest[1], A.columns, np.abs(values))
        self._column_scale = reciprocal_powers(largest[1])
        self._values = values * self._column_scale[A.columns]

    def _solve(self, b: Vector) -> Array:
        raise NotImplementedError

    def solve(self, b: Vector) -> Vector:
        with blas_threads(1, 40.0 * self._size):
            return self._solve(b * self._row_scale) * self._column_scale


class BandLU(LU):
    name = "LAPACK"

    def __init__(self, A: Compressed, bandwidth: int, threads: int) -> None:
        super().__init__(A)
        n, self._width, self._dense = self._size, bandwidth, is_dense(self._size, bandwidth)
        flops = band_flops(n, bandwidth)
        stored = np.zeros((n if self._dense else 3 * bandwidth + 1, n), order="F")
        rows = self._rows if self._dense else 2 * bandwidth + self._rows - A.columns
        stored[rows, A.columns] = self._values
        del self._rows, self._values
        with blas_threads(threads_for(flops, threads), flops):
            if self._dense:
                self._factor, self._pivots, info = lapack.dgetrf(stored, overwrite_a=1)
            else:
                self._factor, self._pivots, info = lapack.dgbtrf(
                    stored, bandwidth, bandwidth, overwrite_ab=1
                )
        if info:
            raise LinAlgError(_SINGULAR)

    def _solve(self, b: Vector) -> Array:
        if self._dense:
            return lapack.dgetrs(self._factor, self._pivots, b)[0]
        return lapack.dgbtrs(self._factor, self._width, self._width, b, self._pivots)[0]


class SparseLU(LU):
    """With an `order` for A + A', pivots stay on the diagonal unless they are tiny."""

    name = "SuperLU"

    def __init__(self, A: Compressed, order: Array | None) -> None:
        super().__init__(A, 10 * max(math.sqrt(A.shape[0]), A.nnz / A.shape[0]))
        self._order, rows, columns = order, self._rows, A.columns
        options: dict[str, Any] = {"permc_spec": "COLAMD"}
        if order is not None:
            place = np.argsort(order).astype(np.int32)
            rows, columns = place[rows], place[columns]
            options = {
                "permc_spec": "NATURAL",
                "diag_pivot_thresh": 1e-3,
                "options": {"SymmetricMode": True},
            }
        matrix = sparse.csc_array((self._values, (rows, columns)), shape=A.shape)
        del self._rows, self._values
        with blas_threads(1):
            self._factor: Any = superlu.factor(matrix, **options)
        if self._factor is None:
            raise LinAlgError(_SINGULAR)

    def _solve(self, b: Vector) -> Array:
        if self._order is not None:
            b[self._order] = self._factor.solve(b[self._order])
            return b
        return self._factor.solve(b)
