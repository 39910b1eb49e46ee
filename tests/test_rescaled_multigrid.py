"""Multigrid for Laplacians in unknown units."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from truth import dense, optimality, relative_error, residual, rng, symmetric

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.operators import Scaled
from sparseopt._preconditioners.multigrid import multigrid_cycle
from sparseopt._preconditioners.rescaled import rescaled, rescaled_field

SIZE = 25_000


def neighbours(size, dimensions=3):
    points = rng().standard_normal((size, dimensions))
    distances, ends = (found[:, 1:] for found in KDTree(points).query(points, 9))
    weights = np.exp(-((distances / distances[:, -1:]) ** 2))
    W = sparse.coo_array((weights.ravel(), (np.arange(size).repeat(8), ends.ravel())))
    W.resize(size, size)
    return W.tocsr().maximum(W.T)


def normalised(W, gap):
    scale = sparse.diags_array(W.sum(axis=1) ** -0.5)
    S = scale @ W @ scale
    return sparse.csr_array(sparse.eye_array(W.shape[0]) - (1 - gap) * (S + S.T) / 2)


def test_the_units_are_found_up_to_a_smooth_factor():
    W = neighbours(2000)
    units = sparse.diags_array(10 ** rng(1).uniform(-3, 3, 2000))
    A = sparse.csr_array(units @ normalised(W, 0) @ units)
    scaled, v = rescaled(symmetric(A), 1)
    factor = v * units.diagonal() / np.sqrt(W.sum(axis=1))
    assert np.abs(factor[W.nonzero()[0]] / factor[W.nonzero()[1]] - 1).mean() < 0.01
    np.testing.assert_allclose(dense(scaled.full.to_scipy()), v[:, None] * dense(A) * v)
    np.testing.assert_allclose(scaled.diagonal, v * v * A.diagonal())


def test_the_cycle_is_symmetric_and_positive_definite():
    scaled, v = rescaled(symmetric(normalised(neighbours(300), 1e-4)), 1)
    operator = Scaled(multigrid_cycle(scaled, 1), v)
    M = np.array([operator.multiply(column) for column in np.eye(300)])
    assert relative_error(M, M.T) < 1e-5 and np.linalg.eigvalsh(M + M.T).min() > 0


def test_positive_entries_and_heavy_edges_rule_it_out():
    W = neighbours(2000)
    assert rescaled_field(symmetric(normalised(W, 1e-4))).is_rescaled
    assert rescaled_field(symmetric(sparse.csr_array((L := gallery.poisson_2d(40)) @ L))) is None
    W.data *= np.exp(4 * rng(1).standard_normal(W.nnz))
    assert rescaled_field(symmetric(normalised(W + W.T, 1e-4))) is None


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("columns", [(), (4,)])
def test_label_spreading_in_three_dimensions_takes_few_steps(gap, columns):
    A, x = normalised(neighbours(SIZE), gap), rng(1).standard_normal((SIZE, *columns))
    result = so.solve(A, A @ x, threads=2)
    assert "found by smoothing" in str(result.plan) and result.iterations < 50
    assert result.preconditioner == "multigrid"
    assert relative_error(result.x, x) < 1e-6


def test_a_singular_one_is_solved_or_proved_to_have_no_solution():
    A = normalised(neighbours(SIZE), 0)
    result = so.solve(A, b := A @ rng(1).standard_normal(SIZE), threads=2)
    assert result.preconditioner == "multigrid" and residual(A, b, result.x) <= 1e-10
    with pytest.warns(so.ConvergenceWarning):
        assert so.solve(A, b + 1, threads=2).status is so.Status.INCONSISTENT


def test_differences_of_unknowns_in_mixed_units():
    first, second = sparse.triu(neighbours(SIZE)).nonzero()
    units = sparse.diags_array(10 ** rng(1).uniform(-2, 2, SIZE), format="csr")
    A = units[first] - units[second]
    result = so.lstsq(A, b := rng(2).standard_normal(len(first)), damp=1e-4, threads=2)
    assert "found by smoothing" in str(result.plan)
    assert optimality(A, b, result.x, 1e-4) <= 1e-10


@pytest.mark.filterwarnings("error")
def test_extreme_units_do_not_overflow():
    units = sparse.diags_array(10 ** rng(1).uniform(-155, 150, 500))
    A = sparse.csr_array(units @ normalised(neighbours(500), 1e-4) @ units)
    scaled, _ = rescaled(symmetric(A), 1)
    assert scaled.diagonal.min() > 0.01 and np.abs(scaled.full.values).max() < 100


def test_a_named_cycle_is_rescaled_in_the_plane_too():
    A, b = normalised(neighbours(SIZE, 2), 1e-4), rng(1).standard_normal(SIZE)
    result = so.solve(A, b, method="cg", preconditioner="multigrid")
    assert result.iterations < 40 and residual(A, b, result.x) <= 1e-10
    assert so.solve(A, b).method == "cholesky"
