"""Wide problems, which "auto" iterates on through A A'."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from truth import dense, may_not_converge, optimality, relative_error, rng

import sparseopt as so
from sparseopt import gallery

ROWS, COLS = 900, 6000


def even_matrix():
    A = sparse.csr_array(gallery.random_tall(COLS, ROWS, per_row=8)[0].T)
    A.data = rng().standard_normal(A.nnz)
    return A


def least_norm(A, b):
    return A.T @ linalg.solve(dense(A @ A.T), b, assume_a="pos")


def is_dual(result):
    return "as short as b" in result.plan.steps[1]


def scaled_first(result):
    return "rows scaled" in result.plan.steps[1]


@pytest.mark.parametrize("decades", [1, 3, 6])
@pytest.mark.parametrize("b_in_units", [True, False])
def test_the_units_of_rows_cost_neither_steps_nor_digits(decades, b_in_units):
    A, units = even_matrix(), 10 ** rng(1).uniform(-decades, decades, ROWS)
    b = rng(2).standard_normal(ROWS) * (units if b_in_units or decades == 6 else 1)
    result = so.lstsq(sparse.diags_array(units) @ A, b)
    assert scaled_first(result) and len(result.routes) == 1 and result.iterations < 100
    assert result.converged and "ill-conditioned" not in result.message
    assert relative_error(result.x, least_norm(A, b / units)) < 1e-10


def test_an_inconsistent_problem_is_solved_in_the_callers_units():
    units = 10 ** rng(1).uniform(-1, 1, ROWS + 30)
    A = sparse.diags_array(units) @ even_matrix()[np.arange(ROWS + 30) % ROWS]
    b = rng(2).standard_normal(ROWS + 30)
    result = so.lstsq(A, b)
    assert scaled_first(result) and optimality(A, b, result.x) <= 1e-10
    # Two multiples u and v of one row act as the single row hypot(u, v).
    merged, sums = (np.bincount(np.arange(ROWS + 30) % ROWS, units * w) for w in (units, b))
    assert relative_error(result.x, least_norm(even_matrix(), sums / merged)) < 1e-7


def test_warm_starts_columns_and_callbacks():
    A, units = even_matrix(), 10 ** rng(1).uniform(-2, 2, ROWS)
    B, seen = rng(2).standard_normal((ROWS, 2)), []
    expected, A = least_norm(A, B / units[:, None]), sparse.diags_array(units) @ A
    assert relative_error(so.lstsq(A, B).x, expected) < 1e-10
    result = so.lstsq(A, B[:, 0], x0=rng(3).standard_normal(COLS))
    assert relative_error(result.x, expected[:, 0]) < 1e-8
    result = so.lstsq(A, B[:, 0], callback=seen.append)
    assert len(seen) == result.iterations and relative_error(seen[-3], expected[:, 0]) < 1e-8
    with pytest.warns(so.ConvergenceWarning, match="maxiter=3"):
        assert so.lstsq(A, B[:, 0], maxiter=3).iterations == 3


@pytest.mark.parametrize("decades", [0, 2])
@pytest.mark.parametrize("damp", [1e-3, 0.5, 30.0])
def test_damping(damp, decades):
    A = sparse.diags_array(10 ** rng(1).uniform(-decades, decades, ROWS)) @ even_matrix()
    b = rng(2).standard_normal(ROWS)
    expected = A.T @ linalg.solve(dense(A @ A.T) + damp**2 * np.eye(ROWS), b)
    result = so.lstsq(A, b, damp=damp, rtol=1e-8)
    assert is_dual(result) and len(result.routes) == 1 and result.iterations < 80
    assert relative_error(result.x, expected) < 1e-7 and optimality(A, b, result.x, damp) <= 1e-8
    assert relative_error(so.lstsq(A, b, damp=damp, x0=np.ones(COLS)).x, expected) < 1e-7


@pytest.mark.parametrize("damp", [0.0, 1e-6, 0.3])
def test_even_rows_take_the_steps_of_cgls_even_without_a_solution(damp):
    A, b = even_matrix()[np.arange(ROWS + 30) % ROWS], rng(2).standard_normal(ROWS + 30)
    seen, plain = [], []
    result = so.lstsq(A, b, damp=damp, callback=seen.append)
    so.lstsq(A, b, damp=damp, method="cgls", preconditioner=None, callback=plain.append)
    assert is_dual(result) and len(result.routes) == 1 and len(seen) < len(plain) + 5
    assert not scaled_first(result) and relative_error(seen[9], plain[9]) < 1e-10
    counts, sums = (np.bincount(np.arange(ROWS + 30) % ROWS, w) for w in (None, b))
    A = even_matrix()
    expected = A.T @ linalg.solve(dense(A @ A.T) + np.diag(damp**2 / counts), sums / counts)
    assert relative_error(result.x, expected) < 1e-9 and "ill-conditioned" not in result.message


@pytest.mark.parametrize("damp", [0.0, 1.0])
@pytest.mark.parametrize("count", [20, COLS])
def test_rows_that_are_uneven_through_their_columns_are_not_scaled(count, damp):
    units = np.ones(COLS)
    units[:count] = 10 ** rng(1).uniform(0, 6, count)
    A, b = even_matrix() @ sparse.diags_array(units), rng(2).standard_normal(ROWS)
    result = so.lstsq(A, b, damp=damp, min_norm=False, rtol=1e-8)
    assert not is_dual(result) and optimality(A, b, result.x, damp) <= 1e-8


@pytest.mark.parametrize("memory_limit", [None, 4e6])
@pytest.mark.parametrize(("gap", "unit"), [(1e-9, 1e3), (1e-7, 1e6)])
def test_long_rows_do_not_hide_two_short_ones_that_are_nearly_alike(gap, unit, memory_limit):
    A = even_matrix()
    x = A.T @ rng(1).standard_normal(ROWS)
    A = sparse.vstack([A[:-1], A[:1] + gap * A[-1:]])
    A = sparse.diags_array(np.where(np.arange(ROWS) % 3 == 1, unit, 1.0)) @ A
    with may_not_converge():
        result = so.lstsq(A, A @ x, memory_limit=memory_limit)
    is_flagged = not result.converged or "ill-conditioned" in result.message
    stable_error = np.finfo(float).eps * unit / gap  # eps times the condition number
    assert scaled_first(result) and (is_flagged or relative_error(result.x, x) < stable_error)


def test_many_right_hand_sides_still_advance_together():
    A, B = even_matrix(), rng(2).standard_normal((ROWS, 4))
    result = so.lstsq(A, B, memory_limit=8e6)
    assert "several columns at once" in str(result.plan)
    assert relative_error(result.x, least_norm(A, B)) < 1e-9


def network(side):
    """The incidence matrix of a weighted cube: a row for each node, a column for each edge."""
    return sparse.csr_array(gallery.gradient_3d(side)[0].T)


def least_flow(A, b, damp=0.0, parts=1):
    """By SuperLU. Each part's mean of b cannot be met; without damping, a node of each is fixed."""
    b = (b.reshape(parts, -1) - b.reshape(parts, -1).mean(axis=1, keepdims=True)).ravel()
    fixed = (np.arange(len(b)) % (len(b) // parts) == 0) * float(not damp)
    normal = sparse.csc_array(A @ A.T + sparse.diags_array(damp**2 + fixed))
    return A.T @ splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(b)


@pytest.mark.parametrize("damp", [0.0, 1e-7, 1e-2])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_the_least_flow_takes_an_incomplete_factor(damp, is_balanced):
    A = network(24)
    b = rng().standard_normal(A.shape[0])
    b += 1 - is_balanced * (1 + b.mean())
    result = so.lstsq(A, b, damp=damp)
    assert result.converged and result.preconditioner == "ichol" and result.iterations < 150
    assert "Projected" not in str(result.plan) and "ill-conditioned" not in result.message
    assert relative_error(result.x, least_flow(A, b, damp)) < 1e-9


@pytest.mark.parametrize("side", [6, 20])
@pytest.mark.parametrize("damp", [0.0, 1e-6, 1e-2])
def test_demands_that_two_separate_networks_cannot_meet(side, damp):
    A = sparse.block_diag([network(side)] * 2, "csr")
    b = rng().standard_normal(A.shape[0]) + np.repeat([1, -2], side**3)
    result = so.lstsq(A, b, damp=damp)
    assert result.converged and relative_error(result.x, least_flow(A, b, damp, 2)) < 1e-8


@pytest.mark.parametrize("damp", [0.0, 1e-3, 0.1])
@pytest.mark.parametrize("repeated_rows", [0, 30])
def test_a_complete_factor_needs_no_projection(damp, repeated_rows):
    rows = np.arange(ROWS + repeated_rows) % ROWS
    A, b = even_matrix(), rng(2).standard_normal(ROWS)
    result = so.lstsq(A[rows], b[rows], damp=damp, method="cholesky")
    expected = A.T @ linalg.solve(dense(A @ A.T) + np.diag(damp**2 / np.bincount(rows)), b)
    assert result.converged and relative_error(result.x, expected) < 1e-12
    assert "Projected" not in str(result.plan)
