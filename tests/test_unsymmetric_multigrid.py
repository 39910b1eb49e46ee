"""Multigrid for unsymmetric matrices whose diagonal dominates their rows or their columns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg as sla
from scipy.spatial import KDTree
from truth import compressed, dense, relative_error, residual, rng

import sparseopt as so
from sparseopt._dispatch import policy, two_way
from sparseopt._dispatch.graph_shapes import expands_quickly
from sparseopt._ext.aggregation import Graph
from sparseopt._ext.cycle import Cycle, Stage
from sparseopt._ext.operators import PythonOperator
from sparseopt._ext.smoothing_level import Level


def leaving(rates, discount):
    """The rows of a Markov chain's generator, negated, plus a discount."""
    rates = sparse.csr_array(rates)
    return sparse.csr_array(sparse.diags_array(rates.sum(axis=1) + discount) - rates)


def whirl(shape, diffusion=1e-2, discount=0.05):
    """Upwind differences of a flow that turns about the middle of a closed box."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    x, y, *others = np.meshgrid(*((np.arange(side) + 0.5) / side for side in shape), indexing="ij")
    speeds = [np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)]
    rates = sparse.csr_array((nodes.size, nodes.size))
    for axis, (side, speed) in enumerate(zip(shape, speeds + [x - z for z in others], strict=True)):
        lower, upper = np.delete(nodes, -1, axis).ravel(), np.delete(nodes, 0, axis).ravel()
        for way, start, end in (1, lower, upper), (-1, upper, lower):
            rate = diffusion * side**2 + side * np.maximum(way * speed.ravel()[start], 0)
            rates += sparse.coo_array((rate, (start, end)), rates.shape)
    return leaving(rates, discount)


def moving_to(targets, discount):
    size, count = targets.shape
    starts = np.repeat(np.arange(size), count)
    return leaving(sparse.coo_array((np.ones(size * count), (starts, targets.ravel()))), discount)


def scattered(size):
    points = rng().random((size, 3))
    return moving_to(KDTree(points).query(points + np.array([0.004, 0, 0]), 8)[1], 1e-3)


def random_chain(size, seed, density=0.1):
    random = rng(seed)
    rates = sparse.random_array((size, size), density=density, rng=random)
    return leaving(rates + sparse.eye_array(size, k=-1), 1e-3 + random.random(size) ** 8)


def jacobi_steps(A, b):
    """Products that SciPy's BiCGSTAB takes, until it ends for any reason."""
    rounds, M = [], sparse.diags_array(1 / A.diagonal())
    sla.bicgstab(A, b, M=M, rtol=1e-10, maxiter=1000, callback=lambda _: rounds.append(2))
    return sum(rounds)


SOLID = whirl((34, 32, 30))
B = rng(1).standard_normal(SOLID.shape[0])


@given(st.integers(1, 60), st.integers(0, 10**6), st.sampled_from([0.0, 0.05, 0.5]))
def test_a_matrix_and_its_transpose_on_one_pattern(size, seed, density):
    A = sparse.random_array((size, size), density=density, rng=rng(seed), format="csr")
    own, mirror = compressed(A).beside_transpose(2)
    assert own.has_pattern_of(mirror) and own.nnz == (A + A.T).nnz
    assert own.to_scipy().has_canonical_format
    assert np.array_equal(dense(own.to_scipy()), dense(A))
    assert np.array_equal(dense(mirror.to_scipy()), dense(A.T))


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_share_the_union(threads):
    A = scattered(40_000)
    own, mirror = compressed(A).beside_transpose(threads)
    assert not (own.to_scipy() != A).nnz and not (mirror.to_scipy() != A.T).nnz


def two_levels(A, by_columns, restart):
    """The cycle on A and on its aggregates, and the matrix that prolongs from each's next level."""
    own, other = compressed(A).beside_transpose(1)[:: -1 if by_columns else 1]
    graph = Graph(own, A.diagonal(), 1, other.values)
    stages, prolongations = [], []
    for _ in range(2):
        level = Level(graph, by_columns)
        graph, owners = graph.coarsened()
        stages.append(Stage(level, owners, *((0.9, restart) if stages else (level.scale, 0.0))))
        prolongations.append(np.eye(graph.size)[owners, 1:])
    return Cycle(stages, graph.size, 1), prolongations[0]


def sweeps_around(A, correction):
    forward, backward, one = np.linalg.inv(np.tril(A)), np.linalg.inv(np.triu(A)), np.eye(len(A))
    error = (one - backward @ A) @ (one - correction @ A) @ (one - forward @ A)
    return (one - error) @ np.linalg.inv(A)


@given(st.integers(8, 70), st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 1.5]))
def test_the_cycle_is_its_formula(size, seed, by_columns, restart):
    A = random_chain(size, seed)
    A = sparse.csr_array(A.T) if by_columns else A
    A.sort_indices()
    cycle, P = two_levels(A, by_columns, restart)
    coarse = P.T @ dense(A) @ P
    once = sweeps_around(coarse, 0 * coarse)
    below = 0.9 * ((1 + restart) * once - restart * once @ coarse @ once)
    found = np.array([*map(cycle.multiply, np.eye(size))]).T
    assert relative_error(found, sweeps_around(dense(A), P @ below @ P.T)) < 1e-5


@given(st.integers(2, 120), st.integers(0, 10**6), st.sampled_from(["auto", "gmres", "bicgstab"]))
def test_any_chain_by_name(size, seed, method):
    A, random = random_chain(size, seed, 3 / (size + 3)), rng(seed)
    A = sparse.diags_array(random.choice([-1.0, 1.0], size)) @ (A.T if seed % 2 else A)
    b = random.standard_normal(size)
    result = so.solve(A, b, method=method, preconditioner="multigrid")
    assert result.converged and result.preconditioner == "multigrid"
    assert relative_error(result.x, np.linalg.solve(dense(A), b)) < 1e-6


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_slow_iteration_is_left_for_it(is_transposed, threads):
    A = sparse.csr_array(SOLID.T) if is_transposed else SOLID
    result = so.solve(A, B, threads=threads)
    assert result.converged and residual(A, B, result.x) <= 1e-10
    assert result.routes[-1][1] == "bicgstab with multigrid"
    assert result.iterations - result.routes[-1][0] < jacobi_steps(A, B) / 10


def test_the_steps_hardly_grow_with_the_size():
    small, large = (
        so.solve(A, rng().standard_normal(A.shape[0]), preconditioner="multigrid", rtol=1e-8)
        for A in (whirl((100, 100)), whirl((400, 400)))
    )
    assert small.converged and large.converged
    assert large.iterations <= 2 * small.iterations <= 70


def test_scattered_unknowns_are_renumbered():
    A, b = scattered(60_000), rng().standard_normal(60_000)
    for method in "auto", "gmres":
        result = so.solve(A, b, method=method)
        assert "multigrid" in result.routes[-1][1] and "renumbered" in str(result.plan)
        assert result.converged and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("row", ["pinned", "sum"])
def test_a_stationary_distribution(row):
    """One equation of the generator's transpose is replaced, so its diagonal has both signs."""
    size = 200 * 150
    A, b = sparse.lil_array(-whirl((200, 150), discount=0.0).T), np.eye(1, size)[0]
    A[0] = b if row == "pinned" else np.ones(size)
    result = so.solve(A, b, preconditioner="multigrid")
    assert result.converged and result.routes == ((0, "bicgstab with multigrid"),)
    assert relative_error(result.x, sla.spsolve(A.tocsc(), b)) < 1e-6


def two_wells(barrier, side=240):
    """The transposed generator of a drifting walk over a barrier, with one state pinned."""
    x = np.linspace(-1.5, 1.5, side)
    height = barrier * ((x[:, None] ** 2 - 1) ** 2 + x**2 / 2).ravel()
    rates = sparse.coo_array(whirl((side, side), diffusion=0.1, discount=0.0))
    rates.data = (-rates.data).clip(0) * np.exp((height[rates.row] - height[rates.col]) / 2)
    A, b = sparse.lil_array(leaving(rates, 0.0).T), np.eye(1, side**2, side**2 // 6 + side // 2)[0]
    A[b.argmax()] = b
    return sparse.csc_array(A), b


@pytest.mark.parametrize(("barrier", "error"), [(20, 1e-5), (25, 1e-3)])
def test_a_bottleneck_that_the_residual_would_hide_gets_a_factor(barrier, error):
    A, b = two_wells(barrier)
    result = so.solve(A, b)
    assert result.converged and result.method == "lu" and "slow in a trial" in str(result.plan)
    assert relative_error(result.x, sla.spsolve(A, b)) < error


def test_a_chain_that_ends_only_at_its_edge_passes_the_trial():
    A = sparse.csr_array(whirl((41, 40, 40), discount=0.0)[1600:, 1600:])
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b)
    assert result.converged and result.preconditioner == "multigrid"
    assert residual(A, b, result.x) <= 1e-10


def test_columns_in_mixed_units_are_left_to_jacobi():
    A = whirl((41, 40, 40), diffusion=0.1, discount=0.0)[1600:, 1600:].T
    A = sparse.csr_array(A @ sparse.diags_array(rng().choice([1e-6, 1.0], A.shape[0])))
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b)
    assert "ultigrid" in str(result.plan) and result.preconditioner == "jacobi"
    assert result.converged and residual(A, b, result.x) <= 1e-10


def test_a_singular_generator():
    A = whirl((34, 32, 30), discount=0.0)
    result = so.solve(A, A @ B)
    assert result.converged and np.ptp(result.x - B) < 1e-6 and abs(result.x).max() < 10


def test_float32():
    A, b = whirl((34, 32, 30), discount=1.0).astype("f"), B.astype("f")
    result = so.solve(A, b, preconditioner="multigrid")
    assert result.converged and result.x.dtype == "f" and residual(A, b, result.x) <= 1e-5


@pytest.mark.parametrize("shift", [1.0, SOLID.diagonal()[0]])
def test_a_name_is_refused_for_a_weak_diagonal(shift):
    with pytest.raises(
        np.linalg.LinAlgError, match="multigrid needs an unsymmetric A to be real, with"
    ):
        so.solve(SOLID - shift * sparse.eye_array(len(B)), B, preconditioner="multigrid")


def test_a_graph_without_locality_gets_none():
    A = moving_to(rng().integers(30_000, size=(30_000, 3)), 1e-4)
    assert expands_quickly(compressed(A))
    assert not any(expands_quickly(compressed(local)) for local in (SOLID, scattered(30_000)))
    result = so.solve(A, np.arange(30_000.0))
    assert result.converged and "multigrid" not in str(result.routes)


@pytest.mark.parametrize(("cycle", "reason"), [(np.zeros_like, "bicgstab"), (np.copy, "after 24")])
def test_jacobi_takes_over_from_a_cycle_that_fails_or_is_slow(monkeypatch, cycle, reason):
    useless = PythonOperator(SOLID.shape, cycle)
    monkeypatch.setattr(two_way, "two_way_inverse", lambda *_: (useless, "a useless cycle"))
    result = so.solve(SOLID, B)
    assert f"BICGSTAB with the jacobi preconditioner: {reason}" in str(result.plan)
    assert result.converged and residual(SOLID, B, result.x) <= 1e-10


def test_an_update_does_not_start_on_a_cycle_that_was_left(monkeypatch):
    monkeypatch.setattr(two_way, "_SLOW_FROM", 0)
    monkeypatch.setattr(two_way, "_FIRST_LOOK", 8)
    solver = so.LinearSystem(SOLID)
    with pytest.warns(so.ConvergenceWarning):
        routes = solver.solve(B, maxiter=60).routes
    assert [route.split()[-1] for _, route in routes] == ["jacobi", "multigrid", "jacobi"]
    solver.update(2 * SOLID)
    assert solver.solve(B, rtol=0.9).routes[0] == (0, "bicgstab with jacobi")


def test_it_takes_over_from_a_stall(monkeypatch):
    monkeypatch.setattr(policy, "first_look", lambda *_: 10**6)
    result = so.solve(SOLID, B)
    assert "levels: bicgstab stalled" in str(result.plan) and len(result.routes) == 2
    assert result.converged and residual(SOLID, B, result.x) <= 1e-10


def test_an_update_starts_on_the_cycle():
    solver = so.LinearSystem(SOLID)
    assert solver.solve(B).preconditioner == "multigrid"
    solver.update(changed := whirl((34, 32, 30), discount=0.1))
    result = solver.solve(B, maxiter=100)
    assert result.routes == ((0, "bicgstab with multigrid"),)
    assert result.converged and residual(changed, B, result.x) <= 1e-10
