"""Backward-stable sparse least squares: SPQR, or the augmented system through SuperLU.

Neither reveals rank reliably, so both factor the column-scaled matrix with a tiny damping mu.
A damped solve alone would multiply the part of b along a null direction (sigma near eps) by
sigma / mu^2. Projecting b onto the range first, with factors sigma^2 / (sigma^2 + mu^2), removes
that part: together they act as an SVD truncated near mu.
"""

import threading
import weakref
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._blas import blas_threads, serial_openmp
from .._types import Vector
from . import optional, superlu


class _Factor(Protocol):
    """Q R of a tall matrix of full rank."""

    def solve(self, b: Vector) -> Vector:
        """R^-1 Q'b."""

    def solve_transposed(self, c: Vector) -> Vector:
        """Q R'^-1 c."""

    def project(self, b: Vector) -> Vector:
        """Q Q'b."""


class _ScikitFactor:
    def __init__(self, module: Any, A: sparse.csc_array) -> None:
        A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
        self._cols = A.shape[1]
        try:
            self._qr = module.spqr_factor(A, use_singletons=False, order="amd", tol=0.0)
        except (module.SPQROutOfMemoryError, module.SPQROverflowError) as error:
            raise MemoryError("SPQR could not allocate the factor") from error

    def solve(self, b: Vector) -> Vector:
        return self._qr.solve(b)

    def solve_transposed(self, c: Vector) -> Vector:
        return self._qr.solve(c, transpose=True)

    def project(self, b: Vector) -> Vector:
        c = np.array(self._qr.qmult(b[:, None], method="QTX"))  # it refuses a 1-D array
        c[self._cols :] = 0
        return self._qr.qmult(c, method="QX").ravel()


class _SparseqrFactor:
    """The `sparseqr` package has no solve with a kept factor, so this calls its C bindings."""

    _lock = threading.RLock()  # they share one workspace and release the GIL
    _Q_TRANSPOSE, _Q = 0, 1
    _R_THEN_PERMUTE, _PERMUTE_THEN_R_TRANSPOSE = 1, 3

    def __init__(self, module: Any, A: sparse.csc_array) -> None:
        self._c = c = module.sparseqr
        self._rows, self._cols = A.shape
        with self._lock:
            self._qr = qr = c.qr_factorize(A.tocoo(), c.lib.SPQR_NO_TOL, c.lib.SPQR_ORDERING_AMD)
        if qr == c.ffi.NULL:
            raise MemoryError("SPQR could not allocate the factor")
        weakref.finalize(self, self._free, c, qr).atexit = False

    @classmethod
    def _free(cls, c: Any, qr: Any) -> None:
        with cls._lock:
            c.lib.SuiteSparseQR_C_free(c.ffi.new("SuiteSparseQR_C_factorization**", qr), c.cc)

    def _call(self, routine: str, mode: int, vector: Vector) -> Vector:
        c = self._c
        with self._lock:
            given = c.lib.cholmod_l_allocate_dense(
                len(vector), 1, len(vector), c.lib.CHOLMOD_REAL, c.cc
            )
            if given == c.ffi.NULL:
                raise MemoryError("SPQR could not allocate a vector")
            c.ffi.memmove(given.x, vector, vector.nbytes)
            found = getattr(c.lib, f"SuiteSparseQR_C_{routine}")(mode, self._qr, given, c.cc)
            c.cholmod_free_dense(given)
            if found == c.ffi.NULL:
                raise MemoryError("SPQR could not allocate a vector")
            out = c.cholmoddense2numpy(found).ravel()
            c.cholmod_free_dense(found)
        return out

    def solve(self, b: Vector) -> Vector:
        return self._call("solve", self._R_THEN_PERMUTE, self._call("qmult", self._Q_TRANSPOSE, b))

    def solve_transposed(self, c: Vector) -> Vector:
        return self._call("qmult", self._Q, self._call("solve", self._PERMUTE_THEN_R_TRANSPOSE, c))

    def project(self, b: Vector) -> Vector:
        c = self._call("qmult", self._Q_TRANSPOSE, b)
        c[self._cols :] = 0
        return self._call("qmult", self._Q, c)


def _spqr() -> tuple[Any, ModuleType | None]:
    for name, kind in (("sksparse.spqr", _ScikitFactor), ("sparseqr", _SparseqrFactor)):
        if (module := optional.load(name)) is not None:
            return kind, module
    return None, None


def has_spqr() -> bool:
    return _spqr()[1] is not None


class _Orthogonal:
    """The damped problem by QR of [A; mu I], or of [A'; mu I] if A is wide."""

    name = "SPQR"

    def __init__(self, A: sparse.csr_array, mu: float) -> None:
        self._m, self._n = m, n = A.shape
        self._mu, self._tall = mu, m >= n
        kind, module = _spqr()
        stack = sparse.vstack([A if self._tall else A.T, mu * sparse.eye_array(min(m, n))])
        self._factor: _Factor = kind(module, sparse.csc_array(stack))

    def solve(self, b: Vector) -> Vector:
        if self._tall:
            return self._factor.solve(np.concatenate([b, np.zeros(self._n)]))
        return self._factor.solve_transposed(b)[: self._n]

    def fit(self, b: Vector) -> Vector:
        if self._tall:
            return self._factor.project(np.concatenate([b, np.zeros(self._n)]))[: self._m]
        return b - self._mu**2 * self._factor.solve(self._factor.solve_transposed(b))


class _Augmented:
    """The damped problem by [[mu I, A], [A', -mu I]] [r / mu; x] = [b; 0], with pivoting."""

    name = "SuperLU"

    def __init__(self, A: sparse.csr_array, mu: float) -> None:
        self._m, self._n = m, n = A.shape
        self._mu = mu
        self._K = sparse.block_array(
            [[mu * sparse.eye_array(m), A], [A.T, -mu * sparse.eye_array(n)]], format="csc"
        )
        self._lu: Any = superlu.factor(self._K, permc_spec="COLAMD", diag_pivot_thresh=0.1)
        if self._lu is None:
            raise np.linalg.LinAlgError("the augmented system is singular to working precision")

    def _both(self, b: Vector) -> Vector:
        target = np.concatenate([b, np.zeros(self._n)])
        z = self._lu.solve(target)
        for _ in range(2):
            z += self._lu.solve(target - self._K @ z)
        return z

    def solve(self, b: Vector) -> Vector:
        return self._both(b)[self._m :]

    def fit(self, b: Vector) -> Vector:
        return b - self._mu * self._both(b)[: self._m]


class SparseQR:
    def __init__(
        self, A: sparse.csr_array, norms: Vector, mu: float, threads: int, *, augmented: bool
    ) -> None:
        self._scale = np.ldexp(1.0, -np.frexp(norms)[1])
        scaled = sparse.csr_array(A @ sparse.diags_array(self._scale))
        with blas_threads(threads), serial_openmp():
            self._damped = _Augmented(scaled, mu) if augmented else _Orthogonal(scaled, mu)
        self.name = self._damped.name
        self.description = "the augmented system by SuperLU" if augmented else "QR by SPQR"

    def solve(self, b: Vector) -> Vector:
        with blas_threads(1), serial_openmp():
            return self._damped.solve(self._damped.fit(self._damped.fit(b))) * self._scale
