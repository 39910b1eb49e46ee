"""Every method on ordinary problems, and the shape of the answer."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from truth import LSTSQ_METHODS, norm, optimality, random_sparse, relative_error, ridge, rng

import sparseopt as so
from sparseopt import gallery, linalg

A, B = random_sparse(400, 150, 0.02), rng(1).standard_normal(400)
every_method = pytest.mark.parametrize("method", LSTSQ_METHODS)


@every_method
@pytest.mark.parametrize("damp", [0.0, 1e-6, 0.5, 1e3])
@pytest.mark.parametrize("wide", [False, True])
def test_agrees_with_lapack(method, damp, wide, backends):
    matrix, b = (A.T, B[:150]) if wide else (A, B)
    result = so.lstsq(matrix, b, method=method, damp=damp)
    assert result.converged and result.status is so.Status.CONVERGED
    assert relative_error(result.x, ridge(matrix, b, damp)) < 1e-6
    assert result.residual_norm == pytest.approx(norm(b - matrix @ result.x), abs=1e-12)
    assert result.optimality == pytest.approx(
        optimality(matrix, b, result.x, damp), abs=1e-9 * wide + 1e-14
    )
    assert result.history[-1] == result.optimality and len(result.history) == result.iterations + 1
    assert method in ("auto", result.method)


@pytest.mark.parametrize("preconditioner", [None, "jacobi", "ichol"])
@pytest.mark.parametrize("method", ["auto", "lsmr", "lsqr", "cgls"])
@pytest.mark.parametrize("wide", [False, True])
def test_named_preconditioners(method, preconditioner, wide):
    matrix, b = (A.T, B[:150]) if wide else (A, B)
    result = so.lstsq(matrix, b, method=method, preconditioner=preconditioner)
    assert result.converged and result.preconditioner == preconditioner
    assert relative_error(result.x, ridge(matrix, b)) < 1e-7


@every_method
def test_float32_in_float32_out(method, backends):
    matrix, b = A.astype(np.float32), B.astype(np.float32)
    result = so.lstsq(matrix, b, method=method)
    assert result.converged and result.x.dtype == np.float32
    assert optimality(matrix, b, result.x) <= 1e-5
    mixed = so.lstsq(matrix, B, method=method)
    assert mixed.x.dtype == np.float64 and optimality(matrix, B, mixed.x) <= 1e-10


@every_method
@pytest.mark.parametrize(("a_factor", "b_factor"), [(1, 1j), (1j, 0), (1j, 1j)])
def test_complex(method, a_factor, b_factor):
    matrix, b = A + a_factor * random_sparse(400, 150, 0.02, 5), B + b_factor * B[::-1]
    result = so.lstsq(matrix, b, method=method, damp=0.1)
    assert result.converged and relative_error(result.x, ridge(matrix, b, 0.1)) < 1e-8
    assert result.optimality == pytest.approx(optimality(matrix, b, result.x, 0.1), abs=1e-14)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_complex_vectors_with_an_operator(factor):
    b = B + 1j * B[::-1]
    result = so.lstsq(sparse.linalg.aslinearoperator(factor * A), b)
    assert relative_error(result.x, ridge(factor * A, b)) < 1e-8


@pytest.mark.parametrize("degree_and_norm", [(8, 2.44428), (12, 0.281265)])
def test_polynomial_fit_leaves_the_known_residual(degree_and_norm):
    t = np.linspace(0, 1, 101)
    result = so.lstsq(np.vander(t, degree_and_norm[0] + 1), t * np.sin(20 * t))
    assert result.converged and result.residual_norm == pytest.approx(degree_and_norm[1], rel=3e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.gradient_2d(160),
        lambda: gallery.gradient_3d(24),
        lambda: gallery.panel(12_000),
        lambda: gallery.panel(12_000, mobility="local"),
        lambda: gallery.random_tall(30_000, 3_000),
        lambda: gallery.spline_fit(20_000, 40),
        lambda: gallery.gradient_dense_rows(100),
        lambda: gallery.tomography(24),
    ],
)
@pytest.mark.parametrize("options", [{}, {"method": "lsmr", "preconditioner": "ichol"}])
def test_gallery_problems(make, options, backends):
    matrix, b = make()
    result = so.lstsq(matrix, b, **options)
    assert result.converged and optimality(matrix, b, result.x) <= 1.01e-10


def test_a_column_in_gives_a_column_out():
    assert so.lstsq(A, B[:, None]).x.shape == (150, 1)
    np.testing.assert_allclose(so.lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).x, [1, 2])


def test_the_result_is_frozen_and_prints_briefly():
    result = so.lstsq(A, B, method="lsmr")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False
    assert "converged (lsmr with jacobi" in str(result) and len(str(result).splitlines()) == 3


@every_method
def test_a_prepared_problem_serves_any_right_hand_side(method):
    matrix = A.copy()
    prepared = so.LeastSquares(matrix, method=method, damp=0.3)
    matrix.data[:], matrix.indices[:] = 0, -5
    assert "400 x 150" in str(prepared.plan)
    for b in (B, B[::-1], 1j * B, B.astype(np.float32)):
        assert relative_error(prepared.solve(b).x, ridge(A, b, 0.3)) < 1e-8


def test_a_prepared_problem_keeps_the_route_that_it_escalated_to():
    matrix, b = gallery.gradient_2d(150)
    prepared = so.LeastSquares(matrix)
    first, second = prepared.solve(b), prepared.solve(b[::-1])
    assert "rate of convergence" in str(first.plan)
    assert second.plan.steps == first.plan.steps and second.iterations < first.iterations
    assert optimality(matrix, b[::-1], second.x) <= 1e-10


@pytest.mark.parametrize("damp", [0.0, 0.5])
@pytest.mark.parametrize("method", ["auto", "lsmr", "cgls"])
def test_a_long_run_on_a_wide_matrix_with_scattered_rows(method, damp):
    A = sparse.random_array((400, 70_000), density=0.006, format="csr", rng=0)
    A, b = sparse.diags_array(np.logspace(0, 1.5, 400)) @ A, rng().standard_normal(400)
    expected = A.T @ np.linalg.solve((A @ A.T).toarray() + damp**2 * np.eye(400), b)
    result = so.lstsq(A, b, damp=damp, method=method)
    assert result.converged and relative_error(result.x, expected) < 1e-8
    swapped = linalg.lsqr(A, b, damp, atol=1e-13, btol=1e-13)[0]
    assert relative_error(swapped, expected) < 1e-8


def test_a_start_worse_than_zero_costs_the_minimum_norm_nothing():
    A, b = rng().standard_normal((31, 33)), rng(1).standard_normal(31)
    cold, warm = (so.lstsq(A, b, x0=x0, method="lsmr") for x0 in (None, np.full(33, 100.0)))
    assert warm.iterations == cold.iterations
    np.testing.assert_allclose(warm.x, np.linalg.pinv(A) @ b, atol=1e-8)
