"""What samples of a matrix's graph say of its fill and its spectrum, before it is ordered."""

import math

import numpy as np

from .._ext import domains, rearrange
from .._ext.bisection import bisect
from .._ext.locality import spread_over
from .._matrix import Compressed, RowSample, Symmetric
from .._types import Vector

LARGE_GRAPH = 5000  # unknowns; a smaller one is soon factored

_SMALL_WORLD_UP_TO = 25  # levels
_SAMPLED = 32  # vertices
_NEIGHBOURHOODS = 32  # in a graph
_LINKING = 4.0  # times the root of the size: the vertices of highest degree, which join any parts
_PLANE_FRONT = 3.0  # times that root
_HUB_DEGREE = 4.0  # times the mean
_CUTS_DIFFER = 3.0  # times, by chance
_SAMPLED_ENTRIES = 2048
_H_MATRIX_UP_TO = 1.1  # a few rows of three entries, or plane rotations, do little harm
_LEAVING = 0.4  # of the edges; a grid of four dimensions has a third of that


def mesh_width(matrix: Compressed) -> float:
    """How far a typical row reaches from the diagonal, if that is short yet many rows' worth."""
    size = matrix.shape[0]
    reaches = [
        np.abs(matrix.columns[matrix.offsets[row] : matrix.offsets[row + 1]] - row).max(initial=0)
        for row in range(size // 30, size, size // 15 + 1)
    ]
    low, typical, high = np.sort(reaches)[
        [len(reaches) // 4, len(reaches) // 2, -1 - len(reaches) // 4]
    ]
    is_mesh = 0.25 * math.sqrt(size) < typical < size / 10 and high < 2 * low
    return float(typical) if is_mesh else 0.0


def level_width(matrix: Symmetric) -> float:
    """Of a mesh in any numbering, about the size of the largest clique in its factor."""
    levels = matrix.levels  # the mean level is overrated if there are several connected sets
    return min(matrix.size / levels.depth, 0.6 * levels.widest)


def separator_size(matrix: Symmetric) -> int:
    """About the largest clique in the factor of an irregular graph; 0 unless that is large."""
    degrees, root = np.diff(matrix.full.offsets), math.sqrt(matrix.size)
    tally = np.bincount(degrees).cumsum()
    median, highest = np.searchsorted(tally, [matrix.size / 2, matrix.size - _LINKING * root])
    ignored, narrow = degrees > highest, _PLANE_FRONT * root
    typical = np.flatnonzero((degrees >= median) & ~ignored)
    if len(typical) < 2:
        return 0
    first, second = typical[len(typical) // 4], typical[3 * len(typical) // 4]
    edges, farthest = bisect(matrix.full, ignored, first, second, narrow)
    if edges < narrow:
        return 0
    # Halves that start side by side can spread through two fields of one mesh, and the links may
    # be more than were left out.
    ignored |= degrees > _HUB_DEGREE * degrees.mean()
    others = bisect(matrix.full, ignored, first, farthest, 0)[0]
    return min(edges, int(np.count_nonzero(ignored) + _CUTS_DIFFER * others))


def condition_bound(matrix: Compressed, diagonal: Vector) -> float:
    """By Gershgorin's discs, with a unit diagonal. Rows outside the sample may break it."""
    rows = RowSample(matrix)
    sums = rows.sums(np.abs(rows.values) * (rows.columns != rows.places[rows.owners]))
    radius = float(np.max(sums / np.abs(diagonal[rows.places])))
    return (1 + radius) / (1 - radius) if radius < 1 else math.inf


def is_nearly_h_matrix(matrix: Symmetric) -> bool:
    """Whether some scaling may make it dominant, so that an incomplete factor needs no shift.

    With a unit diagonal, the sizes of the other entries then have no eigenvalue above 1. A sample
    gives their Rayleigh quotient at the roots of the degrees.
    """
    full = matrix.full
    sample = spread_over(full.nnz, np.arange(_SAMPLED_ENTRIES))
    rows = np.searchsorted(full.offsets, sample.astype(full.offsets.dtype), side="right") - 1
    ends = np.stack([rows, full.columns[sample]])
    degrees = full.offsets[ends + 1] - full.offsets[ends] - 1
    left, right = matrix.scale[ends] * np.sqrt(degrees)
    terms = np.abs(full.values[sample]) * left * right
    is_edge = ends[0] != ends[1]
    return bool(terms[is_edge].sum() < _H_MATRIX_UP_TO * np.count_nonzero(is_edge))


def is_shallow(matrix: Symmetric) -> bool:
    """Whether its graph is crossed in a few hops."""
    levels = matrix.levels
    return max(levels.depth, matrix.size / levels.widest) <= _SMALL_WORLD_UP_TO


def expands_quickly(matrix: Compressed) -> bool:
    """Whether much of what leads from a large neighbourhood leaves it, as in no mesh."""
    size = matrix.shape[0]
    is_inside = np.zeros(size, bool)
    members = domains.nearest(matrix, is_inside, size // 3, size // _NEIGHBOURHOODS)
    is_inside[members] = True
    ends = matrix.rows_at(members).columns
    return bool(np.count_nonzero(~is_inside[ends]) > _LEAVING * (len(ends) - len(members)))


def small_world_depth(matrix: Symmetric) -> int:
    """The levels of a shallow graph that is no hierarchy, or else 0."""
    return matrix.levels.depth if is_shallow(matrix) and not _is_nearly_chordal(matrix) else 0


def _is_nearly_chordal(matrix: Symmetric) -> bool:
    """Then it hardly fills: the first two neighbours that a search meets are adjacent."""
    offsets, columns = matrix.full.offsets, matrix.full.columns
    places, long_cycles = rearrange.inverse(matrix.levels.order), 0
    for vertex in np.linspace(0, matrix.size - 1, _SAMPLED, dtype=int):
        near = columns[offsets[vertex] : offsets[vertex + 1]]
        near = near[(places[near] > places[vertex]) & ~matrix.hubs[near]]
        if len(near) > 1:
            second, first = near[np.argsort(places[near])[-2:]]
            long_cycles += first not in columns[offsets[second] : offsets[second + 1]]
    return long_cycles < _SAMPLED / 8
