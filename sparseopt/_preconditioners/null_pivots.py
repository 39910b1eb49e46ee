"""Pivots of a threshold factor that may be nothing but its shift."""

import numpy as np

from .._ext.triangular import TriangularSolver
from .._matrix import Symmetric
from .._types import Array
from .incomplete import IncompleteFactor

_FAINT = 1e-7  # with a unit diagonal
_NULL = 2e-14  # the Rayleigh quotient that float32 entries leave a null vector


def faint_pivots(factor: IncompleteFactor, matrix: Symmetric) -> list[Array]:
    """A mask for each segment; none if there is no such pivot."""
    masks = [_FAINT * part[2] > matrix.scale.take(part[0]) ** 2 for part in factor.segments]
    return masks if any(mask.any() for mask in masks) else []


def ground_if_null(factor: IncompleteFactor, matrix: Symmetric, faint: list[Array]) -> bool:
    """Raise those pivots to 1 if they all stand for null vectors, along which the factor would
    only magnify noise. A random sum of their vectors L^-T e tells."""
    parts = list(zip(factor.segments, faint, strict=True))
    alone = [(*part[:2], part[2] * mask, *part[3:]) for part, mask in parts]
    r = np.random.default_rng(0).standard_normal(matrix.size) / matrix.scale
    z, A = TriangularSolver(matrix.size, alone, 1).multiply(r), matrix.full.to_scipy()
    energy = np.sum(z * (A @ z + (matrix.diagonal - A.diagonal()) * z))
    if not abs(energy) <= _NULL * np.sum((z / matrix.scale) ** 2):
        return False
    for (pivots, _, inverse_d, _, _), mask in parts:
        inverse_d[mask] = matrix.scale[pivots[mask]] ** 2
    return True
