"""How well multigrid on a grid would do: hoped for from a sample of rows, or read off a stencil."""

import math
from typing import NamedTuple

import numpy as np

from .._ext import grid_scans
from .._ext.grid_stencil import Stencil
from .._matrix import Compressed, RowSample, Symmetric
from .._preconditioners.grid_layouts import MOST_FIELDS, Layout, layouts_of, usual_gaps
from .._preconditioners.grids import boxes_of, stencil_of
from .._preconditioners.seams import Unrolled
from .._preconditioners.symbols import row_magnitude, sampled_links, smoothing
from .._types import Array

_LONGEST_ROW = 175  # of a stencil; longer ones are dense rows, and set apart
_BALANCED = 1e-4  # of a difference's magnitudes, for its sum
_DIFFERENCES_PER_NODE = 0.7
_MOST_SIZES = 8  # among the rows, to within half an octave

_SAMPLED_NODES = 255
_FAINT = 1e-5  # of the heaviest typical link
_SLIGHT_EXCESS = 1e-15, 1e-4  # of a row's magnitudes, for its sum
_LEAST_STEPS = 8.0
# The steps grow by these powers as smoothing weakens, and as single links outweigh the others.
_WELL_SMOOTHED, _HARDLY_SMOOTHED, _SMOOTHING_POWER = 1 / 6, 1e-5, 0.45
_TIES_POWER = 0.3
_GROWTH_WITH_ROUGHNESS = 3.0
_STEPS_PER_THINNESS = 0.75
_STEPS_PER_SEAM = 2.0
# The cycles leave out what joins them to each other, or to extra unknowns. These factors count the
# steps that test for that too.
_SLOWED_BY_FEW, _SLOWED_BY_MANY = 2.0, 14.0
_SLOWED_BY_COUPLING = 5.0, 50.0  # by any, and by its share
_FEW_EXTRAS = 16
_HOPED_FOR_PARTS, _LONGEST_SLOW_START = 24.0, 30  # steps


class Grid(NamedTuple):
    planes: float  # that a cycle reads for each fine node, over all levels
    steps: float = _LEAST_STEPS
    is_read: bool = False  # or else `steps` is a hope
    slow_start: int = 0  # steps, whose rate says nothing of the rest


def _planes(offsets: Array) -> float:
    """The offsets leave out the diagonal's."""
    radii, fine = np.abs(offsets).max(axis=0), len(offsets) + 1
    return fine + (math.prod((2 * radii + 1).tolist()) + 1) / 2 / (2 ** np.count_nonzero(radii) - 1)


def _hoped_for(gaps: Array, size: int) -> Grid | None:
    boxes = boxes_of(gaps[gaps > 0], size)
    return Grid(_planes(boxes[0].offsets)) if boxes else None


def _hoped_for_parts(gaps: Array, size: int) -> Grid | None:
    """Neither the number of nodes is known, nor that of the fields."""
    gaps = usual_gaps(gaps[gaps < size / (MOST_FIELDS + 1)])
    for stride in range(1, MOST_FIELDS + 1):
        if boxes := boxes_of(gaps[gaps % stride == 0] // stride, None):
            return Grid(_planes(boxes[0].offsets), _HOPED_FOR_PARTS)
    return None


def _has_few_sizes(sizes: Array) -> bool:
    return len(np.unique(np.round(2 * np.log2(sizes[sizes > 0])))) <= _MOST_SIZES


def of_rows(A: Compressed, *, in_parts: bool) -> Grid | None:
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
    if (grid := _hoped_for(gaps[is_short[sample.owners]], A.shape[1])) or not in_parts:
        return grid
    # With first differences Jacobi often ends sooner than its start suggests; A'A will tell.
    is_higher = is_difference & (sample.lengths > 2)
    return _hoped_for_parts(gaps[is_higher[sample.owners]], A.shape[1])


def of_symmetric(matrix: Compressed, *, only_even: bool, in_parts: bool) -> Grid | None:
    """It may hold one triangle or both."""
    sample = RowSample(matrix)
    gaps = np.abs(sample.columns - sample.places[sample.owners])
    if only_even and not _has_few_sizes(sample.sums(np.abs(sample.values) * (gaps > 0))):
        return None
    if (grid := _hoped_for(gaps, matrix.shape[0])) or not in_parts:
        return grid
    return _hoped_for_parts(gaps, matrix.shape[0])


def _roughness(links: Array, typical: Array) -> float:
    """How far the nodes' links are from being in the typical proportions."""
    sizes = np.abs(links).sum(axis=0)
    shares = links[:, sizes > 0] / sizes[sizes > 0]
    return float(np.abs(shares - typical[:, None] / np.abs(typical).sum()).sum(axis=0).mean())


def _has_gaps(stencil: Stencil, typical: Array, faint: float) -> bool:
    """Whether some links along the axes are faint or missing."""
    lengths, has_axis = np.abs(stencil.offsets), np.array(stencil.shape) > 1
    is_firm = (np.count_nonzero(lengths, axis=1) == 1) & (np.abs(typical) > faint)
    if np.count_nonzero(lengths[is_firm].sum(axis=1) == 1) < np.count_nonzero(has_axis):
        return True
    return any(
        grid_scans.firm_links(stencil, k, faint) < (stencil.shape - lengths[k]).prod()
        for k in np.flatnonzero(is_firm).tolist()
    )


def _may_hide_errors(stencil: Stencil, typical: Array, excess: float) -> bool:
    """Splines carry their values across gaps. A region beyond one may keep them, with hardly any
    residual to show it; so may a hinge in a plate that only a slight ridge holds."""
    faint = _FAINT * float(np.abs(typical[1:]).max())
    if not _has_gaps(stencil, typical, faint):
        return False
    if np.abs(stencil.offsets).max() > 1 and _SLIGHT_EXCESS[0] < excess < _SLIGHT_EXCESS[1]:
        return True
    return grid_scans.regions(stencil, faint) > 1


def _with_seams(grid: Grid, stencil: Unrolled) -> Grid:
    """The cycle is weak for the few smoothest waves across each, which CG must find first."""
    seams = int(np.count_nonzero(np.subtract(stencil.shape, stencil.periods)))
    steps = grid.steps + _STEPS_PER_SEAM * seams
    copies = stencil.size / math.prod(stencil.periods)
    return grid._replace(planes=copies * grid.planes, steps=steps, slow_start=round(2 * steps))


def of_stencil(stencil: Stencil) -> Grid | None:
    if (links := sampled_links(stencil, _SAMPLED_NODES)) is None:
        return None
    typical = np.median(links, axis=1)
    if not typical[1:].any():
        return None
    least = max(smoothing(stencil.offsets, typical).least, _HARDLY_SMOOTHED)
    excess = float((2 * typical.sum() - typical[0]) / row_magnitude(typical))
    # Coarse levels serve smooth errors, which are not the slow ones of a blur, for instance.
    if excess > least or _may_hide_errors(stencil, typical, excess):
        return None
    usual = np.sort(np.abs(links[1:]).max(axis=0))[-_SAMPLED_NODES // 10]
    ties = grid_scans.heaviest_link(stencil) / float(usual)
    steps = _LEAST_STEPS * max(_WELL_SMOOTHED / least, 1.0) ** _SMOOTHING_POWER * ties**_TIES_POWER
    steps *= math.exp(_GROWTH_WITH_ROUGHNESS * _roughness(links[1:], typical[1:]))
    if np.abs(stencil.offsets).max() > 1:  # the last few splines across a thin side are too alike
        extents = [extent for extent in stencil.shape if extent > 1]
        steps += _STEPS_PER_THINNESS * (max(extents) / min(extents) - 1)
    grid = Grid(_planes(stencil.offsets[1:]), steps, is_read=True)
    return _with_seams(grid, stencil) if isinstance(stencil, Unrolled) else grid


def _of_layout(layout: Layout, size: int) -> Grid | None:
    grids = []
    for stencil in layout.stencils:
        if (grid := of_stencil(stencil)) is None:
            return None
        grids.append(grid)
    nodes = layout.nodes.stop - layout.nodes.start
    planes = sum(grid.planes for grid in grids) / len(grids) * nodes / size
    steps, slow_start = max(grid.steps for grid in grids), max(grid.slow_start for grid in grids)
    if layout.coupling is not None:  # data that tie a field's own nodes tie the fields too
        least, per_share = _SLOWED_BY_COUPLING
        steps *= (least + per_share * layout.coupling) * math.sqrt(steps / _LEAST_STEPS)
    elif nodes < size:
        steps *= _SLOWED_BY_FEW if size - nodes <= _FEW_EXTRAS else _SLOWED_BY_MANY
    else:
        return Grid(planes, steps, True, slow_start)
    return Grid(planes, steps, True, max(slow_start, min(round(steps), _LONGEST_SLOW_START)))


def read(matrix: Symmetric, threads: int, *, in_parts: bool) -> tuple[Layout, Grid] | None:
    """The plainest layout whose stencils suit a cycle; unless `in_parts`, a single open box."""
    stencil = stencil_of(matrix, threads, may_wrap=in_parts)
    if stencil and (grid := of_stencil(stencil)):
        return Layout.of_one(stencil, matrix.size), grid
    del stencil
    for layout in layouts_of(matrix, threads) if in_parts else ():
        if grid := _of_layout(layout, matrix.size):
            return layout, grid
    return None
