"""A matrix that some order of its unknowns makes block triangular, as time steps and flows do.

Only the blocks on its diagonal need a factor, however much A + A' would fill.
"""

from typing import NamedTuple

import numpy as np

from .._blas import blas_threads
from .._ext.block_substitution import BlockSubstitution
from .._ext.components import strong_components
from .._matrix import Compressed
from .._types import Array, Vector, VectorMap

_FROM = 200  # unknowns
_LARGEST_BLOCK = 1000
_FEWEST_BLOCKS = 4
_SAMPLED_ROWS = 5


class BlockTriangular(NamedTuple):
    order: Array
    starts: Array
    largest: int
    entries: float  # of the dense factors
    flops: float

    @property
    def name(self) -> str:
        return "substitution" if self.largest == 1 else "block substitution"

    def inverse(self, A: Compressed, diagonal: Vector) -> VectorMap:
        with blas_threads(1, self.flops):
            return BlockSubstitution(A.standard(), diagonal, self.order, self.starts).solve


def _reads_later_unknowns(A: Compressed) -> bool:
    """A search that starts from the end then meets the rows in turn."""
    rows = range(A.shape[0] // (2 * _SAMPLED_ROWS), A.shape[0], A.shape[0] // _SAMPLED_ROWS)
    later = [row < A.columns[A.offsets[row + 1] - 1] for row in rows if A.offsets[row + 1]]
    return bool(2 * sum(later) > _SAMPLED_ROWS)


def block_triangular(A: Compressed) -> BlockTriangular | None:
    """The search ends at the first large block, so most other matrices cost next to nothing."""
    if (size := A.shape[0]) < _FROM:
        return None
    largest = min(size // _FEWEST_BLOCKS, _LARGEST_BLOCK)
    if (found := strong_components(A, largest, _reads_later_unknowns(A))) is None:
        return None
    if len(found[1]) > size:
        return BlockTriangular(*found, 1, 0.0, 0.0)
    sizes = np.diff(found[1]).astype(np.float64)
    return BlockTriangular(*found, int(sizes.max()), np.sum(sizes**2), 2 / 3 * np.sum(sizes**3))
