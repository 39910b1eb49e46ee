"""What an expert wraps around a peer: scaling, a shift, and refinement to the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from perf.accuracy import TOLERANCE, column_norms
from perf.child import MEMORY_LIMIT
from perf.problems import Matrix, Vector

Inverse: TypeAlias = Callable[[Vector], Vector]

SHIFT = 1e-10
TARGET = 0.98 * TOLERANCE  # room for the gap between a recurrence and the true residual
REFINEMENTS = 500
ITERATIONS = 10**7  # the time cap comes first


def unit_columns(A: Matrix) -> tuple[Matrix, Vector]:
    norms = column_norms(A)
    return sp.csr_array((A.data / norms[A.indices], A.indices, A.indptr), shape=A.shape), norms


def require_gram_fits(A: Matrix) -> None:
    """A row of k entries puts k^2 in A'A: do not wait for the memory cap to say so."""
    if 12 * int(np.diff(A.indptr).max()) ** 2 > MEMORY_LIMIT:
        raise MemoryError


def gram(A: Matrix) -> Matrix:
    """A'A + SHIFT I."""
    require_gram_fits(A)
    return shifted(A.T.tocsr() @ A, SHIFT)


def shifted(G: Matrix, shift: float) -> Matrix:
    G.sort_indices()
    return G + shift * sp.eye_array(G.shape[0], format="csr")


def direct_lstsq(factor_gram: Callable[[Matrix], Inverse], A: Matrix, b: Vector) -> Vector:
    """Factor the smaller Gram matrix of the scaled A, and refine against A."""
    S, norms = unit_columns(A)
    if S.shape[0] >= S.shape[1]:
        return cgls(S, b, factor_gram(S), REFINEMENTS) / norms
    # The pseudoinverse of S'S is S' (S S')^-2 S.
    St = S.T.tocsr()
    inverse = factor_gram(St)
    return cgls(S, b, lambda g: St @ inverse(inverse(S @ g)), REFINEMENTS) / norms


def cgls(S: Matrix, b: Vector, inverse: Inverse | None, maxiter: int = ITERATIONS) -> Vector:
    """Preconditioned CGLS for unit columns, stopped by exactly the benchmark's rule."""
    St = S.T
    x, p, r = np.zeros(S.shape[1]), np.zeros(S.shape[1]), b.copy()
    bb, previous = b @ b, 1.0

    def finished(gg: float, rr: float) -> bool:
        return not (gg > TARGET**2 * rr and rr > TARGET**2 * bb)  # NaN stops it too

    for _ in range(maxiter):
        g = St @ r
        gg = g @ g
        if finished(gg, float(r @ r)):
            r = b - S @ x
            g = St @ r
            gg = g @ g
            if finished(gg, float(r @ r)):
                break
            p[:] = 0
        z = g if inverse is None else inverse(g)
        gamma = gg if inverse is None else g @ z
        p *= gamma / previous
        p += z
        q = S @ p
        alpha = gamma / (q @ q)
        x += alpha * p
        q *= alpha
        r -= q
        previous = gamma
    return x


def pcg(A: Matrix, b: Vector, inverse: Inverse, x: Vector | None = None) -> Vector:
    """SciPy's CG, restarted if the true residual has drifted from its recurrence."""
    M = LinearOperator(A.shape, matvec=inverse, dtype=np.float64)
    for _ in range(4):
        if x is not None and not np.linalg.norm(b - A @ x) > TOLERANCE * np.linalg.norm(b):
            break
        x = cg(A, b, x0=x, M=M, rtol=TARGET, maxiter=ITERATIONS)[0]
    assert x is not None
    return x


def direct_solve(factor: Callable[[Matrix], Inverse], A: Matrix, b: Vector) -> Vector:
    inverse = factor(A)
    return pcg(A, b, inverse, inverse(b))
