import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import (
    dense,
    graph_laplacian,
    grid_laplacian,
    optimality,
    random_sparse,
    random_spd,
    residual,
    rng,
    scipy_steps,
)

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.column_runs import in_runs
from sparseopt._ext.triangular import TriangularSolver
from sparseopt._matrix import Compressed, Symmetric
from sparseopt._preconditioners.incomplete import randomized_factor, threshold_factor


def matrix_of(operator):
    return operator @ np.eye(operator.shape[0])


def test_jacobi_uses_magnitudes_and_one_for_zero():
    M = so.jacobi(np.array([[4.0, 1, 0], [7, -2, 0], [0, 1, 0]]))
    np.testing.assert_array_equal(matrix_of(M), np.diag([0.25, 0.5, 1]))


@pytest.mark.parametrize("scale", [1, 1e100, 1j])
def test_jacobi_of_the_normal_equations(scale):
    A = random_sparse(30, 30) * scale
    expected = np.diag(1 / ((abs(dense(A)) ** 2).sum(axis=0) + abs(2 * scale) ** 2))
    np.testing.assert_allclose(matrix_of(so.jacobi(A, damp=abs(2 * scale))), expected)


def test_ic0_reproduces_the_matrix_on_its_pattern_and_adds_no_entry():
    A = dense(gallery.poisson_2d(7)) * np.outer(np.arange(1, 50), np.arange(1, 50))
    M = so.ichol(A, variant="ic0", ordering="natural")
    product = np.linalg.inv(matrix_of(M))
    np.testing.assert_allclose(product[A != 0], A[A != 0], rtol=1e-9)
    assert np.array_equal(abs(np.linalg.cholesky(product)) > 1e-8, np.tril(A) != 0)
    assert (M.shift, M.nnz, M.variant) == (0, np.count_nonzero(np.tril(A)), "ic0")


@pytest.mark.parametrize("ordering", ["auto", "natural", "rcm", "amd"])
@pytest.mark.parametrize("scale", [1, 1e-120])
def test_with_room_for_all_fill_it_is_the_inverse(ordering, scale):
    A = random_spd(40) * scale
    M = so.ichol(A, fill=40, drop_tol=0, ordering=ordering)
    np.testing.assert_allclose(matrix_of(M) @ dense(A), np.eye(40), atol=1e-10)


def test_the_inverse_of_the_normal_equations_includes_dense_rows():
    A = sparse.vstack([random_sparse(400, 200, 0.005), rng().standard_normal((2, 200))])
    M = so.ichol(A, damp=0.5, fill=200, drop_tol=0)
    normal = dense(A.T @ A) + 0.25 * np.eye(200)
    np.testing.assert_allclose(matrix_of(M) @ normal, np.eye(200), atol=1e-6)
    assert M.nnz < 200 * 100 / 2


def test_more_fill_buys_fewer_steps_within_its_memory():
    A = gallery.poisson_2d(40)
    factors = [so.ichol(A, fill=fill, drop_tol=0) for fill in (0, 3, 12)]
    assert all(
        M.nnz <= sparse.tril(A).nnz + 1600 * f for M, f in zip(factors, (0, 3, 12), strict=True)
    )
    steps = [scipy_steps(A, M) for M in (so.jacobi(A), *factors)]
    assert steps == sorted(set(steps), reverse=True)


def test_kershaws_matrix_is_shifted_instead_of_breaking_down():
    A = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    M = so.ichol(A, variant="ic0", ordering="natural")
    assert M.shift > 0 and np.linalg.eigvalsh(matrix_of(M)).min() > 0


@pytest.mark.parametrize("variant", ["ic0", "threshold", "randomized"])
@pytest.mark.parametrize(
    "A",
    [grid_laplacian(6), np.array([[1.0, 50], [50, 1]]), np.diag([1.0, 0, 2]), random_spd(30, 0.2)],
    ids=["singular", "indefinite", "empty row", "not dominant"],
)
def test_it_is_always_symmetric_positive_definite(A, variant):
    M = matrix_of(so.ichol(A, variant=variant))
    np.testing.assert_allclose(M, M.T, atol=1e-12 * abs(M).max())
    assert np.linalg.eigvalsh(M).min() > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_randomized_factors_average_to_the_matrix(sign):
    edges = np.triu(rng().random((7, 7)) * np.where(rng(1).random((7, 7)) < 0.5, 1, sign), 1)
    A = np.diag(abs(edges + edges.T).sum(axis=1) + 0.3) - edges - edges.T
    samples = [
        np.linalg.inv(matrix_of(so.ichol(A, variant="randomized", seed=s))) for s in range(1500)
    ]
    assert abs(samples[0] - A).max() > 0.2
    np.testing.assert_allclose(np.mean(samples, axis=0), A, atol=0.04)


@pytest.mark.parametrize("threads", [1, 3])
def test_randomized_steps_hardly_grow_with_the_grid(threads):
    small, large = (gallery.poisson_2d(side) for side in (50, 200))
    factors = [so.ichol(A, threads=threads) for A in (small, large)]
    assert {M.variant for M in factors} == {"randomized"}
    assert scipy_steps(large, factors[1]) < 1.6 * scipy_steps(small, factors[0]) < 70


def test_the_seed_decides_the_randomized_factor():
    A, v = gallery.poisson_2d(20), np.ones(400)
    first, again, other = (so.ichol(A, variant="randomized", seed=seed) @ v for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("variant", ["ic0", "threshold"])
@pytest.mark.parametrize("power", [1, 2])
def test_threads_make_the_factor_that_one_thread_makes_in_their_order(variant, power):
    A = sparse.linalg.matrix_power(gallery.poisson_2d(180), power).tocsr()
    A.data *= 1 + 1e-3 * np.cos(np.add(*A.nonzero()))  # so that no entries tie
    A += 0.1 * sparse.eye_array(180**2)
    matrix = Symmetric(Compressed.from_scipy(A).standard(), A.diagonal(), upper_only=False)
    factor = threshold_factor(matrix, 3, fill=None if variant == "ic0" else 3, compact=False)
    order = np.concatenate([segment[0] for segment in factor.segments])
    alone = so.ichol(A[order][:, order], variant=variant, fill=3, ordering="natural")
    assert (len(factor.segments), factor.shift, factor.entries) == (4, alone.shift, alone.nnz)
    v = rng().standard_normal(180**2)
    np.testing.assert_allclose(factor.operator(3).multiply(v)[order], alone @ v[order], atol=1e-9)


@given(st.integers(1, 40), st.integers(0, 6), st.sampled_from([0, 0.01]), st.integers(0, 999))
def test_a_threshold_factor_keeps_the_largest_entries(size, fill, drop, seed):
    B = np.tril(rng(seed).standard_normal((size, size)), -1)
    B *= rng(seed + 1).random(B.shape) < 0.2
    B /= 1 + abs(B + B.T).sum(axis=0).max()
    A = np.eye(size) + B + B.T
    L, rest = np.zeros_like(A), A.copy()
    for j in range(size):
        column = rest[j + 1 :, j] / np.sqrt(rest[j, j])
        largest = np.argsort(-abs(column))[: np.count_nonzero(B[:, j]) + fill]
        kept = largest[abs(column[largest]) > drop]
        L[j, j], L[j + 1 + kept, j] = np.sqrt(rest[j, j]), column[kept]
        rest -= np.outer(L[:, j], L[:, j])
    M = so.ichol(sparse.csr_array(A), fill=fill, drop_tol=drop, ordering="natural")
    np.testing.assert_allclose(np.linalg.inv(matrix_of(M)), L @ L.T, atol=1e-12)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_randomized_factor_is_triangular_in_the_order_of_its_solves(shuffled, threads):
    order = rng().permutation(200**2) if shuffled else np.arange(200**2)
    A = gallery.poisson_2d(200)[order][:, order]
    matrix = Symmetric(Compressed.from_scipy(A).standard(), A.diagonal(), upper_only=False)
    segments = randomized_factor(matrix, threads).segments
    pivots, lengths, _, rows, _ = map(np.concatenate, zip(*segments, strict=True))
    assert np.array_equal(np.sort(pivots), np.arange(200**2))
    assert (np.argsort(pivots)[rows] > np.arange(200**2).repeat(lengths)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_randomized_factors_of_a_crowded_graph_average_to_the_matrix(sign):
    signs = np.where(rng(1).random((85, 85)) < 0.5, 1, sign)
    edges = np.triu(10 ** rng().uniform(-1, 1, (85, 85)) * signs, 1)
    A = np.diag(abs(edges + edges.T).sum(axis=1) + 0.3) - edges - edges.T
    errors = np.array(
        [
            np.linalg.inv(matrix_of(so.ichol(A, variant="randomized", seed=s))) - A
            for s in range(400)
        ]
    )
    # The mean of 400 unbiased errors has a twentieth of their size.
    assert 0 < np.linalg.norm(errors.mean(axis=0)) < 0.06 * np.linalg.norm(errors) / 20


@given(st.integers(2, 400), st.integers(1, 250), st.sampled_from([0, 1, 6]), st.integers(0, 99))
def test_a_randomized_factor_serves_graphs_of_any_degree(size, degree, digits, seed):
    random = rng(seed)
    ends = random.integers(size, size=(2, size * degree // 2 + 1))
    weights = 10 ** random.uniform(-digits, digits, ends.shape[1])
    W = sparse.csr_array((weights, ends), (size, size))
    A = dense(sparse.diags_array(1.001 * (W + W.T).sum(axis=1) + 1e-9) - W - W.T)
    root = np.linalg.cholesky(A)
    M = so.ichol(sparse.csr_array(A), variant="randomized")
    probes = random.standard_normal((size, 3))
    stretch = np.linalg.norm(root.T @ (M @ (root @ probes))) / np.linalg.norm(probes)
    assert 0.6 < stretch < 1.6


@pytest.mark.parametrize("sharpness", [130, 5000])
def test_negligible_weights_do_not_spoil_a_randomized_factor(sharpness):
    image = np.kron(rng().random((8, 8)), np.ones((10, 10))).ravel() + 0.1 * rng(1).normal(
        size=6400
    )
    window = sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(80, 80))
    W = sparse.coo_array(sparse.triu(sparse.kron(window, window, "csr"), 1))
    W.data = np.exp(-sharpness * (image[W.row] - image[W.col]) ** 2)
    A = sparse.csr_array(sparse.diags_array((W + W.T).sum(axis=1) + 1e-8) - W - W.T)
    b = A @ rng(2).standard_normal(6400)
    result = so.solve(A, b, method="cg", preconditioner=so.ichol(A, variant="randomized"))
    assert residual(A, b, result.x) <= 1e-10 and result.iterations < 45


def test_tied_entries_do_not_overfill_a_column():
    A = np.eye(30)
    A[0, 1:] = A[1:, 0] = 0.01
    assert so.ichol(A, fill=2, drop_tol=0, ordering="natural").nnz == 30 + 29 + 2 * 27 + 1


def test_threaded_triangular_solves_keep_the_quality():
    A = gallery.poisson_2d(180)
    one, three = (scipy_steps(A, so.ichol(A, variant="threshold", threads=t)) for t in (1, 3))
    assert three <= 1.3 * one


@pytest.mark.parametrize("make", [so.jacobi, so.ichol])
def test_they_serve_our_solvers_and_any_vector(make):
    A, b = gallery.spline_fit(3000, 12)
    result = so.lstsq(A, b, method="lsmr", preconditioner=make(A))
    assert result.preconditioner == "custom" and optimality(A, b, result.x) <= 1e-10
    M, v = make(A), rng().standard_normal(A.shape[1])
    np.testing.assert_allclose(M.H @ (v + 2j * v), (1 + 2j) * (M @ v))
    assert (make(A.astype(np.float32)) @ v.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"variant": "ilu"}, "variant"),
        ({"fill": -1}, "fill"),
        ({"ordering": "x"}, "ordering"),
        ({"shift": -1}, "shift"),
    ],
)
def test_bad_options_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        so.ichol(np.eye(3), **options)


def test_a_factor_too_large_for_the_cache():
    A = gallery.poisson_3d(45)
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b, preconditioner="ichol", threads=1)
    assert residual(A, b, result.x) <= 1e-10 and result.iterations < 40


@pytest.mark.parametrize("variant", ["auto", "ic0", "threshold", "randomized"])
def test_the_factor_of_an_empty_matrix_is_empty(variant):
    assert so.ichol(sparse.csr_array((0, 0)), variant=variant).nnz == 0


@pytest.mark.parametrize("solve", [so.solve, so.lstsq])
@pytest.mark.parametrize("name", ["jacobi", "ichol", "multigrid"])
def test_no_unknowns(solve, name):
    result = solve(np.zeros((0, 0)), np.zeros(0), preconditioner=name)
    assert result.converged and result.x.shape == (0,)


@given(st.integers(1, 2500), st.integers(0, 4), st.integers(0, 999))
def test_columns_in_runs_are_the_same_factor(size, links, seed):
    A = graph_laplacian(rng(seed).integers(0, size, (2, links * size)), size, 0.1)
    matrix = Symmetric(Compressed.from_scipy(A).standard(), A.diagonal(), upper_only=False)
    (segment,) = threshold_factor(matrix, 1, fill=3, ordering="natural").segments
    pivots, lengths, inverse_d, rows, values = segment
    L = sparse.eye_array(size) + sparse.coo_array((values, (rows, pivots.repeat(lengths))), A.shape)
    v = rng().standard_normal(size)
    z = TriangularSolver(size, [in_runs(segment, size)], 1).multiply(v)
    np.testing.assert_allclose(L @ (L.T @ z / inverse_d), v, atol=1e-12)


def test_a_factor_of_short_uneven_columns_has_them_in_runs():
    A = graph_laplacian(rng().integers(0, 20_000, (2, 30_000)), 20_000, 0.1)
    matrix = Symmetric(Compressed.from_scipy(A).standard(), A.diagonal(), upper_only=False)
    given_order, arranged = (
        np.count_nonzero(np.diff(threshold_factor(matrix, 1, fill=5, compact=c).segments[0][1]))
        for c in (False, True)
    )
    assert arranged < given_order / 3
