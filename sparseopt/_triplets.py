"""The leading singular triplets by `svds`, with every copy of a repeated value."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, svds

from ._types import Array

Triplets = tuple[Array, Array, Array]  # U, s in falling order, and V'


def _without(A: LinearOperator, V: Array) -> LinearOperator:
    """A (I - V V')."""

    Vh = V.conj().T

    def projected(v: Array) -> Array:
        return v - V @ (Vh @ v)

    return LinearOperator(
        A.shape,
        lambda v: A.matvec(projected(v)),
        rmatvec=lambda u: projected(A.rmatvec(u)),
        dtype=A.dtype,
    )


def leading_triplets(A: LinearOperator, count: int, maxiter: int | None) -> Triplets:
    """A Krylov space holds one vector of each singular subspace, so it can pass over copies.

    They show as a large singular value of what is left of A, seen from another start.
    """
    random = np.random.default_rng(0)

    def lanczos(operator: LinearOperator, wanted: int) -> Triplets:
        start = random.standard_normal(min(A.shape))
        U, s, Vh = svds(operator, wanted, v0=start, maxiter=maxiter, rng=0)
        order = np.argsort(-s)
        return U[:, order], s[order], Vh[order]

    U, s, Vh = lanczos(A, count)
    for attempt in range(count + 1):
        V, noise = Vh[:-1].conj().T, 1e-13 * s[0]
        rest, probe = _without(A, V), random.standard_normal(A.shape[1])
        if linalg.norm(rest @ probe) <= noise:
            return U, s, Vh
        _, more, directions = lanczos(rest, count if attempt else 1)
        if more[0] <= (1 + 1e-10) * s[-1] + noise:
            return U, s, Vh
        basis = linalg.qr(np.hstack([V, directions.conj().T]), mode="economic")[0]
        U, s, rotation = linalg.svd(A @ basis, full_matrices=False)
        U, s, Vh = U[:, :count], s[:count], rotation[:count] @ basis.conj().T
    raise linalg.LinAlgError("it keeps finding larger singular values")
