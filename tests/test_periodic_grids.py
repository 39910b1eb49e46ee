"""Grids whose opposite sides are joined: their unrolling against SciPy, and whole solves."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse
from test_grid_multigrid import is_on_grid, noisy_side, samples, stencil
from truth import dense, norm, optimality, relative_error, residual, rng

import sparseopt as so
from perf import surfaces
from sparseopt._ext.operators import Diagonal
from sparseopt._preconditioners.grid_multigrid import grid_cycle

SHAPES = st.tuples(st.integers(12, 21), st.integers(12, 21))
AXES = st.sets(st.integers(-2, -1), min_size=1)


def smoothing(shape, periodic_axes, order=2, share=0.005):
    penalties = surfaces.differences(shape, order, periodic_axes)
    return sparse.vstack([samples(shape, share), *penalties], "csr")


def varying_stencil(shape, periods, is_round, radius, seed):
    """Symmetric, with random links that repeat after the `periods`."""
    random, N = rng(seed), sparse.csr_array((math.prod(shape),) * 2)
    for offset in itertools.product(range(-radius, radius + 1), repeat=len(shape)):
        links = random.random(periods)[np.ix_(*map(np.mod, map(np.arange, shape), periods))]
        if np.abs(offset).sum() <= 1 or random.random() < 0.2:
            shifts = [
                np.roll(np.eye(n), k, axis=1) if wraps else np.eye(n, k=k)
                for n, k, wraps in zip(shape, offset, is_round, strict=True)
            ]
            shift = functools.reduce(sparse.kron, map(sparse.csr_array, shifts))
            N += sparse.diags_array(links.ravel()) @ shift
    return sparse.csr_array(N + N.T)


@example((12, 13, 14), {-3, -2, -1}, 1, 0, 3)
@example((9, 13, 8), {-2}, 2, 1, 1)
@example((14, 8, 12), {-3, -1}, 2, 2, 1)
@given(SHAPES, AXES, st.integers(1, 2), st.integers(0, 99), st.sampled_from([1, 3]))
def test_the_unrolled_stencil_goes_on_into_the_second_turn(shape, axes, radius, seed, threads):
    is_round = [axis in axes for axis in range(-len(shape), 0)]
    found = stencil(varying_stencil(shape, shape, is_round, radius, seed), threads)
    extents = found.shape[-len(shape) :]
    assert found.periods[-len(shape) :] == shape
    assert np.array_equal(np.greater(extents, shape), is_round)
    expected = varying_stencil(extents, shape, [False] * len(shape), radius, seed)
    assert np.array_equal(found.dense(), dense(expected))


@pytest.mark.parametrize("shape", [(40, 41), (41, 40), (12, 300), (300, 12), (12, 13, 14)])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_box_is_found_where_several_extents_divide_the_size(shape, order):
    for axes in (0,), (1,), (0, 1, 2):
        A = smoothing(shape, axes, order)
        assert stencil(A.T @ A).periods[-len(shape) :] == shape


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("shape", "axes"), [((300, 311), (1,)), ((41, 45, 50), (0, 1, 2))])
def test_the_copies_of_a_node_count_as_one(shape, axes, threads):
    A = smoothing(shape, axes)
    found, v = stencil(A.T @ A, threads), rng().standard_normal(A.shape[1])
    diagonal = found.folding(Diagonal(found.planes[0].copy(), threads))
    assert relative_error(diagonal.multiply(v), (A.T @ A).diagonal() * v) < 1e-15


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(("shape", "axes"), [((13, 8), (0,)), ((9, 21), (1,)), ((12, 15), (0, 1))])
def test_the_folded_cycle_is_symmetric_and_close_to_the_inverse(shape, axes, order):
    A = smoothing(shape, axes, order)
    N = dense(A.T @ A) + np.eye(A.shape[1])
    found = stencil(N)
    B = np.array([*map(found.folding(grid_cycle(found)).multiply, np.eye(len(N)))])
    np.testing.assert_allclose(B, B.T, atol=1e-9 * abs(B).max())
    root = np.linalg.cholesky(N)
    eigenvalues = np.linalg.eigvalsh(root.T @ B @ root)
    assert eigenvalues[0] > 0.3 and eigenvalues[-1] < 2


GRIDS = {
    "cylinder": ((151, 200), (1,), 2),
    "cylinder along the slow axis": ((200, 151), (0,), 2),
    "torus": ((171, 180), (0, 1), 2),
    "sixth order": ((171, 180), (0, 1), 3, 0.02),
    "solid": ((30, 33, 40), (2,), 2),
}


@pytest.mark.parametrize("name", GRIDS)
def test_it_is_chosen_and_agrees_with_a_factor(name):
    b = noisy_side(A := smoothing(*GRIDS[name]))
    result = so.lstsq(A, b)
    assert is_on_grid(result) and "periodic" in result.plan.steps[-1] and result.iterations < 70
    assert optimality(A, b, result.x) <= 1e-10
    assert relative_error(result.x, so.lstsq(A, b, method="cholesky").x) < 1e-7


def test_a_slow_start_is_waited_out_and_the_answer_is_the_fourier_transforms():
    shape = 36, 40, 44
    A = sparse.vstack(surfaces.differences(shape, 2, (0, 1, 2)))
    N, b = 1e6 * (A.T @ A) + sparse.eye_array(A.shape[1]), rng().standard_normal(A.shape[1])
    waves = np.ix_(*[16 * np.sin(np.pi * np.arange(n) / n) ** 4 for n in shape])
    exact = np.fft.ifftn(np.fft.fftn(b.reshape(shape)) / (1e6 * sum(waves) + 1)).real
    result = so.solve(N, b, rtol=1e-9)
    assert is_on_grid(result) and residual(N, b, result.x) <= 1e-9
    assert relative_error(result.x, exact.ravel()) < 1e-7


def test_the_constant_of_a_singular_torus_stays_moderate():
    A = sparse.vstack(surfaces.differences((150, 171), 2, (0, 1)), "csr")
    b = noisy_side(A)
    any_x, least = so.lstsq(A, b), so.lstsq(A, b, min_norm=True)
    assert is_on_grid(any_x) and norm(any_x.x) < 3 * norm(least.x)
    assert relative_error(least.x, any_x.x - any_x.x.mean()) < 1e-7


def test_a_series_with_a_seasonal_lag_is_a_twisted_cylinder():
    size, season = 200 * 168, 168
    step, lag = (
        sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, k, 2 * k], shape=(size - 2 * k, size))
        for k in (1, season)
    )
    A = sparse.vstack([samples((size,), 0.02), step, lag], "csr")
    result = so.lstsq(A, b := noisy_side(A))
    assert is_on_grid(result) and result.iterations < 50
    assert relative_error(result.x, so.lstsq(A, b, method="cholesky").x) < 1e-7
