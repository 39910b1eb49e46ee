"""Constraints imposed by weights beside bounds, on problems made to have a known answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from test_heavy_rows import constraints, stacked
from truth import dense, may_not_converge, relative_error, rng

import sparseopt as so
from sparseopt import gallery

NON_NEGATIVE = 0, np.inf


def light_rows(n, seed=0):
    A = sparse.random_array((5 * n, n), density=8 / n, rng=rng(seed), format="csr")
    return A + sparse.eye_array(5 * n, n)


def with_answer(A, C, x, weight, seed=0):
    """The residual balances forces on the zeros of x, and the multipliers of the heavy rows."""
    multipliers = 0.1 * rng(seed).standard_normal(len(C))
    gradient = -rng(seed).uniform(0.01, 0.3, len(x)) * (x == 0) - C.T @ multipliers
    b = A @ (x + np.linalg.solve(dense(A.T @ A), gradient))
    return stacked(A, b, C, C @ x + multipliers / weight**2, weight)


def problem(kind, weight, n=200, seed=0):
    x = rng(seed).uniform(0.1, 1, n) * (rng(seed + 1).random(n) < 0.4)
    C = np.ones((1, n)) if kind == "sum" else constraints(kind.removeprefix("even "), n, seed)
    if kind.startswith("even"):  # so that the heavy rows have no part in b
        x[C.any(axis=0)] = 0.5
    return *with_answer(light_rows(n, seed), C, x, weight, seed), x


def assert_solves(result, x, error=1e-7):
    assert result.converged and "outweigh" not in result.message
    assert relative_error(result.x, x) < error and result.x.min() >= 0
    assert len(result.history) == result.iterations + 1


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9, 1e14, 1e20])
@pytest.mark.parametrize("kind", ["sum", "dense", "pins", "ties", "even ties", "even chain"])
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_the_light_rows_are_fitted(form, kind, weight):
    A, b, x = problem(kind, weight)
    assert_solves(so.lstsq(form(A), b, bounds=NON_NEGATIVE), x)


@given(st.integers(0, 10**6), st.floats(2, 14), st.sampled_from(["sum", "dense", "ties", "chain"]))
def test_random_problems(seed, digits, kind):
    A, b, x = problem(kind, 10**digits, 60, seed)
    assert_solves(so.lstsq(A, b, bounds=NON_NEGATIVE), x)


@pytest.mark.parametrize("method", ["cholesky", "qr", "lsmr"])
def test_zeros_are_exact_by_every_method(method):
    A, b, x = problem("sum", 1e10)
    result = so.lstsq(A, b, bounds=NON_NEGATIVE, method=method)
    assert_solves(result, x)
    assert np.array_equal(result.x == 0, x == 0)


def test_a_weighted_sum_takes_few_more_steps():
    A, b, x = problem("sum", 100.0, 1500)
    result = so.lstsq(A, b, bounds=NON_NEGATIVE)
    assert_solves(result, x)
    assert result.iterations < 800 and "interior" not in str(result.plan)


def test_pins_that_pull_beyond_a_bound():
    A, b, x = problem("pins", 1e12)
    is_zero = constraints("pins", 200, 0) @ x == 0
    b[-24:][is_zero] = -1e12
    assert is_zero.any()
    assert_solves(so.lstsq(A, b, bounds=NON_NEGATIVE), x)


def test_float32_a_start_and_a_callback():
    A, b, x = problem("sum", 2.0**20)
    assert_solves(so.lstsq(A.astype("f"), b.astype("f"), bounds=NON_NEGATIVE), x, 1e-3)
    seen = []
    assert_solves(so.lstsq(A, b, bounds=NON_NEGATIVE, x0=1 - x, callback=seen.append), x)
    assert min(map(np.min, seen)) >= 0 and relative_error(seen[-1], x) < 1e-7


@pytest.mark.parametrize("options", [{"maxiter": 10}, {"memory_limit": 4e5}])
def test_an_answer_that_was_not_tempered_to_the_end_says_so(options):
    A, b, x = problem("sum", 1e12)
    with may_not_converge():
        result = so.lstsq(A, b, bounds=NON_NEGATIVE, **options)
    assert relative_error(result.x, x) > 1e-6
    assert not result.converged or "far outweigh" in result.message


def test_the_rounds_together_bring_on_the_interior_point():
    """Each alone would project for tens of thousands of steps first, and use up `maxiter`."""
    A, b = gallery.random_tall(3000, 300)[0].T, rng().standard_normal(300)
    result = so.lstsq(A, b, bounds=NON_NEGATIVE)
    assert result.converged and result.x.min() >= 0 and relative_error(A @ result.x, b) < 1e-9
