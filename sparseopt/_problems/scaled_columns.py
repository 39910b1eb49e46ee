"""A damped matrix or operator whose columns are measured, and brought to a safe size."""

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np

from .._ext.operators import Diagonal, Operator, PythonOperator
from .._ext.scan import Scan
from .._ext.vectors import extremes, reciprocals
from .._input.arguments import Resources
from .._input.matrices import Functions, require_finite, scanned
from .._matrix import Compressed
from .._types import Array, Vector
from . import probing
from .base import SAFE_RANGE, SAFE_RANGE_SINGLE, Problem
from .stored_products import stored_products

# Rounding moves x along a null direction by about eps / (relative damp)^2. From here on, little.
_FIRM_DAMP = 1e-4


class ScaledColumns(Problem):
    _repacking_memory = 0.0  # where that is more than every route allows for

    def __init__(
        self, A: Compressed | Functions, damp: float, resources: Resources, single: bool
    ) -> None:
        super().__init__(resources, single)
        self.shape, self.damp = A.shape, damp
        self.damping: Vector | None = np.full(A.shape[1], damp) if damp else None
        self.functions: Functions | None = None
        self.matrix = None
        self._scan: Scan | None = None
        self.undamped = (
            self._adopt_matrix(A) if isinstance(A, Compressed) else self._adopt_functions(A)
        )

    def _copy_with_damp(self, damp: float) -> Self | None:
        if self.matrix is None or self._scan is None or np.any(self.exponents):
            return None
        squares = self._scan.diagonal + damp * damp
        smallest, largest = _extremes(squares)
        if self._needs_rescaling(self._scan, squares, smallest, largest):
            return None
        new = copy.copy(self)
        new.damp, new.damping = damp, np.full(len(squares), damp) if damp else None
        new._set_scale(squares, smallest, largest, self.matrix.values.itemsize == 4)
        return new

    def over_rows(self, values: Vector, *, largest: bool = False) -> Vector:
        """A sum or maximum over the stored rows, extended to all; here those are all."""
        return values

    def _joint_norms(self, norms: Vector) -> Vector:
        """The same for column norms."""
        return norms

    def _needs_rescaling(
        self, scan: Scan, squares: Vector, smallest: float, largest: float
    ) -> bool:
        underflow = not extremes(squares)[0] and bool(
            self.over_rows(np.array([1.0 * scan.has_tiny]))[0]
        )
        return underflow or not SAFE_RANGE**-2 < smallest <= largest < SAFE_RANGE**2

    def _adopt_matrix(self, A: Compressed) -> Operator:
        A, scan = scanned("A", A, square=False, threads=self.threads)
        A, squares = self._narrowed(A), self.over_rows(scan.diagonal)
        squares = squares + self.damp * self.damp if self.damp else squares
        smallest, largest = _extremes(squares)
        if self._needs_rescaling(scan, squares, smallest, largest):
            require_finite("A", A)
            sizes = np.full(A.shape[1], self.damp)
            np.maximum.at(sizes, A.columns, np.abs(A.values))
            exponents = self._rescale(self.over_rows(sizes, largest=True))
            A = replace(A, values=np.ldexp(A.values, -exponents[A.columns], dtype=np.float64))
            scan = Scan(A, False, self.threads)
            squares = self.over_rows(scan.diagonal)
            squares = squares if self.damping is None else squares + self.damping**2
            smallest, largest = _extremes(squares)
        self.matrix, self._scan = A, scan
        self._set_scale(squares, smallest, largest, A.values.itemsize == 4)
        operator, self._repacking_memory = stored_products(A, self.resources)
        return operator

    def _adopt_functions(self, A: Functions) -> Operator:
        if not probing.is_adjoint(A, A.adjoint)[0]:
            raise ValueError(probing.WRONG_ADJOINT)
        norms, smooth = (
            np.hypot(self._joint_norms(each), self.damp) for each in probing.column_norms(A)
        )
        smallest, largest = _extremes(norms)
        if not 1 / SAFE_RANGE < smallest <= largest < SAFE_RANGE:
            exponents, given = self._rescale(norms), A
            norms, smooth = np.ldexp(norms, -exponents), np.ldexp(smooth, -exponents)
            A = Functions(
                A.shape,
                lambda x: given.forward(np.ldexp(x, -exponents)),
                lambda y: np.ldexp(given.adjoint(y), -exponents, dtype=np.float64),
                single=False,
            )
        self.functions = A
        self._set_scale(norms**2, *_extremes(norms**2), A.single)
        self.jacobi = Diagonal(reciprocals(smooth**2), 1)
        return PythonOperator(A.shape, A.forward, A.adjoint, A.single)

    def _rescale(self, sizes: Vector) -> Array:
        """Choose exact powers of two: one for all columns if that is enough, else one for each."""
        smallest, largest = _extremes(sizes)
        if largest / 1e25 > smallest:
            self.exponents = exponents = np.frexp(np.where(sizes > 0, sizes, largest))[1]
        else:
            self.exponents = math.frexp(largest)[1]
            exponents = np.full(len(sizes), self.exponents, np.int32)
        if self.damping is not None:
            self.damping = np.ldexp(self.damping, -exponents)
        return exponents

    def _set_scale(self, squares: Vector, smallest: float, largest: float, single: bool) -> None:
        self.squared_scale = squares
        self.jacobi = self.weights = Diagonal(reciprocals(squares), self.threads)
        self.largest_column = math.sqrt(largest)
        self.spread = math.sqrt(largest / smallest) if isinstance(self.exponents, int) else math.inf
        self.suits_single = (
            single
            and self.single
            and SAFE_RANGE_SINGLE**-2 < smallest <= largest < SAFE_RANGE_SINGLE**2
        )

    def spread_of_entries(self) -> float:
        """`spread` without the columns that hold nothing but their damping."""
        if self.damping is None or not math.isfinite(self.spread):
            return self.spread
        squares = self.squared_scale
        smallest, largest = _extremes(squares[squares > (1 + 1e-9) * self.damping**2])
        return math.sqrt(largest / smallest)

    @property
    def relative_damp(self) -> float:
        """To the largest column."""
        return float(np.ldexp(self.damp, -np.max(self.exponents))) / self.largest_column

    @property
    def has_firm_damp(self) -> bool:
        return self.relative_damp >= _FIRM_DAMP

    @property
    def longest_row(self) -> int:
        assert self._scan is not None
        return self._scan.longest_row

    @property
    def largest_entry(self) -> float:
        assert self._scan is not None
        return math.sqrt(self._scan.largest_square)

    @property
    def uniform_damping(self) -> float:
        """`damp` in the problem's units, where those are the same for all columns."""
        return 0.0 if self.damping is None else float(self.damping[0])


def _extremes(sizes: Vector) -> tuple[float, float]:
    """The least positive and the largest entry; 1 for both if none is positive."""
    smallest, largest = extremes(sizes)
    if largest <= 0:
        return 1.0, 1.0
    return smallest or float(sizes[sizes > 0].min()), largest
