"""The trial of a threshold factor on a part of the matrix, and the choices that follow from it."""

import math

import numpy as np
import pytest
from scipy import interpolate, sparse
from scipy.spatial import KDTree
from truth import may_not_converge, optimality, residual, rng

import sparseopt as so
from perf import surfaces
from sparseopt import gallery
from sparseopt._dispatch import approximate_costs, costs, direct_costs, policy, survey
from sparseopt._dispatch.costs import Estimates, Kind
from sparseopt._dispatch.policy import Action, as_promised, decide
from sparseopt._dispatch.trial import Trial, try_threshold
from sparseopt._matrix import Compressed, Symmetric
from sparseopt._preconditioners.incomplete import default_fill, threshold_factor

KNOWN = Estimates(10**5, 10**5, 2 * 10**6, 2, False, 10**5, 10**5 - 1, 10**6, formed=True)._replace(
    laplacian_like=False, even_degrees=True
)


def covariance(size, shift=0.01):
    """Wendland's kernel on random points of a cube, each with about 60 neighbours."""
    tree, radius = KDTree(rng().random((size, 3))), (14 / size) ** (1 / 3)
    near = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    near.data = (1 - near.data / radius) ** 4 * (4 * near.data / radius + 1)
    return sparse.csr_array(near + shift * sparse.eye_array(size))


def flows(nodes, arcs, goods):
    """The transposed constraints of goods that share a network's arcs."""
    start = rng().integers(0, nodes, arcs)
    end = (start + 1 + (3 * rng(1).pareto(0.8, arcs)).astype(int) % (nodes - 1)) % nodes
    incidence = sparse.eye_array(nodes, format="csr")
    each = sparse.block_diag([incidence[start] - incidence[end]] * goods)
    sharing, size = sparse.vstack([sparse.eye_array(arcs)] * goods), goods * nodes
    held = sparse.eye_array(size, format="csr")[::nodes]
    blocks = [[each, sharing], [None, sparse.eye_array(arcs)], [held, None]]
    return sparse.block_array(blocks, format="csr")


def speedup_on_a_part(A):
    A = sparse.csr_array(A).sorted_indices()
    matrix = Symmetric(Compressed.from_scipy(A), A.diagonal(), upper_only=False)
    return try_threshold(matrix).speedup


def speedup_on_the_whole(A):
    b = A @ rng().standard_normal(A.shape[0])
    jacobi, ichol = (
        so.solve(A, b, method="cg", preconditioner=name, rtol=1e-8).iterations
        for name in ("jacobi", "ichol")
    )
    return jacobi / ichol


def test_a_part_of_a_mesh_shows_what_the_whole_gains():
    A = covariance(10_000)
    assert 0.5 < speedup_on_a_part(A) / speedup_on_the_whole(A) < 2


def test_a_part_of_a_network_errs_high_but_less_than_the_guess():
    A = (B := flows(1000, 4000, 8)).T @ B
    assert speedup_on_the_whole(A) < speedup_on_a_part(A) < approximate_costs.THRESHOLD_SPEEDUP


def test_a_part_shows_how_much_a_factor_keeps():
    A = sparse.csr_array(covariance(10_000)).sorted_indices()
    matrix = Symmetric(Compressed.from_scipy(A), A.diagonal(), upper_only=False)
    whole = threshold_factor(matrix, 1, fill=default_fill(matrix), shift=1e-8)
    assert try_threshold(matrix).density == pytest.approx(whole.entries / matrix.entries, rel=0.25)


def test_a_part_that_needs_no_factor_tells_nothing():
    assert speedup_on_a_part(sparse.diags_array(np.arange(1.0, 1001))) is None


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("block", [np.eye(1), np.eye(4) + 1])
def test_easy_unknowns_do_not_stand_for_the_rest(block, place):
    K = covariance(5000, 1e-4)
    blocks = [K, K]
    blocks.insert(place, sparse.block_diag([block] * (500 // len(block))))
    A = sparse.block_diag(blocks, format="csr")
    result = so.solve(A, b := rng().standard_normal(A.shape[0]), method="cg")
    assert result.preconditioner == "ichol" and result.iterations < 60
    assert residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize(("shown", "likely"), [(2.5, 2.5), (7, 12), (40, 40), (None, 12)])
def test_a_middling_trial_leaves_a_mesh_its_usual_gain(shown, likely):
    assert approximate_costs.likely_speedup(KNOWN, shown) == likely


def test_a_poor_trial_lapses(monkeypatch):
    monkeypatch.setattr(survey, "try_threshold", lambda _: Trial(1.0))
    L = gallery.poisson_2d(200)
    order = rng().permutation(200**2)
    A, b = (L @ L)[order][:, order], rng().standard_normal(200**2)
    result = so.solve(A, b, method="cg", rtol=1e-6)
    assert "1.0 times" in str(result.plan) and result.preconditioner == "ichol"
    assert result.routes[1][0] < 1500 and residual(A, b, result.x) <= 1e-6


def test_a_factor_that_is_nearly_exact_is_taken_without_an_ordering():
    A, b = covariance(30_000), rng().standard_normal(30_000)
    result = so.solve(A, b, threads=2)
    assert result.preconditioner == "ichol" and result.iterations < 30
    assert "rder" not in str(result.plan) and residual(A, b, result.x) <= 1e-10


def test_a_factor_that_would_gain_little_is_not_built():
    A = flows(2000, 8000, 12)
    b = rng().standard_normal(A.shape[0])
    result = so.lstsq(A, b, threads=2)
    assert "Tried a threshold factor" in str(result.plan)
    assert [route for _, route in result.routes] == ["cgls with jacobi"]
    assert optimality(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("shift", [-0.003, -0.02, -0.3])
def test_a_part_that_is_indefinite_does_no_harm(shift):
    A, b = covariance(6000, shift), rng().standard_normal(6000)
    speedup = speedup_on_a_part(A)
    assert speedup is None or speedup >= 1
    with may_not_converge():
        result = so.solve(A, b, rtol=1e-8)
    assert result.converged and residual(A, b, result.x) <= 1e-8


def test_a_threshold_factor_is_tried_once_and_only_where_there_is_a_choice():
    def action(known, staying_work):
        found = decide(
            known, [Kind.INCOMPLETE], lambda _: True, staying_work=staying_work, jacobi_steps=3000
        )
        return found and found.action

    going_on = 1500 * costs.step_work(KNOWN)
    assert action(KNOWN, going_on) is Action.TRY
    assert action(KNOWN._replace(threshold_speedup=20), going_on) is Action.BUILD
    assert action(KNOWN._replace(threshold_speedup=2), going_on) is None
    assert action(KNOWN, math.inf) is Action.BUILD


def test_a_factor_has_the_steps_that_it_promised_and_no_more():
    tried = KNOWN._replace(threshold_speedup=10)
    assert as_promised(20, 500, 800, tried) == 60
    assert as_promised(90, 500, 800, tried) == as_promised(20, 500, 800, KNOWN) == 500


def test_wide_levels_put_an_ordering_off_but_not_for_ever():
    plane, solid, tree = (
        policy.option(Kind.SPARSE, KNOWN._replace(level_width=width)).work
        for width in (600, 2000, 30_000)
    )
    assert plane == policy.option(Kind.SPARSE, KNOWN).work < solid
    assert tree <= plane + 3.01 * direct_costs.order_work(KNOWN)


def test_a_dear_factor_brings_a_trial_whatever_the_degrees():
    """Cubic splines in three dimensions, with few data in the corners."""
    shape, points = (30, 30, 30), rng().beta(3, 3, (60_000, 3))
    knots = (np.arange(-3, 31) / 27,) * 3
    data = interpolate.NdBSpline.design_matrix(points, knots, 3)
    data.resize(len(points), 30**3)
    A = sparse.vstack([data, *(0.1 * block for block in surfaces.differences(shape, 2))], "csr")
    result = so.lstsq(A, b := rng(1).standard_normal(A.shape[0]), rtol=1e-8, threads=2)
    assert result.preconditioner == "ichol" and optimality(A, b, result.x) <= 1e-8


def reweighted_deblurring(side):
    """One step of total variation: a blur of 5 x 5 pixels, over differences with rough weights."""
    taps = sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(side, side)) / 16
    slopes = sparse.vstack(surfaces.differences((side, side), 1))
    picture = np.kron(rng().random((side // 10, side // 10)), np.ones((10, 10))).ravel()
    sizes = np.abs(slopes @ (picture + 1e-4 * rng(1).standard_normal(side**2)))
    A = sparse.vstack([sparse.kron(taps, taps), 0.5 * slopes / np.sqrt(sizes + 1e-5)[:, None]])
    A = sparse.csr_array(A)
    A.eliminate_zeros()
    return A, np.pad((A @ picture)[: side**2], (0, slopes.shape[0]))


def test_a_wide_stencil_whose_factor_is_thin_is_tried_and_gets_it():
    A, b = reweighted_deblurring(200)
    result = so.lstsq(A, b, threads=2)
    assert "Tried a threshold factor" in str(result.plan) and result.preconditioner == "ichol"
    assert optimality(A, b, result.x) <= 1e-10


def test_only_a_good_trial_for_least_squares_makes_a_thin_factor_cheap():
    def work(speedup, density, least_squares=True):
        tried = KNOWN._replace(
            threshold_speedup=speedup, threshold_density=density, least_squares=least_squares
        )
        return policy.option(Kind.INCOMPLETE, tried, 1000.0).work

    assert work(25.0, 0.3) < 0.6 * work(25.0, 1.5)
    assert work(6.0, 0.3) == work(6.0, 1.5)
    assert work(25.0, 0.3, False) == work(25.0, 1.5, False)
