"""Smooth fields on regular grids: gridding, inpainting and smoothing."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
import scipy.sparse as sp

from perf.problems import Case, Matrix, Vector
from perf.solutions import run_without_targets

Shape = tuple[int, ...]

METHOD = """\
Generated problems that penalise second differences on a
[regular grid](dispatcher.md#on-regular-grids), timed as for the other solutions. PyAMG is the only
multigrid among the peers, and is not told of the grid. No target is set."""


def along(shape: Shape, axis: int, matrix: Matrix) -> Matrix:
    before, after = (
        sp.eye_array(math.prod(shape[:axis])),
        sp.eye_array(math.prod(shape[axis + 1 :])),
    )
    return sp.csr_array(sp.kron(before, sp.kron(matrix, after, format="csr"), format="csr"))


def differences(shape: Shape, order: int, periodic_axes: Shape = ()) -> list[Matrix]:
    blocks = []
    for axis, extent in enumerate(shape):
        D = sp.csr_array(sp.eye_array(extent))
        for _ in range(order):
            D = (
                D[np.arange(1, extent + 1) % extent] - D
                if axis in periodic_axes
                else D[1:] - D[:-1]
            )
        blocks.append(along(shape, axis, D))
    return blocks


def interpolation(shape: Shape, count: int) -> Matrix:
    """At random points."""
    return interpolation_at(shape, np.random.default_rng(1).random((count, len(shape))))


def interpolation_at(shape: Shape, points: Vector) -> Matrix:
    """Multilinear, at points of the unit box."""
    count = len(points)
    cells, shares = np.divmod(points[:, None] * (np.array(shape) - 1), 1)
    corners = np.array(list(itertools.product((0, 1), repeat=len(shape))))
    columns = (cells.astype(int) + corners) @ [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    values = np.where(corners, shares, 1 - shares).prod(axis=2)
    offsets = len(corners) * np.arange(count + 1, dtype=np.int32)
    stored = values.ravel(), columns.ravel().astype(np.int32), offsets
    return sp.csr_array(stored, (count, math.prod(shape)))


def observed(shape: Shape, data: Matrix, penalties: list[Matrix]) -> tuple[Matrix, Vector]:
    """Noisy values of a few waves, and zeros for the penalties."""
    field = sum(
        np.sin(5 * (k + 1) * places / shape[k]) for k, places in enumerate(np.indices(shape))
    )
    values = data @ np.ravel(field) + 0.1 * np.random.default_rng(0).standard_normal(data.shape[0])
    A = sp.csr_array(sp.vstack([data, *penalties], format="csr"))
    return A, np.concatenate([values, np.zeros(A.shape[0] - len(values))])


def gridding(shape: Shape, share: float, periodic_axes: Shape = ()) -> tuple[Matrix, Vector]:
    data = interpolation(shape, round(share * math.prod(shape)))
    return observed(shape, data, [0.3 * block for block in differences(shape, 2, periodic_axes)])


def inpainting(shape: Shape) -> tuple[Matrix, Vector]:
    """From one pixel in twenty, with the least Laplacian."""
    size = math.prod(shape)
    known = sp.csr_array(sp.eye_array(size))[np.random.default_rng(1).random(size) < 0.05]
    down, across = differences(shape, 1)
    return observed(shape, 10 * known, [sp.csr_array(down.T @ down + across.T @ across)])


def whittaker(shape: Shape) -> tuple[Matrix, Vector]:
    data = sp.csr_array(sp.eye_array(math.prod(shape)))
    return observed(shape, data, [10 * block for block in differences(shape, 2)])


def altimetry(shape: Shape, tracks: int) -> tuple[Matrix, Vector]:
    """Heights along straight tracks, each with a bias of its own but the first."""
    random, count = np.random.default_rng(1), min(shape) // 2
    starts, ends = random.random((2, tracks, 1, 2))
    points = starts + (ends - starts) * np.linspace(0, 1, count)[:, None]
    data = interpolation_at(shape, points.reshape(-1, 2))
    A, b = observed(shape, data, [3 * block for block in differences(shape, 2)])
    rows = np.arange(count, tracks * count)
    biases = sp.csr_array((np.ones(len(rows)), (rows, rows // count - 1)), (len(b), tracks - 1))
    return sp.csr_array(sp.hstack([A, biases])), b + biases @ random.standard_normal(tracks - 1)


def velocities(shape: Shape, share: float) -> tuple[Matrix, Vector]:
    """Both components of a field, from speeds along random lines of sight."""
    A, b = gridding(shape, share)
    count = round(share * math.prod(shape))
    angles = np.random.default_rng(2).uniform(0, np.pi, count)
    east, north = (sp.diags_array(f(angles)) @ A[:count] for f in (np.cos, np.sin))
    A = sp.block_array([[east, north], [3 * A[count:], None], [None, 3 * A[count:]]])
    return sp.csr_array(A), np.concatenate([np.cos(angles - 1) * b[:count], b[count:], b[count:]])


def cases(scale: float) -> list[Case]:
    plane = round(500 * scale**0.5), round(600 * scale**0.5)
    coarser = round(350 * scale**0.5), round(400 * scale**0.5)
    solid = tuple(round(extent * scale ** (1 / 3)) for extent in (40, 60, 70))
    return [
        Case("gridding_2d", "lsq", functools.partial(gridding, plane, 0.01), "PARDISO"),
        Case("gridding_3d", "lsq", functools.partial(gridding, solid, 0.005), "SciPy"),
        Case("gridding_torus", "lsq", functools.partial(gridding, plane, 0.01, (0, 1)), "PARDISO"),
        Case("altimetry", "lsq", functools.partial(altimetry, plane, min(plane) // 2), "PARDISO"),
        Case("velocities", "lsq", functools.partial(velocities, coarser, 0.05), "PARDISO"),
        Case("inpainting", "lsq", functools.partial(inpainting, plane), "ilupp"),
        Case("whittaker", "lsq", functools.partial(whittaker, plane), "ilupp"),
    ]


if __name__ == "__main__":
    run_without_targets("surfaces", "Smooth fields on grids", __doc__, METHOD, cases)
