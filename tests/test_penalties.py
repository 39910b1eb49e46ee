"""Square systems and quadratics in which large equations make up b, and so hide the others."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import grid_laplacian, norm, relative_error, rng

import sparseopt as so
from sparseopt import gallery, linalg

G = gallery.gradient_3d(20)[0].sign()
N, FIXED = G.shape[1], 400
L = sparse.csr_array(G.T @ G + 0.05 * sparse.eye_array(N))
X = rng().standard_normal(N)
IS_FIXED = np.arange(N) < FIXED
WIND = 0.3 * (sparse.eye_array(N) - sparse.eye_array(N, k=-1))


def penalised(penalty, A=L):
    return sparse.csr_array(A + sparse.diags_array(penalty * (np.arange(A.shape[0]) < FIXED)))


def replaced(penalty, A):
    """The first rows keep their places, as zeros."""
    A = sparse.csr_array(A, copy=True)
    A.data[: A.indptr[40]] = 0
    A.setdiag(np.where(np.arange(A.shape[0]) < 40, penalty, A.diagonal()))
    return A


def assert_solves(result, expected=X, error=1e-7):
    assert result.converged and "Large equations" not in result.message
    assert relative_error(result.x, expected) < error
    assert len(result.history) == result.iterations + 1


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e30, 1e80])
@pytest.mark.parametrize("method", ["auto", "cg", "minres", "gmres", "cholesky"])
def test_a_penalty_on_the_diagonal(method, penalty):
    A = penalised(penalty)
    result = so.solve(A, A @ X, method=method)
    assert_solves(result)
    assert norm(A @ (result.x - X)) <= 1e-10 * norm(A @ X)


@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.parametrize("A", [L, L + WIND, -L], ids=["definite", "unsymmetric", "negative"])
def test_other_matrices_and_operators(A, penalty):
    A = penalised(np.sign(A[0, 0]) * penalty, A)
    assert_solves(so.solve(A, A @ X))
    assert_solves(so.solve(aslinearoperator(A), A @ X))
    M = sparse.diags_array(1 / np.abs(A.diagonal()))
    assert_solves(so.solve(A, A @ X, method="gmres", preconditioner=M))


@pytest.mark.parametrize("penalty", [1e12, 1e30, 1e40])
@pytest.mark.parametrize("side", [20, 100])
def test_rows_that_a_penalty_replaces_do_not_pass_for_symmetric(side, penalty):
    A, x = replaced(penalty, grid_laplacian(side)), rng().standard_normal(side**2)
    assert_solves(so.solve(A, A @ x), x)
    assert relative_error(linalg.spsolve(A, A @ x), x) < 1e-10
    assert relative_error(linalg.factorized(A.tocsc())(A @ x), x) < 1e-10


@given(st.integers(0, 10**6), st.floats(4, 25), st.sampled_from([0.002, 0.1, 0.5]))
def test_equations_in_mixed_units(seed, digits, share):
    n = 1500
    A = sparse.random_array((n, n), density=5 / n, rng=rng(seed)) + 4 * sparse.eye_array(n)
    units = np.where(rng(seed).random(n) < share, 10**digits, 1.0)
    A, x = sparse.diags_array(units) @ A, rng(seed).standard_normal(n)
    assert_solves(so.solve(A, A @ x), x, 1e-6)


def test_other_types_starts_and_columns():
    A = penalised(1e20)
    b = A @ X
    assert_solves(so.solve(A.astype("f"), b.astype("f")), error=1e-3)
    assert_solves(so.solve(A, (1 + 2j) * b), (1 + 2j) * X)
    assert_solves(so.solve(A, b, x0=X * IS_FIXED))
    assert_solves(so.solve(1e200 * A, 1e100 * b), 1e-100 * X)
    assert_solves(so.solve(aslinearoperator(A), b, preconditioner=so.jacobi(A)))
    result = so.LinearSystem(A, method="cg").solve(np.outer(b, [1, 0, -2, 3]))
    assert result.converged and relative_error(result.x, np.outer(X, [1, 0, -2, 3])) < 1e-7


def test_the_callback_sees_x_itself_and_can_stop():
    A, seen = penalised(1e30), []
    result = so.solve(A, A @ X, callback=seen.append)
    assert len(seen) == result.iterations and relative_error(seen[-1], X) < 1e-7
    calls = iter(range(10**6))
    result = so.solve(A, A @ X, callback=lambda x: next(calls) == 4)
    assert (result.status, result.iterations) == (so.Status.STOPPED, 5)


@pytest.mark.parametrize("options", [{"maxiter": 8}, {"preconditioner": None}])
def test_an_x_that_meets_only_the_penalties_is_not_converged(options):
    A = penalised(1e30)
    with pytest.warns(so.ConvergenceWarning, match="Large equations"):
        result = so.solve(A, A @ X, method="cg", **options)
    assert not result.converged and relative_error(result.x, X) > 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_rounding_is_no_hidden_equation_even_without_a_tolerance(seed):
    E = gallery.gradient_2d(40)[0].sign()
    A = E.T @ sparse.diags_array(10 ** rng(seed).uniform(-3, 3, E.shape[0])) @ E
    result = so.solve(A, A @ rng(seed).standard_normal(1600), rtol=0)
    assert result.converged and "Large equations" not in result.message


def test_atol_is_taken_at_its_word():
    A = penalised(1e12)
    assert so.solve(A, A @ X, atol=1e5).iterations == 1


def test_a_part_without_a_solution_is_not_hidden():
    A = sparse.block_diag([penalised(1e20), G.T @ G], "csr")
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(A, np.r_[penalised(1e20) @ X, X + 1])
    assert result.status is so.Status.INCONSISTENT
    assert relative_error(result.certificate, np.r_[np.zeros(N), np.full(N, N**-0.5)]) < 1e-4


def saddle_with_repeated_constraints(seed, repeats):
    """In mixed units, with a right-hand side in its range, and the first repeated row."""
    random, n, k = np.random.default_rng(seed), 12, 6
    C = np.eye(k, n) + random.standard_normal((k, n)) * (random.random((k, n)) < 0.25)
    C[0 : 2 * repeats : 2] = C[1 : 2 * repeats : 2]
    A = np.block([[np.diag(10 ** random.uniform(-3, 3, n)), C.T], [C, np.zeros((k, k))]])
    units = 10 ** random.uniform(-3, 3, n + k)
    A *= np.outer(units, units)
    return A, A @ random.standard_normal(n + k), n


@pytest.mark.parametrize("repeats", [1, 3])
def test_the_small_rows_of_a_singular_system_are_met(repeats):
    """The large rows' rounding proves no inconsistency, and that of a huge x is no excuse."""
    for seed in range(200):
        A, b, _ = saddle_with_repeated_constraints(seed, repeats)
        result, sizes = so.solve(A, b), np.abs(A).max(axis=1)
        assert result.converged and result.certificate is None
        assert np.linalg.norm((b - A @ result.x) / sizes) <= 1e-7 * np.linalg.norm(b / sizes)


def loaded_beam(size):
    """Clamped by penalties. It sags by about size^4 times the load."""
    bend = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    clamp = 1e20 * (np.arange(size) < 2)
    return sparse.csr_array(bend.T @ bend + sparse.diags_array(clamp)), clamp + 1


@pytest.mark.parametrize(("size", "is_warned_of"), [(30, False), (900, True)])
@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_rounding_that_spoils_the_small_rows_is_warned_of(size, is_warned_of, method):
    A, b = loaded_beam(size)
    result = so.solve(A, b, method=method)
    assert result.converged and ("so large" in result.message) == is_warned_of
    assert (np.abs(b - A @ result.x)[2:].max() > 1e-5) == is_warned_of


def test_a_search_for_a_moderate_x_that_fails_changes_nothing():
    A, b = loaded_beam(900)
    A = sparse.diags_array(np.r_[np.ones(899), -1]) @ A
    prepared = so.LinearSystem(A)
    result = prepared.solve(b, maxiter=3)
    assert "Kept the earlier x." in result.plan.steps and prepared.plan.method == "lu"
    assert result.converged and "so large" in result.message
    assert np.array_equal(result.x, so.solve(A, b, method="lu").x)


@pytest.mark.filterwarnings("ignore::sparseopt.ConvergenceWarning")
def test_the_rounding_of_large_rows_does_not_spoil_a_certificate():
    for seed in range(300):
        A, b, row = saddle_with_repeated_constraints(seed, 3)
        b[row] += np.abs(A[row]).max()
        result = so.solve(A, b)
        assert result.status is so.Status.INCONSISTENT and result.certificate @ b > 0
        assert np.linalg.norm(A.T @ result.certificate) <= 1e-9 * np.linalg.norm(A)


@pytest.mark.filterwarnings("ignore::sparseopt.ConvergenceWarning")
def test_large_rows_do_not_turn_the_sign_of_a_certificate():
    """In some of these units the contradiction is within the tolerance."""
    parts_along_b = []
    for seed in range(500):
        A, b, row = saddle_with_repeated_constraints(seed, 1)
        b[row] += np.abs(A[row]).max()
        units = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(b))
        if (d := so.solve(A * np.outer(units, units), units * b).certificate) is not None:
            parts_along_b.append(d @ (units * b))
    assert len(parts_along_b) > 250 and min(parts_along_b) > 0


def test_rows_of_an_operator_that_yield_only_rounding_hide_nothing():
    A = sparse.csr_array(sparse.block_diag([L, sparse.csr_array((N, N))]))
    noisy = LinearOperator(A.shape, lambda x: np.fft.ifft(np.fft.fft(A @ x)).real, dtype=float)
    result = so.solve(noisy, np.r_[L @ X, np.zeros(N)])
    assert "correction" not in str(result.plan)
    assert_solves(result, np.r_[X, np.zeros(N)])


@pytest.mark.parametrize("contrast", [1e3, 1e9])
def test_mere_contrast_costs_no_second_solve(contrast):
    A = G.T @ sparse.diags_array(np.where(abs(G) @ np.arange(N) < N, contrast, 1.0)) @ G
    A = A + sparse.diags_array(1e-3 * A.diagonal())
    for b in A @ X, X:
        assert "correction" not in str(so.solve(A, b, method="cg").plan)


@pytest.mark.parametrize("method", ["auto", "cg", "nesterov", "barzilai_borwein"])
def test_a_quadratic(method):
    Q = penalised(1e30)
    assert_solves(so.minimize_quadratic(Q, -(Q @ X), method=method))


def test_a_penalty_does_not_hide_a_saddle():
    Q = penalised(1e30, L - 0.3 * sparse.eye_array(N))
    with pytest.warns(so.ConvergenceWarning):
        result = so.minimize_quadratic(Q, np.zeros(N))
    d = result.certificate
    assert result.status is so.Status.UNBOUNDED and d @ (Q @ d) < 0


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_an_obstacle_problem(penalty, form):
    """The forces make x optimal. Some penalties pull beyond the bounds."""
    Q, x = penalised(penalty), np.clip(X, -1, 1)
    forces = (X - x) * Q.diagonal()
    result = so.minimize_quadratic(form(Q), -(Q @ x + forces), bounds=(-1, 1))
    assert_solves(result, x, 1e-5)  # a scaled residual of 1e-7, and a condition number of 240
    assert np.array_equal(np.abs(result.x) == 1, np.abs(X) > 1)
