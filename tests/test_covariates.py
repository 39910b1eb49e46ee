"""Fixed effects with dense covariates, against the partialled-out regression by dense LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, dense, dummies, random_sparse, rng

import sparseopt as so
from sparseopt._direct.sparse_qr import has_spqr
from sparseopt._ext import dense_columns
from sparseopt._ext.effects import Effects
from sparseopt._input import arguments
from sparseopt._problems.least_squares import LeastSquaresProblem
from sparseopt._routes.dense_block import DenseBlock

ROWS, WORKERS, FIRMS = 30_000, 3_000, 900
WORKER, FIRM = np.arange(ROWS) // 10, rng().integers(0, FIRMS, ROWS)


EFFECTS = sparse.hstack([dummies(WORKER), dummies(FIRM)], "csr")


def design(X):
    return sparse.hstack([EFFECTS, sparse.csr_array(X)], "csr")


def within_workers(Z):
    grouped = Z.reshape(WORKERS, 10, -1)
    return (grouped - grouped.mean(axis=1, keepdims=True)).reshape(Z.shape)


def coefficients(X, b):
    """Of X, once both effects are projected out (Frisch and Waugh)."""
    W, F = dummies(WORKER), dummies(FIRM)[:, 1:]
    between = W.T @ F
    gram = dense(F.T @ F - between.T @ between / 10)
    Z = within_workers(np.column_stack([X, b]))
    Z -= within_workers(F @ np.linalg.solve(gram, F.T @ Z))
    return np.linalg.lstsq(Z[:, :-1], Z[:, -1], rcond=1e-15)[0]


def covariates(kind, closeness=0.0):
    random = rng(1)
    X = random.standard_normal((ROWS, 4))
    if kind == "powers":
        X = np.vander(1 + random.random(ROWS), 5)[:, :-1]
    elif kind == "near each other":
        X[:, 0] = X[:, 1] + closeness * X[:, 0]
    elif kind == "near an effect":
        X[:, 0] = random.standard_normal(WORKERS)[WORKER] + closeness * X[:, 0]
    return X, X.sum(axis=1) + random.standard_normal(ROWS)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("kind", ["powers", "near each other", "near an effect"])
def test_correlated_covariates_cost_at_most_a_step_each(kind, reverse):
    X, b = covariates(kind, 1e-2)
    A = design(X)[:, ::-1].sorted_indices() if reverse else design(X)
    result = so.lstsq(A, b)
    assert result.converged and "exact block for 4 dense columns" in str(result.plan)
    plain, alone = (so.lstsq(M, b, preconditioner="jacobi").iterations for M in (A, EFFECTS))
    assert result.iterations <= alone + X.shape[1] < plain
    found = result.x[3::-1] if reverse else result.x[-4:]
    np.testing.assert_allclose(found, coefficients(X, b), rtol=1e-4)


@pytest.mark.parametrize("closeness", [1e-6, 1e-7, 1e-8])
@pytest.mark.parametrize("kind", ["near each other", "near an effect"])
def test_a_nearly_dependent_covariate_is_noticed(kind, closeness):
    X, b = covariates(kind, closeness)
    result = so.lstsq(design(X), b)
    assert result.converged
    np.testing.assert_allclose(result.x[-4], coefficients(X, b)[0], rtol=1e-3)


def test_a_mild_dependence_does_not_hide_a_severe_one():
    G = rng(1).standard_normal((ROWS, 4))
    X = np.column_stack([G[:, 1] + 1e-10 * G[:, 0], G[:, 1], G[:, 2], G[:, 2] + 1e-3 * G[:, 3]])
    result = so.lstsq(design(X), rng(2).standard_normal(ROWS), memory_limit=5e6)
    assert result.converged and "ill-conditioned" in result.message


@pytest.mark.parametrize("degree", [10, 12])
def test_high_powers_show_their_least_singular_value(degree):
    """Their weakest directions are all lost in the forming of the block, and come out mixed."""
    X = np.vander(1 + rng(1).random(ROWS), degree + 1)[:, :-1]
    problem = LeastSquaresProblem(compressed(design(X)), 0.0, arguments.resources(1, None))
    columns, workers = list(range(WORKERS + FIRMS, problem.shape[1])), range(WORKERS)
    least = np.linalg.svd(within_workers(X / np.linalg.norm(X, axis=0)), compute_uv=False)[-1]
    seen = DenseBlock(problem, columns, workers, workers, 1).least_singular_value
    assert seen < 10 * max(least, 1e-11)


def test_a_quadratic_in_the_year_is_resolved_without_a_factorization():
    year = rng(1).integers(1990, 2020, ROWS).astype(float)
    X, b = np.column_stack([year, year**2]), rng(2).standard_normal(ROWS)
    result = so.lstsq(design(X), b)
    assert result.converged and result.method == "cgls"
    np.testing.assert_allclose(result.x[-2:], coefficients(X, b), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"damp": 1e-5}, {"weights": 1 + rng(2).random(ROWS)}])
def test_redundant_covariates_are_no_cause_for_a_factorization(options):
    X, b = covariates("powers")
    redundant = np.column_stack([np.full(ROWS, 0.1), X[:, 0] + X[:, 1], np.cos(WORKER)])
    result = so.lstsq(A := design(np.column_stack([X, redundant])), b, **options)
    assert result.converged and result.method == "cgls" and np.abs(result.x).max() < 1e3
    exact = so.lstsq(design(X), b, method="cholesky", **options)
    np.testing.assert_allclose(A @ result.x, design(X) @ exact.x, atol=1e-5)


def test_several_right_sides_share_the_block():
    X, b = covariates("powers")
    result = so.lstsq(design(X), np.column_stack([b, b**2]))
    assert result.converged and result.method == "cgls" and result.iterations < 30
    np.testing.assert_allclose(result.x[-4:, 1], coefficients(X, b**2), rtol=1e-4)


@given(st.integers(1, 4), st.booleans(), st.sampled_from([np.int32, np.int64]), st.integers(0, 99))
def test_the_block_is_inverted_exactly(count, reverse, index, seed):
    random = rng(seed)
    X = random.standard_normal((700, count)) + 1
    X[random.random(X.shape) < 0.03] = 0
    effect = dummies(random.permutation(700) % 30).multiply(random.random((700, 1)) + 1)
    others = sparse.hstack([dummies(np.arange(700) % 3), random_sparse(700, 2, 0.1)])
    A = sparse.hstack([effect, sparse.csr_array(X), others], "csr")
    in_block = np.arange(A.shape[1]) < 30 + count
    if reverse:
        A, in_block = A[:, ::-1].sorted_indices(), in_block[::-1]
    matrix = compressed(A, index)
    problem = LeastSquaresProblem(matrix, 0.5 * (seed % 2), arguments.resources(1, None))
    effect, columns = Effects(matrix, 1).largest(1)[0], dense_columns.find(matrix)
    assert sorted([*effect, *columns]) == np.flatnonzero(in_block).tolist()
    gram = dense(A.T @ A) + problem.damp**2 * np.eye(A.shape[1])
    kept = gram * (np.outer(in_block, in_block) | np.eye(A.shape[1], dtype=bool))
    v = random.standard_normal(A.shape[1])
    found = DenseBlock(problem, columns, effect, effect, 1).inverse().multiply(kept @ v)
    np.testing.assert_allclose(found, v, atol=1e-5)


@pytest.mark.parametrize("periods", [2, 3, 5, 7])
def test_the_dummy_of_a_period_is_not_taken_for_a_dense_column(periods):
    assert not dense_columns.find(compressed(dummies(np.arange(40 * 105) % periods)))


def test_an_answer_that_sparse_qr_cannot_resolve_says_so():
    if not has_spqr():
        pytest.skip("needs SPQR")
    X = np.vander(1 + rng(1).random(12_000), 13)[:, :-1]
    effects = dummies(np.arange(12_000) // 8), dummies(rng().integers(0, 250, 12_000))
    A, b = sparse.hstack([*effects, sparse.csr_array(X)], "csr"), rng(2).standard_normal(12_000)
    result = so.lstsq(A, b, method="qr", memory_limit=1.2e8)  # too little for dense QR
    assert result.method == "qr" and "too ill-conditioned even for QR" in result.message


@pytest.mark.parametrize("gap", [1e-9, 1e-11])
@pytest.mark.parametrize("has_null_vector", [False, True])
def test_sparse_qr_is_accurate_or_says_so_when_b_fits_exactly(gap, has_null_vector, backends):
    random = rng()
    effects = [dummies(random.integers(0, levels, 4000)) for levels in (400, 100)]
    X = random.standard_normal((4000, 3))
    X[:, 2] = X[:, 1] + gap * X[:, 2]
    A = sparse.hstack([effects[0], effects[1][:, 1 - has_null_vector :], X], "csr")
    x = random.standard_normal(A.shape[1])
    result = so.lstsq(A, A @ x, method="qr", memory_limit=2.6e7)
    assert result.plan.backend != "LAPACK"
    assert ("too ill-conditioned" in result.message) == (gap < 1e-10)
    assert gap < 1e-10 or np.allclose(result.x[-3:], x[-3:], rtol=0, atol=1e-13 / gap)
