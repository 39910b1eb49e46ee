"""The recurrences, step for step, against their definitions and SciPy's."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import (
    KRYLOV_METHODS,
    dense,
    may_not_converge,
    optimality,
    random_sparse,
    random_spd,
    relative_error,
    residual,
    ridge,
    rng,
)

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.csr import CsrOperator
from sparseopt._ext.lsmr import LSMR
from sparseopt._matrix import Compressed

A, B = random_sparse(300, 80), rng(1).standard_normal(300)
SPD, C = random_spd(120), rng(2).standard_normal(120)


def after(steps, solver, *args, **options):
    with pytest.warns(so.ConvergenceWarning, match="Ran out of iterations"):
        result = solver(*args, rtol=0.0, maxiter=steps, **options)
    assert (result.iterations, result.status) == (steps, so.Status.MAX_ITERATIONS)
    assert not result.converged and len(result.history) == steps + 1
    return result


@pytest.mark.parametrize("damp", [0.0, 0.7])
@pytest.mark.parametrize("method", KRYLOV_METHODS)
def test_iterates_are_scipys(method, damp):
    result = after(9, so.lstsq, A, B, method=method, preconditioner=None, damp=damp)
    if method == "lsmr":
        expected = sla.lsmr(A, B, damp, atol=0, btol=0, maxiter=9)[0]
    else:
        expected = sla.lsqr(A, B, damp, atol=0, btol=0, iter_lim=9)[0]
    assert relative_error(result.x, expected) < 1e-10


@pytest.mark.parametrize("method", [*KRYLOV_METHODS, "auto"])
def test_preconditioning_is_a_change_of_variables(method):
    root = np.eye(80) + 0.03 * rng().standard_normal((80, 80))
    plain = after(7, so.lstsq, A @ root, B, method=method, preconditioner=None)
    result = after(7, so.lstsq, A, B, method=method, preconditioner=root @ root.T)
    assert relative_error(result.x, root @ plain.x) < 1e-10


@pytest.mark.parametrize("method", [*KRYLOV_METHODS, "auto"])
def test_history_is_the_optimality_of_each_iterate(method):
    iterates = [np.zeros(80)]
    result = after(
        10,
        so.lstsq,
        A,
        B,
        method=method,
        preconditioner="jacobi",
        damp=0.3,
        callback=iterates.append,
    )
    expected = [optimality(A, B, x, 0.3) for x in iterates]
    np.testing.assert_allclose(result.history, expected, rtol=1e-8)


@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_cg_iterates_are_scipys(preconditioner):
    M = sparse.diags_array(1 / SPD.diagonal()) if preconditioner else None
    result = after(11, so.solve, SPD, C, method="cg", preconditioner=preconditioner)
    assert relative_error(result.x, sla.cg(SPD, C, rtol=0, maxiter=11, M=M)[0]) < 1e-10
    assert result.history[-1] == pytest.approx(residual(SPD, C, result.x))


def test_cg_takes_one_step_for_each_distinct_eigenvalue():
    diagonal = sparse.diags_array(np.tile([1.0, 2.0, 5.0, 9.0], 50))
    assert so.solve(diagonal, np.ones(200), method="cg", preconditioner=None).iterations == 4


def test_cg_meets_its_convergence_bound():
    eigenvalues, iterates = np.linspace(1, 400, 500), []
    so.solve(
        sparse.diags_array(eigenvalues), eigenvalues, preconditioner=None, callback=iterates.append
    )
    errors = np.array([eigenvalues @ (x - 1) ** 2 for x in iterates]) / eigenvalues.sum()
    assert np.all(errors <= 4 * (19 / 21) ** (2 * np.arange(1, len(errors) + 1)))


@pytest.mark.parametrize("method", KRYLOV_METHODS)
def test_one_product_each_way_and_one_preconditioner_solve_a_step(method):
    def counts(steps):
        calls = {"A": 0, "A'": 0, "M": 0}

        def counted(name, matrix):
            def product(v):
                calls[name] += 1
                return matrix @ v

            return product

        operator = sla.LinearOperator(A.shape, counted("A", A), counted("A'", A.T), dtype=float)
        M = sla.LinearOperator((80, 80), counted("M", np.eye(80)), dtype=float)
        after(steps, so.lstsq, operator, B, method=method, preconditioner=M)
        return np.array(list(calls.values()))

    assert np.array_equal(counts(15) - counts(5), [10, 10, 10])


@pytest.mark.parametrize("method", [*KRYLOV_METHODS, "auto"])
def test_an_operator_runs_through_the_same_recurrence(method):
    result = so.lstsq(sla.aslinearoperator(A), B, method=method, damp=0.2)
    assert result.converged and optimality(A, B, result.x, 0.2) <= 1e-10
    assert relative_error(result.x, ridge(A, B, 0.2)) < 1e-8


def test_an_operator_may_return_or_overwrite_its_argument():
    def double_in_place(v):
        v *= 2
        return v

    result = so.solve(sla.LinearOperator((120, 120), double_in_place, dtype=float), C)
    np.testing.assert_allclose(result.x, C / 2)


@pytest.mark.parametrize("method", KRYLOV_METHODS)
def test_a_warm_start_saves_steps(method):
    options = {"method": method, "preconditioner": "jacobi"}
    cold = so.lstsq(A, B, **options)
    assert so.lstsq(A, B, x0=cold.x, **options).iterations == 0
    warm = so.lstsq(A, B, x0=cold.x + 1e-6, **options)
    assert warm.converged and 0 < warm.iterations < 0.7 * cold.iterations


def raise_stop(_):
    raise StopIteration


@pytest.mark.parametrize("callback", [lambda x: True, lambda x: np.True_, raise_stop])
def test_a_callback_stops_the_run_without_a_warning(callback):
    result = so.solve(SPD, C, method="cg", callback=callback)
    assert (result.status, result.iterations, result.converged) == (so.Status.STOPPED, 1, False)


def test_a_callback_cannot_change_the_run():
    def vandal(x):
        x[:] = 0
        return 3

    plain = so.lstsq(A, B, method="lsmr")
    assert np.array_equal(so.lstsq(A, B, method="lsmr", callback=vandal).x, plain.x)


@pytest.mark.parametrize("steps", [1, 2, 7, 8])
@pytest.mark.parametrize("preconditioner", [None, "jacobi", np.eye(80) + 0.01])
@pytest.mark.parametrize("method", ["lsmr", "lsqr"])
def test_a_move_of_x_that_waits_for_the_next_changes_no_bit(method, preconditioner, steps):
    """A callback has x brought up to date after every step."""
    options = dict(method=method, preconditioner=preconditioner)
    watched = after(steps, so.lstsq, A, B, callback=lambda x: None, **options)
    assert np.array_equal(after(steps, so.lstsq, A, B, **options).x, watched.x)


def test_maxiter_zero_judges_the_start():
    with may_not_converge():
        result = so.lstsq(A, B, x0=np.ones(80), maxiter=0)
    assert np.array_equal(result.x, np.ones(80)) and not result.converged
    assert result.optimality == pytest.approx(optimality(dense(A), B, np.ones(80)))


def test_steps_allocate_nothing():
    matrix, b = gallery.gradient_2d(100)
    iteration = LSMR(CsrOperator(Compressed.from_scipy(matrix), 2), None, b, matrix.T @ b, None)
    tracemalloc.start()
    assert len(iteration.run(20)) == 20
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000
