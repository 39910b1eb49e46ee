"""Finds the grids in a symmetric matrix that is no single stencil.

It may have several fields on one grid, such as colours or the components of a velocity, and some
extra unknowns before or after them, such as biases.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._ext.grid_parts import far_ends, principal_block
from .._ext.grid_stencil import RADIUS_UP_TO, Stencil
from .._matrix import Compressed, RowSample, Symmetric
from .._types import Array
from .grids import boxes_of, stencil_of

MOST_FIELDS = 4
_MOST_EXTRAS = 0.1  # of the unknowns
_BALANCED = 0.05  # of a typical row's magnitudes within its field, for their sum
_TINY = 1e-300


class Layout(NamedTuple):
    stencils: list[Stencil]
    places: list[slice]  # of each one's nodes among `nodes`
    nodes: slice  # among the unknowns; the others are extras
    # The mean share of a row's links that lead to the other fields; None if no row has any.
    coupling: float | None = None

    @classmethod
    def of_one(cls, stencil: Stencil, size: int) -> "Layout":
        return cls([stencil], [slice(0, size)], slice(0, size))

    def extras(self, size: int) -> slice:
        return slice(0, self.nodes.start) if self.nodes.start else slice(self.nodes.stop, size)


def usual_gaps(gaps: Array) -> Array:
    """Of those in a sample of rows, the ones that make up its stencils."""
    values, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return values[counts >= max(counts.max(initial=0), RowSample.count / 2) / 8]


def _block(matrix: Symmetric, unknowns: slice) -> Symmetric:
    diagonal = np.ascontiguousarray(matrix.diagonal[unknowns])
    stored = Compressed((len(diagonal),) * 2, *principal_block(matrix.stored, unknowns))
    return Symmetric(stored, diagonal, upper_only=True)


def _without_extras(matrix: Symmetric) -> slice:
    """Every entry that no stencil could have must belong to an extra unknown."""
    sample, size = RowSample(matrix.stored), matrix.size
    if reach := usual_gaps(sample.columns - sample.places[sample.owners]).max(initial=0):
        last, first = far_ends(matrix.stored, int((RADIUS_UP_TO + 0.5) * reach))
        leading, trailing = (count <= _MOST_EXTRAS * size for count in (last + 1, size - first))
        if leading != trailing:  # entries that join the two ends are a periodic grid's
            return slice(last + 1, size) if leading else slice(0, first)
    return slice(0, size)


def _is_cut_at(matrix: Symmetric, place: int, reach: int) -> bool:
    columns = matrix.stored.rows_between(max(place - reach, 0), place).columns
    return not np.any((place <= columns) & (columns < place + reach))


def _likely_fields(matrix: Symmetric) -> Iterator[tuple[list[slice], float]]:
    """Those in whose own entries a sample of rows shows differences on a box; their coupling."""
    sample, size = RowSample(matrix.stored), matrix.size
    rows, diagonal = sample.places[sample.owners], matrix.diagonal[sample.places]
    gaps = sample.columns - rows

    def has_differences(is_own: Array, stride: int, nodes: int) -> bool:
        links = 2 * sample.values * (is_own := is_own & (gaps > 0))
        excess = (diagonal + sample.sums(links)) / (diagonal + sample.sums(np.abs(links)))
        return bool(abs(np.median(excess)) <= _BALANCED and boxes_of(gaps[is_own] // stride, nodes))

    def coupling(is_own: Array) -> float:
        sizes = np.abs(sample.values) * (gaps > 0)
        own, others = (sample.sums(sizes * which) for which in (is_own, ~is_own))
        return float(np.mean(others / (own + others).clip(_TINY)))

    for number in range(MOST_FIELDS, 1, -1):
        nodes, left = divmod(size, number)
        if left or not nodes:
            continue
        if has_differences(is_own := gaps % number == 0, number, nodes):
            yield [slice(field, size, number) for field in range(number)], coupling(is_own)
        is_own, starts = sample.columns // nodes == rows // nodes, range(0, size, nodes)
        if has_differences(is_own, 1, nodes):
            reach = int(gaps[is_own].max())
            if all(_is_cut_at(matrix, start, reach) for start in starts[1:]):
                yield [slice(start, start + nodes) for start in starts], coupling(is_own)


def layouts_of(matrix: Symmetric, threads: int) -> Iterator[Layout]:
    """The plainest first. Each is read only when it is asked for."""
    nodes = _without_extras(matrix)
    if nodes.stop - nodes.start < matrix.size:
        matrix = _block(matrix, nodes)
        if stencil := stencil_of(matrix, threads):
            yield Layout.of_one(stencil, matrix.size)._replace(nodes=nodes)
    for places, coupling in _likely_fields(matrix):
        stencils, entries = [], 0
        for block in (_block(matrix, field) for field in places):
            if (stencil := stencil_of(block, threads)) is None:
                break
            stencils.append(stencil)
            entries += block.entries
        else:
            yield Layout(stencils, places, nodes, coupling if entries < matrix.entries else None)
