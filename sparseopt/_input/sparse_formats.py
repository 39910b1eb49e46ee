"""SciPy's sparse formats to CSR arrays, with every index checked before compiled code reads it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._ext import assembly
from .._ext.scan import Scan, inspect_columns, offsets_rise, usual_arrays
from .._ext.transpose import transposed
from .._matrix import LARGEST_INT32, Compressed
from .._types import Array
from .arguments import contiguous, floating_type

_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)


def _integers(name: str, part: str, array: Any) -> Array:
    array = np.asarray(array)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(f"{name}.{part} must be a one-dimensional array of integers")
    return array


def _index_array(name: str, part: str, array: Any) -> Array:
    array = _integers(name, part, array)
    return contiguous(array, _INT32 if array.dtype == _INT32 else _INT64)


def require_in_range(name: str, indices: Array, bound: int) -> None:
    if len(indices) and not 0 <= indices.min() <= indices.max() < bound:
        at = int(np.argmax((indices < 0) | (indices >= bound)))
        raise ValueError(
            f"{name}[{at}] is {indices[at]}: an index out of the range 0 to {bound - 1}"
        )


def _checked(name: str, indices: Array, bound: int, threads: int) -> tuple[Array, bool]:
    """Indices in range, as int32 where that can hold them; and whether they are known to ascend."""
    if bound <= LARGEST_INT32:
        narrow, ascending = assembly.checked_int32(indices, bound, threads)
        if narrow is not None:
            return narrow, ascending
    require_in_range(name, indices, bound)
    return indices, False


def _structure(name: str, matrix: Any, lines: int) -> tuple[Array, Array]:
    """A private copy of indptr, checked, and the indices that it covers."""
    offsets = _integers(name, "indptr", matrix.indptr).astype(_INT64)
    indices = _index_array(name, "indices", matrix.indices)
    if len(offsets) != lines + 1:
        raise ValueError(f"{name}.indptr has {len(offsets)} entries; the shape needs {lines + 1}")
    if not offsets_rise(offsets):
        raise ValueError(f"{name}.indptr must start at 0 and never decrease")
    if (end := offsets.item(lines)) > len(indices) or end > len(matrix.data):
        raise ValueError(f"{name}.indptr ends at {end}, past the end of indices or data")
    return offsets, indices[:end]


def compressed_lines(name: str, matrix: Any) -> Compressed:
    """The arrays of a CSR matrix, or of a CSC matrix's transpose. Indices are not yet checked."""
    shape = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if usual := usual_arrays(matrix.indptr, matrix.indices, matrix.data, shape[0]):
        return Compressed((int(shape[0]), int(shape[1])), *usual)
    offsets, indices = _structure(name, matrix, shape[0])
    if (values := np.asarray(matrix.data)).ndim != 1:
        raise ValueError(f"{name}.data must be one-dimensional")
    values = contiguous(values[: len(indices)], floating_type(name, values.dtype))
    return Compressed((int(shape[0]), int(shape[1])), offsets, indices, values)


def to_rows(name: str, matrix: Any, threads: int = 1) -> Compressed:
    """CSR arrays of any format. Those of a CSR matrix are its own, with indices not yet checked."""
    if matrix.format == "csr":
        return compressed_lines(name, matrix)
    if matrix.format == "csc":
        transpose = compressed_lines(name, matrix)
        if matrix.shape[0] == matrix.shape[1] and transpose.values.dtype.kind == "f":
            scan = Scan(transpose, True, threads)
            if scan.exactly_symmetric and not scan.out_of_range:
                return transpose
        rows, _ = _checked(f"{name}.indices", transpose.columns, matrix.shape[0], threads)
        return replace(transpose, columns=rows).transposed(threads)
    if matrix.format == "bsr":
        height, width = matrix.blocksize
        _, indices = _structure(name, matrix, matrix.shape[0] // height)
        require_in_range(f"{name}.indices", indices, matrix.shape[1] // width)
    if matrix.format == "lil" and list(map(len, matrix.rows)) != list(map(len, matrix.data)):
        raise ValueError(f"{name}.rows and {name}.data differ in length")
    if matrix.format == "dia" and len(matrix.offsets) != len(matrix.data):
        raise ValueError(f"{name}.offsets and {name}.data differ in length")
    if matrix.format != "coo":
        return compressed_lines(name, matrix.tocsr())
    return _from_triplets(name, matrix, threads)


def _from_triplets(name: str, matrix: Any, threads: int) -> Compressed:
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    row, col = (_index_array(name, axis, getattr(matrix, axis)) for axis in ("row", "col"))
    if not row.shape == col.shape == np.shape(matrix.data):
        raise ValueError(f"{name}.row, {name}.col and {name}.data differ in length")
    row, is_by_rows = _checked(f"{name}.row", row, shape[0], threads)
    col, _ = _checked(f"{name}.col", col, shape[1], threads)
    # Promote first: duplicates of a small integer type would overflow when summed.
    values = contiguous(matrix.data, floating_type(name, matrix.data.dtype))
    if not _suits_our_sort(shape, values):
        return Compressed.from_scipy(sparse.coo_array((values, (row, col)), shape=shape).tocsr())
    if is_by_rows:
        rows = Compressed(shape, assembly.offsets_of(row, shape[0]), col, values)
    else:  # the transpose of a matrix that has a row of entries for each thread
        shares = np.arange(threads + 1, dtype=np.int64) * len(row) // threads
        dealt = Compressed((threads, shape[0]), shares, row, values)
        rows = Compressed(shape, *transposed(dealt, threads, col))
    _, is_sorted = inspect_columns(rows, threads)
    return rows if is_sorted else sorted_and_summed(rows, threads, in_place=not is_by_rows)


def _suits_our_sort(shape: tuple[int, int], values: Array) -> bool:
    return values.dtype.kind == "f" and max(*shape, len(values)) <= LARGEST_INT32


def sorted_and_summed(matrix: Compressed, threads: int, *, in_place: bool = False) -> Compressed:
    """For checked indices."""
    if _suits_our_sort(matrix.shape, matrix.values):
        return Compressed(matrix.shape, *assembly.sorted_rows(matrix.narrowed(), threads, in_place))
    copy = matrix.to_scipy().copy()
    copy.sum_duplicates()
    return Compressed.from_scipy(copy)
