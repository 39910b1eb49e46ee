"""Meshes numbered at random, which the incomplete route renumbers."""

import functools

import numpy as np
import pytest
from scipy import sparse
from truth import optimality, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.locality import misses_the_cache
from sparseopt._matrix import Compressed

SIDE = 205
ORDER = rng().permutation(SIDE**2)


@functools.cache
def shuffled_gradient():
    A, b = gallery.gradient_2d(SIDE)
    return A[:, ORDER].sorted_indices(), b


def is_renumbered(result):
    return "renumbered" in str(result.plan)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("is_dominant", [True, False])
def test_a_shuffled_system(is_dominant, threads):
    A = gallery.poisson_2d(SIDE) + 0.01 * sparse.eye_array(SIDE**2)
    A = A if is_dominant else A @ A + sparse.eye_array(SIDE**2)
    options = {"method": "cg", "preconditioner": "ichol", "threads": threads}
    X = rng(1).standard_normal((SIDE**2, 4))
    in_order = so.solve(A, A @ X[:, 0], **options)
    A, seen = A[ORDER][:, ORDER], []
    result = so.solve(A, A @ X[:, 0], callback=seen.append, **options)
    assert is_renumbered(result) and not is_renumbered(in_order)
    assert relative_error(result.x, X[:, 0]) < 1e-7 and residual(A, A @ X[:, 0], seen[-2]) < 1e-8
    assert result.iterations < 1.5 * in_order.iterations
    together = so.solve(A, A @ X, **options)
    assert relative_error(together.x, X) < 1e-7 and together.iterations < 1.3 * result.iterations


@pytest.mark.parametrize("damp", [0.0, 0.05])
@pytest.mark.parametrize("method", ["auto", "lsmr"])
def test_a_shuffled_gradient_field(method, damp):
    A, b = shuffled_gradient()
    result = so.lstsq(A, b, damp=damp, method=method, preconditioner="ichol")
    assert is_renumbered(result) and result.iterations < 70
    assert optimality(A, b, result.x, damp) <= 1e-10


def test_a_certificate_is_in_the_callers_numbering():
    A = shuffled_gradient()[0]
    signs = rng().choice([-1.0, 1.0], SIDE**2)
    laplacian = sparse.diags_array(signs) @ (A.T @ A) @ sparse.diags_array(signs)
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(laplacian, signs + np.arange(SIDE**2) % 2, preconditioner="ichol")
    assert is_renumbered(result) and result.status is so.Status.INCONSISTENT
    assert relative_error(result.certificate, signs / SIDE) < 1e-5


def test_a_graph_without_a_good_order_keeps_its_own():
    ends = rng().integers(0, SIDE**2, (2, 3 * SIDE**2))
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(SIDE**2,) * 2)
    A = sparse.diags_array(1 + links.sum(axis=0) + links.sum(axis=1)) - links - links.T
    b = rng(1).standard_normal(SIDE**2)
    result = so.solve(A, b, preconditioner="ichol")
    assert not is_renumbered(result) and residual(A, b, result.x) <= 1e-10


def test_no_copy_is_made_beyond_the_memory_limit():
    A, b = gallery.poisson_2d(SIDE)[ORDER][:, ORDER], np.ones(SIDE**2)
    need = so.LinearSystem(A, preconditioner="ichol").plan.estimates["memory"]
    result = so.solve(A, b, preconditioner="ichol", memory_limit=1.01 * need)
    assert not is_renumbered(result) and residual(A, b, result.x) <= 1e-10


def test_a_grid_is_not_renumbered_because_its_side_is_a_power_of_two():
    A = gallery.poisson_3d(64)
    assert not misses_the_cache(Compressed.from_scipy(A @ A))


def test_a_shuffled_mesh_with_three_unknowns_a_node_is_renumbered():
    order = rng().permutation(200**2)
    A = sparse.kron(gallery.poisson_2d(200)[order][:, order], np.ones((3, 3)), "csr")
    assert misses_the_cache(Compressed.from_scipy(A))
