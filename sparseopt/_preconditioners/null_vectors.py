"""Keeps the shifted factor of a singular network from magnifying its null vectors.

It would do so by 1 / shift, and CG would then follow the rounding errors along them without end.
"""

import numpy as np
from scipy.sparse import csgraph

from .._matrix import Symmetric
from .._types import Array, Vector, VectorMap

_NULL_UP_TO = 10.0  # eigenvalues, in shifts


def without_null_vectors(solve: VectorMap, matrix: Symmetric, shift: float) -> VectorMap:
    """`solve` inverts the matrix plus `shift` times its diagonal D. Each connected set has at most
    one null vector v, which inverse iteration finds; on it, the result acts as D^-1 does."""
    count, sets = csgraph.connected_components(matrix.full.to_scipy(), connection="strong")
    D = matrix.diagonal

    def over_sets(terms: Vector) -> Vector:
        sums: Array = np.bincount(sets, terms)[sets] if count > 1 else terms.sum(keepdims=True)
        return sums

    first = solve(np.sqrt(D) * np.random.default_rng(0).uniform(0.5, 1.5, len(D)))
    v = solve(D * first)
    squares = over_sets(D * v * v)
    is_null = _NULL_UP_TO * shift * squares > over_sets(D * v * first)
    if not is_null.any():
        return solve
    v *= is_null / np.sqrt(np.where(is_null, squares, 1.0))
    weighted = D * v

    def inverse(r: Vector) -> Vector:
        along = over_sets(v * r)
        z = solve(r - along * weighted)
        z += (along - over_sets(weighted * z)) * v
        return z

    return inverse
