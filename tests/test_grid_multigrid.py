"""Multigrid by splines on regular grids: its parts against SciPy, and the solves that it serves."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import compressed, dense, norm, optimality, relative_error, residual, rng, scipy_steps

import sparseopt as so
from perf import surfaces
from perf.surfaces import along
from sparseopt import gallery
from sparseopt._ext.grid_halving import Halving
from sparseopt._matrix import Symmetric
from sparseopt._preconditioners.grid_multigrid import grid_cycle
from sparseopt._preconditioners.grids import stencil_of

SHAPES = st.lists(st.integers(8, 19), min_size=2, max_size=2) | st.lists(
    st.integers(8, 10), min_size=3, max_size=3
)


def differences(shape, order, weights=(1, 1, 1)):
    blocks = surfaces.differences(shape, order)
    return sparse.vstack([weights[axis] * block for axis, block in enumerate(blocks)], "csr")


def samples(shape, share, weight=1.0):
    size = math.prod(shape)
    return weight * sparse.eye_array(size, format="csr")[rng().random(size) < share]


def gridding(shape, order=2, share=0.005, weight=1.0, weights=(1, 1, 1)):
    return sparse.vstack([samples(shape, share, weight), differences(shape, order, weights)], "csr")


def stencil(N, threads=1):
    N = sparse.csr_array(N)
    diagonal = np.where(N.diagonal() > 0, N.diagonal(), 1.0)
    return stencil_of(Symmetric(compressed(N), diagonal, upper_only=False), threads)


def random_stencil(shape, radius, seed):
    """Symmetric, with random links at a random part of the offsets."""
    random, size = rng(seed), math.prod(shape)
    N = sparse.csr_array((size, size))
    for offset in itertools.product(range(-radius, radius + 1), repeat=len(shape)):
        if np.abs(offset).sum() <= 1 or random.random() < 0.1:
            shifts = [sparse.eye_array(n, k=k) for n, k in zip(shape, offset, strict=True)]
            N += sparse.diags_array(random.random(size)) @ functools.reduce(sparse.kron, shifts)
    return sparse.csr_array(N + N.T)


def subdivision(extent, degree):
    """Repeated averaging of a signal with zeros between its points, less the empty columns."""
    P = np.zeros((extent + 20, extent // 2 + 10))
    P[2 * np.arange(P.shape[1]), np.arange(P.shape[1])] = 2
    for _ in range(degree + 1):
        P = (P + np.roll(P, 1, axis=0)) / 2
    P = P[degree : degree + extent]
    return P[:, P.any(axis=0)]


def noisy_side(A, seed=0):
    return A @ rng(seed).standard_normal(A.shape[1]) + 0.1 * rng(seed).standard_normal(A.shape[0])


def is_on_grid(result):
    return " grid" in result.plan.steps[-1] and result.preconditioner == "multigrid"


@given(SHAPES, st.integers(1, 3), st.integers(0, 99), st.sampled_from([1, 3]))
def test_a_stencil_and_its_halvings_are_the_matrices_they_stand_for(shape, radius, seed, threads):
    N = random_stencil(shape, radius, seed)
    level, v = stencil(N, threads), rng(seed).standard_normal(N.shape[0])
    assert level.shape[-len(shape) :] == tuple(shape) and np.array_equal(level.dense(), dense(N))
    for axis in [*range(3 - len(shape), 3)] * 3:
        halving = Halving(level.shape, axis, radius, threads)
        P = along(level.shape, axis, sparse.csr_array(subdivision(level.shape[axis], radius)))
        level, N, coarse = halving.of_stencil(level), P.T @ N @ P, halving.of_vector(v)
        assert relative_error(level.dense(), dense(N)) < 1e-14
        assert norm(coarse - P.T @ v) <= 1e-14 * norm(v)
        v = coarse


@pytest.mark.parametrize("shape", [(40, 41), (41, 40), (8, 300), (300, 8), (12, 13, 14)])
def test_the_box_is_found_where_several_extents_divide_the_size(shape):
    D = differences(shape, 2)
    assert stencil(D.T @ D).shape[-len(shape) :] == shape


def test_what_is_no_stencil_is_not_taken_for_one():
    D = differences((20, 20), 1)
    for A in (
        sparse.vstack([sparse.eye_array(1, 400, k=3) - sparse.eye_array(1, 400, k=170), D]),
        D[:, rng().permutation(400)],
        differences((400,), 2),
        differences((20, 20), 4),
        differences((8, 8, 8, 8), 1, [1] * 4),
    ):
        assert stencil(A.T @ A) is None


@given(SHAPES, st.integers(1, 3), st.sampled_from([0.1, 1e3]), st.sampled_from([1, 30]))
def test_the_cycle_is_symmetric_and_shrinks_every_error(shape, order, weight, anisotropy):
    A = gridding(shape[:2], order, 0.2, weight, (anisotropy, 1))
    N = dense(A.T @ A) + 1e-3 * np.eye(A.shape[1])
    B = np.array([*map(grid_cycle(stencil(N)).multiply, np.eye(len(N)))])
    np.testing.assert_allclose(B, B.T, atol=1e-9 * abs(B).max())
    root = np.linalg.cholesky(N)
    eigenvalues = np.linalg.eigvalsh(root.T @ B @ root)
    assert eigenvalues[0] > 0 and eigenvalues[-1] < 1.001


GRIDS = {
    "second order": (lambda: gridding((150, 171), 1), 9),
    "fourth order": (lambda: gridding((150, 171)), 14),
    "fourth order, finer": (lambda: gridding((420, 400), share=3e-4), 14),
    "sixth order": (lambda: gridding((150, 171), 3, 0.02), 24),
    "solid, second order": (lambda: gridding((30, 33, 28), 1), 9),
    "solid, fourth order": (lambda: gridding((30, 33, 28)), 14),
    "anisotropic": (lambda: gridding((150, 171), weights=(1, 20)), 14),
    "pinned": (lambda: gridding((150, 171), weight=100), 20),
    "singular": (lambda: differences((150, 171), 2), 14),
}


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("name", GRIDS)
def test_few_steps_with_any_threads(name, threads):
    make, most = GRIDS[name]
    N = sparse.csr_array((A := make()).T @ A)
    cycle = grid_cycle(stencil(N, threads))
    assert scipy_steps(N, sla.LinearOperator(N.shape, cycle.multiply, dtype=float)) <= most


@pytest.mark.parametrize("name", [name for name in GRIDS if name != "singular"])
def test_it_is_chosen_and_agrees_with_a_factor(name):
    b = noisy_side(A := GRIDS[name][0]())
    result = so.lstsq(A, b)
    assert is_on_grid(result) and optimality(A, b, result.x) <= 1e-10
    assert relative_error(result.x, so.lstsq(A, b, method="cholesky").x) < 1e-7


@pytest.mark.parametrize("scale", [1e-140, 1e-25, 1, 1e25, -1])
def test_a_square_system_in_any_units(scale):
    L = gallery.poisson_2d(160)
    N, b = scale * (L @ L + 1e-4 * sparse.eye_array(160**2)), rng().standard_normal(160**2)
    result = so.solve(N, b, rtol=1e-9)
    assert is_on_grid(result) and result.iterations < 50 and residual(N, b, result.x) <= 1e-9


@pytest.mark.parametrize("method", ["cgls", "lsmr", "lsqr"])
def test_named_methods_with_weights_and_damping(method):
    b = noisy_side(A := gridding((150, 171)))
    weights = np.where(np.diff(A.indptr) == 1, 3.0, 0.5)
    result = so.lstsq(A, b, weights=weights, damp=1e-3, method=method)
    W = sparse.diags_array(weights**0.5)
    assert is_on_grid(result) and optimality(W @ A, W @ b, result.x, 1e-3) <= 1e-10


def test_its_name_reaches_a_small_grid():
    b = noisy_side(A := gridding((30, 40), share=0.02))
    result = so.lstsq(A, b, preconditioner="multigrid")
    assert is_on_grid(result) and result.iterations < 20
    assert relative_error(result.x, np.linalg.lstsq(dense(A), b)[0]) < 1e-8


def test_nodes_outside_a_mask_stay_at_zero():
    y, x = np.mgrid[:200, :200].reshape(2, -1)
    is_outside, A = np.hypot(x - 100, y - 90) > 95, 1e-12 * gridding((200, 200))
    A = A[abs(A) @ is_outside == 0]
    result = so.lstsq(A, b := noisy_side(A))
    assert is_on_grid(result) and result.iterations < 80 and optimality(A, b, result.x) <= 1e-10
    assert not result.x[abs(A).sum(axis=0) == 0].any()


def test_the_least_norm_leaves_out_the_bilinear_functions():
    b = noisy_side(A := differences((150, 171), 2))
    y, x = np.mgrid[:150, :171].reshape(2, -1)
    null = np.linalg.qr(np.transpose([x**0, x, y, x * y]))[0]
    any_x, least = so.lstsq(A, b), so.lstsq(A, b, min_norm=True)
    assert is_on_grid(any_x) and norm(any_x.x) < 3 * norm(least.x)
    assert relative_error(least.x, any_x.x - null @ (null.T @ any_x.x)) < 1e-7
    assert norm(null.T @ least.x) < 1e-8 * norm(least.x)


def test_dense_rows_several_sides_and_updates():
    A = sparse.vstack([gridding((150, 171)), np.full((1, 150 * 171), 0.01)], "csr")
    prepared = so.LeastSquares(A, preconditioner="multigrid")
    B = np.transpose([noisy_side(A, seed) for seed in range(8)])
    for damp in 0.0, 0.01:
        prepared.update(damp=damp)
        result = prepared.solve(B)
        assert is_on_grid(result) and result.iterations < 25
        assert all(optimality(A, b, x, damp) <= 1e-10 for b, x in zip(B.T, result.x.T, strict=True))


def test_single_precision():
    b = noisy_side(A := gridding((150, 171), share=0.02).astype(np.float32)).astype(np.float32)
    result = so.lstsq(A, b, preconditioner="multigrid", rtol=1e-3)
    assert is_on_grid(result) and result.x.dtype == np.float32
    assert optimality(A, b, result.x) <= 1e-3


def test_it_is_left_where_a_fault_cuts_the_grid():
    y, x = np.mgrid[:250, :250].reshape(2, -1)
    A = differences((250, 250), 2)
    A = A[(A @ (x + 0.3 * y > 150).astype(float) == 0) | (abs(A) @ (y > 220) > 0)]
    A = sparse.vstack([A, samples((250, 250), 0.001)], "csr")
    result = so.lstsq(A, b := noisy_side(A))
    assert "cgls with multigrid" in [label for _, label in result.routes[:-1]]
    assert result.iterations < 120 and optimality(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("link", [1e-7, 1e-10])
def test_a_small_region_behind_a_faint_wall_is_still_found(link):
    """Its residual is within the tolerance from the start. The answer is 1 everywhere."""
    y, x = np.mgrid[:200, :200].reshape(2, -1)
    D, is_inside = differences((200, 200), 1), (np.hypot(x - 77, y - 90) < 6).astype(float)
    seeds = (rng().random(200**2) < 0.002) * (1 - is_inside)
    N = D.T @ sparse.diags_array(np.where(D @ is_inside, link, 1.0)) @ D + sparse.diags_array(seeds)
    result = so.solve(N, seeds, rtol=1e-8)
    assert not is_on_grid(result) and abs(result.x - 1).max() < 1e-3


def moat(order, neck=0.0):
    """A region without data, and the weights of the differences that would reach it."""
    y, x = np.mgrid[:200, :200].reshape(2, -1)
    D, is_inside = differences((200, 200), order), np.hypot(x - 77, y - 90) < 6
    touches = abs(D) @ is_inside > 0
    weights = 1.0 - (touches & (abs(D) @ ~is_inside > 0))
    weights[np.argmin(weights)] = neck
    data = samples((200, 200), 0.005)
    return sparse.vstack([data[data @ is_inside == 0], sparse.diags_array(weights) @ D], "csr")


@pytest.mark.parametrize(("order", "neck", "damp"), [(1, 0, 1e-5), (2, 0, 1e-5), (1, 3e-5, 0)])
def test_an_island_does_not_take_the_values_around_it(order, neck, damp):
    A = moat(order, neck)
    b = A @ np.ones(200**2)
    b += 0.01 * rng().standard_normal(len(b)) * (np.diff(A.indptr) == 1)
    result, exact = so.lstsq(A, b, damp=damp), so.lstsq(A, b, damp=damp, method="qr")
    assert not is_on_grid(result) and abs(result.x - exact.x).max() < 1e-4


def test_a_crease_that_only_a_slight_ridge_holds_gets_no_cycle():
    x = np.tile(np.arange(200), 200)
    A, data = differences((200, 200), 2), samples((200, 200), 0.005)
    A = sparse.vstack([data[data @ x < 150], A[A @ np.maximum(x - 150, 0) == 0]], "csr")
    assert "grid" not in str(so.lstsq(A, noisy_side(A), damp=1e-5).plan)


@pytest.mark.parametrize(("shape", "order"), [((8, 8), 2), ((8, 20), 2), ((12, 30), 3)])
def test_its_name_serves_a_grid_that_is_all_sides(shape, order):
    b = noisy_side(A := gridding(shape, order, 0.3))
    result = so.lstsq(A, b, preconditioner="multigrid")
    assert relative_error(result.x, np.linalg.lstsq(dense(A), b)[0]) < 1e-7


def test_interleaved_colours_are_not_mixed():
    b = noisy_side(A := sparse.kron(gridding((50, 50), 1, 0.02), sparse.eye_array(3), "csr"))
    result = so.lstsq(A, b, preconditioner="multigrid")
    assert result.iterations < 25 and optimality(A, b, result.x) <= 1e-10


def test_a_blur_is_left_to_jacobi():
    blur = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(200, 200))
    A = sparse.vstack([sparse.kron(blur, blur), 0.01 * differences((200, 200), 1)], "csr")
    assert "multigrid" not in str(so.lstsq(A, noisy_side(A)).plan)


def test_an_indefinite_stencil_is_found_out():
    N, b = gallery.poisson_2d(160) - 0.01 * sparse.eye_array(160**2), np.ones(160**2)
    result = so.solve(N, b)
    assert "proved indefinite" in str(result.plan) and residual(N, b, result.x) <= 1e-10
