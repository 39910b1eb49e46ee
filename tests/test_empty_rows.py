"""Rows of zeros beside huge entries of b, as masked data with a fill value has."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from truth import dense, norm, optimality, relative_error, rng

import sparseopt as so
from sparseopt import gallery


def masked(rows, fill, share=0.1, stored_zeros=False):
    A, b = gallery.random_tall(rows, rows // 40, per_row=3)
    A.data = rng().standard_normal(A.nnz)
    is_kept = rng(1).random(rows) > share
    A.data *= is_kept.repeat(3)
    if not stored_zeros:
        A.eliminate_zeros()
    return A, np.where(is_kept, b, fill), b * is_kept


def assert_close(x, expected, tolerance=1e-8):
    assert norm(x - expected) <= tolerance * norm(expected)


@pytest.mark.parametrize("rows", [400, 8000])
@pytest.mark.parametrize("share", [0.01, 0.7])
@pytest.mark.parametrize("fill", [-1e9, 9.97e36, 1e300])
@pytest.mark.parametrize("form", ["empty", "stored zeros", "operator"])
def test_fill_values_leave_x_as_it_is(form, fill, share, rows):
    A, b, clean = masked(rows, fill, share, form == "stored zeros")
    result = so.lstsq(aslinearoperator(A) if form == "operator" else A, b)
    assert result.converged
    assert_close(result.x, np.linalg.lstsq(dense(A), clean)[0])
    assert result.residual_norm == pytest.approx(abs(fill) * norm((b - A @ result.x) / fill))


@pytest.mark.parametrize("row", [0, 4321, 7999])
@pytest.mark.parametrize("stored_zeros", [False, True])
def test_a_single_fill_value_is_found(row, stored_zeros):
    A, b, _ = masked(8000, 0.0, share=0.0)
    A.data[3 * row : 3 * row + 3], b[row] = 0.0, 0.0
    if not stored_zeros:
        A.eliminate_zeros()
    expected, b[row] = np.linalg.lstsq(dense(A), b)[0], 1e30
    assert_close(so.lstsq(A, b).x, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"damp": 0.5},
        {"weights": 1e10 * rng().random(4000)},
        {"bounds": (0, np.inf)},
        {"min_norm": True},
        {"method": "lsmr"},
        {"method": "qr"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_every_option(options):
    A, b, clean = masked(4000, 1e30)
    result = so.lstsq(A, b, **options)
    assert_close(result.x, so.lstsq(A, clean, **options).x)
    roots = np.sqrt(options.get("weights", 1.0))
    assert result.residual_norm == pytest.approx(norm(roots * (b - A @ result.x)))


def test_several_sides_other_types_and_a_ridge_path():
    A, b, clean = masked(4000, 1e30)
    x = np.linalg.lstsq(dense(A), clean)[0]
    assert_close(so.lstsq(A, np.column_stack([b, clean] * 3)).x, np.column_stack([x] * 6))
    assert_close(so.lstsq(A, (1 + 2j) * b).x, (1 + 2j) * x)
    assert_close(so.lstsq(A.astype(np.float32), b.astype(np.float32)).x, x, 1e-4)
    ridge = np.linalg.solve(dense(A.T @ A) + np.eye(100), clean @ A)
    assert_close(so.ridge_path(A, b, [1.0, 2.0])[0].x, ridge)


@pytest.mark.parametrize("fill", [0.0, 1.0, 30.0, 1e3, 1e6])
def test_the_accuracy_rule_holds_for_the_whole_of_b(fill):
    A, b, _ = masked(8000, fill)
    b = np.where(np.diff(A.indptr), A @ rng(2).standard_normal(200), b)
    assert optimality(A, b, so.lstsq(A, b, method="lsqr").x) <= 1e-10


def test_a_right_side_of_nothing_but_fill():
    result = so.lstsq(sparse.csr_array([[1.0], [0.0]]), [0.0, 1e30])
    assert result.converged and result.x == 0 and result.residual_norm == 1e30


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("rank", [10, 300], ids=["ARPACK", "LAPACK"])
def test_a_truncated_solution_ignores_the_fill(rank, form):
    A, b = gallery.tomography(20)
    is_kept = (rng().random(len(b)) > 0.05) & (np.diff(A.indptr) > 0)
    U, s, Vh = np.linalg.svd(A[is_kept].toarray(), full_matrices=False)
    exact = Vh[:rank].T @ (U[:, :rank].T @ b[is_kept] / s[:rank])
    masked = form(sparse.diags_array(1.0 * is_kept) @ A)
    result = so.lstsq(masked, np.where(is_kept, b, 1e36), rank=rank)
    assert result.converged and relative_error(result.x, exact) < 1e-9
    assert result.residual_norm == pytest.approx(1e36 * np.count_nonzero(~is_kept) ** 0.5)
