"""CGLS with some columns E of A = [E B] eliminated exactly.

CG runs on the Schur complement B'B - B'E (E'E)^-1 E'B alone. That halves the steps of a two-way
design, and its own diagonal, which is far below B'B's for a firm whose workers seldom leave, often
halves them again.
"""

import abc
import math

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext.cg import NormalCG
from .._ext.group_blocks import Groups
from .._ext.iteration import Iteration
from .._ext.operators import Diagonal, Operator
from .._ext.vectors import inner, reciprocals
from .._lazy import lazy
from .._matrix import Compressed
from .._problems.base import Check, held
from .._types import Array, Vector
from .dense_block import CERTAIN

_NOISE_BELOW = 1e-8  # of the first gradient, at the most


class SchurComplement(abc.ABC):
    """`levels` are the problem's columns in E, and `kept` those in B, in ascending order."""

    matrix: Operator
    is_free: Array  # whether each kept column has entries, and is left as it was
    direction: Vector  # of the latest iteration, which keeps it up to date
    # It is a difference, so its null vectors are inexact by this share of the first gradient.
    cycle_floor = 1e-12
    step_share = 1.0  # of the work of a product that reads every row
    least_singular_value = math.inf  # of E, among those that may hide a large error in x

    def __init__(self, levels: slice | Array, kept: Array, threads: int) -> None:
        self.levels, self.kept, self._threads = levels, kept, threads

    def _set_diagonal(self, squares: Vector, unexplained: Vector) -> None:
        self.is_free, self.unexplained = squares > 0, unexplained
        is_certain = self.unexplained > CERTAIN * squares
        self.diagonal = np.where(is_certain, self.unexplained, squares + (squares == 0))
        self.weights = Diagonal(reciprocals(squares), self._threads)

    @lazy
    def jacobi(self) -> Diagonal:
        return Diagonal(1 / self.diagonal, self._threads)

    def places(self, columns: range) -> range:
        """Of those of the problem's columns that are kept."""
        return range(*self.kept.searchsorted(np.array([columns.start, columns.stop], np.int32)))

    def constant_on(self, columns: range) -> Vector:
        """1 for those of the problem's columns that are left as they were."""
        places, constant = self.places(columns), np.zeros(len(self.kept))
        constant[places.start : places.stop] = self.is_free[places.start : places.stop]
        return constant

    def explained_products(self, groups: Groups) -> Vector:
        """What those of B'B lose in `matrix`."""
        places = np.arange(len(self.kept), dtype=np.int32)
        return groups.products(self.movers(range(len(places))), places, self._threads)

    @abc.abstractmethod
    def movers(self, places: range) -> Compressed:
        """C, where that block of `matrix` differs from B'B's by -C'C off its diagonal."""

    @abc.abstractmethod
    def reduced(self, gradient: Vector) -> tuple[Vector, Vector]:
        """The best correction to the levels alone, and the gradient that it leaves."""

    @abc.abstractmethod
    def completed(self, x: Vector) -> Vector:
        """In the problem's columns, with the levels that go with it."""


class _AbsorbedCG(NormalCG):
    """Starts with the levels fitted, and reports in all of the problem's columns."""

    has_own_matrix = True

    def __init__(
        self, schur: SchurComplement, M: Operator, residual: float, gradient: Vector
    ) -> None:
        self._schur, (self._fitted, left) = schur, schur.reduced(gradient)
        gain = inner(self._fitted, gradient[schur.levels])
        super().__init__(schur.matrix, M, residual, left, schur.weights, gain)
        schur.direction, self.noise = self.direction, _NOISE_BELOW**2 * self.rho

    def iterate(self) -> Array:
        x = self._schur.completed(self.x)
        x[self._schur.levels] += self._fitted
        return x


class AbsorbedKrylov(Krylov):
    _M: Operator

    def __init__(self, run: Run, schur: SchurComplement, M: Operator, watch: Watch | None) -> None:
        self._schur = schur
        super().__init__(run, "normal_cg", M, watch)
        self._single, self._cycle_floor = False, schur.cycle_floor

    def _start(self, origin: Check, unit: float) -> Iteration:
        return _AbsorbedCG(self._schur, self._M, origin.residual_norm, held(origin.gradient))
