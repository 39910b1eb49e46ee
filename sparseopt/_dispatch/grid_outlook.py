"""How well multigrid on a grid would do: hoped for from a sample of rows, or read off a stencil."""

import math
from typing import NamedTuple

import numpy as np

from .._ext import grid_scans
from .._ext.grid_stencil import Stencil
from .._matrix import Compressed, RowSample
from .._preconditioners.grids import boxes_of
from .._preconditioners.symbols import row_magnitude, sampled_links, smoothing
from .._types import Array

_LONGEST_ROW = 175  # of a stencil; longer ones are dense rows, and set apart
_BALANCED = 1e-4  # of a difference's magnitudes, for its sum
_DIFFERENCES_PER_NODE = 0.7
_MOST_SIZES = 8  # among the rows, to within half an octave

_SAMPLED_NODES = 255
_FAINT, _FAINT_LINKS_OF_A_WALL = 1e-5, 3
_LEAST_STEPS = 8.0
# The steps grow by these powers as smoothing weakens, and as single links outweigh the others.
_WELL_SMOOTHED, _HARDLY_SMOOTHED, _SMOOTHING_POWER = 1 / 6, 1e-5, 0.45
_TIES_POWER = 0.3
_GROWTH_WITH_ROUGHNESS = 3.0
_STEPS_PER_THINNESS = 0.75


class Grid(NamedTuple):
    planes: float  # that a cycle reads for each fine node, over all levels
    steps: float = _LEAST_STEPS
    is_read: bool = False  # or else `steps` is a hope


def _planes(offsets: Array, fine: float) -> float:
    radii = np.abs(offsets).max(axis=0)
    return fine + (math.prod((2 * radii + 1).tolist()) + 1) / 2 / (2 ** np.count_nonzero(radii) - 1)


def _hoped_for(gaps: Array, size: int) -> Grid | None:
    boxes = boxes_of(np.unique(gaps[gaps > 0]), size)
    return Grid(_planes(boxes[0].offsets, len(boxes[0].offsets) + 1)) if boxes else None


def _has_few_sizes(sizes: Array) -> bool:
    return len(np.unique(np.round(2 * np.log2(sizes[sizes > 0])))) <= _MOST_SIZES


def of_rows(A: Compressed) -> Grid | None:
    """For A'A, if rows join nearby nodes and many are differences with even weights."""
    sample = RowSample(A)
    sizes, is_short = sample.sums(np.abs(sample.values)), sample.lengths <= _LONGEST_ROW
    is_difference = is_short & (np.abs(sample.sums(sample.values)) < _BALANCED * sizes)
    if np.mean(is_difference) * A.shape[0] < _DIFFERENCES_PER_NODE * A.shape[1]:
        return None
    if not _has_few_sizes(sizes[is_difference]):
        return None
    firsts = (np.cumsum(sample.lengths) - sample.lengths)[sample.owners]
    gaps = sample.columns - sample.columns[firsts]
    return _hoped_for(gaps[is_short[sample.owners]], A.shape[1])


def of_symmetric(matrix: Compressed, *, only_even: bool) -> Grid | None:
    """It may hold one triangle or both."""
    sample = RowSample(matrix)
    gaps = np.abs(sample.columns - sample.places[sample.owners])
    if only_even and not _has_few_sizes(sample.sums(np.abs(sample.values) * (gaps > 0))):
        return None
    return _hoped_for(gaps, matrix.shape[0])


def _roughness(links: Array, typical: Array) -> float:
    """How far the nodes' links are from being in the typical proportions."""
    sizes = np.abs(links).sum(axis=0)
    shares = links[:, sizes > 0] / sizes[sizes > 0]
    return float(np.abs(shares - typical[:, None] / np.abs(typical).sum()).sum(axis=0).mean())


def _has_faint_links(stencil: Stencil, typical: Array) -> bool:
    """The splines cannot move a region that they wall in, and its residual would not show that.
    The longest link along an axis is the least likely to be a sum that cancels by chance."""
    lengths = np.abs(stencil.offsets)
    planes = {int(np.argmax(along * (along == lengths.sum(axis=1)))) for along in lengths.T} - {0}
    counts = [grid_scans.faint_links(stencil, k, _FAINT * abs(typical[k])) for k in planes]
    return sum(counts) >= _FAINT_LINKS_OF_A_WALL


def of_stencil(stencil: Stencil) -> Grid | None:
    if (links := sampled_links(stencil, _SAMPLED_NODES)) is None:
        return None
    typical = np.median(links, axis=1)
    least = max(smoothing(stencil.offsets, typical).least, _HARDLY_SMOOTHED)
    # Coarse levels serve smooth errors, which are not the slow ones of a blur, for instance.
    if not typical[1:].any() or 2 * typical.sum() - typical[0] > least * row_magnitude(typical):
        return None
    if _has_faint_links(stencil, typical):
        return None
    usual = np.sort(np.abs(links[1:]).max(axis=0))[-_SAMPLED_NODES // 10]
    ties = grid_scans.heaviest_link(stencil) / float(usual)
    steps = _LEAST_STEPS * max(_WELL_SMOOTHED / least, 1.0) ** _SMOOTHING_POWER * ties**_TIES_POWER
    steps *= math.exp(_GROWTH_WITH_ROUGHNESS * _roughness(links[1:], typical[1:]))
    if np.abs(stencil.offsets).max() > 1:  # the last few splines across a thin side are too alike
        extents = [extent for extent in stencil.shape if extent > 1]
        steps += _STEPS_PER_THINNESS * (max(extents) / min(extents) - 1)
    return Grid(_planes(stencil.offsets, len(stencil.offsets)), steps, is_read=True)
