"""Null vectors that a matrix has by its structure, found without a solve.

A constant may be added to every node of a network, or moved from one fixed effect to another.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._blas import blas_threads
from .._ext.effects import Effects
from .._ext.vectors import inner
from .._matrix import LARGEST_INT32, Compressed
from .._types import Array, Vector

if TYPE_CHECKING:
    from .least_squares import LeastSquaresProblem

NULL_IMAGE = 2e-14  # of a unit vector, with unit columns

_MOST_RANGES = 64  # effects and covariates
_MOST_GAUGES = 8
_SAMPLED_ROWS = 400
_LEAST_GAP = 1e-5  # a smaller singular value turns the null vectors, unseen in their images
_NOISE = 1e-10  # which a covariate in small units would magnify


def gauges(problem: "LeastSquaresProblem") -> list[Vector]:
    """Orthonormal, and null for the undamped matrix. There may be other null vectors."""
    matrix, cols = problem.matrix, problem.shape[1]
    if matrix is None or cols > LARGEST_INT32 or not matrix.nnz:
        return []
    ranges = Effects(matrix, problem.threads).in_turn(_MOST_RANGES) or [range(cols)]
    found: list[Vector] = []
    for constants in _candidates(matrix, ranges)[:_MOST_GAUGES]:
        v = problem.without_idle_entries(np.repeat(constants, list(map(len, ranges))))
        remove(found, v)
        image = problem.image_norm(problem.undamped.multiply(v))
        if image < NULL_IMAGE * problem.norm(v, problem.squared_scale):
            found.append(v / problem.norm(v))
    return found


def _candidates(matrix: Compressed, ranges: list[range]) -> Array:
    """In each row, a constant for each range such that a sample of A's rows adds up to zero."""
    rows = np.random.default_rng(0).integers(matrix.shape[0], size=_SAMPLED_ROWS)
    sample = matrix.to_scipy()[rows].tocoo()
    effect = np.searchsorted([each.stop for each in ranges], sample.col, side="right")
    sums = np.zeros((_SAMPLED_ROWS, len(ranges)))
    np.add.at(sums, (sample.row, effect), sample.data)
    sizes = np.bincount(effect, np.abs(sample.data), len(ranges))
    sizes[sizes == 0] = 1.0
    with blas_threads(1):
        _, values, vectors = np.linalg.svd(sums / sizes, full_matrices=False)
    is_null = values < NULL_IMAGE
    if np.any(values[~is_null] < _LEAST_GAP):
        is_null[:] = False
    takes_part = np.any(np.abs(vectors[is_null]) > _NOISE, axis=0)
    return vectors[is_null] * takes_part / sizes


def remove(orthonormal: list[Vector], v: Vector) -> float:
    """Take these directions out of v. Returns the length of what is taken."""
    length = 0.0
    for known in orthonormal:
        v -= (along := inner(known, v)) * known
        length = math.hypot(length, along)
    return length
