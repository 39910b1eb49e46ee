"""Aggregation for solid meshes with large positive entries, which a trial on a part admits."""

import math

import numpy as np
import pytest
from scipy import sparse
from truth import relative_error, residual, rng, shuffled, symmetric

import sparseopt as so
from perf.solids import element, solid
from sparseopt import gallery
from sparseopt._dispatch.trial import try_cycle
from sparseopt._preconditioners.fields import Fields
from sparseopt._preconditioners.incomplete import local_order
from sparseopt._preconditioners.laplacians import laplacian_fields, opposed_field


@pytest.fixture(scope="module")
def quadratic():
    return solid(15, 2)[0]


@pytest.mark.parametrize(
    ("is_brick", "degree", "count"), [(False, 1, 4), (False, 2, 10), (True, 1, 8), (True, 2, 20)]
)
def test_the_elements_give_a_linear_field_its_energy(is_brick, degree, count):
    nodes, products = element(is_brick=is_brick, degree=degree)
    corners = np.array([0, 1, 2, 4, 3, 5, 6, 7]) >> np.arange(3)[:, None] & 1
    slopes = np.array([2.0, -3.0, 5.0])
    field = 7 + (slopes @ corners)[nodes].mean(axis=1)
    assert len(nodes) == count
    assert np.allclose(products @ field @ field, np.outer(slopes, slopes) / (1 if is_brick else 6))


@pytest.mark.parametrize(
    ("side", "degree", "options", "most_steps"),
    [
        (28, 1, {}, 45),
        (15, 2, {}, 55),
        (15, 2, {"jump": 1e3}, 130),
        (19, 2, {"is_brick": True}, 65),
        (12, 2, {"is_brick": True, "is_elastic": True}, 110),
    ],
)
def test_a_solid_gets_the_cycle_after_a_trial(side, degree, options, most_steps):
    A, b = solid(side, degree, **options)
    result = so.solve(A, b, rtol=1e-9, threads=2)  # with the jump, rounding x leaves 1e-10
    assert "Tried multigrid on a part: the whole" in str(result.plan)
    assert result.preconditioner == "multigrid" and result.iterations < most_steps
    assert ("nodes of 3 fields" in str(result.plan)) == ("is_elastic" in options)
    assert result.converged and residual(A, b, result.x) <= 1e-9


@pytest.mark.parametrize("threads", [1, 2])
def test_several_right_sides(quadratic, threads):
    X = rng().standard_normal((quadratic.shape[0], 4))
    result = so.solve(quadratic, quadratic @ X, threads=threads)
    assert result.preconditioner == "multigrid" and relative_error(result.x, X) < 1e-7
    assert ("renumbered" in str(result.plan)) == (threads > 1)


def test_the_trial_foretells_the_steps(quadratic):
    b = rng().standard_normal(quadratic.shape[0])
    steps = so.solve(quadratic, b, preconditioner="multigrid", rtol=1e-8).iterations
    assert 0.5 < try_cycle(symmetric(quadratic), Fields()) / steps < 2


def test_a_fourth_order_problem_fails_the_trial():
    L = gallery.poisson_3d(30)
    A = shuffled(L @ L)
    assert try_cycle(symmetric(A), Fields()) == math.inf
    result = so.solve(A, b := A @ rng().standard_normal(A.shape[0]))
    assert result.preconditioner != "multigrid" and residual(A, b, result.x) <= 1e-10


def test_a_plane_mesh_is_not_tried():
    L = gallery.poisson_2d(160)
    A = shuffled(L @ L + 4 * L)
    assert opposed_field(symmetric(A).full, A.diagonal())
    result = so.solve(A, np.ones(A.shape[0]))
    assert result.method == "cholesky" and "multigrid" not in str(result.plan)


def test_only_rows_that_sum_to_zero_are_worth_a_trial(quadratic):
    def fields(A):
        matrix = symmetric(A)
        return opposed_field(matrix.full, matrix.diagonal)

    units = sparse.diags_array(rng().lognormal(0, 0.3, quadratic.shape[0]))
    assert laplacian_fields(symmetric(quadratic).full, quadratic.diagonal()) is None
    assert fields(quadratic).is_untried
    assert fields(abs(quadratic)) is None and fields(units @ quadratic @ units) is None


def test_a_named_cycle_is_not_tried():
    A, b = solid(12, 2, is_brick=True, is_elastic=True)
    result = so.solve(A, b, preconditioner="multigrid")
    assert "Tried" not in str(result.plan) and "nodes of 3 fields" in str(result.plan)
    assert residual(A, b, result.x) <= 1e-10


def test_corners_before_edges_are_renumbered_only_for_threads(quadratic):
    matrix = symmetric(quadratic)
    assert local_order(matrix, Fields()) is None
    order = local_order(matrix, Fields(), to_share=True)
    rows, columns = quadratic[order][:, order].nonzero()
    assert np.array_equal(np.sort(order), np.arange(matrix.size))
    assert np.abs(rows - columns).max() < matrix.size / 3


def test_a_stencil_keeps_the_cycle_for_its_grid():
    """Spectral elements of the second degree, on a regular mesh."""
    block, size = np.array([[7.0, -8, 1], [-8, 16, -8], [1, -8, 7]]), 41
    K, weights = np.zeros((size, size)), np.zeros(size)
    for start in range(0, size - 1, 2):
        K[start : start + 3, start : start + 3] += block
        weights[start : start + 3] += 1, 4, 1
    K, M = sparse.csr_array(K[1:, 1:]), sparse.diags_array(weights[1:])
    A = sum(
        sparse.kron(sparse.kron(first, second, "csr"), third, "csr")
        for first, second, third in [(K, M, M), (M, K, M), (M, M, K)]
    )
    result = so.solve(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert "of a 40 x 40 x 40 grid" in str(result.plan) and "Tried" not in str(result.plan)
    assert residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("stiffness", [1e5, 1e8])
def test_a_stiff_inclusion_does_not_turn_unseen(stiffness):
    A = solid(24, 1, is_brick=True, is_elastic=True, jump=stiffness)[0]
    x = rng().standard_normal(A.shape[0])
    result = so.solve(A, A @ x, threads=2)
    assert result.converged and relative_error(result.x, x) < 1e-6


def test_penalties_are_no_stiff_part():
    A = solid(21, 1, is_brick=True, is_elastic=True)[0]
    penalties = 1e14 * (np.arange(A.shape[0]) >= A.shape[0] - 3 * 22**2)
    A, x = A + sparse.diags_array(penalties), rng().standard_normal(A.shape[0])
    result = so.solve(A, A @ x, threads=2)
    assert result.preconditioner == "multigrid" and "less accurate" not in result.message
    assert relative_error(result.x, x) < 1e-6
