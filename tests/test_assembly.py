"""Triplets and unsorted rows to canonical CSR arrays, against SciPy's and against dense sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import rng

import sparseopt as so
from sparseopt._ext.complex_form import doubled
from sparseopt._ext.staged_transpose import transposed_in_stages
from sparseopt._input import matrices, sparse_formats
from sparseopt._matrix import Compressed


def triplets(shape, count, order, index=np.int64, dtype=np.float64, seed=0):
    """With small integers for values, so that every order of summing gives the same bits."""
    random = rng(seed)
    row, col = (random.integers(0, size, count).astype(index) for size in shape)
    row[: count // 50] = shape[0] // 2  # one long row
    if order != "none":
        places = np.argsort(row, kind="stable") if order == "rows" else np.lexsort((col, row))
        row, col = row[places], col[places]
    matrix = sparse.coo_array(shape, dtype=dtype)
    matrix.coords, matrix.data = (row, col), random.integers(1, 9, count).astype(dtype)
    for array in (row, col, matrix.data):
        array.flags.writeable = False
    return matrix


def assert_same(found, expected):
    assert found.shape == expected.shape and found.values.dtype == expected.dtype
    assert np.array_equal(found.offsets, expected.indptr)
    assert np.array_equal(found.columns, expected.indices)
    assert np.array_equal(found.values, expected.data)


@given(
    st.tuples(st.integers(1, 30), st.integers(1, 70)),
    st.integers(0, 900),
    st.sampled_from(["none", "rows", "both"]),
    st.integers(0, 999),
)
def test_triplets_are_summed(shape, count, order, seed):
    given = triplets(shape, count, order, seed=seed)
    expected = np.zeros(shape)
    np.add.at(expected, given.coords, given.data)
    assert_same(sparse_formats.to_rows("A", given, 3), sparse.csr_array(expected))


@pytest.mark.parametrize("threads", [1, 5])
@pytest.mark.parametrize(("index", "dtype"), [(np.int32, np.float32), (np.int64, np.float64)])
@pytest.mark.parametrize("order", ["none", "rows", "both"])
@pytest.mark.parametrize(
    ("shape", "count"), [((3, 9_000), 60_000), ((900, 70), 90_000), ((70_001, 500), 510_000)]
)
def test_threads_assemble_many_triplets(shape, count, order, index, dtype, threads):
    given = triplets(shape, count, order, index, dtype)
    before = [array.copy() for array in (*given.coords, given.data)]
    assert_same(sparse_formats.to_rows("A", given, threads), given.copy().tocsr())
    assert all(map(np.array_equal, before, (*given.coords, given.data)))


@pytest.mark.parametrize("threads", [1, 4])
def test_unsorted_rows_are_sorted_in_a_copy(threads):
    given = triplets((2_000, 300), 80_000, "rows")
    offsets = np.searchsorted(given.row, np.arange(2_001))
    rows = Compressed(given.shape, offsets, given.col.astype(np.int32), given.data.copy())
    assert_same(matrices.ready_for_products("A", rows, threads), given.copy().tocsr())
    assert np.array_equal(rows.columns, given.col) and np.array_equal(rows.values, given.data)


def test_the_sum_of_duplicates_does_not_depend_on_the_threads():
    given = triplets((900, 70), 200_000, "none")
    given.data = rng().standard_normal(200_000)
    one, several = (sparse_formats.to_rows("A", given, threads) for threads in (1, 7))
    assert np.array_equal(one.values, several.values)


@pytest.mark.parametrize("form", ["coo", "csc", "csr"])
@pytest.mark.parametrize("wrong", [2**32 + 1, -(2**32) + 1, 2**63 - 1, -(2**63), 300, -1])
def test_a_long_index_is_checked_before_it_is_narrowed(form, wrong):
    A = triplets((300, 300), 400_000, "none").copy().asformat(form)
    indices = (A.col if form == "coo" else A.indices).astype(np.int64)
    indices[-1] = wrong
    if form == "coo":
        A.coords = A.row, indices
    else:
        A.indices = indices
    with pytest.raises(ValueError, match=f"is {wrong}: an index out of the range"):
        so.lstsq(A, np.ones(300))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(700, 100_003), (5, 3_000_000)])
def test_the_transpose_in_stages_is_scipys(shape, dtype, threads):
    A = triplets(shape, 1_000_000, "none", np.int32, dtype).copy().tocsr()
    found = transposed_in_stages(Compressed.from_scipy(A), threads, None)
    assert_same(Compressed(shape[::-1], *found), A.T.tocsr())


def test_entries_that_crowd_into_few_columns_are_transposed_in_one_pass():
    A = triplets((9_000, 90_000), 900_000, "none", np.int32).copy()
    A.col[::2] %= 100
    matrix = Compressed.from_scipy(A := A.tocsr())
    assert transposed_in_stages(matrix, 2, None) is None
    assert_same(matrix.transposed(2), A.T.tocsr())


@given(st.integers(0, 999), st.sampled_from("fdFD"), st.sampled_from([np.int32, np.int64]))
def test_the_real_form_of_a_complex_matrix(seed, kind, index):
    real, imaginary = rng(seed).integers(-1, 2, (2, seed % 7, 5)) * [[[1]], [[kind in "FD"]]]
    A = sparse.csr_array((real + 1j * imaginary if kind in "FD" else real).astype(kind))
    found = doubled(Compressed(A.shape, A.indptr.astype(np.int64), A.indices.astype(index), A.data))
    expected = np.kron(real, np.eye(2)) + np.kron(imaginary, [[0, -1], [1, 0]])
    assert np.array_equal(found.to_scipy().toarray(), expected) and found.values.all()
    assert found.values.dtype == kind.lower() and found.to_scipy().has_sorted_indices
