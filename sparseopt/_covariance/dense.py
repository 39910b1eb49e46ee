"""By QR and the SVD of R, which do not square the condition number."""

import numpy as np
from scipy import linalg, sparse

from .._blas import blas_threads
from .._problems.least_squares import NULL_LEVEL, LeastSquaresProblem
from .._types import EPS, Array, Vector


def flops(problem: LeastSquaresProblem) -> float:
    rows, cols = problem.operator.rows, problem.shape[1]
    return (4.0 * rows + 25.0 * cols) * cols**2


def memory(problem: LeastSquaresProblem) -> float:
    return 64.0 * problem.shape[1] ** 2 + 24.0 * problem.nonzeros + 2**24


def variances(problem: LeastSquaresProblem) -> tuple[Vector, int]:
    """The diagonal, and the rank."""
    n = problem.shape[1]
    scale = np.ldexp(1.0, -np.frexp(np.sqrt(problem.squared_scale))[1])  # exact
    A = sparse.csr_array(problem.stacked() @ sparse.diags_array(scale))
    chunk = max(n, 2**19 // n)
    R: Array = np.zeros((0, n))
    with blas_threads(1):
        for start in range(0, A.shape[0], chunk):
            stack = np.vstack([R, A[start : start + chunk].toarray()])
            R = linalg.qr(stack, mode="r", overwrite_a=True, check_finite=False)[0][:n]
        R = np.vstack([R, np.zeros((n - len(R), n))])
        _, s, Vt = linalg.svd(R, lapack_driver="gesvd" if n < 200 else "gesdd")
        rank = int(np.count_nonzero(s > NULL_LEVEL * s[0]))
        if rank == n:  # substitution is more accurate than the singular vectors are
            return (linalg.solve_triangular(R, np.eye(n)) ** 2).sum(axis=1) * scale**2, rank
    diagonal = ((Vt[:rank].T / s[:rank]) ** 2).sum(axis=1) * scale**2
    noise = max(100 * EPS * s[0], 10 * s[rank]) / s[rank - 1] if rank else 0.0
    diagonal[np.linalg.norm(Vt[rank:], axis=0) > min(max(noise, 1e-12), 1e-4)] = np.inf
    return diagonal, rank
