"""Heavy rows of wide matrices and of operators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from test_heavy_rows import by_sorted_qr, constraints, grid, is_tempered, stacked
from truth import dense, may_not_converge, relative_error, rng

import sparseopt as so
from sparseopt import gallery

COLS = 120
KINDS = ["pins", "ties", "chain", "dense"]
FORMS = {"stored": sparse.csr_array, "operator": aslinearoperator}


def light_rows(shape, seed=0):
    """A network has cycles, so that no x meets its rows, and columns without any."""
    if shape == "network":
        first = rng(seed).integers(0, 80, 80)
        second = first + rng(seed + 1).integers(1, 6, 80)
        A = sparse.csr_array(np.eye(COLS)[first] - np.eye(COLS)[second])
    else:
        rows = 60 if shape == "wide" else 300
        A = sparse.random_array((rows, COLS), density=0.05, rng=rng(seed))
        A = A + sparse.eye_array(rows, COLS)
    return A, rng(seed).standard_normal(A.shape[0])


def constrained(A, b, C, d, damp=0.0):
    """The least x that minimises subject to C x = d, which a weight w gives to within 1 / w^2."""
    n = A.shape[1]
    A, b = np.vstack([dense(A), damp * np.eye(n)]), np.r_[b, np.zeros(n)]
    start, basis = np.linalg.pinv(C) @ d, linalg.null_space(C)
    return start + basis @ np.linalg.lstsq(A @ basis, b - A @ start, rcond=1e-10)[0]


def assert_constrained(A, b, C, d, weight, form, damp=0.0, **options):
    matrix, side = stacked(A, b, C, d, weight)
    result = so.lstsq(FORMS[form](matrix), side, damp=damp, **options)
    assert result.converged and "less accurate" not in result.message
    assert relative_error(result.x, constrained(A, b, C, d, damp)) < 1e-6
    return result


CASES = [(shape, form) for shape in ("wide", "network") for form in FORMS] + [("tall", "operator")]


@pytest.mark.parametrize("damp", [0.0, 0.1])
@pytest.mark.parametrize("weight", [2.0**24, 2.0**46, 2.0**70])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "form"), CASES)
def test_the_light_rows_are_fitted(shape, form, kind, weight, damp):
    C = constraints(kind, COLS)
    for d in rng(2).standard_normal(len(C)), np.zeros(len(C)):
        assert_constrained(*light_rows(shape), C, d, weight, form, damp)


@given(st.integers(0, 10**6), st.integers(24, 60), st.sampled_from(KINDS), st.sampled_from(CASES))
def test_random_problems(seed, exponent, kind, case):
    (shape, form), C = case, constraints(kind, COLS, seed)
    d = rng(seed).standard_normal(len(C))
    assert_constrained(*light_rows(shape, seed), C, d, 2.0**exponent, form, 0.3)


@pytest.mark.parametrize("seed", range(6))
def test_unscaled_lsmr_outlasts_an_early_estimate(seed):
    """Rows too light to temper make the columns uneven, yet the minimum norm keeps their units."""
    C = constraints("chain", COLS, seed)[:11]
    A, b = stacked(*light_rows("network", seed), C, rng(seed).standard_normal(11), 2.0**8)
    result = so.lstsq(aslinearoperator(A), b)
    assert result.converged and result.preconditioner is None
    assert relative_error(result.x, np.linalg.lstsq(dense(A), b, rcond=1e-10)[0]) < 1e-8


@pytest.mark.parametrize("method", ["cholesky", "qr", "lsmr", "lsqr", "cgls"])
@pytest.mark.parametrize("shape", ["wide", "network"])
def test_named_methods_on_a_wide_matrix(shape, method):
    C = constraints("ties", COLS)
    result = assert_constrained(*light_rows(shape), C, np.ones(12), 1e13, "stored", method=method)
    assert result.method == method


@pytest.mark.parametrize("form", FORMS)
def test_weights_a_decade_apart(form):
    (A, b), C, weights = light_rows("tall"), constraints("ties", COLS), np.logspace(3, 14, 12)
    A, b = stacked(A, b, weights[:, None] * C, weights, 1.0)
    result = so.lstsq(FORMS[form](A), b, damp=0.1)
    assert result.converged and "less accurate" not in result.message
    assert relative_error(result.x, by_sorted_qr(A, b, 0.1)) < 1e-7


@pytest.mark.parametrize("form", FORMS)
def test_more_heavy_rows_than_unknowns_that_repeat_each_other(form):
    C = np.tile(constraints("ties", COLS), (11, 1))
    assert_constrained(*light_rows("tall"), C, np.ones(len(C)), 2.0**40, form)


def test_heavy_rows_that_recur_with_a_period():
    A, b = gallery.random_tall(2100, 1000, per_row=5)
    A = sparse.csr_array(A / np.sqrt(A.multiply(A).sum(axis=0)))
    units = np.where(np.arange(2100) % 3, 1.0, 1e12)
    A, b = sparse.diags_array(units) @ A, units * b
    result = so.lstsq(aslinearoperator(A), b, damp=0.1)
    assert result.converged and relative_error(result.x, by_sorted_qr(A, b, 0.1)) < 1e-6


def test_an_operators_pins_are_tempered_only_if_they_make_up_b():
    (A, b), C = light_rows("tall"), constraints("pins", COLS)
    for value in 0.0, 1.0:
        result = assert_constrained(A, b, C, np.full(24, value), 1e12, "operator")
        assert is_tempered(result) == bool(value)


@pytest.mark.parametrize("method", ["auto", "qr", "lsmr"])
@pytest.mark.parametrize("seed", range(8))
def test_rows_that_are_heavy_through_a_shared_column_are_given_their_weight_back(seed, method):
    A = dense(sparse.random_array((20, 70), density=0.1, rng=rng(seed)))
    A[:, :3], b = 0, rng(seed).standard_normal(20)
    A[:2, :3] = 2.0**16 * np.array([[1, 2, 1], [2, 4, 2]])
    result = so.lstsq(A, b, damp=1.0, method=method)
    assert result.converged and relative_error(result.x, by_sorted_qr(A, b, 1.0)) < 1e-7


def large_wide():
    A = sparse.csr_array(gallery.random_tall(6000, 900, per_row=8)[0].T)
    A.data = rng().standard_normal(A.nnz)
    return A, rng(1).standard_normal(900)


@pytest.mark.parametrize("damp", [0.0, 0.1])
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e14])
def test_an_iteration_on_unit_rows_needs_no_tempering(weight, damp):
    (A, b), units = large_wide(), np.where(np.arange(900) < 2, weight, 1.0)
    result = so.lstsq(sparse.diags_array(units) @ A, units * b, damp=damp)
    expected = A.T @ linalg.solve(dense(A @ A.T) + np.diag((damp / units) ** 2), b)
    assert result.converged and relative_error(result.x, expected) < 1e-8
    assert not is_tempered(result) and result.routes[0] == (0, "cgls with jacobi")
    assert result.iterations < 80


def test_unit_rows_do_not_settle_a_conflict():
    (A, b), units = large_wide(), np.where(np.arange(902) < 2, 1e14, 1.0)
    units[-2:] = 3.0
    B = sparse.diags_array(units) @ A[np.r_[:900, 898, 899]]
    result = so.lstsq(B, units * np.r_[b, 0, 0])
    b[-2:] /= 10  # the mean of each pair, by its weights
    assert result.converged and is_tempered(result)
    assert relative_error(result.x, A.T @ linalg.solve(dense(A @ A.T), b)) < 1e-8


@pytest.mark.parametrize("damp", [0.0, 0.1])
def test_a_start_or_a_cut_that_only_the_blunted_rule_passes(damp):
    (A, b), units = large_wide(), np.where(np.arange(900) < 2, 1e14, 1.0)
    B, side = sparse.diags_array(units) @ A, units * b
    expected = A.T @ linalg.solve(dense(A @ A.T) + np.diag((damp / units) ** 2), b)
    result = so.lstsq(B, side, damp=damp, x0=np.linalg.pinv(dense(A[:2])) @ b[:2])
    assert result.converged and relative_error(result.x, expected) < 1e-7
    for maxiter in 5, 15, 25:
        with may_not_converge():
            result = so.lstsq(B, side, damp=damp, maxiter=maxiter)
        is_flagged = not result.converged or "accurate" in result.message
        assert is_flagged or relative_error(result.x, expected) < 1e-7


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.complex128, 1e-7)])
def test_an_operator_of_another_type(dtype, error):
    (A, b), C = light_rows("tall"), constraints("ties", COLS)
    matrix, side = stacked(A, b, C, np.ones(12), 2.0**30)
    factor = 1 + 2j if dtype is np.complex128 else 1
    result = so.lstsq(aslinearoperator(factor * matrix.astype(dtype)), side.astype(dtype))
    assert result.converged and result.x.dtype == dtype
    assert relative_error(factor * result.x, constrained(A, b, C, np.ones(12))) < error


def test_weights_on_an_operator_with_several_right_sides():
    (A, b), C = light_rows("tall"), constraints("chain", COLS)
    matrix, side = stacked(A, b, C, np.ones(23), 1.0)
    weights = np.r_[np.ones(300), np.full(23, 1e30)]
    result = so.lstsq(aslinearoperator(matrix), np.outer(side, [1, 0, -2]), weights=weights)
    expected = np.outer(constrained(A, b, C, np.ones(23)), [1, 0, -2])
    assert result.converged and relative_error(result.x, expected) < 1e-7


def test_an_operator_whose_light_rows_are_only_rounding_is_not_made_to_fit_them():
    C, Q = rng().standard_normal((40, COLS)), linalg.qr(rng(1).standard_normal((300, 300)))[0]
    A = np.vstack([C, np.zeros((260, COLS))])
    noisy = LinearOperator(A.shape, lambda x: Q.T @ (Q @ (A @ x)), lambda y: A.T @ (Q.T @ (Q @ y)))
    b = rng(2).standard_normal(300)
    result = so.lstsq(noisy, b)
    assert not is_tempered(result) and relative_error(C @ result.x, b[:40]) < 1e-8
    assert np.linalg.norm(result.x) < 2 * np.linalg.norm(np.linalg.pinv(C) @ b[:40])


@pytest.mark.parametrize("damp", [0.0, 0.1])
def test_an_operators_columns_in_large_units_make_no_heavy_rows(damp):
    A, b = grid()
    units = sparse.diags_array(np.where(rng().random(A.shape[1]) < 0.02, 1e6, 1.0))
    result = so.lstsq(aslinearoperator(A @ units), b, damp=damp)
    assert result.converged and not is_tempered(result) and "outweigh" not in result.message


def test_without_memory_for_a_copy_the_message_names_them():
    (A, b), C = gallery.random_tall(20_000, 500), constraints("ties", 500)
    matrix, side = stacked(A, b, C, np.ones(12), 1e16)
    result = so.lstsq(matrix, side, memory_limit=25 * matrix.nnz)
    assert not is_tempered(result) and "far outweigh" in result.message


def test_the_least_norm_with_a_few_columns_in_huge_units():
    A, b = gallery.panel(1500)
    units = np.where(rng().random(A.shape[1]) < 0.02, 1e11, 1.0)
    A = sparse.hstack([A, A[:, :300]]) @ sparse.diags_array(np.r_[units, units[:300]])
    result = so.lstsq(A, b, min_norm=True)
    assert result.converged
    assert relative_error(result.x[-300:], result.x[:300]) < 1e-6  # twins share equally
