"""A stencil whose opposite sides are joined, unrolled onto a larger box whose sides are not.

Each periodic axis goes on for a while into its second turn. With E copying the nodes, and C a cycle
on that box, E'C E is an additive Schwarz preconditioner in which the grid overlaps itself. E fades
one copy of a node in as it fades the other out, so that E'E = I and the seam is not overcorrected.
"""

from typing import NamedTuple

import numpy as np

from .._ext.grid_overlap import Overlapped
from .._ext.grid_stencil import RADIUS_UP_TO, Stencil
from .._ext.operators import Operator
from .._matrix import Compressed
from .._types import Array, Vector

# Errors much smoother than the overlap is wide are corrected too little.
_OVERLAP = 1 / 5  # of the period
_LEAST_OVERLAP = 16  # nodes, or half of the period
_LEAST_PERIOD = 12  # almost any pattern fits round a shorter one

Shape = tuple[int, int, int]
Offset = tuple[int, ...]


class Links(NamedTuple):
    nodes: Array
    offsets: Array  # a row for each, by the shorter way round
    values: Vector


class Unrolled(Stencil):
    periods: Shape

    def folding(self, cycle: Operator) -> Operator:
        tapers = [_taper(*sizes) for sizes in zip(self.periods, self.shape, strict=True)]
        return Overlapped(cycle, self.periods, tapers)


def shape_of(stencil: Stencil) -> Shape:
    """Of the unknowns that it stands for."""
    return stencil.periods if isinstance(stencil, Unrolled) else stencil.shape


def _taper(period: int, extent: int) -> Vector:
    angles = np.pi / 2 * (np.arange(extent - period) + 0.5) / max(extent - period, 1)
    return np.concatenate([np.sin(angles), np.ones(2 * period - extent), np.cos(angles)])


def _beyond(offset: Offset) -> list[tuple[slice, ...]]:
    """The slabs of a box from which this offset leaves it."""
    return [
        (*[slice(None)] * axis, slice(-step, None) if step > 0 else slice(-step))
        for axis, step in enumerate(offset)
        if step
    ]


def _take_stray_entries(read: Stencil, matrix: Compressed) -> tuple[Array, Array, Vector]:
    """Rows, columns and values of the upper triangle that cross a side. `read` loses its own."""
    top = matrix.rows_between(0, read.reach).to_scipy().tocoo()
    is_far = (2 * (top.col - top.row.astype(np.int64)) > read.size) & (top.data != 0)
    found = [(top.row[is_far], top.col[is_far], top.data[is_far])]
    nodes, strides = np.arange(read.size).reshape(read.shape), _strides(read.shape)
    for plane, offset in zip(read.planes, read.offsets.tolist(), strict=True):
        for slab in _beyond(offset):
            rows = nodes[slab][plane.reshape(read.shape)[slab] != 0]
            found.append((rows, rows + strides @ offset, plane[rows]))
            plane[rows] = 0.0
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, values


def _strides(shape: Shape) -> Array:
    return np.array([shape[1] * shape[2], shape[2], 1])


def _seams(read: Stencil, matrix: Compressed) -> tuple[Links, Array]:
    """The links across the sides, each from its earlier node, and whether each axis has any."""
    rows, columns, values = _take_stray_entries(read, matrix)
    periods = np.array(read.shape)[:, None]
    steps = np.subtract(np.unravel_index(columns, read.shape), np.unravel_index(rows, read.shape))
    turns = (steps + periods // 2) // periods
    offsets = (steps - turns * periods).T
    is_back = offsets @ _strides(read.shape) < 0
    offsets[is_back] *= -1
    return Links(np.where(is_back, columns, rows), offsets, values), turns.any(axis=1)


def _extent(period: int) -> int:
    return period + min(max(int(_OVERLAP * period), _LEAST_OVERLAP), period // 2)


def _go_round(box: Array, periods: Shape, offset: Offset) -> None:
    """Fill the box from its first turn, but for the links that would leave it."""
    nz, ny, nx = periods
    box[:nz, :ny, nx:] = box[:nz, :ny, : box.shape[2] - nx]
    box[:nz, ny:] = box[:nz, : box.shape[1] - ny]
    box[nz:] = box[: box.shape[0] - nz]
    for slab in _beyond(offset):
        box[slab] = 0.0


def unrolled(read: Stencil, matrix: Compressed) -> Unrolled | None:
    """`read` holds the matrix by the distances of its entries, up to half of its size, and is
    overwritten. None if some link is too long, or some period too short."""
    seams, is_periodic = _seams(read, matrix)
    is_short = np.less(read.shape, _LEAST_PERIOD)
    if np.abs(seams.offsets).max(initial=0) > RADIUS_UP_TO or (is_periodic & is_short).any():
        return None
    planes = zip(map(tuple, read.offsets.tolist()), read.planes, strict=True)
    inside = {offset: plane for offset, plane in planes if plane.any()}
    keys = seams.offsets @ _strides(read.shape)
    crossing = seams.offsets[np.unique(keys, return_index=True)[1]]
    offsets = sorted({*inside, *map(tuple, crossing.tolist())})
    nz, ny, nx = periods = read.shape
    ez, ey, ex = np.where(is_periodic, [*map(_extent, periods)], periods).tolist()
    stencil = Unrolled((ez, ey, ex), np.array(offsets), read.threads)
    stencil.periods = periods
    for offset, plane in zip(offsets, stencil.planes, strict=True):
        box, is_own = plane.reshape(stencil.shape), keys == _strides(periods) @ offset
        box[:nz, :ny, :nx] = inside[offset].reshape(periods) if offset in inside else 0.0
        box[np.unravel_index(seams.nodes[is_own], periods)] = seams.values[is_own]
        _go_round(box, periods, offset)
    return stencil
