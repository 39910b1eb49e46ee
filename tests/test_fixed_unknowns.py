"""Systems whose Dirichlet rows or Lagrange multipliers spoil a definite matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from truth import relative_error, rng

import sparseopt as so
from sparseopt import gallery, linalg
from sparseopt._direct import superlu

SIDE = 70
FIXED = "fixed unknowns leave"


def with_fixed_rows(A, keeps_zeros=False):
    A, is_fixed = A.copy(), np.arange(A.shape[0]) % 23 == 0
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    A.data[is_fixed[rows]] = 3.0 * (A.indices == rows)[is_fixed[rows]]
    if not keeps_zeros:
        A.eliminate_zeros()
    return A, rng().standard_normal(A.shape[0])


def by_lu(A, b):
    factor = splu(sparse.csc_array(A, dtype=float))
    x = factor.solve(b)
    return x + factor.solve(b - A @ x)


@pytest.mark.parametrize("keeps_zeros", [False, True])
@pytest.mark.parametrize("unit", [1.0, -1.0, 1e4, 1e-9])
def test_they_are_solved_as_symmetric_systems(unit, keeps_zeros):
    A, b = with_fixed_rows(unit * gallery.poisson_2d(SIDE), keeps_zeros)
    result, expected = so.solve(A, b), by_lu(A, b)
    assert FIXED in str(result.plan) and result.method in ("cg", "cholesky")
    assert result.converged and relative_error(result.x, expected) < 1e-8
    assert np.linalg.norm(b - A @ result.x) <= 1e-10 * np.linalg.norm(b)
    for given in A, A.tocsc():
        assert relative_error(linalg.spsolve(given, b), expected) < 1e-12


def test_spsolve_factors_them_without_lu(monkeypatch):
    A, _ = with_fixed_rows(gallery.poisson_2d(SIDE))
    B = rng().standard_normal((SIDE**2, 3))
    monkeypatch.setattr("scipy.sparse.linalg.spsolve", None)
    assert relative_error(linalg.spsolve(A.tocsc(), B), by_lu(A, B)) < 1e-12


def test_limits_callbacks_columns_and_float32():
    A, b = with_fixed_rows(gallery.poisson_3d(25))
    seen = []
    result = so.solve(A, b, callback=seen.append)
    residuals = [np.linalg.norm(b - A @ x) / np.linalg.norm(b) for x in seen]
    np.testing.assert_allclose(result.history[1:], residuals, rtol=1e-3)
    assert result.method == "cg" and so.solve(A, b, x0=result.x).iterations == 0
    assert so.solve(A, b, callback=lambda x: True).status is so.Status.STOPPED
    with pytest.warns(so.ConvergenceWarning, match="maxiter=3"):
        assert so.solve(A, b, maxiter=3).iterations == 3
    B = np.column_stack([b, 0 * b, b[::-1]])
    assert np.abs(A @ so.solve(A, B).x - B).max() < 1e-8
    single = so.solve(A.astype(np.float32), b.astype(np.float32))
    assert single.converged and relative_error(single.x, result.x) < 1e-4


def test_other_asymmetry_is_not_overlooked():
    A, b = with_fixed_rows(gallery.poisson_2d(SIDE))
    A[1, 2] *= 1.001
    result = so.solve(A, b)
    assert FIXED not in str(result.plan) and relative_error(result.x, by_lu(A, b)) < 1e-8
    assert relative_error(linalg.spsolve(A, b), by_lu(A, b)) < 1e-12


def test_a_part_without_a_solution_is_proved_so_for_the_whole():
    G = gallery.gradient_2d(10)[0]
    A = sparse.block_diag([with_fixed_rows(gallery.poisson_2d(SIDE))[0], G.T @ G], "csr")
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(A, np.ones(A.shape[0]))
    assert result.status is so.Status.INCONSISTENT
    assert np.abs(A.T @ result.certificate).max() < 1e-8 < result.certificate.sum()


def test_a_multiplier_for_the_mean_does_not_fill_the_factor(monkeypatch):
    G, ones = gallery.gradient_2d(SIDE)[0], np.ones((1, SIDE**2))
    K = sparse.block_array([[G.T @ G, ones.T], [ones, None]], format="csr")
    x, factors, factor = rng().standard_normal(K.shape[0]), [], superlu.factor
    monkeypatch.setattr(
        superlu, "factor", lambda *a, **k: factors.append(factor(*a, **k)) or factors[0]
    )
    assert relative_error(so.solve(K, K @ x, method="lu").x, x) < 1e-9
    assert factors[0].nnz < splu(gallery.poisson_2d(SIDE).tocsc()).nnz


def test_large_fixed_rows_do_not_hide_the_others():
    A, b = with_fixed_rows(gallery.poisson_2d(SIDE))
    scale = np.where(np.diff(A.indptr) == 1, 1e12, 1.0)
    result = so.solve(sparse.diags_array(scale) @ A, scale * b)
    assert result.converged and relative_error(result.x, by_lu(A, b)) < 1e-8


def test_an_update_keeps_the_ordering():
    A, b = with_fixed_rows(gallery.poisson_2d(150))
    system = so.LinearSystem(A, expected_solves=100)
    assert "Chose Cholesky" in str(system.plan)
    system.update(2 * A)
    assert "Kept the ordering" in str(system.plan)
    assert relative_error(system.solve(b).x, by_lu(2 * A, b)) < 1e-10
