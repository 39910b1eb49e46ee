"""Quadratics without bounds: worked examples, convergence bounds and certificates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import (
    dense,
    grid_laplacian,
    may_not_converge,
    norm,
    random_spd,
    relative_error,
    residual,
    rng,
)

import sparseopt as so
from sparseopt import gallery

GRADIENT = ["steepest", "barzilai_borwein", "heavy_ball", "nesterov"]
ITERATIVE = ["cg", *GRADIENT]
every_method = pytest.mark.parametrize("method", ["auto", "cholesky", *ITERATIVE])
sure_methods = pytest.mark.parametrize("method", ["auto", "cholesky"])
SPD, C = random_spd(150, 0.02), rng(1).standard_normal(150)
SPECTRUM = np.linspace(1, 400, 200)


def iterates_of(Q, q, steps, **options):
    found = [np.zeros(len(q))]
    with may_not_converge():
        so.minimize_quadratic(
            Q, q, maxiter=steps, callback=found.append, **{"preconditioner": None, **options}
        )
    return np.array(found)


def excess(iterates):
    """f - f* for Q = diag(SPECTRUM) and q = -SPECTRUM, whose minimiser is all ones."""
    return (iterates - 1) ** 2 @ SPECTRUM / 2


def assert_unbounded(Q, q, **options):
    with pytest.warns(so.ConvergenceWarning, match="no minimum"):
        result = so.minimize_quadratic(Q, q, **options)
    assert result.status is so.Status.UNBOUNDED and not result.converged
    d = result.certificate
    assert norm(d) == pytest.approx(1) and np.dot(q, d) <= 0
    assert d @ (Q @ d) < -1e-12 or (norm(Q @ d) < 1e-6 and np.dot(q, d) < -1e-3)
    return d


@every_method
@pytest.mark.parametrize("scale", [1, 1e-200])
def test_agrees_with_lapack(method, scale):
    result = so.minimize_quadratic(SPD * scale, C * scale, method=method)
    assert (
        result.converged
        and residual(SPD, -C, result.x) <= 1e-10
        and method in ("auto", result.method)
    )
    assert relative_error(result.x, np.linalg.solve(dense(SPD), -C)) < 1e-7


@pytest.mark.parametrize("method", ITERATIVE)
def test_preconditioners_and_operators(method):
    units = sparse.diags_array(np.geomspace(1, 5, 150))
    Q = sparse.csr_array(units @ (SPD + sparse.eye_array(150)) @ units)
    results = [
        so.minimize_quadratic(Q, C, method=method, preconditioner=M)
        for M in (None, "jacobi", "ichol")
    ]
    assert results[0].iterations > results[1].iterations > results[2].iterations
    results.append(so.minimize_quadratic(aslinearoperator(Q), C, method=method))
    assert all(residual(Q, -C, result.x) <= 1e-10 for result in results)
    single = so.minimize_quadratic(Q.astype(np.float32), C.astype(np.float32), method=method)
    assert single.x.dtype == np.float32 and residual(Q, -C, single.x) <= 2e-5


@pytest.mark.parametrize("method", ITERATIVE)
def test_one_product_a_step(method):
    def products(steps):
        calls = []
        operator = LinearOperator(SPD.shape, lambda v: calls.append(1) or SPD @ v, dtype=float)
        counts = []
        so.minimize_quadratic(
            operator,
            C,
            method=method,
            callback=lambda x: counts.append(len(calls)) or len(counts) == steps,
        )
        return counts

    assert set(np.diff(products(20))) == {1}


@every_method
def test_the_four_worked_matrices(method):
    for Q in ([[6, -2], [-2, 6]], [[5, -3], [-3, 5]]):
        np.testing.assert_allclose(
            so.minimize_quadratic(Q, [1, 2], method=method).x, np.linalg.solve(Q, [-1, -2])
        )
    singular = np.array([[4.0, -4], [-4, 4]])
    assert singular @ so.minimize_quadratic(singular, [1, -1], method=method).x == pytest.approx(
        [-1, 1]
    )
    assert assert_unbounded(singular, [1, 2], method=method) == pytest.approx([-(0.5**0.5)] * 2)
    assert_unbounded(np.array([[3.0, -5], [-5, 3]]), [1, 2], method=method)


@pytest.mark.parametrize(("Q", "steps"), [([[11, 9], [9, 11]], 33), ([[101, 99], [99, 101]], 253)])
def test_steepest_descent_takes_the_known_number_of_steps(Q, steps):
    result = so.minimize_quadratic(
        Q, [1, 2], method="steepest", preconditioner=None, rtol=0, atol=1e-6
    )
    assert result.converged and result.iterations == steps


def test_steepest_descent_zigzags_within_its_bound():
    x = iterates_of(sparse.diags_array(SPECTRUM), -SPECTRUM, 60, method="steepest")
    gradients = (x - 1) * SPECTRUM
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    assert abs(np.sum(gradients[1:] * gradients[:-1], axis=1)).max() < 1e-10
    assert np.all(excess(x[1:]) <= (399 / 401) ** 2 * excess(x[:-1]))


def test_a_fixed_step_of_one_over_l_and_one_that_is_too_long():
    x = iterates_of(sparse.diags_array(SPECTRUM), -SPECTRUM, 30, method="steepest", step=1 / 400)
    gradients = (x[:-1] - 1) * SPECTRUM
    np.testing.assert_allclose(np.diff(x, axis=0), -gradients / 400, atol=1e-14)
    assert np.all(-np.diff(excess(x)) >= np.sum(gradients**2, axis=1) / 800)
    assert so.minimize_quadratic([[1]], [1], method="steepest", step=1.9).converged
    assert so.minimize_quadratic([[1e100]], [1], method="steepest", step=1.9e-100).converged
    with pytest.warns(so.ConvergenceWarning, match="diverged"):
        assert not so.minimize_quadratic([[1]], [1], method="steepest", step=2.1).converged


def test_barzilai_borwein_takes_the_secant_step():
    x = iterates_of(SPD, C, 8, method="barzilai_borwein")
    for k in range(1, 8):
        s = x[k] - x[k - 1]
        np.testing.assert_allclose(
            x[k + 1], x[k] - (s @ s) / (s @ SPD @ s) * (SPD @ x[k] + C), atol=1e-12
        )


def test_heavy_ball_has_polyaks_step_momentum_and_rate():
    x = iterates_of(
        sparse.diags_array(SPECTRUM), -SPECTRUM, 180, method="heavy_ball", eigenvalues=(1, 400)
    )
    expected = x[1:-1] - 4 / 21**2 * (x[1:-1] - 1) * SPECTRUM + (19 / 21) ** 2 * (x[1:-1] - x[:-2])
    np.testing.assert_allclose(x[2:], expected, atol=1e-10)
    assert (excess(x[180]) / excess(x[130])) ** (1 / 100) == pytest.approx(19 / 21, rel=0.01)
    assert excess(x[3]) > excess(x[0])


def test_nesterov_meets_its_bound():
    x = iterates_of(
        sparse.diags_array(SPECTRUM), -SPECTRUM, 400, method="nesterov", eigenvalues=(0, 400)
    )
    assert np.all(excess(x) <= 2 * 400 * 200 / np.arange(1, len(x) + 1) ** 2)
    assert excess(x[-1]) < 1e-12  # restarts make the rate linear


@pytest.mark.parametrize("method", ["heavy_ball", "nesterov"])
def test_estimated_and_wrong_eigenvalues(method):
    def steps(**options):
        result = so.minimize_quadratic(
            sparse.diags_array(SPECTRUM), -SPECTRUM, method=method, preconditioner=None, **options
        )
        assert relative_error(result.x, np.ones(200)) < 1e-7
        return result.iterations

    exact = steps(eigenvalues=(1, 400))
    assert steps() < 1.3 * exact and steps(eigenvalues=(1, 20)) < 3 * exact


@every_method
def test_a_singular_problem(method):
    Q = grid_laplacian(8)
    q = Q @ rng().standard_normal(64)
    assert residual(Q, -q, so.minimize_quadratic(Q, q, method=method).x) <= 1e-10
    assert assert_unbounded(Q, q + 1, method=method, maxiter=3000) == pytest.approx(
        np.full(64, -1 / 8)
    )
    kernel = assert_unbounded(
        np.array([[4.0, 8, 4], [8, 25, 2], [4, 2, 8]]), [1, 0, 0], method=method, maxiter=3000
    )
    assert kernel == pytest.approx(np.array([-7, 2, 3]) / 62**0.5)


@sure_methods
@pytest.mark.parametrize("q_is_zero", [False, True])
@pytest.mark.parametrize("depth", [1.0, 1e-7])
def test_a_saddle_that_the_gradient_never_points_to(method, q_is_zero, depth, backends):
    easy = gallery.poisson_3d(18) + 20 * sparse.eye_array(18**3)
    Q = sparse.block_diag([easy, [[1, 1 + depth], [1 + depth, 1]]], format="csr")
    q = np.concatenate([np.ones(18**3), [0, 0]]) * (not q_is_zero)
    assert_unbounded(Q, q, method=method)
    if method == "auto" and depth == 1:
        assert_unbounded(aslinearoperator(Q), q)
        assert so.minimize_quadratic(Q, q, method="cg").converged  # as the manual warns


@every_method
@pytest.mark.parametrize(
    "Q", [np.diag([1.0, -1e-9]), np.array([[0.0, 1], [1, 0]]), np.array([[-2.0]])]
)
def test_the_diagonal_alone_can_give_the_certificate(method, Q):
    assert_unbounded(Q, np.zeros(len(Q)), method=method)


@sure_methods
@given(
    st.integers(1, 30), st.integers(0, 3), st.integers(0, 3), st.booleans(), st.integers(0, 2**20)
)
def test_bounded_exactly_when_the_spectrum_says_so(
    method, positive, zero, negative, in_range, seed
):
    random, n = rng(seed), positive + zero + negative
    values = 10 ** random.uniform(-3, 0, n) * np.repeat([1, 0, -1], [positive, zero, negative])
    basis = np.linalg.qr(random.standard_normal((n, n)))[0]
    Q = (basis * values) @ basis.T
    Q, q = (Q + Q.T) / 2, basis @ (random.uniform(1, 2, n) * (values != 0 if in_range else 1))
    if negative or (zero and not in_range):
        assert_unbounded(Q, q, method=method)
    else:
        assert residual(Q, -q, so.minimize_quadratic(Q, q, method=method).x) <= 1e-10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": sparse.triu(SPD)}, "Q must be symmetric"),
        ({"Q": SPD[:5]}, "Q must be square"),
        ({"Q": SPD * np.nan}, "Q must be finite"),
        ({"q": C[:5]}, "q must be a vector.*rows of Q"),
        ({"step": 0.1}, "step is for"),
        ({"step": 0, "method": "steepest"}, "step must be positive"),
        ({"eigenvalues": (2, 1), "method": "nesterov"}, "in that order"),
        ({"eigenvalues": (0, 1), "method": "heavy_ball"}, "eigenvalues must be positive"),
        ({"method": "lsmr"}, "method must be one of"),
    ],
)
def test_errors_name_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        so.minimize_quadratic(**{"Q": SPD, "q": C, **changes})
