"""The compiled vector primitives against NumPy's."""

import numpy as np
import pytest
from truth import rng

from sparseopt._ext.vectors import extremes, inner, triad


@pytest.mark.parametrize("size", [0, 1, 17, 100_003])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vector_primitives(size, dtype):
    x, y, w = rng().random((3, size)).astype(dtype)
    assert inner(x, y, w, 3) == pytest.approx(np.sum(x.astype(float) * y * w), rel=1e-12)
    expected = y + 2 * x
    triad(y, 2.0, x, 3)
    assert np.array_equal(y, expected)


@pytest.mark.parametrize("place", [0, 255, 256, 700, 999])
@pytest.mark.parametrize("value", [-3.0, 3.0, np.inf, np.nan])
def test_an_extreme_is_found_wherever_it_lies(place, value):
    x = rng().random(1000)
    x[place] = value
    np.testing.assert_array_equal(extremes(x), (x.min(), x.max()))
