"""Nodes of three fields of which some lack one or two, as on a solid's planes of symmetry.

The rows of a node follow each other and have about one pattern. An unknown's *slot* is three times
its node plus its field. The slots left over become unknowns that are tied to no others.
"""

from typing import NamedTuple

import numpy as np

from .._ext.alike_rows import resembles_last_row
from .._ext.locality import spread_over
from .._ext.node_cycle import NodeCycle
from .._ext.operators import PythonOperator
from .._matrix import Compressed, RowSample, Symmetric
from .._types import Array, Vector

_SAMPLED = 32  # rows
_WHOLE_FROM = 0.75  # of the unknowns, in nodes that lack nothing
_ALIKE_FROM = 0.75  # of their columns; neighbours in a mesh of bricks share two thirds
_SHORTEST_ROW = 30  # on average; in the plane a complete factor is quicker


class Padded(NamedTuple):
    matrix: Symmetric
    slots: Array


class PaddedCycle(PythonOperator):
    def __init__(self, cycle: NodeCycle, slots: Array) -> None:
        def multiply(r: Vector) -> Vector:
            padded = np.zeros(cycle.rows)
            padded[slots] = r
            return cycle.multiply(padded).take(slots)

        super().__init__((len(slots), len(slots)), multiply)
        self.nonzeros = cycle.nonzeros


def _may_have_nodes(matrix: Compressed) -> bool:
    """Of three rows in turn, two repeat the one before."""
    size = matrix.shape[0]
    if size < 4 * _SAMPLED or matrix.nnz < _SHORTEST_ROW * size:
        return False
    rows = np.add.outer(spread_over(size - 3, np.arange(_SAMPLED)), np.arange(4))
    repeats = resembles_last_row(matrix.rows_at(rows.ravel()), _ALIKE_FROM).reshape(-1, 4)[:, 1:]
    return bool(np.mean(repeats.sum(axis=1) == 2) > 0.5)


def _slots(matrix: Compressed) -> Array | None:
    """A translation takes no force. So a row's entries towards whole nodes sum to nearly zero
    within each field but its own, where they balance the diagonal."""
    is_first = ~resembles_last_row(matrix, _ALIKE_FROM)
    runs, places = np.cumsum(is_first) - 1, np.arange(len(is_first))
    fields = (places - places[is_first][runs]) % 3
    nodes = np.cumsum(fields == 0) - 1
    counts = np.bincount(nodes)[nodes]
    if not _WHOLE_FROM < np.mean(counts == 3) < 1:
        return None
    rows = RowSample(matrix, np.flatnonzero(counts < 3))
    entries = rows.values * (counts[rows.columns] == 3)
    sums = np.bincount(3 * rows.owners + fields[rows.columns], entries, 3 * rows.count)
    pulls = np.abs(sums).reshape(-1, 3)
    is_alone = counts[rows.places] == 1
    pairs = np.flatnonzero(~is_alone & (fields[rows.places] == 0))
    choices = np.array([[0, 1], [0, 2], [1, 2]])
    best = (pulls[pairs][:, choices[:, 0]] + pulls[pairs + 1][:, choices[:, 1]]).argmax(axis=1)
    fields[rows.places[is_alone]] = pulls[is_alone].argmax(axis=1)
    fields[rows.places[pairs]], fields[rows.places[pairs + 1]] = choices[best].T
    return 3 * nodes + fields


def _padded(matrix: Symmetric, slots: Array) -> Padded:
    """The slots rise, so the entries stay where they are."""
    full, size = matrix.full, 3 * (int(slots[-1]) // 3 + 1)
    offsets = full.offsets[np.searchsorted(slots, np.arange(size + 1))]
    diagonal = matrix.diagonal[np.searchsorted(slots, np.arange(size) // 3 * 3)]
    diagonal[slots] = matrix.diagonal
    columns = slots.astype(np.int32)[full.columns]
    stored = Compressed((size, size), offsets, columns, full.values)
    return Padded(Symmetric(stored, diagonal, upper_only=False), slots)


def padded(matrix: Symmetric) -> Padded | None:
    """None unless most nodes are whole, but not all."""
    slots = _slots(matrix.full) if _may_have_nodes(matrix.full) else None
    return None if slots is None else _padded(matrix, slots)


def padded_again(renumbered: Symmetric, slots: Array) -> Padded:
    """With the unknowns' old slots. A reversed search leaves a node's fields in falling order."""
    fields = 2 - slots % 3
    is_first = (np.diff(slots // 3, prepend=-1) != 0) | (np.diff(fields, prepend=3) <= 0)
    return _padded(renumbered, 3 * (np.cumsum(is_first) - 1) + fields)
