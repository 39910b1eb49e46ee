"""Systems that are symmetric but for the scaling of their rows or columns."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_fixed_unknowns import by_lu, with_fixed_rows
from truth import compressed, dense, may_not_converge, random_spd, relative_error, residual, rng

import sparseopt as so
from sparseopt import gallery, linalg
from sparseopt._ext.symmetrizer import row_symmetrizer

SIDE = 70
N = SIDE * SIDE
B = rng().standard_normal(N)
SCALED = "scaled rows leave"


def on_grid(line):
    return sparse.csr_array(sparse.kronsum(line, line))


def stencil(below, above):
    return sparse.diags_array([-below, below + above, -above], offsets=[-1, 0, 1], shape=[SIDE] * 2)


def scaling(decades, seed=1):
    return sparse.diags_array(10 ** (decades * rng(seed).random(N)))


def mirrored_at_one_end():
    line = stencil(1.0, 1.0).tolil()
    line[0, 1] = -2.0
    return on_grid(line)


def uneven_grid():
    h = 1.05 ** np.arange(SIDE + 1)
    difference = sparse.eye_array(SIDE + 1, SIDE) - sparse.eye_array(SIDE + 1, SIDE, k=-1)
    return on_grid((difference.T / h @ difference) / (h[1:] + h[:-1])[:, None])


POISSON = gallery.poisson_2d(SIDE)
SYSTEMS = {
    "Neumann": mirrored_at_one_end,
    "uneven grid": uneven_grid,
    "slight convection": lambda: on_grid(stencil(1.0, 1.05)),
    "rows": lambda: scaling(6) @ POISSON,
    "rows in any units": lambda: scaling(10) @ POISSON,
    "columns": lambda: POISSON @ scaling(6),
    "signs": lambda: sparse.diags_array(np.sign(B)) @ POISSON,
    "negative": lambda: -scaling(2) @ POISSON,
    "Dirichlet too": lambda: with_fixed_rows(sparse.csr_array(scaling(3) @ POISSON))[0],
    "two sets": lambda: scaling(3) @ sparse.block_diag([POISSON[: N // 2, : N // 2]] * 2),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_they_are_solved_as_symmetric_systems(name, monkeypatch):
    A = sparse.csr_array(SYSTEMS[name]())
    result, expected = so.solve(A, B), by_lu(A, B)
    assert SCALED in str(result.plan) and result.method in ("cg", "cholesky") and result.converged
    assert relative_error(result.x, expected) < 1e-8
    assert residual(A, B, result.x) <= max(1e-10, 10 * residual(A, B, expected))
    monkeypatch.setattr("scipy.sparse.linalg.spsolve", None)
    # Read by columns, so wide a scaling looks like convection.
    for stored in [A] if name == "rows in any units" else [A, A.tocsc()]:
        assert relative_error(linalg.spsolve(stored, B), expected) < 1e-12
    both = linalg.spsolve(A, np.column_stack([B, -2 * B]))
    assert relative_error(both, np.outer(expected, [1, -2])) < 1e-12


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_an_iteration_goes_on_until_the_unscaled_residual_is_small(rtol):
    S = gallery.poisson_3d(25)
    rows = np.where(rng(1).random(S.shape[0]) < 0.01, 1e4, 1.0)
    A, b = sparse.csr_array(S * rows[:, None]), rng().standard_normal(S.shape[0])
    result = so.solve(A, b, rtol=rtol)
    assert result.converged and result.method == "cg" and residual(A, b, result.x) <= rtol
    with pytest.warns(so.ConvergenceWarning, match="maxiter"):
        cut = so.solve(A, b, rtol=rtol, maxiter=result.iterations // 2)
    assert cut.iterations == result.iterations // 2


@pytest.mark.parametrize("name", ["one entry", "strong convection", "rotation", "indefinite"])
def test_other_systems_are_still_solved(name):
    A = sparse.csr_array(scaling(1) @ POISSON)
    if name == "one entry":
        A[N // 2 + 3, N // 2 + 4] *= 1 + 1e-6
    elif name == "strong convection":
        A = on_grid(stencil(1.0, 3.0))
    elif name == "rotation":
        A.data *= 1 + 0.1 * rng(2).random(A.nnz) * (A.data > 0) - 0.1 * rng(3).random(A.nnz)
    else:
        A = sparse.csr_array(scaling(1) @ (POISSON - 0.3 * sparse.eye_array(N)))
    result, expected = so.solve(A, B), by_lu(A, B)
    assert (SCALED in str(result.plan)) == (name == "indefinite")
    assert result.converged and relative_error(result.x, expected) < 1e-7
    assert relative_error(linalg.spsolve(A, B), expected) < 1e-10


def test_a_random_walk_without_a_solution_is_proved_so():
    G = gallery.gradient_2d(SIDE)[0]
    L = G.T @ G
    A = sparse.csr_array(L / L.diagonal()[:, None])
    assert residual(A, A @ B, so.solve(A, A @ B).x) <= 1e-10
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(A, np.ones(N))
    assert result.status is so.Status.INCONSISTENT
    assert np.abs(A.T @ result.certificate).max() < 1e-8 < result.certificate.sum()


def test_float32_and_an_update():
    A = mirrored_at_one_end()
    single = so.solve(A.astype(np.float32), B.astype(np.float32))
    assert SCALED in str(single.plan) and single.x.dtype == np.float32
    assert single.converged and relative_error(single.x, by_lu(A, B)) < 1e-4
    system = so.LinearSystem(A, expected_solves=100)
    system.update(new := sparse.csr_array(scaling(2) @ A))
    assert relative_error(system.solve(B).x, by_lu(new, B)) < 1e-10


@given(st.integers(1, 40), st.integers(0, 99), st.booleans())
def test_the_weights_make_the_matrix_symmetric(size, seed, is_spoilt):
    A = dense(random_spd(size, 0.04, seed)) * rng(seed).choice([-3, 0.1, 1, 7], (size, 1))
    if is_spoilt and size > 1:
        A[0, 1], A[1, 0] = 1.0, 0.0
    weights = row_symmetrizer(compressed(sparse.csr_array(A)), 100.0)
    assert (weights is None) == (is_spoilt and size > 1)
    if weights is not None:
        S = A * weights[:, None]
        np.testing.assert_allclose(S, S.T, rtol=1e-13)
        assert S.diagonal().min() > 0


@pytest.mark.parametrize("seed", [8, 9, 16])
def test_rounding_is_no_excuse_for_an_x_that_grew_along_a_null_direction(seed):
    G, random = gallery.gradient_2d(80)[0], rng(seed)
    A = sparse.csr_array(G.T @ G @ sparse.diags_array(10 ** random.uniform(0, 7, 6400)))
    b = A @ (x := random.normal(size=6400))
    b += 1e-8 * np.abs(b).mean() * x
    with may_not_converge():
        result = so.solve(A, b)
    assert result.converged == (residual(A, b, result.x) <= 1e-10)


@pytest.mark.parametrize("rtol", [0.0, 1e-15])
def test_a_singular_system_at_a_tolerance_out_of_reach_ends_soon(rtol):
    G = gallery.gradient_2d(80)[0]
    A = sparse.csr_array(G.T @ G @ sparse.diags_array(10 ** rng().uniform(0, 6, 6400)))
    b = A @ rng(1).standard_normal(6400)
    result = so.solve(A, b, rtol=rtol)
    assert result.converged and result.method == "cholesky" and residual(A, b, result.x) < 1e-14
