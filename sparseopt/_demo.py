"""`sparseopt demo`: one call on two problems that need opposite methods, beside SciPy."""

import time

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from . import gallery, lstsq, show_config
from ._types import Vector

RTOL = 1e-8


def _optimality(unit_columns: sparse.csr_array, r: Vector, b: Vector) -> float:
    size = np.linalg.norm(r)
    return float(min(np.linalg.norm(unit_columns.T @ r) / size, size / np.linalg.norm(b)))


def _by_lsmr(A: sparse.csr_array, b: Vector) -> Vector:
    # Its test is relative to an estimate of ||A||_F, which grows to about 10 here.
    return linalg.lsmr(A, b, atol=RTOL / 10, btol=RTOL / 10, conlim=0)[0]


def _by_superlu(A: sparse.csr_array, b: Vector) -> Vector:
    normal = sparse.csc_array(A.T @ A + 1e-10 * sparse.eye_array(A.shape[1]))
    lu = linalg.splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    x = lu.solve(A.T @ b)
    return x + lu.solve(A.T @ (b - A @ x))


def _compare(title: str, A: sparse.csr_array, b: Vector, *, direct: bool) -> None:
    print(f"\n{title}")
    started = time.perf_counter()
    result = lstsq(A, b, rtol=RTOL)
    ours = time.perf_counter() - started
    for step in result.plan.steps:
        print(f"  {step}")

    started = time.perf_counter()
    norms = np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1]))
    unit = sparse.csr_array(A @ sparse.diags_array(1 / np.where(norms > 0, norms, 1)))
    y = (_by_superlu if direct else _by_lsmr)(unit, b)
    theirs = time.perf_counter() - started
    peer = f"SciPy {'splu' if direct else 'lsmr'}, unit columns"
    for name, seconds, r in (
        ("sparseopt.lstsq", ours, b - A @ result.x),
        (peer, theirs, b - unit @ y),
    ):
        print(f"  {name:26}{seconds:6.2f} s   optimality {_optimality(unit, r, b):.1e}")


def main(scale: float = 1.0) -> None:
    show_config()
    surface = gallery.spline_fit(int(1e6 * scale), max(8, int(200 * scale**0.5)))
    _compare("A surface fitted to clustered points", *surface, direct=True)
    _compare("Worker, firm and year effects", *gallery.panel(int(150_000 * scale)), direct=False)
