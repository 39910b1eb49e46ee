"""Whether to eliminate the largest fixed effect, and to give dense columns a block."""

import functools

import numpy as np

from .._ext import dense_columns
from .._ext.effects import Effects
from .._matrix import LARGEST_INT32, Compressed
from .._problems.base import vector_memory
from .._problems.least_squares import LeastSquaresProblem
from .._routes import spells
from .._routes.absorption import Absorption, has_even_rows
from .._routes.dense_block import DenseBlock
from .._routes.regression import Absorbing, Elimination, Regression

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
    largest, second = effects.largest(2)
    table = 12 * min(rows * problem.longest_row, matrix.nnz + 2 * rows)  # with its padding
    if _is_worth_absorbing(problem, largest, dense) and fits(memory + table):
        block = DenseBlock(problem, dense, largest, range(cols), threads) if dense else None
        detail = f"an effect of {len(largest):,} levels is"
        second = second if fits(memory + table + spells.BYTES_PER_ROW * rows) else range(0)
        eliminate = functools.partial(Absorption, problem, largest, block, second)
        return Absorbing(Elimination(problem, effects, len(largest), detail, eliminate), block)
    if not dense:
        return None
    block = DenseBlock(problem, dense, largest, largest, threads)
    return Regression(block.inverse(), block, "jacobi", "Jacobi")
