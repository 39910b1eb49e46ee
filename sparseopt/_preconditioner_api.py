"""`jacobi` and `ichol`, and the way from any `preconditioner` argument to a compiled operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._ext.csr import CsrOperator
from ._ext.operators import Diagonal, Operator, PythonOperator
from ._input import arguments, matrices
from ._matrix import Compressed
from ._preconditioners import incomplete
from ._problems.base import Problem
from ._problems.least_squares import LeastSquaresProblem
from ._problems.square import SquareProblem
from ._types import Array, MatrixLike, VectorMap


class _Preconditioner(LinearOperator):
    """A real symmetric operator. `build` makes a compiled instance for each user of it."""

    def __init__(self, size: int, dtype: np.dtype[Any], build: Callable[[], Operator]) -> None:
        super().__init__(np.finfo(dtype).dtype, (size, size))  # type: ignore[call-arg]
        self._build = build

    def _matvec(self, x: Array) -> Array:
        x = np.asarray(x).reshape(-1)
        if x.dtype.kind == "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        y = self._build().multiply(arguments.contiguous(x, np.float64))
        return y.astype(np.result_type(self.dtype, x.dtype), copy=False)

    def _adjoint(self) -> "_Preconditioner":
        return self

    _transpose = _adjoint


def _problem(
    given: matrices.Input, normal: bool | None, damp: float, threads: int | None
) -> Problem:
    damp = arguments.nonnegative("damp", damp)
    normal = arguments.optional_flag("normal", normal)
    square = given.shape[0] == given.shape[1]
    A = matrices.real_form("A", given, as_complex=given.dtype.kind == "c")
    resources = arguments.resources(threads, None)
    if normal or (normal is None and (damp or not square)):
        return LeastSquaresProblem(A, damp, resources)
    if not square or damp:
        raise ValueError("normal=False needs a square A and no damp")
    if not isinstance(A, Compressed):
        raise TypeError("A must be a matrix: the diagonal of a LinearOperator is not known")
    problem = SquareProblem(A, resources)
    problem.require_definite()
    return problem


def _rescaled(inverse: VectorMap, problem: Problem, sign: int) -> VectorMap:
    """Take an inverse from the caller's units to the problem's (sign 1), or back (sign -1)."""
    exponents = sign * problem.exponents
    if isinstance(problem, LeastSquaresProblem):
        return lambda v: np.ldexp(inverse(np.ldexp(v, exponents)), exponents)
    return lambda v: np.ldexp(inverse(v), exponents)


def jacobi(A: MatrixLike, *, normal: bool | None = None, damp: float = 0.0) -> LinearOperator:
    """The inverse of the diagonal of `A`, or of ``A'A + damp^2 I``.

    Parameters
    ----------
    A : sparse array or matrix, array, or LinearOperator
        An operator's column norms are estimated, and only the normal equations are served.
    normal : bool, optional
        Precondition the normal equations. By default true if `A` is not square or `damp` is given.
    damp : float

    Notes
    -----
    Magnitudes are used, and 1 in place of a zero, so the result is always positive definite.
    """
    given = matrices.read("A", A)
    of_a = not normal and not damp and given.shape[0] == given.shape[1]
    if of_a and isinstance(given.content, Compressed):
        arguments.optional_flag("normal", normal)
        entries = np.abs(matrices.diagonal("A", given.content)).astype(np.float64)
        entries = 1 / np.where(entries > 0, entries, 1.0)
    else:
        problem = _problem(given, normal, damp, None)
        assert problem.jacobi is not None
        entries = np.ldexp(problem.jacobi.entries, -2 * problem.exponents)
        entries = entries[:: 2 if given.dtype.kind == "c" else 1].copy()
    threads = arguments.resources(None, None).threads
    return _Preconditioner(len(entries), given.dtype, lambda: Diagonal(entries, threads))


def ichol(
    A: MatrixLike,
    *,
    variant: str = "auto",
    fill: int | None = None,
    drop_tol: float = incomplete.DEFAULT_DROP,
    ordering: str = "auto",
    shift: float = 0.0,
    normal: bool | None = None,
    damp: float = 0.0,
    seed: int = 0,
    threads: int | None = None,
) -> LinearOperator:
    """Incomplete Cholesky of a real symmetric `A`, or of ``A'A + damp^2 I``; applies the inverse.

    The matrix is scaled to a unit diagonal, and shifted as far as needed: it never breaks down.

    Parameters
    ----------
    A : sparse array or matrix, or array
    variant : {"auto", "ic0", "threshold", "randomized"}
        "ic0" keeps the pattern of the matrix. "threshold" keeps the largest entries of each
        column. "randomized" is approximate Cholesky, for diagonally dominant matrices such as
        Laplacians; it has its own order and needs no shift. "auto" takes "randomized" for large
        matrices of that kind, unless `fill`, `drop_tol`, `ordering` or `shift` is set, and
        "threshold" otherwise.
    fill : int, optional
        For "threshold": entries that a column may have beyond those of the matrix.
    drop_tol : float
        For "threshold": entries of the scaled factor below this are dropped.
    ordering : {"auto", "natural", "rcm", "amd"}
    shift : float
        The first shift to try, relative to the diagonal.
    normal, damp
        As for `jacobi`.
    seed : int
        For "randomized".
    threads : int, optional

    Returns
    -------
    LinearOperator
        With attributes `variant`, `shift` (the one used) and `nnz` (of the factor).
    """
    variant = arguments.choice("variant", variant, ("auto", "ic0", "threshold", "randomized"))
    ordering = arguments.choice("ordering", ordering, ("auto", "natural", "rcm", "amd"))
    fill = None if fill is None else arguments.integer("fill", fill, 0)
    drop, shift = arguments.nonnegative("drop_tol", drop_tol), arguments.nonnegative("shift", shift)
    seed = arguments.integer("seed", seed, 0) % 2**63
    given = matrices.read("A", A)
    if not isinstance(given.content, Compressed) or given.dtype.kind == "c":
        raise TypeError("A must be a real matrix: ichol takes no LinearOperator or complex entries")
    problem = _problem(given, normal, damp, threads)
    source = problem.gram if isinstance(problem, LeastSquaresProblem) else problem.source
    assert source is not None
    matrix = source.form()
    tuned = fill is not None or drop != incomplete.DEFAULT_DROP or ordering != "auto" or shift
    if variant == "randomized" or (
        variant == "auto" and not tuned and incomplete.is_laplacian_like(matrix)
    ):
        factor = incomplete.randomized_factor(matrix, problem.threads, seed)
    else:
        fill = (
            None if variant == "ic0" else incomplete.default_fill(matrix) if fill is None else fill
        )
        factor = incomplete.threshold_factor(
            matrix,
            problem.threads,
            fill=fill,
            drop=drop,
            ordering=ordering,
            shift=shift,
            compact=False,
        )

    count, size = problem.threads, matrix.size
    inverse: VectorMap | None = None
    if source.dense_rows is not None or np.any(problem.exponents):
        inverse = lambda v: factor.operator(count).multiply(v)  # noqa: E731
        inverse = source.whole_inverse(inverse, batched=False)
        inverse = _rescaled(inverse, problem, -1)

    def build() -> Operator:
        return factor.operator(count) if inverse is None else PythonOperator((size, size), inverse)

    operator: Any = _Preconditioner(size, given.dtype, build)
    operator.variant, operator.shift, operator.nnz = factor.variant, factor.shift, factor.entries
    return operator


def read_preconditioner(value: MatrixLike, size: int) -> str | matrices.Input | None:
    if value is None or isinstance(value, matrices.Input):
        return value
    if isinstance(value, str):
        return arguments.choice("preconditioner", value, ("auto", "jacobi", "ichol", "multigrid"))
    if callable(value) and not matrices.is_operator(value):
        raise TypeError(
            "preconditioner must be a name, a matrix or a LinearOperator, not a function"
        )
    given = matrices.read("preconditioner", value, copy=True)
    if given.shape != (size, size):
        raise ValueError(f"preconditioner must have shape {(size, size)}; got {given.shape}")
    return given


def compiled_if_ours(value: object) -> Operator | None:
    return value._build() if isinstance(value, _Preconditioner) else None


def compiled_preconditioner(
    given: str | matrices.Input | None, problem: Problem, as_complex: bool
) -> str | Operator | None:
    if not isinstance(given, matrices.Input):
        return given
    if given.dtype.kind == "c" and not as_complex:
        raise TypeError("preconditioner is complex, but A and b are real")
    M = matrices.real_form("preconditioner", given, as_complex=as_complex)
    operator: Operator
    if not as_complex and (ours := compiled_if_ours(given.content)):
        operator = ours
    elif isinstance(M, Compressed):
        M, _ = matrices.scanned("preconditioner", M, square=True, threads=problem.threads)
        matrices.require_finite("preconditioner", M)
        operator = CsrOperator(M, problem.threads, buffered=False)
    else:
        operator = PythonOperator(M.shape, M.forward, None, M.single)
    if np.any(problem.exponents):
        return PythonOperator(M.shape, _rescaled(operator.multiply, problem, 1))
    return operator
