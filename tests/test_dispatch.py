"""The route that each kind of problem gets."""

import math

import numpy as np
import pytest
from scipy import sparse
from truth import dummies, graph_laplacian, norm, notched, optimality, random_sparse, residual, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct.cholesky import Cholesky
from sparseopt._dispatch import costs
from sparseopt._dispatch.graph_shapes import condition_bound
from sparseopt._ext.cg import NormalCG
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.locality import lies_on_diagonals
from sparseopt._ext.operators import Diagonal, Normal
from sparseopt._matrix import Compressed
from sparseopt._problems.least_squares import LeastSquaresProblem


@pytest.mark.parametrize(
    ("make", "routes"),
    [
        (lambda: (rng().standard_normal((30, 5)), np.ones(30)), {("qr", None)}),
        (lambda: gallery.random_tall(60_000, 6_000), {("cgls", "jacobi")}),
        (lambda: gallery.spline_fit(40_000, 50), {("cholesky", None)}),
        (lambda: gallery.gradient_3d(40), {("cgls", "multigrid")}),
        (lambda: (abs((G := gallery.gradient_3d(40))[0]), G[1]), {("cgls", "ichol")}),
        (lambda: gallery.panel(40_000), {("cgls", "jacobi")}),
        (lambda: gallery.panel(40_000, mobility="local"), {("cgls", "ichol"), ("cholesky", None)}),
    ],
    ids=["tiny", "random", "spline", "3d", "3d sums", "mobile panel", "local panel"],
)
def test_each_kind_of_problem_gets_its_route_and_a_reason(make, routes):
    A, b = make()
    result = so.lstsq(A, b, threads=2)
    assert (result.method, result.preconditioner) in routes and result.iterations < 200
    assert result.plan.steps[-1].startswith("Chose ") and ": " in result.plan.steps[-1]
    assert result.plan.estimates["rows"] == A.shape[0]


def test_a_dense_matrix_goes_to_lapack():
    A = rng().standard_normal((3000, 200)) @ np.triu(np.ones((200, 200)))
    result = so.lstsq(A, np.arange(3000.0))
    assert result.plan.backend == "LAPACK" and optimality(A, np.arange(3000.0), result.x) <= 1e-10


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_the_same_input_gives_the_same_bits(threads):
    for A, b in (gallery.gradient_2d(170), gallery.spline_fit(30_000, 70)):
        first, again = (so.lstsq(A, b, threads=threads) for _ in range(2))
        assert np.array_equal(first.x, again.x) and first.plan.steps == again.plan.steps


def test_a_few_long_rows_do_not_widen_the_whole_factor():
    A = gallery.poisson_2d(30).tolil()
    A[0, 899] = A[899, 0] = -1.0
    result = so.solve(A, np.ones(900))
    assert result.plan.backend == "the envelope kernel" and result.iterations == 1
    assert residual(A, np.ones(900), result.x) <= 1e-10


def test_a_downdated_residual_that_stops_falling_is_measured_again():
    """An error of 1e-11 in ||r||^2, as a million rows can cause, must not hide convergence."""
    A = random_sparse(400, 100)
    b = A @ rng().standard_normal(100)
    normal = Normal(CsrOperator(Compressed.from_scipy(A), 1))
    cg = NormalCG(normal, None, (1 + 1e-11) * norm(b), A.T @ b, Diagonal(np.ones(100), 1))
    cg.run(200)
    assert cg.needs_refresh and 1e-10 < residual(A, b, cg.iterate()) < 1e-6


def repeated_measurements(size, seed):
    """Triples of random unknowns, each measured four times: A'A is smaller than A, and fills."""
    random = rng(seed)
    steps = random.integers(1, size // 4, (3 * size, 3))
    columns = np.tile((random.integers(0, size, (3 * size, 1)) + steps.cumsum(1)) % size, (4, 1))
    values = random.standard_normal((3 * size, 3)) * 10 ** random.uniform(-1.5, 0, (3 * size, 1))
    values = np.tile(values, (4, 1)) * random.uniform(0.5, 2, (12 * size, 1))
    A = sparse.csr_array((values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 3)))
    return A, random.standard_normal(12 * size)


@pytest.mark.parametrize("damp", [0.0, 0.01])
def test_an_iteration_that_stays_goes_on_with_the_formed_matrix(damp, monkeypatch):
    monkeypatch.setattr(costs, "THRESHOLD_PER_ENTRY", 1e6)
    adopted, adopt = [], LeastSquaresProblem.adopt_formed_matrix

    def recording(problem, operator):
        adopted.append(adopt(problem, operator))
        return adopted[-1]

    monkeypatch.setattr(LeastSquaresProblem, "adopt_formed_matrix", recording)
    A, b = repeated_measurements(4000, 0)
    plain = so.lstsq(A, b, damp=damp, method="cgls", preconditioner="jacobi")
    solver = so.LeastSquares(A, damp=damp)
    result = solver.solve(b)
    assert [route for _, route in result.routes] == ["cgls with jacobi"]
    assert adopted.count(True) == 1 and adopted.index(True) > 0
    assert optimality(A, b, result.x, damp) <= 1e-10
    assert result.iterations <= 1.1 * plain.iterations  # it kept its directions

    A.data = A.data * rng(1).uniform(0.5, 2, A.nnz)
    solver.update(A)
    assert optimality(A, b, solver.solve(b).x, damp) <= 1e-10


def test_an_iteration_that_ends_abruptly_is_not_taken_for_ill_conditioning():
    """A balanced design has so few distinct singular values that exact data take two steps."""
    first, second = np.divmod(np.arange(600 * 500), 500)
    levels = np.column_stack([first, 600 + second]).ravel()
    A = sparse.csr_array((np.ones(len(levels)), levels, np.arange(0, len(levels) + 1, 2)))
    b = A @ rng().standard_normal(1100)
    result = so.lstsq(A, b)
    assert [route for _, route in result.routes] == ["cgls with jacobi"]
    assert "ill-conditioned" not in result.message and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("smooth", [False, True])
def test_a_slow_start_on_a_cubic_grid_is_waited_out(smooth):
    A = notched(gallery.poisson_3d(40))
    b = np.ones(A.shape[0]) if smooth else rng().standard_normal(A.shape[0])
    result = so.solve(A, b, threads=2)
    assert result.routes == ((0, "cg with jacobi"),) and residual(A, b, result.x) <= 1e-10


def test_a_cubic_grid_with_uneven_coefficients_is_not():
    G, b = gallery.gradient_3d(32)[0], np.ones(32**3)
    result = so.solve(G.T @ G + 1e-3 * sparse.eye_array(32**3), b, threads=2)
    assert result.preconditioner == "multigrid" and result.routes[1][0] < 64


def test_a_small_world_of_clusters_keeps_to_jacobi():
    size, cluster = 20_000, 200
    ends, anywhere = rng().integers(size, size=(2, 8 * size))
    nearby = ends - ends % cluster + anywhere % cluster
    others = np.where(rng(1).random(8 * size) < 0.01, anywhere, nearby)
    A, b = graph_laplacian((ends, others), size, 1e-4), rng(2).standard_normal(size)
    result = so.solve(A, b, threads=2)
    assert result.routes == ((0, "cg with jacobi"),) and residual(A, b, result.x) <= 1e-10


def test_a_tree_of_cliques_is_no_small_world():
    size, (i, j) = 40_000, np.triu_indices(10, 1)
    firsts, later = np.arange(0, size, 10)[:, None], np.arange(1, size // 10)
    ends = np.r_[(firsts + i).ravel(), 10 * later]
    others = np.r_[(firsts + j).ravel(), (later - 1) // 4 * 10 + 1 + later % 9]
    A, b = graph_laplacian((ends, others), size, 1e-4), rng().standard_normal(size)
    result = so.solve(A, b, threads=2)
    assert result.method == "cholesky" and result.iterations < 20
    assert residual(A, b, result.x) <= 1e-10


def test_stencils_are_told_from_other_matrices():
    stencils = gallery.poisson_2d(50), gallery.gradient_3d(20)[0]
    others = gallery.panel(500)[0], gallery.spline_fit(3000, 12)[0], random_sparse(500, 500)
    assert all(lies_on_diagonals(Compressed.from_scipy(A)) for A in stencils)
    assert not any(lies_on_diagonals(Compressed.from_scipy(A)) for A in others)


@pytest.mark.parametrize("margin", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dominant_diagonal_bounds_the_condition_number(margin, sign):
    G = gallery.gradient_2d(20)[0]
    L = (G.T @ G).toarray()
    diagonal = (1 + margin) * np.diag(L)
    K = sign * (L - np.diag(np.diag(L))) + np.diag(diagonal)
    stored = Compressed.from_scipy(sparse.csr_array(K))
    bound = condition_bound(stored, diagonal)
    # A grid is bipartite, so both ends of Gershgorin's interval are eigenvalues.
    assert bound == pytest.approx(np.linalg.cond(K / np.sqrt(np.outer(diagonal, diagonal))))


def test_a_diagonal_without_a_margin_bounds_nothing():
    A = gallery.poisson_2d(30)
    assert condition_bound(Compressed.from_scipy(A), A.diagonal()) == math.inf


@pytest.mark.parametrize(("mass", "preconditioner"), [(3e-2, "jacobi"), (1e-4, "ichol")])
def test_a_short_time_step_keeps_to_jacobi(mass, preconditioner):
    """With the signs of a chequerboard, which keep the spectrum and rule multigrid out."""
    A = abs(gallery.poisson_2d(300)) + mass * sparse.eye_array(300**2)
    b = rng().standard_normal(300**2)
    result = so.solve(A, b, threads=2)
    assert result.preconditioner == preconditioner and residual(A, b, result.x) <= 1e-10


def test_a_fourth_order_problem_in_three_dimensions_gets_a_threshold_factor():
    L = notched(gallery.poisson_3d(40) + 0.02 * sparse.eye_array(40**3))
    A, b = L @ L, rng().standard_normal(L.shape[0])
    result = so.solve(A, b, rtol=1e-8, threads=2)
    assert result.preconditioner == "ichol" and result.iterations < 200
    assert norm(A @ result.x - b) <= 1e-8 * norm(b)


def seismic_statics():
    """Effects of shot, receiver and midpoint, with a thin factor that is slow to order."""
    shot, channel = 2 * np.arange(1500).repeat(240), np.tile(np.arange(240), 1500)
    midpoints = dummies(2 * shot + channel)
    moveout = midpoints.multiply((channel[:, None] / 240 - 0.5) ** 2)
    A = sparse.hstack([dummies(shot // 2), dummies(shot + channel), midpoints, moveout], "csr")
    return A, rng().standard_normal(len(shot))


def test_narrow_levels_take_the_place_of_a_slow_ordering():
    A, b = seismic_statics()
    result = so.lstsq(A, b, threads=1)
    assert "by breadth-first levels" in str(result.plan) and "Stopped" not in str(result.plan)
    assert result.iterations < 150 and optimality(A, b, result.x) <= 1e-10


def test_a_slow_ordering_gets_a_second_chance_once_the_steps_have_cost_as_much(monkeypatch):
    monkeypatch.setattr(Cholesky, "try_levels", lambda self, flops: None)
    A, b = seismic_statics()
    result = so.lstsq(A, b, threads=1)
    assert "Stopped the ordering" in str(result.plan) and result.method == "cholesky"
    assert result.iterations < 300 and optimality(A, b, result.x) <= 1e-10


def test_a_network_of_long_chains_is_factored_completely():
    side, between = 100, 12
    ends = gallery.gradient_2d(side)[0].indices.reshape(-1, 2)
    marks = side**2 + np.arange(len(ends) * between).reshape(-1, between)
    lines = np.column_stack([ends[:, 0], marks, ends[:, 1]])
    A = graph_laplacian((lines[:, :-1].ravel(), lines[:, 1:].ravel()), marks.max() + 1, 1e-6)
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b, rtol=1e-8, threads=2)
    assert result.method == "cholesky" and residual(A, b, result.x) <= 1e-8
