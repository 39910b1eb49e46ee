"""Variances and standard errors, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from truth import dense, random_sparse, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._covariance import variances


def truth(A, damp=0.0):
    """The diagonal, infinite where a null vector moves the coefficient; and the rank."""
    A = np.vstack([dense(A), damp * np.eye(A.shape[1])])
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    _, s, Vh = linalg.svd(linalg.qr(A / norms, mode="r")[0][: A.shape[1]])
    rank = np.count_nonzero(s > 1e-11 * s[0])
    diagonal = (abs(Vh[:rank].T / s[:rank]) ** 2).sum(axis=1) / norms**2
    return np.where(np.linalg.norm(Vh[rank:], axis=0) > 1e-8, np.inf, diagonal), rank


@pytest.fixture(params=["as chosen", "sparse"])
def way(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(variances, "_NEGLIGIBLE_FLOPS", -1)
        monkeypatch.delattr(variances.dense, "variances")


def with_regressors(A, count=2):
    return sparse.csr_array(sparse.hstack([rng().standard_normal((A.shape[0], count)), A]))


PROBLEMS = {
    "identity": (sparse.eye_array(10), 0),
    "random": (random_sparse(1500, 500, 0.01), 0),
    "mixed units": (gallery.random_tall(900, 90)[0], 0),
    "complex": (random_sparse(200, 40) + 1j * random_sparse(200, 40, seed=1), 0),
    "damped grid": (gallery.gradient_3d(9)[0], 0.1),
    "singular grid": (gallery.gradient_2d(20)[0], 0),
    "grid made regular by dense rows": (gallery.gradient_dense_rows(25)[0], 0),
    "fixed effects": (with_regressors(gallery.panel(400)[0]), 0),
    "wide": (random_sparse(40, 70, 0.02), 0),
    "wide and damped": (random_sparse(40, 70), 0.5),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("threads", [1, 3])
def test_the_diagonal_of_the_inverse(name, threads, way):
    A, damp = PROBLEMS[name]
    found = so.LeastSquares(A, damp=damp, threads=threads).covariance_diagonal()
    assert found == pytest.approx(truth(A, damp)[0], rel=1e-8, abs=0)


@given(st.integers(0, 10**6))
def test_random_deficiencies_and_dense_rows(way, seed):
    random = rng(seed)
    cols = int(random.integers(2, 90))
    A = dense(random_sparse(2 * cols, cols, 2 / cols, seed))
    A[:, random.integers(cols, size=2)] = 0
    A = np.vstack([A, random.standard_normal((random.integers(3), cols))])
    for j, k, other in random.integers(cols, size=(random.integers(3), 3)):
        A[:, j] = A[:, k] + 2 * A[:, other]
    A *= 10 ** random.uniform(-5, 5, cols)
    found = so.LeastSquares(sparse.csr_array(A)).covariance_diagonal()
    assert found == pytest.approx(truth(A)[0], rel=1e-6, abs=0)


def test_a_large_factor_against_solves():
    A = gallery.gradient_3d(22)[0]
    found = so.LeastSquares(A, damp=0.2).covariance_diagonal()
    normal = A.T @ A + 0.04 * sparse.eye_array(A.shape[1])
    for j in rng().integers(A.shape[1], size=5):
        column = sparse.linalg.cg(normal, np.eye(1, A.shape[1], j)[0], rtol=1e-12)[0]
        assert found[j] == pytest.approx(column[j], rel=1e-9)


def test_regressors_beside_many_fixed_effects():
    """By Frisch-Waugh-Lovell, their variances are those of their residuals on the effects."""
    effects = gallery.panel(20_000)[0]
    A = with_regressors(effects)
    Z = A[:, :2].toarray()
    Z -= effects @ so.lstsq(effects, Z).x
    found = so.LeastSquares(A).covariance_diagonal()
    assert found[:2] == pytest.approx(np.linalg.inv(Z.T @ Z).diagonal(), rel=1e-8)
    assert np.isinf(found[2:]).all()


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_standard_errors(scale, way):
    A = PROBLEMS["fixed effects"][0]
    B, w = rng(1).standard_normal((A.shape[0], 2)), 7 * rng(2).integers(0, 9, A.shape[0])
    WA, WB = np.sqrt(w)[:, None] * dense(A), np.sqrt(w)[:, None] * B
    diagonal, rank = truth(WA)
    squares = ((WB - WA @ np.linalg.lstsq(WA, WB, rcond=1e-11)[0]) ** 2).sum(axis=0)
    expected = np.sqrt(np.outer(diagonal, squares) / (np.count_nonzero(w) - rank))
    prepared = so.LeastSquares(scale * A, weights=w)
    assert prepared.standard_errors(scale * B) == pytest.approx(expected, rel=1e-8)
    assert prepared.standard_errors(scale * B[:, 0]) == pytest.approx(expected[:, 0], rel=1e-8)


def test_damping_and_updates_reach_the_standard_errors():
    A, b = dense(random_sparse(50, 20)), rng().standard_normal(50)
    prepared = so.LeastSquares(A)
    prepared.covariance_diagonal()
    prepared.update(damp=2)
    inverse = np.linalg.inv(A.T @ A + 4 * np.eye(20))
    hat = A @ inverse @ A.T
    noise = np.sum((b - hat @ b) ** 2) / (50 - hat.trace())
    assert prepared.standard_errors(b) == pytest.approx(np.sqrt(noise * inverse.diagonal()))


def test_a_small_singular_value_is_not_taken_for_zero():
    block = np.array([[1, 1], [1, 1 + 1e-8], [1, 1]])
    expected = (np.linalg.pinv(block) ** 2).sum(axis=1)
    few, many = (sparse.kron(sparse.eye_array(count), block) for count in (100, 5000))
    assert so.LeastSquares(few).covariance_diagonal()[:2] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(np.linalg.LinAlgError, match="too ill-conditioned"):
        so.LeastSquares(many).covariance_diagonal()


def test_where_there_is_none():
    A = random_sparse(30, 30)
    with pytest.raises(ValueError, match="more observations"):
        so.LeastSquares(A).standard_errors(np.ones(30))
    for options, word in (({"bounds": (0, 1)}, "bounds"), ({"rank": 3}, "rank")):
        with pytest.raises(ValueError, match=word):
            so.LeastSquares(A, **options).covariance_diagonal()
    with pytest.raises(TypeError, match="entries"):
        so.LeastSquares(aslinearoperator(A)).covariance_diagonal()
    with pytest.raises(MemoryError, match="covariance"):
        so.LeastSquares(gallery.gradient_3d(30)[0], memory_limit=3e7).covariance_diagonal()


def test_float32_entries_are_taken_as_exact():
    A = np.array([[1, 1, 0], [1, 1 + 2**-22, 0], [1, 1, 1], [2, 2, 1]], np.float32)
    twins = A[:, [0, 0, 2]]
    for matrix, damp in ((A, 0), (twins, 1e-7), (twins, 0)):
        found = so.LeastSquares(matrix, damp=damp).covariance_diagonal()
        assert found == pytest.approx(truth(matrix.astype(float), damp)[0], rel=1e-6)


def test_a_dense_row_of_weight_zero(way):
    A = PROBLEMS["grid made regular by dense rows"][0]
    w = np.ones(A.shape[0])
    w[np.argmax(np.diff(A.indptr))] = 0
    found = so.LeastSquares(A, weights=w).covariance_diagonal()
    assert found == pytest.approx(truth(A[w > 0])[0], rel=1e-8)
