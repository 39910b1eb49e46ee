"""Constraints imposed by large weights, which hide the other rows from the accuracy rule."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from truth import assert_truthful, compressed, dense, optimality, relative_error, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.row_weights import row_weights, squares_in, typical_weight
from sparseopt._ext.scan import Scan

SIDE = 24
N = SIDE * SIDE
WEIGHTS = [1e3, 1e6, 1e9, 1e13]


def grid(seed=0):
    """Of full rank."""
    A, b = gallery.gradient_2d(SIDE, seed=seed)
    return sparse.vstack([A, sparse.eye_array(1, N)], "csr"), np.append(b, 0.0)


def constraints(kind, n=N, seed=1):
    units = np.eye(n)[rng(seed).permutation(n)[:24]]
    return {
        "pins": units,
        "ties": units[:12] - units[12:],
        "chain": units[1:] - units[:-1],
        "dense": rng(seed).random((3, n)),
    }[kind]


def stacked(A, b, C, d, weight):
    return sparse.vstack([A, sparse.csr_array(weight * C)], "csr"), np.r_[b, weight * d]


def by_sorted_qr(A, b, damp=0.0):
    """With pivoting and the heavy rows first, QR is stable row by row (Powell and Reid, 1969)."""
    n = A.shape[1]
    A, b = np.vstack([dense(A), damp * np.eye(n)]), np.r_[b, np.zeros(n)]
    order = np.argsort(-np.abs(A).max(axis=1), kind="stable")
    Q, R, pivots = linalg.qr(A[order], mode="economic", pivoting=True)
    return linalg.solve_triangular(R, Q.conj().T @ b[order])[np.argsort(pivots)]


def problem(kind, weight, seed=0):
    C = constraints(kind, seed=seed + 1)
    return stacked(*grid(seed), C, rng(seed).standard_normal(len(C)), weight)


def is_tempered(result):
    return "temper" in str(result.plan)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("kind", ["pins", "ties", "chain", "dense"])
@pytest.mark.parametrize("is_homogeneous", [False, True])
def test_the_light_rows_are_fitted_whatever_the_weight(kind, weight, is_homogeneous):
    A, b = problem(kind, weight)
    if is_homogeneous:
        b[-len(constraints(kind)) :] = 0
    result = so.lstsq(A, b)
    assert result.converged and "less accurate" not in result.message
    assert relative_error(result.x, by_sorted_qr(A, b)) < 1e-8
    assert_truthful(result, A, b)
    assert result.history[-1] == result.optimality and len(result.history) == result.iterations + 1


@pytest.mark.parametrize("kind", ["pins", "ties", "dense"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "cholesky"},
        {"method": "qr"},
        {"method": "lsmr"},
        {"method": "cgls", "preconditioner": "jacobi"},
        {"preconditioner": "ichol"},
        {"damp": 0.3},
        {"x0": np.ones(N)},
        {"min_norm": True},
    ],
    ids=lambda options: "-".join(options) + options.get("method", ""),
)
def test_with_other_options(kind, options):
    A, b = problem(kind, 1e11)
    result = so.lstsq(A, b, **options)
    assert result.converged and result.method == options.get("method", result.method)
    assert relative_error(result.x, by_sorted_qr(A, b, options.get("damp", 0.0))) < 1e-7


def test_a_small_problem_and_the_weights_argument():
    A = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
    result = so.lstsq(A, [1, 2, 3, 3], weights=[1, 1, 1, 1e30])
    assert result.converged and np.allclose(result.x, [0, 1, 2], rtol=0, atol=1e-12)


@pytest.mark.parametrize("weight", [3e3, 3e4, 1e8, 1e13])
@pytest.mark.parametrize("count", [4, 100])
def test_an_iteration_takes_few_more_steps_for_them(count, weight):
    """The right-hand side is made for a known x and known multipliers."""
    n = 3000
    A, b = gallery.random_tall(30_000, n)
    A = sparse.csr_array(A / np.sqrt(A.multiply(A).sum(axis=0)))
    x, multipliers = rng(1).standard_normal(n), rng(2).standard_normal(count)
    r = b - A @ sparse.linalg.lsqr(A, b, atol=1e-15, btol=0)[0]
    r[:count] -= multipliers
    C = dense(A[:count])
    result = so.lstsq(*stacked(A, A @ x + r, C, C @ x + multipliers / weight**2, weight))
    assert result.converged and result.routes == ((0, "cgls with jacobi"),)
    assert result.iterations < 80
    assert relative_error(result.x, x) < 1e-8


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_far_more_heavy_rows_than_unknowns(share):
    """As in a late interior-point step of a transportation problem."""
    sources = sparse.kron(sparse.eye_array(300), np.ones((400, 1)))
    A = sparse.hstack([sources, sparse.kron(np.ones((300, 1)), sparse.eye_array(400))], "csr")
    A = sparse.diags_array(np.where(rng(0).random(120_000) < share, 1e8, 1.0)) @ A[:, 1:]
    b = rng(1).standard_normal(120_000)
    result = so.lstsq(A, b)
    assert result.converged and optimality(A, b, result.x) <= 1e-10


def test_heavy_rows_settle_a_conflict_by_their_weights():
    A, b = grid()
    tie = constraints("ties")[:1]
    both = np.vstack([tie, 2 * tie])
    result = so.lstsq(*stacked(A, b, both, np.array([0.0, 10.0]), 2.0**30))
    assert result.converged
    assert relative_error(result.x, by_sorted_qr(*stacked(A, b, tie, np.array([4.0]), 1e9))) < 1e-7


def test_groups_of_different_weights():
    A, b = problem("ties", 1e12)
    A, b = stacked(A, b, constraints("dense"), np.ones(3), 1e5)
    result = so.lstsq(A, b)
    assert result.converged and relative_error(result.x, by_sorted_qr(A, b)) < 1e-8


def test_constraints_that_nearly_repeat_each_other():
    A, b = grid()
    first, second = constraints("ties")[:2]
    A, b = stacked(A, b, np.array([first, first + 2.0**-14 * second]), np.zeros(2), 2.0**36)
    result = so.lstsq(A, b)
    assert result.converged and result.iterations < 100
    assert relative_error(result.x, by_sorted_qr(A, b)) < 1e-7


def test_the_least_norm_where_a_constant_is_free():
    A, b = gallery.gradient_2d(SIDE)
    C = constraints("ties")
    result = so.lstsq(*stacked(A, b, C, np.zeros(len(C)), 1e9), min_norm=True)
    basis = linalg.null_space(C)
    assert result.converged
    assert relative_error(result.x, basis @ np.linalg.lstsq(A @ basis, b, rcond=1e-10)[0]) < 1e-7


def test_several_right_sides_and_an_update():
    A, b = problem("ties", 1e10)
    B = np.column_stack([b, 0 * b, b[::-1], 2 * b, np.roll(b, 1)])
    prepared = so.LeastSquares(A)
    result = prepared.solve(B)
    assert result.converged and not result.x[:, 1].any()
    for j in 0, 2, 4:
        assert relative_error(result.x[:, j], by_sorted_qr(A, B[:, j])) < 1e-8
    A, b = stacked(*grid(5), constraints("ties"), np.ones(12), 1e8)
    prepared.update(A, damp=0.1)
    result = prepared.solve(b)
    assert "served before" in str(result.plan)
    assert relative_error(result.x, by_sorted_qr(A, b, 0.1)) < 1e-8


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.complex128, 1e-8)])
@pytest.mark.parametrize("kind", ["ties", "dense"])
def test_other_types(kind, dtype, error):
    A, b = problem(kind, 1e8)
    A, b = A.astype(dtype), b.astype(dtype)
    if dtype is np.complex128:
        A, b = (1 + 2j) * A, b + 1j * b[::-1]
    result = so.lstsq(A, b)
    assert result.converged and result.x.dtype == dtype
    assert relative_error(result.x, by_sorted_qr(A.astype(complex), b.astype(complex))) < error


def test_an_answer_that_only_the_blunted_rule_passes_says_so():
    A, b = problem("ties", 1e12)
    result = so.lstsq(A, b, preconditioner=None)
    assert relative_error(result.x, by_sorted_qr(A, b)) > 1e-3
    assert "far outweigh" in result.message


@pytest.mark.parametrize("weight", [1e4, 1e12])
def test_heavy_rows_in_columns_of_their_own_get_an_accurate_answer_or_a_warning(weight):
    G, g = grid()
    A = sparse.block_diag([G, weight * sparse.eye_array(30)], "csr")
    result = so.lstsq(A, np.r_[g, np.full(30, weight)], method="lsmr")
    is_accurate = relative_error(result.x[:N], by_sorted_qr(G, g)) < 1e-5
    assert is_accurate == (weight < 1e10) == ("far outweigh" not in result.message)


def test_the_callback_sees_every_step_and_can_stop():
    A, b = problem("dense", 1e6)
    seen = []
    result = so.lstsq(A, b, callback=seen.append)
    assert len(seen) == result.iterations and relative_error(seen[-1], result.x) < 1e-9
    assert so.lstsq(A, b, callback=lambda x: True).status is so.Status.STOPPED


def test_what_is_not_tempered():
    A, b = grid()
    assert not is_tempered(so.lstsq(*stacked(A, b, constraints("pins"), np.zeros(24), 1e12)))
    rare = sparse.random_array((len(b), 2), density=0.03, rng=rng())
    assert not is_tempered(so.lstsq(sparse.hstack([A, 1e9 * rare], "csr"), b))
    assert is_tempered(so.lstsq(*problem("ties", 1e6)))


@pytest.mark.parametrize("damp", [0.0, 0.1])
@pytest.mark.parametrize("is_block", [False, True])
@pytest.mark.parametrize("make", [lambda: gallery.panel(10_000), lambda: gallery.gradient_3d(25)])
def test_columns_in_large_units_make_no_heavy_rows(make, is_block, damp):
    A, b = make()
    n = A.shape[1]
    is_large = (np.arange(n) / n if is_block else rng().random(n)) < 0.02
    A = A @ sparse.diags_array(np.where(is_large, 1e5, 1.0))
    result = so.lstsq(A, b, damp=damp)
    assert result.converged and "heavy" not in str(result.plan)
    assert_truthful(result, A, b, damp)


def test_the_damping_settles_what_heavy_rows_leave_open_in_columns_of_their_own():
    (G, g), slopes, c = grid(), rng().uniform(1, 3, 30), rng(1).standard_normal(30)
    C = sparse.hstack([sparse.eye_array(30), sparse.diags_array(slopes)])
    result = so.lstsq(sparse.block_diag([G, 1e12 * C], "csr"), np.r_[g, 1e12 * c], damp=0.1)
    expected = np.r_[by_sorted_qr(G, g, 0.1), np.linalg.pinv(dense(C)) @ c]
    assert result.converged and relative_error(result.x, expected) < 1e-8


@given(st.integers(0, 10**6), st.floats(2, 14), st.sampled_from(["pins", "ties", "chain", "dense"]))
def test_random_problems_agree_with_sorted_qr(seed, digits, kind):
    A = sparse.random_array((150, 60), density=0.1, rng=rng(seed)) + sparse.eye_array(150, 60)
    C, b = constraints(kind, 60, seed), rng(seed).standard_normal(150)
    A, b = stacked(A, b, C, C @ b[:60], 10**digits)
    order = rng(seed).permutation(len(b))
    result = so.lstsq(A[order], b[order])
    assert result.converged and relative_error(result.x, by_sorted_qr(A, b)) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_kernels(dtype, index):
    A = sparse.random_array((301, 40), density=0.05, format="csr", dtype=dtype, rng=rng())
    A.data -= dtype(0.7)
    stored, rows, weights = compressed(A, index), np.array([300, 0, 7]), abs(dense(A)).max(axis=1)
    assert np.array_equal(row_weights(stored), weights)
    assert np.array_equal(row_weights(stored, rows), weights[rows])
    assert (
        np.quantile(weights[weights > 0], 0.2) < typical_weight(stored) < np.quantile(weights, 0.8)
    )
    assert Scan(stored, False, 2).largest_square == float(weights.max()) ** 2
    is_large = weights > 0.5
    others = np.square(dense(A).astype(float)[~is_large]).sum(axis=0)
    assert np.allclose(squares_in(stored, np.flatnonzero(~is_large)), others, rtol=1e-14, atol=0)
    assert np.array_equal(dense(stored.rows_at(rows).to_scipy()), dense(A[rows]))
    expected = dense(A).copy()
    expected[rows] *= [[2], [0], [4]]
    scaled = stored.with_scaled_rows(rows, np.array([2.0, 0, 4]))
    assert np.array_equal(dense(scaled.to_scipy()), expected)


@pytest.mark.parametrize("is_deficient", [False, True])
def test_the_least_norm_where_light_directions_look_null(is_deficient):
    A, b = gallery.gradient_2d(SIDE) if is_deficient else grid()
    C = constraints("chain")
    result = so.lstsq(*stacked(A, b, C, np.zeros(len(C)), 1e18), min_norm=True)
    basis = linalg.null_space(C)
    assert result.converged
    assert relative_error(result.x, basis @ np.linalg.lstsq(A @ basis, b, rcond=1e-10)[0]) < 1e-7
