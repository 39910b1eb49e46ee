"""Finds the box of nodes on which a symmetric matrix is a stencil, from its pattern alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._ext.grid_stencil import RADIUS_UP_TO, Stencil, distances
from .._matrix import RowSample, Symmetric
from .._types import Array
from .seams import unrolled

LEAST_EXTENT = 8
_MOST_DISTANCES = (2 * RADIUS_UP_TO + 1) ** 3 // 2
_MOST_GAPS = 2 * _MOST_DISTANCES * RowSample.count  # with repeats; more come from a dense row


class Box(NamedTuple):
    shape: tuple[int, int, int]  # the fastest axis last; a plane's first extent is 1
    offsets: Array  # a row for each distance


def may_be_grid(size: int, bandwidth: int, *, in_parts: bool) -> bool:
    """Whether a stencil reaches that far: at least a line and, on one open box, a few layers."""
    farthest = size if in_parts else (RADIUS_UP_TO + 0.5) * size / LEAST_EXTENT
    return LEAST_EXTENT - RADIUS_UP_TO <= bandwidth <= farthest


def _readings(gaps: Array, size: int, axes: int) -> Iterator[tuple[list[int], list[Array]]]:
    """Each way to take the `gaps` for short steps along so many axes: the extents and the steps."""
    far = gaps[gaps > RADIUS_UP_TO]
    if not len(far):
        if not 0 < size < LEAST_EXTENT and gaps.any():
            yield [size], [gaps]
    elif axes > 1:
        nearest = int(far.min())
        for extent in range(max(nearest - RADIUS_UP_TO, LEAST_EXTENT), nearest + RADIUS_UP_TO + 1):
            lines, steps = np.divmod(gaps + RADIUS_UP_TO, extent)
            if size % extent == 0 and steps.max() <= 2 * RADIUS_UP_TO:
                for extents, others in _readings(lines, size // extent, axes - 1):
                    yield [*extents, extent], [*others, steps - RADIUS_UP_TO]


def boxes_of(gaps: Array, size: int | None) -> list[Box]:
    """Those of two or three dimensions that fit these distances, the shortest steps first.

    A link from the first nodes to the last is a short one the other way round. Without a `size`,
    any extents fit, and the slowest is 0.
    """
    if len(gaps) > _MOST_GAPS:
        return []
    boxes, gaps, size = [], np.unique(np.minimum(gaps, size - gaps) if size else gaps), size or 0
    for extents, steps in _readings(gaps, size, 3) if len(gaps) <= _MOST_DISTANCES else ():
        if len(extents) > 1:
            nz, ny, nx = [1, *extents][-3:]
            boxes.append(Box((nz, ny, nx), np.transpose([0 * gaps, *steps][-3:])))
    return sorted(boxes, key=lambda box: np.abs(box.offsets).sum())


def stencil_of(matrix: Symmetric, threads: int, *, may_wrap: bool = True) -> Stencil | None:
    """On a box whose sides are apart if there is one, and else unrolled."""
    gaps, best = distances(matrix.stored, threads), None
    for box in boxes_of(gaps, matrix.size) if len(gaps) <= 2 * _MOST_DISTANCES else ():
        stencil = Stencil(box.shape, np.vstack([(0, 0, 0), box.offsets]), threads)
        if stencil.read(matrix.stored, matrix.diagonal) and 2 * gaps[-1] <= matrix.size:
            return stencil
        periodic = unrolled(stencil, matrix.stored) if may_wrap else None
        if periodic and (best is None or abs(periodic.offsets).sum() < abs(best.offsets).sum()):
            best = periodic
    return best
