"""Weights on every route, and prepared objects that take new values."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from truth import (
    LSTSQ_METHODS,
    dense,
    norm,
    optimality,
    random_sparse,
    relative_error,
    residual,
    ridge,
    rng,
)

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct import cholesky, cholmod
from sparseopt._direct.built_in import BuiltIn

A, B = random_sparse(300, 60), rng(1).standard_normal(300)
W = rng(2).uniform(0, 5, 300) * (rng(3).random(300) > 0.2)


def weighted(A, b, w):
    return sparse.diags_array(np.sqrt(w)) @ A, np.sqrt(w) * b


@pytest.mark.parametrize("method", LSTSQ_METHODS)
@pytest.mark.parametrize("damp", [0.0, 0.7])
@pytest.mark.parametrize("matrix", [A, A * (1 + 2j) + sparse.eye_array(300, 60), A[:40]])
def test_weights(method, damp, matrix):
    b, w = B[: matrix.shape[0]], W[: matrix.shape[0]]
    result, (WA, Wb) = (
        so.lstsq(matrix, b, weights=w, damp=damp, method=method),
        weighted(matrix, b, w),
    )
    assert result.converged and relative_error(result.x, ridge(WA, Wb, damp)) < 1e-7
    assert result.residual_norm == pytest.approx(norm(Wb - WA @ result.x), abs=1e-9)


def test_weights_with_an_operator_with_bounds_and_in_float32():
    WA, Wb = weighted(A, B, W)
    assert relative_error(so.lstsq(aslinearoperator(A), B, weights=W).x, ridge(WA, Wb)) < 1e-8
    bounded = so.lstsq(A, B, weights=W, bounds=(0, None)).x
    assert relative_error(bounded, nnls(dense(WA), Wb)[0]) < 1e-8
    single = so.lstsq(A.astype("f"), B.astype("f"), weights=W).x
    assert single.dtype == np.float32 and relative_error(single, ridge(WA, Wb)) < 1e-4


@pytest.mark.parametrize("size", [1e-300, 1e300])
@pytest.mark.parametrize("scale", [1e-200, 1e150])
def test_the_size_of_the_weights_does_not_matter(size, scale):
    result = so.lstsq(scale * A, scale * B, weights=size * W)
    assert relative_error(result.x, ridge(*weighted(A, B, W))) < 1e-8


def test_all_weights_zero():
    assert not so.lstsq(A, B, weights=np.zeros(300)).x.any()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-W, r"negative; weights\[1\]"),
        (W[1:], "300 rows"),
        (W * np.nan, "finite"),
        (W * 1j, "real"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        so.lstsq(A, B, weights=weights)


@pytest.fixture
def analyses(monkeypatch):
    """The orderings and symbolic factorizations that have been started."""
    calls = []

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: calls.append(name) or original(*a))

    for place in ((cholesky, "MinimumDegree"), (BuiltIn, "__init__"), (cholmod, "_analyse")):
        count(*place)
    return calls


@pytest.mark.parametrize("options", [{"method": "cholesky"}, {"expected_solves": 100}], ids=str)
@pytest.mark.parametrize("wide", [False, True])
def test_updates_keep_the_analysis(options, wide, analyses, backends):
    A, b = gallery.gradient_2d(70)
    A = A[rng().permutation(len(b))][:, rng().permutation(4900)]  # so that it is no band
    if wide:
        A, b = sparse.csr_array(A[:, 1:].T), b[:4899]
    prepared, w = so.LeastSquares(A, **options), rng().uniform(0.5, 2, len(b))
    assert analyses
    analyses.clear()
    changed = A.copy()
    changed.data *= rng(1).uniform(0.9, 1.1, A.nnz)
    for change, (matrix, weights, damp) in [
        ({"damp": 0.5}, (A, 1 + 0 * w, 0.5)),
        ({"weights": w}, (A, w, 0.5)),
        ({"A": changed}, (changed, w, 0.5)),
        ({"damp": 0.7}, (changed, w, 0.7)),
        ({"weights": 1, "damp": 2}, (changed, 1 + 0 * w, 2)),
    ]:
        prepared.update(**change)
        result = prepared.solve(b)
        assert result.method == "cholesky" and result.iterations <= 3
        assert optimality(*weighted(matrix, b, weights), result.x, damp) <= 1e-10
    assert not analyses


def test_a_new_damp_reaches_an_iteration_on_the_formed_matrix():
    A, b = gallery.spline_fit(8000, 20)
    prepared = so.LeastSquares(A, damp=0.01, preconditioner="ichol")
    prepared.update(damp=3)
    assert relative_error(prepared.solve(b).x, ridge(A, b, 3)) < 1e-8


def test_an_update_may_change_the_pattern_but_not_the_shape():
    prepared, other = so.LeastSquares(A, method="cholesky"), random_sparse(300, 60, seed=5)
    prepared.update(other)
    for bad in ({"A": A[1:]}, {"damp": -1}, {"A": A * np.nan}, {"A": A, "weights": -W}):
        with pytest.raises(ValueError, match=r"shape|damp|finite|negative"):
            prepared.update(**bad)
    other_x = ridge(other, B)
    other.data[:] = 0  # it was copied
    prepared.update(weights=2)
    assert relative_error(prepared.solve(B).x, other_x) < 1e-9


@pytest.mark.parametrize("options", [{"method": "cholesky"}, {"expected_solves": 100}], ids=str)
def test_linear_systems_update(options, analyses, backends):
    K, b = gallery.poisson_2d(90), rng().standard_normal(8100)
    prepared = so.LinearSystem(K, **options)
    analyses.clear()
    shifted, indefinite = (K + shift * sparse.eye_array(8100) for shift in (1, -1.001))
    prepared.update(shifted)
    assert residual(shifted, b, prepared.solve(b).x) <= 1e-10 and not analyses
    if "method" in options:
        with pytest.raises(np.linalg.LinAlgError):
            prepared.update(indefinite)
        assert residual(shifted, b, prepared.solve(b).x) <= 1e-10
    else:
        prepared.update(indefinite)
        assert residual(indefinite, b, prepared.solve(b).x) <= 1e-10


def test_many_expected_solves_count_in_favour_of_factoring():
    A, _ = gallery.gradient_2d(150)
    assert so.LeastSquares(A).plan.method == "cgls"
    assert so.LeastSquares(A, expected_solves=100).plan.method == "cholesky"
    with pytest.raises(ValueError, match="expected_solves"):
        so.LeastSquares(A, expected_solves=0)


def test_an_update_cannot_make_a_bounded_problem_complex():
    prepared = so.LeastSquares(np.eye(2), bounds=(0, 1))
    with pytest.raises(TypeError, match="bounds need real"):
        prepared.update(1j * np.eye(2))
    assert prepared.solve([2, -1]).x.tolist() == [1, 0]
