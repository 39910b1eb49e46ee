"""Orderings of bundles, whose points leave many elements that overlap."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, optimality, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext import symbolic
from sparseopt._ext.minimum_degree import MinimumDegree

UNLIMITED = math.inf, math.inf, math.inf


def video(cameras, points_each, views, window, seed=0):
    """Two rows for each view. The cameras' six parameters come before the points' three."""
    random, points = rng(seed), cameras * points_each
    point = np.arange(points).repeat(views)
    camera = random.integers(cameras - window + 1, size=points)[point]
    camera += random.integers(window, size=len(point))
    columns = np.c_[6 * camera[:, None] + range(6), 6 * cameras + 3 * point[:, None] + range(3)]
    columns = columns.repeat(2, axis=0)
    values, offsets = random.standard_normal(columns.size), 9 * np.arange(len(columns) + 1)
    A = sparse.csr_array((values, columns.ravel(), offsets))
    return sparse.vstack([A, sparse.eye_array(A.shape[1])], format="csr")


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_video_is_ordered_nearly_as_well_as_by_its_frames(threads):
    A = video(1500, 20, 5, 14)
    matrix, size = compressed(A.T @ A), A.shape[1]
    ordering = MinimumDegree(matrix, threads)
    found = ordering.run(*UNLIMITED)
    by_frames = np.r_[9000:size, :9000].astype(np.int32)
    entries, flops = symbolic.analyse(matrix, found)[3:]
    assert ordering.threads == threads and np.array_equal(np.sort(found), np.arange(size))
    assert flops < 1.5 * symbolic.analyse(matrix, by_frames)[4]
    assert entries == ordering.entries == symbolic.analyse(matrix, found, ordering.shape())[3]

    paused, work = MinimumDegree(matrix, threads), 1e3
    while (resumed := paused.run(math.inf, math.inf, work)) is None:
        work *= 1.3
    assert np.array_equal(resumed, found)


@settings(max_examples=15)
@given(st.integers(80, 130), st.integers(4, 6), st.integers(12, 20), st.integers(0, 999))
def test_a_factor_in_a_flattened_order_solves_its_system(cameras, views, window, seed):
    A = video(cameras, 20, views, window, seed)
    normal, x = sparse.csr_array(A.T @ A), rng().standard_normal(A.shape[1])
    ordering = MinimumDegree(compressed(normal))
    ordering.run(*UNLIMITED)
    assert ordering.was_flattened
    result = so.solve(normal, normal @ x, method="cholesky")
    assert result.iterations <= 2 and np.abs(result.x - x).max() < 1e-9


def test_a_bundle_is_solved_by_a_thin_factor():
    A = video(800, 20, 5, 14)
    result = so.LeastSquares(A, expected_solves=100).solve(b := rng().standard_normal(A.shape[0]))
    assert result.plan.estimates["factor_flops"] < 1.5e8 and optimality(A, b, result.x) <= 1e-10


def test_a_mesh_is_not_flattened():
    solid = sparse.kron(gallery.poisson_3d(14), np.ones((3, 3)), "csr")
    ordering = MinimumDegree(compressed(solid))
    assert ordering.run(*UNLIMITED) is not None and not ordering.was_flattened
