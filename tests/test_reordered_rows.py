"""Square systems whose equations come in another order than their unknowns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import grid_laplacian, norm, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery

N = 3600
ORDER, X = rng().permutation(N), rng(1).standard_normal(N)
WIND = sparse.eye_array(N) - sparse.eye_array(N, k=-1)


def is_reordered(result):
    return "brought to its diagonal" in str(result.plan)


@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_the_work_is_that_of_the_natural_order(strength):
    A = sparse.csr_array(gallery.poisson_2d(60) + strength * WIND)
    natural, result = so.solve(A, A @ X), so.solve(A[ORDER], A[ORDER] @ X)
    assert result.converged and is_reordered(result) and not is_reordered(natural)
    assert (result.method, result.iterations) == (natural.method, natural.iterations)
    assert relative_error(result.x, X) < 1e-7 and len(result.history) == result.iterations + 1


def test_other_types_a_start_columns_and_an_update():
    A = sparse.csr_array(grid_laplacian(60) + WIND)[ORDER]
    given_values, b = A.data.copy(), A @ X
    assert relative_error(so.solve(A.astype("f"), b.astype("f")).x, X) < 1e-3
    assert relative_error(so.solve(1j * A, b).x, -1j * X) < 1e-7
    assert relative_error(so.solve(A, b, x0=X + 1).x, X) < 1e-7
    units = np.where(np.arange(N) % 7, 1.0, 1e15)
    assert relative_error(so.solve(sparse.diags_array(units) @ A, units * b).x, X) < 1e-7
    prepared = so.LinearSystem(A)
    prepared.update(2 * A)
    assert relative_error(prepared.solve(np.outer(b, [2, 0, 4])).x, np.outer(X, [1, 0, 2])) < 1e-7
    assert np.array_equal(A.data, given_values)


def test_the_certificate_is_in_the_callers_order():
    G, weights = gallery.gradient_2d(60)[0], rng().uniform(1, 2, N)
    A = sparse.csr_array(sparse.diags_array(weights) @ G.T @ G)[ORDER]
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(A, X + 1)
    assert result.status is so.Status.INCONSISTENT and is_reordered(result)
    assert relative_error(result.certificate, 1 / weights[ORDER] / norm(1 / weights)) < 1e-5


@given(st.integers(0, 10**6), st.sampled_from([0, 1, None]))
def test_random_patterns_that_dominate_by_columns_by_rows_or_not_at_all(seed, axis):
    R = sparse.random_array((500, 500), density=0.01, rng=rng(seed))
    R.data = 10 ** rng(seed).uniform(-2, 1, R.nnz)
    diagonal = np.full(500, 3.0) if axis is None else 0.1 + R.sum(axis=axis)
    A = sparse.csr_array(R + sparse.diags_array(diagonal))[rng(seed).permutation(500)]
    result = so.solve(A, b := A @ X[:500])
    assert result.converged and residual(A, b, result.x) <= 1e-10
    assert is_reordered(result) == (axis is not None)
