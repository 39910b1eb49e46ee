"""Indefinite, unsymmetric and singular square systems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import (
    dense,
    grid_laplacian,
    may_not_converge,
    norm,
    random_sparse,
    relative_error,
    residual,
    ridge,
    rng,
    with_spectrum,
)

import sparseopt as so
from sparseopt import gallery


def convection(side, speed):
    upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side, side))
    return sparse.csr_array(gallery.poisson_2d(side) + speed * sparse.kronsum(upwind, 0.5 * upwind))


def helmholtz(side, shift):
    return sparse.csr_array(gallery.poisson_2d(side) - shift * sparse.eye_array(side**2))


def saddle(side):
    B = random_sparse(side**2 // 5, side**2, 2 / side**2)
    return sparse.block_array([[gallery.poisson_2d(side), B.T], [B, None]], format="csr")


SYMMETRIC = {
    "helmholtz": helmholtz(16, 0.9),
    "saddle": saddle(15),
    "negative": -gallery.poisson_2d(16),
}
UNSYMMETRIC = {
    "convection": convection(25, 3.0),
    "triangular": sparse.csr_array(sparse.triu(gallery.poisson_2d(20))),
    "skew": sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(60, 60), format="csr"),
    "complex symmetric": sparse.csr_array(helmholtz(11, 0.9 + 0.3j)),
}
CASES = [(A, m) for A in SYMMETRIC for m in ("auto", "lu", "minres", "gmres")]
CASES += [(A, m) for A in UNSYMMETRIC for m in ("auto", "lu", "gmres")]


@pytest.mark.parametrize(("name", "method"), CASES)
@pytest.mark.parametrize("scale", [1, 1e200])
def test_agrees_with_lapack(name, method, scale):
    A = (SYMMETRIC | UNSYMMETRIC)[name]
    b = rng().standard_normal(A.shape[0])
    result = so.solve(A * scale, b * scale, method=method)
    assert (
        result.converged and residual(A, b, result.x) <= 1e-10 and method in ("auto", result.method)
    )
    assert relative_error(result.x, np.linalg.solve(dense(A), b)) < 1e-6


@pytest.mark.parametrize(
    ("name", "method"), [("helmholtz", "minres"), ("negative", "minres"), ("convection", "gmres")]
)
def test_an_operator_gets_the_method_that_suits_it(name, method):
    A = (SYMMETRIC | UNSYMMETRIC)[name]
    b = rng().standard_normal(A.shape[0])
    result = so.solve(sla.LinearOperator(A.shape, A.dot), b)
    assert result.method == method and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("method", ["minres", "gmres"])
def test_iterates_minimise_the_residual_over_the_krylov_space(method):
    A, b = dense(helmholtz(7, 2.1)), rng().standard_normal(49)
    basis = np.linalg.qr(np.column_stack([np.linalg.matrix_power(A, k) @ b for k in range(6)]))[0]
    iterates = []
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(
            A, b, method=method, preconditioner=None, maxiter=6, callback=iterates.append
        )
    assert relative_error(result.x, basis @ ridge(A @ basis, b)) < 1e-9
    np.testing.assert_allclose(result.history[1:], [residual(A, b, x) for x in iterates])


def test_gmres_keeps_its_basis_orthogonal_on_an_ill_conditioned_matrix():
    A = with_spectrum(100, 100, np.geomspace(1, 1e-9, 100))
    b = A @ np.ones(100)
    result = so.solve(A, b, method="gmres", preconditioner=None, rtol=1e-13)
    assert result.iterations <= 101 and residual(A, b, result.x) <= 1e-13


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "lu", "gmres"])
def test_a_large_unsymmetric_system(method, dtype):
    A = (convection(170, 2.0) + 0.05 * sparse.eye_array(170**2)).astype(dtype)
    b = (A @ rng().standard_normal(170**2)).astype(dtype)
    result = so.solve(A, b, method=method, threads=3)
    assert result.x.dtype == dtype and residual(A, b, result.x) <= (
        1e-5 if dtype is np.float32 else 1e-10
    )


def test_a_tiny_pivot_is_avoided():
    A = sparse.block_diag([sparse.csr_array([[1e-30, 1], [1, 1]])] * 3000, format="csr")
    order = rng().permutation(6000)
    for matrix in (A[:2, :2], A, A[order][:, order]):
        x = so.solve(matrix, matrix @ np.ones(matrix.shape[0]), method="lu").x
        np.testing.assert_allclose(x, 1)


@pytest.mark.parametrize("side", [12, 90])
def test_a_wrong_guess_of_definiteness_is_recovered_from(side, backends):
    A, b = helmholtz(side, 0.7), rng().standard_normal(side**2)
    result = so.solve(A, b)
    assert "proved indefinite" in str(result.plan) and result.method in ("lu", "minres")
    assert residual(A, b, result.x) <= 1e-10


def test_a_negative_definite_matrix_gets_the_definite_routes():
    A, b = -gallery.poisson_2d(60), np.ones(3600)
    result = so.solve(A, b, x0=b)
    assert result.method in ("cholesky", "cg") and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("size", [1e-3, 1e-8, 1e-12])
def test_one_triangle_is_never_taken_for_the_matrix(size):
    A = gallery.poisson_2d(30) + sparse.csr_array(([size], ([3], [700])), shape=(900, 900))
    b = np.ones(900)
    assert residual(A, b, so.solve(A, b, rtol=1e-13).x) <= 1e-13


def test_gmres_that_stagnates_says_so_and_auto_moves_on():
    A = sparse.csr_array((np.ones(4000), (np.arange(4000), np.roll(np.arange(4000), 1))))
    b = np.eye(1, 4000)[0]
    with pytest.warns(so.ConvergenceWarning, match="Stalled"):
        assert so.solve(A, b, method="gmres").iterations < 100
    assert residual(A, b, so.solve(A, b).x) == 0
    assert residual(A, b, so.solve(sla.aslinearoperator(A), b).x) <= 1e-10


def test_an_unsymmetric_preconditioner_brings_gmres():
    A, b = gallery.poisson_2d(40), np.ones(1600)
    ilu = sla.spilu(A.tocsc(), drop_tol=1e-2)
    result = so.solve(A, b, preconditioner=sla.LinearOperator(A.shape, ilu.solve))
    assert result.method == "gmres" and residual(A, b, result.x) <= 1e-10


def test_named_methods_refuse_what_they_cannot_do():
    with pytest.raises(np.linalg.LinAlgError, match="not symmetric"):
        so.solve(UNSYMMETRIC["skew"], np.ones(60), method="minres")
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        so.solve([[1, 2], [2, 4]], [1, 1], method="lu")


@pytest.mark.parametrize("side", [4, 40])
@pytest.mark.parametrize("kind", ["unsymmetric", "indefinite"])
def test_singular_systems(side, kind):
    L = grid_laplacian(side)
    A = sparse.diags_array(rng().uniform(1, 2, side**2)) @ L
    if kind == "indefinite":
        A = sparse.block_diag([L, -L[1:, 1:]], format="csr")
    b = A @ rng(1).standard_normal(A.shape[0])
    result = so.solve(A, b)
    assert result.converged and residual(A, b, result.x) <= 1e-10 and norm(result.x) < 1e4
    with pytest.warns(so.ConvergenceWarning, match="inconsistent.*lstsq"):
        result = so.solve(A, b + 1)
    assert result.status is so.Status.INCONSISTENT and norm(result.x) < 1e7
    assert norm(A.T @ result.certificate) < 1e-9 and result.certificate @ (b + 1) > 1


@pytest.mark.parametrize("method", ["lu", "minres", "gmres"])
@pytest.mark.parametrize("part", [0, 1])
def test_no_named_method_calls_an_inconsistent_system_solved(method, part):
    A = grid_laplacian(13) / 3
    with pytest.warns(so.ConvergenceWarning, match="lstsq"):
        result = so.solve(A, 1 + part * (A @ rng().standard_normal(169)), method=method)
    assert not result.converged and norm(result.x) < 1e8


@pytest.mark.parametrize("method", ["auto", "lu", "minres", "gmres"])
@given(
    st.integers(1, 40),
    st.floats(0, 18),
    st.integers(0, 2**20),
    st.booleans(),
    st.booleans(),
    st.sampled_from([np.float32, np.float64]),
)
def test_no_false_success_at_any_condition(
    method, size, digits, seed, symmetric, consistent, dtype
):
    random = rng(seed)
    values = 10 ** -(digits * random.random(size))
    A = with_spectrum(size, size, values, seed)
    if symmetric or method == "minres":
        Q = np.linalg.qr(random.standard_normal((size, size)))[0]
        A = (Q * values * random.choice([-1, 1], size)) @ Q.T
        A = (A + A.T) / 2
    A = A.astype(dtype)
    b = (A @ random.standard_normal(size) if consistent else random.standard_normal(size)).astype(
        dtype
    )
    with may_not_converge():
        try:
            result = so.solve(A, b, method=method)
        except np.linalg.LinAlgError:
            assert method == "lu" and digits > 6
            return
    reached, single = residual(A, b, result.x), dtype is np.float32
    floor = 8 * np.finfo(dtype).eps * size**0.5 * norm(abs(A) @ abs(result.x)) / norm(b)
    if result.converged:
        assert reached <= 1.01 * max(1e-5 if single else 1e-10, min(floor, 1e-5))
    else:
        assert digits > (1.5 if single else 4)
        assert result.status is not so.Status.INCONSISTENT or digits > (4 if single else 11)


@pytest.mark.parametrize("is_one_way", [False, True])
def test_a_large_matrix_is_one_way_only_if_nothing_else_explains_its_pattern(is_one_way):
    A, n = gallery.poisson_2d(220), 220**2
    is_fixed = np.arange(n) % 2 == 0
    A = sparse.csr_array(
        sparse.diags_array(1.0 * ~is_fixed) @ A + sparse.diags_array(4.0 * is_fixed)
    )
    A = sparse.block_diag([A, A], "csr")
    if is_one_way:
        A = A + 0.5 * sparse.eye_array(2 * n, k=900)
    A.eliminate_zeros()
    x = rng().standard_normal(2 * n)
    result = so.solve(A, A @ x)
    assert result.converged and relative_error(result.x, x) < 1e-8
    assert ("fixed unknowns" in str(result.plan)) != is_one_way
