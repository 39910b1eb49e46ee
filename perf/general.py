"""Unsymmetric and indefinite systems against the best peer on each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg
from scipy.spatial import KDTree

from perf import expert, options, ours, peers, report
from perf.accuracy import TOLERANCE, optimality
from perf.child import TIME_LIMIT, Entrant, measure
from perf.expert import Inverse
from perf.problems import Case, Matrix, Vector
from perf.race import FINAL, duel, race
from perf.swap import convected
from sparseopt import gallery

METHOD = """\
Seconds to a relative residual of 1e-8 for a random b, timed as for the other solutions. "SciPy" is
the best of `bicgstab`, `gmres` and `minres` with Jacobi, and of `spsolve_triangular` where it
applies; ilupp gives `bicgstab` an ILU(0) or a threshold ILU. SuperLU runs with and without
pivoting, and PARDISO as LU or LDL'; both are refined. No target is set."""


def shifted(A: Matrix, shift: float) -> Any:
    return A - shift * sp.eye_array(A.shape[0])


def stokes(side: int) -> Any:
    """A flow on a square, without the pressure of one cell."""
    G = sp.csr_array(gallery.gradient_2d(side)[0].sign())[:, 1:]
    viscosity = gallery.poisson_2d(2 * side)[: G.shape[0], : G.shape[0]]
    return sp.block_array([[viscosity, G], [G.T, None]])


def interior_point(n: int) -> Any:
    random = np.random.default_rng(0)
    B = sp.random_array((n // 2, n), density=1.5 / n, rng=random)
    B = B + sp.eye_array(n // 2, n) - sp.eye_array(n // 2, n, k=1)
    barrier = sp.diags_array(10 ** random.uniform(-3, 3, n))
    return sp.block_array([[barrier, B.T], [B, -1e-8 * sp.eye_array(n // 2)]])


def less_a_mean(neighbours: Any, weight: float) -> Any:
    """I - weight W, where row i of W averages over row i of `neighbours`."""
    n, k = neighbours.shape
    W = sp.csr_array((np.full(n * k, 1 / k), neighbours.ravel(), k * np.arange(n + 1)), (n, n))
    return sp.eye_array(n) - weight * W


def spatial_lag(n: int) -> Any:
    points = np.random.default_rng(0).random((n, 2))
    return less_a_mean(np.asarray(KDTree(points).query(points, 7)[1])[:, 1:], 0.9)


def policy_value(n: int) -> Any:
    moves = np.random.default_rng(0).integers(-300, 300, (n, 4))
    return less_a_mean((np.arange(n)[:, None] + moves) % n, 0.999)


def page_rank(n: int) -> Any:
    return less_a_mean((n * np.random.default_rng(0).random((n, 8)) ** 3).astype(int), 0.85).T


def life_cycle(n: int) -> Any:
    """Values by age and state; each age reads the next, so A is upper triangular."""
    states = max(n // 40, 1)
    moves = np.random.default_rng(0).integers(states, size=(n, 8))
    following = (np.arange(n) // states + 1)[:, None] * states + moves
    return sp.triu(less_a_mean(following % n, 0.96))


def two_assets(side: int) -> Any:
    """Upwind differences for a household's value: two assets drift, and its income diffuses."""
    shape = (4 * side, 2 * side, side)
    nodes = np.arange(np.prod(shape)).reshape(shape)
    liquid, illiquid, income = (np.indices(shape).reshape(3, -1) + 0.5) / np.c_[list(shape)]
    drifts = income - 0.8 * liquid, 0.3 * (liquid - illiquid), 0.5 * (0.5 - income)
    rates = sp.csr_array((nodes.size, nodes.size))
    for axis, (extent, drift) in enumerate(zip(shape, drifts, strict=True)):
        lower, upper = np.delete(nodes, -1, axis).ravel(), np.delete(nodes, 0, axis).ravel()
        for way, start, end in (1, lower, upper), (-1, upper, lower):
            rate = extent * (way * drift[start]).clip(0) + 0.02 * extent**2 * (axis == 2)
            rates += sp.csr_array((rate, (start, end)), rates.shape)
    return sp.diags_array(rates.sum(axis=1) + 0.05) - rates


def cases(scale: float) -> list[Case]:
    def size(usual: int, dims: int = 1) -> int:
        return round(float(usual * scale ** (1 / dims)))

    def load(make: Callable[[], Any]) -> tuple[Matrix, Vector]:
        A = sp.csr_array(make())
        A.sum_duplicates()
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        return A, np.random.default_rng(1).standard_normal(A.shape[0])

    makers: list[tuple[str, Callable[[], Any], str]] = [
        ("convection_2d", lambda: convected(gallery.poisson_2d(size(400, 2))), "PARDISO"),
        ("convection_3d", lambda: convected(gallery.poisson_3d(size(55, 3))), "SciPy"),
        ("helmholtz_2d", lambda: shifted(gallery.poisson_2d(size(300, 2)), 0.05), "PARDISO"),
        ("helmholtz_3d", lambda: shifted(gallery.poisson_3d(size(35, 3)), 0.2), "PARDISO"),
        ("stokes", lambda: stokes(size(120, 2)), "PARDISO"),
        ("interior_point", lambda: interior_point(size(10_000)), "PARDISO"),
        ("spatial_lag", lambda: spatial_lag(size(300_000)), "SciPy"),
        ("policy_value", lambda: policy_value(size(200_000)), "SciPy"),
        ("two_assets", lambda: two_assets(size(32, 3)), "ilupp"),
        ("page_rank", lambda: page_rank(size(400_000)), "SciPy"),
        ("life_cycle", lambda: life_cycle(size(400_000)), "SciPy"),
    ]
    # "spd" selects `solve` and the plain residual.
    return [Case(name, "spd", partial(load, make), first) for name, make, first in makers]


def iterating(
    method: Callable[..., Any], build: Callable[[Matrix], Inverse], A: Matrix, b: Vector
) -> Vector:
    M, x = linalg.LinearOperator(A.shape, matvec=build(A), dtype=np.float64), np.zeros(len(b))
    for rtol in expert.TARGET * np.array([1, 1, 1e-2, 1e-4]):  # MINRES has another rule
        x = method(A, b, x0=x, M=M, rtol=rtol, maxiter=expert.ITERATIONS)[0]
        if optimality("spd", A, b, x) <= TOLERANCE:
            break
    return x


def refining(factor: Callable[[Matrix], Inverse], A: Matrix, b: Vector) -> Vector:
    x = (inverse := factor(A))(b)
    for _ in range(20):
        if optimality("spd", A, b, x) <= TOLERANCE:
            break
        x = x + inverse(b - A @ x)
    return x


def with_diagonal(A: Matrix, shift: float = 1e-30) -> Matrix:
    """Some peers need every diagonal entry to be stored."""
    return A if A.diagonal().all() else expert.shifted(A, shift)


def jacobi(A: Matrix) -> Inverse:
    diagonal = np.abs(A.diagonal())
    return partial(np.multiply, 1 / np.where(diagonal > 1e-6, diagonal, 1.0))


def incomplete(fill: int, A: Matrix) -> Inverse:
    module, A_ = peers.library("ilupp"), sp.csr_matrix(with_diagonal(A, -1e-8))
    factor = module.ILUTPreconditioner(A_, fill, 1e-2) if fill else module.ILU0Preconditioner(A_)
    inverse: Inverse = factor.matvec
    return inverse


def superlu(is_static: bool, A: Matrix) -> Inverse:
    if not is_static:
        return linalg.splu(A.tocsc()).solve
    return linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def pardiso(ordering: int, kind: int, matches: bool, A: Matrix) -> Inverse:
    return peers.pardiso(ordering, with_diagonal(A), kind, matches)


def substituting(A: Matrix, b: Vector) -> Vector:
    x: Vector = linalg.spsolve_triangular(A, b, lower=False)
    return x


def entrants(A: Matrix) -> list[Entrant]:
    is_symmetric = not (A != A.T).nnz
    methods = ["minres"] if is_symmetric else ["bicgstab", "gmres"]
    found = [
        Entrant("SciPy", partial(iterating, getattr(linalg, name), jacobi), name, 1)
        for name in methods
    ]
    if not sp.tril(A, -1).nnz:
        found.insert(0, Entrant("SciPy", substituting, "spsolve_triangular", 1))
    for fill, name in (0, "ILU(0)"), (10, "threshold"):
        solve = partial(iterating, linalg.bicgstab, partial(incomplete, fill))
        found.append(Entrant("ilupp", solve, name, 1))
    kind = peers.INDEFINITE if is_symmetric else peers.UNSYMMETRIC
    for ordering, matches, name in (
        (0, False, "minimum degree"),
        (3, False, "METIS"),
        (3, True, "matching"),
    ):
        solve = partial(refining, partial(pardiso, ordering, kind, matches))
        found.append(Entrant("PARDISO", solve, name, 2, True))
    if is_symmetric:
        solve = partial(refining, partial(pardiso, 3, peers.UNSYMMETRIC, True))
        found.append(Entrant("PARDISO", solve, "as LU", 2, True))
    for is_static, name in (True, "symmetric"), (False, "COLAMD"):
        found.append(
            Entrant("SuperLU", partial(refining, partial(superlu, is_static)), name, 1, True)
        )
    return [entrant for entrant in found if peers.library(entrant.name)]


def main() -> None:
    args = options.parser(__doc__).parse_args()
    names = [name for name in ("SciPy", "ilupp", "PARDISO", "SuperLU") if peers.library(name)]
    peers.preload()
    lines, ratios = [], {}
    for case in cases(options.scale(args)):
        if not options.wanted(args, f"general/{case.name}"):
            continue
        A, b = case.load()
        timings, winner = race(entrants(A), case, A, b)
        entrant = ours.entrant("spd", rtol=TOLERANCE)
        mine = measure(entrant, "spd", A, b, TIME_LIMIT, FINAL)
        best, mine = duel({winner: timings[winner.name], entrant: mine}, case, A, b)
        timings[winner.name] = best
        ratios[case.name] = best.score / mine.seconds if mine.ok else 0.0
        line = [case.name, A.shape[0], report.times(ratios[case.name]), report.cell(mine)]
        line += [mine.detail, *(report.cell(timings[name]) for name in names)]
        lines.append([*line, f"{winner.name}: {best.detail}"])
    header = ["Problem", "Unknowns", "Speed-up", "sparseopt", "Route", *names, "Best peer"]
    mean = report.times(report.geometric_mean(list(ratios.values()))) if ratios else "-"
    blocks = [
        METHOD,
        f"The geometric mean of the speed-ups is {mean}.",
        report.table(header, lines),
    ]
    report.write(args, "general", "Unsymmetric and indefinite systems", blocks, lines)


if __name__ == "__main__":
    main()
