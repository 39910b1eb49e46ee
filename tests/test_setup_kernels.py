"""The scan, A'A, the ordering and the symbolic count, against dense computations."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu
from truth import dense, random_sparse, random_spd, rng

from sparseopt import gallery
from sparseopt._direct.cholesky import Cholesky
from sparseopt._ext import band_gram, domains, rearrange, row_sort, symbolic, transpose
from sparseopt._ext.gram import GramBuilder, sampled_entries
from sparseopt._ext.minimum_degree import MinimumDegree
from sparseopt._ext.scan import Scan
from sparseopt._matrix import Compressed, Symmetric

UNLIMITED = (math.inf,) * 3


def compressed(A):
    return Compressed.from_scipy(sparse.csr_array(A)).standard()


def graph(size, density, block, seed):
    pattern = rng(seed).random((size, size)) < density
    pattern = pattern | pattern.T | np.eye(size, dtype=bool)
    return np.kron(pattern, np.ones((block, block))).astype(bool)


def filled(pattern):
    """The pattern of the Cholesky factor, by eliminating."""
    pattern = pattern.copy()
    for j in range(len(pattern)):
        below = j + 1 + np.flatnonzero(pattern[j + 1 :, j])
        pattern[np.ix_(below, below)] = True
    return np.tril(pattern)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (7, 30), (20_000, 301)])
@pytest.mark.parametrize("counted_first", [False, True])
def test_gram_matrix(shape, threads, counted_first):
    A = random_sparse(*shape, density=0.02)
    kept = A[np.diff(A.indptr) <= 8]
    expected = dense(kept.T @ kept)
    builder = GramBuilder(compressed(A), 8, shape[1], threads)
    entries = np.count_nonzero(np.triu(expected, 1)) + shape[1]
    assert builder.size_bound >= entries
    if counted_first:
        assert builder.count(entries - 1) >= entries == builder.count(entries)
    upper = Compressed(expected.shape, *builder.form())
    whole = Compressed(expected.shape, *transpose.mirrored(upper, threads))
    np.testing.assert_allclose(dense(whole.to_scipy()), expected, atol=1e-12)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("density", [0.01, 0.85])
def test_rows_with_one_pattern_are_summed_together(density, threads):
    repeats = np.r_[rng().integers(1, 8, 300), 256, 700]
    A = random_sparse(302, 300, density)[np.repeat(np.arange(302), repeats)]
    A.data = rng(1).standard_normal(A.nnz)
    upper = Compressed((300, 300), *GramBuilder(compressed(A), 300, 300, threads).form())
    np.testing.assert_allclose(dense(upper.to_scipy()), np.triu(dense(A).T @ dense(A)), atol=1e-10)


@pytest.mark.parametrize("buckets", [1, 7, 300, 1000])
@pytest.mark.parametrize("threads", [1, 3])
def test_rows_are_sorted_by_their_first_column(buckets, threads):
    A = random_sparse(9000, 300, 0.03)
    copy, order = row_sort.rows_by_first_column(compressed(A), buckets, 4000, threads)
    assert np.array_equal(np.sort(order), np.arange(9000))
    assert np.array_equal(dense(copy.to_scipy()), dense(A)[order])
    firsts = copy.columns[copy.offsets[:2900][np.diff(copy.offsets[:2901]) > 0]]  # in one run
    assert (np.maximum.accumulate(firsts) - firsts).max() <= 2 * (299 // buckets)


@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(1, 3), st.integers(0, 999))
def test_counts_are_exact_for_the_order_found(size, density, block, seed):
    pattern = graph(size, density, block, seed)
    matrix = compressed(pattern.astype(float))
    ordering = MinimumDegree(matrix)
    found = ordering.run(*UNLIMITED)
    assert sorted(found) == list(range(len(pattern)))
    order, parent, counts, entries, flops = symbolic.analyse(matrix, found)
    assert (entries, flops) == (counts.sum(), (counts.astype(float) ** 2).sum())
    factor = filled(pattern[np.ix_(order, order)])
    assert np.array_equal(counts, factor.sum(axis=0))
    assert factor.sum() == filled(pattern[np.ix_(found, found)]).sum()
    below = np.tril(factor, -1)
    assert np.array_equal(parent, np.where(below.any(axis=0), below.argmax(axis=0), -1))


@pytest.mark.parametrize(
    "A",
    [gallery.poisson_2d(60), gallery.poisson_3d(14), random_spd(900, 0.003)],
    ids=["2d", "3d", "random"],
)
def test_the_order_is_as_good_as_multiple_minimum_degree(A):
    counts = symbolic.analyse(compressed(A), MinimumDegree(compressed(A)).run(*UNLIMITED))[2]
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    assert counts.sum() <= 1.15 * splu(A.tocsc(), "MMD_AT_PLUS_A", **options).L.nnz


@given(st.integers(100, 400), st.integers(3, 14), st.integers(1, 3), st.integers(0, 999))
def test_an_ordering_that_ends_in_bits_counts_its_factor_exactly(size, degree, block, seed):
    pattern = graph(size, degree / size / 2, block, seed)
    order = rng(seed).permutation(len(pattern)) if seed % 2 else np.arange(len(pattern))
    matrix = compressed(pattern[np.ix_(order, order)].astype(float))
    ordering = MinimumDegree(matrix)
    found = ordering.run(*UNLIMITED)
    assert sorted(found) == list(range(len(pattern)))
    assert ordering.entries == symbolic.analyse(matrix, found)[3]


@given(st.integers(2, 260), st.floats(0.5, 9), st.integers(1, 3), st.integers(0, 999))
def test_the_shape_that_an_ordering_finds_holds_the_factor(size, degree, block, seed):
    random = rng(seed)
    pattern = graph(size, degree / size / 2, 1, seed)
    for hub in random.integers(size, size=seed % 7):  # some go stale, and some are dense rows
        pattern[hub] |= random.random(size) < random.random()
    pattern = np.kron(pattern | pattern.T, np.ones((block, block), bool))
    np.fill_diagonal(pattern, random.random(len(pattern)) < (1 if seed % 3 else 0.7))
    ordering = MinimumDegree(matrix := compressed(pattern.astype(float)))
    found = ordering.run(*UNLIMITED)
    order, parent, counts, *_ = symbolic.analyse(matrix, found, ordering.shape())
    assert sorted(order) == list(range(len(pattern)))
    held = np.tril(pattern[np.ix_(order, order)], -1)
    factor = np.tril(filled(held | held.T), -1)
    for j, above in enumerate(parent):
        assert not held[: above if above >= 0 else None, j].any()
        if above >= 0:
            held[above + 1 :, above] |= held[above + 1 :, j]
    assert np.array_equal(counts, 1 + held.sum(axis=0)) and (held >= factor).all()
    is_dense = pattern[order].sum(axis=1) > max(16, int(10 * math.sqrt(len(pattern))))
    assert np.array_equal(held[~is_dense], factor[~is_dense])


def test_an_ordering_that_slows_down_is_given_up_before_its_budget_is_spent():
    B = random_sparse(20_000, 20_000, 2 / 20_000)
    ordering = MinimumDegree(compressed(B + B.T + sparse.eye_array(20_000)))
    assert ordering.run(math.inf, math.inf, 4e6) is None and 2e6 <= ordering.work < 3e6


def test_an_arrow_is_ordered_without_fill():
    arrow = sparse.eye_array(2000).tolil()
    arrow[0, :] = arrow[:, 0] = 1
    matrix = compressed(arrow)
    assert symbolic.analyse(matrix, MinimumDegree(matrix).run(*UNLIMITED))[2].sum() == 3999


@pytest.mark.parametrize(
    "limits", [(1e4, math.inf, math.inf), (math.inf, 1e3, math.inf), (math.inf, math.inf, 1e3)]
)
def test_an_ordering_stops_at_its_budget_and_resumes(limits):
    matrix = compressed(gallery.poisson_3d(12))
    ordering = MinimumDegree(matrix)
    assert ordering.run(*limits) is None
    assert np.array_equal(ordering.run(*UNLIMITED), MinimumDegree(matrix).run(*UNLIMITED))


def splittable(name):
    """Graphs large enough for several threads to order."""
    grid = abs(gallery.poisson_2d(330 if name == "grid" else 240))
    size = grid.shape[0]
    if name == "shuffled":
        order = rng().permutation(size)
        return grid[order][:, order]
    if name == "twins":
        return sparse.kron(abs(gallery.poisson_2d(160)), np.ones((2, 2)), "csr")
    if name == "pieces":
        return sparse.block_diag([sparse.eye_array(9000), grid, grid[:7000, :7000]], "csr")
    if name == "dense rows":
        dense_rows = sparse.csr_array(rng().random((3, size)) < 0.5, dtype=float)
        return sparse.block_array([[grid, dense_rows.T], [dense_rows, np.eye(3)]], format="csr")
    if name == "hubs":
        B = sparse.csr_array((np.ones(size), (np.arange(size) // 60, np.arange(size))))
        return sparse.block_array([[grid, B.T], [B, sparse.eye_array(B.shape[0])]], format="csr")
    if name == "beam":  # fills enough to use up the pool of lists
        line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(600, 600))
        return sparse.kronsum(abs(gallery.poisson_2d(9)), line, "csr")
    return grid


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize(
    "name", ["grid", "shuffled", "twins", "pieces", "dense rows", "hubs", "beam"]
)
def test_threads_find_an_order_as_good_as_one_thread_does(name, threads):
    matrix = compressed(splittable(name))
    ordering = MinimumDegree(matrix, threads)
    found = ordering.run(*UNLIMITED)
    assert ordering.threads == (threads if name == "grid" else 2)
    assert np.array_equal(np.sort(found), np.arange(matrix.shape[0]))
    counted = symbolic.analyse(matrix, found)[3]
    assert counted <= symbolic.analyse(matrix, found, ordering.shape())[3] <= 1.02 * counted
    assert counted <= 1.1 * symbolic.analyse(matrix, MinimumDegree(matrix).run(*UNLIMITED))[3]

    paused, work = MinimumDegree(matrix, threads), 1e3
    while (resumed := paused.run(math.inf, math.inf, work)) is None:
        work *= 2
    assert work > 1e5 and np.array_equal(resumed, found)


def test_a_graph_without_a_small_border_is_ordered_by_one_thread():
    B = random_sparse(30_000, 30_000, 2 / 30_000)
    assert MinimumDegree(compressed(B + B.T + sparse.eye_array(30_000)), 2).threads == 1


@pytest.mark.parametrize("name", ["shuffled", "twins", "dense rows"])
def test_a_factor_ordered_by_threads_solves_the_system(name):
    edges = splittable(name)
    A = sparse.diags_array(edges.sum(axis=1) + 1e-3) - edges
    x = rng().standard_normal(A.shape[0])
    cholesky = Cholesky(Symmetric(compressed(A), A.diagonal(), upper_only=False), A.shape[0], 2)
    cholesky.prepare("built-in")
    assert cholesky.factorize((0.0,))
    np.testing.assert_allclose(cholesky.solve(A @ x), x, atol=1e-8)


@pytest.mark.parametrize("shuffled", [False, True])
def test_interiors_of_domains_share_no_neighbour(shuffled):
    A = gallery.poisson_2d(70)
    if shuffled:
        order = rng().permutation(4900)
        A = A[order][:, order]
    domain = domains.split(compressed(A), np.zeros(4900, bool), 3, 600, 1200)
    reach = [abs(A) @ (domain == part) > 0 for part in range(3)]
    assert sum(reach).max() == 1
    assert np.bincount(domain)[:3].min() > 1200


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (1, 40), (9000, 70), (70, 9000)])
def test_the_transpose_is_scipys(shape, dtype, index, threads):
    A = sparse.csr_array((rng().random(shape) < 0.15) * rng(1).random(shape), dtype=dtype)
    matrix = Compressed(shape, A.indptr.astype(np.int64), A.indices.astype(index), A.data)
    found, expected = matrix.transposed(threads), A.T.tocsr()
    assert found.shape == expected.shape and found.values.dtype == dtype
    assert np.array_equal(found.offsets, expected.indptr)
    assert np.array_equal(found.columns, expected.indices)
    assert np.array_equal(found.values, expected.data)


@pytest.mark.parametrize("threads", [1, 3])
def test_renumbering_by_distance_narrows_a_shuffled_grid(threads):
    shuffle = rng().permutation(120**2)
    A = gallery.poisson_2d(120)[shuffle][:, shuffle] + sparse.diags_array(rng(1).random(120**2))
    order, widest_level, depth = domains.by_distance(compressed(A), np.zeros(120**2, bool))
    assert depth == 1 + sparse.csgraph.shortest_path(abs(A), unweighted=True, indices=0).max()
    found = Compressed(A.shape, *rearrange.renumbered(compressed(A), order, threads)).to_scipy()
    assert (found != A[order][:, order]).nnz == 0 and np.array_equal(
        np.sort(order), np.sort(shuffle)
    )
    assert (
        100 < widest_level < 250 and np.ptp(np.subtract(*found.nonzero())) <= 2 * widest_level + 2
    )


@pytest.mark.parametrize("threads", [1, 3])
def test_a_large_triangle_is_mirrored(threads):
    A = gallery.poisson_2d(150) + sparse.diags_array(rng().random(150**2))
    whole = Compressed(A.shape, *transpose.mirrored(compressed(sparse.triu(A)), threads))
    assert np.array_equal(whole.columns, A.indices) and np.array_equal(whole.values, A.data)


@given(st.integers(0, 60), st.integers(1, 30), st.integers(0, 29), st.integers(1, 4))
def test_a_band_keeps_the_places_whose_products_vanish(rows, cols, bandwidth, parts):
    random = rng(rows)
    from_first = np.arange(cols) - random.integers(0, cols, (rows, 1))
    pattern = (from_first >= 0) & (from_first <= bandwidth) & (random.random((rows, cols)) < 0.4)
    A = sparse.csr_array(pattern, dtype=float)
    A.data[:] = random.choice([-1.0, -0.0, 0.0, 1.0], A.nnz)
    upper = Compressed((cols, cols), *band_gram.form(compressed(A), 5, bandwidth, parts)).to_scipy()
    kept = pattern.sum(axis=1) <= 5
    assert np.array_equal(dense(upper), np.triu(dense(A)[kept].T @ dense(A)[kept]))
    upper.data[:] = 1
    reached = (pattern[kept].T @ pattern[kept]) | np.eye(cols, dtype=bool)
    assert np.array_equal(dense(upper), np.triu(reached))


@pytest.mark.parametrize(
    "make", [lambda: gallery.random_tall(20_000, 3000), lambda: gallery.spline_fit(20_000, 37)]
)
def test_a_sample_of_columns_tells_the_size_of_the_product(make):
    A = make()[0]
    entries = sparse.triu(abs(A).T @ abs(A)).nnz
    assert sampled_entries(compressed(A), 100) == pytest.approx(entries, rel=0.15)
    assert sampled_entries(compressed(A), 1) <= A.shape[1]


@given(st.integers(2, 30), st.integers(0, 999))
def test_scan_sees_one_bit_of_asymmetry(size, seed):
    A = rng(seed).integers(-9, 9, (size, size)) / 4 * (rng(seed + 1).random((size, size)) < 0.3)
    A = A + A.T
    assert Scan(compressed(sparse.csr_array(A)), True, 1).exactly_symmetric
    i, j = rng(seed).choice(size, 2, replace=False)
    A[i, j] = np.nextafter(A[i, j], np.inf)
    assert not Scan(compressed(sparse.csr_array(A)), True, 1).exactly_symmetric


@pytest.mark.parametrize("value", [1.0, -0.1, 0.0938595153026184])
def test_scan_tells_equal_values_apart_by_their_places(value):
    A = np.eye(20)
    A[12, 18] = value
    for i, j in zip(*np.tril_indices(20, -1), strict=True):
        A[i, j] = value
        found = Scan(compressed(sparse.csr_array(A)), True, 1).exactly_symmetric
        assert found == ((i, j) == (18, 12))
        A[i, j] = 0
