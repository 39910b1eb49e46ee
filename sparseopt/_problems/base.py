"""What the driver and the dispatcher need of any problem."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._direct.cholesky import Cholesky
from .._ext.batch import BatchHessian
from .._ext.iteration import Iteration
from .._ext.locality import lies_on_diagonals
from .._ext.operators import Diagonal, Operator
from .._ext.vectors import added, extremes, inner
from .._input.arguments import Resources
from .._matrix import Compressed
from .._types import EPS, EPS_SINGLE, Array, Vector
from .sources import Source

# Sizes within this factor of 1 survive the fourth powers that the recurrences form.
SAFE_RANGE = 1e30
SAFE_RANGE_SINGLE = 1e6

_NOISE_SAMPLES = 5
_DIAGONALS_FROM = 100_000  # nonzeros
_ROOM_TO_NARROW = 4  # times what the leanest route needs


@dataclass(eq=False)
class Check:
    """An iterate and its freshly computed residual. An iteration may take the vectors over."""

    x: Vector
    residual: Vector | None
    gradient: Vector | None
    residual_norm: float  # with the damping term
    misfit: float  # without it
    gradient_norm: float  # ||D^-1 A'r||; infinite for a square system
    size: float  # ||D x||, which rounding errors in r are proportional to
    optimality: float

    def is_sound(self, b_norm: float) -> bool:
        """False if x is so large that its computed residual means nothing."""
        return self.optimality < math.inf and EPS * self.size <= 1e-2 * b_norm


class Problem(abc.ABC):
    """A real matrix with entries of safe size, and the accuracy rule that goes with it."""

    shape: tuple[int, int]
    operator: Operator
    matrix: Compressed | None  # None if only products are known
    source: Source | None  # the symmetric matrix that factorizations start from
    jacobi: Diagonal | None
    squared_scale: Vector  # D^2
    spread = 1.0  # of the column norms, where the accuracy rule depends on them
    exponents: Array | int = 0  # the caller's column j is this one times 2^exponents[j]
    negated = False  # whether it is also minus the caller's
    suits_single: bool = False  # whether recurrences may use float32 vectors
    is_spread = False  # whether `matrix` holds only one rank's rows
    has_faint_regions = False  # of unknowns that are hardly tied to the rest, as far as is known
    has_faint_pivots = False  # in an incomplete factor, no larger than its shift would make them
    expected_solves = 1.0
    expects_few_cheap_steps = False  # over all of them
    expected_factorizations = 1  # on this pattern; 0 if the start is probably the answer
    proven_route: str | None = None  # the kind that served an earlier problem like this one

    def __init__(self, resources: Resources, single: bool) -> None:
        self.resources = resources
        self.threads = resources.threads
        self.single = single  # whether x is returned in float32
        self.eps = EPS_SINGLE if single else EPS

    def _narrowed(self, A: Compressed) -> Compressed:
        """Unless memory is short, since no route's estimate allows for the copy."""
        if A.columns.itemsize == 4 or not self.resources.memory.fits(
            _ROOM_TO_NARROW * vector_memory(*A.shape, A.nnz)
        ):
            return A
        return A.narrowed()

    @property
    def nonzeros(self) -> int:
        return 0 if self.matrix is None else self.matrix.nnz

    @property
    def height(self) -> int:
        """The rows that a product costs."""
        return self.operator.rows

    @property
    def lies_on_diagonals(self) -> bool:
        """Whether products will run along diagonals, where that is worth finding out."""
        return (
            self.nonzeros > _DIAGONALS_FROM
            and self.matrix is not None
            and lies_on_diagonals(self.matrix)
        )

    @property
    def summary(self) -> str:
        return "an operator" if self.matrix is None else f"{self.nonzeros:,} nonzeros"

    @property
    def cholesky(self) -> Cholesky:
        """Of `source`, at whatever stage it has reached."""
        source = self.source
        assert source is not None
        if source.cholesky is None:
            source.cholesky = Cholesky(source.form(), source.bandwidth, self.threads)
        return source.cholesky

    @property
    def has_empty_columns(self) -> bool:
        return not extremes(self.squared_scale)[0]

    def image_norm(self, vector: Vector) -> float:
        """Of a vector with an entry for each row."""
        return self.norm(vector)

    def without_fill(self, b: Vector) -> tuple[Vector, float]:
        """b less any part that x cannot change and that would hide the rest; that part's norm."""
        return b, 0.0

    def exponent_of(self, b: Vector) -> int:
        """The power of two that brings b to a safe size."""
        is_safe = SAFE_RANGE**-2 < inner(b, b, None, self.threads) < SAFE_RANGE**2
        return 0 if is_safe else binary_exponent(largest_magnitude(b))

    def norm(self, vector: Array, weights: Array | None = None) -> float:
        return math.sqrt(inner(vector, vector, weights, self.threads))

    def copy(self, vector: Vector) -> Vector:
        return added(vector, None, self.threads)

    @property
    def _sums_only_round(self) -> bool:
        """Whether rounding is all that keeps products from being linear."""
        return self.matrix is not None

    def rounding_noise(self, x: Vector, sample: int = 0) -> Vector:
        """A stand-in for the error in A x from rounding x, and from summing stored rows."""
        signs = 2 * np.random.default_rng(sample).integers(2, size=len(x)) - 1
        noise = self.operator.multiply(self.eps * x * signs)
        if self._sums_only_round:  # a long row loses more than any of its terms does
            c = 0.7 + 0.03 * sample
            noise += self.operator.multiply(c * x, self.operator.multiply(x), 1 / c, -1.0)
        return noise

    def _is_within_noise(self, error: float, x: Vector, size: Callable[[Vector], float]) -> bool:
        """Against its root mean square: where one row makes most of it, a sample may be near 0."""
        floor = 0.0
        for sample in range(_NOISE_SAMPLES):
            drawn = size(self.rounding_noise(x, sample))
            floor = math.hypot(math.sqrt(sample) * floor, drawn) / math.sqrt(sample + 1)
            if not 3 * floor < error < 300 * floor:
                break
        return error <= 3 * floor

    def without_idle_entries(self, x: Vector) -> Vector:
        """x with zeros for the unknowns that no equation involves."""
        return np.where(self.squared_scale > 0, x, 0.0)

    def expect_many_products(self, recurrence: str) -> None:
        self.operator.expect_many_products()

    def adopt_formed_matrix(self, operator: Operator) -> bool:
        """Whether `operator`, even within a run, now reads a smaller matrix than before."""
        return False

    def batch_hessian(self, width: int) -> BatchHessian:
        assert self.matrix is not None
        return BatchHessian(self.matrix.standard(), False, None, width, self.threads)

    def at_precision_limit(self, check: Check, b_norm: float) -> bool:
        """Whether the type of x, rather than the route, is what keeps it from being better."""
        return min(check.residual_norm, check.gradient_norm) <= 10 * self.eps * (
            check.size + b_norm
        )

    @abc.abstractmethod
    def check(self, x: Vector | None, b: Vector, b_norm: float) -> Check:
        """Measure x, or zero if it is None, from scratch."""

    @abc.abstractmethod
    def at_rounding_level(self, check: Check, b_norm: float, *, trusted: bool) -> bool:
        """Whether rounding alone would cause an error this large, with x not blown up.

        `trusted` says that the route cannot have inflated x along a null direction.
        """

    @abc.abstractmethod
    def settled(self, before: Check, after: Check) -> bool:
        """Whether a full correction from `before` left the answer as it was."""

    @abc.abstractmethod
    def prefers(self, new: Check, old: Check) -> bool:
        """Whether `new` is the better answer, when neither is accurate enough."""

    @abc.abstractmethod
    def start(
        self, method: str, M: Operator | None, check: Check, unit: float, single: bool
    ) -> Iteration:
        """An iteration for the correction to `check.x`, in multiples of `unit`."""


def vector_memory(rows: int, cols: int, nonzeros: int) -> float:
    """What any route needs: offsets, a repacked copy of the entries, and the vectors."""
    return 8.0 * (4 * rows + 14 * cols) + 12.0 * nonzeros


def held(vector: Vector | None) -> Vector:
    """A residual or gradient that no iteration has taken over."""
    assert vector is not None
    return vector


def take(vector: Vector | None, unit: float, single: bool) -> Array:
    """A residual or gradient in multiples of `unit`, for an iteration to overwrite."""
    vector = held(vector)
    if unit != 1:
        vector /= unit
    return vector.astype(np.float32) if single else vector


def binary_exponent(size: float) -> int:
    """0 if `size` is safe to compute with, else the power of two to divide it by."""
    return 0 if size == 0 or 1 / SAFE_RANGE < size < SAFE_RANGE else math.frexp(size)[1]


def largest_magnitude(values: Array) -> float:
    return max(float(values.max(initial=0.0)), -float(values.min(initial=0.0)))
