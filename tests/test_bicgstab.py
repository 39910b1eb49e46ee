"""BiCGSTAB, by name and as the first route of a large unsymmetric system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, bicgstab
from truth import dense, grid_laplacian, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery


def convected(A, strength=0.5):
    n = A.shape[0]
    return sparse.csr_array(A + strength * (sparse.eye_array(n) - sparse.eye_array(n, k=-1)))


A = convected(grid_laplacian(15)) @ sparse.diags_array(rng().uniform(1, 3, 225))
B = rng(1).standard_normal(225)


@pytest.mark.parametrize("is_scaled", [False, True])
def test_every_second_step_is_scipys(is_scaled):
    M, ours, theirs = sparse.diags_array(1 / A.diagonal()) if is_scaled else None, [], []
    so.solve(A, B, method="bicgstab", preconditioner=M, callback=ours.append)
    bicgstab(A, B, M=M, rtol=1e-10, callback=lambda x: theirs.append(x.copy()))
    assert relative_error(np.array(ours[1:16:2]), np.array(theirs[:8])) < 1e-9


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", None])
@pytest.mark.parametrize(("dtype", "error"), [("d", 1e-8), ("f", 1e-3), ("D", 1e-8)])
def test_it_solves(dtype, error, preconditioner):
    result = so.solve(
        A.astype(dtype), B.astype(dtype), method="bicgstab", preconditioner=preconditioner
    )
    assert result.converged and result.method == "bicgstab" and result.x.dtype == dtype
    assert relative_error(result.x, np.linalg.solve(dense(A), B)) < error


@given(st.integers(0, 10**6), st.integers(1, 80))
def test_dominant_matrices_of_any_size(seed, size):
    R = sparse.random_array((size, size), density=0.2, rng=rng(seed))
    R, b = R + sparse.diags_array(1 + R.sum(axis=1)), rng(seed).standard_normal(size)
    result = so.solve(aslinearoperator(R), b, method="bicgstab")
    assert result.converged and relative_error(result.x, np.linalg.solve(dense(R), b)) < 1e-8


def test_a_breakdown_is_a_stall_with_a_finite_x():
    with pytest.warns(so.ConvergenceWarning, match="Stalled"):
        result = so.solve([[0, 1], [-1, 0]], [1, 2], method="bicgstab", preconditioner=None)
    assert np.isfinite(result.x).all()


def test_a_source_in_a_pinned_row_is_no_breakdown():
    """After one step the residual is zero in the only row where b is not."""
    pinned, b = sparse.lil_array(A), np.eye(1, 225)[0]
    pinned[0] = b
    result = so.solve(pinned, b, method="bicgstab", preconditioner="jacobi")
    assert result.converged and relative_error(result.x, np.linalg.solve(dense(pinned), b)) < 1e-8


def test_it_goes_first_only_on_a_large_matrix():
    for side, method in (20, "gmres"), (30, "bicgstab"):
        large, b = convected(gallery.poisson_3d(side)), np.ones(side**3)
        result = so.solve(large, b)
        assert result.routes[0] == (0, f"{method} with jacobi")
        assert result.converged and residual(large, b, result.x) <= 1e-10


def test_gmres_goes_first_where_convection_dominates_or_steps_are_few():
    n, b = 30**3, np.ones(30**3)
    skew = sparse.eye_array(n, k=1) - sparse.eye_array(n, k=-1)
    result = so.solve(gallery.poisson_3d(30) + 20 * skew + 10 * sparse.eye_array(n), b)
    assert result.converged and result.routes == ((0, "gmres with jacobi"),)
    result = so.solve(convected(gallery.poisson_3d(30)), b, maxiter=1000)
    assert result.converged and result.routes[0] == (0, "gmres with jacobi")
    assert "bicgstab" not in str(result.routes)


def test_gmres_takes_over_from_a_breakdown():
    """For this b, b'A b = 0. Rows that b leaves idle make the diagonal dominate."""
    blocks = sparse.kron([[1.0, -3.0], [1.0, 1.0]], sparse.eye_array(10_000))
    idle = 100 * convected(grid_laplacian(30)) + 400 * sparse.eye_array(900)
    b = np.r_[np.ones(20_000), np.zeros(900)]
    result = so.solve(sparse.block_diag([blocks, idle], "csr"), b, memory_limit=4e6)
    assert result.converged and "bicgstab stalled" in str(result.plan)
    assert np.allclose(result.x, np.arange(20_900) < 10_000, rtol=0, atol=1e-12)
