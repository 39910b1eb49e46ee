"""The other solvers, each with the settings that an expert would try."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr, splu

from perf import expert
from perf.accuracy import TOLERANCE, optimality
from perf.child import Entrant, small_problem, thread_pools
from perf.expert import Inverse
from perf.problems import Kind, Matrix, Vector

MODULES = {
    "CHOLMOD": "sksparse.cholmod",
    "SciPy": "scipy.sparse.linalg",
    "PyAMG": "pyamg",
    "ilupp": "ilupp",
    "PARDISO": "pypardiso",
    "SuperLU": "scipy.sparse.linalg",
    "SPQR": "sparseqr",
    "within": "within",
}
DEFINITE, INDEFINITE, UNSYMMETRIC = 2, -2, 11  # PARDISO's types of matrix


@functools.cache
def library(peer: str) -> Any:
    """The peer's module, or None where it is not installed."""
    try:
        return importlib.import_module(MODULES[peer])
    except (ImportError, OSError):
        return None


def missing() -> list[str]:
    """Import every peer, and name those that are not installed."""
    return [peer for peer in MODULES if library(peer) is None]


def preload() -> None:
    """Have MKL load its kernels once rather than in every child; serially, so forks stay safe."""
    if library("PARDISO"):
        with thread_pools().limit(limits=1):
            pardiso(2, small_problem("spd")[0])


def general(kind: Kind, fields: int = 1) -> list[Entrant]:
    """Every setting of every installed general peer, with its likelier BLAS thread count."""
    entrants = _least_squares() if kind == "lsq" else _positive_definite()
    if fields > 1:
        solve = _pyamg_lstsq if kind == "lsq" else _pyamg_solve
        entrants.append(Entrant("PyAMG", partial(solve, False, fields=fields), "blocks", 1))
    return [entrant for entrant in entrants if library(entrant.name)]


def within(A: Matrix) -> Iterator[list[Entrant]]:
    """For each preconditioner of within-py, a ladder of ever tighter tolerances.

    It is handed its own input, the table of levels of a panel, outside the timing.
    """
    module = library("within")
    levels = A.indices.reshape(-1, 3)
    levels = np.asfortranarray(levels - levels.min(axis=0), dtype=np.uint32)

    def solve(name: str, tol: float, _: Matrix, b: Vector) -> Any:
        options = module.LsmrOptions(tol=tol, maxiter=100_000)
        config = getattr(module.PreconditionerConfig, name)()
        return module.solve(levels[: len(b)], b, options=options, preconditioner=config).x

    for name in ("Additive", "Adaptive", "Diagonal"):
        warm_up = partial(solve, name, 1e-4, A, np.arange(64.0))
        yield [
            Entrant("within", partial(solve, name, tol), f"{name} {tol:g}", warm_up=warm_up)
            for tol in (1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)
        ]


def _least_squares() -> list[Entrant]:
    def direct(factor: Callable[[Matrix], Inverse]) -> Callable[[Matrix, Vector], Vector]:
        return partial(expert.direct_lstsq, lambda S: factor(expert.gram(S)))

    def implicit(ordering: str) -> Callable[[Matrix, Vector], Vector]:
        return partial(expert.direct_lstsq, partial(_cholmod_gram, ordering))

    return [
        Entrant("CHOLMOD", implicit("amd"), "AMD", 2, True),
        Entrant("SciPy", _scipy_cgls, "CGLS", 1),
        Entrant("SciPy", _scipy_lsmr, "LSMR", 1),
        Entrant("ilupp", partial(_ilupp_lstsq, 0), "IC(0)", 1),
        Entrant("PARDISO", direct(partial(pardiso, 3)), "METIS", 2, True),
        Entrant("CHOLMOD", direct(partial(_cholmod, "amd")), "AMD, A'A formed", 1, True),
        Entrant("CHOLMOD", implicit("metis"), "METIS", 2, True),
        Entrant("PARDISO", direct(partial(pardiso, 0)), "minimum degree", 2, True),
        Entrant("ilupp", partial(_ilupp_lstsq, 5), "threshold", 1),
        Entrant("SuperLU", direct(_superlu), "symmetric", 1, True),
        Entrant("PyAMG", partial(_pyamg_lstsq, True), "classical", 1),
        Entrant("PyAMG", partial(_pyamg_lstsq, False), "aggregation", 1),
        Entrant("SPQR", _spqr, "", 2, True),
    ]


def _positive_definite() -> list[Entrant]:
    def direct(factor: Callable[[Matrix], Inverse]) -> Callable[[Matrix, Vector], Vector]:
        return partial(expert.direct_solve, factor)

    def iterative(build: Callable[[Matrix], Inverse]) -> Callable[[Matrix, Vector], Vector]:
        return lambda A, b: expert.pcg(A, b, build(A))

    return [
        Entrant("CHOLMOD", direct(partial(_cholmod, "amd")), "AMD", 2, True),
        Entrant("SciPy", iterative(lambda A: partial(np.multiply, 1 / A.diagonal())), "CG", 1),
        Entrant("PyAMG", partial(_pyamg_solve, True), "classical", 1),
        Entrant("ilupp", iterative(partial(_ilupp_scaled, 0)), "IC(0)", 1),
        Entrant("ilupp", iterative(partial(_ilupp_scaled, 5)), "threshold", 1),
        Entrant("PARDISO", direct(partial(pardiso, 3)), "METIS", 2, True),
        Entrant("PARDISO", direct(partial(pardiso, 0)), "minimum degree", 2, True),
        Entrant("CHOLMOD", direct(partial(_cholmod, "metis")), "METIS", 2, True),
        Entrant("PyAMG", partial(_pyamg_solve, False), "aggregation", 1),
        Entrant("SuperLU", direct(_superlu), "symmetric", 1, True),
    ]


def _scipy_cgls(A: Matrix, b: Vector) -> Vector:
    S, norms = expert.unit_columns(A)
    return expert.cgls(S, b, None) / norms


def _scipy_lsmr(A: Matrix, b: Vector) -> Vector:
    S, norms = expert.unit_columns(A)
    x = np.zeros(A.shape[1])
    # LSMR divides ||A'r|| / ||r|| by an estimate of ||A|| that grows like sqrt(steps).
    for atol in (TOLERANCE / 50, TOLERANCE / 1e3, TOLERANCE / 1e5, 0.0):
        x = lsmr(S, b, atol=atol, btol=expert.TARGET, conlim=0, maxiter=expert.ITERATIONS, x0=x)[0]
        if optimality("lsq", S, b, x) <= TOLERANCE:
            break
    return x / norms


@functools.cache
def _serial_openmp() -> None:
    """CHOLMOD's loops name their own thread count, so only turning off parallel regions works."""
    pools = thread_pools()
    if not pools.select(threading_layer="openmp").lib_controllers:  # else the BLAS needs them
        for pool in pools.select(user_api="openmp").lib_controllers:
            pool.dynlib.omp_set_max_active_levels(0)


def _transposed(A: Matrix) -> sp.csc_matrix:
    return sp.csc_matrix((A.data, A.indices, A.indptr), shape=(A.shape[1], A.shape[0]))


def _cholmod(ordering: str, G: Matrix) -> Inverse:
    _serial_openmp()
    module = library("CHOLMOD")
    inverse: Inverse
    if hasattr(module, "cho_factor"):  # scikit-sparse 0.5
        inverse = module.cho_factor(sp.csc_array(G.T), lower=True, order=ordering).solve
    else:
        inverse = module.cholesky(_transposed(G), ordering_method=ordering)
    return inverse


def _cholmod_gram(ordering: str, S: Matrix) -> Inverse:
    module = library("CHOLMOD")
    if not hasattr(module, "cholesky_AAt"):
        return _cholmod(ordering, expert.gram(S))
    _serial_openmp()
    expert.require_gram_fits(S)
    inverse: Inverse = module.cholesky_AAt(_transposed(S), expert.SHIFT, ordering_method=ordering)
    return inverse


def pardiso(ordering: int, G: Matrix, kind: int = DEFINITE, matches: bool = False) -> Inverse:
    solver = library("PARDISO").ps
    if solver.pt.any():
        solver.free_memory(everything=True)
    if kind != UNSYMMETRIC:  # it takes the upper triangle
        rows = np.repeat(np.arange(G.shape[0], dtype=G.indices.dtype), np.diff(G.indptr))
        kept = np.flatnonzero(G.indices >= rows)
        G = sp.csr_array((G.data[kept], G.indices[kept], np.searchsorted(kept, G.indptr)), G.shape)
    solver.set_matrix_type(kind)
    solver.iparm[:] = 0
    solver.iparm[:2] = 1, ordering
    if kind != DEFINITE:  # the digits of a replaced pivot, and 2 x 2 pivots
        solver.iparm[9], solver.iparm[20] = 13 if kind == UNSYMMETRIC else 8, 1
        solver.iparm[10] = solver.iparm[12] = matches  # scaling and weighted matching
    # The phases are called directly: `solve` would compare the whole matrix on each call.
    solver.set_phase(12)
    solver._call_pardiso(G, np.zeros(G.shape[0]))
    solver.set_phase(33)
    return partial(solver._call_pardiso, G)


def _superlu(G: Matrix) -> Inverse:
    options = {"SymmetricMode": True}
    return splu(_transposed(G), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


def _spqr(A: Matrix, b: Vector) -> Vector:
    S, norms = expert.unit_columns(A)
    if S.shape[0] >= S.shape[1]:
        expert.require_gram_fits(S)  # R holds at least a triangle of A'A
    x = library("SPQR").solve(S, b, tolerance=-2)  # -2 selects SPQR's own rank tolerance
    if x is None:
        raise MemoryError
    if optimality("lsq", S, b, x) > TOLERANCE:
        x = x + library("SPQR").solve(S, b - S @ x, tolerance=-2)
    return np.asarray(x / norms)


def _pyamg(classical: bool, G: Matrix, fields: int = 1) -> Inverse:
    module, smoother = library("PyAMG"), "block_gauss_seidel" if fields > 1 else "gauss_seidel"
    build = module.ruge_stuben_solver if classical else module.smoothed_aggregation_solver
    # A forward sweep down and a backward sweep up: the cheapest symmetric cycle.
    levels = build(
        G.tobsr((fields, fields)) if fields > 1 else G,
        presmoother=(smoother, {"sweep": "forward"}),
        postsmoother=(smoother, {"sweep": "backward"}),
        max_coarse=300,
        coarse_solver="splu",
    )
    inverse: Inverse = levels.aspreconditioner().matvec
    return inverse


def _pyamg_solve(classical: bool, A: Matrix, b: Vector, fields: int = 1) -> Vector:
    return expert.pcg(A, b, _pyamg(classical, A, fields))


def _pyamg_lstsq(classical: bool, A: Matrix, b: Vector, fields: int = 1) -> Vector:
    S, norms = expert.unit_columns(A)
    # Multigrid takes constants to be nearly null, which holds before the columns are scaled.
    cycle = _pyamg(classical, _scaled(expert.gram(S), norms), fields)
    return expert.cgls(S, b, lambda g: norms * cycle(norms * g)) / norms


def _scaled(G: Matrix, d: Vector) -> Matrix:
    values = G.data * d[G.indices] * np.repeat(d, np.diff(G.indptr))
    return sp.csr_array((values, G.indices, G.indptr), shape=G.shape)


def _ilupp(fill: int, G: Matrix) -> Inverse:
    """Incomplete Cholesky of a matrix with unit diagonal, shifted until it exists."""
    module = library("ilupp")
    for shift in (0.0, 1e-3, 1e-2, 1e-1, 1.0, 10.0):
        H = sp.csr_matrix(expert.shifted(G, shift) if shift else G)
        H.indices, H.indptr = sp.safely_cast_index_arrays(H, np.int32)  # it takes no others
        try:
            if fill:
                factor = module.ICholTPreconditioner(H, add_fill_in=fill, threshold=1e-3)
            else:
                factor = module.IChol0Preconditioner(H)
        except RuntimeError:
            continue
        inverse: Inverse = factor.matvec
        probe = inverse(np.ones(G.shape[0]))
        if np.isfinite(probe).all() and probe.all():
            return inverse
    raise np.linalg.LinAlgError("incomplete Cholesky broke down at every shift")


def _ilupp_lstsq(fill: int, A: Matrix, b: Vector) -> Vector:
    S, norms = expert.unit_columns(A)
    return expert.cgls(S, b, _ilupp(fill, expert.gram(S))) / norms


def _ilupp_scaled(fill: int, A: Matrix) -> Inverse:
    d = 1 / np.sqrt(A.diagonal())
    inverse = _ilupp(fill, _scaled(A, d))
    return lambda r: d * inverse(d * r)
