"""Problems with bounds, against enumeration of the active sets and the KKT conditions."""

import inspect
import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import (
    LSTSQ_METHODS,
    dense,
    grid_laplacian,
    may_not_converge,
    norm,
    projected,
    projected_optimality,
    random_sparse,
    relative_error,
    rng,
    with_spectrum,
)

import sparseopt as so
from sparseopt import gallery, optimize

A, B = random_sparse(300, 120, 0.03), rng(1).standard_normal(300)
NNLS = scipy.optimize.nnls(dense(A), B)[0]
POSITIVE = (0, np.inf)


def least_residual(A, b, lo, hi):
    """By trying every face."""
    best = np.inf
    for sides in map(np.array, itertools.product((0, 1, 2), repeat=A.shape[1])):
        x, free = np.choose(sides, [lo, hi, 0 * lo.clip(0, 0)]), sides == 2
        if np.isfinite(x).all():
            x[free] = np.linalg.lstsq(A[:, free], b - A @ x, rcond=None)[0]
            if np.all((lo - 1e-12 <= x) & (x <= hi + 1e-12)):
                best = min(best, norm(b - A @ x))
    return best


def random_box(random, n):
    lo = random.integers(-2, 2, n).astype(float)
    hi = lo + random.integers(0, 3, n)
    return np.where(random.random(n) < 0.25, -np.inf, lo), np.where(
        random.random(n) < 0.3, np.inf, hi
    )


@pytest.mark.parametrize("method", LSTSQ_METHODS)
def test_non_negative_least_squares_by_every_method(method, backends):
    result = so.lstsq(A, B, bounds=POSITIVE, method=method)
    assert (
        result.converged
        and np.array_equal(result.x == 0, NNLS == 0)
        and relative_error(result.x, NNLS) < 1e-8
    )
    assert result.optimality == pytest.approx(
        projected_optimality(A, B, result.x, *POSITIVE), abs=1e-14
    )
    assert (
        result.residual_norm == pytest.approx(norm(B - A @ NNLS))
        and len(result.history) == result.iterations + 1
    )


@pytest.mark.parametrize(
    "method", ["auto", "cholesky", "cg", "steepest", "barzilai_borwein", "heavy_ball", "nesterov"]
)
def test_the_same_as_a_quadratic(method):
    result = so.minimize_quadratic(A.T @ A, -A.T @ B, bounds=POSITIVE, method=method)
    assert result.converged and relative_error(result.x, NNLS) < 1e-8


@pytest.mark.parametrize("options", [{}, {"preconditioner": np.eye(120)}, {"preconditioner": None}])
def test_operators_and_damping(options):
    result = so.lstsq(aslinearoperator(A), B, bounds=(-0.1, 0.2), damp=0.7, **options)
    assert result.converged and projected_optimality(A, B, result.x, -0.1, 0.2, 0.7) <= 2e-10
    x = so.minimize_quadratic(aslinearoperator(A.T @ A), -A.T @ B, bounds=POSITIVE, **options).x
    assert relative_error(x, NNLS) < 1e-8


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 2**20), st.sampled_from(LSTSQ_METHODS))
def test_small_degenerate_problems_against_enumeration(m, n, seed, method):
    random = rng(seed)
    matrix, b = (
        random.integers(-2, 3, (m, n)).astype(float),
        random.integers(-3, 4, m).astype(float),
    )
    lo, hi = random_box(random, n)
    best = least_residual(matrix, b, lo, hi)
    result = so.lstsq(
        matrix,
        b,
        bounds=(lo, hi),
        method=method,
        x0=random.standard_normal(n) if seed % 2 else None,
    )
    as_quadratic = so.minimize_quadratic(matrix.T @ matrix, -matrix.T @ b, bounds=(lo, hi))
    for x in (result.x, as_quadratic.x):
        assert np.all((lo <= x) & (x <= hi)) and norm(b - matrix @ x) == pytest.approx(
            best, abs=1e-7
        )


@pytest.mark.parametrize("seed", range(40))
def test_an_exact_fit_is_not_left_along_a_null_direction(seed):
    random = rng(seed)
    matrix = with_spectrum(2, 5, [1, 1e-2], seed) * 10 ** random.uniform(-3, 3, 5)
    b = matrix @ np.maximum(random.standard_normal(5), 0)
    result = so.lstsq(matrix, b, bounds=(0, np.inf))
    assert result.converged
    assert norm(b - matrix @ result.x) <= 1e-10 * norm(b)


@given(
    st.integers(1, 60), st.integers(1, 60), st.floats(0, 12), st.integers(0, 2**20), st.booleans()
)
def test_ill_conditioned_problems_meet_the_kkt_conditions(m, n, digits, seed, consistent):
    random = rng(seed)
    matrix = with_spectrum(
        m, n, 10 ** -(digits * random.random(min(m, n))), seed
    ) * 10 ** random.uniform(-3, 3, n)
    lo, hi = random_box(random, n) if seed % 2 else (np.zeros(n), np.full(n, np.inf))
    b = (
        matrix @ np.clip(random.standard_normal(n), lo, hi)
        if consistent
        else random.standard_normal(m)
    )
    with may_not_converge():
        result = so.lstsq(matrix, b, bounds=(lo, hi))
    assert result.converged or digits > 6
    lengths = np.linalg.norm(matrix, axis=0)
    gradient = norm(projected(matrix.T @ (b - matrix @ result.x), result.x, lo, hi) / lengths)
    floor = 2e-15 * n * (norm(lengths * result.x) + norm(b))
    assert (
        not result.converged
        or gradient <= floor
        or projected_optimality(matrix, b, result.x, lo, hi) <= 1.01e-10
    )


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1e-21), (1e-21, 1e-21), (1e21, 1), (1e-150, 1e100), (1e200, 1e200)]
)
def test_tiny_and_huge_entries(a, b):
    result = so.lstsq(A * a, B * b, bounds=POSITIVE)
    assert relative_error(result.x * (a / b), NNLS) < 1e-8
    assert result.residual_norm / b == pytest.approx(norm(B - A @ NNLS))
    assert relative_error(optimize.nnls(A * a, B * b)[0] * (a / b), NNLS) < 1e-8


@pytest.mark.parametrize("size", [0.0, 1e-25])
def test_bounds_rather_than_b_set_the_size_of_x(size):
    x = so.lstsq(A, size * B, bounds=(1, 2)).x
    assert projected_optimality(A, size * B, x, 1, 2) <= 1e-10
    assert relative_error(so.minimize_quadratic(A.T @ A, size * B[:120], bounds=(1, 2)).x, x) < 1e-7


def test_float32_is_exactly_feasible():
    x = so.lstsq(A.astype(np.float32), B.astype(np.float32), bounds=(-0.1, 0.1)).x
    assert x.dtype == np.float32 and float(x.min()) >= -0.1 and float(x.max()) <= 0.1
    assert relative_error(x, so.lstsq(A, B, bounds=(-0.1, 0.1)).x) < 1e-3


def test_warm_starts_callbacks_and_limits():
    cold = so.lstsq(A, B, bounds=POSITIVE)
    assert so.lstsq(A, B, bounds=POSITIVE, x0=cold.x).iterations == 0
    assert relative_error(so.lstsq(A, B, bounds=POSITIVE, x0=-1e200 * B[:120]).x, NNLS) < 1e-8
    assert relative_error(so.LeastSquares(A, bounds=POSITIVE).solve(2 * B).x, 2 * NNLS) < 1e-8
    seen = []
    assert (
        so.lstsq(A, B, bounds=POSITIVE, callback=lambda x: seen.append(x) or len(seen) == 2).status
        is so.Status.STOPPED
    )
    assert np.min(seen) >= 0
    with pytest.warns(so.ConvergenceWarning, match="Ran out"):
        short = so.lstsq(A, B, bounds=POSITIVE, maxiter=5)
    assert short.iterations <= 5 and short.x.min() >= 0


def test_an_obstacle_problem():
    Q, load = gallery.poisson_2d(120), np.full(120**2, -1e-3)
    ceiling = 0.3 + 0.5 * np.sin(np.arange(120**2) // 120 / 9) ** 2
    result = so.minimize_quadratic(Q, load, bounds=(None, ceiling))
    assert result.converged and 100 < np.count_nonzero(result.x == ceiling) < 10_000
    assert norm(projected(-load - Q @ result.x, result.x, -np.inf, ceiling)) <= 1e-10 * norm(load)


def test_tomography():
    matrix, b = gallery.tomography(32)
    assert (
        projected_optimality(matrix, b, so.lstsq(matrix, b, bounds=POSITIVE).x, *POSITIVE) <= 1e-10
    )


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("side", [2, 15])
def test_a_bound_can_stop_a_fall_or_fail_to(method, side):
    Q, q = grid_laplacian(side), -1 - rng().random(side**2)
    result = so.minimize_quadratic(Q, q, bounds=(0, 50), method=method)
    assert norm(projected(-q - Q @ result.x, result.x, 0, 50)) <= 1e-10 * norm(q)
    with pytest.warns(so.ConvergenceWarning, match="no minimum"):
        result = so.minimize_quadratic(Q, q, bounds=POSITIVE, method=method)
    assert result.status is so.Status.UNBOUNDED
    np.testing.assert_allclose(result.certificate, 1 / side, rtol=1e-5)


def test_a_linear_objective():
    x = so.minimize_quadratic(sparse.csr_array((3, 3)), [1, -2, 0], bounds=(-1e6, 4)).x
    assert np.array_equal(x, [-1e6, 4, 0])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"bounds": (1, 0)}, ValueError, r"lo\[0\] = 1.0 is above hi"),
        ({"bounds": (np.nan, 1)}, ValueError, "lo must not be NaN"),
        ({"bounds": (np.inf, np.inf)}, ValueError, "lo must not be"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, "vector of length 120"),
        ({"bounds": 0}, ValueError, "pair"),
        ({"min_norm": True}, ValueError, "min_norm"),
        ({"b": 1j * B}, TypeError, "bounds need real"),
    ],
)
def test_bad_bounds(changes, error, message):
    with pytest.raises(error, match=message):
        so.lstsq(**{"A": A, "b": B, "bounds": POSITIVE, **changes})


def test_a_nonconvex_problem_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="positive semidefinite"):
        so.minimize_quadratic([[3, -5], [-5, 3]], [0, 0], bounds=(-1, 1))


@pytest.mark.parametrize("name", optimize.__all__)
def test_scipys_signatures(name):
    mine, scipys = (
        inspect.signature(getattr(m, name)).parameters for m in (optimize, scipy.optimize)
    )
    kept = [key for key in scipys if key != "atol"]
    assert list(mine)[: len(kept)] == kept
    assert all(
        (mine[key].default, mine[key].kind) == (scipys[key].default, scipys[key].kind)
        for key in kept
    )


@pytest.mark.parametrize("form", [dense, sparse.csc_matrix, aslinearoperator])
def test_scipys_results(form):
    x, distance = optimize.nnls(form(A), B)
    assert relative_error(x, NNLS) < 1e-10 and distance == pytest.approx(norm(B - A @ NNLS))
    mine = optimize.lsq_linear(form(A), B, (-0.1, 0.3))
    scipys = scipy.optimize.lsq_linear(dense(A), B, (-0.1, 0.3), method="bvls")
    assert set(mine) == set(scipys) and mine.success and mine.status == 1
    for key in ("x", "fun", "cost", "active_mask"):
        np.testing.assert_allclose(mine[key], scipys[key], atol=1e-9)
    assert optimize.lsq_linear(form(A), B, (-0.1, 0.3), max_iter=1).status == 0


def test_a_changing_active_set_costs_about_one_product_a_step():
    A, b = gallery.tomography(40, angles=8)
    products = []
    counted = LinearOperator(A.shape, lambda v: products.append(1) or A @ v, A.T.dot, dtype=float)
    result = so.lstsq(counted, b, bounds=(0, np.inf), rtol=1e-3)
    assert projected_optimality(A, b, result.x, 0, np.inf) <= 2e-3
    assert len(products) <= 1.1 * result.iterations + 12
