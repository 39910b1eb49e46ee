"""Coupled fields: optical flow, networks of baselines and maps of several quantities."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.spatial import KDTree

from perf.problems import Case, Matrix, Vector
from perf.solutions import run_without_targets
from perf.surfaces import Shape, differences

METHOD = """\
Generated problems with [several unknowns at each node](dispatcher.md#coupled-fields), timed as for
the other solutions. PyAMG is also tried on blocks of that size; sparseopt is not told it. No target
is set."""


def by_blocks(blocks: Vector) -> Matrix:
    count = len(blocks)
    return sp.csr_array(sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))))


def for_each_field(matrix: Matrix, fields: int) -> Matrix:
    return sp.csr_array(sp.kron(matrix, sp.eye_array(fields), format="csr"))


def smoothed(shape: Shape, covariates: Vector, smoothing: float) -> tuple[Matrix, Vector]:
    """One noisy value of a mixture of the fields at each node, and their first differences."""
    size, fields = covariates.shape
    data, random = by_blocks(covariates[:, None]), np.random.default_rng(0)
    slopes = for_each_field(sp.csr_array(sp.vstack(differences(shape, 1))), fields)
    waves = np.sin(np.outer(np.linspace(0, 5, size), np.arange(1, fields + 1)))
    values = data @ waves.ravel() + 0.1 * random.standard_normal(size)
    A = sp.csr_array(sp.vstack([data, smoothing * slopes], format="csr"))
    return A, np.concatenate([values, np.zeros(slopes.shape[0])])


def optical_flow(shape: Shape, smoothing: float = 2.0) -> tuple[Matrix, Vector]:
    """Horn and Schunck's, for a picture of blurred blobs."""
    noise = np.random.default_rng(1).standard_normal((2, *shape))
    blobs = 100.0 * (ndimage.gaussian_filter(noise[0], 5) > 0)
    gradients = np.gradient(ndimage.gaussian_filter(blobs + noise[1], 1.2))
    return smoothed(shape, np.stack(gradients, -1).reshape(-1, len(shape)), smoothing)


def varying_coefficients(shape: Shape, fields: int) -> tuple[Matrix, Vector]:
    """A regression on maps of covariates, whose coefficients vary over the map too."""
    noise = np.random.default_rng(1).standard_normal((*shape, fields))
    maps = ndimage.gaussian_filter(noise, 10, axes=range(len(shape)))
    covariates = 1 + np.sign(np.arange(fields)) * (maps / maps.std() + 0.05 * noise)
    return smoothed(shape, covariates.reshape(-1, fields), 1.0)


def neighbours(count: int, dimensions: int, each: int) -> tuple[Matrix, Vector]:
    """The differences between random points and those nearest to them, and the points."""
    points = np.random.default_rng(1).random((count, dimensions))
    nearest = np.asarray(KDTree(points).query(points, each + 1)[1])[:, 1:].ravel()
    identity = sp.eye_array(count, format="csr")
    return sp.csr_array(identity[nearest] - identity[np.arange(count).repeat(each)]), points


def baselines(count: int, dimensions: int = 2, fields: int = 3) -> tuple[Matrix, Vector]:
    """Vectors between stations, each with a covariance of its own, and loose prior positions."""
    D, random = neighbours(count, dimensions, 5)[0], np.random.default_rng(0)
    shape = D.shape[0], fields, fields
    axes = np.linalg.qr(random.standard_normal(shape[1:]) + 0.2 * random.standard_normal(shape))[0]
    precisions = np.linspace(0.3, 1, fields)[:, None] * random.lognormal(0, 0.5, (shape[0], 1, 1))
    rows = by_blocks(precisions * axes.mT) @ for_each_field(D, fields)
    A = sp.csr_array(sp.vstack([rows, 1e-3 * sp.eye_array(count * fields)], format="csr"))
    A.sort_indices()
    return A, A @ random.standard_normal(A.shape[1]) + 0.01 * random.standard_normal(A.shape[0])


def correlated_maps(count: int, fields: int) -> tuple[Matrix, Vector]:
    """The precision of a multivariate conditional autoregression, with sparse observations."""
    D, random = neighbours(count, 2, 6)[0], np.random.default_rng(0)
    between = np.linalg.inv(0.8 + 0.2 * np.eye(fields))
    observed = 1e-6 + (random.random(count * fields) < 0.02)
    Q = sp.kron(D.T @ D, (between + between.T) / 2, format="csr") + sp.diags_array(observed)
    return sp.csr_array(Q), observed * random.standard_normal(count * fields)


def cases(scale: float) -> list[Case]:
    plane = round(400 * math.sqrt(scale)), round(500 * math.sqrt(scale))
    coarser = plane[0] // 2, plane[1]
    solid = tuple(round(extent * scale ** (1 / 3)) for extent in (40, 50, 50))
    count, make = round(60_000 * scale), functools.partial
    return [
        Case("flow_2d", "lsq", make(optical_flow, plane), "ilupp", 2),
        Case("flow_3d", "lsq", make(optical_flow, solid), "ilupp", 3),
        Case("varying_coefficients", "lsq", make(varying_coefficients, coarser, 3), "ilupp", 3),
        Case("baselines", "lsq", make(baselines, count), "CHOLMOD", 3),
        Case("correlated_maps", "spd", make(correlated_maps, count, 4), "CHOLMOD", 4),
    ]


if __name__ == "__main__":
    run_without_targets("fields", "Coupled fields", __doc__, METHOD, cases)
