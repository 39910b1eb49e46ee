"""A x = b for square A."""

import math
from dataclasses import replace

import numpy as np

from .._ext.bicgstab import BiCGSTAB
from .._ext.cg import CG
from .._ext.csr import CsrOperator
from .._ext.gmres import GMRES
from .._ext.iteration import Iteration
from .._ext.minres import MINRES
from .._ext.operators import Diagonal, Operator, PythonOperator
from .._ext.row_weights import row_weights
from .._ext.scan import Scan
from .._ext.vectors import extremes
from .._input.arguments import Resources
from .._input.matrices import Functions, require_finite, scanned
from .._lazy import lazy
from .._matrix import LARGEST_INT32, Compressed
from .._preconditioners.renumbered import Renumbered
from .._types import Vector
from . import probing
from .base import SAFE_RANGE_SINGLE, Check, Problem, binary_exponent, largest_magnitude, take
from .curvature import NotPositiveDefinite, most_negative_near
from .mirrors import has_one_way_entry, mirrored_share
from .sources import Given
from .symmetric_part import SymmetricPart, symmetric_part

_GMRES_LENGTH = 30
_FULL_GMRES_UP_TO = 300  # unknowns

# A diagonal entry this far below the norm of its column is no guide to that column's scale.
_WEAK_DIAGONAL = 1e-2
_FEW_WEAK = 8
_MIRRORED = 0.9  # of the entries
_NEARLY_DOMINANT = 1.1

_UNEVEN_ROWS = 100.0
_OPERATOR_SCALED_FROM = 1e6  # times the length of its lighter rows
_FAINTEST_ROW = 1e-100  # of the largest, so that no square underflows


class SquareProblem(Problem):
    """With `may_negate`, a matrix whose diagonal is all negative is solved as its negative."""

    name = "A"
    failed_trial = False  # of multigrid, until a factor has been weighed for that reason

    def __init__(
        self,
        A: Compressed | Functions,
        resources: Resources,
        *,
        single: bool = False,
        may_negate: bool = False,
    ) -> None:
        super().__init__(resources, single)
        self.shape = A.shape
        self.matrix = self.source = None
        self.functions: Functions | None = None
        self.symmetric = True
        self.not_definite = ""  # the evidence, once there is some
        if isinstance(A, Compressed):
            self._adopt_matrix(A, may_negate)
        else:
            self._adopt_functions(A)
        if not self.symmetric:
            self.not_definite = "it differs from its transpose"

    def _adopt_matrix(self, A: Compressed, may_negate: bool) -> None:
        A, scan = scanned(self.name, A, square=True, threads=self.threads)
        A = self._narrowed(A)
        if not math.isfinite(scan.magnitude) or binary_exponent(scan.magnitude):
            require_finite(self.name, A)
            self.exponents = math.frexp(largest_magnitude(A.values))[1]
            A = replace(A, values=np.ldexp(A.values, -self.exponents, dtype=np.float64))
            scan = Scan(A, True, self.threads)
        smallest, largest = extremes(scan.diagonal)
        if may_negate and -math.inf < largest < 0:
            A, self.negated, smallest, largest = (
                replace(A, values=-A.values),
                True,
                -largest,
                -smallest,
            )
            scan = Scan(A, True, self.threads)
        self.matrix, self._scan = A, scan
        self.operator = CsrOperator(A, self.threads, buffered=not scan.exactly_symmetric)
        if smallest > 0:
            self._set_scale(scan.diagonal)
        else:
            self.not_definite = _evidence_on_diagonal(scan.diagonal, self._column_norms)
            self._set_scale(np.abs(self._pivots))
        self.is_one_way = not scan.exactly_symmetric and has_one_way_entry(A, scan.diagonal)
        self.symmetric = scan.exactly_symmetric or (
            not self.is_one_way and self._is_symmetric_to_rounding()
        )
        if not self.symmetric:
            self._set_scale(np.abs(self._pivots))
        self.source = Given(A, scan, self.threads)
        self.suits_single = bool(
            self.single
            and self.operator.takes_single
            and self.scale.min(initial=1) > 1 / SAFE_RANGE_SINGLE
            and self.scale.max(initial=1) < SAFE_RANGE_SINGLE
        )

    @lazy
    def _column_norms(self) -> Vector:
        assert self.matrix is not None
        return np.sqrt(Scan(self.matrix, False, self.threads).diagonal)

    @lazy
    def _pivots(self) -> Vector:
        """The diagonal where it is strong; elsewhere the column's norm."""
        diagonal, norms = self._scan.diagonal, self._column_norms
        norms = np.where(norms > 0, norms, norms.max(initial=0.0) or 1.0)
        return np.where(np.abs(diagonal) >= _WEAK_DIAGONAL * norms, diagonal, norms)

    @lazy
    def symmetric_part(self) -> SymmetricPart | None:
        return symmetric_part(self)

    @lazy
    def has_strong_diagonal(self) -> bool:
        """But for a few entries, such as those of Lagrange multipliers."""
        weak = np.count_nonzero(self._pivots != self._scan.diagonal)
        return bool(weak <= min(_FEW_WEAK, self.shape[0] // 1000))

    @lazy
    def may_keep_pivots(self) -> bool:
        """Whether LU without exchanges is worth a try. A saddle point has a symmetric pattern, and
        zeros on at most half of its diagonal."""
        A = self.matrix
        if A is None or self.shape[0] > LARGEST_INT32:
            return False
        if self.has_strong_diagonal:
            return True
        if 2 * np.count_nonzero(self.diagonal) < self.shape[0]:
            return False
        return self.symmetric or mirrored_share(A) > _MIRRORED

    @lazy
    def dominance(self) -> float:
        """The other entries' magnitudes, over the diagonal's."""
        diagonal = float(np.abs(self.diagonal).sum())
        return self._scan.magnitude / diagonal - 1 if diagonal else math.inf

    @property
    def is_dominant_on_average(self) -> bool:
        """Then the scaled eigenvalues keep to a disc about 1, away from the imaginary axis."""
        return self.dominance <= _NEARLY_DOMINANT

    def scale_by_heavy_rows(self) -> None:
        """For an operator whose heavy rows have proved to be such, and not columns' large units.
        They will also have hidden any asymmetry of the others."""
        A, lengths = self.functions, self.row_sizes
        if A is None or lengths is None or self.jacobi is not None:
            return
        if lengths.max() > _OPERATOR_SCALED_FROM * (light := probing.light_length(lengths)):
            # Only rows that stand well clear of the probes' noise get a scale of their own.
            self._set_scale(np.where(lengths > 30 * light, lengths, light))
            self.jacobi, self.suits_single = Diagonal(1 / self.scale, 1), False
            root = np.sqrt(self.scale)
            scaled = replace(A, forward=lambda x: A.forward((x / root).astype(x.dtype)) / root)
            self.symmetric = self.symmetric and probing.is_adjoint(scaled, scaled.forward)[0]

    @lazy
    def row_sizes(self) -> Vector | None:
        """None if they are alike. An empty row has the largest."""
        if self.matrix is not None:
            return _if_uneven(row_weights(self.matrix) if self.not_definite else self.scale)
        assert self.functions is not None
        lengths = probing.uneven_row_lengths(self.operator, self.functions.single)
        return None if lengths is None else _if_uneven(lengths)

    @lazy
    def row_weights(self) -> Vector | None:
        """Of the squares, in a norm that counts all rows alike."""
        return None if (sizes := self.row_sizes) is None else np.square(sizes.min() / sizes)

    def _set_scale(self, scale: Vector) -> None:
        self.scale, self.squared_scale = scale, scale * scale

    @lazy
    def jacobi(self) -> Diagonal | None:  # type: ignore[override]
        return None if self.matrix is None else Diagonal(1 / self.scale, self.threads)

    def signed_jacobi(self) -> Diagonal | None:
        """For GMRES, which needs no positive preconditioner."""
        return self.jacobi if self.matrix is None else Diagonal(1 / self._pivots, self.threads)

    def _is_symmetric_to_rounding(self) -> bool:
        root = np.sqrt(self.scale)
        v = np.random.default_rng(0).uniform(-1, 1, len(root)) / root
        image = self.operator.multiply(v) / root
        gap = largest_magnitude(image - self.operator.multiply_adjoint(v) / root)
        return gap <= (1e-5 if self.operator.takes_single else 1e-11) * max(
            largest_magnitude(image), 1
        )

    def _adopt_functions(self, A: Functions) -> None:
        self.symmetric, size = probing.is_adjoint(A, A.forward, self.name)
        self.exponents = exponent = binary_exponent(size)
        if exponent:
            size, given = math.ldexp(size, -exponent), A
            A = Functions(
                A.shape,
                lambda x: np.ldexp(given.forward(x), -exponent, dtype=np.float64),
                lambda y: np.ldexp(given.adjoint(y), -exponent, dtype=np.float64),
                single=False,
            )
        self.functions = replace(A, adjoint=A.forward) if self.symmetric else A
        self.operator = PythonOperator(A.shape, A.forward, None, A.single)
        # A typical entry of A v is a few times smaller than the largest.
        self._set_scale(np.full(A.shape[0], size / 4 or 1.0))
        self.suits_single = bool(
            self.single and A.single and 1 / SAFE_RANGE_SINGLE < size < SAFE_RANGE_SINGLE
        )

    def require_definite(self) -> None:
        """Raise if A is already known not to be symmetric positive semidefinite."""
        if self.not_definite:
            raise NotPositiveDefinite(self.not_definite, self._direction_from_diagonal())

    def _direction_from_diagonal(self) -> Vector | None:
        if self.matrix is None or not self.symmetric:
            return None
        suspects = np.flatnonzero((self.diagonal <= 0) & (self._column_norms > 0))
        return (
            most_negative_near(self, np.eye(1, self.shape[0], suspects[0])[0])
            if len(suspects)
            else None
        )

    @property
    def is_exactly_symmetric(self) -> bool:
        return self._scan.exactly_symmetric

    @property
    def diagonal(self) -> Vector:
        return self._scan.diagonal

    def check(self, x: Vector | None, b: Vector, b_norm: float) -> Check:
        if x is None:
            optimality = 1.0 if b_norm else 0.0
            return Check(
                np.zeros(len(b)), self.copy(b), None, b_norm, b_norm, math.inf, 0.0, optimality
            )
        r = self.operator.multiply(x, self.copy(b), -1.0, 1.0)
        r_norm = self.norm(r)
        optimality = r_norm / b_norm if math.isfinite(r_norm) else math.inf
        size = self.norm(x, self.squared_scale)
        return Check(x, r, None, r_norm, r_norm, math.inf, size, optimality)

    def at_rounding_level(self, check: Check, b_norm: float, *, trusted: bool) -> bool:
        if not check.residual_norm <= 1e-5 * b_norm:
            return False
        if check.residual_norm <= 3 * self.eps * (check.size + b_norm):
            return True
        return self._is_within_noise(check.residual_norm, check.x, self.norm)

    def settled(self, before: Check, after: Check) -> bool:
        # Where there is no solution, every correction adds as much again along a null direction.
        return self.norm(after.x - before.x, self.squared_scale) <= 1e-2 * after.size

    def prefers(self, new: Check, old: Check) -> bool:
        return new.optimality < old.optimality

    def start(
        self, method: str, M: Operator | None, check: Check, unit: float, single: bool
    ) -> Iteration:
        r = take(check.residual, unit, single)
        if method in ("cg", "bicgstab"):
            recurrence = CG if method == "cg" else BiCGSTAB
            if isinstance(M, Renumbered):
                return M.translating(recurrence(M.matrix, M.inner, r.take(M.order)))
            # A multiple of the identity changes no iterate, and would be read twice a step.
            is_idle = isinstance(M, Diagonal) and 0 < (ends := extremes(M.entries))[0] == ends[1]
            return recurrence(self.operator, None if is_idle else M, r)
        if method == "minres":
            return MINRES(self.operator, M, r)
        length = len(r) if len(r) <= _FULL_GMRES_UP_TO else _GMRES_LENGTH
        while length > 4 and not self.resources.memory.fits(
            r.nbytes * (length + 20) + 12.0 * self.nonzeros
        ):
            length = 2 * length // 3
        return GMRES(self.operator, M, r, length)


def _if_uneven(sizes: Vector) -> Vector | None:
    smallest, largest = extremes(sizes)
    if not largest > _UNEVEN_ROWS * smallest:
        return None
    return np.where(sizes > 0, np.maximum(sizes, _FAINTEST_ROW * largest), largest)


def _evidence_on_diagonal(diagonal: Vector, column_norms: Vector) -> str:
    rows = np.flatnonzero((diagonal <= 0) & (column_norms > 0))
    if not len(rows):
        return ""
    what = "negative" if diagonal[rows[0]] else "zero, and its column is not"
    return f"diagonal entry {rows[0]} is {what}"
