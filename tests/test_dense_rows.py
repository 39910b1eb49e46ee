"""Jacobi beside dense rows that swamp the column norms, such as constraints."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr
from truth import dense, relative_error, ridge, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct.sparse_qr import has_spqr


def constrained(count, weight):
    A, b = gallery.random_tall(6000, 900)
    rows = weight * rng().random((count, 900))
    return sparse.vstack([A, rows], "csr"), np.append(b, np.zeros(count))


@pytest.mark.parametrize("damp", [0.0, 1e-3])
@pytest.mark.parametrize(("count", "weight"), [(1, 1.0), (3, 30.0)])
def test_constraints_do_not_spoil_the_scaling(count, weight, damp):
    A, b = constrained(count, weight)
    result = so.lstsq(A, b, damp=damp)
    assert "set apart" in result.plan.steps[-1] and result.method == "cgls"
    assert result.converged and result.iterations < 60
    assert relative_error(result.x, ridge(dense(A), b, damp)) < 1e-7


def test_columns_that_only_the_dense_rows_have_and_several_right_sides():
    A, b = constrained(2, 1.0)
    slack = sparse.coo_array(([1.0, 2.0], ([6000, 6000], [0, 1])), shape=(6002, 3))
    A, B = sparse.hstack([A, slack], "csr"), np.column_stack([b, b[::-1]])
    result = so.lstsq(A, B)
    assert result.converged and "set apart" in result.plan.steps[1]
    assert relative_error(A @ result.x, A @ np.linalg.lstsq(dense(A), B)[0]) < 1e-8


def test_light_dense_rows_leave_jacobi_as_it_is():
    assert "set apart" not in so.lstsq(*constrained(2, 1e-4)).plan.steps[1]


@pytest.mark.parametrize("seed", range(12))
def test_the_rounding_of_one_heavy_row_is_not_taken_for_a_stall(seed):
    A, b = gallery.panel(6000, seed=seed)
    heavy = sparse.vstack([A, np.full((1, A.shape[1]), 1e3)], "csr")
    result = so.lstsq(heavy, np.append(b, 0), threads=1, memory_limit=1e8)  # too little for QR
    assert result.converged and abs(result.x.sum()) < 1e-9
    assert relative_error(A @ result.x, A @ lsqr(A, b, atol=1e-14, btol=0)[0]) < 1e-9


def test_columns_far_lighter_than_a_constraint_keep_their_scaling():
    A, b = constrained(1, 1e3)
    result = so.lstsq(A, b)
    assert result.converged and result.method == "cgls" and result.iterations < 60
    assert (
        relative_error(A[:-1] @ result.x, A[:-1] @ constrained_fit(A[:-1], b[:-1], A[-1:])) < 1e-7
    )


def constrained_fit(A, b, C):
    """The least-squares solution with C x = 0."""
    scale = 1 / np.linalg.norm(dense(A), axis=0)
    basis = scale[:, None] * linalg.null_space(dense(C) * scale)
    return basis @ np.linalg.lstsq(A @ basis, b)[0]


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize(("count", "weight"), [(1, 1e6), (1, 1e8), (3, 1e5), (3, 1e6)])
def test_heavy_constraints_leave_the_factor_exact(count, weight, method):
    """The first fixes the free constant; the others bind."""
    A, b = gallery.gradient_2d(30)
    C = np.vstack([np.ones(900), rng().random((count - 1, 900))])
    result = so.lstsq(sparse.vstack([A, weight * C], "csr"), np.r_[b, [0] * count], method=method)
    assert result.converged and result.method == "cholesky" and result.iterations < 40
    assert relative_error(result.x, constrained_fit(A, b, C)) < 1e-9


@pytest.mark.parametrize("gap", [0.0, 1e-10])
def test_a_constraint_that_is_given_twice(gap):
    A, b = gallery.gradient_2d(30)
    C = np.vstack([np.ones(900), 0.5 + gap * rng().random(900)])
    result = so.lstsq(sparse.vstack([1e4 * C, A], "csr"), np.r_[0, 0, b])
    assert result.converged and result.method == "cholesky" and result.iterations < 20
    assert relative_error(result.x, constrained_fit(A, b, C[:1])) < 1e-8


@pytest.mark.parametrize("weight", [1e3, 1e4, 1e5, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_an_incomplete_factor_beside_heavy_rows_is_accurate_or_says_so(seed, weight):
    A, b = gallery.gradient_2d(30)
    A = sparse.vstack([weight * rng(seed).standard_normal((3, 900)), A], "csr")
    b = np.r_[weight, 0, -weight, b]
    result, (Q, R) = so.lstsq(A, b, preconditioner="ichol"), np.linalg.qr(dense(A))
    is_flagged = weight > 1e4 and "ill-conditioned" in result.message
    assert is_flagged or relative_error(result.x, np.linalg.solve(R, b @ Q)) < 1e-6


@pytest.mark.skipif(not has_spqr(), reason="needs SPQR")
def test_long_columns_beside_a_dense_row_are_kept_from_the_augmented_system():
    """Its factor would have about as many entries as the square of the rows."""
    A, b = gallery.panel(350)
    A, b = sparse.vstack([A, np.ones((1, A.shape[1]))], "csr"), np.append(b, 0)
    result = so.lstsq(A, b, method="qr")
    assert result.converged and result.plan.backend != "SuperLU"
    assert relative_error(A @ result.x, A @ np.linalg.lstsq(dense(A), b)[0]) < 1e-10
