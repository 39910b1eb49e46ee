"""Untidy input works, bad input is named, and nothing of the caller's is touched."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import LSTSQ_METHODS, SPD_ROUTES, dense, label, random_spd, relative_error, rng

import sparseopt as so

A, B = random_spd(90, 0.02), rng(1).standard_normal(90)
X = np.linalg.solve(dense(A), B)
CALLS = [(so.lstsq, {"method": m}) for m in LSTSQ_METHODS] + [(so.solve, r) for r in SPD_ROUTES]
every_call = pytest.mark.parametrize(("solver", "options"), CALLS, ids=label)
both = pytest.mark.parametrize("solver", [so.lstsq, so.solve])


def untidy(kind, index):
    """Duplicates, reversed rows and explicit zeros, in strided, read-only arrays."""
    rows = [A[[i]] for i in range(90)]
    indices = np.concatenate(
        [[*r.indices[::-1], *r.indices, (7 * i) % 90] for i, r in enumerate(rows)]
    )
    data = np.concatenate([[*(0.25 * r.data[::-1]), *(0.75 * r.data), 0.0] for r in rows])
    matrix = kind(A.shape)
    matrix.data, matrix.indices = np.repeat(data, 2)[::2], np.repeat(indices.astype(index), 2)[::2]
    matrix.indptr = (2 * A.indptr + np.arange(91)).astype(index)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


@every_call
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_arrays(solver, options, kind, index):
    b = np.repeat(B, 2)[::2]
    b.flags.writeable = False
    assert relative_error(solver(untidy(kind, index), b, **options).x, X) < 1e-6


@every_call
def test_nothing_is_modified_or_aliased(solver, options):
    matrix, b, x0 = A.copy(), B.copy(), X.copy()
    result = solver(matrix, b, x0=x0, **options)
    for mine, original in zip(
        (matrix.data, matrix.indices, b, x0), (A.data, A.indices, B, X), strict=True
    ):
        assert np.array_equal(mine, original) and not np.shares_memory(result.x, mine)


@both
@pytest.mark.parametrize("form", ["csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_sparse_format(solver, form):
    for matrix in (A.asformat(form), sparse.csr_matrix(A).asformat(form)):
        assert relative_error(solver(matrix, B).x, X) < 1e-7


@both
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        aslinearoperator,
        lambda a: a.astype(">f8"),
        np.longdouble,
    ],
)
def test_dense_forms(solver, convert):
    assert relative_error(solver(convert(dense(A)), B).x, X) < 1e-7


@both
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint16, np.int64])
def test_integers_and_booleans_are_promoted(solver, dtype):
    for matrix in (np.eye(3, dtype=dtype), sparse.eye_array(3, dtype=dtype, format="csr")):
        x = solver(matrix, np.array([1, 0, 1], dtype)).x
        assert x.dtype == np.float64 and x == pytest.approx([1, 0, 1])


def test_duplicates_of_a_small_integer_type_do_not_overflow():
    matrix = sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), shape=(1, 1))
    assert so.lstsq(matrix, [400]).x == pytest.approx([2])


def corrupt(form, name, position, value):
    matrix = A.asformat(form, copy=True)
    getattr(matrix, name)[position] = value
    return matrix


@pytest.mark.parametrize(
    "call",
    [
        lambda matrix: so.lstsq(matrix, B),
        lambda matrix: so.solve(matrix, B),
        lambda matrix: so.lstsq(matrix, 1j * B),
        lambda matrix: so.solve(A, B, preconditioner=matrix),
        lambda matrix: so.diagnose(matrix, B, X),
        so.jacobi,
        so.ichol,
    ],
)
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        *[
            ((form, "indices", 5, v), "indices")
            for form in ("csr", "csc", "bsr")
            for v in (90, -1, 2**31 - 1, -(2**31))
        ],
        *[
            ((form, "indptr", *edit), "indptr")
            for form in ("csr", "csc", "bsr")
            for edit in ((0, 1), (4, 10**6), (4, -3), (-1, 10**6))
        ],
        (("coo", "row", 3, 90), "row"),
        (("coo", "col", 3, -1), "col"),
        (("csr", "data", 3, np.nan), "finite"),
        (("csc", "data", 3, -np.inf), "finite"),
    ],
    ids=str,
)
def test_broken_arrays_are_value_errors(call, damage, cause):
    with pytest.raises(ValueError, match=cause):
        call(corrupt(*damage))


@both
@pytest.mark.parametrize(
    ("changes", "error", "name"),
    [
        ({"A": np.ones(90)}, ValueError, "A must be two-dimensional"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular"),
        ({"A": "matrix"}, TypeError, "A must hold numbers"),
        ({"A": None}, TypeError, "A must hold numbers"),
        ({"A": aslinearoperator(np.full((90, 90), np.nan))}, ValueError, "A must be finite"),
        ({"b": B[:-1]}, ValueError, "b must be a vector.*90 rows"),
        ({"b": np.where(np.arange(90) == 4, np.nan, B)}, ValueError, r"b\[4\] is nan"),
        ({"b": np.ma.masked_less(B, 0)}, ValueError, "b has masked"),
        ({"x0": np.ones(3)}, ValueError, "x0"),
        ({"x0": B * np.inf}, ValueError, "x0 must be finite"),
        ({"x0": B * 1j}, TypeError, "x0 is complex"),
        ({"method": "magic"}, ValueError, "method must be one of"),
        ({"preconditioner": "ilu"}, ValueError, "preconditioner must be one of"),
        ({"preconditioner": np.eye(3)}, ValueError, "preconditioner must have shape"),
        ({"preconditioner": len}, TypeError, "preconditioner"),
        ({"preconditioner": "jacobi", "method": "cholesky"}, ValueError, "takes no preconditioner"),
        ({"A": aslinearoperator(A), "method": "cholesky"}, TypeError, "needs the entries"),
        ({"A": aslinearoperator(A), "preconditioner": "ichol"}, TypeError, "needs the entries"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"rtol": "tight"}, TypeError, "rtol"),
        ({"maxiter": 2.5}, TypeError, "maxiter"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"threads": 0}, ValueError, "threads"),
        ({"memory_limit": -1}, ValueError, "memory_limit"),
        ({"callback": 3}, TypeError, "callback"),
        ({"tol": 1e-3}, TypeError, "tol"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_argument(solver, changes, error, name):
    with pytest.raises(error, match=name):
        solver(**{"A": A, "b": B, **changes})


def test_errors_of_one_solver():
    with pytest.raises(ValueError, match="A must be square"):
        so.solve(A[:50], B[:50])
    with pytest.raises(ValueError, match="atol"):
        so.solve(A, B, atol=-1)
    with pytest.raises(ValueError, match="damp"):
        so.lstsq(A, B, damp=np.inf)
    with pytest.raises(TypeError, match="min_norm"):
        so.lstsq(A, B, min_norm="yes")
    with pytest.raises(TypeError, match="rmatvec"):
        so.lstsq(LinearOperator(A.shape, A.dot), B)


def test_a_wrong_adjoint_is_refused_rather_than_solved():
    upper = sparse.triu(A)
    with pytest.raises(ValueError, match="rmatvec is not the transpose"):
        so.lstsq(LinearOperator(A.shape, upper.dot, upper.dot), B)
