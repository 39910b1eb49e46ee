"""Matrices for the compiled products, and the check of those against SciPy's."""

import numpy as np
import pytest
from scipy import sparse
from truth import rng

from sparseopt._ext.operators import Normal


def entries(kind, count, random):
    return {
        "ones": np.ones(count),
        "exact": random.integers(-9, 9, count) / 4,
        "any": random.standard_normal(count),
    }[kind]


def matrix(rows, cols, width, values, seed=0):
    """`width` entries in every row, or a varying number if it is 0."""
    random = rng(seed)
    lengths = np.full(rows, width) if width else random.integers(0, 9, rows)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    # The first rows are local, so that blocks differ in whether 16 bits hold their columns.
    columns = random.integers(0, cols, offsets[-1])
    columns[: len(columns) // 2] = cols - 1 - columns[: len(columns) // 2] % 5000
    data = entries(values, offsets[-1], random)
    A = sparse.csr_array((data, columns, offsets), shape=(rows, cols))
    A.sum_duplicates()
    return A


def assert_products(operator, A, dtype):
    random, tolerance = rng(1), 300 * float(np.finfo(dtype).eps)
    x, y = (random.standard_normal(size).astype(dtype) for size in A.shape[::-1])

    def assert_close(found, expected):
        assert found.dtype == dtype
        assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(
            initial=1
        )

    assert_close(operator.multiply(x), A @ x)
    assert_close(operator.multiply(x, np.full(len(y), np.nan, dtype)), A @ x)
    assert_close(operator.multiply_adjoint(y), A.T @ y)
    expected = 2 * (A @ x) - 0.5 * y
    back, squares = operator.multiply_both(x, y, 2.0, -0.5)
    assert_close(y, expected)
    assert_close(back, A.T @ expected)
    assert squares == pytest.approx(expected @ expected, rel=tolerance)
    assert_close(Normal(operator).multiply(x), A.T @ (A @ x))


def narrow_rows(rows, cols, width):
    firsts = rng().integers(0, cols - 300, rows)
    columns = firsts[:, None] + np.arange(width) % 4 + np.arange(width) // 4 * 90
    data = rng(1).standard_normal(columns.size)
    A = sparse.csr_array((data, columns.ravel(), width * np.arange(rows + 1)), (rows, cols))
    return sparse.vstack([sparse.csr_array((3, cols)), A, sparse.csr_array((2, cols))], "csr")
