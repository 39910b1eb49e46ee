"""Multigrid for a Laplacian in unknown units, such as a normalised one.

Its smooth errors are multiples of a positive vector v, not of a constant. Jacobi's sweeps find v up
to a smooth factor, and diag(v) A diag(v) is then near enough to a Laplacian for aggregation.
"""

import numpy as np

from .._ext.csr import CsrOperator
from .._matrix import RowSample, Symmetric
from .._types import Vector
from .fields import Fields
from .laplacians import EXCEPTIONS, FEWEST_NEIGHBOURS, MOST_NEIGHBOURS

SWEEPS = 16
_DAMPING = 0.75
_LEAST_SHARE = 1e-3  # of its start, to which v may fall where the diagonal dominates
_HEAVIEST_UP_TO = 0.4  # beyond this the sweeps are slow to cross the light edges


def rescaled_field(matrix: Symmetric) -> Fields | None:
    """If a sample of its rows has fairly even edges, and no positive entries off the diagonal."""
    if not matrix.full.nnz:
        return None
    sample = RowSample(matrix.full)
    rows = sample.places[sample.owners]
    weights = -sample.values * matrix.scale[rows] * matrix.scale[sample.columns]
    weights[sample.columns == rows] = 0
    np.maximum.at(heaviest := np.zeros(sample.count), sample.owners, weights)
    neighbours = np.count_nonzero(weights) / sample.count
    if np.mean(sample.sums(weights < 0) > 0) > EXCEPTIONS or heaviest.mean() > _HEAVIEST_UP_TO:
        return None
    if not FEWEST_NEIGHBOURS <= neighbours <= MOST_NEIGHBOURS:
        return None
    return Fields(heaviest=float(heaviest.mean()), is_rescaled=True)


def rescaled(matrix: Symmetric, threads: int) -> tuple[Symmetric, Vector]:
    """diag(v) A diag(v), and v."""
    full, v = matrix.full, matrix.scale.copy()
    A = CsrOperator(full, threads, False, buffered=False)
    step, least = _DAMPING * v, _LEAST_SHARE * v
    for _ in range(SWEEPS):
        change = A.multiply(v)
        change *= matrix.scale  # in two halves, as 1 / diagonal may overflow
        change *= step
        v -= change
        np.maximum(v, least, out=v)
    scaled = full.with_scaled_columns(v)
    scaled.values *= v.repeat(np.diff(full.offsets))
    return Symmetric(scaled, matrix.diagonal * v * v, upper_only=False), v
