"""Solids in which some nodes have a component fixed, whether it is removed or kept."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, random_spd, relative_error, residual, rng, symmetric

import sparseopt as so
from perf.solids import solid
from sparseopt._ext.alike_rows import resembles_last_row
from sparseopt._preconditioners.padded_nodes import padded, padded_again


def sliding(side):
    """Bricks, and which unknowns are free when two more faces can only slide."""
    A = solid(side, 1, is_brick=True, is_elastic=True)[0]
    _, y, z = np.indices((side, side + 1, side + 1)).reshape(3, -1)
    return A, np.column_stack([y >= 0, y > 0, z > 0]).ravel()


def removed(A, is_free):
    return sparse.csr_array(A[is_free][:, is_free])


def kept(A, is_free):
    free = sparse.diags_array(1.0 * is_free)
    return sparse.csr_array(free @ A @ free + sparse.diags_array(1.0 - is_free))


@pytest.fixture(scope="module")
def large():
    return sliding(21)


@given(st.integers(0, 999), st.integers(0, 12), st.sampled_from([0.3, 0.75]))
def test_rows_are_compared_as_sets(seed, rows, share):
    pattern = rng(seed).random((rows, 6)) < 0.7
    common, lengths = (pattern[1:] & pattern[:-1]).sum(axis=1), pattern.sum(axis=1)
    found = resembles_last_row(compressed(sparse.csr_array(1.0 * pattern)), share)
    assert not found[:1].any()
    assert np.array_equal(found[1:], common > share * np.maximum(lengths[1:], lengths[:-1]))


def test_the_missing_components_are_found_but_along_edges():
    A, is_free = sliding(12)
    whole, slots = padded(symmetric(A := removed(A, is_free)))
    is_incomplete = ~is_free.reshape(-1, 3).all(axis=1).repeat(3)[is_free]
    is_right = slots % 3 == np.flatnonzero(is_free) % 3
    assert is_right[~is_incomplete].mean() > 0.999 and is_right[is_incomplete].mean() > 0.9
    assert abs(whole.full.to_scipy()[slots][:, slots] - A).max() == 0 and whole.full.nnz == A.nnz
    assert np.array_equal(whole.diagonal[slots], A.diagonal()) and whole.diagonal.min() > 0


def test_whole_nodes_and_other_matrices_are_not_padded():
    assert padded(symmetric(sparse.kron(solid(4, 2)[0], np.ones((3, 3)), "csr"))) is None
    assert padded(symmetric(solid(8, 2, is_brick=True)[0])) is None
    assert padded(symmetric(sparse.csr_array(random_spd(300)))) is None


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_any_renumbering_keeps_the_matrix_and_its_fields(is_shuffled):
    A, is_free = sliding(6)
    A, slots = removed(A, is_free), np.flatnonzero(is_free)
    matrix = symmetric(A)
    order = rng().permutation(len(slots)).astype(np.int32) if is_shuffled else matrix.levels.order
    whole, places = padded_again(matrix.renumbered(order, 1), slots[order])
    assert abs(whole.full.to_scipy()[places][:, places] - A[order][:, order]).max() == 0
    assert np.array_equal(2 - places % 3, slots[order] % 3)
    assert is_shuffled or whole.size < 1.1 * len(is_free)


@pytest.mark.parametrize("fixed", [removed, kept])
@pytest.mark.parametrize("preconditioner", ["auto", "multigrid"])
def test_a_solid_on_rollers_takes_few_steps(large, fixed, preconditioner):
    A = fixed(*large)
    x = rng().standard_normal(A.shape[0])
    result = so.solve(A, A @ x, preconditioner=preconditioner, threads=2)
    assert "3 fields" in str(result.plan) and result.preconditioner == "multigrid"
    assert result.iterations < 60 and "mixture" not in result.message
    assert relative_error(result.x, x) < 1e-7


@pytest.mark.parametrize("columns", [(), (3,)])
def test_nodes_in_no_order_are_renumbered(large, columns):
    A, is_free = large
    order = np.add.outer(3 * rng().permutation(len(is_free) // 3), np.arange(3)).ravel()
    A = removed(A[order][:, order], is_free[order])
    b = rng(1).standard_normal((A.shape[0], *columns))
    result = so.solve(A, b, preconditioner="multigrid", threads=2)
    assert "up to 3 fields, renumbered" in str(result.plan) and result.iterations < 60
    assert residual(A, b, result.x) <= 1e-10
