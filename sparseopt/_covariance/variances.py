"""Chooses between the sparse and the dense way, by cost and by the accuracy reached."""

from typing import NamedTuple

import numpy as np

from .._problems.least_squares import LeastSquaresProblem
from .._types import Vector
from . import dense
from .selected import SelectedInverse

_NEGLIGIBLE_FLOPS = 2e7
# Pairs of an error of the sparse way, and the flops that are worth spending to avoid it.
_CHEAP_DENSE = (1e-9, 3e9)
_NEEDED_DENSE = (1e-4, 5e11)


class Variances(NamedTuple):
    """In the problem's own units."""

    diagonal: Vector
    parameters: float  # the rank; with damping, the trace of the hat matrix


def _diagonal_and_rank(problem: LeastSquaresProblem) -> tuple[Vector, int]:
    if not problem.shape[1]:
        return np.zeros(0), 0
    flops = dense.flops(problem)
    if flops <= _NEGLIGIBLE_FLOPS:
        return dense.variances(problem)
    selected = SelectedInverse(problem)
    for error, budget in (_CHEAP_DENSE, _NEEDED_DENSE):
        is_worth_it = selected.error > error and flops <= budget
        if is_worth_it and problem.resources.memory.fits(dense.memory(problem)):
            return dense.variances(problem)
    if selected.error > _NEEDED_DENSE[0]:
        raise np.linalg.LinAlgError(
            "A is too ill-conditioned for its covariance to come from the normal equations, and"
            " too large for dense QR. Centre or drop nearly dependent columns, or raise damp."
        )
    return selected.variances()


def variances(problem: LeastSquaresProblem) -> Variances:
    diagonal, rank = _diagonal_and_rank(problem)
    if problem.damping is None:
        return Variances(diagonal, rank)
    known = np.isfinite(diagonal)
    return Variances(diagonal, rank - float(np.sum(problem.damping[known] ** 2 * diagonal[known])))
