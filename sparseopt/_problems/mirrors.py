"""What a few entries, and whether their mirror images are stored, tell of a square matrix."""

import numpy as np

from .._matrix import Compressed
from .._types import Vector

_SAMPLED_FROM, _SAMPLED_ROWS = 200_000, 8  # nonzeros
_SAMPLED_ENTRIES = 50
_GOLDEN = 0.6180339887  # whose multiples spread evenly, and match no period


def has_one_way_entry(A: Compressed, diagonal: Vector) -> bool:
    """Whether a few rows show a sizeable entry whose mirror image is not even stored, and not
    because its row fixes an unknown. No rounding or scaling explains that."""
    for sample in range(_SAMPLED_ROWS if A.nnz >= _SAMPLED_FROM else 0):
        row = int(A.shape[0] * (sample * _GOLDEN % 1))
        for place in A.offsets[row], A.offsets[row + 1] - 1:
            if not A.offsets[row] <= place < A.offsets[row + 1]:
                continue
            column, size = A.columns[place], abs(float(A.values[place]))
            theirs = slice(A.offsets[column], A.offsets[column + 1])
            is_sizeable = size > 1e-3 * max(abs(diagonal[row]), abs(diagonal[column]))
            if (
                is_sizeable
                and row not in A.columns[theirs]
                and np.count_nonzero(A.values[theirs]) > 1
            ):
                return True
    return False


def mirrored_share(A: Compressed) -> float:
    """Of a sample of the entries off the diagonal, those whose mirror image is stored."""
    places = (A.nnz * (np.arange(_SAMPLED_ENTRIES if A.nnz else 0) * _GOLDEN % 1)).astype(np.int64)
    rows, columns = np.searchsorted(A.offsets, places, "right") - 1, A.columns[places]
    found = [
        row in A.columns[A.offsets[column] : A.offsets[column + 1]]
        for row, column in zip(rows, columns, strict=True)
        if row != column
    ]
    return sum(found) / max(len(found), 1)
