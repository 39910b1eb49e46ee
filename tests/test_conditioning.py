"""A factor of singular normal equations must still notice the small singular values."""

import numpy as np
import pytest
from scipy import sparse
from truth import (
    assert_truthful,
    may_not_converge,
    norm,
    random_sparse,
    relative_error,
    rng,
    with_spectrum,
)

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


def by_cholesky(A, b, noise):
    """Noise of 1 makes x too large for the accuracy rule to accept it at rounding level."""
    with may_not_converge():
        result = so.lstsq(A, b, method="cholesky")
    assert result.converged or noise == 1
    assert_truthful(result, A, b)
    return result


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-4, 1.0])
@pytest.mark.parametrize("width", [1.8, 2.0])
def test_a_blur_that_the_factor_cannot_resolve_takes_few_steps(width, noise):
    offsets = np.arange(29)
    taps = np.exp(-(((offsets - 14) / width) ** 2) / 2)
    A = sparse.diags_array(list(taps), offsets=-offsets, shape=(328, 300)).tocsr()
    b = A @ rng(1).standard_normal(300) + noise * rng(2).standard_normal(328)
    result = by_cholesky(A, b, noise)
    assert result.iterations < 120
    assert relative_error(result.x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-5


@pytest.mark.parametrize("noise", [0.0, 1e-4, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_near_twins_are_told_apart_while_null_vectors_stay_small(seed, noise):
    random = rng(seed)
    B = (random_sparse(500, 200, 0.02, seed) + sparse.eye_array(500, 200)).toarray()
    gaps = random.standard_normal((500, 12)) * (B[:, :12] != 0) * np.logspace(-8.5, -7, 12)
    A = sparse.csr_array(np.column_stack([B, B[:, :12] + gaps, B[:, 20:40] + B[:, 21:41]]))
    b = A @ random.standard_normal(232) + noise * random.standard_normal(500)
    units = np.sqrt((A * A).sum(axis=0))
    U, values, V = np.linalg.svd(A.toarray() / units, full_matrices=False)
    expected = U[:, :212].T @ b / values[:212]
    found = V @ (by_cholesky(A, b, noise).x * units)
    assert relative_error(found[:212], expected) < 1e-4
    assert norm(found[212:]) < 0.1 * norm(expected)
