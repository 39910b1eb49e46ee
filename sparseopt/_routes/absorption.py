"""The largest effect eliminated exactly, as the within transformation of a panel does."""

import math

import numpy as np

from .._ext import links
from .._ext.absorbed import Absorbed
from .._ext.arrow import PlusArrow
from .._ext.level_rows import LevelRows
from .._ext.operators import Normal
from .._matrix import Compressed
from .._problems.least_squares import LeastSquaresProblem
from .._types import Array, Vector
from . import faint_ties
from .dense_block import DenseBlock
from .iterative import Iterative
from .schur import SchurComplement
from .spells import spells_that_pay

# An eigenvalue of the dense block below this has lost too many digits to the forming of it.
_MEASURED_BELOW = 1e-5

_CYCLE_FLOOR_WITH_BLOCK = 1e-11  # formed rows are less exact

_MARGIN = 2.0  # several faint ties in a row make a smaller singular value than any one

_MOST_EFFECTS = 8
_MOST_PADDING = 2  # of a row, on average


def has_even_rows(problem: LeastSquaresProblem, dense_columns: int) -> bool:
    """Whether they are short, and may be padded to one length."""
    mean = problem.nonzeros / problem.shape[0]
    return problem.longest_row <= min(_MOST_EFFECTS + dense_columns, mean + _MOST_PADDING)


class Absorption(SchurComplement):
    """Its dense rows and columns are formed, and the rest where `Spells` of a `second` effect pay.

    In the places of the dense columns, its unknowns are multiples of their block's eigenvectors.
    """

    levels: slice

    def __init__(
        self,
        problem: LeastSquaresProblem,
        effect: range,
        block: DenseBlock | None,
        second: range = range(0),
    ) -> None:
        assert problem.matrix is not None
        self._block, threads = block, problem.threads
        kept = np.arange(problem.shape[1] - len(effect), dtype=np.int32)
        kept[effect.start :] += len(effect)
        super().__init__(slice(effect.start, effect.stop), kept, threads)
        self._level_weights = problem.weights.entries[self.levels]
        dense = np.empty(0, np.intp) if block is None else block.dense
        self._places = places = kept.searchsorted(dense)
        pads = has_even_rows(problem, len(dense))
        self._rows = LevelRows(problem.matrix.in_float64(), effect, dense, threads, pads)
        self.matrix = self._sparse = Absorbed(self._rows, self._level_weights, threads)
        self._spells = spells = spells_that_pay(
            self._rows, self._level_weights, self.places(second), places, threads
        )
        if second and faint_ties.FAINT_FROM < self._rows.spread < math.inf:
            least = faint_ties.least_singular_value(problem, effect, second) / _MARGIN
            self.least_singular_value = least if least < Iterative.blind_below else math.inf
        squares = self._others(problem.squared_scale)
        squares[places] = 1.0
        damping = 0 * squares if problem.damping is None else self._others(problem.damping) ** 2
        damping[places] = 0.0  # their rows hold it
        if spells is None:
            self._set_diagonal(squares, squares - self._sparse.explained())
        else:
            self._set_diagonal(squares, spells.unexplained + damping)
        self.is_free[places] = False
        rows = np.empty((0, len(squares)))
        if block is not None:
            self.diagonal[places] = np.where(block.is_resolved, block.values, 1.0)
            rows, self.cycle_floor = self._dense_rows(problem, block), _CYCLE_FLOOR_WITH_BLOCK
        if spells is not None:
            places = np.concatenate([places, spells.others])
            rows = np.concatenate([rows, spells.rows]) if len(rows) else spells.rows
            self.matrix = PlusArrow(spells.crossing, damping + spells.entries, places, rows, -1.0)
            # A slight ridge gives each connected set a tiny singular value, which no steps outlast.
            self.step_share = spells.share if problem.has_firm_damp or not problem.damp else 1.0
        elif block is not None or problem.damp:
            self.matrix = PlusArrow(self._sparse, damping, places, rows)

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

    def movers(self, places: range) -> Compressed:
        if self._spells is not None and places == self._spells.places:
            return self._spells.movers()
        offsets, columns, values = links.movers(self._rows, self._level_weights, places)
        return Compressed((len(offsets) - 1, len(places)), offsets, columns, values)

    def reduced(self, gradient: Vector) -> tuple[Vector, Vector]:
        levels = self._level_weights * gradient[self.levels]
        left = self._others(gradient) - self._sparse.couple(levels)
        if (block := self._block) is not None:
            dense = left[self._places] - np.einsum("ij,j", block.fits, gradient[self.levels])
            left[self._places] = np.einsum("ij,j", block.vectors, dense)
        return levels, left

    def completed(self, x: Vector) -> Vector:
        first = self.levels.start
        whole = np.concatenate([x[:first], self._sparse.fit(x), x[first:]])
        if (block := self._block) is not None:
            whole[block.dense] = dense = np.einsum("i,ij", x[self._places], block.vectors)
            whole[self.levels] -= np.einsum("i,ij", dense, block.fits)
        return whole
