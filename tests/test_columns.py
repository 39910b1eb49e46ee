"""A matrix of right-hand sides."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from truth import (
    LSTSQ_METHODS,
    SPD_ROUTES,
    grid_laplacian,
    norm,
    optimality,
    projected_optimality,
    random_sparse,
    relative_error,
    residual,
    rng,
)

import sparseopt as so
from sparseopt import gallery
from sparseopt._driver.batch import BatchCG
from sparseopt._driver.krylov import Krylov
from sparseopt._ext.batch import WIDTHS, BatchHessian
from sparseopt._matrix import Compressed
from sparseopt._preconditioners.dense_rows import WithDenseRows
from sparseopt._preconditioners.lanes import for_all_lanes
from sparseopt._preconditioners.renumbered import Renumbered

A = random_sparse(400, 80)


def sides(rows, count):
    return rng(count).standard_normal((rows, count))


def shuffled(matrix):
    """Its entries then lie on no diagonals."""
    return matrix[rng().permutation(matrix.shape[0])]


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("threads", [1, 3])
def test_batched_products(width, threads):
    tall = gallery.panel(3000)[0]
    extra = rng().random(tall.shape[1])
    normal = sparse.csr_array(tall.T @ tall + sparse.diags_array(extra))
    for stored, options in ((tall, (True, extra)), (normal, (False, None))):
        H = BatchHessian(Compressed.from_scipy(stored).standard(), *options, width, threads)
        P, Q = H.zeros(), H.zeros()
        P[:] = sides(len(P), width)
        for _ in range(2):
            assert H.multiply(P, Q) == pytest.approx((P * (normal @ P)).sum(axis=0), rel=1e-12)
            assert relative_error(Q, normal @ P) < 1e-13


@pytest.mark.parametrize("method", LSTSQ_METHODS)
@pytest.mark.parametrize("count", [2, 7, 21])
@pytest.mark.parametrize("matrix", [A, A[:30], A * 1j + sparse.eye_array(400, 80)])
def test_each_column_is_solved_and_reported(method, count, matrix):
    B = sides(matrix.shape[0], count) * 10.0 ** rng().integers(-100, 100, count)
    B[:, 1] = 0
    result = so.lstsq(matrix, B, method=method)
    expected = np.linalg.lstsq(matrix.toarray(), B, rcond=None)[0]
    assert result.converged and result.x.shape == expected.shape and len(result.columns) == count
    for column, x, truth, b in zip(result.columns, result.x.T, expected.T, B.T, strict=True):
        assert np.array_equal(column.x, x) and norm(x - truth) <= 1e-8 * norm(truth)
        assert column.residual_norm == pytest.approx(norm(b - matrix @ x), abs=1e-9 * norm(b))
        assert len(column.history) == column.iterations + 1
    assert result.optimality == max(column.optimality for column in result.columns)


@pytest.mark.parametrize("preconditioner", ["jacobi", "ichol", "given"])
def test_the_batch_does_the_work(preconditioner, monkeypatch):
    A = shuffled(gallery.gradient_2d(120)[0])
    M = so.ichol(A, damp=0.3) if preconditioner == "given" else preconditioner
    options, B = {"damp": 0.3, "preconditioner": M}, sides(A.shape[0], 6)
    alone = so.lstsq(A, B[:, 0], **options)
    monkeypatch.delattr(Krylov, "_cycle")
    result = so.lstsq(A, B, **options)
    assert all(optimality(A, b, x, 0.3) <= 1e-10 for b, x in zip(B.T, result.x.T, strict=True))
    assert abs(result.columns[0].iterations - alone.iterations) <= 2 + alone.iterations // 50


@pytest.mark.parametrize("preconditioner", ["ichol", "multigrid"])
@pytest.mark.parametrize(
    ("side", "weight", "share"), [(40, 1, 1), (40, 1, 0.15), (40, 300, 1), (220, 1, 1)]
)
def test_dense_rows_are_brought_back_for_all_lanes(preconditioner, side, weight, share):
    """The largest is also renumbered."""
    grid = gallery.gradient_2d(side)[0][:, rng().permutation(side**2)]
    C = weight * rng().standard_normal((3, side**2)) * (rng(1).random((3, side**2)) < share)
    prepared = so.LeastSquares(sparse.vstack([grid, C]), damp=0.1, preconditioner=preconditioner)
    dispatcher = prepared._solver.dispatcher(np.dtype(float))
    M, H = dispatcher.route.M, dispatcher.problem.batch_hessian(8)
    assert isinstance(M, WithDenseRows) and isinstance(M.inner, Renumbered) == (side > 200)
    assert (dispatcher.problem.source.heaviness > 1) == (weight > 1)
    R, Z = H.zeros(), H.zeros()
    R[:] = given = sides(side**2, 8)
    energies = for_all_lanes(M, H)(R, Z)
    expected = np.transpose([M.multiply(r.copy()) for r in given.T])
    assert relative_error(Z, expected) < 1e-9 and np.array_equal(R, given)
    assert energies == pytest.approx((given * expected).sum(axis=0), rel=1e-9)
    # Where the inner one inverts N, M inverts N + C'C.
    w = M.inner.multiply(C[0].copy())
    assert relative_error(M.multiply(C[0] + C.T @ (C @ w)), w) < 1e-6


def test_a_slow_batch_changes_route():
    A = shuffled(gallery.gradient_3d(30)[0])
    B = sides(A.shape[0], 4)
    result = so.lstsq(A, B)
    assert len(result.routes) == 2 and result.iterations < 100
    assert all(optimality(A, b, x) <= 1e-10 for b, x in zip(B.T, result.x.T, strict=True))


@pytest.mark.parametrize(
    ("count", "preconditioner", "on_diagonals", "batches"),
    [
        (3, "jacobi", False, []),
        (5, "jacobi", False, [4]),
        (27, "jacobi", False, [16, 8]),
        (16, "jacobi", True, []),
        (7, "ichol", True, []),
        (13, "ichol", True, [13]),
    ],
)
def test_columns_go_in_turn_where_that_is_faster(
    count, preconditioner, on_diagonals, batches, monkeypatch
):
    A, seen, solve = gallery.gradient_2d(170)[0], [], BatchCG.solve
    A, B = A if on_diagonals else shuffled(A), sides(A.shape[0], count)
    monkeypatch.setattr(BatchCG, "solve", lambda s, *a: seen.append(len(s._runs)) or solve(s, *a))
    result = so.lstsq(A, B, damp=3.0, preconditioner=preconditioner)
    assert all(optimality(A, b, x, 3.0) <= 1e-10 for b, x in zip(B.T, result.x.T, strict=True))
    assert seen == batches


@pytest.mark.parametrize("route", [*SPD_ROUTES, {"method": "gmres"}], ids=str)
def test_square_systems(route):
    K, B = gallery.poisson_2d(25), sides(625, 6)
    X = so.solve(K, B, **route).x
    assert all(residual(K, b, x) <= 1e-10 for b, x in zip(B.T, X.T, strict=True))


def test_one_inconsistent_column_spoils_no_other():
    L, B = grid_laplacian(20), sides(400, 4)
    B[:, :3] -= B[:, :3].mean(axis=0)
    with pytest.warns(so.ConvergenceWarning, match="1 of 4 columns.*Column 3"):
        result = so.solve(L, B, method="cg", preconditioner="jacobi")
    assert [column.converged for column in result.columns] == [True, True, True, False]
    assert result.status is so.Status.INCONSISTENT and residual(L, B[:, 0], result.x[:, 0]) <= 1e-10


def test_an_indefinite_matrix_is_found_out():
    K, B = gallery.poisson_3d(14) - 0.3 * sparse.eye_array(14**3), sides(14**3, 4)
    assert residual(K, B, so.solve(K, B).x) <= 1e-10


def test_other_arguments():
    B, w = sides(400, 4), rng().random(400)
    one_by_one = np.transpose([so.lstsq(A, b, weights=w, damp=2).x for b in B.T])
    for matrix, x0 in ((A, None), (A, np.ones(80)), (A, sides(80, 4)), (aslinearoperator(A), None)):
        X = so.lstsq(matrix, sparse.csr_array(B), weights=w, damp=2, x0=x0, method="lsmr").x
        assert relative_error(X, one_by_one) < 1e-9
    bounded = so.lstsq(A, B, bounds=(0, 1)).x
    assert projected_optimality(A, B[:, 3], bounded[:, 3], 0, 1) <= 1e-10
    assert so.lstsq(A.astype("f"), B.astype("f"), method="cgls").x.dtype == np.float32
    with pytest.raises(ValueError, match="x0 must have one column"):
        so.lstsq(A, B, x0=sides(80, 3))
    B[7, 2] = np.inf
    with pytest.raises(ValueError, match=r"b\[7, 2\] is inf"):
        so.lstsq(A, B)


def test_limits_and_callbacks():
    B, seen = sides(400, 20), []
    with pytest.warns(so.ConvergenceWarning, match="20 of 20"):
        assert so.lstsq(A, B, method="lsmr", maxiter=3).iterations == 3
    result = so.lstsq(A, B, method="lsmr", callback=lambda X: seen.append(X) or len(seen) == 2)
    assert result.status is so.Status.STOPPED and len(seen) == 2
    assert np.array_equal(seen[-1], result.x)
