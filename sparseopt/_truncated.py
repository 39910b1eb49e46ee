"""`rank=k`: the solution within the k leading singular directions of A."""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator

from ._blas import blas_threads
from ._columns import combined
from ._driver.run import asks_to_stop
from ._ext.csr import CsrOperator
from ._input import matrices
from ._input.arguments import Resources, Stopping
from ._input.weights import Weights
from ._lazy import lazy
from ._matrix import Compressed
from ._problems import probing
from ._problems.base import binary_exponent, largest_magnitude
from ._progress import Progress
from ._result import Plan, Result, Status
from ._solver import DEFAULT_RTOL, right_sides, warn_unless_converged
from ._triplets import leading_triplets
from ._types import EPS, EPS_SINGLE, Array, MatrixLike, VectorMap

_SMALL_FLOPS, _AFFORDABLE_FLOPS = 2e7, 3e10  # of a dense SVD
_PROBES = 2


def _times_power_of_two(values: Array, exponent: int) -> Array:
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    with np.errstate(over="ignore"):
        return np.ldexp(parts, exponent).view(values.dtype)


def _scaled_operator(A: matrices.Input, threads: int) -> tuple[LinearOperator, int]:
    """A / 2^exponent, of a safe size and on our kernels; and that exponent."""
    is_complex = A.dtype.kind == "c"
    real = matrices.real_form("A", A, as_complex=is_complex)
    forward: VectorMap
    adjoint: VectorMap
    if isinstance(real, Compressed):
        real = matrices.ready_for_products("A", real, threads)
        matrices.require_finite("A", real)
        if exponent := binary_exponent(largest_magnitude(real.values)):
            real = replace(real, values=np.ldexp(real.values, -exponent, dtype=np.float64))
        compiled = CsrOperator(real, threads)
        compiled.expect_many_products()
        forward, adjoint, left = compiled.multiply, compiled.multiply_adjoint, 0
    else:
        is_adjoint, size = probing.is_adjoint(real, real.adjoint)
        if not is_adjoint:
            raise ValueError(probing.WRONG_ADJOINT)
        forward, adjoint = real.forward, real.adjoint
        left = exponent = binary_exponent(size)
    dtype = np.dtype(np.complex128 if is_complex else np.float64)

    def wrapped(product: VectorMap) -> VectorMap:
        def call(v: Array) -> Array:
            image = product(np.ascontiguousarray(v.reshape(-1), dtype).view(np.float64))
            return np.ldexp(image, -left, dtype=np.float64).view(dtype)

        return call

    scaled = LinearOperator(A.shape, wrapped(forward), rmatvec=wrapped(adjoint), dtype=dtype)
    return scaled, exponent


class TruncatedSolver:
    """Holds the leading triplets: A V = U S and A'U = V S, to within `_error` times ||A||."""

    def __init__(
        self,
        A: matrices.Input,
        weights: Weights | None,
        damp: float,
        rank: int,
        stopping: Stopping,
        resources: Resources,
    ) -> None:
        self.A, self.stopping, self._weights = A, stopping, weights
        self._resources, self._rank = resources, rank
        self._operator, self._exponent = _scaled_operator(A, resources.threads)
        if damp and math.frexp(damp)[1] - self._exponent > 500:
            raise ValueError("damp is out of all proportion to A; rescale one of them")
        self._damp = math.ldexp(damp, -self._exponent)
        self._lock = threading.Lock()
        self._steps = [f"A is {A.shape[0]:,} x {A.shape[1]:,}."]
        with blas_threads(1):
            self._decompose()

    def _decompose(self) -> None:
        (m, n), memory, wanted = self.A.shape, self._resources.memory, self._rank + 1
        entry, least = self._operator.dtype.itemsize, min(m, n)
        dense_flops, dense_memory = 6.0 * m * n * least, entry * (3.0 * m * n + 8.0 * least**2)
        self._error = math.inf
        if 2 * wanted < least and dense_flops > _SMALL_FLOPS:
            memory.require(entry * (m + n) * (4.0 * wanted + 20), f"rank={self._rank}")
            self._by_arpack(wanted)
            can_afford = dense_flops < _AFFORDABLE_FLOPS and memory.fits(dense_memory)
            if self._error <= 1e-12 or not can_afford:
                return
        memory.require(dense_memory, f"rank={self._rank}")
        A = self._operator
        dense = A @ np.eye(n) if m >= n else (A.H @ np.eye(m)).conj().T
        U, s, Vh = linalg.svd(dense, full_matrices=False)
        self._adopt("LAPACK", U, s, Vh)

    def _by_arpack(self, count: int) -> None:
        try:
            triplets = leading_triplets(self._operator, count, self.stopping.maxiter or None)
        except (ArpackError, linalg.LinAlgError) as error:
            m, n = self.A.shape
            self._adopt("ARPACK", np.zeros((m, 0)), np.zeros(0), np.zeros((0, n)))
            self._steps[-1] = f"Could not use ARPACK: {str(error).rstrip('.')}."
            self._error = math.inf
        else:
            self._adopt("ARPACK", *triplets)

    def _adopt(self, backend: str, U: Array, s: Array, Vh: Array) -> None:
        largest, k = float(s.max(initial=0.0)), self._rank
        eps = EPS_SINGLE if self.A.dtype.char in "fF" else EPS * max(self.A.shape)
        kept = int(np.count_nonzero(s[:k] > eps * largest))
        self._U, self._s, self._V = U[:, :kept].copy(), s[:kept], Vh[:kept].conj().T.copy()
        self._backend, self._largest, self._error, self._caveat = backend, largest, 0.0, ""
        if kept:
            gaps = (
                self._operator @ self._V - self._U * self._s,
                self._operator.H @ self._U - self._V * self._s,
            )
            self._error = max(float(linalg.norm(gap, axis=0).max()) for gap in gaps) / largest
        if kept < k:
            self._caveat = f" A has numerical rank {kept}, so only that many directions are used."
        elif len(s) > k and s[k] > (1 - 1e-8) * s[k - 1]:
            self._caveat = f" Singular values {k} and {k + 1} are equal, so x is not unique."
        self._steps.append(f"Found the {kept} leading singular triplets by {backend}: as asked.")

    @lazy
    def _empty_rows(self) -> Array:
        """U holds only rounding errors there, which a fill value in b would magnify."""
        probes = np.random.default_rng(0).uniform(1, 2, (self.A.shape[1], _PROBES))
        return np.flatnonzero(~(self._operator @ probes).any(axis=1))

    @property
    def plan(self) -> Plan:
        shown = {"rows": self.A.shape[0], "cols": self.A.shape[1], "rank": len(self._s)}
        return Plan("svd", None, self._backend, tuple(self._steps), shown)

    def solve(self, b: MatrixLike, x0: MatrixLike, stop: Stopping) -> Result:
        """x0 is checked, but a decomposition has no use for it."""
        b, _, dtype = right_sides(self.A, b, x0)
        rtol = DEFAULT_RTOL[dtype.char in "fF"] if stop.rtol is None else stop.rtol
        b = b if self._weights is None else self._weights.of_vector(b)
        with self._lock, Progress(stop.progress, rtol) as progress:
            if b.shape[1:] in ((), (1,)):
                result = self._solve(b.reshape(-1), dtype, rtol)
                result = replace(result, x=result.x.reshape(-1, *b.shape[1:]))
            else:
                result = combined([self._solve(column, dtype, rtol) for column in b.T])
            if observer := progress.observer():
                observer(1, result.optimality)
        if stop.callback is not None:
            asks_to_stop(stop.callback, result.x.copy())
        warn_unless_converged(result, stacklevel=3)
        return result

    def _apply(self, product: Any, v: Array) -> Array:
        if v.dtype.kind == "c" and self._operator.dtype.kind != "c":
            return product(v.real) + 1j * product(v.imag)
        return product(v)

    def _solve(self, b: Array, dtype: np.dtype[Any], rtol: float) -> Result:
        b = b.astype(np.promote_types(dtype, np.float64))
        fill = float(linalg.norm(b[self._empty_rows]))
        b[self._empty_rows] = 0.0
        exponent = binary_exponent(largest_magnitude(b.view(np.float64)))
        b, s, damp = _times_power_of_two(b, -exponent), self._s, self._damp
        lengths = np.hypot(s, damp)
        x = self._V @ ((s / lengths) * (self._U.conj().T @ b) / lengths)
        r = b - self._apply(self._operator.matvec, x)
        gradient = self._apply(self._operator.rmatvec, r) - damp * (damp * x)
        # Both are backward errors: of the triplets, and of the fit within their span.
        size = math.hypot(self._largest, damp)
        scale = size * (linalg.norm(b) + size * linalg.norm(x))
        slope = float(linalg.norm(self._V.conj().T @ gradient) / scale) if scale else 0.0
        optimality = max(self._error, slope)
        with np.errstate(over="ignore"):
            x = _times_power_of_two(x, exponent - self._exponent).astype(dtype)
        converged = optimality <= max(rtol, 100 * EPS) and bool(np.isfinite(x).all())
        if converged:
            message = f"Reached optimality {optimality:.1e}.{self._caveat}"
        elif not np.isfinite(x).all():
            message = (
                "The solution is outside the range of its floating-point type. Rescale A or b."
            )
        else:
            message = (
                f"Stalled at optimality {optimality:.1e}, above the tolerance {rtol:.1e}: the"
                " singular vectors are not accurate. Lower rank, raise maxiter, or use damp."
            )
        norms = _times_power_of_two(np.array([linalg.norm(r)]), exponent), np.array([fill])
        misfit = _times_power_of_two(
            np.hypot(*norms), self._weights.exponent if self._weights else 0
        )
        return Result(
            x=x,
            converged=converged,
            status=Status.CONVERGED if converged else Status.STALLED,
            message=message,
            method="svd",
            preconditioner=None,
            iterations=1,
            residual_norm=float(misfit[0]),
            optimality=optimality,
            history=np.array([1.0, optimality]),
            plan=self.plan,
            routes=((0, "svd"),),
        )
