"""Any accepted matrix as checked real CSR arrays, or as a pair of real functions.

Complex problems are solved as real ones of twice the size: a + ib becomes [[a, -b], [b, a]], and
a vector interleaves its real and imaginary parts. Norms, and so the accuracy rule, carry over.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._ext.complex_form import doubled
from .._ext.scan import Scan, inspect_columns
from .._matrix import LARGEST_INT32, Compressed
from .._types import Array, MatrixLike, Vector, VectorMap
from . import arguments, sparse_formats


@dataclass(frozen=True)
class Functions:
    """A matrix known only by its products."""

    shape: tuple[int, int]
    forward: VectorMap
    adjoint: VectorMap
    single: bool

    def with_scaled_rows(self, rows: Array, factors: Vector) -> "Functions":
        def scaled(y: Array) -> Array:
            y = np.array(y, np.result_type(y, np.float32))
            y[rows] *= factors
            return y

        return replace(
            self,
            forward=lambda x: scaled(self.forward(x)),
            adjoint=lambda y: self.adjoint(scaled(y)),
        )


@dataclass
class Input:
    """A matrix as the caller gave it: its shape and type, and its entries or its products."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    content: Compressed | LinearOperator


def is_operator(value: object) -> bool:
    return hasattr(value, "shape") and hasattr(value, "matvec")


def read(name: str, value: MatrixLike, *, copy: bool = False, threads: int = 1) -> Input:
    """With `copy`, later changes to the caller's arrays do not reach the result."""
    if is_operator(value):
        operator = aslinearoperator(value)
        rows, cols = operator.shape
        dtype = arguments.floating_type(name, np.dtype(operator.dtype))
        return Input((int(rows), int(cols)), dtype, operator)
    if not (is_sparse := sparse.issparse(value)):
        value = arguments.dense(name, value)
    if value.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional; got shape {value.shape}")
    matrix = sparse_formats.to_rows(name, value, threads) if is_sparse else _from_dense(value)
    if copy:
        matrix = replace(matrix, columns=matrix.columns.copy(), values=matrix.values.copy())
    return Input(matrix.shape, matrix.values.dtype, matrix)


def read_replacement(value: MatrixLike, shape: tuple[int, int], threads: int) -> Input:
    given = read("A", value, copy=True, threads=threads)
    if given.shape != shape:
        raise ValueError(f"A must keep its shape {shape} in an update; got {given.shape}")
    return given


def _from_dense(array: Array) -> Compressed:
    rows, cols = array.shape
    columns = np.arange(cols, dtype=np.int32 if cols <= LARGEST_INT32 else np.int64)
    stored = array != 0
    lengths = np.count_nonzero(stored, axis=1)
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if offsets[-1] == array.size:
        return Compressed((rows, cols), offsets, np.tile(columns, rows), array.ravel())
    return Compressed(
        (rows, cols), offsets, np.broadcast_to(columns, array.shape)[stored], array[stored]
    )


def real_form(name: str, given: Input, *, as_complex: bool) -> Compressed | Functions:
    """The real matrix to solve with; `as_complex` doubles it, as complex vectors need."""
    matrix = given.content
    if isinstance(matrix, LinearOperator):
        size = 2 if as_complex else 1
        return Functions(
            (size * given.shape[0], size * given.shape[1]),
            _real_function(name, matrix.matvec, given.dtype, as_complex),
            _real_function(name, matrix.rmatvec, given.dtype, as_complex),
            given.dtype in (np.float32, np.complex64),
        )
    if not as_complex:
        return matrix
    sparse_formats.require_in_range(f"{name}.indices", matrix.columns, matrix.shape[1])
    require_finite(name, matrix)
    return doubled(matrix)


def _real_function(name: str, product: Any, dtype: np.dtype[Any], as_complex: bool) -> VectorMap:
    def checked(x: Array) -> Array:
        y = np.asarray(product(x)).reshape(-1)
        if y.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"{name} returned complex values, but its dtype is {dtype}")
        return y

    def interleaved(x: Array) -> Array:
        if dtype.kind == "c":
            y = checked(x.view(np.complex64 if x.dtype == np.float32 else np.complex128))
            return np.stack([y.real, y.imag], axis=1).reshape(-1)
        parts = [checked(x[start::2].copy()).copy() for start in (0, 1)]
        return np.stack(parts, axis=1).reshape(-1)

    return interleaved if as_complex else checked


def scanned(
    name: str, matrix: Compressed, *, square: bool, threads: int
) -> tuple[Compressed, Scan]:
    """The matrix with indices checked, rows sorted and duplicates summed; and facts about it."""
    scan = Scan(matrix, square, threads)
    if scan.out_of_range:
        sparse_formats.require_in_range(f"{name}.indices", matrix.columns, matrix.shape[1])
    if scan.unsorted:
        matrix = sparse_formats.sorted_and_summed(matrix, threads)
        scan = Scan(matrix, square, threads)
    return matrix, scan


def ready_for_products(name: str, matrix: Compressed, threads: int) -> Compressed:
    """As `scanned`, where no facts are needed; and narrowed."""
    in_range, is_sorted = inspect_columns(matrix, threads)
    if not in_range:
        sparse_formats.require_in_range(f"{name}.indices", matrix.columns, matrix.shape[1])
    return (matrix if is_sorted else sparse_formats.sorted_and_summed(matrix, threads)).narrowed()


def diagonal(name: str, matrix: Compressed) -> Array:
    sparse_formats.require_in_range(f"{name}.indices", matrix.columns, matrix.shape[1])
    require_finite(name, matrix)
    return matrix.to_scipy().diagonal()


def require_finite(name: str, matrix: Compressed) -> None:
    finite = np.isfinite(matrix.values)
    if not finite.all():
        at = int(np.argmin(finite))
        row = int(np.searchsorted(matrix.offsets, at, side="right")) - 1
        raise ValueError(
            f"{name} must be finite; {name}[{row}, {matrix.columns[at]}] is {matrix.values[at]}"
        )
