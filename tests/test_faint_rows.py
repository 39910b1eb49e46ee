"""The minimum norm where a direction is fixed only at the level of rounding, and so is null."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator
from truth import may_not_converge, norm, optimality, relative_error, rng

import sparseopt as so

SIZE = 300
CHOICES = [
    {},
    {"method": "cholesky"},
    {"method": "qr"},
    {"method": "lsmr"},
    {"method": "lsqr", "preconditioner": "jacobi"},
    {"method": "cgls", "preconditioner": "ichol"},
]


def network(edges, size=SIZE, decades=0.0):
    random = rng()
    start = random.integers(0, size, edges)
    ends = np.column_stack([start, (start + random.integers(1, size, edges)) % size])
    values = 10 ** random.uniform(0, decades, (edges, 1)) * [1, -1]
    offsets = np.arange(0, 2 * edges + 1, 2)
    return sparse.csr_array((values.ravel(), ends.ravel(), offsets), shape=(edges, size))


def anchored(A, length):
    anchor = length * sparse.eye_array(1, A.shape[1], k=abs(A).sum(0).argmax())
    return sparse.csr_array(sparse.vstack([A, anchor]))


def least_norm(A, b):
    return np.linalg.lstsq(A.toarray(), b[: A.shape[0]], rcond=1e-10)[0]


@pytest.mark.parametrize("options", [*CHOICES, "operator"], ids=str)
@pytest.mark.parametrize("length", [1e-200, 1e-16, 1e-13])
@pytest.mark.parametrize(("edges", "decades"), [(250, 0), (250, 2), (750, 0), (750, 2)])
def test_a_faint_anchor_does_not_keep_an_arbitrary_constant(edges, decades, length, options):
    A = network(edges, decades=decades)
    B, b = anchored(A, length), rng(1).standard_normal(edges + 1)
    if options == "operator":
        B, options = aslinearoperator(B), {}
    result = so.lstsq(B, b, min_norm=True, **options)
    assert result.converged and relative_error(result.x, least_norm(A, b)) < 1e-6


def test_a_weight_that_has_all_but_vanished_serves_each_right_hand_side():
    A = network(250)
    weights = np.append(np.ones(250), 1e-40)
    solver = so.LeastSquares(anchored(A, 1.0), weights=weights, method="qr")
    for b in rng(1).standard_normal((3, 251)):
        assert relative_error(solver.solve(b).x, least_norm(A, b)) < 1e-6


def test_equations_in_tiny_units_that_were_met_stay_met():
    A = sparse.random_array((200, 2000), density=0.01, rng=rng(), format="csr")
    units = np.where(np.arange(200) % 50, 1.0, 1e-15)
    b = rng(1).standard_normal(200)
    result = so.lstsq(sparse.diags_array(units) @ A, units * b, method="cholesky")
    assert result.converged and relative_error(result.x, least_norm(A, b)) < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_equations_just_above_the_cut_are_met_or_named(seed):
    A = sparse.random_array((60, 120), density=0.05, rng=rng(seed)) + sparse.eye_array(60, 120)
    units, b = np.where(np.arange(60) < 3, 1e-10, 1.0), rng(1).standard_normal(60)
    with may_not_converge():
        result = so.lstsq(sparse.diags_array(units) @ A, units * b)
    error = relative_error(result.x, least_norm(A, b))
    assert not result.converged or error < 0.05
    assert not result.converged or error < 1e-3 or "inaccurate" in result.message


@pytest.mark.parametrize("options", CHOICES[3:], ids=str)
def test_an_anchor_that_counts_but_goes_unseen_is_named(options):
    B = anchored(network(750), 3e-11)
    result = so.lstsq(B, rng(1).standard_normal(751), min_norm=True, **options)
    assert "too small for the tolerance" in result.message


@pytest.mark.parametrize("options", CHOICES[1:], ids=str)
@pytest.mark.parametrize("edges", [250, 750])
def test_a_short_row_whose_sum_is_rounding_error_fixes_nothing(edges, options):
    A = network(edges, decades=2)
    row = abs(A[:, [abs(A).sum(0).argmax()]]).argmax()
    short = 1e-4 * A[[row]].sign()
    short.data[0] *= 1 + 4e-12
    B, b = sparse.csr_array(sparse.vstack([A, short])), rng(1).standard_normal(edges + 1)
    result = so.lstsq(B, b, min_norm=True, rtol=1e-12, **options)
    sets = connected_components(abs(A).T @ abs(A))[1]
    constants = np.bincount(sets, result.x) / np.sqrt(np.bincount(sets))
    assert result.converged and optimality(B, b, result.x) < 1e-11
    assert norm(constants) < 1e-7 * norm(result.x)


@pytest.mark.parametrize("options", [*CHOICES, "operator"], ids=str)
@pytest.mark.parametrize("factor", [1.0, 1e14, 1e30])
def test_a_heavy_row_of_a_wide_problem_is_tempered_or_else_named(factor, options):
    A = sparse.random_array((59, 120), density=0.05, rng=rng()) + sparse.eye_array(59, 120)
    A, b = sparse.vstack([A, np.ones((1, 120))]), np.append(rng(1).standard_normal(59), 0.0)
    B = sparse.diags_array(np.append(np.ones(59), factor)) @ A
    if options == "operator":
        B, options = aslinearoperator(B), {}
    with may_not_converge():
        result = so.lstsq(B, b, **options)
    is_right = relative_error(result.x, least_norm(A, b)) < 1e-6
    if factor < 1e25:
        assert result.converged and is_right and "too small" not in result.message
    else:
        assert is_right or not result.converged or "accurate" in result.message


@pytest.mark.parametrize("seed", range(20))
def test_cholesky_copes_with_vanishing_weights_on_a_wide_matrix(seed):
    A = sparse.random_array((60, 120), density=0.05, rng=rng(seed)) + sparse.eye_array(60, 120)
    weights, b = np.where(np.arange(60) < 4, 1e-32, 1.0), rng(1).standard_normal(60)
    result = so.lstsq(A, b, weights=weights, method="cholesky")
    assert result.converged and norm((A @ result.x - b)[4:]) < 1e-9 * norm(b)
