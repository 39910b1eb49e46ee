"""The built-in LU, which exchanges no rows."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, dense, grid_laplacian, norm, random_sparse, relative_error, rng

import sparseopt as so
from sparseopt import gallery, linalg
from sparseopt._direct.static_lu import StaticLU
from sparseopt._input.arguments import resources
from sparseopt._problems.square import SquareProblem

OURS = "the built-in kernel"


def factored(A, threads=1):
    problem = SquareProblem(compressed(sparse.csr_array(A)), resources(threads, None))
    problem.cholesky.order()
    return StaticLU(problem)


def factoring(A, **options):
    return so.LinearSystem(A, expected_solves=1000, **options)


def dominant(A):
    """By rows, with diagonal entries of either sign."""
    signs = np.where(np.arange(A.shape[0]) % 3, 1.0, -1.0)
    return sparse.csr_array(A + sparse.diags_array(signs * (1 + 2 * abs(A).sum(axis=1))))


def with_other_values(A):
    A = sparse.csr_array(A, copy=True)
    A.data = rng(7).standard_normal(A.nnz)
    return A


def convection(side):
    n = side * side
    return sparse.csr_array(grid_laplacian(side) + sparse.eye_array(n) - sparse.eye_array(n, k=-1))


def saddle(weights=1.0, ridge=0.0, sign=1):
    B = gallery.gradient_2d(30)[0].tocsr()[:, 1:]
    H = sparse.diags_array(weights * np.ones(B.shape[0]))
    corner = -ridge * sparse.eye_array(B.shape[1]) if ridge else None
    return sparse.block_array([[H, B], [sign * B.T, corner]], format="csr")


def assert_like_lapack(x, A, b):
    assert norm(b - A @ x) < 1e-13 * (norm(abs(A) @ abs(x)) + norm(b))
    assert relative_error(x, np.linalg.solve(dense(A), b)) < 1e-9


@pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 17, 33, 100, 191, 192, 193, 420])
def test_one_solve_with_a_dense_block_of_any_width(size):
    A, b = dominant(sparse.csr_array(rng().standard_normal((size, size)))), rng(1).random(size)
    assert relative_error(factored(A).solve(b), np.linalg.solve(dense(A), b)) < 1e-13


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.poisson_3d(22),
        lambda: sparse.kron(grid_laplacian(30), np.ones((3, 3))),
        lambda: sparse.kron(sparse.tril(grid_laplacian(30)), np.ones((3, 3))),
        lambda: random_sparse(1500, 1500, 0.004),
    ],
    ids=["solid", "twins", "twins on one side", "random"],
)
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_one_solve_with_shared_panels(make, threads, is_symmetric):
    A = with_other_values(make())
    A = dominant(A + A.T if is_symmetric else A)
    x = rng(1).standard_normal(A.shape[0])
    assert relative_error(factored(A, threads).solve(A @ x), x) < 1e-13


@given(st.integers(0, 10**6), st.integers(1, 150), st.floats(0.005, 0.3))
def test_random_patterns_in_any_units(seed, size, density):
    A = dominant(sparse.random_array((size, size), density=density, rng=rng(seed)))
    rows, columns = 10 ** rng(seed).uniform(-2, 2, (2, size))
    x = rng(seed).standard_normal(size)
    scaled = sparse.diags_array(rows) @ A @ sparse.diags_array(columns)
    assert relative_error(columns * factored(scaled).solve(rows * (A @ x)), x) < 1e-12


MATRICES = {
    "convection": lambda: convection(55),
    "Helmholtz": lambda: grid_laplacian(55) - 0.7 * sparse.eye_array(55**2),
    "saddle": saddle,
    "negative saddle": lambda: -saddle(),
    "skew saddle": lambda: saddle(sign=-1),
    "interior point": lambda: saddle(10 ** rng().uniform(-3, 3, 1740), 1e-11),
}


@pytest.mark.parametrize("name", MATRICES)
def test_refinement_gives_the_accuracy_of_pivoting(name):
    A = sparse.csr_array(MATRICES[name]())
    b = rng(1).standard_normal(A.shape[0])
    result = factoring(A, rtol=1e-6).solve(b)
    assert result.converged and result.plan.backend == OURS
    assert_like_lapack(result.x, A, b)


def test_a_complex_matrix_and_an_update():
    A = grid_laplacian(40) - (0.3 + 0.1j) * sparse.eye_array(1600)
    prepared, b = factoring(A), rng().standard_normal(1600) + 0j
    assert prepared.plan.backend == OURS
    assert_like_lapack(prepared.solve(b).x, A, b)
    prepared.update(A := A + 0.2j * sparse.eye_array(1600))
    assert "Kept the ordering" in str(prepared.plan)
    assert_like_lapack(prepared.solve(b).x, A, b)


def test_a_matrix_that_needs_exchanges_goes_to_a_library():
    """Its least singular value lies below either stand-in for the zero pivots."""
    A = sparse.block_diag([convection(90), [[0, 1, 1], [1, 0, 1], [1, 1, 2 + 2.0**-46]]], "csr")
    x = rng().standard_normal(8103)
    result = factoring(A).solve(A @ x)
    assert result.converged and result.plan.backend in ("SuperLU", "LAPACK")
    assert (
        "did not resolve" in str(result.plan) and relative_error(result.x[:8100], x[:8100]) < 1e-12
    )


@pytest.mark.parametrize(
    "order", [rng().permutation(1600), np.r_[0:1600:2, 1:1600:2], np.arange(1600)[::-1]]
)
def test_equations_in_another_order_than_their_unknowns_are_not_tried(order):
    A, x = convection(40)[order], rng().standard_normal(1600)
    assert not SquareProblem(compressed(A), resources(1, None)).may_keep_pivots
    assert relative_error(factoring(A).solve(A @ x).x, x) < 1e-12


def test_a_replaced_pivot_does_not_hide_that_a_matrix_is_singular():
    A = sparse.block_diag([convection(90), np.ones((2, 2))], "csr")
    assert not factored(A).steps
    with pytest.warns(so.ConvergenceWarning):
        assert factoring(A).solve(np.eye(1, 8102, 8101)[0]).status is so.Status.INCONSISTENT
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert np.isnan(linalg.spsolve(A, np.ones(8102))).all()
    assert [type(each.message) for each in caught] == [sparse.linalg.MatrixRankWarning]


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("name", ["convection", "skew saddle"])
def test_spsolve(name, form, monkeypatch):
    A = form(sparse.kron(MATRICES[name](), [[3, 1], [-1, 2]]))
    X = rng().standard_normal((A.shape[0], 3))
    monkeypatch.delattr(sparse.linalg, "spsolve")
    assert relative_error(linalg.spsolve(A, A @ X[:, 0]), X[:, 0]) < 1e-12
    assert relative_error(linalg.spsolve(A, A @ (X + 1j)), X + 1j) < 1e-12
    assert linalg.spsolve(A.astype("f"), X.astype("f")).dtype == np.float32
