"""Run under mpiexec by test_distributed.py: `scenarios.py NAME`. Every rank asserts for itself."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import (
    assert_truthful,
    dense,
    norm,
    optimality,
    random_sparse,
    read,
    read_vector,
    relative_error,
    ridge,
    rng,
)

import sparseopt as so
from sparseopt import distributed, gallery
from sparseopt._mpi.team import Team

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
IS_LAST = RANK == SIZE - 1
A, B = random_sparse(600, 120, 0.03), rng(1).standard_normal(600)


def own(count):
    """Uneven blocks; with three ranks or more, rank 1 has none."""
    shares = np.cumsum([0, *[0 if k == 1 and SIZE > 2 else k + 1 for k in range(SIZE)]])
    return slice(*(count * shares[RANK : RANK + 2] // shares[-1]))


def solved(A, b, weights=None, form=sparse.csr_array, **options):
    rows = own(len(b))
    weights = None if weights is None else weights[rows]
    result = distributed.lstsq(form(A[rows]), b[rows], weights=weights, **options)
    facts = result.x.tobytes(), result.history.tobytes(), str(result.plan), repr(result)
    assert len(set(WORLD.allgather(facts))) == 1
    return result


def arguments():
    w = rng(2).uniform(0, 9, 600) * 100.0 ** (np.arange(600) > 500)
    WA, Wb = np.sqrt(w)[:, None] * dense(A), np.sqrt(w) * B
    for method in ("auto", "cholesky", "lsmr", "lsqr", "cgls"):
        for damp in (0, 1.5):
            result = solved(A, B, w, method=method, damp=damp, x0=np.ones(120))
            assert result.converged and relative_error(result.x, ridge(WA, Wb, damp)) < 1e-8
            assert result.residual_norm == pytest.approx(norm(Wb - WA @ result.x))
            assert result.optimality == pytest.approx(
                optimality(WA, Wb, result.x, damp), 0.2, 1e-13
            )
    sides, expected = rng(3).standard_normal((600, 5)), ridge(A, B)
    for options in ({}, {"method": "lsmr"}, {"preconditioner": "ichol"}, {"preconditioner": None}):
        X = solved(A, sides, damp=0.5, **options).x
        assert relative_error(X, np.transpose([ridge(A, b, 0.5) for b in sides.T])) < 1e-8
    for scale in (1e-200, 1e200):
        assert relative_error(solved(scale * A, scale * B).x, expected) < 1e-8
    units = 10 ** rng().uniform(-60, 60, 120)
    assert relative_error(solved(A * units, B).x * units, expected) < 1e-8
    assert relative_error(solved(A, B, form=aslinearoperator).x, expected) < 1e-8
    assert relative_error(solved(A[:50], B[:50], x0=np.ones(120)).x, ridge(A[:50], B[:50])) < 1e-8
    assert not solved(A, 0 * B).x.any()
    masked, is_kept = dense(A), np.arange(600) < 590
    masked[~is_kept] = 0
    for form in sparse.csr_array, aslinearoperator:
        result = solved(masked, np.where(is_kept, B, 1e30), form=form)
        assert relative_error(result.x, ridge(masked, B * is_kept)) < 1e-8
        assert result.residual_norm == pytest.approx(10**0.5 * 1e30)
    assert solved(A.astype("f"), B.astype("f")).x.dtype == np.float32
    mixed = distributed.lstsq(A * (1j if IS_LAST else 1), B).x
    stack = sparse.vstack([A] * (SIZE - 1) + [1j * A])
    assert relative_error(mixed, ridge(stack, np.tile(B, SIZE))) < 1e-8
    with pytest.warns(so.ConvergenceWarning, match="maxiter=3"):
        assert solved(A, B, method="lsqr", maxiter=3).iterations == 3
    seen = []
    stop = (lambda x: seen.append(x) or len(seen) == 4) if IS_LAST else None
    result = solved(A, B, method="lsmr", callback=stop)
    assert (result.status, result.iterations) == (so.Status.STOPPED, 4)
    alone = distributed.lstsq(A, RANK * B, comm=MPI.COMM_SELF).x
    assert norm(alone - RANK * expected) < 1e-8


def heavy_rows():
    """On the last rank alone, and then on all. The truth is the limit of an infinite weight."""
    C, d = np.eye(120)[:8] - np.eye(120)[8:16], rng(2).standard_normal(8)
    start, basis = np.linalg.pinv(C) @ d, linalg.null_space(C)
    for rows, damp in (600, 0.0), (600, 0.5), (50, 0.0):
        light = np.vstack([dense(A[:rows]), damp * np.eye(120)])
        misfit = np.r_[B[:rows], np.zeros(120)] - light @ start
        expected = start + basis @ np.linalg.lstsq(light @ basis, misfit)[0]
        matrix = sparse.vstack([A[:rows], sparse.csr_array(1e12 * C)], "csr")
        b = np.r_[B[:rows], 1e12 * d]
        for order in np.arange(len(b)), rng().permutation(len(b)):
            for form in sparse.csr_array, aslinearoperator:
                result = solved(matrix[order], b[order], form=form, damp=damp)
                assert result.converged and "temper 8 heavy rows" in str(result.plan)
                assert (
                    relative_error(result.x, expected) < 1e-7 and "less acc" not in result.message
                )


def routes():
    for (matrix, b), route in (
        (gallery.spline_fit(20_000, 20), "cholesky"),
        (gallery.gradient_3d(30), "cgls with ichol"),
        (gallery.random_tall(20_000, 2000), "cgls with jacobi"),
        (gallery.gradient_dense_rows(60), "cholesky"),
    ):
        result = solved(matrix, b)
        assert result.converged and result.routes[-1][1] == route, result.plan
        assert optimality(matrix, b, result.x) <= 1e-10
    matrix, b = gallery.gradient_dense_rows(60)
    sides = b[:, None] + rng().standard_normal((len(b), 8))
    result = solved(matrix, sides, preconditioner="ichol")
    assert "several columns at once" in str(result.plan) and result.iterations < 60
    assert max(optimality(matrix, b, x) for b, x in zip(sides.T, result.x.T, strict=True)) <= 1e-10
    matrix, b = gallery.spline_fit(20_000, 20)
    with pytest.raises(MemoryError):
        solved(matrix, b, method="cholesky", memory_limit=1e3 if IS_LAST else None)
    threads = solved(A, B).plan.estimates["threads"]
    assert threads == 1 or threads * SIZE <= os.cpu_count()

    meetings, meet = [], Team._meet
    Team._meet = lambda *args, **options: meetings.append(1) or meet(*args, **options)
    for method in ("lsmr", "lsqr", "cgls"):
        counts = []
        for steps in (5, 15):
            with pytest.warns(so.ConvergenceWarning):
                solved(A, B, method=method, preconditioner="jacobi", maxiter=steps)
            counts.append(len(meetings))
        assert counts[1] - 2 * counts[0] == 10
        meetings.clear()


def errors():
    def fails(kind, message, **changes):
        """With the changes made on the last rank alone."""
        with pytest.raises(kind, match=message):
            distributed.lstsq(**{"A_local": A, "b_local": B} | (changes if IS_LAST else {}))

    fails(ValueError, r"b\[0\] is nan", b_local=B * np.nan)
    fails(ValueError, "A must be finite", A_local=A * np.inf)
    fails(ValueError, "negative", weights=-np.ones(600))
    fails(TypeError, "must hold numbers", A_local="A")
    fails(ValueError, "method", method="qr")
    if SIZE > 1:
        fails(ValueError, "columns of A must be the same.*120.*119", A_local=A[:, 1:])
        fails(ValueError, "damp must be the same", damp=1)
        fails(ValueError, "x0 must be the same", x0=np.ones(120))
        fails(ValueError, "row of b", b_local=np.ones((600, 2)))
    fails(ZeroDivisionError if IS_LAST else RuntimeError, "division", callback=lambda x: 1 / 0)
    for last_product in (1, 3, 10):
        calls = []

        def product(v, calls=calls, last_product=last_product):
            calls.append(1)
            if IS_LAST and len(calls) == last_product:
                raise KeyboardInterrupt
            return A @ v

        with pytest.raises(KeyboardInterrupt):
            distributed.lstsq(LinearOperator(A.shape, product, A.T.dot, dtype=float), B)
    assert relative_error(solved(A, B).x, ridge(A, B)) < 1e-8


def real_problems():
    folder = Path(os.environ["SPARSEOPT_MATRICES"]) / "lsq"
    paths = [p for p in sorted(folder.glob("*.mtx.gz")) if not p.name.endswith("_b.mtx.gz")]
    for path in [p for p in paths if p.stat().st_size < 400_000][SIZE - 1 :: 4]:
        matrix, side = read(path), path.with_name(path.name.replace(".mtx", "_b.mtx"))
        b = read_vector(side) if side.exists() else np.ones(matrix.shape[0])
        result = solved(matrix, b, min_norm=False)
        assert_truthful(result, matrix, b)
        gap = norm(matrix @ (result.x - so.lstsq(matrix, b).x)) / norm(b)
        assert result.converged and gap < 1e-6, (path.name, gap, result.plan)


if __name__ == "__main__":
    warnings.simplefilter("error")
    globals()[sys.argv[1]]()
    WORLD.Barrier()
    if RANK == 0:
        print(f"passed on {SIZE}")
