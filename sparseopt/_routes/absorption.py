"""CGLS with the largest effect eliminated exactly, as the within transformation of a panel does.

With A = [E B] and D = E'E diagonal, CG runs on the Schur complement B'B - B'E D^-1 E'B alone. That
halves the steps of a two-way design, and its own diagonal, which is far below B'B's for a firm
whose workers seldom leave, often halves them again.
"""

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext import links
from .._ext.absorbed import Absorbed
from .._ext.arrow import PlusArrow
from .._ext.cg import NormalCG
from .._ext.iteration import Iteration
from .._ext.level_rows import LevelRows
from .._ext.operators import Diagonal, Normal, Operator
from .._ext.vectors import inner, reciprocals
from .._matrix import Compressed
from .._problems.base import Check, held
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector
from .dense_block import CERTAIN, DenseBlock

# An eigenvalue of the dense block below this has lost too many digits to the forming of it.
_MEASURED_BELOW = 1e-5

# The Schur complement is a difference, so its null vectors are inexact, the more so in the formed
# rows of dense columns. These are shares of the first gradient.
_CYCLE_FLOOR, _CYCLE_FLOOR_WITH_BLOCK = 1e-12, 1e-11
_NOISE_BELOW = 1e-8  # at the most

_MOST_EFFECTS = 8
_MOST_PADDING = 2  # of a row, on average


def has_even_rows(problem: LeastSquaresProblem, dense_columns: int) -> bool:
    """Whether they are short, and may be padded to one length."""
    mean = problem.nonzeros / problem.shape[0]
    return problem.longest_row <= min(_MOST_EFFECTS + dense_columns, mean + _MOST_PADDING)


class Absorption:
    """The Schur complement `matrix`, whose dense rows and columns alone are formed.

    In the places of the dense columns, its unknowns are multiples of their block's eigenvectors.
    """

    matrix: Operator
    direction: Vector  # of the latest iteration, which keeps it up to date

    def __init__(
        self, problem: LeastSquaresProblem, effect: range, block: DenseBlock | None
    ) -> None:
        assert problem.matrix is not None
        self.levels, self._block, threads = slice(effect.start, effect.stop), block, problem.threads
        self._level_weights = problem.weights.entries[self.levels]
        dense = np.empty(0, np.intp) if block is None else block.dense
        self._places = places = np.array([*map(self.place, dense.tolist())], np.intp)
        pads = has_even_rows(problem, len(dense))
        self._rows = LevelRows(problem.matrix.in_float64(), effect, dense, threads, pads)
        self.matrix = self._sparse = Absorbed(self._rows, self._level_weights, threads)
        squares = self._others(problem.squared_scale)
        self._is_free = squares > 0  # and not dense
        squares[places], self._is_free[places] = 1.0, False
        left = squares - self._sparse.explained()
        self.diagonal = np.where(left > CERTAIN * squares, left, squares + (squares == 0))
        self.weights = Diagonal(reciprocals(squares), threads)
        rows = np.empty((0, len(squares)))
        if block is not None:
            self.diagonal[places] = np.where(block.is_resolved, block.values, 1.0)
            rows = self._dense_rows(problem, block)
        if block is not None or problem.damp:
            damping = 0 * squares if problem.damping is None else self._others(problem.damping) ** 2
            damping[places] = 0.0  # their rows hold it
            self.matrix = PlusArrow(self._sparse, damping, places, rows)
        self.jacobi = Diagonal(1 / self.diagonal, threads)
        self.cycle_floor = _CYCLE_FLOOR if block is None else _CYCLE_FLOOR_WITH_BLOCK

    def place(self, column: int) -> int:
        """Of one of the problem's columns, among those that are left."""
        return column - len(self._level_weights) * (column >= self.levels.stop)

    def constant_on(self, columns: range) -> Vector:
        """1 for those of the problem's columns that are left as they were."""
        whole = np.zeros(len(self.diagonal) + len(self._level_weights))
        whole[columns.start : columns.stop] = 1.0
        return self._others(whole) * self._is_free

    def _others(self, array: Array) -> Array:
        return np.concatenate([array[: self.levels.start], array[self.levels.stop :]])

    def _dense_rows(self, problem: LeastSquaresProblem, block: DenseBlock) -> Array:
        """Of the Schur complement, as `PlusArrow` takes them."""
        rows = self._others(block.couplings).T - [self._sparse.couple(fit) for fit in block.fits]
        rows = np.einsum("ij,jk", block.vectors, rows, order="C")
        rows[:, self._places] = np.diag(block.values)
        normal = Normal(problem.operator)
        for k in np.flatnonzero(block.values < _MEASURED_BELOW).tolist():
            rows[k] = self.reduced(normal.multiply(block.direction(k)))[1]
        # Of two rows that meet, the weaker has the smaller errors.
        within = rows[:, self._places]
        rows[:, self._places] = np.triu(within) - np.diag(within.diagonal() / 2)
        return rows

    def movers(self, effect: range) -> Compressed:
        """C, where the block of the columns `effect` of `matrix` is -C'C off its diagonal."""
        offsets, columns, values = links.movers(self._rows, self._level_weights, effect)
        return Compressed((len(offsets) - 1, len(effect)), offsets, columns, values)

    def reduced(self, gradient: Vector) -> tuple[Vector, Vector]:
        """The best correction to the levels alone, and the gradient that it leaves."""
        levels = self._level_weights * gradient[self.levels]
        left = self._others(gradient) - self._sparse.couple(levels)
        if (block := self._block) is not None:
            dense = left[self._places] - np.einsum("ij,j", block.fits, gradient[self.levels])
            left[self._places] = np.einsum("ij,j", block.vectors, dense)
        return levels, left

    def completed(self, x: Vector) -> Vector:
        """In the problem's columns, with the levels that go with it."""
        first = self.levels.start
        whole = np.concatenate([x[:first], self._sparse.fit(x), x[first:]])
        if (block := self._block) is not None:
            whole[block.dense] = dense = np.einsum("i,ij", x[self._places], block.vectors)
            whole[self.levels] -= np.einsum("i,ij", dense, block.fits)
        return whole


class _AbsorbedCG(NormalCG):
    """Starts with the levels fitted, and reports in all of the problem's columns."""

    has_own_matrix = True

    def __init__(
        self, absorption: Absorption, M: Operator, residual: float, gradient: Vector
    ) -> None:
        self._absorption, (self._fitted, left) = absorption, absorption.reduced(gradient)
        gain = inner(self._fitted, gradient[absorption.levels])
        super().__init__(absorption.matrix, M, residual, left, absorption.weights, gain)
        absorption.direction, self.noise = self.direction, _NOISE_BELOW**2 * self.rho

    def iterate(self) -> Array:
        x = self._absorption.completed(self.x)
        x[self._absorption.levels] += self._fitted
        return x


class AbsorbedKrylov(Krylov):
    _M: Operator

    def __init__(self, run: Run, absorption: Absorption, M: Operator, watch: Watch | None) -> None:
        self._absorption = absorption
        super().__init__(run, "normal_cg", M, watch)
        self._single, self._cycle_floor = False, absorption.cycle_floor

    def _start(self, origin: Check, unit: float) -> Iteration:
        return _AbsorbedCG(self._absorption, self._M, origin.residual_norm, held(origin.gradient))
