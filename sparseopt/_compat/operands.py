"""SciPy-style arguments as compiled operators and vectors.

Whatever the engine does not cover is `Uncovered`, and goes to SciPy as it came. That includes
invalid arguments, so that SciPy's own exception is raised.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._ext.csr import CsrOperator
from .._ext.iteration import Iteration, Stop
from .._ext.operators import Operator, PythonOperator
from .._ext.vectors import inner
from .._input import matrices, sparse_formats
from .._preconditioner_api import compiled_if_ours
from .._types import Array, MatrixLike, Vector

# Nonzeros read between returns to Python, where Ctrl-C is noticed.
_WORK_PER_SLICE = 4e7

# A run that ends within this many steps does not repay repacking A.
_EARLY_STEPS = 6


class Uncovered(Exception):
    """Input for SciPy to handle, or to refuse. The text says what it is."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Uncovered(otherwise)


def is_real(*values: object) -> bool:
    return all(isinstance(value, float | numbers.Real) and math.isfinite(value) for value in values)


def step_limit(name: str, given: Any, default: int) -> int:
    require(
        given is None or (isinstance(given, numbers.Integral) and int(given) > 0),
        f"{name} must be a positive integer",
    )
    return default if given is None else int(given)


def real_dtype(name: str, value: MatrixLike) -> np.dtype[Any]:
    dtype = getattr(value, "dtype", None)
    require(
        isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.char not in "eg",
        f"{name} must be real",
    )
    return np.dtype(dtype)


def vector(name: str, value: MatrixLike, size: int, dtype: type) -> Array:
    """A private copy, finite and of moderate size."""
    array = np.asanyarray(value)
    real_dtype(name, array)
    plain = type(array) is np.ndarray
    require(
        plain and array.shape in ((size,), (size, 1)), f"{name} must be a vector of length {size}"
    )
    array = array.astype(dtype).reshape(-1)
    require(math.isfinite(inner(array, array)), f"{name} must be finite")
    return array


class Operand(NamedTuple):
    operator: Operator
    nonzeros: int
    column_squares: Vector | None = None


def operand(
    name: str, value: MatrixLike, dtype: type, threads: int, *, adjoint: bool = False
) -> Operand:
    """`adjoint` says that products with the transpose are needed too."""
    real_dtype(name, value)
    require(len(getattr(value, "shape", ())) == 2 and min(value.shape), f"{name} must be a matrix")
    single = dtype is np.float32
    if sparse.issparse(value):
        matrix = sparse_formats.to_rows(name, value, threads)
        if adjoint:
            matrix, scan = matrices.scanned(name, matrix, square=False, threads=threads)
            return Operand(CsrOperator(matrix.narrowed(), threads), matrix.nnz, scan.diagonal)
        require(matrix.shape[0] == matrix.shape[1], f"{name} must be square")
        matrix = matrices.ready_for_products(name, matrix, threads)
        operator = CsrOperator(matrix, threads, buffered=False)
        require(operator.takes_single or not single, f"{name} is more precise than b")
        return Operand(operator, matrix.nnz)
    ours = None if single else compiled_if_ours(value)
    if ours is not None:
        return Operand(ours, 0)
    if isinstance(value, np.ndarray):
        dense = np.asarray(value)
        squares = np.einsum("ij,ij->j", dense, dense, dtype=np.float64) if adjoint else None
        return Operand(
            PythonOperator(dense.shape, dense.dot, dense.T.dot, single), dense.size, squares
        )
    require(matrices.is_operator(value), f"{name} must be a matrix or a LinearOperator")
    given = aslinearoperator(value)

    def real(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def checked(x: Array) -> Array:
            y = np.asarray(product(x)).reshape(-1)
            require(y.dtype.kind != "c", f"{name} returned complex values")
            return y

        return checked

    shape = (int(given.shape[0]), int(given.shape[1]))
    return Operand(PythonOperator(shape, real(given.matvec), real(given.rmatvec), single), 0)


def drive(
    iteration: Iteration, A: Operand, limit: int, after_step: Callable[[], object] | None
) -> None:
    """Run until the iteration stops by itself or has taken `limit` steps in all."""
    work = A.nonzeros + A.operator.rows + A.operator.cols
    stride = 1 if after_step else max(1, min(1000, int(_WORK_PER_SLICE / work)))
    while iteration.steps < limit and iteration.stop == Stop.RUNNING:
        early = iteration.steps < _EARLY_STEPS
        if not early:
            A.operator.expect_many_products()
        until = min(limit, _EARLY_STEPS) if early else limit
        if len(iteration.run(min(stride, until - iteration.steps))) and after_step:
            after_step()
