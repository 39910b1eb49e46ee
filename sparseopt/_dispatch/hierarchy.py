"""Whether a sample of rows shows a multilevel model: pupils in classes in schools.

With a ridge, each uneven level of nesting slows an iteration. The Cholesky factor does not fill.
"""

import math

import numpy as np

from .._ext.effects import Effects
from .._matrix import Compressed

_LONGEST_MEAN_ROW = 40
_ROWS_PER_ROOT = 16  # of the columns; then about a hundred pairs of rows share a level
_FEWEST_PAIRS = 30
_LEVELS_SHARE = 0.2  # of the columns
_COMMON_FROM = 0.02  # of the rows; such columns, as of years, only add a border to the factor


def is_nested(matrix: Compressed) -> bool:
    rows, cols = matrix.shape
    if matrix.nnz > _LONGEST_MEAN_ROW * rows:
        return False
    count = min(round(_ROWS_PER_ROOT * math.sqrt(cols)), rows)
    places = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
    return _shares_patterns(matrix.rows_at(places[np.diff(matrix.offsets)[places] > 1]))


def _shares_patterns(sample: Compressed) -> bool:
    """Whether rows with one level of the largest effect have the same columns."""
    (rows, cols), columns = sample.shape, sample.columns
    effect = Effects(sample, 1).largest(1)[0]
    if len(effect) < _LEVELS_SHARE * cols:
        return False
    owners = np.repeat(np.arange(rows), np.diff(sample.offsets))
    is_rare = np.bincount(columns)[columns] < _COMMON_FROM * rows
    marks = np.bincount(owners, np.sqrt(columns + 0.5) * is_rare, rows)
    is_level = (effect.start <= columns) & (columns < effect.stop)
    order = np.argsort(levels := columns[is_level])
    is_pair = np.diff(levels[order]) == 0
    differences = np.diff(marks[owners[is_level][order]])[is_pair]
    return len(differences) >= _FEWEST_PAIRS and not differences.any()
