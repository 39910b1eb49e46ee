"""The active-set method for bounds, against SciPy's dense solvers."""

import math

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, norm, projected_optimality, rng

import sparseopt as so
from sparseopt._bounded import active_set
from sparseopt._bounded.model import BoxModel
from sparseopt._driver.run import Monitor, Run
from sparseopt._input import arguments
from sparseopt._input.bounds import Bounds
from sparseopt._problems.least_squares import LeastSquaresProblem

POSITIVE = (0, np.inf)


def decays(times=80, rates=600):
    """Two exponentials and noise, to be found among many."""
    A = np.exp(-np.linspace(0, 5, times)[:, None] / np.logspace(-2, 1, rates))
    return A, A[:, rates // 3] + A[:, -rates // 4] + 1e-3 * rng().standard_normal(times)


def test_it_is_right_on_any_box(monkeypatch):
    monkeypatch.setattr(active_set, "_most_free", lambda _: 100)

    @given(st.integers(0, 10**6), st.integers(1, 12), st.integers(2, 12), st.sampled_from([0, 0.3]))
    def check(seed, rows, cols, damp):
        random = rng(seed)
        A, b = random.standard_normal((rows, cols)), 3 * random.standard_normal(rows)
        A[:, 0] = A[:, 1] * (seed % 3)
        lo = random.integers(-2, 2, cols).astype(float)
        hi = np.where(random.random(cols) < 0.3, np.inf, lo + random.integers(1, 3, cols))
        lo[random.random(cols) < 0.3] = -np.inf
        problem = LeastSquaresProblem(
            compressed(sparse.csr_array(A)), damp, arguments.resources(1, None)
        )
        model = BoxModel(Run(problem, b, 1e-10, Monitor(10, None, np.copy)), Bounds(lo, hi), None)
        search = active_set.ActiveSet(model, model.x)
        while search.advance(math.inf, 2):
            assert np.all((lo <= search.x) & (search.x <= hi))
        stacked, padded = np.vstack([A, damp * np.eye(cols)]), np.pad(b, (0, cols))
        best = scipy.optimize.lsq_linear(stacked, padded, (lo, hi), "bvls", tol=1e-14).x
        assert search.has_arrived
        assert norm(stacked @ search.x - padded) <= norm(stacked @ best - padded) + 1e-9 * norm(b)

    check()


@pytest.mark.parametrize("shape", [(80, 600), (900, 150)])
@pytest.mark.parametrize("sign", [1, -1])
def test_similar_columns_get_it(shape, sign):
    A, b = decays(*shape)
    result = so.lstsq(A, sign * b, bounds=sorted([0, sign * np.inf]))
    assert result.converged and result.routes[-1][1] == "active set"
    assert np.allclose(sign * result.x, scipy.optimize.nnls(A, b)[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", "df")
def test_with_an_upper_bound_and_a_free_intercept(dtype):
    A, b = decays()
    A, b = np.c_[np.ones(len(b)), A].astype(dtype), (b - 1).astype(dtype)
    lo, hi = np.r_[-np.inf, np.zeros(600)], np.r_[np.inf, np.full(600, 0.25)]
    result = so.lstsq(A, b, bounds=(lo, hi))
    best = scipy.optimize.lsq_linear(A.astype(float), b.astype(float), (lo, hi), "bvls", tol=1e-14)
    assert result.converged and "one variable at a time" in str(result.plan)
    assert result.residual_norm <= (1 + 1e-5) * norm(best.fun)


def test_it_gives_way_where_many_variables_are_free():
    random = rng()
    A = random.random((400, 160))
    b = A @ random.standard_normal(160).clip(0) + random.standard_normal(400)
    result = so.lstsq(A, b, bounds=POSITIVE)
    routes = [route for _, route in result.routes]
    assert "active set" in routes[:-1] and routes[-1] != "active set"
    assert result.converged and projected_optimality(A, b, result.x, *POSITIVE) <= 1e-10


@pytest.mark.parametrize("maxiter", [17, 18, 25, 30])
def test_its_steps_count(maxiter):
    with pytest.warns(so.ConvergenceWarning, match="maxiter"):
        result = so.lstsq(*decays(), bounds=POSITIVE, maxiter=maxiter)
    assert result.iterations == maxiter and result.x.min() == 0


def test_a_named_iteration_does_without_it():
    result = so.lstsq(*decays(), bounds=POSITIVE, method="lsmr", rtol=1e-4)
    assert result.converged and "active set" not in str(result.routes)
