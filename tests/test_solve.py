"""Symmetric positive (semi)definite systems; test_general_systems.py has the others."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from truth import SPD_ROUTES, dense, grid_laplacian, norm, random_spd, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery

A, B = random_spd(200, 0.01), rng(1).standard_normal(200)
every_route = pytest.mark.parametrize("route", SPD_ROUTES, ids=str)


@every_route
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_agrees_with_lapack_at_any_scale(route, scale, backends):
    result = so.solve(A * scale, B * scale, **route)
    assert result.converged and relative_error(result.x, np.linalg.solve(dense(A), B)) < 1e-7
    assert result.optimality == pytest.approx(residual(A, B, result.x), abs=1e-14)
    assert result.residual_norm == pytest.approx(result.optimality * norm(B) * scale)


@every_route
def test_poisson(route, backends):
    matrix = gallery.poisson_3d(22)
    b = np.ones(matrix.shape[0])
    assert residual(matrix, b, so.solve(matrix, b, **route).x) <= 1e-10


@every_route
def test_hermitian(route):
    skew = sparse.triu(A, 1) * 0.1j
    matrix, b = A + skew + skew.conj().T + sparse.eye_array(200), B + 1j
    assert relative_error(so.solve(matrix, b, **route).x, np.linalg.solve(dense(matrix), b)) < 1e-8


def test_atol():
    result = so.solve(A, B, method="cg", rtol=0, atol=1e-3)
    assert result.converged and 1e-5 < norm(B - A @ result.x) <= 1e-3


@every_route
def test_asymmetry_at_rounding_level_is_tolerated(route):
    matrix = A.copy()
    matrix.data *= 1 + 1e-15 * rng().standard_normal(A.nnz)
    matrix += sparse.csr_array(([1e-18], ([0], [199])), shape=A.shape)
    assert residual(matrix, B, so.solve(matrix, B, **route).x) <= 1e-10


@pytest.mark.parametrize("route", SPD_ROUTES[1:], ids=str)
@pytest.mark.parametrize(
    "matrix",
    [
        -sparse.eye_array(200),
        sparse.triu(A),
        A - 0.9 * A.diagonal().min() * sparse.eye_array(200),
        np.eye(200)[::-1],
    ],
    ids=["-I", "triangular", "indefinite", "zero diagonal"],
)
def test_cholesky_and_cg_refuse_other_matrices(matrix, route, backends):
    with pytest.raises(np.linalg.LinAlgError, match="not symmetric positive definite"):
        so.solve(matrix, B, **route)


def test_cg_refuses_an_unsymmetric_operator():
    with pytest.raises(np.linalg.LinAlgError, match="not symmetric"):
        so.solve(aslinearoperator(sparse.triu(A)), B, method="cg")


@every_route
@pytest.mark.parametrize("side", [3, 40])
def test_a_consistent_singular_system_is_solved(route, side, backends):
    matrix = grid_laplacian(side)
    b = matrix @ rng().standard_normal(side**2)
    result = so.solve(matrix, b, **route)
    assert result.converged and residual(matrix, b, result.x) <= 1e-10 and abs(result.x).max() < 100


@every_route
@pytest.mark.parametrize("side", [3, 40])
@pytest.mark.parametrize("consistent_part", [0, 1, 1e4])
def test_an_inconsistent_system_is_called_so(route, side, consistent_part, backends):
    matrix = grid_laplacian(side)
    b = 1 + consistent_part * (matrix @ rng().standard_normal(side**2))
    with pytest.warns(so.ConvergenceWarning, match="inconsistent.*lstsq"):
        result = so.solve(matrix, b, **route)
    assert result.status is so.Status.INCONSISTENT and not result.converged
    np.testing.assert_allclose(result.certificate, 1 / side, rtol=1e-4)
    assert norm(result.x) < 1e6 * norm(b)


@every_route
def test_an_empty_row_needs_a_zero_in_b(route):
    matrix = np.diag([2.0, 0.0, 4.0])
    np.testing.assert_allclose(so.solve(matrix, [2, 0, 2], **route).x, [1, 0, 0.5])
    with pytest.warns(so.ConvergenceWarning, match="inconsistent"):
        so.solve(matrix, [2, 1, 2], **route)


@pytest.mark.parametrize("route", SPD_ROUTES[:2] + SPD_ROUTES[4:], ids=str)
def test_a_residual_at_rounding_level_converges(route):
    matrix = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30_000, 30_000))
    t = np.arange(1, 30_001)
    result = so.solve(matrix / 3, np.ones(30_000) / 7, **route)
    assert result.converged and result.optimality > 1e-10 and "rounding" in result.message
    assert relative_error(result.x, t * (30_001 - t) * 3 / 14) < 1e-6


@every_route
def test_float32_reports_its_stall(route):
    matrix = gallery.poisson_2d(100).astype(np.float32)
    b = np.ones(10_000, np.float32)
    with pytest.warns(so.ConvergenceWarning, match="Stalled.*float32"):
        result = so.solve(matrix, b, rtol=1e-7, **route)
    assert result.status is so.Status.STALLED and result.x.dtype == np.float32
    assert 1e-5 < result.optimality == pytest.approx(residual(matrix, b, result.x))
    assert result.optimality < 1e-4


@pytest.mark.parametrize("entries", [(1.0, 0.0), (1.0, -1.0), (0.0, 0.0)])
def test_a_bad_preconditioner_never_gives_false_success(entries):
    M, b = np.diag(entries), np.array([0.0, 1.0])
    for solver, method in [(so.solve, "cg"), *((so.lstsq, m) for m in ("lsmr", "lsqr", "cgls"))]:
        with pytest.warns(so.ConvergenceWarning, match="preconditioner is not positive definite"):
            result = solver(np.eye(2), b, method=method, preconditioner=M)
        assert result.status is so.Status.BREAKDOWN and not result.converged
        rescued = solver(np.eye(2), b, preconditioner=M)
        assert rescued.converged and "broke down" in str(rescued.plan)
        np.testing.assert_allclose(rescued.x, b)


@every_route
def test_a_prepared_system_serves_any_right_hand_side(route):
    prepared = so.LinearSystem(A, **route)
    for b in (B, np.ones(200), 1j * B):
        assert residual(A, b, prepared.solve(b).x) <= 1e-10
    assert not prepared.solve(np.zeros(200), x0=B).x.any()


def test_a_solution_that_overflows_is_reported():
    with pytest.warns(so.ConvergenceWarning, match="outside the range"):
        result = so.solve(A * 1e-200, B * 1e200)
    assert not result.converged and np.isfinite(result.x).all()
