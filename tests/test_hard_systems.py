"""Square systems that are nearly singular, or that nearly look symmetric."""

import contextlib

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import grid_laplacian, may_not_converge, norm, relative_error, residual, rng

import sparseopt as so
import sparseopt.linalg as ours
from sparseopt import gallery
from sparseopt._input import matrices


def banded(diagonals, n, dtype=float):
    reach = len(diagonals) // 2
    offsets = range(-reach, reach + 1)
    return sparse.diags_array(diagonals, offsets=offsets, shape=(n, n), dtype=dtype).tocsc()


@pytest.mark.parametrize("speed", [0.01, 0.1, 0.5, 0.7])
def test_a_skew_part_is_never_missed(speed):
    for n in range(835, 935):
        A, b = banded([-speed, 3, speed], n), np.ones(n)
        assert residual(A, b, so.solve(A, b).x) <= 1e-10
        assert residual(A, b, ours.spsolve(A, b)) <= 1e-13


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_change_of_any_one_bit_breaks_exact_symmetry(dtype):
    def is_symmetric(A):
        content = matrices.read("A", A).content
        return matrices.scanned("A", content, square=True, threads=1)[1].exactly_symmetric

    A = sparse.csr_array(gallery.poisson_2d(12), dtype=dtype) * dtype(0.3)
    assert is_symmetric(A)
    above = np.flatnonzero(A.tocoo().col > A.tocoo().row)
    for bit in range(8 * A.dtype.itemsize):
        for count in (1, 2, 16, len(above)):
            changed = A.copy()
            changed.data.view(f"u{A.dtype.itemsize}")[above[:count]] ^= 1 << bit
            assert not is_symmetric(changed)


@pytest.mark.parametrize(
    "A",
    [
        banded([1, -4, 6, -4, 1], 5000),
        banded([-1, 2, -1], 3000, np.float32),
        (sparse.diags_array(10 ** rng().uniform(-4, 4, 1225)) @ gallery.poisson_2d(35)).astype("f"),
    ],
    ids=["beam", "string in float32", "scaled rows in float32"],
)
def test_a_nonsingular_system_is_not_called_inconsistent(A):
    b = rng().random(A.shape[0]).astype(A.dtype)
    with may_not_converge():
        result = so.solve(A, b)
    assert result.status in (so.Status.CONVERGED, so.Status.STALLED)


@pytest.mark.parametrize("sign", [1, -1], ids=["cholesky", "lu"])
def test_a_stall_that_the_rounding_of_x_causes_ends_the_search(sign):
    """The fourth difference of t (t + 1) (n + 1 - t) (n + 2 - t) is 24."""
    n = 2500
    signs, t = np.r_[sign, np.ones(n - 1)], np.arange(1.0, n + 1)
    A = sparse.diags_array(signs) @ banded([1, -4, 6, -4, 1], n)
    with pytest.warns(so.ConvergenceWarning, match="rounding x alone"):
        result = so.solve(A, 0.1 * signs)
    assert result.status is so.Status.STALLED and "least squares" not in str(result.plan)
    assert relative_error(result.x, t * (t + 1) * (n + 1 - t) * (n + 2 - t) / 240) < 1e-3


@pytest.mark.parametrize("method", ["auto", "lu"])
def test_a_pivot_at_the_level_of_rounding_does_not_excuse_a_huge_x(method):
    """One equation is the sum of two others. Only a few such pivots are tiny enough."""
    n = 200
    for seed in range(500):
        random = rng(seed)
        flows = 10 ** random.uniform(-1, 1, n)
        A = np.diag(1 + flows) - flows[:, None] * np.roll(np.eye(n), 1, axis=1)
        whole, one, other = random.choice(n, 3, replace=False)
        A[whole] = A[one] + A[other]
        b = A @ random.standard_normal(n)
        with may_not_converge(), contextlib.suppress(np.linalg.LinAlgError):
            result = so.solve(sparse.csr_array(A), b, method=method)
            is_warned_of = method == "lu" and ("so large" in result.message or not result.converged)
            assert is_warned_of or residual(A, b, result.x) <= 1e-10


def test_the_certificate_of_a_float32_system_is_a_null_vector():
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(29, 30))
    L = D.T @ D + abs(D).T @ D / 2
    A, b = sparse.kronsum(L, L).astype("f"), rng().standard_normal(900).astype("f") + 1
    with pytest.warns(so.ConvergenceWarning, match="inconsistent"):
        d = so.solve(A, b).certificate
    assert norm(A.T @ d) < 1e-5 and d @ b > 0


def test_a_fit_that_stalls_on_its_multigrid_brings_no_symmetric_route():
    n = 250
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    upwind = sparse.vstack([sparse.csr_array((1, n)), D])
    A = sparse.kronsum(D.T @ D, D.T @ D + 0.3 * upwind, "csr")
    b = A @ np.sin(7 * np.arange(n * n) / n**2) + 1e-9
    with may_not_converge():
        result = so.solve(A, b, threads=2)
    assert "GMRES with multigrid" not in str(result.plan) and residual(A, b, result.x) < 1e-6


def test_the_rounding_of_a_huge_start_is_not_blamed_on_the_matrix():
    A = grid_laplacian(20)
    b = A @ rng().standard_normal(400)
    assert residual(A, b, so.solve(A, b, x0=np.full(400, 1e13)).x) <= 1e-10


@pytest.mark.parametrize("n", [2000, 3000, 4000])
@pytest.mark.parametrize("method", ["auto", "qr"])
def test_a_singular_value_near_the_cut_is_resolved(n, method):
    A, b = banded([1, -4, 6, -4, 1], n), np.ones(n)
    with may_not_converge():
        result = so.lstsq(A, b, method=method)
    assert relative_error(result.x, sla.spsolve(A, b)) < 1e-3


@pytest.mark.parametrize("side", [20, 35, 90])
def test_a_consistent_singular_system_in_float32(side):
    L = grid_laplacian(side).astype(np.float32)
    x = rng().standard_normal(side * side).astype(np.float32)
    result = so.solve(L, L @ x)
    assert result.converged and norm(result.x) < 10 * norm(x)


@pytest.mark.parametrize("n", [1225, 5001])
def test_a_singular_skew_system_is_solved_or_proved_inconsistent(n):
    K, x = banded([-1, 0, 1], n), rng().standard_normal(n)
    assert residual(K, K @ x, so.solve(K, K @ x).x) <= 1e-10
    with pytest.warns(so.ConvergenceWarning, match="inconsistent"):
        d = so.solve(K, np.ones(n)).certificate
    assert norm(K.T @ d) < 1e-9 < d.sum()


@pytest.mark.parametrize("signs", [1, -1], ids=["multigrid first", "ichol first"])
@pytest.mark.parametrize("misfit", [3e-11, 1.2e-10, 3e-10])
def test_an_iterate_that_grew_along_a_null_vector_is_not_handed_to_a_factor(misfit, signs):
    """Its rounding errors would hide the misfit, and pass for the best that can be had."""
    side = 250
    flips = sparse.diags_array(signs ** np.indices((side, side)).sum(axis=0).ravel() * 1.0)
    A = sparse.csr_array(flips @ grid_laplacian(side) @ flips)
    b = A @ rng(1).standard_normal(side**2)
    b += misfit * norm(b) / side * flips.diagonal()
    with may_not_converge():
        result = so.solve(A, b, threads=2)
    if misfit < 1e-10:
        assert result.converged and residual(A, b, result.x) <= 1e-10
    else:
        assert result.status is so.Status.INCONSISTENT
