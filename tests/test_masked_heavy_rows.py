"""Heavy rows whose entries are no larger than those of columns in large units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_heavy_rows import by_sorted_qr, constraints, is_tempered, stacked
from truth import compressed, dense, random_sparse, relative_error, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.swamped_columns import has_many_faint_entries, swamping_rows

COLS = 600


def regression(seed=0):
    return random_sparse(4000, COLS, 0.01, seed), rng(seed).standard_normal(4000)


def in_units(A, small, unit):
    units = np.where(small, 1.0, unit)
    return sparse.csr_array(A @ sparse.diags_array(units)), units


@pytest.mark.parametrize("method", ["auto", "lsmr"])
@pytest.mark.parametrize(("weight", "unit"), [(1e6, 1e6), (1e9, 1e9), (1e9, 1e14), (1e13, 1e40)])
@pytest.mark.parametrize("kind", ["pins", "ties", "chain"])
def test_the_answer_does_not_depend_on_the_units(kind, weight, unit, method):
    C = constraints(kind, COLS)
    A, b = stacked(*regression(), C, rng(2).standard_normal(len(C)), weight)
    B, units = in_units(A, C.any(axis=0) | (np.arange(COLS) % 2 == 0), unit)
    exact = by_sorted_qr(A, b)
    plain = relative_error(so.lstsq(A, b, method=method).x, exact)
    mixed = relative_error(so.lstsq(B, b, method=method).x * units, exact)
    assert plain < 1e-7 and mixed < max(2 * plain, 1e-9)


def test_covariates_in_small_units_that_are_all_tied():
    A, b = regression()
    A = sparse.hstack([A, rng(3).standard_normal((len(b), 2))], "csr")
    A, b = stacked(A, b, np.r_[np.zeros(COLS), 1, -1][None], np.zeros(1), 1e11)
    B, units = in_units(A, np.arange(COLS + 2) >= COLS, 1e10)
    assert relative_error(so.lstsq(B, b, method="lsmr").x * units, by_sorted_qr(A, b)) < 1e-8


@pytest.mark.parametrize("has_plain_heavy_row", [False, True])
@pytest.mark.parametrize("method", ["auto", "lsmr"])
def test_without_memory_for_a_copy_the_message_names_them(method, has_plain_heavy_row):
    C = constraints("ties", COLS)
    A, b = stacked(random_sparse(20_000, COLS, 0.04, 0), rng(1).random(20_000), C, C[:, 0], 1e13)
    B, _ = in_units(A, is_small := C.any(axis=0), 1e14)
    if has_plain_heavy_row:
        B, b = stacked(B, b, np.eye(COLS)[~is_small][:1], np.zeros(1), 1e18)
    result = so.lstsq(B, b, method=method, memory_limit=25 * B.nnz)
    assert not is_tempered(result) and "far outweigh" in result.message


def test_a_large_problem_takes_no_more_steps_for_them():
    A, b = gallery.random_tall(200_000, 10_000)
    units = np.sqrt(A.power(2).sum(axis=0))
    tied = np.argsort(units)[:400].reshape(-1, 2)
    C = sparse.csr_array(
        (np.tile([100.0, -100], 200), tied.ravel(), 2 * np.arange(201)), (200, 10_000)
    )
    B, c = sparse.vstack([A, C], "csr"), np.r_[b, np.zeros(200)]
    result, even = so.lstsq(B, c), so.lstsq(B @ sparse.diags_array(1 / units), c)
    assert result.iterations < 3 * so.lstsq(A, b).iterations
    assert relative_error(result.x * units, even.x) < 1e-8


@pytest.mark.parametrize(
    "make", [lambda: gallery.random_tall(9000, 900), lambda: gallery.spline_fit(9000, 30)]
)
def test_mixed_units_and_the_tails_of_splines_are_not_tempered(make):
    assert not is_tempered(so.lstsq(*make(), method="lsmr", rtol=1e-4))


@pytest.mark.parametrize("noise", [1e-10, 1e-17])
def test_dummies_that_hold_rounding_errors_make_no_heavy_rows(noise):
    A, b = random_sparse(60_000, 3000, 0.002), rng().standard_normal(60_000)
    dummies = noise * random_sparse(60_000, 50, 1e-4) + sparse.eye_array(60_000, 50, k=-100)
    result = so.lstsq(sparse.hstack([A, dummies]), b)
    assert "heavy" not in str(result.plan) and result.preconditioner == "jacobi"


@pytest.mark.parametrize("rows", [12, 20])
def test_nor_do_columns_that_decay_quickly(rows):
    A = np.exp(-np.outer(np.linspace(0, 10, rows), np.geomspace(0.1, 10, 6)))
    result = so.lstsq(A, b := A @ np.arange(1, 7))
    assert not is_tempered(result) and relative_error(result.x, np.arange(1, 7)) < 1e-11
    assert so.lstsq(A.astype(np.float32), b.astype(np.float32)).converged


@given(
    st.integers(0, 99), st.sampled_from([3, 30, 3000]), st.sampled_from([np.int32, np.int64]),
    st.sampled_from([np.float32, np.float64]), st.integers(1, 3),
)  # fmt: skip
def test_the_kernel_finds_the_rows_of_its_definition(seed, length, index, dtype, threads):
    random = rng(seed)
    A = dense(random_sparse(3 * length + 40, 40, 0.3, seed)) * 10.0 ** random.integers(-6, 6, 40)
    A[random.integers(len(A), size=seed % 4)] *= 1e7 * (random.random(40) < 0.2)
    A = A.astype(dtype).astype(float)
    squares = (A**2).sum(axis=0)
    sizes = abs(A) / np.sqrt(squares)
    is_swamped = np.select([A == 0, sizes < 1e-4, sizes < 128e-4], [0, 3, -8], -2).sum(axis=0) > 0
    shares = A**2 / squares
    is_data = ((shares > 0) & (shares < 0.9) & ~is_swamped).any(axis=1)
    expected = np.flatnonzero(((shares > 1e-4) & is_swamped).any(axis=1) & ~is_data)
    stored = compressed(sparse.csr_array(A), index, dtype)
    assert np.array_equal(swamping_rows(stored, squares, threads), expected)
    assert not has_many_faint_entries(stored, 1e-30 * squares)
    assert has_many_faint_entries(stored, 1e20 * squares)
