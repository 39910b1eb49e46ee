"""The gallery against facts known in closed form."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsmr

from sparseopt import gallery

MAKERS = {
    "gradient_2d": (functools.partial(gallery.gradient_2d, 6), (60, 36)),
    "gradient_3d": (functools.partial(gallery.gradient_3d, 4), (144, 64)),
    "dense_rows": (functools.partial(gallery.gradient_dense_rows, 6), (65, 36)),
    "panel_global": (functools.partial(gallery.panel, 45), (360, 58)),
    "panel_local": (functools.partial(gallery.panel, 45, mobility="local"), (360, 58)),
    "random_tall": (functools.partial(gallery.random_tall, 90, 20), (90, 20)),
    "spline_fit": (functools.partial(gallery.spline_fit, 200, 7), (270, 49)),
    "tomography": (functools.partial(gallery.tomography, 7), (98, 49)),
}


def assert_canonical(A):
    assert isinstance(A, sp.csr_array)
    assert A.dtype == np.float64
    assert A.indices.dtype == A.indptr.dtype == np.int32
    A.check_format(full_check=True)
    assert all((np.diff(row) > 0).all() for row in np.split(A.indices, A.indptr[1:-1]))


@pytest.mark.parametrize("name", MAKERS)
def test_problem_is_canonical_and_inconsistent(name):
    make, shape = MAKERS[name]
    A, b = make()
    assert_canonical(A)
    assert (A.shape, b.shape, b.dtype) == (shape, shape[:1], np.float64)
    x = np.linalg.lstsq(A.toarray(), b, rcond=None)[0]
    assert 1e-3 < np.linalg.norm(b - A @ x) / np.linalg.norm(b) < 0.5


@pytest.mark.parametrize("name", MAKERS)
def test_seed_decides_the_problem(name):
    make, _ = MAKERS[name]
    (A, b), (same_A, same_b) = make(), make(seed=0)
    assert np.array_equal(A.toarray(), same_A.toarray())
    assert np.array_equal(b, same_b)
    assert not np.array_equal(b, make(seed=1)[1])


@pytest.mark.parametrize("side", [1, 2, 5])
@pytest.mark.parametrize(("make", "dims"), [(gallery.poisson_2d, 2), (gallery.poisson_3d, 3)])
def test_poisson_spectrum(make, dims, side):
    A = make(side)
    assert_canonical(A)
    assert (A != A.T).nnz == 0
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    expected = sorted(map(sum, itertools.product(line, repeat=dims)))
    np.testing.assert_allclose(np.linalg.eigvalsh(A.toarray()), expected, atol=1e-12)


@pytest.mark.parametrize(("make", "dims"), [(gallery.gradient_2d, 2), (gallery.gradient_3d, 3)])
def test_gradient_is_a_weighted_grid_incidence_matrix(make, dims):
    A = make(5)[0].toarray()
    weights = A.max(axis=1)
    assert 0.1 <= weights.min() < 0.2
    assert 5 < weights.max() <= 10
    assert not A.sum(axis=1).any()
    path = 2 - 2 * np.cos(np.pi * np.arange(5) / 5)
    expected = sorted(map(sum, itertools.product(path, repeat=dims)))
    laplacian = np.sign(A).T @ np.sign(A)
    np.testing.assert_allclose(np.linalg.eigvalsh(laplacian), expected, atol=1e-12)


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_dense_rows_follow_the_gradient(dense_rows):
    A = gallery.gradient_dense_rows(5, dense_rows=dense_rows)[0].toarray()
    assert np.array_equal(A[:40], gallery.gradient_2d(5)[0].toarray())
    assert np.count_nonzero(A[40:]) == 25 * dense_rows


@pytest.mark.parametrize("mobility", ["global", "local"])
def test_panel_has_one_effect_of_each_kind_in_a_row(mobility):
    A = gallery.panel(200, mobility=mobility)[0].toarray()
    for block in np.split(A, [200, 220], axis=1):
        assert (block.sum(axis=1) == 1).all()
        assert block.any(axis=0).all()
    assert np.linalg.matrix_rank(A) == A.shape[1] - 2


def test_local_moves_make_the_panel_hard_to_iterate():
    steps = {}
    for mobility in ("global", "local"):
        A, b = gallery.panel(3000, mobility=mobility)
        scaled = A @ sp.diags_array(A.sum(axis=0) ** -0.5)
        steps[mobility] = lsmr(scaled, b, atol=1e-10, btol=0)[2]
    assert steps["local"] > 4 * steps["global"]


def test_random_tall_is_ill_conditioned_only_by_its_units():
    A = gallery.random_tall(2000, 50, per_row=7)[0].toarray()
    assert (np.count_nonzero(A, axis=1) == 7).all()
    assert np.linalg.cond(A) > 1e4
    assert np.linalg.cond(A / np.linalg.norm(A, axis=0)) < 2


def test_spline_rows_are_tensor_b_splines():
    points, knots = 50, 8
    A = gallery.spline_fit(points, knots)[0].toarray()
    fit = A[:points].reshape(points, knots, knots)
    np.testing.assert_allclose(fit.sum(axis=(1, 2)), 1)
    # B-splines reproduce straight lines, which gives the points back.
    centres = np.arange(knots) - 1.0
    basis = BSpline(np.arange(-3.0, knots + 1), np.eye(knots), 3)
    u, v = basis(fit.sum(axis=2) @ centres), basis(fit.sum(axis=1) @ centres)
    np.testing.assert_allclose(fit, u[:, :, None] * v[:, None, :], atol=1e-13)
    np.testing.assert_allclose(A[points:] @ np.outer(centres, centres + 2).ravel(), 0, atol=1e-13)
    assert np.linalg.matrix_rank(A) == knots**2


@pytest.mark.parametrize("side", [2, 5, 8])
def test_tomography_entries_are_chords_of_pixels(side):
    angle = np.repeat(np.pi * (np.arange(2 * side) + 0.5) / (2 * side), side)[:, None]
    offset = np.tile(np.arange(side) - (side - 1) / 2, 2 * side)[:, None]
    x, y = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    distance = abs(x * np.cos(angle) + y * np.sin(angle) - offset)
    # The shadow of a unit square is a trapezoid.
    c, s = abs(np.cos(angle)), abs(np.sin(angle))
    chords = np.clip(((c + s) / 2 - distance) / (c * s), 0, 1 / np.maximum(c, s))
    np.testing.assert_allclose(gallery.tomography(side)[0].toarray(), chords, atol=1e-11)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: gallery.gradient_2d(1), "side"),
        (lambda: gallery.gradient_3d(2.5), "side"),
        (lambda: gallery.gradient_dense_rows(4, dense_rows=-1), "dense_rows"),
        (lambda: gallery.panel(0), "workers"),
        (lambda: gallery.panel(10, mobility="none"), "mobility"),
        (lambda: gallery.random_tall(10, 20), "rows"),
        (lambda: gallery.random_tall(20, 5), "per_row"),
        (lambda: gallery.spline_fit(0, 5), "points"),
        (lambda: gallery.spline_fit(10, 3), "knots"),
        (lambda: gallery.tomography(1), "side"),
        (lambda: gallery.poisson_2d(0), "side"),
        (lambda: gallery.poisson_3d("4"), "side"),
    ],
)
def test_bad_argument_is_named(call, argument):
    with pytest.raises(ValueError, match=f"^{argument} must"):
        call()
