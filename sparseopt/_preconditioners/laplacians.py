"""Finds Laplacians in a matrix, for multigrid, from a sample of its rows."""

from typing import NamedTuple

import numpy as np

from .._matrix import Compressed, RowSample
from .._types import Array, Vector

EXCEPTIONS = 0.04
FEWEST_NEIGHBOURS = 2.8  # on average; a sparser graph is nearly a tree, and hardly fills
MOST_NEIGHBOURS = 40
_MOST_FIELDS = 3

# All of these are shares of a row's diagonal.
_SLACK = 1e-4  # of its sum, for data stored to five digits
_BALANCED_UP_TO = 0.05  # for a typical row's sum within its field
_POSITIVE_UP_TO = 0.2  # for its positive entries there; a fourth-order stencil has more
_POSITIVE_PER_COUPLING = 0.35  # and so has an elastic solid


class Fields(NamedTuple):
    """Sets of unknowns, such as the components of a displacement, each with its own Laplacian."""

    number: int = 1
    is_interleaved: bool = True  # or else they follow each other
    coupling: float = 0.0  # a row's magnitudes in the other fields, over its diagonal
    heaviest: float = 0.0  # likewise its heaviest edge in its own
    is_rescaled: bool = False  # whether it is a Laplacian only in units that are yet to be found

    def of(self, unknowns: Array, size: int) -> Array:
        return unknowns % self.number if self.is_interleaved else unknowns // (size // self.number)


def laplacian_fields(matrix: Compressed, diagonal: Vector) -> Fields | None:
    """Those whose blocks of a symmetric matrix are each near a graph's Laplacian plus a diagonal
    that is not negative. Of several, those whose rows sum nearest to zero."""
    size = matrix.shape[0]
    if not 0 < matrix.nnz <= _MOST_FIELDS * MOST_NEIGHBOURS * size:
        return None
    sample = RowSample(matrix)
    rows, d = sample.places[sample.owners], diagonal[sample.places]
    weights = -sample.values * (sample.columns != rows) / np.where(d > 0, d, 1.0)[sample.owners]
    numbers = [number for number in range(2, _MOST_FIELDS + 1) if size % number == 0]
    found = []
    for fields in (Fields(), *(Fields(k, order) for order in (True, False) for k in numbers)):
        own = weights * (fields.of(sample.columns, size) == fields.of(rows, size))
        coupling = float(np.abs(weights - own).sum()) / sample.count
        excess, positive = 1 - sample.sums(own), sample.sums(-own.clip(max=0))
        is_odd = excess < -_SLACK
        is_odd |= positive > _POSITIVE_UP_TO + _POSITIVE_PER_COUPLING * coupling
        neighbours = np.count_nonzero(own) / sample.count
        if np.mean(is_odd) > EXCEPTIONS or not FEWEST_NEIGHBOURS <= neighbours <= MOST_NEIGHBOURS:
            continue
        np.maximum.at(heaviest := np.zeros(sample.count), sample.owners, own)
        fields = fields._replace(coupling=coupling, heaviest=float(heaviest.mean()))
        if fields.number == 1:
            return fields
        if np.median(excess) <= _BALANCED_UP_TO:
            found.append((np.abs(excess).mean(), fields))
    return min(found)[1] if found else None


def is_short_of_dominance(sums: Vector, diagonal: Vector) -> bool:
    """Of rows or columns with these sums, and a positive diagonal."""
    return bool(np.count_nonzero(sums < -_SLACK * diagonal) > EXCEPTIONS * len(sums))


def may_be_directed_laplacian(matrix: Compressed, diagonal: Vector, *, by_columns: bool) -> bool:
    """Whether an unsymmetric matrix is near that of a directed graph plus a diagonal, whatever the
    signs of its rows. Their sums are not tested if it may be one `by_columns`."""
    if matrix.nnz > MOST_NEIGHBOURS * matrix.shape[0]:
        return False
    sample = RowSample(matrix)
    if not (d := diagonal[sample.places]).all():
        return False
    weights = -sample.values * (sample.columns != sample.places[sample.owners]) / d[sample.owners]
    is_odd = sample.sums(-weights.clip(max=0)) > _POSITIVE_UP_TO
    if not by_columns:
        is_odd |= sample.sums(weights) > 1 + _SLACK
    return bool(np.mean(is_odd) <= EXCEPTIONS)


def holds_differences(matrix: Compressed) -> bool:
    """Whether A'A is likely to be one such block: rows of A are differences of two unknowns, or
    else have a single entry."""
    if matrix.nnz > MOST_NEIGHBOURS * matrix.shape[1]:
        return False
    sample = RowSample(matrix)
    sizes, sums = sample.sums(np.abs(sample.values)), sample.sums(sample.values)
    is_difference = (sample.lengths == 2) & (np.abs(sums) < _SLACK * sizes)
    neighbours = 2 * np.mean(is_difference) * matrix.shape[0] / matrix.shape[1]
    is_odd = ~is_difference & (sample.lengths > 1)
    return bool(np.mean(is_odd) <= EXCEPTIONS and neighbours >= FEWEST_NEIGHBOURS)
