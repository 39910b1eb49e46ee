"""The minimum norm through a basis of a small null space, against dense LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, dense, may_not_converge, norm, random_sparse, relative_error, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._input import arguments
from sparseopt._problems import transposes
from sparseopt._problems.least_squares import LeastSquaresProblem

ROUTES = [
    {"method": "cholesky"},
    {"method": "lsmr", "preconditioner": "jacobi"},
    {"method": "cgls", "preconditioner": "ichol"},
]


@pytest.fixture
def no_transpose(monkeypatch):
    monkeypatch.setattr(transposes, "transposed", None)


def effects(rows, sizes):
    """Dummies with skewed counts: a null vector for each set but one, and some empty columns."""
    levels = [(size * rng(size).random(rows) ** 3).astype(int) for size in sizes]
    return sparse.hstack(
        [
            sparse.eye_array(size + 1, format="csr")[level]
            for size, level in zip(sizes, levels, strict=True)
        ],
        "csr",
    )


def least_norm(A, b):
    return np.linalg.lstsq(dense(A), b, rcond=1e-12)[0]


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_fixed_effects_need_no_problem_of_the_transpose(route, no_transpose):
    A, B = effects(6000, [200, 20, 2]), rng().standard_normal((6000, 2))
    A = A @ sparse.diags_array(1.0 + np.arange(A.shape[1]) % 2)  # so that they must be solved for
    solver = so.LeastSquares(A, min_norm=True, **route)
    first, second = (solver.solve(b) for b in B.T)
    assert relative_error(np.column_stack([first.x, second.x]), least_norm(A, B)) < 1e-10
    assert first.converged and second.converged and second.iterations < first.iterations / 2


@pytest.mark.parametrize("route", ROUTES, ids=str)
@pytest.mark.parametrize("repeats_a_column", [False, True])
def test_the_constants_of_effects_are_known_without_a_solve(route, repeats_a_column, no_transpose):
    A, b = effects(6000, [200, 20, 2]), rng().standard_normal(6000)
    covariate = 30 * rng(1).standard_normal((6000, 1))
    A = sparse.hstack([np.full((6000, 1), 3.0), A, *[covariate] * (1 + repeats_a_column)], "csr")
    A = sparse.diags_array(rng(2).uniform(1, 2, 6000)) @ A
    result = so.lstsq(A, b, min_norm=True, **route)
    assert result.converged and relative_error(result.x, least_norm(A, b)) < 1e-10
    assert result.iterations <= 3 * so.lstsq(A, b, **route).iterations + 4


@given(st.integers(0, 999), st.sampled_from([0.0, 1e-9, 1.0]), st.booleans())
def test_every_gauge_is_a_null_vector(seed, change, is_network):
    """One changed row, which the sample will miss, takes a null vector away."""
    A = gallery.gradient_2d(60)[0] if is_network else effects(20_000, [30 + seed % 50, 9])
    A.data[rng(seed).integers(A.nnz)] *= 1 + change
    found = LeastSquaresProblem(compressed(A), 0.0, arguments.resources(1, None)).gauges
    assert len(found) == (0 if change else 1)
    for v in found:
        assert np.linalg.norm(v) == pytest.approx(1) and np.abs(A @ v).max() < 1e-14


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_a_column_that_repeats_in_other_units(route, no_transpose):
    B, b = random_sparse(400, 60, 0.1), rng().standard_normal(400)
    units = 2.0 ** rng(1).integers(0, 40, 60)
    A = sparse.hstack([B @ sparse.diags_array(units), B[:, [0]] * (3 * units[0])], "csr")
    x = np.append(least_norm(B, b) / units, 0.0)
    x[[0, 60]] = x[0] * np.array([0.1, 0.3])  # the least with x_0 + 3 x_60 as it was
    result = so.lstsq(A, b, min_norm=True, **route)
    assert result.converged and relative_error(result.x, x) < 1e-9


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_a_large_null_space_is_left_to_the_projection(route):
    B, b = random_sparse(500, 60, 0.1), rng().standard_normal(500)
    A = sparse.hstack([B, 30 * B], "csr")
    result = so.lstsq(A, b, min_norm=True, **route)
    assert result.converged and relative_error(result.x, least_norm(A, b)) < 1e-9


def test_a_small_singular_value_is_not_taken_for_zero():
    B = dense(random_sparse(300, 40, 0.2))
    B[:, 0] = B[:, 1] + 1e-6 * B[:, 0]
    A, x = sparse.csr_array(B * np.logspace(0, 2, 40)), rng().standard_normal(40)
    result = so.lstsq(A, A @ x, min_norm=True, method="cholesky")
    assert result.converged and relative_error(result.x, x) < 1e-6


def test_a_preconditioner_that_reaches_an_empty_column():
    B, b = random_sparse(300, 40, 0.2) * np.logspace(0, 2, 40), rng().standard_normal(300)
    A = sparse.hstack([B, sparse.csr_array((300, 1))], "csr")
    M = np.linalg.inv(dense(A.T @ A) + np.eye(41) + 1)
    result = so.lstsq(A, b, min_norm=True, method="lsmr", preconditioner=M)
    assert result.converged and relative_error(result.x, least_norm(A, b)) < 1e-9


def test_a_callback_can_stop_the_search_for_one_solve(no_transpose):
    A, b = effects(6000, [200, 20, 2]), rng().standard_normal(6000)
    steps, seen = so.lstsq(A, b, **ROUTES[1]).iterations + 15, []
    solver = so.LeastSquares(A, min_norm=True, **ROUTES[1])
    result = solver.solve(b, callback=lambda x: seen.append(x) or len(seen) >= steps)
    assert result.status is so.Status.STOPPED and result.iterations == steps
    assert relative_error(A @ seen[-1], A @ least_norm(A, b)) < 1e-9
    assert relative_error(solver.solve(b).x, least_norm(A, b)) < 1e-9


def nearly_dependent(seed):
    """Two columns all but equal, two equal but for their units, and the null vector."""
    random = rng(seed)
    B = random.integers(-4, 5, (80, 20)) * (random.random((80, 20)) < 0.25) + 6 * np.eye(80, 20)
    B[:, 0] = B[:, 1] + 2.0 ** -random.integers(20, 36) * B[:, 0]
    units, null = 2.0 ** random.integers(0, 30, 21), np.zeros(21)
    null[[5, 20]] = 1 / units[5], -1 / units[20]
    A = sparse.csr_array(np.column_stack([B, B[:, 5]]) * units)
    return A, B @ random.standard_normal(20), null / norm(null)


@pytest.mark.parametrize("route", [{}, *ROUTES], ids=str)
def test_a_null_vector_that_a_small_singular_value_has_turned_is_not_trusted(route):
    for seed in range(30):
        A, b, null = nearly_dependent(seed)
        with may_not_converge():
            result = so.lstsq(A, b, min_norm=True, **route)
        if result.converged and "sensitive to rounding" not in result.message:
            assert abs(null @ result.x) < 1e-6 * norm(result.x)
