"""A factor of singular normal equations must still notice the small singular values."""

import numpy as np
import pytest
from scipy import sparse
from truth import norm, random_sparse, rng, with_spectrum

import sparseopt as so
from sparseopt._ext.conditioning import Conditioning
from sparseopt._ext.csr import CsrOperator
from sparseopt._matrix import Compressed
from sparseopt._problems.least_squares import NULL_LEVEL


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize("gap", [1e-3, 1e-4, 3e-5, 1e-5, 3e-6])
@pytest.mark.parametrize("seed", range(3))
def test_repeated_columns_do_not_cut_the_refinement_of_a_near_twin_short(seed, gap, method):
    B, b = random_sparse(600, 200, 0.02, seed).toarray(), rng(9).standard_normal(600)
    difference = rng(seed).standard_normal(600) * (B[:, 0] != 0)
    A = sparse.csr_array(np.column_stack([B, B[:, 5:45], B[:, 0] + gap * difference]))
    basis = np.column_stack([B, difference])
    result = so.lstsq(A, b, method=method)
    assert result.converged and result.method == "cholesky"
    assert np.abs(A @ result.x - basis @ np.linalg.lstsq(basis, b)[0]).max() < 1e-7


@pytest.mark.parametrize("noise", [0.0, 1e2, 1e3])
@pytest.mark.parametrize(("least", "is_resolved"), [(0.5, True), (2e-11, False)])
def test_noise_along_a_null_vector_hides_no_singular_value(least, is_resolved, noise):
    """Woodbury's formula for dense rows adds such noise."""
    A = with_spectrum(60, 20, [*np.ones(18), least])
    A /= np.linalg.norm(A, axis=0)
    _, values, V = np.linalg.svd(A)
    gains = np.where(values > 1e-7, values, np.inf) ** -2

    def inverse(g):
        return V.T @ (gains * (V @ g)) + noise * norm(g) * V[-1]

    operator = CsrOperator(Compressed.from_scipy(sparse.csr_array(A)), 1)
    assert Conditioning(operator, np.ones(20), inverse, NULL_LEVEL).resolved == is_resolved
