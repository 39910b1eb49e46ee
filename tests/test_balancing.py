"""A diagonal stacked on a few sums, as when a table is balanced to its totals."""

import numpy as np
import pytest
from scipy import sparse
from test_heavy_rows import by_sorted_qr
from truth import optimality, relative_error, rng

import sparseopt as so


def table(rows, cols):
    """The entries, and the matrix of their sums along both axes."""
    across = sparse.kron(sparse.eye_array(rows), np.ones((1, cols)))
    down = sparse.kron(np.ones((1, rows)), sparse.eye_array(cols))
    return rng().lognormal(0, 2, rows * cols), sparse.vstack([across, down], "csr")


def balancing(rows, cols, weight):
    entries, C = table(rows, cols)
    totals = C @ (entries * rng(1).uniform(0.8, 1.2, len(entries)))
    A = sparse.vstack([sparse.diags_array(entries**-0.5), weight * C], "csr")
    return A, np.r_[entries**0.5, weight * totals]


def by_multipliers(rows, cols, weight):
    """The last total follows from the others, so the constants are deflated."""
    (entries, C), b = table(rows, cols), balancing(rows, cols, weight)[1]
    schur = (C @ sparse.diags_array(entries) @ C.T).toarray() + np.eye(rows + cols) / weight**2
    null = np.r_[np.ones(rows), -np.ones(cols)]
    pull = np.linalg.solve(schur + np.outer(null, null), b[len(entries) :] / weight - C @ entries)
    return entries + entries * (C.T @ pull)


def is_exact(result):
    return "other rows set apart" in str(result.plan)


def test_the_reference_agrees_with_qr():
    assert relative_error(by_multipliers(9, 11, 30), by_sorted_qr(*balancing(9, 11, 30))) < 1e-10


@pytest.mark.parametrize("weight", [0.1, 100, 1e4, 1e8])
@pytest.mark.parametrize("shape", [(150, 170), (40, 900)])
def test_a_table_takes_a_few_steps_whatever_the_weight_of_its_totals(shape, weight):
    result = so.lstsq(*balancing(*shape, weight))
    assert is_exact(result) and result.iterations < 60
    assert relative_error(result.x, by_multipliers(*shape, weight)) < 1e-7


def test_with_damping_and_several_right_sides():
    A, b = balancing(150, 170, 3.0)
    B = np.c_[b, rng(2).standard_normal((len(b), 3))]
    result = so.lstsq(A, B, damp=0.1)
    assert is_exact(result)
    assert all(optimality(A, B[:, k], result.x[:, k], 0.1) <= 1e-10 for k in range(4))


def test_an_entry_without_a_prior_is_left_to_the_other_routes():
    A, b = balancing(60, 70, 0.1)
    result = so.lstsq(A[1:], b[1:])
    assert not is_exact(result) and optimality(A[1:], b[1:], result.x) <= 1e-10
