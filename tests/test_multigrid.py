import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import (
    compressed,
    dense,
    graph_laplacian,
    grid_laplacian,
    norm,
    notched,
    optimality,
    random_sparse,
    random_spd,
    relative_error,
    residual,
    ridge,
    rng,
    scipy_steps,
    shuffled,
)

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.aggregation import Graph
from sparseopt._matrix import Symmetric
from sparseopt._preconditioners.fields import Fields
from sparseopt._preconditioners.laplacians import fields_of_differences, laplacian_fields
from sparseopt._preconditioners.multigrid import multigrid_cycle


def cycle_of(A, threads=1):
    A = sparse.csr_array(A)
    diagonal = np.where(A.diagonal() > 0, A.diagonal(), 1.0)
    return multigrid_cycle(Symmetric(compressed(A), diagonal, upper_only=False), threads)


def differences(side):
    G = gallery.gradient_2d(side)[0]
    G.data = np.sign(G.data)
    return G


def rough_grid(side, seed=0):
    G = gallery.gradient_2d(side, seed=seed)[0]
    return sparse.csr_array(G.T @ G)


def steps_with(A, cycle):
    return scipy_steps(A, sla.LinearOperator(A.shape, cycle.multiply, dtype=float))


@given(st.integers(2, 14), st.integers(0, 99), st.sampled_from([1e-6, 1e-2, 1.0]), st.booleans())
def test_the_cycle_is_symmetric_and_its_eigenvalues_are_bounded(side, seed, excess, is_grid):
    size, random = side * side, rng(seed)
    edges = random.integers(size, size=(2, 2 * size))
    A = rough_grid(side, seed) if is_grid else graph_laplacian(edges, size, 0.0)
    A = dense(A) + np.diag(excess * random.random(size) ** 4 + 1e-7)
    B = np.array([*map(cycle_of(A).multiply, np.eye(size))])
    np.testing.assert_allclose(B, B.T, atol=1e-7 * abs(B).max())
    root = np.linalg.cholesky(A)
    values = np.linalg.eigvalsh(root.T @ B @ root)
    assert values[0] > 0.02 and values[-1] < 1.2001


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_aggregates_have_about_four_vertices_and_hold_the_heavy_edges(threads):
    A = rough_grid(150) + 1e-3 * sparse.eye_array(150**2)
    coarse, owners = Graph(compressed(A), A.diagonal(), threads).coarsened()
    assert 150**2 / 6 < coarse.size < 150**2 / 3 and coarse.sinks == threads
    assert len(np.unique(owners)) >= coarse.size - threads and owners.max() < coarse.size
    edges = sparse.coo_array(A)
    inner = edges.data * (owners[edges.row] == owners[edges.col]) * (edges.row != edges.col)
    assert -inner.sum() > 0.7 * A.diagonal().sum()


def periodic(side):
    ring = graph_laplacian((np.arange(side), np.roll(np.arange(side), 1)), side, 0.0)
    return sparse.kronsum(ring, ring, format="csr")


def anisotropic(side):
    line = sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(side, side))
    return sparse.kronsum(line, 1e3 * line, format="csr")


MESHES = {
    "plane": (lambda: gallery.poisson_2d(201), 16),
    "solid": (lambda: gallery.poisson_3d(35), 16),
    "singular": (lambda: grid_laplacian(200), 16),
    "periodic": (lambda: periodic(200), 18),
    "shuffled": (lambda: shuffled(gallery.poisson_2d(200)), 22),
    "anisotropic": (lambda: anisotropic(200), 26),
    "rough": (lambda: rough_grid(200), 28),
    "pieces": (lambda: sparse.block_diag([rough_grid(k) for k in range(2, 50)], "csr"), 28),
    "tiny units": (lambda: 1e-100 * gallery.poisson_2d(200), 16),
}


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("name", MESHES)
def test_few_steps_on_any_mesh_with_any_threads(name, threads):
    make, most = MESHES[name]
    A = make()
    cycle = cycle_of(A, threads)
    assert steps_with(A, cycle) <= most
    u, v = rng().standard_normal((2, A.shape[0]))
    Bu, Bv = cycle.multiply(u), cycle.multiply(v)
    assert abs(v @ Bu - u @ Bv) < 1e-9 * norm(u) * norm(Bv)
    assert np.array_equal(cycle.multiply(u, np.full(len(u), np.nan)), Bu)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("width", [4, 8, 16])
def test_a_batch_is_its_columns(width, threads):
    cycle, R = cycle_of(rough_grid(150), threads), rng().standard_normal((150**2, width))
    dots = cycle.batched(width)(R, Z := np.full(R.shape, np.nan))
    expected = np.column_stack([cycle.multiply(r.copy()) for r in R.T])
    assert relative_error(Z, expected) < 1e-12
    np.testing.assert_allclose(dots, np.sum(R * expected, axis=0))


def test_the_steps_do_not_grow_with_the_mesh():
    small, large = (steps_with(A, cycle_of(A)) for A in map(gallery.poisson_2d, (40, 400)))
    assert large <= small + 2


@pytest.mark.parametrize("method", ["auto", "cg", "minres", "gmres", "bicgstab"])
@pytest.mark.parametrize("size", [1, 2, 60])
def test_the_name_serves_any_definite_matrix(method, size):
    A, b = random_spd(size, 0.2), rng().standard_normal(size)
    result = so.solve(A, b, method=method, preconditioner="multigrid")
    assert result.preconditioner == "multigrid"
    assert relative_error(result.x, np.linalg.solve(dense(A), b)) < 1e-7


@pytest.mark.parametrize("method", ["auto", "cgls", "lsmr", "lsqr"])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
def test_the_name_serves_least_squares(method, shape):
    A, b = random_sparse(*shape), rng().standard_normal(shape[0])
    result = so.lstsq(A, b, damp=0.1, method=method, preconditioner="multigrid")
    assert result.preconditioner == "multigrid"
    assert relative_error(result.x, ridge(A, b, 0.1)) < 1e-7


def test_the_name_is_refused_where_it_cannot_serve():
    A, b = gallery.poisson_2d(5), np.ones(25)
    with pytest.raises(TypeError, match='"multigrid" needs the entries'):
        so.solve(sla.aslinearoperator(A), b, preconditioner="multigrid")
    with pytest.raises(np.linalg.LinAlgError, match="symmetric"):
        so.solve(sparse.triu(A), b, method="cg", preconditioner="multigrid")
    with pytest.raises(MemoryError, match="multigrid"):
        so.solve(gallery.poisson_2d(200), np.ones(200**2), preconditioner="multigrid",
                 memory_limit=1.2e7)  # fmt: skip


def test_laplacians_are_told_from_other_matrices():
    L, G = gallery.poisson_2d(60), gallery.gradient_2d(60)[0]
    chain = sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=L.shape, format="csr")
    others = (
        L @ L,
        sparse.kron(L @ L, np.eye(3), "csr"),
        abs(L),
        L - 0.1 * sparse.eye_array(3600),
        chain,
    )
    assert laplacian_fields(compressed(L), L.diagonal()) == Fields(heaviest=0.25)
    assert not any(laplacian_fields(compressed(A), A.diagonal()) for A in others)
    damped = sparse.vstack([G, sparse.eye_array(3600)], "csr")
    assert fields_of_differences(compressed(damped)) == Fields()
    assert not any(fields_of_differences(compressed(A)) for A in (abs(G), L, G[:3600]))


@pytest.mark.parametrize("damp", [0.0, 1e-7, 1e-3])
def test_a_surface_from_its_slopes_does_not_drift_along_the_constants(damp):
    A = differences(300)
    b = rng().standard_normal(A.shape[0])
    result, exact = so.lstsq(A, b, damp=damp), so.lstsq(A, b, damp=damp, method="cholesky").x
    assert result.preconditioner == "multigrid" and result.iterations < 50
    assert optimality(A, b, result.x, damp) <= 1e-10
    assert relative_error(result.x - result.x.mean(), exact - exact.mean()) < 1e-7
    assert abs(result.x.mean()) < 10 * result.x.std()


def test_the_least_norm_and_dense_rows():
    A = differences(250)
    b = rng().standard_normal(A.shape[0] + 1)
    least = so.lstsq(A, b[:-1], min_norm=True)
    tied = so.lstsq(C := sparse.vstack([A, np.full((1, 250**2), 0.01)]), np.r_[b[:-1], 0])
    assert least.preconditioner == tied.preconditioner == "multigrid"
    assert optimality(C, np.r_[b[:-1], 0], tied.x) <= 1e-10
    assert abs(least.x.mean()) < 1e-8 and relative_error(tied.x, least.x) < 1e-6


def test_a_singular_system_without_a_solution_is_reported():
    A = grid_laplacian(250)
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(A, rng().standard_normal(250**2) + 1)
    assert result.status is so.Status.INCONSISTENT


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_precisions_and_several_right_sides(dtype):
    A, b = shuffled(gallery.poisson_2d(210)).astype(dtype), rng().standard_normal((210**2, 4))
    result = so.solve(A, b.astype(dtype), preconditioner="multigrid", rtol=1e-4)
    assert result.x.dtype == dtype and result.iterations < 30
    assert "several columns at once" in str(result.plan)
    assert all(residual(A, b[:, k], result.x[:, k]) <= 1.01e-4 for k in range(4))


def test_it_serves_again_after_an_update():
    A, b = gallery.poisson_2d(300), rng().standard_normal(300**2)
    solver = so.LinearSystem(A)
    assert solver.solve(b).preconditioner == "multigrid"
    solver.update(A := A + 1e-4 * sparse.eye_array(300**2))
    result = solver.solve(b)
    assert result.routes == ((0, "cg with multigrid"),) and residual(A, b, result.x) <= 1e-10


def test_it_is_left_where_the_sample_misled():
    """A fourth-order patch, on under a thirtieth of the unknowns."""
    L = gallery.poisson_2d(50)
    A = sparse.block_diag([gallery.poisson_2d(350), L @ L], "csr")
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A, b, rtol=1e-8)
    assert "cg with multigrid" in [label for _, label in result.routes[:-1]]
    assert result.iterations < 100 and residual(A, b, result.x) <= 1e-8


@pytest.mark.parametrize("preconditioner", ["auto", "multigrid"])
@pytest.mark.parametrize("method", ["auto", "lsmr", "cgls"])
@pytest.mark.parametrize("link", [1e-12, 1e-14, 3e-15, 1e-16, 1e-30])
def test_a_faint_link_between_regions_does_not_magnify_rounding(link, method, preconditioner):
    A = differences(200)
    is_across = A @ (np.arange(200**2) < 200**2 // 2).astype(float) != 0
    A = sparse.diags_array(np.where(is_across, link**0.5, 1.0)) @ A
    b = rng().standard_normal(A.shape[0]) * ~is_across
    result = so.lstsq(A, b, method=method, preconditioner=preconditioner)
    label, most = ("ichol", 70) if preconditioner == "auto" else ("multigrid", 50)
    assert result.preconditioner == label and result.iterations < most
    assert optimality(A, b, result.x) <= 1e-10 and abs(result.x).max() < 10
    assert "only faintly" in result.message


@pytest.mark.parametrize("link", [1e-10, 1e-12, 1e-13])
def test_regions_that_only_faint_links_reach_get_their_values(link):
    """A random walker's segmentation, with one label for all seeds: the answer is 1."""
    y, x = np.mgrid[:200, :200].reshape(2, -1)
    G, tiles = differences(200), (y // 10 * 20 + x // 10).astype(float)
    seeds = (rng().random(200**2) < 0.005).astype(float)
    A = G.T @ sparse.diags_array(np.where(G @ tiles, link, 1.0)) @ G + sparse.diags_array(seeds)
    result = so.solve(A, seeds, threads=2)
    assert abs(result.x - 1).max() < 0.05 and ("only faintly" in result.message) == (link < 1e-11)


def test_a_firm_damp_ends_the_warning_of_faint_regions():
    A = differences(200)
    weights = np.where(A @ (np.arange(200**2) < 200**2 // 2).astype(float), 1e-14, 1.0)
    prepared, b = so.LeastSquares(A, weights=weights), rng().standard_normal(A.shape[0])
    assert "only faintly" in prepared.solve(b).message
    prepared.update(damp=0.01)
    assert "only faintly" not in prepared.solve(b).message


def test_a_start_that_is_far_too_large_is_dropped_before_any_factor():
    A = (G := differences(200)).T @ G
    x = rng().standard_normal(200**2)
    result = so.solve(A, A @ x, x0=1e12 * x)
    assert result.preconditioner == "multigrid" and "Cholesky" not in str(result.plan)
    assert residual(A, A @ x, result.x) <= 1e-10


def test_a_named_method_leaves_a_cycle_that_was_chosen_for_it_and_failed(monkeypatch):
    # That makes it indefinite.
    monkeypatch.setattr("sparseopt._preconditioners.multigrid._LARGEST_EIGENVALUE", -4 / 3)
    A, b = notched(gallery.poisson_2d(200)), np.ones(200**2 - 1)
    result = so.solve(A, b, method="cg")
    assert "broke down" in str(result.plan) and result.preconditioner == "ichol"
    assert residual(A, b, result.x) <= 1e-10


def test_an_edge_too_faint_to_invert():
    A = np.array([[1, 1e-310], [1e-310, 1]])
    result = so.solve(A, [1.0, 2.0], method="cg", preconditioner="multigrid")
    np.testing.assert_allclose(result.x, [1, 2])
