"""Multigrid for coupled fields."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg as sla
from test_memory_limit import peak_memory
from truth import compressed, dense, norm, optimality, relative_error, residual, rng, scipy_steps

import sparseopt as so
from perf import surfaces
from perf.fields import (
    baselines,
    by_blocks,
    correlated_maps,
    for_each_field,
    optical_flow,
    smoothed,
)
from sparseopt import gallery
from sparseopt._matrix import Symmetric
from sparseopt._preconditioners.laplacians import fields_of_differences, laplacian_fields
from sparseopt._preconditioners.node_multigrid import node_cycle


def gram(A):
    return sparse.csr_array(A.T @ A)


def field_after_field(size, fields):
    return np.arange(size).reshape(-1, fields).T.ravel()


def reordered(A, order):
    return sparse.csr_array(A[order][:, order])


def cycle_of(A, fields, threads=1, *, interleaved=True):
    A = sparse.csr_array(A)
    diagonal = np.where(A.diagonal() > 0, A.diagonal(), 1.0)
    matrix = Symmetric(compressed(A), diagonal, upper_only=False)
    return node_cycle(matrix, fields, interleaved, threads)


def steps_with(A, cycle):
    return scipy_steps(A, sla.LinearOperator(A.shape, cycle.multiply, dtype=float))


def slopes(*shape):
    return sparse.csr_array(sparse.vstack(surfaces.differences(shape, 1)))


def truss(*shape):
    """Bars along the edges and face diagonals of a lattice, with one face held."""
    nodes, strides = np.indices(shape).reshape(3, -1).T, [shape[1] * shape[2], shape[2], 1]
    ways = [w for w in np.indices((3,) * 3).reshape(3, -1).T[14:] - 1 if abs(w).sum() < 3]
    free, bars = sparse.eye_array(len(nodes), format="csr")[:, strides[0] :], []
    for way in ways:
        starts = np.flatnonzero(((nodes + way >= 0) & (nodes + way < shape)).all(axis=1))
        bars.append(sparse.kron(free[starts + way @ strides] - free[starts], way[None]))
    return gram(sparse.vstack(bars, "csr"))


def direct(A, b):
    """By SuperLU on the normal equations, with refinement."""
    x, solve = np.zeros(A.shape[1]), sla.splu(gram(A).tocsc(), "MMD_AT_PLUS_A", 0.0).solve
    for _ in range(3):
        x += solve(A.T @ (b - A @ x))
    return x


@given(
    st.integers(1, 7), st.integers(2, 6), st.integers(0, 99), st.sampled_from([1e-2, 1.0, 1e2]),
    st.booleans(),
)  # fmt: skip
def test_the_cycle_is_symmetric_and_its_eigenvalues_are_bounded(side, k, seed, data, interleaved):
    random, D, size = rng(seed), slopes(side + 1, side), (side + 1) * side
    links = by_blocks(np.eye(k) + 0.1 * random.standard_normal((D.shape[0], k, k)))
    mixtures = data * random.standard_normal((size, 1, k)) * (random.random((size, 1, 1)) < 0.5)
    A = gram(links @ for_each_field(D, k)) + gram(by_blocks(mixtures))
    A = dense(A + A.T) + 1e-4 * np.eye(size * k)
    A = A if interleaved else dense(reordered(A, field_after_field(len(A), k)))
    B = np.array([*map(cycle_of(A, k, interleaved=interleaved).multiply, np.eye(len(A)))])
    np.testing.assert_allclose(B, B.T, atol=1e-9 * abs(B).max())
    root = np.linalg.cholesky(A)
    values = np.linalg.eigvalsh(root.T @ B @ root)
    assert values[0] > 0.02 and values[-1] < 1.2001


def test_nodes_without_links_are_solved_exactly():
    blocks = rng().standard_normal((50, 5, 4))
    A, x = gram(by_blocks(blocks)), rng(1).standard_normal(200)
    assert relative_error(cycle_of(A, 4).multiply(A @ x), x) < 1e-11


def masked(A, fields):
    is_kept = np.repeat(np.arange(A.shape[1] // fields) % 1000 < 700, fields).astype(float)
    return gram(A[abs(A) @ (1 - is_kept) == 0])


def in_units(A, units):
    D = sparse.diags_array(np.resize(units, A.shape[0]))
    return sparse.csr_array(D @ A @ D)


def with_one_field_pinned(A):
    return A + sparse.diags_array(1e30 * (np.arange(A.shape[0]) % 202 == 0))


COUPLED = {
    "flow": (lambda: gram(optical_flow((120, 130))[0]), 2, 12),
    "strong data": (lambda: gram(optical_flow((120, 130), 0.01)[0]), 2, 12),
    "weak data": (lambda: gram(optical_flow((120, 130), 1e3)[0]), 2, 13),
    "solid flow": (lambda: gram(optical_flow((20, 25, 30))[0]), 3, 13),
    "masked": (lambda: masked(optical_flow((120, 125))[0], 2), 2, 14),
    "mixed units": (lambda: in_units(gram(optical_flow((120, 130))[0]), [1e-60, 1e40]), 2, 12),
    "pinned": (lambda: with_one_field_pinned(gram(optical_flow((120, 130))[0])), 2, 12),
    "singular": (lambda: sparse.kron(gram(slopes(90, 90)), 1 + np.eye(5), "csr"), 5, 13),
    "maps": (lambda: correlated_maps(8000, 4)[0], 4, 20),
    "baselines": (lambda: gram(baselines(5000, 3, 6)[0]), 6, 22),
    "truss": (lambda: truss(20, 20, 20), 3, 26),
}


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("name", COUPLED)
def test_few_steps_with_any_threads(name, threads):
    make, fields, most = COUPLED[name]
    A = make()
    cycle = cycle_of(A, fields, threads)
    assert steps_with(A, cycle) <= most and not cycle.faint
    u, v = (A @ w for w in rng().standard_normal((2, A.shape[0])))
    Bu, Bv = cycle.multiply(u), cycle.multiply(v)
    assert abs(v @ Bu - u @ Bv) < 1e-9 * np.sqrt((u @ Bu) * (v @ Bv))
    assert np.array_equal(cycle.multiply(u, np.full(len(u), np.nan)), Bu)


def test_the_steps_do_not_grow_with_the_mesh():
    small, large = (gram(optical_flow((side, side))[0]) for side in (50, 400))
    assert steps_with(large, cycle_of(large, 2)) <= steps_with(small, cycle_of(small, 2)) + 2


def test_a_product_that_overflowed_does_not_spoil_the_next():
    A, r = truss(8, 8, 8), np.ones(3 * 7 * 64)
    first = (cycle := cycle_of(A, 3)).multiply(r)
    cycle.multiply(np.full(len(r), np.inf))
    assert np.array_equal(cycle.multiply(r), first)


@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize("name", ["flow", "solid flow", "maps", "baselines", "truss"])
def test_the_fields_are_found(name, interleaved):
    make, fields, _ = COUPLED[name]
    A = make()
    A = A if interleaved else reordered(A, field_after_field(A.shape[0], fields))
    found = laplacian_fields(compressed(A), A.diagonal())
    assert (found.number, found.is_interleaved) == (fields, interleaved)
    assert found.coupling == pytest.approx({"truss": 1, "baselines": 0.2}.get(name, 0), abs=0.1)


@pytest.mark.parametrize("fields", [2, 3, 4, 5, 6])
def test_they_are_found_from_the_rows_of_a_fit(fields):
    A = baselines(3000, 2, fields)[0]
    apart = sparse.csr_array(A[:, field_after_field(A.shape[1], fields)].sorted_indices())
    assert fields_of_differences(compressed(A))[:2] == (fields, True)
    assert fields_of_differences(compressed(apart))[:2] == (fields, False)


def test_other_matrices_have_none():
    L, bending = gallery.poisson_2d(60), sparse.vstack(surfaces.differences((60, 60), 2), "csr")
    data = by_blocks(rng().standard_normal((3600, 1, 2)))
    fit = sparse.csr_array(sparse.vstack([data, for_each_field(bending, 2)]))
    for A in (gram(fit), gram(bending), sparse.kron(abs(L), 1 + np.eye(2), "csr")):
        assert laplacian_fields(compressed(A), A.diagonal()) is None
    for A in (fit, gallery.panel(3600)[0], gallery.spline_fit(9000, 57)[0]):
        assert fields_of_differences(compressed(A)) is None


@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize("smoothing", [0.1, 2.0, 30.0])
def test_auto_chooses_it_for_optical_flow(smoothing, interleaved):
    A, b = optical_flow((200, 210), smoothing)
    A = A if interleaved else A[:, field_after_field(A.shape[1], 2)]
    result = so.lstsq(A, b, threads=2)
    assert "nodes of 2 fields:" in result.plan.steps[-1] and result.iterations < 45
    assert optimality(A, b, result.x) <= 1e-10 and relative_error(result.x, direct(A, b)) < 1e-7


@pytest.mark.parametrize("interleaved", [True, False])
def test_nodes_in_no_order_are_renumbered(interleaved):
    A = truss(30, 30, 30)
    order = 3 * rng().permutation(A.shape[0] // 3)[:, None] + np.arange(3)
    A, b = reordered(A, order.ravel() if interleaved else order.T.ravel()), np.ones(A.shape[0])
    result = so.solve(A, b, rtol=1e-8, threads=2)
    assert "nodes of 3 fields, renumbered" in result.plan.steps[-1]
    assert result.iterations < 60 and residual(A, b, result.x) <= 1e-8


def test_a_slender_solid_is_given_the_steps_that_it_was_expected_to_take():
    A = truss(130, 17, 17)
    result = so.solve(A, b := rng().standard_normal(A.shape[0]), rtol=1e-8, threads=2)
    assert result.preconditioner == "multigrid" and residual(A, b, result.x) <= 1e-8


def test_a_free_network_gets_a_moderate_answer_or_the_least():
    A = (whole := baselines(12_000, 3)[0])[: -whole.shape[1]]
    x = rng().standard_normal((12_000, 3))
    x, b = (x - x.mean(axis=0)).ravel(), A @ x.ravel()
    result, least = so.lstsq(A, b), so.lstsq(A, b, min_norm=True)
    assert result.preconditioner == least.preconditioner == "multigrid"
    assert optimality(A, b, result.x) <= 1e-10 and norm(result.x) < 1.1 * norm(x)
    assert relative_error(least.x, x) < 1e-7


@pytest.mark.parametrize("link", [1e-4, 1e-7, 1e-12])
def test_a_faint_link_between_regions_is_noticed(link):
    D = slopes(60, 60)
    weights = np.where(D @ (np.arange(3600) < 1800).astype(float), link, 1.0)
    A = sparse.kron(gram(sparse.diags_array(weights) @ D), 1 + np.eye(3), "csr")
    assert bool(cycle_of(A, 3).faint) == (link < 1e-6)


def uncentred(mean, deviation):
    """An intercept and a slope that vary over a map."""
    covariate = mean + deviation * rng().standard_normal(180**2)
    return smoothed((180, 180), np.c_[np.ones(180**2), covariate], 1.0)


@pytest.mark.parametrize(("mean", "deviation"), [(20, 5), (200, 50), (290, 5)])
def test_nodes_whose_shapes_have_negative_eigenvalues_do_not_sink(mean, deviation):
    A = gram(uncentred(mean, deviation)[0])
    x, cycle = np.resize([1, -1 / mean], A.shape[0]), cycle_of(A, 2)
    M = sla.LinearOperator(A.shape, cycle.multiply, dtype=float)
    assert relative_error(sla.cg(A, A @ x, M=M, rtol=0.0, maxiter=10)[0], x) < 1e-4


@pytest.mark.parametrize(
    ("make", "bound"),
    [
        (lambda: uncentred(200, 50), 1e-7),
        (lambda: uncentred(290, 5), 1e-6),
        (lambda: uncentred(2000, 30), 1e-4),
        (lambda: uncentred(2000, 10), 1e-3),
        (lambda: optical_flow((200, 210), 1e-2), 1e-8),
        (lambda: optical_flow((200, 210), 1e-3), 1e-6),
    ],
)
def test_strong_data_do_not_hide_the_error_of_normal_equations(make, bound):
    A, b = make()
    result = so.solve(gram(A), A.T @ b, threads=2)
    assert relative_error(result.x, direct(A, b)) < bound and "mixture" not in result.message


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, None), (np.float64, 1e-4)])
def test_nor_at_a_loose_tolerance(dtype, rtol):
    A = uncentred(100, 10)[0].astype(dtype)
    x = (3 + rng(1).standard_normal(A.shape[1])).astype(dtype)
    result = so.lstsq(A, A @ x, rtol=rtol, threads=2)
    assert "fields" in str(result.plan) and relative_error(result.x, x) < 1e-3


def test_nor_on_a_face_of_the_bounds():
    Q, x = gram(uncentred(200, 50)[0]), 3 + rng(1).standard_normal(2 * 180**2)
    result = so.minimize_quadratic(Q, -Q @ x, bounds=(-9, 99), threads=2)
    assert result.preconditioner == "multigrid" and relative_error(result.x, x) < 1e-7


def test_an_answer_of_zero_is_not_warned_of():
    A, b = optical_flow((200, 210))
    first = so.lstsq(A, b).x
    result = so.lstsq(A, b - A @ first, x0=first)
    assert norm(result.x) < 1e-6 * norm(first) and "mixture" not in result.message


def test_a_named_cycle_warns_of_such_an_error():
    A, b = uncentred(2000, 30)
    result = so.solve(gram(A), A.T @ b, method="cg", preconditioner="multigrid", threads=1)
    assert relative_error(result.x, direct(A, b)) > 1e-4 and "mixture" in result.message


def test_fields_that_the_data_cannot_tell_apart_are_not_called_faint():
    A, b = smoothed((200, 200), rng().standard_normal((200**2, 1)) * [6.0, 8.0], 1.0)
    result = so.lstsq(A, b)
    assert optimality(A, b, result.x) <= 1e-10 and "faintly" not in result.message


@pytest.mark.parametrize("fields", [2, 3, 5])
def test_a_sparse_plane_network_gets_its_thin_factor(fields):
    A, b = baselines(20_000, 2, fields)
    assert so.solve(gram(A), A.T @ b, threads=2).method == "cholesky"


def test_a_node_that_can_slide_does_not_run_away():
    """Two bars hold the last node, in three dimensions."""
    A, ways = truss(8, 8, 8), np.array([[1.0, 2, 3], [3, -1, 0.5]])
    size = A.shape[0] // 3
    ends = sparse.csr_array(([1.0, -1, 1, -1], ([0, 0, 1, 1], [size, size - 1, size, size - 2])))
    A = sparse.block_diag([A, np.zeros((3, 3))]) + gram(
        by_blocks(ways[:, None]) @ for_each_field(ends, 3)
    )
    x = rng().standard_normal(A.shape[0])
    result = so.solve(A, A @ x, method="cg", preconditioner="multigrid")
    assert "nodes of 3 fields" in str(result.plan) and result.iterations < 40
    assert relative_error(result.x[:-3], x[:-3]) < 1e-7 and norm(result.x[-3:]) < 30


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_precisions_and_several_right_sides(dtype):
    A = correlated_maps(6000, 4)[0].astype(dtype)
    b = A @ rng().standard_normal((A.shape[0], 4)).astype(dtype)
    result = so.solve(A, b, preconditioner="multigrid", rtol=1e-5)
    assert result.x.dtype == dtype and result.converged
    assert all(residual(A, b[:, k], result.x[:, k]) <= 1.01e-5 for k in range(4))


def test_a_zero_that_is_stored_on_one_side_only():
    A = sparse.coo_array(truss(8, 8, 8))
    far = np.arange(600), np.arange(600) + 700
    A = sparse.csr_array((np.r_[A.data, np.zeros(600)], np.hstack([A.coords, far])))
    result = so.solve(A, b := np.ones(A.shape[0]), method="cg", preconditioner="multigrid")
    assert "nodes of 3 fields" in str(result.plan) and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("shape", [(200, 210), (30, 30, 30)])
def test_it_keeps_within_its_estimate_of_memory(shape):
    A, b = optical_flow(shape)
    result, peak = peak_memory(lambda: so.lstsq(A, b, preconditioner="multigrid"))
    assert "fields" in str(result.plan) and peak <= result.plan.estimates["memory"] <= 3 * peak
