"""Whether multigrid suits a matrix, judged from a sample of its rows."""

import numpy as np

from .._ext.locality import spread_over
from .._matrix import Compressed
from .._types import Array, Vector

_SAMPLED = 256  # rows
_EXCEPTIONS = 0.04
_SLACK = 1e-4  # of a row's sum, against its diagonal, for data stored to five digits
_FEWEST_NEIGHBOURS = 2.8  # on average; a sparser graph is nearly a tree, and hardly fills
_MOST_NEIGHBOURS = 40
_POSITIVE_UP_TO = 0.2  # of the diagonal, for the positive entries beside it


def _sample(matrix: Compressed) -> tuple[Array, Compressed, Array]:
    """The places of some rows, those rows, and which of them each entry is in."""
    places = spread_over(matrix.shape[0], np.arange(_SAMPLED))
    rows = matrix.rows_at(places).in_float64()
    return places, rows, np.repeat(np.arange(_SAMPLED), np.diff(rows.offsets))


def is_near_laplacian(matrix: Compressed, diagonal: Vector) -> bool:
    """Whether a symmetric matrix is near a graph's Laplacian plus a diagonal that is not negative,
    with several neighbours for each vertex."""
    if matrix.nnz > _MOST_NEIGHBOURS * matrix.shape[0]:
        return False
    places, rows, owners = _sample(matrix)
    weights, d = -rows.values * (rows.columns != places[owners]), diagonal[places]
    if np.count_nonzero(weights) < _FEWEST_NEIGHBOURS * _SAMPLED or not d.min() > 0:
        return False
    shares = weights / d[owners]
    is_odd = np.bincount(owners, shares) > 1 + _SLACK
    is_odd |= np.bincount(owners, -shares.clip(max=0)) > _POSITIVE_UP_TO
    return bool(np.mean(is_odd) <= _EXCEPTIONS)


def holds_differences(matrix: Compressed) -> bool:
    """Whether A'A is likely to be such a matrix: rows of A are differences of two unknowns, or
    else have a single entry."""
    if matrix.nnz > _MOST_NEIGHBOURS * matrix.shape[1]:
        return False
    _, rows, owners = _sample(matrix)
    lengths, sizes = np.diff(rows.offsets), np.bincount(owners, np.abs(rows.values), _SAMPLED)
    sums = np.abs(np.bincount(owners, rows.values, _SAMPLED))
    is_difference = (lengths == 2) & (sums <= _SLACK * sizes) & (sizes > 0)
    neighbours = 2 * np.mean(is_difference) * matrix.shape[0] / matrix.shape[1]
    is_odd = ~is_difference & (lengths > 1)
    return bool(np.mean(is_odd) <= _EXCEPTIONS and neighbours >= _FEWEST_NEIGHBOURS)
