"""min ||A x - b||^2 + ||damp * x||^2."""

import math

import numpy as np
from scipy import sparse

from .._ext.batch import BatchHessian
from .._ext.cg import NormalCG
from .._ext.cgls import CGLS
from .._ext.csr import CsrOperator
from .._ext.iteration import Iteration
from .._ext.lsmr import LSMR
from .._ext.lsqr import LSQR
from .._ext.operators import Damped, Diagonal, Normal, Operator
from .._ext.rearrange import fill_dense
from .._input.arguments import Resources
from .._input.matrices import Functions
from .._lazy import lazy
from .._matrix import Compressed
from .._preconditioners.renumbered import Renumbered
from .._types import EPS, Array, Vector
from . import transposes
from .base import Check, take
from .empty_rows import without_fill
from .faint_rows import faint_rows
from .gauges import gauges
from .heavy_rows import HeavyRows
from .probed_heavy_rows import probed_heavy_rows
from .scaled_columns import ScaledColumns
from .sources import Gram, Source
from .stored_heavy_rows import stored_heavy_rows
from .tempering import has_room_to_temper, tempered_copy

_RECURRENCES = {"lsmr": LSMR, "lsqr": LSQR, "cgls": CGLS}
_DEPENDING_ON_DAMP = "gram", "dual", "uses_dual", "of_rows", "heavy_rows", "faint_rows", "tempered"
_FOUND_BY_ROUTES = "has_faint_regions", "has_faint_pivots", "expects_few_cheap_steps"

_EVEN_SHIFT_SPREAD = 300.0
NULL_LEVEL = 2e-13  # in float64


class LeastSquaresProblem(ScaledColumns):
    """`twin` is the undamped problem of the transposed matrix, whose factor this may share."""

    shuns_null_noise = False  # whether x must not stray along null directions
    expects_misfit = False  # whether A x = b probably has no solution, even if A is wide

    def __init__(
        self,
        A: Compressed | Functions,
        damp: float,
        resources: Resources,
        *,
        single: bool = False,
        twin: "LeastSquaresProblem | None" = None,
    ) -> None:
        super().__init__(A, damp, resources, single)
        self.twin = twin
        self._stack()

    def _stack(self) -> None:
        self.operator = (
            self.undamped if self.damping is None else Damped(self.undamped, self.damping)
        )
        self._normal = Normal(self.operator)

    @lazy
    def uses_dual(self) -> bool:
        """Whether A A' is factored in place of A'A."""
        return self.is_wide and transposes.prefers_dual(self)

    @property
    def suits_even_shift(self) -> bool:
        """Whether A'A + shift I, with one shift for all columns, can be factored to any purpose."""
        gram, is_even = self.gram, self.spread <= _EVEN_SHIFT_SPREAD and not self.single
        return is_even and gram is not None and not gram.dense_row_count

    def with_damp(self, damp: float) -> "LeastSquaresProblem | None":
        """The same stored matrix, not read again. None if it needs rescaling."""
        if (new := self._copy_with_damp(damp)) is None:
            return None
        for cached in (*_DEPENDING_ON_DAMP, *_FOUND_BY_ROUTES):
            vars(new).pop(cached, None)
        new._stack()
        has_plain_dual = "dual" in vars(self) and self.dual[1] is None
        if damp and has_plain_dual and (dual := self.dual[0].with_damp(damp)) is not None:
            new.dual = dual, None
        return new

    def without_fill(self, b: Vector) -> tuple[Vector, float]:
        if self._scan is None or self._scan.may_have_empty_rows or self.is_spread:
            return without_fill(self, b)
        return b, 0.0

    @lazy
    def heavy_rows(self) -> HeavyRows | None:
        return probed_heavy_rows(self) if self.matrix is None else stored_heavy_rows(self)

    @lazy
    def faint_rows(self) -> tuple[Array, Vector]:
        return faint_rows(self)

    @lazy
    def tempered(self) -> "LeastSquaresProblem | None":
        heavy = self.heavy_rows
        if heavy is None or heavy.least_factor == 1 or not has_room_to_temper(self):
            return None
        return tempered_copy(self, heavy.factors)

    @property
    def _sums_only_round(self) -> bool:
        return self.matrix is not None or self.tempered is not None

    def of_matrix(self, A: Compressed | Functions) -> "LeastSquaresProblem":
        return LeastSquaresProblem(A, self.uniform_damping, self.resources, single=self.single)

    @property
    def is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @lazy
    def gram(self) -> Gram | None:
        if self.matrix is None or self._scan is None:
            return None
        return Gram(self.matrix, self._scan, self.damping, self.resources)

    def whole_gram(self) -> Gram:
        """With the dense rows left in."""
        assert self.matrix is not None and self._scan is not None
        return Gram(self.matrix, self._scan, self.damping, self.resources, keeps_dense_rows=True)

    @lazy
    def dual(self) -> "tuple[LeastSquaresProblem, Vector | None]":
        return transposes.dual(self)

    @lazy
    def gauges(self) -> list[Vector]:
        return gauges(self)

    @lazy
    def of_rows(self) -> "LeastSquaresProblem | None":
        return transposes.of_rows(self) if self.is_wide else None

    @property
    def source(self) -> Source | None:  # type: ignore[override]
        return self.dual[0].gram if self.matrix is not None and self.uses_dual else self.gram

    def of_transpose(
        self,
        A: Compressed | Functions,
        damp: float = 0.0,
        twin: "LeastSquaresProblem | None" = None,
    ) -> "LeastSquaresProblem":
        """The problem of A', in the same precision. It has one thread if the two barely fit."""
        resources = self.resources
        if not resources.memory.fits(self._repacking_memory):
            resources = resources._replace(threads=1)
        if isinstance(A, Compressed):
            A = A.transposed(resources.threads)
        else:
            A = Functions(A.shape[::-1], A.adjoint, A.forward, A.single)
        return LeastSquaresProblem(A, damp, resources, single=self.single, twin=twin)

    def stacked(self) -> sparse.csr_array:
        """A above its damping, in float64."""
        assert self.matrix is not None
        A = self.matrix.to_scipy().astype(np.float64, copy=False)
        if self.damping is None:
            return A
        return sparse.csr_array(sparse.vstack([A, sparse.diags_array(self.damping)], format="csr"))

    def dense_stack(self) -> Array:
        assert self.matrix is not None
        dense = np.zeros((self.operator.rows, self.shape[1]), order="F")
        fill_dense(self.matrix.standard(), dense)
        if self.damping is not None:
            np.fill_diagonal(dense[self.shape[0] :], self.damping)
        return dense

    @property
    def null_level(self) -> float:
        """Singular values of A with unit columns below this count as zero."""
        return 2e-7 if self.single else NULL_LEVEL

    def random_vector(self, random: np.random.Generator) -> Vector:
        """Standard normal once the columns have unit length, and zero for those that are empty."""
        v = random.standard_normal(self.shape[1]) * np.sqrt(self.weights.entries)
        return self.without_idle_entries(v)

    def _smaller_normal_matrix(self) -> Compressed | None:
        """A'A itself, once that has been formed, if it is smaller than A."""
        gram = None if self.uses_dual else self.gram
        if gram is None or gram.formed is None or gram.dense_row_count:
            return None
        # A few steps repay the mirroring of its triangle only if it is far smaller.
        share = 0.3 if self.expects_few_cheap_steps else 0.8
        return gram.formed.full if gram.entries < share * gram.nonzeros else None

    def normal_operator(self) -> Operator:
        self.adopt_formed_matrix(self._normal)
        return self._normal

    def adopt_formed_matrix(self, operator: Operator) -> bool:
        if operator is not self._normal or self._normal.formed is not None:
            return False
        if formed := self._smaller_normal_matrix():
            self._normal.formed = CsrOperator(formed, self.threads, False, buffered=False)
        return formed is not None

    def batch_hessian(self, width: int) -> BatchHessian:
        assert self.matrix is not None
        if formed := self._smaller_normal_matrix():
            return BatchHessian(formed, False, None, width, self.threads)
        extra = None if self.damping is None else self.damping**2
        return BatchHessian(self.matrix.standard(), True, extra, width, self.threads)

    def expect_many_products(self, recurrence: str) -> None:
        if self.resources.memory.fits(self._repacking_memory):
            (self._normal if recurrence == "normal_cg" else self.operator).expect_many_products()

    def check(self, x: Vector | None, b: Vector, b_norm: float) -> Check:
        m, n = len(b), self.shape[1]
        r = self.copy(b) if self.damping is None else np.concatenate([b, np.zeros(n)])
        if x is None:
            x, size, r_norm = np.zeros(n), 0.0, b_norm
            gradient = self.operator.multiply_adjoint(r)
        else:
            gradient, squares = self.operator.multiply_both(x, r, -1.0, 1.0)
            size, r_norm = self.norm(x, self.squared_scale), math.sqrt(squares)
        g_norm = self.norm(gradient, self.weights.entries)
        misfit = r_norm if self.damping is None else self.image_norm(r[:m])
        if not math.isfinite(r_norm + g_norm):
            optimality = math.inf
        elif r_norm == 0:
            optimality = 0.0
        else:
            optimality = min(g_norm / r_norm, r_norm / b_norm if b_norm else math.inf)
        return Check(x, r, gradient, r_norm, misfit, g_norm, size, optimality)

    def at_rounding_level(self, check: Check, b_norm: float, *, trusted: bool) -> bool:
        inflation = 1e-3 if self.single else 1e-4 if trusted else 1e-9
        is_moderate = self.eps * check.size <= inflation * b_norm
        return is_moderate and check.gradient_norm <= 1e-5 * b_norm and self.is_noise(check, b_norm)

    def is_noise(self, check: Check, b_norm: float, margin: float = 1.0) -> bool:
        """Whether rounding alone would cause an error this large, as it does if x is blown up."""
        if min(check.gradient_norm, check.residual_norm) <= 3 * self.eps * (check.size + b_norm):
            return True
        return self._is_within_noise(
            check.gradient_norm / margin,
            check.x,
            lambda noise: self.norm(self.operator.multiply_adjoint(noise), self.weights.entries),
        )

    def settled(self, before: Check, after: Check) -> bool:
        # x itself may wander along a null direction, which changes nothing.
        noise, r_norm = 3 * self.eps * after.size, before.residual_norm
        return r_norm - after.residual_norm <= noise + min(0.1 * r_norm, 3 * noise + 1e-6 * r_norm)

    def prefers(self, new: Check, old: Check) -> bool:
        noise = 4 * EPS * max(new.size, old.size) + 1e-9 * old.residual_norm
        if abs(new.residual_norm - old.residual_norm) <= noise:
            return new.optimality < old.optimality
        return new.residual_norm < old.residual_norm

    def start(
        self, method: str, M: Operator | None, check: Check, unit: float, single: bool
    ) -> Iteration:
        gradient = take(check.gradient, unit, single)
        if method == "normal_cg" and isinstance(M, Renumbered):
            weights = Diagonal(self.weights.entries.take(M.order), self.threads)
            return M.translating(
                NormalCG(M.matrix, M.inner, check.residual_norm, gradient.take(M.order), weights)
            )
        if method == "normal_cg":
            normal = Normal(self.operator) if single else self.normal_operator()
            return NormalCG(normal, M, check.residual_norm / unit, gradient, self.weights)
        residual = take(check.residual, unit, single)
        return _RECURRENCES[method](self.operator, M, residual, gradient, self.weights)
