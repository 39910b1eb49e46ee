"""Least squares whose rows, and so whose residuals, are spread over the ranks."""

import math
from typing import Any

import numpy as np

from .._ext.batch import BatchHessian
from .._ext.operators import Damped, Normal
from .._ext.summed import Summed
from .._ext.vectors import inner
from .._input.arguments import Resources
from .._input.matrices import Functions
from .._lazy import lazy
from .._matrix import Compressed
from .._problems.base import Check, binary_exponent, largest_magnitude
from .._problems.heavy_rows import HeavyRows
from .._problems.least_squares import LeastSquaresProblem
from .._problems.probed_heavy_rows import probed_heavy_rows
from .._problems.sources import Gram
from .._types import Array, Vector
from .gram import SummedGram
from .team import Team


class _SummedBatch(BatchHessian):
    team: Team

    def multiply(self, P: Array, Q: Array) -> Vector:
        return self.team.add_up(Q, super().multiply(P, Q))


class SpreadProblem(LeastSquaresProblem):
    """Each rank holds its own rows and 1 / sqrt(ranks) of the damping rows.

    Whatever a decision rests on is global: costs are those of the most loaded rank.
    """

    is_spread = True

    def __init__(
        self, team: Team, A: Compressed | Functions, damp: float, resources: Resources, single: bool
    ) -> None:
        self._team = team
        nonzeros = A.nnz if isinstance(A, Compressed) else 0
        self._row_counts, self._nonzero_counts = zip(
            *team.gather((A.shape[0], nonzeros)), strict=True
        )
        super().__init__(A, damp, resources, single=single)
        self.shape, self.suits_single = (sum(self._row_counts), A.shape[1]), False

    def over_rows(self, values: Vector, *, largest: bool = False) -> Vector:
        if largest:
            return self._team.largest(values)
        values = values.copy()
        self._team.add_up(values)
        return values

    def _joint_norms(self, norms: Vector) -> Vector:
        largest = self._team.largest(norms)
        return largest * np.sqrt(self.over_rows((norms / np.where(largest > 0, largest, 1)) ** 2))

    def _stack(self) -> None:
        self._own_damping = None if self.damping is None else self.damping / self._team.size**0.5
        own = (
            self.undamped if self._own_damping is None else Damped(self.undamped, self._own_damping)
        )
        self.operator = Summed(own, self._team.add_up)
        self._normal, self.uses_dual, self.of_rows = Normal(self.operator), False, None
        self.gauges = []  # each rank would find others

    @lazy
    def heavy_rows(self) -> HeavyRows | None:
        return probed_heavy_rows(self)

    def of_matrix(self, A: Compressed | Functions) -> "SpreadProblem":
        return SpreadProblem(self._team, A, self.uniform_damping, self.resources, self.single)

    @property
    def nonzeros(self) -> int:
        return max(self._nonzero_counts)

    @property
    def height(self) -> int:
        return max(self._row_counts) + (0 if self.damping is None else self.shape[1])

    @property
    def lies_on_diagonals(self) -> bool:
        return False  # the ranks might disagree

    @property
    def summary(self) -> str:
        stored = "operators" if self.matrix is None else f"{sum(self._nonzero_counts):,} nonzeros"
        return f"{stored} on {self._team.size} rank{'s' * (self._team.size > 1)}"

    @lazy
    def gram(self) -> Any:
        if self.matrix is None or self._scan is None:
            return None
        own = Gram(self.matrix, self._scan, None, self.resources)
        return SummedGram(self._team, own, self.damping, self.squared_scale, self.resources)

    def batch_hessian(self, width: int) -> BatchHessian:
        assert self.matrix is not None
        if self._smaller_normal_matrix():
            return super().batch_hessian(width)
        extra = None if self._own_damping is None else self._own_damping**2
        hessian = _SummedBatch(self.matrix.standard(), True, extra, width, self.threads)
        hessian.team = self._team
        return hessian

    def image_norm(self, vector: Vector) -> float:
        return math.sqrt(self._team.total(inner(vector, vector, None, self.threads)))

    def exponent_of(self, b: Vector) -> int:
        return binary_exponent(max(self._team.gather(largest_magnitude(b))))

    def check(self, x: Vector | None, b: Vector, b_norm: float) -> Check:
        # Were the ranks' copies of x to drift apart, the residual would be that of none of them.
        return super().check(x if x is None else self._team.from_first(x), b, b_norm)
