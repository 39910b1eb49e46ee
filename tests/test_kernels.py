"""The compiled products against SciPy's, in every storage, precision and thread count."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from products import assert_products, entries, matrix, narrow_rows
from scipy import sparse
from truth import compressed, dense, rng

from sparseopt import gallery
from sparseopt._ext.cg import CG
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.operators import Damped
from sparseopt._ext.scan import Scan

pytestmark = pytest.mark.usefixtures("distant_third_level")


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
