"""The layouts that keep products in the cache: when each is chosen, and that it is right."""

import numpy as np
import pytest
from products import assert_products, matrix, narrow_rows
from scipy import sparse
from scipy.sparse.linalg import lsqr
from truth import compressed, residual, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext import cpu
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.operators import Damped, Normal

pytestmark = pytest.mark.usefixtures("distant_third_level")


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
