"""From the inverse of A A', or of a shifted A'A, to what least squares needs."""

import math

import numpy as np

from .._ext.operators import Operator
from .._ext.vectors import inner
from .._types import Array, Vector, VectorMap


def through_rows(inverse: VectorMap, B: Operator, scale: Vector | None, rows: int) -> VectorMap:
    """For wide A with B = (A S)' and G^-1 near (B'B)^-1: the pseudo-inverse S B G^-2 B' S.

    B may carry damping below its first `rows` rows, which is left out here.
    """

    def apply(g: Array) -> Array:
        padded = np.zeros(B.rows)
        padded[:rows] = g if scale is None else g * scale
        x = B.multiply(np.ascontiguousarray(inverse(inverse(B.multiply_adjoint(padded)))))[:rows]
        return x if scale is None else x * scale

    return apply


def through_damped_rows(inverse: VectorMap, B: Operator, damp: float, rows: int) -> VectorMap:
    """Woodbury's (I - A'G^-1 A) / damp^2, with G = A A' + damp^2 I and B = [A'; damp I]."""

    def apply(g: Array) -> Array:
        padded = np.zeros(B.rows)
        padded[:rows] = g
        return (g - B.multiply(inverse(B.multiply_adjoint(padded)))[:rows]) / damp**2

    return apply


def onto_row_space(inverse: VectorMap, A: Operator, shift: float) -> VectorMap:
    """A'A (A'A + shift I)^-1, refined. Each term is a product with A', whatever the rounding."""

    def roughly(x: Array) -> Array:
        return A.multiply_adjoint(A.multiply(inverse(x)))

    def project(x: Array) -> Array:
        projection, length = roughly(x), math.sqrt(inner(x, x))
        last = length
        while last:
            rest = x - projection
            # The inverse magnifies a null vector, and with it the rounding: take that out first.
            term = roughly(rest - shift * inverse(rest))
            projection += term
            size = math.sqrt(inner(term, term))
            if not (size < 0.7 * last and size * size / last > 1e-15 * length):  # the next term
                break
            last = size
        return projection

    return project
