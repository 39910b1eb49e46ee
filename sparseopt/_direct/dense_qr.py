"""LAPACK's QR of the column-scaled matrix, with an SVD of R where the rank is in doubt."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._blas import blas_threads
from .._ext.rearrange import upper_triangle
from .._types import EPS, Array, Vector

# Up to this many entries, refinement in extended precision costs little.
_EXTENDED_UP_TO = 50_000
_WELL_CONDITIONED = 1e-2


def flops(rows: float, cols: float) -> float:
    return 4.0 * rows * cols * min(rows, cols)


def memory(rows: float, cols: float) -> float:
    return 8.0 * (4 * rows * cols + 8 * min(rows, cols) ** 2)


def _economic_qr(A: Array) -> tuple[Array, Array]:
    """Q and R. SciPy's checks outlast a small factorization."""
    room = 64 * A.shape[1]
    packed, tau = lapack.dgeqrf(A, lwork=room)[:2]
    R = upper_triangle(packed)
    return lapack.dorgqr(packed, tau, lwork=room, overwrite_a=1)[0], R


class DenseQR:
    """Takes A over. `units` are the column scales in which a minimum norm is wanted, if one is."""

    name = "LAPACK"
    description = "QR by LAPACK"

    def __init__(self, A: Array, norms: Vector, units: Array | None, null_level: float) -> None:
        m, n = A.shape
        self._present = present = norms.nonzero()[0]
        self._cols = n
        self._scale = np.ldexp(1.0, -np.frexp(norms[present])[1])  # exact
        self._A = A = (A if len(present) == n else A[:, present]) * self._scale
        self._row_space: tuple[Array, ...] | None = None
        self._right: Array | None = None
        self.rank = 0
        self.has_sensitive_null_space = False  # to rounding, in the units of a minimum norm
        if not A.size:
            return
        # LAPACK's many short BLAS calls gain little from threads, and crawl on a busy machine.
        with blas_threads(1, flops(m, n)):
            if m >= len(present):
                self._Q, self._R = _economic_qr(A)
                self._rcond = lapack.dtrcon(self._R)[0]
            if m < len(present) or self._rcond < 100 * max(null_level, EPS * m):
                self._truncate(max(null_level, EPS * max(m, n)), units)
        self.rank = self._Q.shape[1]

    def _truncate(self, level: float, units: Array | None) -> None:
        tall = self._A.shape[0] >= self._A.shape[1]
        matrix = self._R if tall else self._A
        room = int(lapack.dgesdd_lwork(*matrix.shape, full_matrices=0)[0])
        U, s, Vt, failed = lapack.dgesdd(matrix, full_matrices=0, lwork=room)
        if failed:
            U, s, Vt = linalg.svd(matrix, False, lapack_driver="gesvd")
        rank = len(s[s > level * s[0]])
        if rank == self._A.shape[1]:
            return
        self._Q = (self._Q @ U[:, :rank] if tall else U[:, :rank]) / s[:rank]
        self._right = Vt[:rank]
        if units is not None:
            # The least x with V'(x / scale) = c. Sorted rows keep QR accurate on graded weights.
            self._units = units[self._present]
            weights = self._units / self._scale
            # Rounding turns it by this much, and uneven weights magnify that.
            angle = EPS * s[0] / s[rank - 1]
            self.has_sensitive_null_space = bool(
                angle > max(1e-12, 1e-5 * weights.min() / weights.max())
            )
            rows = np.argsort(-weights, kind="stable")
            basis = (self._right.T * weights[:, None])[rows]
            self._row_space = (rows, *linalg.qr(basis, mode="economic", pivoting=True))

    def row_space(self) -> Array | None:
        """A basis of the least-norm solutions, as columns; None where they are not singled out."""
        if self._row_space is None:
            return None
        rows, Q = self._row_space[:2]
        basis = np.zeros((self._cols, self.rank))
        basis[self._present[rows]] = Q * self._units[rows, None]
        return basis

    def solve(self, b: Vector) -> Vector:
        x = np.zeros(self._cols)
        if not self.rank:
            return x
        with blas_threads(1, 4 * self._A.size):
            c = b @ self._Q
            if self._row_space is not None:
                rows, Q, R, pivots = self._row_space
                least = Q @ lapack.dtrtrs(R, c[pivots], trans=1)[0]
                x[self._present[rows]] = least * self._units[rows]
            elif self._right is not None:
                x[self._present] = (c @ self._right) * self._scale
            else:
                x[self._present] = self._refined(b, lapack.dtrtrs(self._R, c)[0]) * self._scale
        return x

    def _refined(self, b: Vector, x: Vector) -> Vector:
        """Björck's (1967) refinement of x and r together, with residuals in extended precision."""
        if self._rcond > _WELL_CONDITIONED or self._A.size > _EXTENDED_UP_TO:
            return x
        A, r = self._A.astype(np.longdouble), b - self._A @ x
        for _ in range(2):
            f = (b - A @ x - r).astype(np.float64)
            h = lapack.dtrtrs(self._R, -(r @ A).astype(np.float64), trans=1)[0]
            d = f @ self._Q - h
            x, r = x + lapack.dtrtrs(self._R, d)[0], r + f - self._Q @ d
        return x


class WithinSpace:
    """Least squares over the span of the columns of `basis`."""

    name, description = DenseQR.name, DenseQR.description

    def __init__(self, A: Array, basis: Array) -> None:
        with blas_threads(1, flops(*A.shape)):
            reduced = A @ basis
        self._basis = basis
        self._factor = DenseQR(reduced, np.linalg.norm(reduced, axis=0), None, 0.0)

    def solve(self, b: Vector) -> Vector:
        with blas_threads(1, 4 * self._basis.size):
            return self._basis @ self._factor.solve(b)
