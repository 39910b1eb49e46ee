"""Finds Laplacians in a matrix, for multigrid, from a sample of its rows."""

import numpy as np

from .._ext.node_rows import MOST_FIELDS
from .._matrix import Compressed, RowSample
from .._types import Vector
from .fields import SOLID_FROM, Fields, NodeSample

EXCEPTIONS = 0.04
FEWEST_NEIGHBOURS = 2.8  # on average; a sparser graph is nearly a tree, and hardly fills
MOST_NEIGHBOURS = 40
_MOST_IN_A_SOLID = 70  # as for hexahedra of 27 nodes
_HELD_UP_TO = 0.2  # of its rows, whose sums turn negative as their neighbours are removed
_ALIKE_UP_TO = 0.5  # for the coupling of fields
_TIED_FROM = 0.25  # of the rows

# All of these are shares of a row's diagonal.
_SLACK = 1e-4  # of its sum, for data stored to five digits
_AS_LIKELY = 0.01  # for fewer fields, against the best fit
_BALANCED_UP_TO = 0.05  # for a typical row's sum within its field
_ZERO_SUMS = -1e-3, 1e-2  # a normalised Laplacian's are further apart
_POSITIVE_UP_TO = 0.2  # for its positive entries there; a fourth-order stencil has more
_POSITIVE_PER_COUPLING = 0.25  # and so has a solid of tetrahedra


def _layouts(size: int) -> list[Fields]:
    numbers = [number for number in range(2, MOST_FIELDS + 1) if size % number == 0]
    return [Fields(), *(Fields(k, order) for k in numbers for order in (True, False))]


def laplacian_fields(matrix: Compressed, diagonal: Vector) -> Fields | None:
    """Those whose blocks of a symmetric matrix are each near a graph's Laplacian plus a diagonal
    that is not negative. Of several, those whose rows sum nearest to zero."""
    size = matrix.shape[0]
    if not 0 < matrix.nnz <= MOST_FIELDS * MOST_NEIGHBOURS * size:
        return None
    sample = RowSample(matrix)
    rows, d = sample.places[sample.owners], diagonal[sample.places]
    weights = -sample.values * (sample.columns != rows) / np.where(d > 0, d, 1.0)[sample.owners]
    found = []
    for fields in _layouts(size):
        own = weights * (fields.of(sample.columns, size) == fields.of(rows, size))
        neighbours, excess = np.count_nonzero(own) / sample.count, 1 - sample.sums(own)
        is_odd = excess < -_SLACK
        may_be_solid = fields.number == 3 and neighbours > SOLID_FROM
        most = _MOST_IN_A_SOLID if may_be_solid else MOST_NEIGHBOURS
        odd_share = float(np.mean(is_odd))
        if odd_share > (_HELD_UP_TO if may_be_solid else EXCEPTIONS):
            continue
        if not FEWEST_NEIGHBOURS <= neighbours <= most:
            continue
        positive = sample.sums(-own.clip(max=0))
        if fields.number == 1 and np.mean(is_odd | (positive > _POSITIVE_UP_TO)) <= EXCEPTIONS:
            np.maximum.at(heaviest := np.zeros(sample.count), sample.owners, own)
            return fields._replace(heaviest=float(heaviest.mean()))
        is_balanced = bool(np.median(excess) <= _BALANCED_UP_TO)
        if fields.number > 1 and _are_coupled(sample, weights - own, fields, size, is_balanced):
            # Two fields that are taken for one are as balanced, but have entries of both signs.
            misfit = np.mean(np.abs(excess) + positive) + 10 * (not is_balanced)
            found.append((misfit, fields._replace(is_opposed=odd_share > EXCEPTIONS), is_balanced))
    if not found:
        return None
    least = min(found)[0]
    _, fields, is_balanced = next(one for one in found if one[0] <= least + _AS_LIKELY)
    return _on_nodes(NodeSample(matrix, diagonal, fields), fields, is_balanced)


def opposed_field(matrix: Compressed, diagonal: Vector) -> Fields | None:
    """One whose typical row sums to nearly zero, whatever the signs of its entries. Quadratic
    elements give such rows, but so do fourth-order problems, which no aggregation suits."""
    size = matrix.shape[0]
    if not (FEWEST_NEIGHBOURS + 1) * size <= matrix.nnz <= _MOST_IN_A_SOLID * size:
        return None
    sample = RowSample(matrix)
    rows = sample.places[sample.owners]
    sums = sample.sums(sample.values * (sample.columns != rows)) + (d := diagonal[sample.places])
    is_zero = (_ZERO_SUMS[0] * d < sums) & (sums < _ZERO_SUMS[1] * d)
    return Fields(is_opposed=True) if np.mean(is_zero) > 0.5 else None


def _are_coupled(
    sample: RowSample, across: Vector, fields: Fields, size: int, is_balanced: bool
) -> bool:
    """By the entries `across` them, unlike the halves of one mesh. Only data on the nodes can
    explain an excess."""
    if is_balanced and np.mean(sample.sums(across != 0) > 0) > 0.5:
        return True
    nodes = fields.nodes_of(sample.places, size)[sample.owners]
    is_within = (fields.nodes_of(sample.columns, size) == nodes) & (across != 0)
    return bool(np.mean(sample.sums(is_within) > 0) > (EXCEPTIONS if is_balanced else _TIED_FROM))


def _on_nodes(sample: NodeSample, fields: Fields, is_balanced: bool) -> Fields | None:
    """A wrong grouping of the unknowns shows as an excess too, but one beside unlike links."""
    if not (sample.is_definite and FEWEST_NEIGHBOURS <= sample.neighbours <= _MOST_IN_A_SOLID):
        return None
    coupling = sample.coupling()
    most_positive = _POSITIVE_UP_TO + _POSITIVE_PER_COUPLING * coupling
    is_opposed = fields.is_opposed or sample.opposed() > most_positive
    if is_opposed and not (is_balanced and fields.number == 3):
        return None
    if np.mean(sample.least_excess() < -fields.number * _SLACK) > EXCEPTIONS:
        coupling = max(coupling, 1.0)  # as where the fields turn each other
    if not is_balanced and coupling > _ALIKE_UP_TO:
        return None
    return fields._replace(
        coupling=coupling,
        heaviest=sample.heaviest(),
        neighbours=sample.neighbours,
        is_opposed=is_opposed,
    )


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


def fields_of_differences(matrix: Compressed) -> Fields | None:
    """Those that A'A is likely to have: a row of A is a difference between two nodes, of any
    mixture of their fields, or else keeps to one node."""
    rows, size = matrix.shape
    if not 0 < matrix.nnz <= MOST_FIELDS * MOST_NEIGHBOURS * size:
        return None
    sample = RowSample(matrix)
    if np.mean(sample.lengths > 2 * MOST_FIELDS) > EXCEPTIONS:
        return None
    is_first = np.diff(sample.owners, prepend=-1) > 0
    for fields in _layouts(size):
        k, nodes = fields.number, fields.nodes_of(sample.columns, size)
        if np.mean(sample.lengths > 2 * k) > EXCEPTIONS:
            continue
        places = sample.owners * k + fields.of(sample.columns, size)
        counts, sums, sizes = (
            np.bincount(places, weights, sample.count * k).reshape(-1, k)
            for weights in (None, sample.values, np.abs(sample.values))
        )
        is_link = sample.sums((np.diff(nodes, prepend=0) != 0) & ~is_first) > 0
        is_difference = ((counts <= 2) & (np.abs(sums) <= _SLACK * sizes)).all(axis=1)
        neighbours = 2 * np.mean(is_link & is_difference) * rows / size
        is_sparse = matrix.nnz <= k * MOST_NEIGHBOURS * size
        if np.mean(is_link & ~is_difference) <= EXCEPTIONS and is_sparse:
            return fields if neighbours >= FEWEST_NEIGHBOURS else None
    return None
