"""Independent truth for the tests: nothing here computes with sparseopt."""

import contextlib
import re
import warnings

import numpy as np
import scipy.io
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from sparseopt._matrix import Compressed, Symmetric

LSTSQ_METHODS = ("auto", "cholesky", "qr", "lsmr", "lsqr", "cgls")
KRYLOV_METHODS = ("lsmr", "lsqr", "cgls")
SPD_ROUTES = (
    {},
    {"method": "cholesky"},
    {"method": "cg", "preconditioner": None},
    {"method": "cg", "preconditioner": "jacobi"},
    {"method": "cg", "preconditioner": "ichol"},
)


def label(value):
    """A test's id without addresses, which differ between the processes that share the suite."""
    return re.sub(r" at 0x\w+", "", str(value))


def rng(seed=0):
    return np.random.default_rng(seed)


def norm(vector):
    return float(linalg.norm(np.ravel(vector)))


def relative_error(x, expected):
    return norm(x - expected) / norm(expected)


def dense(A):
    return A.toarray() if sparse.issparse(A) else np.asarray(A)


def accuracy(A, b, x, damp=0.0):
    """Optimality, and the gradient in units of the error that rounding x alone would cause."""
    A = sparse.csr_array(A).astype(np.result_type(A.dtype, np.float64))
    if damp:
        A = sparse.vstack([A, damp * sparse.eye_array(A.shape[1])]).tocsr()
    r = np.concatenate([b, np.zeros(A.shape[0] - len(b))]) - A @ x
    if not r.any():
        return 0.0, 0.0
    largest = abs(A).max(axis=0).toarray()
    A = A @ sparse.diags_array(1 / np.where(largest > 0, largest, 1))
    lengths = np.sqrt(abs(A).power(2).sum(axis=0))
    A = A @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    gradient = norm(A.conj().T @ r)
    spread = norm(abs(A).T @ (abs(A) @ (largest * lengths * abs(x)))) + norm(b)
    return min(gradient / norm(r), norm(r) / norm(b)), gradient / spread / np.finfo(x.dtype).eps


def optimality(A, b, x, damp=0.0):
    return accuracy(A, b, x, damp)[0]


def projected(descent, x, lo, hi):
    """Minus the gradient, less what presses against a bound. x must be feasible."""
    assert np.all((lo <= x) & (x <= hi))
    return np.where(((x == lo) & (descent < 0)) | ((x == hi) & (descent > 0)), 0, descent)


def projected_optimality(A, b, x, lo, hi, damp=0.0):
    A = sparse.csr_array(A).astype(float)
    r, lengths = b - A @ x, np.sqrt(A.power(2).sum(axis=0) + damp**2)
    gradient = projected(A.T @ r - damp**2 * x, x, lo, hi) / np.where(lengths > 0, lengths, 1)
    r_norm = np.hypot(norm(r), damp * norm(x))
    return min(norm(gradient) / r_norm, r_norm / norm(b) if b.any() else np.inf) if r_norm else 0.0


def assert_truthful(result, A, b, damp=0.0, rtol=None):
    """`converged` implies the accuracy rule, on an x that is not blown up."""
    if result.converged:
        single = result.x.dtype in (np.float32, np.complex64)
        rtol = (1e-5 if single else 1e-10) if rtol is None else rtol
        reached, roundings = accuracy(A, b, result.x, damp)
        assert reached <= 1.01 * rtol or roundings <= 8, (reached, roundings, result.plan)
        assert norm(abs(A) @ abs(result.x)) * np.finfo(np.float64).eps <= 0.1 * norm(b)


def residual(A, b, x):
    return norm(b - A.astype(np.result_type(A.dtype, np.float64)) @ x) / norm(b)


def notched(A):
    """Without its last node, a grid is no box, and gets no multigrid by splines."""
    return sparse.csr_array(A)[:-1, :-1]


def scipy_steps(A, M):
    """Those that SciPy's CG takes with this preconditioner."""
    steps, b = [], A @ rng().standard_normal(A.shape[0])
    x, info = cg(A, b, M=M, rtol=1e-8, callback=steps.append)
    assert info == 0 and residual(A, b, x) < 2e-8
    return len(steps)


def ridge(A, b, damp=0.0):
    A = dense(A)
    if damp:
        A, b = np.vstack([A, damp * np.eye(A.shape[1])]), np.concatenate([b, np.zeros(A.shape[1])])
    return np.linalg.lstsq(A, b, rcond=None)[0]


def compressed(A, index=np.int32, dtype=np.float64):
    return Compressed(
        A.shape, A.indptr.astype(np.int64), A.indices.astype(index), A.data.astype(dtype)
    )


def symmetric(A):
    A = sparse.csr_array(A).sorted_indices()
    return Symmetric(compressed(A), A.diagonal(), upper_only=False)


def shuffled(A):
    order = rng().permutation(A.shape[0])
    return sparse.csr_array(A)[order][:, order]


def dummies(levels):
    return sparse.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels)))


def schur_complement(A, damp, effect, block):
    """Without `effect`, and its basis. The eigenvectors of a `block` replace the first columns."""
    gram = dense(A.T @ A) + damp**2 * np.eye(A.shape[1])
    basis = np.delete(np.eye(A.shape[1]), effect, axis=1)
    if block is not None:
        basis[: len(block.dense), : len(block.dense)] = block.vectors.T
    basis[effect] = -gram[effect] @ basis / gram.diagonal()[effect, None]
    return basis.T @ gram @ basis, basis


def random_sparse(rows, cols, density=0.1, seed=0):
    random = rng(seed)
    A = sparse.random_array((rows, cols), density=density, rng=random, data_sampler=random.normal)
    return sparse.csr_array(A + sparse.eye_array(rows, cols))


def random_spd(size, density=0.05, seed=0):
    B = random_sparse(2 * size, size, density, seed)
    return sparse.csr_array(B.T @ B)


def with_spectrum(rows, cols, values, seed=0):
    """A dense matrix with the given nonzero singular values."""
    random = rng(seed)
    U = np.linalg.qr(random.standard_normal((rows, len(values))))[0]
    V = np.linalg.qr(random.standard_normal((cols, len(values))))[0]
    return (U * values) @ V.T


def grid_laplacian(side):
    """Singular: the constants are its null space."""
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    path = difference.T @ difference
    return sparse.csr_array(sparse.kronsum(path, path))


def graph_laplacian(edges, size, shift):
    W = sparse.coo_array((np.ones(len(edges[0])), tuple(edges)), shape=(size, size)).tocsr()
    return (sparse.csgraph.laplacian(W + W.T) + shift * sparse.eye_array(size)).tocsr()


def read(path):
    return sparse.csr_array(scipy.io.mmread(path, spmatrix=False), dtype=np.float64)


def read_vector(path):
    return read(path).toarray().ravel()


@contextlib.contextmanager
def may_not_converge():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, message=".*", module=".*")
        warnings.filterwarnings("error", message=".*encountered in.*")
        yield
