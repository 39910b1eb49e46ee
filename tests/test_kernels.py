"""The compiled products against SciPy's, in every storage, precision and thread count."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import lsqr
from truth import compressed, dense, residual, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext import cpu
from sparseopt._ext.cg import CG
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.operators import Damped, Normal
from sparseopt._ext.scan import Scan


@pytest.fixture(autouse=True)
def distant_third_level(monkeypatch):
    """So that layouts are the same on every processor."""
    monkeypatch.setattr(cpu, "NEAR_THIRD_LEVEL_BYTES", 0)
    monkeypatch.setattr(cpu, "AWAITS_MANY_LINES", False)


def entries(kind, count, random):
    return {
        "ones": np.ones(count),
        "exact": random.integers(-9, 9, count) / 4,
        "any": random.standard_normal(count),
    }[kind]


def matrix(rows, cols, width, values, seed=0):
    """`width` entries in every row, or a varying number if it is 0."""
    random = rng(seed)
    lengths = np.full(rows, width) if width else random.integers(0, 9, rows)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    # The first rows are local, so that blocks differ in whether 16 bits hold their columns.
    columns = random.integers(0, cols, offsets[-1])
    columns[: len(columns) // 2] = cols - 1 - columns[: len(columns) // 2] % 5000
    data = entries(values, offsets[-1], random)
    A = sparse.csr_array((data, columns, offsets), shape=(rows, cols))
    A.sum_duplicates()
    return A


def assert_products(operator, A, dtype):
    random, tolerance = rng(1), 300 * float(np.finfo(dtype).eps)
    x, y = (random.standard_normal(size).astype(dtype) for size in A.shape[::-1])

    def assert_close(found, expected):
        assert found.dtype == dtype
        assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(
            initial=1
        )

    assert_close(operator.multiply(x), A @ x)
    assert_close(operator.multiply(x, np.full(len(y), np.nan, dtype)), A @ x)
    assert_close(operator.multiply_adjoint(y), A.T @ y)
    expected = 2 * (A @ x) - 0.5 * y
    back, squares = operator.multiply_both(x, y, 2.0, -0.5)
    assert_close(y, expected)
    assert_close(back, A.T @ expected)
    assert squares == pytest.approx(expected @ expected, rel=tolerance)
    assert_close(Normal(operator).multiply(x), A.T @ (A @ x))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("values", ["ones", "exact", "any"])
@pytest.mark.parametrize("width", [0, 2, 3, 4, 7])
def test_products_in_every_storage(width, values, dtype, index, threads):
    A = matrix(30_011, 70_001, width, values).astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    for _ in range(2):
        assert_products(operator, A, dtype)
        assert_products(operator, A, np.float64)
        operator.expect_many_products()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [300, 9_001])
def test_rows_of_every_length_in_no_order(size, dtype, threads):
    lengths = np.minimum(rng().geometric(0.08, size) - 1, 150)
    places = np.repeat(np.arange(size), lengths), rng(1).integers(0, size, lengths.sum())
    values = rng(2).standard_normal(lengths.sum())
    A = sparse.csr_array((values, places), (size, size)).astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, dtype=dtype), threads)
    operator.expect_many_products()
    assert_products(operator, A, dtype)
    r = rng(3).standard_normal(size)
    first_step = CG(operator, None, r.copy(), guarded=False)
    first_step.run(1)
    assert first_step.alpha == pytest.approx(r @ r / (r @ (A @ r)), rel=1e-10)


@pytest.mark.parametrize("cols", [9_001, 17_001])
@pytest.mark.parametrize("values", ["ones", "exact", "any"])
@pytest.mark.parametrize("width", range(4, 14))
def test_long_rows_of_one_length(width, values, cols):
    A = gallery.random_tall(410_000 // width, cols, per_row=width)[0]
    A.data[:] = entries(values, A.nnz, rng())
    operator = CsrOperator(compressed(A), 2)
    for _ in range(2):
        assert_products(operator, A, np.float64)
        operator.expect_many_products()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("head", "width", "values", "tail"),
    [(0, 2, "ones", 5), (3, 0, "any", 0), (1, 3, "any", 2), (9, 0, "ones", 300), (2, None, "", 2)],
)
def test_rows_that_share_their_ends(head, width, values, tail, dtype, index, threads):
    rows = 30_011 if tail < 100 else 700
    middle = [] if width is None else [matrix(rows, 17_001, width, values)]
    ends = rng(2).standard_normal((rows, head + tail))
    ends[rows // 2, -1] = 0  # so that one block has a narrower border, or none
    A = sparse.hstack([sparse.csr_array(ends[:, :head]), *middle, ends[:, head:]], "csr")
    A = A.astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    operator.expect_many_products()
    assert_products(operator, A, dtype)
    assert_products(operator, A, np.float64)


def convolution(size, offsets):
    weights = rng().standard_normal(len(offsets))
    return sparse.diags_array(list(weights), offsets=offsets, shape=(size, size), format="csr")


def uneven_fours(rows, cols):
    kept = rng().random((rows, cols // 4)) < 0.03
    return sparse.csr_array(kept.repeat(4, axis=1) * rng(1).standard_normal((rows, cols)))


def banded(size, exact):
    diagonals = [rng(k).integers(-4, 5, size - abs(k - 70)) for k in (0, 69, 70, 71, 95)]
    A = sparse.diags_array(diagonals, offsets=[-70, -1, 0, 1, 25], dtype=float).tocsr()
    A.eliminate_zeros()
    return A if exact else A * 0.1


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "make",
    [
        lambda: banded(20_001, True),
        lambda: banded(20_001, False),
        lambda: banded(20_001, False)[300:17_000],
        lambda: gallery.gradient_3d(25)[0],
        lambda: gallery.poisson_2d(96),
        lambda: convolution(20_000, [-9, -4, -3, -2, -1, 0, 1, 2, 3, 5, 8, 9, 30])[5:-77],
        lambda: (
            gallery.poisson_2d(96) * 0.1
            + sparse.eye_array(96**2).multiply(np.arange(96**2) == 5000)
        ),
        lambda: gallery.spline_fit(6_000, 20)[0],
        lambda: narrow_rows(3_001, 500, 12),
        lambda: uneven_fours(3_001, 500),
        lambda: gallery.gradient_dense_rows(90)[0],
        lambda: sparse.csr_array(rng().standard_normal((2_001, 37))),
        lambda: matrix(130_000, 17_000, 0, "any")[::-1],
    ],
    ids=[
        "band",
        "inexact",
        "part",
        "grid",
        "stencil",
        "wide stencil",
        "one row differs",
        "fours",
        "three fours",
        "uneven fours",
        "dense rows",
        "dense",
        "scattered",
    ],
)
def test_products_in_every_arrangement(make, dtype, index, threads):
    A = make().astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    operator.expect_many_products()
    assert_products(operator, A, dtype)
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_scattered_symmetric_matrix_is_tiled(dtype):
    half = matrix(45_001, 45_001, 6, "exact")[rng().permutation(45_001)]
    A = sparse.csr_array(half + half.T)
    operator = CsrOperator(compressed(A, dtype=dtype), 3, buffered=False)
    operator.expect_many_products()
    x = rng(1).integers(-9, 9, 45_001).astype(dtype)
    assert operator.layout == "tiles" and np.array_equal(operator.multiply(x), A @ x)
    A = sparse.csr_array(A + sparse.diags_array(1 + abs(A).sum(axis=0)), dtype=dtype)
    result = so.solve(A, A @ x, method="cg", preconditioner=None)
    assert residual(A, A @ x, result.x) <= (1e-5 if dtype is np.float32 else 1e-10)


def narrow_rows(rows, cols, width):
    firsts = rng().integers(0, cols - 300, rows)
    columns = firsts[:, None] + np.arange(width) % 4 + np.arange(width) // 4 * 90
    data = rng(1).standard_normal(columns.size)
    A = sparse.csr_array((data, columns.ravel(), width * np.arange(rows + 1)), (rows, cols))
    return sparse.vstack([sparse.csr_array((3, cols)), A, sparse.csr_array((2, cols))], "csr")


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["ones", "any", 7, 8])
def test_rows_that_miss_the_cache_are_tiled_or_sorted(kind, dtype, index, threads):
    if is_narrow := isinstance(kind, int):
        A = narrow_rows(50_001, 60_003, kind)
    else:
        A = gallery.random_tall(70_001, 60_003, per_row=5)[0]
        A = sparse.diags_array(np.arange(70_001) % 9.0).sign() @ A  # with empty rows
        A = A.sorted_indices()
        A.data[:] = 1.0 if kind == "ones" else rng().standard_normal(A.nnz)
    A = A.astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    operator.expect_many_products()
    assert operator.layout == ("sorted rows" if is_narrow else "tiles")
    assert_products(operator, A, dtype)
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("width", [2, 5, 10, 23, "uneven"])
def test_a_sweep_over_scattered_rows_interleaves_its_vectors(width, index, threads):
    length = 7 if width == "uneven" else width
    A = gallery.random_tall(400_000 // length + 1, 17_001, per_row=length)[0].sorted_indices()
    if width == "uneven":
        A.data = rng().integers(0, 5, A.nnz).astype(float)
        A.eliminate_zeros()
    A = sparse.hstack([sparse.csr_array((A.shape[0], 9)), A])  # the first columns are empty
    A = sparse.vstack([A, sparse.eye_array(1000, 17_010, k=20)], "csr")  # these become stencils
    operator = CsrOperator(compressed(A, index), threads)
    assert_products(operator, A, np.float64)
    operator.expect_many_products()
    assert operator.pairs is not None
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("fours", [1, 3, 4, "uneven"])
def test_a_sweep_over_scattered_fours_interleaves_its_vectors(fours, threads):
    most, random = 5 if fours == "uneven" else fours, rng()
    rows, cols = 30_001 * max(4 // most, 1), 25_003
    starts = np.sort(random.integers(0, cols - 4 * most + 1, (rows, most))) + 4 * np.arange(most)
    starts[[0, 300], [0, -1]] = 0, cols - 4
    is_kept = random.random(starts.shape) < (0.7 if fours == "uneven" else 1)
    columns = (starts[is_kept][:, None] + np.arange(4)).ravel()
    offsets = np.r_[0, 4 * is_kept.sum(axis=1).cumsum()]
    A = sparse.csr_array((random.standard_normal(len(columns)), columns, offsets), (rows, cols))
    operator = CsrOperator(compressed(A), threads)
    operator.expect_many_products()
    assert operator.pairs is not None
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize(("threads", "is_copied"), [(2, False), (3, True)])
@pytest.mark.parametrize(("cache", "awaits_many"), [(2**23, False), (2**21, True)])
@pytest.mark.parametrize("copy", ["tiles", "sorted rows"])
def test_rows_are_not_copied_while_their_pairs_suit_a_near_cache(
    copy, cache, awaits_many, threads, is_copied, monkeypatch
):
    monkeypatch.setattr(cpu, "NEAR_THIRD_LEVEL_BYTES", cache)
    monkeypatch.setattr(cpu, "AWAITS_MANY_LINES", awaits_many)
    if copy == "tiles":
        A = gallery.random_tall(200_001, 110_003, per_row=6)[0]
    else:
        A = narrow_rows(150_001, 110_003, 8)
    operator = CsrOperator(compressed(A), threads)
    operator.expect_many_products()
    assert operator.layout == (copy if is_copied else "blocks")
    assert_products(operator, A, np.float64)


@given(
    st.integers(1, 9),
    st.sampled_from(["ones", "stencil", "any"]),
    st.lists(st.tuples(st.floats(0, 1), st.sampled_from(["value", "column", "gone"])), max_size=4),
)
def test_a_flaw_anywhere_in_a_regular_matrix_is_kept(width, values, flaws):
    rows = 1600
    columns = (np.arange(rows)[:, None] + 3 * np.arange(width)).ravel()
    data = np.resize(entries(values.replace("stencil", "any"), width, rng()), len(columns))
    data = entries(values, len(data), rng()) if values == "any" else data
    for place, (share, flaw) in {int(f[0] * (len(data) - 1)): f for f in flaws}.items():
        columns[place] += flaw == "column"
        data[place] *= {"value": 1 + share + 2**-20, "column": 1, "gone": 0}[flaw]
    A = sparse.csr_array((data, columns, width * np.arange(rows + 1)), (rows, rows + 30))
    A.eliminate_zeros()
    operator = CsrOperator(compressed(A), 1)
    operator.expect_many_products()
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("values", ["ones", "exact", "any"])
@pytest.mark.parametrize(("rows", "width"), [(30_001, 0), (20_001, 5), (9_001, 14), (300_007, 0)])
def test_columns_far_beyond_the_cache_have_a_kernel_of_their_own(
    rows, width, values, dtype, threads
):
    A = matrix(rows, 300_007, width, values).astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, dtype=dtype), threads)
    assert operator.is_far
    assert_products(operator, A, dtype)
    operator.expect_many_products()
    assert operator.layout == "blocks"
    assert_products(operator, A, dtype)
    assert_products(operator, A, np.float64)


def test_the_columns_of_a_large_grid_are_not_far():
    assert not CsrOperator(compressed(gallery.poisson_3d(70)), 2).is_far


def test_a_large_panel_fetches_its_scattered_effects_early():
    rows = np.arange(600_000)
    columns = np.column_stack([rows // 6, 100_000 + rng().integers(0, 150_000, 100_000)[rows // 6]])
    A = sparse.csr_array((np.ones(columns.size), columns.ravel(), 2 * np.arange(600_001)))
    operator = CsrOperator(compressed(A), 2)
    operator.expect_many_products()
    assert operator.layout == "blocks, looking ahead"
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("index", "dtype"), [(np.int32, np.float64), (np.int64, np.float32)])
@pytest.mark.parametrize("data_first", [False, True])
@pytest.mark.parametrize("layout", ["sorted rows", "tiles"])
def test_data_and_regulariser_each_get_their_own_layout(layout, data_first, index, dtype, threads):
    smooth = gallery.gradient_2d(210)[0]
    if layout == "tiles":
        data = gallery.random_tall(45_001, 210**2, per_row=5)[0]
    else:
        data = narrow_rows(20_001, 210**2, 4)
    A = sparse.vstack([data, smooth] if data_first else [smooth, data], "csr").sorted_indices()
    A = A.astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    operator.expect_many_products()
    assert operator.layout.split("; then ")[not data_first] == layout
    assert_products(operator, A, dtype)
    damp = rng().random(210**2)
    assert_products(
        Damped(operator, damp), sparse.vstack([A, sparse.diags_array(damp)]), np.float64
    )


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("width", [2, 3, 5, 6, 12, 13])
def test_rows_that_join_far_apart_unknowns_are_fetched_early(width, index):
    columns = np.sort(rng().integers(0, 40_000, (2600, 1)) + 40_000 * np.arange(width))
    offsets = width * np.arange(2601)
    A = sparse.csr_array((rng(1).standard_normal(columns.size), columns.ravel(), offsets))
    operator = CsrOperator(compressed(A, index), 2)
    operator.expect_many_products()
    assert operator.layout == "blocks"
    assert_products(operator, A, np.float64)


def test_one_inexact_value_keeps_its_block_in_float64():
    A = matrix(40_000, 9_000, 3, "exact")
    A.data[1000] = 0.1
    operator = CsrOperator(compressed(A), 1)
    operator.expect_many_products()
    unit = np.eye(1, 9_000, A.indices[1000])[0]
    assert np.array_equal(operator.multiply(unit), A @ unit)


def test_stored_transpose_and_damping():
    A, damp = matrix(30_000, 20_000, 2, "any"), rng().random(20_000)
    operator = CsrOperator(compressed(A), 4)
    stack = sparse.vstack([A, sparse.diags_array(damp)])
    assert_products(Damped(operator, damp), stack, np.float64)
    operator.store_transpose(CsrOperator(compressed(A.T.tocsr()), 4, buffered=False))
    assert_products(operator, A, np.float64)
    assert_products(Damped(operator, damp), stack, np.float64)


def test_one_row_holds_most_of_the_entries():
    A = sparse.vstack([matrix(50, 200_000, 2, "any"), np.ones((1, 200_000))]).tocsr()
    assert_products(CsrOperator(compressed(A), 8), A, np.float64)


@given(st.integers(0, 300), st.integers(1, 40), st.integers(0, 3), st.integers(0, 99))
def test_small_shapes(rows, cols, width, seed):
    A = matrix(rows, cols, width, "any", seed)
    assert_products(CsrOperator(compressed(A), 2), A, np.float64)
    scan = Scan(compressed(A), False, 2)
    lengths = np.diff(A.indptr)
    assert not scan.unsorted and not scan.out_of_range
    assert scan.pairs == (lengths * (lengths + 1)).sum() / 2
    assert scan.longest_row == lengths.max(initial=0)
    np.testing.assert_allclose(scan.diagonal, (dense(A) ** 2).sum(axis=0))


def test_a_vector_of_the_wrong_length_never_reaches_a_kernel():
    operator = CsrOperator(compressed(matrix(5, 4, 2, "any")), 1)
    for wrong in (np.ones(5), np.ones(8)[::2], np.ones(4, np.int64)):
        with pytest.raises(ValueError, match="wrong length, type or layout"):
            operator.multiply(wrong)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_wide_matrix_with_long_rows_is_tiled(dtype, threads):
    A = sparse.random_array((900, 70_000), density=0.003, format="csr", dtype=dtype, rng=0)
    x, y = (rng(k).standard_normal(size).astype(dtype) for k, size in enumerate(A.shape[::-1]))
    operator = CsrOperator(compressed(A, dtype=dtype), threads)
    normal = Normal(operator)
    normal.multiply(x)  # it has now chosen to keep no image of its own
    operator.expect_many_products()
    assert operator.layout == "tiles"
    wide, image = A.astype(float), y.copy()
    expected = 2 * (wide @ x) - 3 * y
    gradient, squares = operator.multiply_both(x, image, 2.0, -3.0)
    for found, truth in (
        (image, expected),
        (gradient, wide.T @ expected),
        (np.array([squares]), np.array([expected @ expected])),
        (operator.multiply(x, np.full(900, np.nan, dtype)), wide @ x),
        (operator.multiply_adjoint(y), wide.T @ y),
        (normal.multiply(x), wide.T @ (wide @ x)),
    ):
        assert abs(found - truth).max() <= 50 * np.finfo(dtype).eps * abs(truth).max()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_stacked_operators_are_shared_by_columns(dtype, threads):
    gradient = gallery.gradient_2d(170)[0]
    observed = sparse.eye_array(170**2, format="csr")[::3]
    stack = sparse.vstack([observed, sparse.csr_array((600, 170**2)), gradient])
    idle = sparse.csr_array((stack.shape[0], 700))  # columns that only the clearing reaches
    A = sparse.hstack([idle, stack, idle], "csr").astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, dtype=dtype), threads)
    operator.expect_many_products()
    assert operator.layout == "blocks, shared by columns"
    assert_products(operator, A, dtype)
    b, options = rng().standard_normal(A.shape[0]), dict(maxiter=15, rtol=0.0, method="lsqr")
    with pytest.warns(so.ConvergenceWarning):  # here A'y is written over the one before
        x = so.lstsq(A, b, preconditioner=None, threads=threads, **options).x
    np.testing.assert_allclose(x, lsqr(A, b, atol=0, btol=0, iter_lim=15)[0], atol=1e-9)


def test_products_stay_right_after_memory_runs_out_in_repacking(monkeypatch):
    data = matrix(20_000, 170**2, 5, "any")[:, :300]
    data.resize(20_000, 170**2)
    A = sparse.vstack([convolution(170**2, [-170, -1, 0, 1, 170])] * 2 + [data], "csr")
    operator = CsrOperator(compressed(A.sorted_indices()), 3)

    def refuse(*args, **kwargs):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(np, "argsort", refuse)
        operator.expect_many_products()
    assert operator.buffer_size == 0
    assert_products(operator, A, np.float64)


@given(
    st.sets(st.integers(-20, 20), min_size=1, max_size=14), st.integers(1, 90), st.integers(0, 99)
)
def test_stencils_that_break_off(offsets, breaks, seed):
    A = convolution(3000, sorted(offsets))
    kept = np.ones(3000)
    kept[rng(seed).integers(3000, size=breaks)[:, None] - np.arange(seed % 7 + 1)] = seed % 2 / 2
    A = sparse.csr_array(sparse.diags_array(kept) @ A).sorted_indices()
    A.eliminate_zeros()
    operator = CsrOperator(compressed(A), 3)
    operator.expect_many_products()
    assert_products(operator, A, np.float64)
    operator = CsrOperator(compressed(A, dtype=np.float32), 3)
    operator.expect_many_products()
    assert_products(operator, A, np.float32)


def staircase(size, longest_run, width, values, seed):
    """Runs of rows that move one column on. Each run has its own columns, and some have fewer."""
    random = rng(seed)
    runs = random.integers(longest_run // 3 + 1, longest_run + 1, size)
    run = np.repeat(np.arange(size), runs)[:size]
    taps = np.cumsum(random.choice([1, 1, 2, 40], (size, width)), axis=1) - 1
    columns = (np.arange(size) + seed % 5 + 3 * run)[:, None] + taps[run]
    kept = np.arange(width) < np.maximum(width - (run % 7 == 3), 1)[:, None]
    offsets = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return sparse.csr_array((entries(values, offsets[-1], random), columns[kept], offsets))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("index", "dtype"), [(np.int32, np.float64), (np.int64, np.float32)])
@pytest.mark.parametrize("values", ["exact", "any"])
@pytest.mark.parametrize("width", [1, 2, 3, 9])
def test_short_runs_of_shifted_rows(width, values, index, dtype, threads):
    A = staircase(20_003, 30, width, values, width).astype(dtype).astype(np.float64)
    operator = CsrOperator(compressed(A, index, dtype), threads)
    operator.expect_many_products()
    assert_products(operator, A, dtype)
    assert_products(operator, A, np.float64)


@given(st.integers(1500, 2100), st.integers(1, 40), st.integers(1, 6), st.integers(0, 99))
def test_runs_of_any_length_and_in_any_order(size, longest_run, width, seed):
    A = staircase(size, longest_run, width, ["exact", "any"][seed % 2], seed)
    pieces = np.array_split(np.arange(size), 1 + seed)
    A = A[np.concatenate([pieces[k] for k in rng(seed).permutation(len(pieces))])]
    operator = CsrOperator(compressed(A), 3)
    operator.expect_many_products()
    assert_products(operator, A, np.float64)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "make",
    [lambda: banded(20_003, False), lambda: staircase(20_003, 30, 2, "any", 2)],
    ids=["diagonals", "stairs"],
)
def test_a_nan_among_the_entries_spoils_only_its_row(make, dtype):
    A = make().astype(dtype)
    A.data[5000] = np.nan
    operator = CsrOperator(compressed(A, np.int32, dtype), 1)
    operator.expect_many_products()
    x = np.ones(A.shape[1], dtype)
    np.testing.assert_allclose(operator.multiply(x), A @ x, atol=1e3 * np.finfo(dtype).eps)
