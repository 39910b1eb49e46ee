"""Graphs of uneven degree without small separators: how they are told, and what they get."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import graph_laplacian, optimality, relative_error, residual, rng, symmetric

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct.cholesky import Cholesky
from sparseopt._dispatch import costs, direct_costs, ordering_budget, policy
from sparseopt._dispatch.costs import Estimates, Kind
from sparseopt._dispatch.graph_shapes import is_nearly_h_matrix, separator_size
from sparseopt._dispatch.policy import FASTER_ROUTES, Action, decide
from sparseopt._ext.bisection import bisect
from sparseopt._preconditioners.incomplete import default_fill, threshold_factor

SIZE = 20_000
KNOWN = Estimates(10**5, 10**5, 5 * 10**5, 2, False, 10**5, 10**5 - 1, 3 * 10**5)._replace(
    formed=True, laplacian_like=False, even_degrees=False
)


def attached(size, links):
    """Each vertex is joined to so many earlier ones, above all to the earliest."""
    later = np.arange(1, size).repeat(links)
    return np.stack([later, (later * rng().random(len(later)) ** 2).astype(int)])


def scattered(size, count, width=2):
    return rng(1).integers(0, size, (width, count))


def readings(ends, size, spread=1.2):
    """A row for each column of `ends`, with random gains and uneven weights, above a ridge."""
    width, count = ends.shape
    values = rng(2).standard_normal(ends.shape) * np.exp(spread * rng(3).standard_normal(count))
    rows = np.tile(np.arange(count), width)
    top = sparse.coo_array((values.ravel(), (rows, ends.ravel())), shape=(count, size))
    return sparse.vstack([top, 0.01 * sparse.eye_array(size)], format="csr")


def cut(A, first, second, ignored=(), narrow=0):
    mask = np.isin(np.arange(A.shape[0]), ignored)
    return bisect(symmetric(A).full, mask, first, second, narrow)[0]


def test_a_path_a_ring_and_a_grid_are_cut_where_they_must_be():
    here = np.arange(100)
    assert cut(graph_laplacian((here[:-1], here[1:]), 100, 1), 0, 99) == 1
    ring = graph_laplacian((here, np.roll(here, 1)), 100, 1)
    assert cut(ring, 0, 50) == 2
    assert cut(ring, 0, 50, ignored=[25]) == 1
    assert cut(gallery.poisson_2d(40), 0, 40**2 - 1) in (39, 40)  # along the diagonal
    assert cut(gallery.poisson_2d(40), 0, 40**2 - 1, narrow=120) == 0


@given(st.integers(2, 60), st.integers(0, 150), st.integers(0, 999))
def test_the_edges_of_a_cut_share_no_end(size, count, seed):
    random = rng(seed)
    A = graph_laplacian(random.integers(0, size, (2, count)), size, 1)
    first, second = random.choice(size, 2, replace=False)
    ignored = random.random(size) < 0.2
    edges, last = bisect(symmetric(A).full, ignored, first, second, 0)
    labels = sparse.csgraph.connected_components(A)[1]
    assert labels[last] in labels[[first, second]]
    is_joined = labels[first] == labels[second]
    assert edges <= is_joined * np.count_nonzero(labels == labels[first]) // 2


def test_trees_and_meshes_have_no_large_separator():
    plane = gallery.poisson_2d(140)
    assert separator_size(symmetric(graph_laplacian(attached(SIZE, 1), SIZE, 1))) == 0
    assert separator_size(symmetric(plane)) == 0
    assert separator_size(symmetric(sparse.kron([[2, 1], [1, 2]], plane))) < 6 * 140


def test_a_few_hubs_do_not_make_a_tree_tangled():
    links = np.stack([np.arange(SIZE), rng(4).integers(SIZE, SIZE + 50, SIZE)])
    edges = np.hstack([attached(SIZE, 1), links])
    assert separator_size(symmetric(graph_laplacian(edges, SIZE + 50, 1))) == 0


def test_the_separator_of_a_random_graph_foretells_its_factor():
    A = graph_laplacian(scattered(4000, 8000), 4000, 1)
    factor = sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L
    assert 0.5 < separator_size(symmetric(A)) / np.diff(factor.indptr).max() < 2


@pytest.mark.parametrize("ends", [attached(SIZE, 2), scattered(SIZE, 2 * SIZE)])
@pytest.mark.parametrize("decades", [0, 6])
def test_rows_of_two_entries_need_no_shift_in_any_units(ends, decades):
    A = readings(ends, SIZE) @ sparse.diags_array(10 ** (decades * rng().random(SIZE)))
    matrix = symmetric(A.T @ A)
    assert is_nearly_h_matrix(matrix)
    assert threshold_factor(matrix, 1, fill=default_fill(matrix)).shift == 0


def test_longer_rows_are_told_from_them():
    A = readings(scattered(SIZE, 2 * SIZE, width=4), SIZE)
    assert not is_nearly_h_matrix(symmetric(A.T @ A))
    assert not is_nearly_h_matrix(symmetric((L := gallery.poisson_2d(100)) @ L))


@pytest.mark.parametrize("ends", [attached(SIZE, 2), scattered(SIZE, 3 * SIZE // 2)])
def test_a_network_of_gains_gets_a_threshold_factor_without_an_ordering(ends):
    A = readings(ends, SIZE)
    b = rng().standard_normal(A.shape[0])
    fitted, solved = so.lstsq(A, b, threads=2), so.solve(A.T @ A, A.T @ b, threads=2)
    for result in (fitted, solved):
        assert result.preconditioner == "ichol" and result.iterations < 80
        assert "Cut the graph" in str(result.plan) and "rder" not in str(result.plan)
    assert optimality(A, b, fitted.x) <= 1e-10
    assert residual(A.T @ A, A.T @ b, solved.x) <= 1e-10


def test_dear_steps_beside_many_heavy_rows_are_soon_left():
    A = readings(scattered(30_000, 90_000), 30_000, spread=1.6)
    result = so.lstsq(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert "heavy rows set apart" in str(result.plan) and result.routes[1][0] < 20
    assert result.preconditioner == "ichol" and optimality(A, b, result.x) <= 1e-10


def test_heavy_rows_stay_apart_where_a_factor_would_need_a_shift():
    A, ties = readings(scattered(SIZE, 30_000, width=4), SIZE, spread=0.3), 1000
    places = np.arange(ties).repeat(3), rng(5).integers(0, SIZE, 3 * ties)
    C = sparse.coo_array((rng(6).choice([-1e5, 1e5], 3 * ties), places), shape=(ties, SIZE))
    A, x = sparse.vstack([A, C], format="csr"), rng().standard_normal(SIZE)
    result = so.lstsq(A, A @ x, threads=2)
    assert "swamp the light rows" in str(result.plan) and result.preconditioner == "jacobi"
    assert relative_error(result.x, x) < 1e-7


@pytest.mark.parametrize("columns", [(), (8,)])
def test_pairs_that_are_tied_more_faintly_than_the_shift_are_still_fitted(columns):
    pairs = sparse.kron(sparse.eye_array(30), [[1.3, -0.7], [1e-5, 0]])
    ties = sparse.kron(sparse.eye_array(30, SIZE), [[0], [-1e-5]])
    network = readings(attached(SIZE, 2), SIZE, spread=0.8)
    A = sparse.block_array([[network, None], [ties, pairs]], format="csr")
    x = rng().standard_normal((A.shape[1], *columns))
    result = so.lstsq(A, A @ x, threads=2)
    assert "threshold incomplete" in str(result.plan) and np.abs(result.x - x).max() < 2e-7


@pytest.mark.parametrize("faint_ties", [0, 1])
def test_the_noise_in_a_singular_system_is_not_chased(faint_ties):
    pairs = [[[1.3, -0.7]]] * 30 + [[[1.3, -0.7], [1e-5, 0]]] * faint_ties
    B = sparse.block_diag([readings(attached(SIZE, 2), SIZE), *pairs], format="csr")
    A, (x, noise) = B.T @ B, rng().standard_normal((2, B.shape[1]))
    result = so.solve(A, b := A @ x + 1e-10 * noise, threads=2)
    assert result.preconditioner == "ichol" and result.iterations < (200 if faint_ties else 80)
    assert residual(A, b, result.x) <= 1e-10 and (faint_ties or np.abs(result.x).max() < 30)
    assert result.history[-1] == pytest.approx(result.optimality)


def test_a_tree_of_gains_is_factored_completely():
    A = readings(attached(SIZE, 1), SIZE)
    result = so.lstsq(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert result.method == "cholesky" and optimality(A, b, result.x) <= 1e-10


def test_a_separator_that_is_far_too_large_only_delays_the_factor(monkeypatch):
    monkeypatch.setattr(ordering_budget, "separator_size", lambda matrix: matrix.size // 2)
    B = readings(attached(SIZE, 1), SIZE)
    A = (B.T @ B) @ (B.T @ B) + 1e-3 * sparse.eye_array(SIZE)
    result = so.solve(A, b := A @ rng().standard_normal(SIZE), threads=2)
    assert "Cut the graph" in str(result.plan) and result.method == "cholesky"
    assert result.iterations < 1000 and residual(A, b, result.x) <= 1e-10


@pytest.fixture
def orderings(monkeypatch):
    """The work that each was allowed, over its modelled work."""
    allowed, order = [], Cholesky.order

    def watched(self, flops=np.inf, entries=np.inf, work=np.inf):
        modelled = direct_costs.ordering_work(self.matrix.size, self.matrix.entries)
        allowed.append(work * costs.ORDER_PER_VISIT / modelled)
        return order(self, flops, entries, work)

    monkeypatch.setattr(Cholesky, "order", watched)
    return allowed


@pytest.mark.parametrize("width", [6, 8])
def test_a_slow_ordering_gets_no_second_chance_beside_a_wide_cut(width, orderings):
    A = readings(scattered(30_000, 30_000, width), 30_000, spread=0.5)
    result = so.lstsq(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert 1 < max(orderings) < 2 and optimality(A, b, result.x) <= 1e-10


def parents(nodes, children_each):
    children = np.arange(1, nodes)
    places = children, (children - 1) // children_each
    return sparse.csr_array((np.ones(nodes - 1), places), (nodes, nodes))


def over_periods(B, periods, order, spread):
    """B in each period, and every unknown smooth in time; with uneven weights and a ridge."""
    steps, each = np.diff(np.eye(periods), order, axis=0), sparse.eye_array(B.shape[1])
    A = sparse.vstack([sparse.kron(sparse.eye_array(periods), B), sparse.kron(steps, each)])
    A = sparse.diags_array(np.exp(spread * rng().standard_normal(A.shape[0]))) @ A
    return sparse.vstack([A, 1e-3 * sparse.eye_array(A.shape[1])], format="csr")


def test_totals_over_periods_are_factored_though_numbered_like_a_mesh():
    totals = (parents(10_000, 6).T - sparse.eye_array(10_000)).tocsr()[:1667]
    A = over_periods(totals, 12, order=1, spread=1)
    result = so.lstsq(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert result.iterations < 1000 and optimality(A, b, result.x) <= 1e-10


def test_a_hierarchy_over_periods_is_factored_in_spite_of_its_wide_cut():
    A = over_periods(sparse.eye_array(20_000) - parents(20_000, 12), 6, order=2, spread=2)
    assert separator_size(symmetric(A.T @ A)) > A.shape[1] / 20
    result = so.lstsq(A, b := rng().standard_normal(A.shape[0]), threads=2)
    assert result.iterations < 400 and optimality(A, b, result.x) <= 1e-10


def test_a_graph_is_cut_once_and_only_where_there_is_a_choice():
    def action(known, steps):
        going_on = steps * costs.step_work(known)
        found = decide(known, policy.CHOLESKY, lambda _: True, staying_work=going_on)
        return found and found.action

    assert action(KNOWN, 500) is Action.BISECT
    assert action(KNOWN._replace(separator=0), 500) is Action.ORDER
    assert action(KNOWN._replace(separator=10_000), 500) is None
    assert action(KNOWN._replace(even_degrees=True), 5000) is action(KNOWN, np.inf) is Action.ORDER
    plain, delayed = (
        policy.option(Kind.SPARSE, KNOWN._replace(separator=size)).work for size in (0, 50_000)
    )
    assert delayed <= plain + 20.01 * direct_costs.order_work(KNOWN)


def test_a_tangled_graph_has_a_trial_before_its_threshold_factor():
    known = KNOWN._replace(separator=10_000, is_tangled=True)
    going_on = 1500 * costs.step_work(known)
    found = decide(known, FASTER_ROUTES, lambda _: True, staying_work=going_on, jacobi_steps=3000)
    assert found.action is Action.TRY
