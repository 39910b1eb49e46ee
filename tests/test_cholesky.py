"""Every Cholesky back end against dense LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import dense, optimality, random_spd, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct import cholmod
from sparseopt._direct.cholesky import Cholesky
from sparseopt._matrix import Compressed, Symmetric

needs_cholmod = pytest.mark.skipif(cholmod.library() is None, reason="needs scikit-sparse")
every_backend = pytest.mark.parametrize(
    "backend",
    [
        "built-in",
        "up-looking",
        "envelope",
        "LAPACK",
        "SuperLU",
        pytest.param("CHOLMOD", marks=needs_cholmod),
    ],
)


def prepared(A, backend, threads=1):
    A = sparse.csr_array(A)
    matrix = Symmetric(Compressed.from_scipy(A).standard(), A.diagonal(), upper_only=False)
    rows, cols = A.nonzero()
    cholesky = Cholesky(matrix, int(abs(rows - cols).max()), threads)
    cholesky.prepare(backend)
    return cholesky


@every_backend
def test_the_worked_example(backend):
    A = np.array([[4.0, 8, 4], [8, 25, 2], [4, 2, 12]])
    cholesky = prepared(A, backend)
    assert cholesky.factorize([0.0])
    np.testing.assert_allclose(cholesky.solve(A @ [1.0, 2, 3]), [1, 2, 3])
    A[2, 2] = 7.99  # 8 makes it singular
    assert not prepared(A, backend).factorize([0.0])


@every_backend
@given(st.integers(1, 90), st.floats(0, 0.3), st.integers(1, 4), st.integers(0, 99))
def test_random_patterns(backend, size, density, block, seed):
    A = sparse.kron(random_spd(size, density, seed), np.eye(block) + 1)
    cholesky, B = prepared(A, backend), rng(seed).standard_normal((3, size * block))
    for shift in (0.0, 0.5):  # one analysis serves both
        assert cholesky.factorize([shift])
        expected = np.linalg.solve(dense(A) + shift * np.diag(A.diagonal()), B.T).T
        assert relative_error(cholesky.solve(B), expected) < 1e-9
        assert relative_error(cholesky.solve(B[1]), expected[1]) < 1e-9


@every_backend
@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.poisson_2d(90),
        lambda: gallery.poisson_3d(19),
        lambda: random_spd(1300, 0.004),
    ],
    ids=["2d", "3d", "random"],
)
def test_large_factors_with_threads(backend, threads, make):
    A = make()
    cholesky, B = prepared(A, backend, threads), rng().standard_normal((7, A.shape[0]))
    assert cholesky.factorize([0.0])
    assert residual(A, B[0], cholesky.solve(B[0])) < 1e-11
    assert residual(A, B.T, cholesky.solve(B).T) < 1e-11


@every_backend
@pytest.mark.parametrize("side", [4, 17])
def test_the_first_shift_that_works_is_kept(backend, side):
    A = gallery.poisson_3d(side) - 2 * sparse.eye_array(side**3)
    cholesky = prepared(A, backend, 2)
    assert not cholesky.factorize([0.0, 1e-3]) and cholesky.shift is None
    assert cholesky.factorize([0.0, 1.0, 2.0]) and cholesky.shift == 1.0


@needs_cholmod
def test_nested_dissection_is_kept_where_it_is_cheaper():
    A = gallery.poisson_3d(24)
    cholesky = prepared(A, "CHOLMOD")
    by_degree = cholesky.analysis.flops
    cholesky.dissect()
    assert cholesky.analysis.name == "nested dissection" and cholesky.analysis.flops < by_degree
    cholesky.prepare("CHOLMOD")
    assert cholesky.factorize([0.0])
    assert residual(A, np.ones(24**3), cholesky.solve(np.ones(24**3))) < 1e-12


@needs_cholmod
def test_cholmod_with_64_bit_indices(monkeypatch):
    monkeypatch.setattr(cholmod, "LARGEST_INT32", 0)
    A = gallery.poisson_3d(12)
    cholesky = prepared(A, "CHOLMOD")
    assert cholesky.backend._lower.indices.dtype == np.int64 and cholesky.factorize([0.0])
    assert residual(A, np.ones(1728), cholesky.solve(np.ones(1728))) < 1e-12


def test_the_named_method_is_cholmod_or_else_superlu(backends):
    order = rng().permutation(40_000)
    A = gallery.poisson_2d(200)[order][:, order]
    result = so.solve(A, np.ones(40_000), method="cholesky")
    assert result.plan.backend == ("SuperLU" if cholmod.library() is None else "CHOLMOD")
    assert backends == "installed" or result.plan.backend == "SuperLU"
    assert result.converged and residual(A, np.ones(40_000), result.x) <= 1e-10


def test_an_envelope_of_many_slices():
    A = gallery.poisson_2d(9)
    A = sparse.kron(sparse.eye_array(451), A) + sparse.diags_array(
        [-0.1, 0.2, -0.1], offsets=[-13, 0, 13], shape=(451 * 81, 451 * 81)
    )
    cholesky, b = prepared(A, "envelope"), rng().standard_normal(451 * 81)
    assert cholesky.factorize([0.0]) and residual(A, b, cholesky.solve(b)) < 1e-13


@pytest.mark.parametrize("width", [0, 1, 2, 3, 10])
@pytest.mark.parametrize("size", [11, 300])
def test_narrow_bands_of_each_width(width, size):
    L = sparse.csr_array(np.triu(np.tril(rng().standard_normal((size, size))), -width))
    A, B = L @ L.T + sparse.eye_array(size), rng(1).standard_normal((2, size))
    cholesky = prepared(A, "narrow band")
    assert not cholesky.factorize([-1.001])
    for shift in (0.0, 0.5):
        expected = np.linalg.solve(dense(A) + shift * np.diag(A.diagonal()), B.T).T
        assert cholesky.factorize([shift]) and relative_error(cholesky.solve(B), expected) < 1e-12
    assert so.solve(A, B[0]).plan.backend == "the band kernel"


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("block", [1, 3])
def test_many_narrow_panels_that_meet_much_of_a_dense_core(block, threads):
    leaves, core = 300, 260  # two panels
    coupling = rng().standard_normal((leaves * block, core))
    coupling *= np.repeat(
        rng(1).random((leaves, core)) < 0.6 * rng(2).random((leaves, 1)), block, 0
    )
    corner = coupling.T @ coupling + np.eye(core)
    A = np.block([[np.kron(np.eye(leaves), np.eye(block) + 1), coupling], [coupling.T, corner]])
    cholesky, b = prepared(A, "built-in", threads), rng().standard_normal(len(A))
    assert cholesky.factorize([0.0])
    assert relative_error(cholesky.solve(b), np.linalg.solve(A, b)) < 1e-11


def test_blocks_that_end_in_a_full_column_are_factored_in_their_own_order():
    """Time series of many pixels, each with one more unknown for an error in its height."""
    dates, pixels = np.eye(150), 600
    pairs = np.vstack([dates[gap:] - dates[:-gap] for gap in (1, 2, 3)])[:, 1:]
    block = np.column_stack([pairs, rng().standard_normal(len(pairs))])
    A = sparse.kron(sparse.eye_array(pixels), sparse.csr_array(block), "csr")
    B = rng(1).standard_normal((pixels, len(block)))
    result = so.lstsq(A, B.ravel(), threads=2)
    assert "envelope" in result.plan.backend and result.iterations < 12
    assert relative_error(result.x, np.linalg.lstsq(block, B.T)[0].T.ravel()) < 1e-9


def tied_series(count, epochs, common):
    """Smooth series, each seen at half of the epochs together with two common ones."""
    random, own = rng(), np.arange(count * epochs)
    series, epoch = divmod(own, epochs)
    shared = [(count + group % common) * epochs + epoch for group in (series, series // common)]
    columns = np.column_stack([own, *shared])[random.random(len(own)) < 0.5]
    values = np.c_[np.ones(len(columns)), random.standard_normal((len(columns), 2))]
    size, rows = (count + common) * epochs, np.arange(len(columns)).repeat(3)
    seen = sparse.coo_array((values.ravel(), (rows, columns.ravel())), (len(columns), size))
    bends = sparse.diags_array([30.0, -60, 30], offsets=[0, 1, 2], shape=(epochs - 2, epochs))
    smooth = sparse.kron(sparse.eye_array(count + common), bends)
    return sparse.vstack([seen, smooth, 1e-3 * sparse.eye_array(size)], format="csr")


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_long_series_that_are_tied_are_factored_epoch_by_epoch(is_shuffled, method):
    A = tied_series(30, 2500, 3)
    A = A[:, rng(1).permutation(A.shape[1])] if is_shuffled else A
    result = so.lstsq(A, b := rng(2).standard_normal(A.shape[0]), method=method, threads=2)
    band = A.shape[1] * (2 * 33 + 1) ** 2  # the flops if each epoch's 33 unknowns lie together
    assert result.plan.estimates["factor_flops"] < 1.5 * band
    assert optimality(A, b, result.x) <= 1e-10
