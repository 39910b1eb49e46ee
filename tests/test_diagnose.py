import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from truth import norm, optimality, relative_error, ridge, rng, with_spectrum

import sparseopt as so


def exact_backward_error(A, b, x):
    """Waldén, Karlson and Sun's formula."""
    r = b - A @ x
    eta = norm(r) / norm(x)
    complement = np.eye(len(b)) - np.outer(r, r) / (r @ r)
    return min(eta, linalg.svdvals(np.hstack([A, eta * complement]))[-1]) / linalg.norm(A, 2)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("condition", [3, 1e4])
@pytest.mark.parametrize("error", [1e-2, 1e-7])
@pytest.mark.parametrize("rows", [20, 70])
def test_estimates_against_dense_formulas(form, condition, error, rows):
    A, b = (
        with_spectrum(rows, 20, 5 * np.geomspace(1, 1 / condition, 20)),
        rng(1).standard_normal(rows),
    )
    exact = ridge(A, b)
    x = exact + error * norm(exact) * rng(2).standard_normal(20)
    found = so.diagnose(form(A), b, x)
    assert found.optimality == pytest.approx(optimality(A, b, x), rel=1e-6)
    assert found.residual_norm == pytest.approx(norm(b - A @ x))
    assert 0.75 * condition < found.condition_estimate < 1.01 * condition
    assert found.backward_error_estimate == pytest.approx(exact_backward_error(A, b, x), rel=0.45)
    assert relative_error(x, exact) <= found.error_bound_estimate
    assert found.error_bound_estimate <= 30 * condition**3 * relative_error(x, exact)


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_a_tiny_residual_does_not_hide_a_large_error(scale):
    A = scale * np.array([[1, 1, 2], [1, 2, 3], [3, 1, 4], [1, 2, 3 + 1e-8]])
    b = A @ [3, 4, 5]
    wrong, right = so.diagnose(A, b, [13, 14, -5]), so.diagnose(A, b, [3, 4, 5])
    assert wrong.optimality < 1e-8 and wrong.error_bound_estimate > 2
    assert right.error_bound_estimate < 1e-5
    assert wrong.condition_estimate == pytest.approx(1.8e9, rel=0.05)
    assert str(wrong).count("(estimate)") == 3


def test_rank_deficiency_is_judged_on_the_range():
    A, b = with_spectrum(30, 12, [4.0, 2.0, 0.5]) * (1 + 1j), rng().standard_normal(30)
    found = so.diagnose(A, b, ridge(A, b))
    assert (
        found.condition_estimate == pytest.approx(8, rel=0.02)
        and found.error_bound_estimate < 1e-10
    )


def test_zeros():
    assert so.diagnose(np.eye(2), [1, 0], [0, 0]).optimality == 1
    assert so.diagnose(np.eye(2), [0, 0], [1, 0]).error_bound_estimate == np.inf
    assert so.diagnose(np.eye(2), [0, 0], [0, 0]).error_bound_estimate == 0
    assert so.diagnose(np.zeros((2, 2)), [1, 0], [3, 4]).backward_error_estimate == 0
    with pytest.raises(ValueError, match="x must be a vector"):
        so.diagnose(np.eye(2), [1, 0], [0, 0, 0])
