"""The policy on plain numbers, then its choices, limits and fall-backs on real matrices."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from truth import graph_laplacian, norm, optimality, random_sparse, residual, rng

import sparseopt as so
from sparseopt import _machine, gallery
from sparseopt._direct.backend import Factor
from sparseopt._dispatch import costs
from sparseopt._dispatch.costs import Estimates, Kind
from sparseopt._dispatch.graph_shapes import condition_bound
from sparseopt._dispatch.policy import CHOLESKY, FASTER_ROUTES, Action, decide, staying_work
from sparseopt._driver.krylov import steps_still_needed
from sparseopt._ext.cg import NormalCG
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.locality import lies_on_diagonals, repeats_its_values
from sparseopt._ext.operators import Diagonal, Normal
from sparseopt._matrix import Compressed, Symmetric
from sparseopt._problems.least_squares import LeastSquaresProblem

LARGE = Estimates(10**6, 10**5, 5 * 10**6, 2, True, 10**5, 10**5 - 1, 10**7, pairs=1.5e7)


def anything_fits(_):
    return True


def test_what_is_unknown_is_found_out_before_anything_is_built():
    known, actions = LARGE, []
    for news in (
        {"formed": True, "entries": 10**6},
        {"laplacian_like": False},
        {"ordered": True, "factor_entries": 3e6, "factor_flops": 1e8},
        {},
    ):
        decision = decide(known, FASTER_ROUTES, anything_fits, staying_work=1e11)
        actions.append(decision.action)
        known = known._replace(**news)
    assert actions == [Action.FORM, Action.CLASSIFY, Action.ORDER, Action.BUILD]
    assert decision.option.kind is Kind.SPARSE


def test_a_quick_iteration_is_left_alone():
    assert (
        decide(LARGE, FASTER_ROUTES, anything_fits, staying_work=15 * costs.step_work(LARGE))
        is None
    )


def test_an_ordering_is_not_staked_on_a_slight_gain():
    known = LARGE._replace(formed=True, entries=10**6, laplacian_like=False)
    guess, ordering = costs.option(Kind.SPARSE, known).work, costs.order_work(known)
    slight, clear = (
        decide(known, CHOLESKY, anything_fits, staying_work=guess + gain, jacobi_steps=300)
        for gain in (0.1 * ordering, ordering)
    )
    assert slight is None and clear.action is Action.ORDER


def test_fill_and_memory_rule_a_factor_out():
    known = LARGE._replace(formed=True, entries=10**6, laplacian_like=False, ordered=True)
    filled = known._replace(factor_entries=2e9, factor_flops=1e14)
    assert (
        decide(filled, FASTER_ROUTES, anything_fits, jacobi_steps=3000).option.kind
        is Kind.INCOMPLETE
    )
    assert decide(filled, CHOLESKY, lambda need: need < 8e9) is None
    assert decide(filled._replace(bandwidth=30), CHOLESKY, anything_fits).option.kind is Kind.BAND


def test_dissection_is_tried_only_where_it_can_repay_itself():
    known = LARGE._replace(
        formed=True, entries=10**6, ordered=True, may_dissect=True, factor_entries=5e7
    )
    actions = [
        decide(known._replace(factor_flops=f), CHOLESKY, anything_fits).action for f in (1e9, 1e12)
    ]
    assert actions == [Action.BUILD, Action.DISSECT]


def test_the_rate_is_read_from_the_second_half():
    curves = np.column_stack([np.ones(20), 0.5 ** np.arange(1, 21)])
    assert steps_still_needed(curves, 0.5**50) == pytest.approx(30)
    assert steps_still_needed(np.ones((20, 2)), 1e-8) == math.inf


@pytest.mark.parametrize(
    ("make", "routes"),
    [
        (lambda: (rng().standard_normal((30, 5)), np.ones(30)), {("qr", None)}),
        (lambda: gallery.random_tall(60_000, 6_000), {("cgls", "jacobi")}),
        (lambda: gallery.spline_fit(40_000, 50), {("cholesky", None)}),
        (lambda: gallery.gradient_3d(40), {("cgls", "ichol")}),
        (lambda: gallery.panel(40_000), {("cgls", "jacobi")}),
        (lambda: gallery.panel(40_000, mobility="local"), {("cgls", "ichol"), ("cholesky", None)}),
    ],
    ids=["tiny", "random", "spline", "3d", "mobile panel", "local panel"],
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


def peak_memory(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [1.2e7, 2e7, 4e7])
def test_auto_keeps_within_the_memory_limit(limit):
    A, b = gallery.gradient_2d(200)
    result, peak = peak_memory(lambda: so.lstsq(A, b, memory_limit=limit))
    assert result.converged and optimality(A, b, result.x) <= 1e-10 and peak <= limit
    assert limit > 1.5e7 or (result.preconditioner == "jacobi" and "12 MB" in str(result.plan))


def test_many_threads_do_not_multiply_the_memory():
    A, b = gallery.random_tall(60_000, 45_000)
    options = {"method": "lsmr", "rtol": 1e-4, "threads": 32, "memory_limit": 1.8e7}
    result, peak = peak_memory(lambda: so.lstsq(A, b, **options))
    assert result.converged and result.iterations > 40 and peak <= 1.8e7


@pytest.mark.parametrize("threads", [7, 32])
def test_threads_give_way_where_their_buffers_do_not_fit(threads):
    A = sparse.random_array((5_000, 100_000), density=5e-4, format="csr", rng=0)
    options = {"method": "lsqr", "min_norm": False, "threads": threads, "memory_limit": 1.55e7}
    result, peak = peak_memory(lambda: so.lstsq(A, np.ones(5_000), **options))
    assert optimality(A, np.ones(5_000), result.x) <= 1e-10 and peak <= 1.55e7


@pytest.mark.parametrize(
    "options",
    [{"method": "cholesky"}, {"method": "qr"}, {"method": "lsmr", "preconditioner": "ichol"}],
)
def test_a_named_method_that_cannot_fit_is_refused_with_its_estimate(options, backends):
    A, b = gallery.random_tall(40_000, 20_000)

    def refused():
        with pytest.raises(MemoryError, match=r"needs (at least|about) [\d.]+ [MG]B.*memory_limit"):
            so.lstsq(A, b, memory_limit=1e8, **options)

    assert peak_memory(refused)[1] < 1e8


def test_fill_that_cannot_fit_is_found_by_counting():
    A = gallery.poisson_3d(40)
    with pytest.raises(MemoryError, match='"cholesky" needs'):
        so.solve(A, np.ones(64_000), method="cholesky", memory_limit=1.2e8)
    with pytest.raises(MemoryError, match="leanest route"):
        so.solve(A, np.ones(64_000), memory_limit=1000)


def test_a_failed_allocation_leads_to_another_route(monkeypatch):
    def fail(self, shifts):
        raise MemoryError

    monkeypatch.setattr(Factor, "factorize", fail)
    A, b = random_sparse(300, 200, 0.01), np.ones(300)
    result = so.lstsq(A, b)
    assert result.converged and optimality(A, b, result.x) <= 1e-10
    assert "Could not use" in str(result.plan) and "out of memory" in str(result.plan)
    spd = sparse.csr_array(A.T @ A)
    assert residual(spd, b[:200], so.solve(spd, b[:200]).x) <= 1e-10
    with pytest.raises(MemoryError):
        so.lstsq(A, b, method="cholesky")


@pytest.mark.parametrize(
    "files",
    [
        {
            "memory.max": "500000000",
            "memory.current": "300000000",
            "memory.stat": "inactive_file 50000000",
        },
        {"memory.limit_in_bytes": "350000000", "memory.usage_in_bytes": "100000000"},
    ],
    ids=["v2", "v1"],
)
def test_the_containers_limit_bounds_available_memory(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_machine, "_control_groups", lambda controller: [tmp_path])
    assert _machine.available_memory() == 2.5e8


def test_dense_rows_rule_spqr_out_only_where_they_would_fill_a_sparse_factor():
    thin = LARGE._replace(ordered=True, factor_entries=3e6, factor_flops=1e8)
    full = thin._replace(factor_entries=3e9, factor_flops=2e14, dense_rows=5)
    assert costs.suits_spqr(thin) and not costs.suits_spqr(thin._replace(dense_rows=5))
    assert costs.suits_spqr(full) and not costs.suits_spqr(full._replace(has_spqr=False))
    assert costs.option(Kind.SPARSE_QR, full).memory > 8 * full.size**2 / 2


def test_a_flattening_curve_may_go_on_flattening():
    steps = np.arange(1.0, 33)[:, None]
    slowing, steady = 10 ** -np.sqrt(steps), 10 ** (-steps / 8)
    assert steps_still_needed(slowing, 1e-10, may_slow=True) == pytest.approx(100 - 32)
    assert steps_still_needed(slowing, 1e-10) < 45
    assert steps_still_needed(steady, 1e-10, may_slow=True) == pytest.approx(80 - 32)


def test_a_few_long_rows_do_not_widen_the_whole_factor():
    A = gallery.poisson_2d(30).tolil()
    A[0, 899] = A[899, 0] = -1.0
    result = so.solve(A, np.ones(900))
    assert result.plan.backend == "the envelope kernel" and result.iterations == 1
    assert residual(A, np.ones(900), result.x) <= 1e-10


def test_a_pause_just_short_of_the_goal_is_not_taken_for_a_stall():
    falling = np.geomspace(1, 2e-8, 20)
    oscillating = np.concatenate([falling, np.tile(falling[-5:], 5)])[:, None]
    assert 45 <= steps_still_needed(oscillating, 1e-8) < 90
    assert 90 < steps_still_needed(oscillating, 1e-12) <= 5 * 45
    assert steps_still_needed(oscillating, 1e-16) == math.inf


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
    A = gallery.poisson_3d(40)
    b = np.ones(40**3) if smooth else rng().standard_normal(40**3)
    result = so.solve(A, b, threads=2)
    assert result.routes == ((0, "cg with jacobi"),) and residual(A, b, result.x) <= 1e-10


def test_a_cubic_grid_with_uneven_coefficients_is_not():
    G, b = gallery.gradient_3d(32)[0], np.ones(32**3)
    result = so.solve(G.T @ G + 1e-3 * sparse.eye_array(32**3), b, threads=2)
    assert result.preconditioner == "ichol" and result.routes[1][0] < 64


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


def test_a_step_beyond_the_cache_pays_for_the_values_that_it_reads():
    assert repeats_its_values(Compressed.from_scipy(gallery.poisson_2d(50)))
    assert not repeats_its_values(Compressed.from_scipy(gallery.gradient_3d(20)[0]))

    def growth(size):
        grid = Estimates(size, size, 27 * size, 2, False, size, size // 100, 14 * size)
        grid = grid._replace(on_diagonals=True)
        return costs.step_work(grid) / costs.step_work(grid._replace(is_stencil=True))

    in_the_cache = growth(10**4)
    assert 1 < in_the_cache < 2 and growth(10**6) > 2 * in_the_cache


def test_a_cube_is_iterated_on_until_it_has_been_crossed():
    size = 100**3
    cube = Estimates(size, size, 7 * size, 2, False, size, 100**2, 4 * size, formed=True)
    cube = cube._replace(on_diagonals=True, is_stencil=True, layers=100.0, laplacian_like=True)
    cube, step = cube._replace(mesh_width=1e4, even_degrees=True), costs.step_work(cube)

    def leaves(taken):
        going_on = staying_work(taken, math.inf, step, cube)
        return decide(cube, FASTER_ROUTES, anything_fits, staying_work=going_on) is not None

    assert not any(map(leaves, (16, 81, 202))) and leaves(303)


@pytest.mark.parametrize("margin", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dominant_diagonal_bounds_the_condition_number(margin, sign):
    G = gallery.gradient_2d(20)[0]
    L = (G.T @ G).toarray()
    diagonal = (1 + margin) * np.diag(L)
    K = sign * (L - np.diag(np.diag(L))) + np.diag(diagonal)
    stored = Compressed.from_scipy(sparse.csr_array(K))
    bound = condition_bound(Symmetric(stored, diagonal, upper_only=False))
    # A grid is bipartite, so both ends of Gershgorin's interval are eigenvalues.
    assert bound == pytest.approx(np.linalg.cond(K / np.sqrt(np.outer(diagonal, diagonal))))


def test_a_diagonal_without_a_margin_bounds_nothing():
    A = gallery.poisson_2d(30)
    matrix = Symmetric(Compressed.from_scipy(A), A.diagonal(), upper_only=False)
    assert condition_bound(matrix) == math.inf


@pytest.mark.parametrize(("mass", "preconditioner"), [(3e-2, "jacobi"), (1e-4, "ichol")])
def test_a_short_time_step_keeps_to_jacobi(mass, preconditioner):
    A = gallery.poisson_2d(300) + mass * sparse.eye_array(300**2)
    b = rng().standard_normal(300**2)
    result = so.solve(A, b, threads=2)
    assert result.preconditioner == preconditioner and residual(A, b, result.x) <= 1e-10


def test_a_bound_that_the_steps_have_passed_is_dropped():
    known = LARGE._replace(condition=100.0)
    assert staying_work(20, math.inf, 1e9, known) < 101e9
    assert staying_work(121, math.inf, 1e9, known) == staying_work(121, math.inf, 1e9, LARGE)


def test_long_columns_make_a_threshold_factor_dear():
    short = LARGE._replace(formed=True, entries=4e6, laplacian_like=False)
    work = [costs.option(Kind.INCOMPLETE, short._replace(entries=e), 0.0).work for e in (4e6, 4e7)]
    assert work[1] > 40 * work[0]


def test_a_dear_factor_is_not_bought_at_the_first_plateau():
    factor = 5000.0  # in steps
    leaves = next(k for k in range(8, 5000) if staying_work(k, math.inf, 1e9, LARGE) > 1e9 * factor)
    assert factor / 8 < leaves < factor / 4
    assert staying_work(10, math.inf, 1e9, LARGE) > 250e9  # a cheap one is
    assert staying_work(200, math.inf, 1e9, LARGE._replace(even_degrees=False)) > 1e9 * factor
    high_order = LARGE._replace(is_stencil=True, laplacian_like=False)
    assert staying_work(200, math.inf, 1e9, high_order) > 1e9 * factor


@pytest.mark.parametrize(("even", "taken"), [(True, True), (False, False)])
def test_a_threshold_factor_is_trusted_more_on_a_mesh(even, taken):
    known = Estimates(10**5, 10**5, 2 * 10**6, 2, False, 10**5, 10**5 - 1, 10**6, formed=True)
    known = known._replace(laplacian_like=False, even_degrees=even)
    going_on = 1500 * costs.step_work(known)
    found = decide(
        known, [Kind.INCOMPLETE], anything_fits, staying_work=going_on, jacobi_steps=3000
    )
    assert (found is not None) == taken


def test_a_fourth_order_problem_in_three_dimensions_gets_a_threshold_factor():
    L = gallery.poisson_3d(40) + 0.02 * sparse.eye_array(40**3)
    A, b = L @ L, rng().standard_normal(40**3)
    result = so.solve(A, b, rtol=1e-8, threads=2)
    assert result.preconditioner == "ichol" and result.iterations < 200
    assert norm(A @ result.x - b) <= 1e-8 * norm(b)
