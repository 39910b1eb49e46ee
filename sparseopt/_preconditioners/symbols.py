"""What a stencil with frozen coefficients does to waves: local Fourier analysis."""

import itertools
from typing import NamedTuple

import numpy as np

from .._ext.grid_stencil import Stencil
from .._types import Array, Vector

# In quarter turns from node to node. Halving an axis keeps only the waves that have 0 along it.
_WAVES = np.array(list(itertools.product((0, 1, 2), (-1, 0, 1, 2), (-1, 0, 1, 2))))
_WEAK_AXIS = 1 / 3  # of the strongest
_SAMPLED = 63
_IRRATIONAL = np.sqrt([2.0, 3.0, 5.0])


class Smoothing(NamedTuple):
    axes: list[int]  # along which Jacobi's steps leave the error smooth
    least: float  # eigenvalue of the waves that they must remove; the largest is at most 1


def row_magnitude(links: Array) -> Array:
    return 2 * np.abs(links).sum(axis=0) - np.abs(links[0])


def smoothing(offsets: Array, links: Vector) -> Smoothing:
    """The first offset is zero, and each of the others stands for its opposite too."""
    has_axis = offsets.any(axis=0)

    def symbol(waves: Array) -> Vector:
        cosines = np.cos(np.pi / 2 * (waves[:, None] * offsets).sum(axis=2))
        return (2 * (cosines * links).sum(axis=1) - links[0]) / (row_magnitude(links) or 1.0)

    strengths = np.where(has_axis, symbol(np.eye(3)).clip(0.0), -1.0)
    axes = np.flatnonzero(strengths >= _WEAK_AXIS * strengths.max())
    return Smoothing(axes.tolist(), float(symbol(_WAVES[_WAVES[:, axes].any(axis=1)]).min()))


def sampled_links(stencil: Stencil, count: int = _SAMPLED) -> Array | None:
    """A column for each of some nodes that no side of the box affects; None if it has none."""
    margins = 2 * np.abs(stencil.offsets).max(axis=0)
    inside = stencil.shape - 2 * margins
    if inside.min() < 1:
        return None
    # Steps that are irrational along each axis, however the extents divide each other.
    fractions = np.arange(1, count + 1)[:, None] * _IRRATIONAL % 1
    places = margins + (fractions * inside).astype(int)
    return stencil.planes[:, np.ravel_multi_index(tuple(places.T), stencil.shape)]
