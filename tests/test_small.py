"""Small problems skip the planner. They must get what it would have given them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import (
    assert_truthful,
    grid_laplacian,
    norm,
    random_sparse,
    random_spd,
    relative_error,
    residual,
    ridge,
    rng,
    with_spectrum,
)

import sparseopt as so
from sparseopt._direct.cholesky import Cholesky
from sparseopt._dispatch.planner import Planner
from sparseopt._ext.envelope import NormalEnvelope
from sparseopt._matrix import Compressed
from sparseopt._problems.sources import Gram


@pytest.fixture
def no_planner(monkeypatch):
    monkeypatch.setattr(Planner, "__init__", None)


def tree(size):
    """Definite, with a wide band but no fill in a good order."""
    children = np.arange(1, size)
    edges = sparse.csr_array(
        (np.ones(size - 1), (children, rng().integers(children))), (size, size)
    )
    edges = edges + edges.T
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=0) + 0.01) - edges)


@pytest.mark.parametrize(
    ("A", "backend"),
    [
        (grid_laplacian(5) + sparse.eye_array(25), "the band kernel"),
        (random_spd(100), "the envelope kernel"),
        (tree(800), "the built-in kernel"),
    ],
    ids=["band", "envelope", "tree"],
)
def test_a_small_system_is_factored_at_once(A, backend, no_planner):
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b)
    assert result.plan.backend == backend and result.routes == ((0, "cholesky"),)
    assert relative_error(result.x, np.linalg.solve(A.toarray(), b)) < 1e-11
    assert result.history.tolist() == [1.0, result.optimality] and result.iterations == 1
    assert result.x.flags.owndata


def with_dense_rows(A, count, weight=1.0):
    A = sparse.vstack([A, weight * rng().random((count, A.shape[1]))], "csr")
    return A, rng(1).standard_normal(A.shape[0])


@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize(("count", "weight"), [(1, 1.0), (5, 10.0)])
def test_a_few_dense_rows_stay_in_a_small_factor(count, weight, damp, no_planner):
    A, b = with_dense_rows(random_sparse(400, 120, 0.03), count, weight)
    result = so.lstsq(A, b, damp=damp)
    assert result.method == "cholesky" and result.plan.estimates["dense_rows"] == 0
    assert relative_error(result.x, ridge(A.toarray(), b, damp)) < 1e-10


@pytest.mark.parametrize("side", [18, 30])
def test_a_dense_row_that_would_fill_a_band_is_set_apart(side):
    A, b = with_dense_rows(grid_laplacian(side) + sparse.eye_array(side**2), 1)
    result = so.lstsq(A, b)
    assert result.plan.estimates["dense_rows"] == 1
    assert relative_error(result.x, ridge(A.toarray(), b, 0.0)) < 1e-9


@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize(("shape", "method"), [((30, 8), "qr"), ((400, 120), "cholesky")])
def test_small_least_squares_with_weights_and_damping(shape, method, damp, no_planner):
    A, b = random_sparse(*shape, 4 / shape[1]), rng(1).standard_normal(shape[0])
    roots = 1e3 * rng(2).random(shape[0])
    result = so.lstsq(A, b, weights=roots**2, damp=1e3 * damp)
    expected = ridge(roots[:, None] * A.toarray(), roots * b, 1e3 * damp)
    assert result.method == method and relative_error(result.x, expected) < 1e-11
    assert result.residual_norm == pytest.approx(norm(roots * (b - A @ expected)), rel=1e-12)


@given(
    st.integers(1, 150), st.integers(0, 200), st.integers(0, 9), st.booleans(), st.integers(0, 99)
)
def test_the_result_is_that_of_a_prepared_solver(cols, extra_rows, decades, has_twins, seed):
    A = random_sparse(cols + extra_rows + 1, cols, min(3 / cols, 1), seed)
    A = A @ sparse.diags_array(10.0 ** (decades * rng(seed).random(cols)))
    A = sparse.hstack([A, A[:, [0]]], "csr") if has_twins else A
    b = rng(seed).standard_normal(A.shape[0])
    quick, planned = so.lstsq(A, b), so.LeastSquares(A).solve(b)
    assert quick.converged and norm(A @ (quick.x - planned.x)) <= 1e-8 * norm(b)
    assert_truthful(quick, A, b)
    assert ("rank deficient" in quick.message) == has_twins
    assert quick.plan.steps[0] == planned.plan.steps[0]
    assert quick.plan.estimates.keys() >= planned.plan.estimates.keys() - {
        "factor_entries",
        "factor_flops",
    }


def test_a_small_matrix_whose_factor_fills_is_iterated_on():
    B = sparse.random_array((1000, 1000), density=0.004, rng=0)
    A, b = sparse.csr_array(B + B.T + 100 * sparse.eye_array(1000)), np.ones(1000)
    result = so.solve(A, b)
    assert result.method == "cg" and residual(A, b, result.x) <= 1e-10


def test_what_the_normal_equations_lose_still_goes_to_qr():
    A = sparse.csr_array(with_spectrum(150, 50, np.logspace(0, -9, 50)))
    x = rng().standard_normal(50)
    result = so.lstsq(A, A @ x)
    assert result.method == "qr" and relative_error(result.x, x) < 1e-6


def test_a_system_that_the_first_factor_cannot_solve_is_handed_on_with_it(monkeypatch):
    A, orderings, order = tree(800), [], Cholesky.order
    A = sparse.csr_array(A - sparse.diags_array(A.sum(axis=0)))

    def counted(self, *limits):
        orderings.append(self.analysis is None)
        return order(self, *limits)

    monkeypatch.setattr(Cholesky, "order", counted)
    with pytest.warns(so.ConvergenceWarning, match="inconsistent"):
        result = so.solve(A, np.ones(800))
    assert result.status is so.Status.INCONSISTENT and sum(orderings) == 1
    assert "Ordered by" in str(result.plan) and "Kept" not in str(result.plan)


def test_an_indefinite_matrix_with_a_positive_diagonal():
    A = sparse.csr_array(grid_laplacian(9) - 1.3 * sparse.eye_array(81))
    result = so.solve(A, np.arange(81.0))
    assert result.method == "lu" and residual(A, np.arange(81.0), result.x) <= 1e-10


@given(st.integers(1, 70), st.integers(0, 60), st.sampled_from([0.0, 0.5]), st.integers(0, 99))
def test_the_normal_envelope_inverts_the_normal_matrix(cols, rows, damp, seed):
    A = random_sparse(rows + 1, cols, min(3 / cols, 1), seed)
    A = sparse.csr_array(A @ sparse.diags_array(10.0 ** rng(seed).uniform(-4, 4, cols)))
    A.sort_indices()
    normal = (A.T @ A).toarray() + damp**2 * np.eye(cols)
    diagonal = np.where(normal.diagonal() > 0, normal.diagonal(), 1.0)
    factor = NormalEnvelope(Compressed.from_scipy(A).standard(), diagonal**-0.5)
    assert factor.factorize(1.0) and factor.factorize(0.01)
    np.fill_diagonal(normal, 1.01 * diagonal)
    x = rng(seed).standard_normal(cols) / np.sqrt(diagonal)
    assert norm(np.sqrt(diagonal) * (factor.solve(normal @ x) - x)) < 1e-11


def test_short_rows_are_summed_straight_into_the_factor(monkeypatch, no_planner):
    monkeypatch.setattr(Gram, "_form", None)
    A, b = random_sparse(600, 200, 0.012), rng(1).standard_normal(600)
    result = so.lstsq(A, b, damp=0.1)
    assert result.plan.backend == "the envelope kernel"
    assert relative_error(result.x, ridge(A.toarray(), b, 0.1)) < 1e-11
