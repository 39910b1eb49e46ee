"""Right-hand sides that A fits exactly, such as a constant, must not look like ill-conditioning."""

import numpy as np
import pytest
from scipy import sparse
from truth import dummies, optimality, residual, rng

import sparseopt as so


def assert_only_iterated(result):
    assert result.converged and result.method == "cgls"
    assert not any("ill-conditioned" in each.message for each in result.columns or [result])


def test_a_constant_beside_covariates_leaves_no_residual_at_all():
    effects = dummies(np.arange(32_000) // 8), dummies(rng().integers(0, 900, 32_000))
    A = sparse.hstack([*effects, rng(1).standard_normal((32_000, 3))], "csr")
    result = so.lstsq(A, b := np.ones(32_000))
    assert_only_iterated(result)
    assert residual(A, b, result.x) < 1e-14


@pytest.mark.parametrize(
    ("size", "power", "columns", "seed"), [(2**17, 0, 1, 4), (2**17, 0.5, 4, 0), (2**18, 0.5, 1, 4)]
)
def test_an_iteration_that_ends_at_one_stroke(size, power, columns, seed):
    """Series and their sums at nine levels: A'A has ten eigenvalues, and the sums are long."""
    sums = [dummies(np.arange(size) // span).T / (span / 2) ** power for span in 2 * 4 ** np.r_[:9]]
    A = sparse.vstack([*sums, sparse.eye_array(size)], "csr")
    B = A[:, rng(seed).integers(0, size, columns)].toarray()
    result = so.lstsq(A, B, memory_limit=1200 * size)
    assert_only_iterated(result)
    assert residual(A, B, result.x) < 1e-10


def test_exact_and_inexact_columns_together_have_their_rate_read():
    blur = sparse.diags_array([0.1, 0.25, 0.3, 0.25, 0.1], offsets=range(-2, 3), shape=(150, 150))
    A = sparse.vstack([sparse.kron(blur, blur), 0.15 * sparse.eye_array(150**2)], "csr")
    A = A[:, rng().permutation(150**2)].sorted_indices()
    B = A @ rng(1).standard_normal((A.shape[1], 4))
    B[:, :2] = rng(2).standard_normal((len(B), 2))
    result = so.lstsq(A, B)
    assert_only_iterated(result)
    assert "several columns at once" in str(result.plan) and result.preconditioner == "jacobi"
    assert max(optimality(A, b, x) for b, x in zip(B.T, result.x.T, strict=True)) <= 1e-10
