"""Multigrid on a regular grid, for stencils of up to the sixth order.

Each coarser level is P'A P, where P subdivides B-splines. With the stencil's radius as their
degree, they are smooth enough for its order, and the radius stays as it is. Jacobi's steps, with
the lengths of a Chebyshev polynomial, come before and after each correction. They shrink every
error, so the V-cycle is a fixed positive definite operator.
"""

import numpy as np
from scipy import linalg

from .._blas import blas_threads
from .._ext import grid_scans
from .._ext.grid_cycle import GridCycle, GridLevel
from .._ext.grid_halving import Halving
from .._ext.grid_stencil import Stencil
from .._types import EPS, Array, Vector
from .symbols import row_magnitude, sampled_links, smoothing

_DENSE_UP_TO = 100  # nodes
_NOISE = 30 * EPS  # in an eigenvalue of the last level, over the fine diagonal that it sums
_PINNED_BELOW = 0.4  # of the move of its neighbours, for a node that follows them
_LEAST_SMOOTHED, _MOST_SMOOTHED = 1 / 40, 1 / 4
_THREE_STEPS_BELOW = 1 / 14


def _jacobi_steps(least: float) -> Vector:
    """Their lengths, which damp the eigenvalues from `least` to 1."""
    least = min(max(least, _LEAST_SMOOTHED), _MOST_SMOOTHED)
    degree = 2 if least > _THREE_STEPS_BELOW else 3
    roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return 2 / (1 + least + (1 - least) * roots)


def _pseudo_inverse(matrix: Array, masses: Vector) -> Array:
    scale = np.where(masses > 0, masses, np.inf) ** -0.5
    with blas_threads(1, 10 * len(matrix) ** 3):
        values, vectors = linalg.eigh(scale[:, None] * matrix * scale, check_finite=False)
        root = scale[:, None] * vectors[:, values > _NOISE] / np.sqrt(values[values > _NOISE])
        return np.ascontiguousarray(root @ root.T)


def grid_cycle(stencil: Stencil) -> GridCycle:
    """The stencil is overwritten."""
    degrees = np.abs(stencil.offsets).max(axis=0).clip(1).tolist()
    # A node that its own diagonal pins would stiffen every spline that covers it.
    freedom = grid_scans.freedom(stencil, _PINNED_BELOW)
    masses = stencil.planes[0]
    least, scale = _LEAST_SMOOTHED, float(masses[len(masses) // 2])
    levels: list[GridLevel] = []
    while not levels or stencil.size > _DENSE_UP_TO:
        axes = [axis for axis, extent in enumerate(stencil.shape) if extent > 1]
        if (links := sampled_links(stencil)) is not None:
            typical = np.median(links, axis=1)
            axes, least = smoothing(stencil.offsets, typical)
            scale = float(row_magnitude(typical)) or scale
        halvings, shape = [], stencil.shape
        for axis in axes:
            halvings.append(Halving(shape, axis, degrees[axis], stencil.threads))
            shape = halvings[-1].shape
        levels.append(GridLevel(stencil, scale, _jacobi_steps(least), halvings, freedom))
        if freedom is not None:
            grid_scans.scale_both_sides(stencil, freedom)
        for halving in halvings:
            stencil, masses = halving.of_stencil(stencil), halving.of_vector(masses)
        freedom = None
    return GridCycle(levels, _pseudo_inverse(stencil.dense(), masses), stencil.threads)
