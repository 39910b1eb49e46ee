"""Jacobi for the matrices of regressions: with dense covariates, a large fixed effect, or both."""

from collections.abc import Sequence

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext import dense_columns
from .._ext.effects import Effects
from .._ext.operators import Operator
from .._lazy import lazy
from .._matrix import LARGEST_INT32, Compressed
from .._problems.base import vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .absorption import AbsorbedKrylov, Absorption, has_even_rows
from .common_shifts import CommonShifts
from .dense_block import DenseBlock
from .iterative import Iterative
from .network import Network, NetworkFactor, beside_jacobi

_SAMPLED_ROWS = 200
_SAMPLED_ENTRIES = 4000
# An effect is eliminated if it has this share of the columns, and rows have few others.
_ABSORBED_SHARE = 1 / 3
# Uneven rows gain less: there must be this many for each column, and they must be this short.
_ROWS_PER_COLUMN = 3
_LONGEST_MEAN_ROW = 16
_ROWS_WITH_A_LEVEL = 0.8
# With no more other columns than this, Jacobi is quick or else the complete factor hardly fills.
_FEW_COLUMNS = 200
_MOST_NETWORKS = 7
_FEWEST_LEVELS = 20  # of a network; fewer cost at most as many steps


class Regression(Iterative):
    """With an exact block for the dense columns, if there are any."""

    def __init__(
        self, M: Operator | None, block: DenseBlock | None, label: str, detail: str
    ) -> None:
        self.block = block
        if block is not None:
            count = len(block.dense)
            detail += f" and an exact block for {count} dense column{'s' * (count > 1)}"
        super().__init__("normal_cg", M, label, detail)

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        if self.block is not None:
            seen = self.block.least_singular_value
            run.least_singular_value = min(run.least_singular_value, seen)
        return super().attempt(run, watch)


class Absorbing(Regression):
    """With the largest effect eliminated. `factors` serve some of the others."""

    def __init__(
        self,
        problem: LeastSquaresProblem,
        effects: Effects,
        largest: range,
        block: DenseBlock | None,
        factors: Sequence[NetworkFactor] = (),
    ) -> None:
        self._problem, self._effects, self._largest = problem, effects, largest
        self._factors, self.factor_entries = factors, sum(each.entries for each in factors)
        detail = ", ".join(each.detail for each in factors) or "Jacobi"
        super().__init__(None, block, "ichol" if factors else "jacobi", detail)
        self.description += f", once an effect of {len(largest):,} levels is eliminated"
        self.can_batch = False

    @lazy
    def _absorption(self) -> Absorption:
        return Absorption(self._problem, self._largest, self.block)

    @lazy
    def _shifts(self) -> CommonShifts:
        return CommonShifts(self._problem, self._absorption, self._effects)

    @lazy
    def networks(self) -> list[Network]:
        """Of the other effects, for as long as they may still be factored."""
        dense = [] if self.block is None else self.block.dense.tolist()
        return [
            Network(self._absorption, effect, self._problem.resources)
            for effect in self._effects.largest(1 + _MOST_NETWORKS)[1:]
            if len(effect) >= _FEWEST_LEVELS and not any(column in effect for column in dense)
        ]

    def with_factors(self, further: Sequence[NetworkFactor]) -> "Absorbing":
        factors = [*self._factors, *further]
        route = Absorbing(self._problem, self._effects, self._largest, self.block, factors)
        route._absorption, route._shifts = self._absorption, self._shifts
        route.networks = self.networks
        return route

    def _krylov(self, run: Run, watch: Watch | None) -> Krylov:
        run.in_row_space = False
        M = self._shifts.added_to(beside_jacobi(self._absorption.jacobi, self._factors))
        return AbsorbedKrylov(run, self._absorption, M, watch)


def _is_an_uneven_panel(matrix: Compressed, effect: range, dense_count: int) -> bool:
    """With many short rows, most of which have a level."""
    rows, cols = matrix.shape
    if rows < _ROWS_PER_COLUMN * cols or matrix.nnz > (_LONGEST_MEAN_ROW + dense_count) * rows:
        return False
    sample = matrix.columns[np.random.default_rng(0).integers(matrix.nnz, size=_SAMPLED_ENTRIES)]
    share = np.mean((effect.start <= sample) & (sample < effect.stop))
    return bool(share * matrix.nnz > _ROWS_WITH_A_LEVEL * rows)


def _is_worth_absorbing(problem: LeastSquaresProblem, effect: range, dense: list[int]) -> bool:
    matrix, cols = problem.matrix, problem.shape[1]
    assert matrix is not None
    return (
        _ABSORBED_SHARE * cols <= len(effect) < cols - len(dense) - _FEW_COLUMNS
        and not any(column in effect for column in dense)
        and (has_even_rows(problem, len(dense)) or _is_an_uneven_panel(matrix, effect, len(dense)))
    )


def regression_route(problem: LeastSquaresProblem) -> Regression | None:
    """None where A has no dense columns and no large effect, or they would not pay or fit."""
    matrix, (rows, cols) = problem.matrix, problem.shape
    if matrix is None or not cols <= rows <= LARGEST_INT32 // 2:
        return None
    dense, fits = dense_columns.find(matrix), problem.resources.memory.fits
    threads = min(problem.threads, matrix.nnz // (2 * cols * max(len(dense), 1)))  # each has a copy
    memory = vector_memory(rows, cols, matrix.nnz) + 8 * (threads + 4) * cols * len(dense)
    memory += 8 * matrix.nnz * (matrix.values.itemsize == 4)  # the set-up reads float64
    if not (threads and len(dense) <= min(dense_columns.MOST_COLUMNS, cols // 2) and fits(memory)):
        dense = []
    if not dense:  # a sample rules most matrices out
        sampled = Effects(matrix, 1, rows // _SAMPLED_ROWS | 1).largest(1)[0]
        if not _is_worth_absorbing(problem, sampled, dense):
            return None
    effects = Effects(matrix, problem.threads)
    largest = effects.largest(1)[0]
    table = 12 * min(rows * problem.longest_row, matrix.nnz + 2 * rows)  # with its padding
    if _is_worth_absorbing(problem, largest, dense) and fits(memory + table):
        block = DenseBlock(problem, dense, largest, range(cols), threads) if dense else None
        return Absorbing(problem, effects, largest, block)
    if not dense:
        return None
    block = DenseBlock(problem, dense, largest, largest, threads)
    return Regression(block.inverse(), block, "jacobi", "Jacobi")
