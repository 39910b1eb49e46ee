"""Problems whose columns come in small groups: bundles, slopes for each level, sky maps."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from perf.problems import Case, Matrix, Vector
from perf.solutions import run_without_targets

Levels = NDArray[np.intp]

METHOD = """\
Generated problems with [groups of columns](dispatcher.md#groups-of-columns), timed as for the other
solutions. The peers are the general ones, not the specialists of each field, which eliminate such
groups too. No target is set."""


def grouped(levels: Levels, values: Vector) -> Matrix:
    """Row i has values[i] in the adjacent columns of its level. Unused levels have none."""
    rows, size = values.shape
    columns = np.unique(levels, return_inverse=True)[1][:, None] * size + np.arange(size)
    offsets = size * np.arange(rows + 1, dtype=np.int32)
    return sp.csr_array((values.ravel(), columns.ravel().astype(np.int32), offsets))


def dummies(levels: Levels) -> Matrix:
    return grouped(levels, np.ones((len(levels), 1)))


def observed(*blocks: Matrix) -> tuple[Matrix, Vector]:
    A, random = sp.csr_array(sp.hstack(blocks, format="csr")), np.random.default_rng(0)
    signal = A @ (random.standard_normal(A.shape[1]) / np.sqrt(A.power(2).mean(axis=0)))
    return A, signal + 0.1 * signal.std() * random.standard_normal(len(signal))


def bundle(scale: float, view: float) -> tuple[Matrix, Vector]:
    """A damped Gauss-Newton step for cameras around a scene; each point shows within `view` radians
    or so. A camera has a pose, a focal length and two terms of distortion."""
    random, cameras, points = np.random.default_rng(1), round(1200 * scale), round(90_000 * scale)
    bearing, angle = random.uniform(0, 2 * np.pi, points), np.linspace(0, 2 * np.pi, cameras)
    places = np.column_stack([np.cos(bearing), np.sin(bearing), random.uniform(-1, 1, points)])
    places *= random.uniform(0.8, 1.2, (points, 1))
    point = np.repeat(np.arange(points), 1 + random.geometric(0.3, points))
    seen_from = (bearing[point] + view * random.standard_normal(len(point))) % (2 * np.pi)
    point, camera = np.divmod(np.unique(point * cameras + angle.searchsorted(seen_from)), cameras)
    cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros(cameras)
    turn = np.array([[-sin, cos, zero], [zero, zero, zero - 1], [-cos, -sin, zero]])
    turn = turn.transpose(2, 0, 1)[camera]
    local = np.einsum("eij,ej->ei", turn, places[point])
    local[:, 2] += random.uniform(3, 8, cameras)[camera]
    image = local[:, :2, None] / local[:, 2:, None]
    by_shift = np.concatenate([np.broadcast_to(np.eye(2), (len(point), 2, 2)), -image], 2)
    by_shift /= local[:, 2:, None]
    radius = np.sum(image**2, axis=1, keepdims=True)
    by_camera = [np.cross(local[:, None], by_shift), by_shift, image * radius ** np.arange(3)]
    J, r = observed(
        grouped(camera.repeat(2), np.concatenate(by_camera, 2).reshape(-1, 9)),
        grouped(point.repeat(2), (by_shift @ turn).reshape(-1, 3)),
    )
    A = sp.csr_array(sp.vstack([J, sp.diags_array(3e-3 * np.sqrt(J.power(2).sum(axis=0)))]))
    A.eliminate_zeros()
    return A, np.concatenate([r, np.zeros(A.shape[1])])


def store_slopes(scale: float) -> tuple[Matrix, Vector]:
    """Each store has its own parabola in the price, beside effects of the product and the week."""
    random, rows = np.random.default_rng(2), round(1e6 * scale)
    store, product, week = (random.integers(n, size=rows) for n in (rows // 40, rows // 200, 104))
    price = random.uniform(2, 4, rows // 200)[product] + 0.1 * random.standard_normal(rows)
    return observed(grouped(store, np.vander(price, 3)), dummies(product), dummies(week))


def firm_trends(scale: float) -> tuple[Matrix, Vector]:
    """Effects of the worker and the firm, and each firm's trend in calendar years."""
    random, rows = np.random.default_rng(3), round(1e6 * scale)
    worker, year = np.divmod(np.arange(rows), 8)
    spell = np.cumsum((year == 0) | (random.random(rows) < 0.15))
    firm = random.integers(rows // 100, size=rows + 1)[spell]
    return observed(dummies(worker), dummies(firm), grouped(firm, 2010.0 + year[:, None]))


def sky_map(scale: float) -> tuple[Matrix, Vector]:
    """Intensity and polarisation in each pixel of a scan, with an offset for each 100 samples."""
    time, side = np.arange(round(1.5e6 * scale)), round(220 * scale**0.5)
    x, y = (
        (side * (0.5 + 0.35 * np.sin(fast * time) + 0.15 * np.sin(slow * time / scale))).astype(int)
        for fast, slow in ((0.0067, 1.7e-5), (0.0049, 1.0e-5))
    )
    stokes = np.column_stack([np.ones(len(time)), np.cos(0.41 * time), np.sin(0.41 * time)])
    return observed(grouped(x * side + y, stokes), dummies(time // 100))


def cases(scale: float) -> list[Case]:
    return [
        Case("bundle_round", "lsq", partial(bundle, scale, 0.5), "CHOLMOD"),
        Case("bundle_chain", "lsq", partial(bundle, scale, 0.03), "CHOLMOD"),
        Case("store_slopes", "lsq", partial(store_slopes, scale), "CHOLMOD"),
        Case("firm_trends", "lsq", partial(firm_trends, scale), "ilupp"),
        Case("sky_map", "lsq", partial(sky_map, scale), "ilupp"),
    ]


if __name__ == "__main__":
    run_without_targets("groups", "Groups of columns", __doc__, METHOD, cases)
