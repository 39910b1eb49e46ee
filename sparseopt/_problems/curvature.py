"""Directions that prove a symmetric matrix indefinite, or a system with it inconsistent."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import LinAlgError

from .._ext.vectors import inner
from .._types import Array, Vector
from .base import largest_magnitude

if TYPE_CHECKING:
    from .square import SquareProblem


class NotPositiveDefinite(LinAlgError):
    def __init__(self, evidence: str, direction: Vector | None = None) -> None:
        super().__init__(
            f'A is not symmetric positive definite: {evidence}. solve with method="auto" takes'
            " any square matrix."
        )
        self.evidence, self.direction = evidence, direction  # a unit d with d'A d < 0


def most_negative_near(problem: "SquareProblem", d: Vector) -> Vector:
    """The unit vector of least curvature in the plane of d and its scaled image."""
    root = np.sqrt(problem.scale)
    plane = (
        np.linalg.qr(np.column_stack([d * root, problem.operator.multiply(d) / root]))[0].T / root
    )
    curvatures = plane @ np.array([problem.operator.multiply(v.copy()) for v in plane]).T
    best = np.linalg.eigh(curvatures)[1][:, 0] @ plane
    return best / problem.norm(best)


def null_direction(
    problem: "SquareProblem", suspect: Array, b: Vector, tolerance: float, *, by_cg: bool
) -> Vector | None:
    """`suspect` as a unit vector d, if A'd = 0 to working precision and d'b > `tolerance`.

    CG finds only d'A d = 0, which is enough if A is semidefinite; this raises if it is not.
    """
    largest = largest_magnitude(suspect)
    if not (problem.symmetric and 0 < largest < math.inf):
        return None
    d = np.asarray(suspect, np.float64) / largest
    d /= problem.norm(d)
    image, natural = problem.operator.multiply(d), inner(d, d, problem.scale)
    curvature = inner(d, image) / natural
    stretch = math.sqrt(inner(image, image / problem.scale) / natural)
    # A semidefinite matrix with a unit diagonal has ||A d||^2 <= n d'A d.
    flat = 100 * problem.eps
    if by_cg and curvature <= flat and stretch**2 > len(d) * (curvature + flat):
        raise NotPositiveDefinite(
            "the iteration met a direction of negative curvature", most_negative_near(problem, d)
        )
    # Sums are taken in float64, so float32 entries bring only their own rounding.
    exact_sums = problem.single and problem.matrix is not None
    most_curvature, most_stretch = (2, 4) if exact_sums else (30, 1e3)
    is_null = (
        curvature <= most_curvature * problem.eps
        if by_cg
        else stretch <= most_stretch * problem.eps
    )
    along = inner(d, b)
    if not is_null or abs(along) <= tolerance + 10 * stretch * problem.norm(b):
        return None
    return math.copysign(1.0, along) * d
