"""By selected inversion of a sparse Cholesky factor.

Where N = A'A is singular, one column of each dependent set is *grounded*: N + E E', where E has
those columns of a diagonal matrix, is definite, and its inverse G is a generalised inverse of N.
So G's diagonal is exact for each unknown that no null vector moves, and G E spans the null vectors.
"""

import math

import numpy as np
from scipy import linalg

from .._blas import blas_threads
from .._direct import cholmod
from .._direct.built_in import BuiltIn
from .._direct.cholesky import Cholesky
from .._problems.base import largest_magnitude
from .._problems.least_squares import NULL_LEVEL, LeastSquaresProblem
from .._types import Array, Vector

# A shift must exceed the rounding in a pivot, yet stay below every eigenvalue that is not zero.
_SHIFTS = (1e-11, 1e-13, 1e-9)
_SURE_PIVOT = 1e-9
_DISSECT_FROM = 3e10  # flops
_MOST_STEPS = 8


class SelectedInverse:
    """`error` estimates the relative error of the variances; it is infinite if there are none."""

    def __init__(self, problem: LeastSquaresProblem) -> None:
        gram = problem.gram
        assert gram is not None
        self._problem, self._matrix, self._dense_rows = problem, gram.form(), gram.dense_rows
        self._norms = np.sqrt(1 / problem.weights.entries)
        self._absent = gram.unshifted_diagonal == 0
        self._diagonal = np.where(self._absent, self._norms**2, gram.unshifted_diagonal)
        self._factor = self._new_factor(gram.cholesky)
        self.error = math.inf
        self._correction: tuple[Array, Array] | None = None
        with blas_threads(1):
            if self._factorize(0.0) and self._factor.pivots().min() > _SURE_PIVOT:
                self._adopt(self._absent)
            for shift in _SHIFTS:
                if self.error < 1e-4:
                    break
                dependent, self.error = self._dependent_columns(shift), math.inf
                if dependent is not None and self._factorize(0.0, dependent):
                    self._adopt(self._absent | dependent)

    def _new_factor(self, existing: Cholesky | None) -> BuiltIn:
        threads, memory = self._problem.resources
        cholesky = existing
        if cholesky is None or cholesky.analysis is None:
            cholesky = Cholesky(self._matrix, 0, threads)
            found = cholesky.order(entries=memory.limit / 8)
            memory.require(12 * cholesky.entries_so_far, "The covariance", at_least=True)
            if found is not None and found.flops > _DISSECT_FROM and cholmod.library():
                cholesky.dissect()
        analysis = cholesky.order()
        assert analysis is not None
        memory.require(12 * analysis.entries + 200.0 * self._matrix.size, "The covariance")
        if isinstance(cholesky.backend, BuiltIn):
            return cholesky.backend.for_values(self._matrix)
        return BuiltIn(self._matrix, analysis, threads)

    def _factorize(self, shift: float, grounded: Array | bool = False) -> bool:
        diagonal = np.where(grounded, 2 * self._diagonal, self._diagonal)
        self._factor.matrix = self._matrix.with_diagonal(diagonal)
        return self._factor.factorize(shift)

    def _dependent_columns(self, shift: float) -> Array | None:
        """Those whose pivots grow in proportion to a tiny shift."""
        if not self._factorize(shift):
            return None
        pivots = self._factor.pivots()
        return self._factor.pivots() > 4 * pivots if self._factorize(16 * shift) else None

    def _adopt(self, grounded: Array) -> None:
        self._grounded, self._correction = grounded.copy(), None
        if self._dense_rows is not None:
            self._bring_back(self._dense_rows.toarray())
        self._measure()

    def _bring_back(self, C: Array) -> None:
        """Add C'C by Woodbury's formula, and take off the grounds that it makes needless."""
        W, roots = self._factor.solve(C), np.sqrt(self._diagonal)
        candidates = np.flatnonzero(self._grounded)
        freed = candidates[:0]
        if len(candidates):
            lengths = np.linalg.norm(C / roots, axis=1, keepdims=True)
            on_null_vectors = (W * roots)[:, candidates] / np.where(lengths > 0, lengths, 1.0)
            R, order = linalg.qr(np.nan_to_num(on_null_vectors), mode="r", pivoting=True)
            freed = candidates[order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-7)]]
        self._grounded[freed] = False
        E = np.zeros((len(freed), len(roots)))
        E[np.arange(len(freed)), freed] = roots[freed]
        W = np.vstack([W, self._factor.solve(E)]) if len(freed) else W
        capacitance = np.diag([1.0] * len(C) + [-1.0] * len(E)) + np.vstack([C, E]) @ W.T
        self._correction = W, np.linalg.solve(capacitance, W)

    def _refined(self, z: Vector) -> Vector:
        """z - G N z, in units of the column norms. It keeps the null vector that agrees with z on
        the grounded unknowns, and of the rest leaves only the error of G."""
        operator = self._problem.operator
        gradient = operator.multiply_adjoint(operator.multiply(z / self._norms))
        step = self._factor.solve(gradient)
        if self._correction is not None:
            step -= (self._correction[0] @ gradient) @ self._correction[1]
        return z - step * self._norms

    def _measure(self) -> None:
        problem, random = self._problem, np.random.default_rng(0)
        draw = random.uniform(1, 2, len(self._norms)) * random.choice([-1, 1], len(self._norms))
        self.error = problem.norm(self._refined(draw * ~self._grounded))
        self._unidentified = self._grounded
        if self._grounded.any() and self.error < 1e-2:
            null, change = draw * self._grounded, math.inf
            for _ in range(_MOST_STEPS):
                before, null, last_change = null, self._refined(null), change
                change = largest_magnitude(null - before)
                if not 1e-13 < change < 0.1 * last_change:
                    break
            image = problem.norm(problem.operator.multiply(null / self._norms))
            if not image <= NULL_LEVEL * problem.norm(null):
                self.error = math.inf  # a small singular value, not a zero one
            noise = max(100 * change, 1e-11 * largest_magnitude(null))
            self._unidentified = np.abs(null) > noise
        if math.isnan(self.error):
            self.error = math.inf

    def variances(self) -> tuple[Vector, int]:
        """The diagonal, and the rank. It uses the factor up."""
        diagonal = self._factor.into_inverse_diagonal()
        if self._correction is not None:
            diagonal -= np.einsum("ij,ij->j", *self._correction)
        diagonal[self._unidentified] = np.inf
        return diagonal, int(np.count_nonzero(~self._grounded))
