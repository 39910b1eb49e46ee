"""`ridge_path`, `rank=k` and the scikit-learn estimator."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks
from truth import dense, norm, optimality, random_sparse, relative_error, ridge, rng, with_spectrum

import sparseopt as so
from sparseopt import gallery
from sparseopt._driver.krylov import Krylov
from sparseopt.estimators import SparseRidge

A, B = random_sparse(500, 200, 0.03), rng(1).standard_normal(500)
DAMPS = [3.0, 0.0, 1e-3, 50.0, 3.0, 0.2]


@pytest.mark.parametrize(
    ("matrix", "scale"),
    [
        (A, 1),
        (A[:90], 1),
        (A * 1j + sparse.eye_array(500, 200), 1),
        (A @ sparse.diags_array(10 ** rng().uniform(-3, 3, 200)), 1),
        (A, 1e-200),
    ],
    ids=["tall", "wide", "complex", "mixed units", "tiny"],
)
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_ridge_path(matrix, scale, form):
    b, w = B[: matrix.shape[0]], rng().uniform(1, 9, matrix.shape[0])
    path = so.ridge_path(form(scale * matrix), scale * b, scale * np.array(DAMPS), weights=w)
    for damp, result in zip(DAMPS, path, strict=True):
        expected = ridge(np.sqrt(w)[:, None] * dense(matrix), np.sqrt(w) * b, damp)
        assert result.converged and relative_error(result.x, expected) < 1e-7
        assert len(result.history) == result.iterations + 1


def test_one_iteration_serves_a_well_conditioned_path(monkeypatch):
    monkeypatch.delattr(Krylov, "_cycle")
    damps = np.logspace(-2, 2, 20)
    for damp, result in zip(damps, so.ridge_path(A, B, damps), strict=True):
        assert result.routes == ((0, "shared cgls"),) and optimality(A, B, result.x, damp) <= 1e-10


def test_one_analysis_serves_an_ill_conditioned_path():
    A, b = gallery.gradient_2d(100)
    damps = np.logspace(-4, 1, 12)
    path = so.ridge_path(A, b, damps)
    assert all(optimality(A, b, r.x, damp) <= 1e-10 for damp, r in zip(damps, path, strict=True))
    assert "Kept the ordering" in str(path[0].plan)


def test_edges_of_ridge_path():
    assert so.ridge_path(A, B, []) == []
    assert not so.ridge_path(A, 0 * B, [1, 2])[1].x.any()
    with pytest.warns(so.ConvergenceWarning, match="damp="):
        assert [r.converged for r in so.ridge_path(A, B, [0, 1], maxiter=0)] == [False, False]
    for damps in ([1, -1], [np.nan], 1.0):
        with pytest.raises(ValueError, match="damps"):
            so.ridge_path(A, B, damps)


def truncated(A, b, k, damp=0.0):
    U, s, Vh = np.linalg.svd(dense(A), full_matrices=False)
    return Vh[:k].conj().T @ ((U[:, :k] * s[:k] / (s[:k] ** 2 + damp**2)).conj().T @ b)


@pytest.mark.parametrize("k", [1, 12, 199, 200])
@pytest.mark.parametrize("matrix", [A, A.T, A + 1j * random_sparse(500, 200, 0.03, 1)])
def test_truncated_svd(k, matrix):
    b = B[: matrix.shape[0]]
    result = so.lstsq(matrix, b, rank=k)
    assert result.converged and relative_error(result.x, truncated(matrix, b, k)) < 1e-9
    assert result.residual_norm == pytest.approx(norm(b - matrix @ result.x), abs=1e-9)
    assert result.plan.backend == ("ARPACK" if k < 100 else "LAPACK")


def test_truncation_with_other_arguments():
    sides, w = rng().standard_normal((500, 3)) * (1 + 2j), rng(2).uniform(0, 9, 500)
    expected = truncated(np.sqrt(w)[:, None] * dense(A), np.sqrt(w)[:, None] * sides, 8, 2)
    for scale, form in ((1, aslinearoperator), (1e200, sparse.csr_array)):
        prepared = so.LeastSquares(form(scale * A), rank=8, weights=w)
        prepared.update(damp=2 * scale)
        assert relative_error(prepared.solve(scale * sides).x, expected) < 1e-9


def test_truncation_of_graded_deficient_and_tied_spectra():
    graded = with_spectrum(500, 200, np.logspace(0, -10, 30))
    assert relative_error(so.lstsq(graded, B, rank=28).x, truncated(graded, B, 28)) < 1e-5
    low = so.lstsq(graded, B, rank=40)
    assert "rank 30" in low.message and relative_error(low.x, truncated(graded, B, 30)) < 1e-4
    assert "not unique" in so.lstsq(sparse.eye_array(500), B, rank=3).message
    assert not so.lstsq(0 * A, B, rank=3).x.any()


def test_a_repeated_singular_value_is_found_each_time():
    block = random_sparse(900, 700, 0.004)
    twice, b = sparse.block_diag([block] * 3, format="csr"), rng().standard_normal((3, 900))
    expected = truncated(block, b.T, 2).T.ravel()
    assert relative_error(so.lstsq(twice, b.ravel(), rank=6).x, expected) < 1e-8


@pytest.mark.parametrize("copies", [2, 3, 7])
@pytest.mark.parametrize("size", [200, 2500])
def test_copies_of_the_largest_value_are_not_passed_over(copies, size):
    s = np.append(np.full(copies, 5.0), np.linspace(4.99, 1, size - copies))
    result = so.lstsq(sparse.diags_array(s), np.ones(size), rank=copies)
    assert result.converged and relative_error(result.x, (s == 5) / 5) < 1e-9
    assert "not unique" in so.lstsq(sparse.diags_array(s), np.ones(size), rank=copies - 1).message


@pytest.mark.parametrize("damp", [1e-3, 1e-6])
@pytest.mark.parametrize("min_norm", [None, False])
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_a_wide_problem_with_empty_columns_and_little_damping(damp, min_norm, form):
    result = so.lstsq(form(A[:60]), B[:60], damp=damp, method="lsmr", min_norm=min_norm)
    assert result.converged and relative_error(result.x, ridge(A[:60], B[:60], damp)) < 1e-7


@pytest.mark.parametrize(
    "options",
    [{"rank": 0}, {"rank": 201}, {"rank": 2, "bounds": (0, 1)}, {"rank": 2, "method": "qr"}],
)
def test_bad_ranks(options):
    with pytest.raises(ValueError, match="rank"):
        so.lstsq(A, B, **options)


def test_truncation_with_damp_out_of_range():
    with pytest.raises(ValueError, match="damp is out of all proportion"):
        so.lstsq(1e-200 * A, B, rank=2, damp=1e200)


@parametrize_with_checks([SparseRidge(), SparseRidge(0.0)])
def test_the_estimator_keeps_scikit_learns_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("alpha", [0.0, 1e-3, 10.0])
@pytest.mark.parametrize("rows", [500, 60])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [sparse.csc_array, dense])
def test_the_estimator_agrees_with_dense_ridge(alpha, rows, intercept, form):
    X = np.column_stack([abs(dense(A[:rows])), 1e3 * intercept + B[:rows]])
    y, w = 50 + rng().standard_normal((rows, 2)), rng(3).uniform(0.1, 4, rows)
    mine = SparseRidge(alpha, fit_intercept=intercept).fit(form(X), y, w)
    if alpha:
        theirs = Ridge(alpha, fit_intercept=intercept, solver="svd").fit(X, y, w)
        coefficients, level = theirs.coef_, theirs.intercept_
    else:
        means, level = (intercept * np.average(each, 0, w) for each in (X, y))
        roots = np.sqrt(w)[:, None]
        coefficients = np.linalg.lstsq(roots * (X - means), roots * (y - level), rcond=1e-10)[0].T
        level = level - coefficients @ means
    assert relative_error(mine.coef_, coefficients) < 1e-8
    assert relative_error(mine.predict(form(X)), X @ coefficients.T + level) < 1e-8


@pytest.mark.parametrize("form", [sparse.csr_array, dense])
def test_the_estimator_does_not_fit_the_rounding_of_a_mean(form):
    X, y, w = rng().standard_normal((70, 4)), B[:70], rng(2).uniform(0.1, 4, 70)
    w[:40] = 0
    constant = np.column_stack([X, np.where(w > 0, 0.1, 0)])
    expected = np.append(SparseRidge(0).fit(X, y, w).coef_, 0)
    assert relative_error(SparseRidge(0).fit(form(constant), y, w).coef_, expected) < 1e-8
    wide = rng().standard_normal((20, 50))
    expected = np.linalg.lstsq(wide - wide.mean(axis=0), y[:20], rcond=1e-10)[0]
    assert relative_error(SparseRidge(0).fit(form(wide + 1e5), y[:20]).coef_, expected) < 1e-8


def test_a_column_of_targets_gives_the_shapes_of_ridge():
    mine, theirs = (kind().fit(dense(A), B[:, None]) for kind in (SparseRidge, Ridge))
    for shape in (
        lambda m: m.coef_.shape,
        lambda m: m.intercept_.shape,
        lambda m: m.predict(A).shape,
    ):
        assert shape(mine) == shape(theirs)
