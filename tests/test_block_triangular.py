"""Systems that some order makes block triangular: the search against SciPy's, and whole solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sla
from truth import compressed, dense, norm, relative_error, residual, rng

import sparseopt as so
import sparseopt.linalg as ours
from sparseopt._ext.block_substitution import BlockSubstitution
from sparseopt._ext.components import strong_components


def stepping(steps, size, seed=0, *, shuffled=False):
    """Each step's unknowns read each other, and a few of the earlier steps'."""
    random, n = rng(seed), steps * size
    blocks = random.uniform(-1, 1, (steps, size, size)) * (random.random((size, size)) < 4 / size)
    blocks += 5 * np.roll(np.eye(size), 1, axis=1)  # which needs exchanges of rows
    rows = np.arange(size, n).repeat(3)
    earlier = (random.random(len(rows)) ** 0.1 * (rows - rows % size)).astype(int)
    A = sparse.bsr_array((blocks, np.arange(steps), np.arange(steps + 1))).tocsr()
    A = sparse.csr_array(A + sparse.coo_array((random.random(len(rows)), (rows, earlier)), (n, n)))
    order = random.permutation(n)
    return A[order][:, order].sorted_indices() if shuffled else A


def is_substituted(result):
    return result.method == "lu" and result.plan.backend.endswith("substitution")


@given(st.integers(1, 60), st.floats(0, 3), st.integers(0, 999), st.booleans(), st.booleans())
def test_the_components_are_scipys_in_an_order_that_solves(size, degree, seed, descends, is_long):
    random = rng(seed)
    A = random.standard_normal((size, size)) * (random.random((size, size)) < degree / size)
    A += np.diag(1 + np.abs(A).sum(axis=1))
    matrix = compressed(sparse.csr_array(A))
    matrix.columns = matrix.columns.astype(np.int64 if is_long else np.int32)
    labels = csgraph.connected_components(sparse.csr_array(A), connection="strong")[1]
    largest = np.bincount(labels).max()
    order, starts = strong_components(matrix, largest, descends)
    assert strong_components(matrix, largest - 1, descends) is None
    assert sorted(order) == list(range(size))
    assert np.array_equal(starts[1:-1], 1 + np.flatnonzero(np.diff(labels[order])))
    assert len(starts) == labels.max() + 2
    b = random.standard_normal(size)
    x = BlockSubstitution(matrix.standard(), A.diagonal().copy(), order, starts).solve(b)
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-13


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.T], ids=["lower", "upper"])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_it_is_chosen_and_agrees_with_lapack(size, shuffled, form):
    A = form(stepping(840 // size, size, shuffled=shuffled))
    result = so.solve(A, b := rng().standard_normal(840))
    assert is_substituted(result) and result.iterations == 1
    assert relative_error(result.x, np.linalg.solve(dense(A), b)) < 1e-12


def test_large_blocks_are_factored_once_the_steps_prove_slow():
    size, steps = 150, 200
    ring, shift = sparse.csr_array(np.roll(np.eye(size), 1, axis=1)), sparse.eye_array(steps, k=-1)
    mixing = sparse.random_array((size, size), density=0.03, rng=0) + ring
    mixing = sparse.diags_array(1 / mixing.sum(axis=1)) @ mixing
    A = sparse.eye_array(size * steps) - sparse.kron(
        0.1 * sparse.eye_array(steps) + 0.9 * shift, mixing
    )
    result = so.solve(A, b := rng().standard_normal(size * steps))
    assert is_substituted(result) and len(result.routes) == 2 and residual(A, b, result.x) < 1e-12


@pytest.mark.parametrize(("weight", "is_worth_a_search"), [(0.1, False), (0.99, True)])
def test_a_scattered_chain_is_searched_only_if_the_steps_would_be_slow(weight, is_worth_a_search):
    order = rng().permutation(size := 100_000)
    A = sparse.diags_array([1, -weight], offsets=[0, -1], shape=(size, size), format="csr")
    result = so.solve(A := A[order][:, order], b := rng(1).random(size))
    assert is_substituted(result) == is_worth_a_search and residual(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_types_several_sides_and_updates(dtype):
    A = (stepping(300, 3, shuffled=True) * (1 + 2j if dtype is np.complex128 else 1)).astype(dtype)
    B, prepared = rng().standard_normal((900, 3)).astype(dtype), so.LinearSystem(A)
    for matrix in A, 3 * A:
        prepared.update(matrix)
        result, exact = prepared.solve(B), np.linalg.solve(matrix.toarray().astype(complex), B)
        assert is_substituted(result) and result.x.dtype == dtype
        assert norm(result.x - exact) < 20 * np.finfo(dtype).eps * norm(exact)


def test_rows_in_mixed_units_do_not_mislead_the_pivoting():
    A, x = stepping(100, 9), rng().standard_normal(900)
    A = sparse.diags_array(10 ** rng(1).uniform(-12, 12, 900)) @ A
    result = so.solve(A, A @ x)
    assert is_substituted(result) and relative_error(result.x, x) < 1e-12


@pytest.mark.parametrize("size", [1, 5])
def test_a_singular_block_is_left_to_the_other_routes(size):
    A, row = stepping(600 // size, size).tolil(), 300
    A[[row]] = 0.3 * A[[row + 1]] + 0.7 * A[[row + 2]] if size > 1 else 0
    A, x = sparse.csr_array(A), rng().standard_normal(600)
    result = so.solve(A, A @ x)
    assert "singular" in str(result.plan) and not is_substituted(result)
    assert residual(A, A @ x, result.x) <= 1e-10
    with pytest.warns(so.ConvergenceWarning, match="inconsistent"):
        so.solve(A, A @ x + np.eye(600)[row])


def test_a_recurrence_that_overflows_is_no_answer():
    A = sparse.diags_array([1.0, -30.0], offsets=[0, -1], shape=(400, 400))
    with pytest.warns(so.ConvergenceWarning):
        assert np.isfinite(so.solve(A, np.ones(400)).x).all()


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("size", [1, 6])
def test_spsolve_substitutes(size, form, monkeypatch):
    A, X = form(stepping(9000 // size, size, shuffled=True)), rng().standard_normal((9000, 2))
    monkeypatch.delattr(sla, "spsolve")
    assert relative_error(ours.spsolve(A, A @ X), X) < 1e-12
    assert relative_error(ours.spsolve(A, A @ X[:, 0]), X[:, 0]) < 1e-12
