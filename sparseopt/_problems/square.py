"""A x = b for symmetric positive semidefinite A."""

import math
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from .._ext.cg import CG
from .._ext.csr import CsrOperator
from .._ext.iteration import Iteration
from .._ext.operators import Diagonal, Operator, PythonOperator
from .._ext.scan import Scan
from .._ext.vectors import inner
from .._input.arguments import Resources
from .._input.matrices import Functions, require_finite, scanned
from .._matrix import Compressed
from .._types import Array, Vector
from . import probing
from .base import SAFE_RANGE_SINGLE, Check, Problem, binary_exponent, largest_magnitude, take
from .sources import Given


class NotPositiveDefinite(LinAlgError):
    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"A is not symmetric positive definite: {evidence}. lstsq(A, b) takes any matrix."
        )


class SquareProblem(Problem):
    def __init__(
        self, A: Compressed | Functions, resources: Resources, *, single: bool = False
    ) -> None:
        super().__init__(resources, single)
        self.shape = A.shape
        self.matrix = self.source = self.jacobi = None
        if isinstance(A, Compressed):
            self._adopt_matrix(A)
        else:
            self._adopt_functions(A)

    def _adopt_matrix(self, A: Compressed) -> None:
        A, scan = scanned("A", A, square=True, threads=self.threads)
        if not math.isfinite(scan.magnitude) or binary_exponent(scan.magnitude):
            require_finite("A", A)
            self.exponents = math.frexp(largest_magnitude(A.values))[1]
            A = replace(A, values=np.ldexp(A.values, -self.exponents, dtype=np.float64))
            scan = Scan(A, True, self.threads)
        diagonal = scan.diagonal
        smallest, largest = diagonal.min(initial=math.inf), diagonal.max(initial=0.0)
        if smallest <= 0:
            _require_semidefinite_diagonal(A, diagonal)
            diagonal = np.where(diagonal > 0, diagonal, largest or 1.0)
        if not scan.exactly_symmetric:
            _require_symmetric_to_rounding(A, diagonal)
        self.matrix, self.source = A, Given(A, scan)
        self.diagonal, self.squared_scale = diagonal, diagonal * diagonal
        self.jacobi = Diagonal(1 / diagonal, self.threads)
        self.operator = CsrOperator(A, self.threads, symmetric=True)
        self.suits_single = (
            self.single
            and self.operator.takes_single
            and 1 / SAFE_RANGE_SINGLE < smallest <= largest < SAFE_RANGE_SINGLE
        )

    def _adopt_functions(self, A: Functions) -> None:
        symmetric, size = probing.is_adjoint(A, A.forward)
        if not symmetric:
            raise NotPositiveDefinite("u'(A v) differs from v'(A u)")
        self.exponents = exponent = binary_exponent(size)
        forward = A.forward
        if exponent:
            size = math.ldexp(size, -exponent)
            forward = lambda x: np.ldexp(A.forward(x), -exponent, dtype=np.float64)  # noqa: E731
        # A typical entry of A v is a few times smaller than the largest.
        self.diagonal = np.full(A.shape[0], size / 4 or 1.0)
        self.squared_scale = self.diagonal**2
        self.operator = PythonOperator(A.shape, forward, None, A.single)
        self.suits_single = (
            self.single
            and A.single
            and not exponent
            and 1 / SAFE_RANGE_SINGLE < size < SAFE_RANGE_SINGLE
        )

    def check(self, x: Vector | None, b: Vector, b_norm: float) -> Check:
        if x is None:
            return Check(
                np.zeros(len(b)), b.copy(), None, b_norm, b_norm, math.inf, 0.0, float(b_norm > 0)
            )
        r = self.operator.multiply(x, b.copy(), -1.0, 1.0)
        r_norm = self.norm(r)
        optimality = r_norm / b_norm if math.isfinite(r_norm) else math.inf
        size = self.norm(x, self.squared_scale)
        return Check(x, r, None, r_norm, r_norm, math.inf, size, optimality)

    def at_rounding_level(self, check: Check, b_norm: float, *, trusted: bool) -> bool:
        if not check.residual_norm <= 1e-5 * b_norm:
            return False
        if check.residual_norm <= 3 * self.eps * (check.size + b_norm):
            return True
        floor = self.norm(self.operator.multiply(self.rounding_noise(check.x)))
        return check.residual_norm <= 3 * floor

    def settled(self, before: Check, after: Check) -> bool:
        # Where there is no solution, every correction adds as much again along a null direction.
        return self.norm(after.x - before.x, self.squared_scale) <= 1e-2 * after.size

    def prefers(self, new: Check, old: Check) -> bool:
        return new.optimality < old.optimality

    def start(
        self, method: str, M: Operator | None, check: Check, unit: float, single: bool
    ) -> Iteration:
        return CG(self.operator, M, take(check.residual, unit, single))

    def null_direction(self, suspect: Array, b: Vector, tolerance: float) -> Vector | None:
        """`suspect` as a unit vector d, if A d = 0 to working precision and d'b > `tolerance`.

        Raises if it shows that A is indefinite instead.
        """
        largest = largest_magnitude(suspect)
        if not 0 < largest < math.inf:
            return None
        d = np.asarray(suspect, np.float64) / largest
        d /= self.norm(d)
        image, natural = self.operator.multiply(d), inner(d, d, self.diagonal)
        curvature = inner(d, image) / natural
        stretch = math.sqrt(inner(image, image / self.diagonal) / natural)
        # A semidefinite matrix with a unit diagonal has ||A d||^2 <= n d'A d.
        if curvature <= 100 * self.eps and stretch**2 > len(d) * (curvature + 100 * self.eps):
            raise NotPositiveDefinite("d'A d <= 0 for a direction d that the iteration met")
        along = inner(d, b)
        if curvature > 30 * self.eps or abs(along) <= tolerance + 10 * stretch * self.norm(b):
            return None
        return math.copysign(1.0, along) * d


def _require_semidefinite_diagonal(A: Compressed, diagonal: Vector) -> None:
    row = int(np.argmin(diagonal))
    if diagonal[row] < 0:
        raise NotPositiveDefinite(f"diagonal entry {row} is negative")
    zeros = np.flatnonzero(diagonal == 0)
    occupied = A.to_scipy()[zeros].nonzero()[0]
    if len(occupied):
        raise NotPositiveDefinite(
            f"diagonal entry {zeros[occupied[0]]} is zero, and its row is not"
        )


def _require_symmetric_to_rounding(A: Compressed, diagonal: Vector) -> None:
    whole, root = A.to_scipy(), np.sqrt(diagonal)
    gap = (whole - whole.T).tocoo()
    relative = np.abs(gap.data) / root[gap.row] / root[gap.col]
    if relative.max(initial=0.0) > (1e-5 if A.values.itemsize == 4 else 1e-10):
        worst = int(np.argmax(relative))
        i, j = gap.row[worst], gap.col[worst]
        raise NotPositiveDefinite(f"A[{i}, {j}] differs from A[{j}, {i}]")
