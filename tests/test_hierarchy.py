"""Nested effects with a ridge, as in multilevel models."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg as sla
from truth import compressed, relative_error, rng

import sparseopt as so
from sparseopt._dispatch.hierarchy import is_nested

ROWS = 100_000


def effect(labels, values=1.0):
    levels = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((values * np.ones(ROWS), levels, np.arange(ROWS + 1)))


def schools(moving=0.0, years=1):
    """Pupils in uneven classes and schools, which have slopes too. The rows are in no order."""
    random = rng()
    labels = [random.integers(ROWS // 4, size=ROWS)]
    for size in 15, 10:
        count = labels[-1].max() + 1
        weights = random.lognormal(0, 1, count // size)
        parents = random.choice(len(weights), count, p=weights / weights.sum())[labels[-1]]
        has_moved = random.random(ROWS) < moving
        labels.append(np.where(has_moved, random.permutation(parents), parents))
    age = random.random(ROWS)
    blocks = [*map(effect, labels), *(effect(upper, age) for upper in labels[1:])]
    return sparse.hstack([*blocks, effect(random.integers(years, size=ROWS))], "csr")


@pytest.mark.parametrize("years", [1, 8])
def test_nesting_is_told_from_mobility(years):
    assert is_nested(compressed(schools(years=years)))
    assert not is_nested(compressed(schools(moving=0.05, years=years)))


@pytest.mark.parametrize("as_rows", [False, True])
def test_slow_nested_effects_are_factored(as_rows):
    A, b = schools(), rng(1).standard_normal(ROWS)
    ridge = 0.1 * sparse.eye_array(A.shape[1])
    if as_rows:
        result = so.lstsq(sparse.vstack([A, ridge]), np.pad(b, (0, A.shape[1])))
    else:
        result = so.lstsq(A, b, damp=0.1)
    assert result.converged and "the effects are nested" in str(result.plan)
    assert result.method == "cholesky" and result.iterations < 50
    normal = sparse.csc_array(A.T @ A + ridge @ ridge)
    assert relative_error(result.x, sla.splu(normal, "NATURAL", 0.0).solve(A.T @ b)) < 1e-7
