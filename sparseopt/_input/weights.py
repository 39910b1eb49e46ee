"""The `weights` argument: each row of A and of b is multiplied by the root of its weight."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._matrix import Compressed
from .._types import Array, MatrixLike, Vector
from . import arguments, sparse_formats
from .matrices import Input, require_finite


class Weights(NamedTuple):
    """`roots` times 2^exponent are the roots. The largest is near 1, so no product overflows."""

    roots: Vector
    exponent: int

    def of_vector(self, b: Array) -> Array:
        return b * self.roots.reshape(-1, *[1] * (b.ndim - 1))

    def of_matrix(self, A: Input) -> Input:
        """The type of the answer stays that of A, but the products are kept in full precision."""
        matrix, roots = A.content, self.roots
        if isinstance(matrix, Compressed):
            if not roots.all():  # a zero weight would turn an infinite entry into another error
                sparse_formats.require_in_range("A.indices", matrix.columns, A.shape[1])
                require_finite("A", matrix)
            values = np.repeat(roots, np.diff(matrix.offsets))
            values = np.multiply(values, matrix.values, out=values if A.dtype.kind == "f" else None)
            return replace(A, content=replace(matrix, values=values))

        def adjoint(y: Array) -> Array:
            return matrix.rmatvec((roots * y.reshape(-1)).astype(y.dtype, copy=False))

        weighted = LinearOperator(
            A.shape,
            matvec=lambda x: roots * np.asarray(matrix.matvec(x)).reshape(-1),
            rmatvec=adjoint,
            dtype=A.dtype,
        )
        return replace(A, content=weighted)


def read_weights(weights: MatrixLike, rows: int) -> Weights | None:
    if weights is None:
        return None
    if np.ndim(weights) == 0:
        weights = np.full(rows, weights)
    given = arguments.vector("weights", weights, rows, "rows of A").reshape(-1)
    if given.dtype.kind == "c":
        raise TypeError("weights must be real")
    if given.min(initial=0.0) < 0:
        at = int(np.argmax(given < 0))
        raise ValueError(f"weights must not be negative; weights[{at}] is {given[at]}")
    roots = np.sqrt(given, dtype=np.float64)
    exponent = math.frexp(roots.max(initial=0.0))[1]
    roots *= math.ldexp(1.0, -exponent)
    return Weights(roots, exponent)
