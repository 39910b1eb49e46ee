"""Several fields on a grid, and extra unknowns beside it: how they are found, and whole solves."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_grid_multigrid import gridding, is_on_grid, noisy_side
from truth import compressed, dense, norm, optimality, relative_error, residual, rng, symmetric

import sparseopt as so
from perf import surfaces
from sparseopt._dispatch import grid_outlook
from sparseopt._ext.grid_parts import far_ends, principal_block
from sparseopt._matrix import Compressed
from sparseopt._preconditioners.grid_blocks import grid_inverse

SHAPE = 150, 171


def coupled(A, number, is_interleaved):
    """The rows of data each see a random mix of the fields."""
    is_data = np.diff(A.indptr) == 1
    mixes = rng(3).standard_normal((number, np.count_nonzero(is_data)))
    data = sparse.hstack([sparse.diags_array(mix) @ A[is_data] for mix in mixes])
    whole = sparse.vstack([data, sparse.block_diag([A[~is_data]] * number)], "csr")
    order = np.arange(whole.shape[1]).reshape(number, -1).T.ravel()
    return whole[:, order] if is_interleaved else whole


def with_extras(A, count, *, first=False, as_dummies=False):
    """They belong to the rows of data, which come first."""
    rows = np.argmax(np.diff(A.indptr) != A.indptr[1])
    values = np.eye(count)[np.arange(rows) % count] if as_dummies else rng(4).random((rows, count))
    extras = sparse.csr_array(values)
    extras.resize(A.shape[0], count)
    return sparse.hstack([extras, A] if first else [A, extras], "csr")


@given(
    st.integers(1, 40), st.integers(0, 40), st.integers(0, 40), st.integers(1, 4), st.integers(0, 9)
)
def test_the_passes_agree_with_dense_indexing(size, start, stop, step, seed):
    N = rng(seed).random((size, size)) * (rng(seed + 1).random((size, size)) < 0.2)
    matrix, unknowns = compressed(sparse.csr_array(N)), slice(start, stop, step)
    expected = np.triu(N[unknowns, unknowns])
    block = Compressed(expected.shape, *principal_block(matrix, unknowns))
    assert np.array_equal(dense(block.to_scipy()), expected)
    rows, columns = np.nonzero(np.triu(N, start + 1))
    assert far_ends(matrix, start) == (max(rows, default=-1), min(columns, default=size))


@pytest.mark.parametrize("shape", [(48, 60), (24, 25, 12)])
@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize("number", [2, 3, 4])
def test_the_fields_are_found_with_their_own_stencils(shape, number, is_interleaved):
    A = coupled(gridding(shape, share=0.05), number, is_interleaved)
    N = sparse.csr_array(A.T @ A)
    layout, _ = grid_outlook.read(symmetric(N), 1, in_parts=True)
    assert len(layout.stencils) == number and 0 < layout.coupling < 0.05
    for field, stencil in enumerate(layout.stencils):
        nodes = np.arange(math.prod(shape))
        own = number * nodes + field if is_interleaved else field * len(nodes) + nodes
        assert stencil.shape[-len(shape) :] == shape
        assert np.array_equal(stencil.planes[0], N.diagonal()[own])


def test_a_grid_that_does_not_suit_the_cycle_is_not_cut_into_fields():
    blur = sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(48, 48))
    y, x = np.mgrid[:48, :48].reshape(2, -1)
    A = gridding((48, 48), share=0.05)
    island = A[A @ (np.hypot(x - 20, y - 30) < 6) == 0]
    for rows in sparse.kron(blur, blur), island:
        N = rows.T @ rows + 1e-9 * sparse.eye_array(48**2)
        assert grid_outlook.read(symmetric(N), 1, in_parts=True) is None


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(("count", "as_dummies"), [(1, False), (5, False), (40, True)])
def test_the_extras_are_eliminated_exactly_and_symmetrically(count, as_dummies, first):
    A = with_extras(gridding((50, 16), share=0.3), count, first=first, as_dummies=as_dummies)
    N = dense(A.T @ A) + 1e-3 * np.eye(A.shape[1])
    matrix = symmetric(N)
    M, detail = grid_inverse(grid_outlook.read(matrix, 1, in_parts=True)[0], matrix)
    B = np.array([*map(M.multiply, np.eye(len(N)))])
    assert f"50 x 16 grid, beside {count} other" in detail
    np.testing.assert_allclose(B, B.T, atol=1e-9 * abs(B).max())
    extras = slice(count) if first else slice(-count, None)
    np.testing.assert_allclose(B @ N[:, extras], np.eye(len(N))[:, extras], atol=1e-4)
    assert np.linalg.eigvalsh(B)[0] > 0


def smooth_data():
    return gridding(SHAPE, share=0.03, weight=0.5)


PROBLEMS = {
    "covariates": lambda: with_extras(smooth_data(), 3),
    "covariates first": lambda: with_extras(smooth_data(), 3, first=True),
    "biases": lambda: with_extras(gridding((32, 33, 34)), 50, as_dummies=True)[:, :-1],
    "colours": lambda: sparse.kron(smooth_data(), sparse.eye_array(3), "csr"),
    "stacked colours": lambda: sparse.block_diag([smooth_data()] * 3, "csr"),
    "velocities": lambda: surfaces.velocities(SHAPE, 0.05)[0],
    "fields and covariates": lambda: with_extras(coupled(smooth_data(), 2, True), 2),
    "colours on a torus": lambda: sparse.kron(
        surfaces.gridding(SHAPE, 0.05, (0, 1))[0], sparse.eye_array(2), "csr"
    ),
    "a cylinder and covariates": lambda: with_extras(surfaces.gridding(SHAPE, 0.1, (1,))[0], 2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_chosen_and_agrees_with_a_factor(name):
    b = noisy_side(A := PROBLEMS[name]())
    result = so.lstsq(A, b, threads=2)
    assert is_on_grid(result) and result.iterations < result.routes[-1][0] + 70
    assert optimality(A, b, result.x) <= 1e-10
    assert relative_error(result.x, so.lstsq(A, b, method="cholesky").x) < 1e-7


def test_a_bias_for_each_track():
    A, b = surfaces.altimetry((250, 260), 100)
    named, exact = so.lstsq(A, b, preconditioner="multigrid"), so.lstsq(A, b, method="cholesky").x
    assert is_on_grid(named) and named.iterations < 100 and relative_error(named.x, exact) < 1e-7
    assert relative_error(so.lstsq(A, b).x, exact) < 1e-7


@pytest.mark.parametrize("name", ["covariates first", "velocities"])
def test_a_square_system(name):
    b = noisy_side(A := PROBLEMS[name]())
    N, b = sparse.csr_array(A.T @ A), A.T @ b
    result = so.solve(N, b, threads=2)
    assert is_on_grid(result) and residual(N, b, result.x) <= 1e-10


def test_biases_that_the_field_could_take_over_stay_moderate():
    b = noisy_side(A := with_extras(smooth_data(), 5, as_dummies=True))
    null = np.r_[np.full(math.prod(SHAPE), 2.0), -np.ones(5)]
    any_x, least = so.lstsq(A, b, preconditioner="multigrid"), so.lstsq(A, b, min_norm=True)
    assert "rank deficient" in so.lstsq(A, b).message
    assert is_on_grid(any_x) and norm(any_x.x) < 3 * norm(least.x)
    assert relative_error(least.x, any_x.x - null * (null @ any_x.x) / (null @ null)) < 1e-7


def surface_beside(covariates, ridge=0.0):
    """Heights at random points (y, x) of the unit square."""
    points = rng(1).random((2000, 2))
    data, C = surfaces.interpolation_at((200, 210), points), np.transpose(covariates(*points.T))
    A, b = surfaces.observed((200, 210), data, surfaces.differences((200, 210), 2))
    extras = sparse.vstack([C, sparse.csr_array((len(b) - len(C), C.shape[1]))])
    A = sparse.block_array([[A, extras], [None, ridge * sparse.eye_array(C.shape[1])]])
    return sparse.csr_array(A), np.r_[b + extras @ (1 / abs(C).max(axis=0)), np.zeros(C.shape[1])]


@pytest.mark.parametrize(
    ("covariates", "ridge"),
    [(lambda y, x: [x**0], 1e-4), (lambda y, x: [x**0, y, x], 1e-4)],
    ids=["offset", "plane"],
)
def test_a_trend_that_only_a_slight_ridge_tells_from_the_field(covariates, ridge):
    """The field can take it over at no cost, so its coefficients are zero."""
    A, b = surface_beside(covariates, ridge)
    result = so.lstsq(A, b, threads=2)
    assert "slow to tell" in str(result.plan) and abs(result.x[200 * 210 :]).max() < 1e-4


@pytest.mark.parametrize(
    "covariates",
    [lambda y, x: [2000 + rng(3).random(len(x))], lambda y, x: [y**2, x**2, x**3]],
    ids=["date", "powers"],
)
def test_normal_equations_whose_field_can_nearly_take_over_a_covariate(covariates):
    A, b = surface_beside(covariates)
    result = so.solve(A.T @ A, A.T @ b, threads=2)
    assert "slow to tell" in str(result.plan)
    assert relative_error(result.x, so.lstsq(A, b, method="cholesky").x) < 1e-4


def test_fields_that_are_all_seen_along_one_line_of_sight():
    """The component across it is zero."""
    data, penalties = surfaces.interpolation(SHAPE, 1500), surfaces.differences(SHAPE, 2)
    bending, b = 30 * sparse.vstack(penalties), surfaces.observed(SHAPE, data, 2 * penalties)[1]
    A = sparse.block_array([[0.6 * data, 0.8 * data], [bending, None], [None, bending]])
    result = so.lstsq(A, b, damp=1e-5, threads=2)
    assert "slow to tell" in str(result.plan)
    assert norm([0.8, -0.6] @ result.x.reshape(2, -1)) < 1e-4 * norm(result.x)


def test_covariates_that_repeat_each_other():
    A = with_extras(smooth_data(), 2)
    A = sparse.hstack([A, A[:, -1:]], "csr")
    result = so.lstsq(A, b := noisy_side(A), preconditioner="multigrid")
    unique = so.lstsq(A[:, :-1], b, method="cholesky").x
    assert is_on_grid(result) and relative_error(A @ result.x, A[:, :-1] @ unique) < 1e-8
    assert norm(result.x) < 2 * norm(unique)


def test_weights_damping_and_updates():
    A = PROBLEMS["covariates"]()
    b, weights = noisy_side(A), np.where(np.diff(A.indptr) == 4, 2.0, 1.0)
    prepared, W = so.LeastSquares(A, weights=weights), sparse.diags_array(weights**0.5)
    for damp in 0.0, 0.01:
        prepared.update(damp=damp)
        result = prepared.solve(b)
        assert is_on_grid(result) and optimality(W @ A, W @ b, result.x, damp) <= 1e-10
