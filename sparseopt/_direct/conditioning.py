"""Tells whether a factor of the normal equations resolves every direction that A does.

The map z -> z - M A'A z is what refinement does to the error. Applied to a random z it leaves
nothing if A has full rank, and a null vector if A is rank deficient. If instead A z stops
shrinking, A has singular values that are too small for the factor yet not zero.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._ext.operators import Operator
from .._ext.vectors import extremes, inner
from .._types import Vector, VectorMap

_MOST_STEPS = 12


class Conditioning(NamedTuple):
    resolved: bool
    full_rank: bool
    contraction: float  # of the error, in one step of refinement

    def steps_for(self, accuracy: float) -> int:
        """Refinement steps after which the error in x, not only the residual, is this small."""
        if self.contraction <= accuracy:
            return 1
        return math.ceil(math.log(accuracy) / math.log(self.contraction))


def _draw(size: int) -> Vector:
    return np.random.default_rng(0).uniform(-2, 2, size)


_short_draw = functools.cache(lambda: _draw(4096))  # seeding takes longer than a small solve


def _random_vector(size: int) -> Vector:
    return _short_draw()[:size] if size <= 4096 else _draw(size)


def probe(A: Operator, squares: Vector, inverse: VectorMap, null_level: float) -> Conditioning:
    """`squares` are the squared column norms; singular values below `null_level` count as zero."""
    none_empty = extremes(squares)[0] > 0
    z = _random_vector(A.cols) / np.sqrt(
        squares if none_empty else np.where(squares > 0, squares, np.inf)
    )
    image = np.empty(A.rows)
    size, fit, contraction = 1.0, math.inf, 0.0  # z has about unit length along each direction
    for step in range(_MOST_STEPS):
        gradient, fit_squared = A.multiply_both(z, image, 1.0, 0.0)
        fit, ratio = math.sqrt(fit_squared), math.sqrt(fit_squared) / fit
        if fit <= null_level * size:
            return Conditioning(True, False, contraction)
        contraction = max(contraction, ratio)
        if not contraction < 0.3:
            break
        z -= inverse(gradient)
        size = math.sqrt(inner(z, z, squares))
        if size <= 1e-5:
            return Conditioning(True, none_empty, max(contraction, size ** (1 / (step + 1))))
    return Conditioning(False, False, contraction)
