"""SciPy's sparse formats to CSR arrays, with every index checked before compiled code reads it."""

from typing import Any

import numpy as np
from scipy import sparse

from .._ext.scan import Scan, offsets_rise, usual_arrays
from .._matrix import Compressed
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
        require_in_range(f"{name}.indices", transpose.columns, matrix.shape[0])
        return transpose.transposed(threads)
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
    row, col = (_index_array(name, axis, getattr(matrix, axis)) for axis in ("row", "col"))
    if not row.shape == col.shape == np.shape(matrix.data):
        raise ValueError(f"{name}.row, {name}.col and {name}.data differ in length")
    require_in_range(f"{name}.row", row, matrix.shape[0])
    require_in_range(f"{name}.col", col, matrix.shape[1])
    # Promote first: duplicates of a small integer type would overflow when summed.
    values = np.asarray(matrix.data, floating_type(name, matrix.data.dtype))
    return Compressed.from_scipy(sparse.coo_array((values, (row, col)), shape=matrix.shape).tocsr())


def sorted_and_summed(matrix: Compressed) -> Compressed:
    copy = matrix.to_scipy().copy()
    copy.sum_duplicates()
    return Compressed.from_scipy(copy)
