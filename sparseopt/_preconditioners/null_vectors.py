"""Keeps the shifted factor of a singular network from magnifying its null vectors.

It would do so by 1 / shift, and CG would then follow the rounding errors along them without end.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._matrix import Symmetric
from .._types import Vector, VectorMap

_NULL_UP_TO = 10.0  # eigenvalues, in shifts


def without_null_vectors(solve: VectorMap, matrix: Symmetric, shift: float) -> VectorMap:
    """`solve` inverts the matrix plus `shift` times its diagonal D. Each connected set has at most
    one null vector v, which inverse iteration finds; on it, the result acts as D^-1 does."""
    count, sets = csgraph.connected_components(matrix.full.to_scipy(), connection="strong")
    D = matrix.diagonal
    first = solve(np.sqrt(D) * np.random.default_rng(0).uniform(0.5, 1.5, len(D)))
    v = solve(D * first)
    squares = np.bincount(sets, D * v * v)
    is_null = _NULL_UP_TO * shift * squares > np.bincount(sets, D * v * first)
    if not is_null.any():
        return solve
    v *= (is_null / np.sqrt(np.where(is_null, squares, 1.0)))[sets]
    summing = sparse.csr_array((v, (sets, np.arange(len(v)))), (count, len(v)))
    sets, weighted = sets.astype(np.intp), D * v

    def inverse(r: Vector) -> Vector:
        along = summing @ r
        z = solve(r - along.take(sets) * weighted)
        z += (along - summing @ (D * z)).take(sets) * v
        return z

    return inverse
