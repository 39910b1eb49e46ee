"""The few rows that outweigh the others in their columns, as constraints do.

They make up the norms of those columns, and so hide the other rows from Jacobi's scaling, from the
normal equations and from the accuracy rule alike.
"""

import copy
import math
from typing import Self

import numpy as np

from .._types import Array, Vector
from .base import Check, Problem

WORTH_A_LOOK = 200.0  # times a typical weight
GAP = 32.0  # between the weights of one group of rows and the next
ALWAYS_HEAVY = 1e7  # times a typical weight, from which rows count however many they are
_WIDEST_GROUP, _SLICE = 4096.0, 64.0  # ratios of weights
_TEMPERED_FROM = 1e8  # a size, as below
BLUNT_FROM = 2e12  # the size at which a tempered row again hides the others
NOISE_MARGIN = 5.0  # a long row of like terms rounds one way, unlike a random sample


def tempering_factors(sizes: Vector, target: float, least: float = _TEMPERED_FROM) -> Vector:
    """Powers of two up to 1 that bring rows to `target`. A size is the square of a whole row, with
    each column in units of the norm that the light rows give it."""
    excess = np.where(sizes > least, sizes / target, 1.0)
    return np.exp2(-np.round(np.log2(excess) / 2))


def slices(least: float, most: float) -> list[float]:
    """The lower ends of the parts of a group, from the heaviest down. One factor for a wide range
    of weights would leave some rows heavy, and make others faint."""
    count = math.ceil(math.log(most / least, _SLICE)) if most > _WIDEST_GROUP * least else 1
    return [least * (most / least) ** (part / count) for part in reversed(range(count))]


class HeavyRows:
    """Groups of like weight. A row that swamps one column *pins* its unknown, which the scaling of
    columns copes with. One that swamps more *ties* them, which it does not.

    Under MPI, `rows` and `factors` are this rank's, and all else is the same on every rank.
    """

    rows: Array
    sizes: Vector  # for each row, the typical one of its group
    # A group shares one, so that its rows settle any conflict among themselves as they did before.
    factors: Vector
    least_factor: float
    tempered_to: float  # the size that the factors aim at
    tempered_count: int  # of the factors below 1
    is_stiff: bool  # whether there are ties to temper
    tied_columns = 0  # that could be scaled without these rows

    @property
    def has_ties(self) -> bool:
        """Of any weight."""
        return self.tied_columns > 0

    def hide_the_rest_of(self, problem: Problem, b: Vector, b_norm: float) -> bool:
        """Whether rows to temper make up b, so that a small ||r|| / ||b|| says nothing."""
        return problem.image_norm(b[self.rows]) > (1 - 1e-6) * b_norm and self.least_factor < 1

    def norm_of_the_rest(self, problem: Problem, b: Vector) -> float:
        return problem.image_norm(np.delete(b, self.rows))

    def leave_unfitted(self, problem: Problem, b: Vector, check: Check, rtol: float) -> bool:
        """Whether x passes only by ||r|| / ||b||, with r still comparable to the rest of b."""
        if check.gradient_norm <= rtol * check.residual_norm:
            return False
        size = self.norm_of_the_rest(problem, b)
        return 0 < 1e-3 * size < check.residual_norm and size < 1e-3 * problem.image_norm(b)

    def tempered_side(self, b: Vector, factors: Vector, pull: Vector | float) -> Vector:
        b = b.copy()
        b[self.rows] = factors * b[self.rows] + (factors < 1) * pull / factors
        return b

    def pull(self, factors: Vector, residual: Vector) -> Vector:
        """The multipliers: factors times the shifts in b, which does not depend on the factors."""
        return factors * (1 - factors * factors) * residual[self.rows]

    def once_tempered(self) -> Self:
        """The same rows of a problem in which that is done for good."""
        new = copy.copy(self)
        new.factors, new.least_factor = np.ones(len(self.rows)), 1.0
        new.tempered_count, new.is_stiff = 0, False
        return new
