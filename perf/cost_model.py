"""Measures the constants of the dispatcher's cost model, beside the values in use."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import optimize, sparse

from perf import fields, options, report, surfaces
from perf.problems import Matrix
from sparseopt import gallery
from sparseopt._direct import band, cholmod, dense_qr
from sparseopt._direct.cholesky import Cholesky
from sparseopt._dispatch import costs, grid_outlook
from sparseopt._dispatch.approximate_costs import numbers_in_blocks
from sparseopt._dispatch.survey import Survey
from sparseopt._ext.cg import NormalCG
from sparseopt._ext.minimum_degree import MinimumDegree
from sparseopt._ext.operators import Normal
from sparseopt._input import arguments, matrices
from sparseopt._matrix import Compressed, Symmetric
from sparseopt._preconditioners import incomplete
from sparseopt._preconditioners.grid_multigrid import grid_cycle
from sparseopt._preconditioners.grids import stencil_of
from sparseopt._preconditioners.laplacians import laplacian_fields
from sparseopt._preconditioners.multigrid import multigrid_cycle
from sparseopt._preconditioners.node_multigrid import node_cycle
from sparseopt._problems.least_squares import LeastSquaresProblem
from sparseopt._routes.rows_apart import rows_apart_route

THREADS = 2
THREAD_GAIN = 0.2 + 0.8 * THREADS  # as the model assumes of its threaded terms

METHOD = """\
Nanoseconds for each unit of work. Every stage is timed on gallery problems of several kinds and
sizes with two threads, and its constants are fitted by non-negative least squares on the relative
error. The values in use are rounded, and lean towards a process that touches its memory for the
first time. Only their ratios decide, and a factor of two rarely changes a choice."""

T = TypeVar("T")
Samples = dict[tuple[str, ...], list[tuple[list[float], float]]]


def timed(run: Callable[[], T], repeats: int = 2) -> tuple[float, T]:
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        value = run()
        best = min(best, time.perf_counter() - start)
    return 1e9 * best, value


def as_problem(A: Matrix) -> LeastSquaresProblem:
    stored = matrices.read("A", A).content
    assert isinstance(stored, Compressed)
    return LeastSquaresProblem(stored, 0.0, arguments.resources(THREADS, None))


def step_time(problem: LeastSquaresProblem) -> float:
    m = problem.shape[0]
    problem.operator.expect_many_products()
    gradient = problem.operator.multiply_adjoint(np.random.default_rng(0).standard_normal(m))
    cg = NormalCG(Normal(problem.operator), problem.jacobi, 1e9, gradient, problem.weights)
    return timed(lambda: cg.run(4))[0] / 4 * THREAD_GAIN


def sample_stream(A: Matrix, samples: Samples) -> None:
    streamed = costs.streamed_bytes(A.nnz, A.shape[1], is_stencil=False)
    samples[("STREAM_PER_BYTE",)].append(([streamed], step_time(as_problem(A))))


def sample_products(problem: LeastSquaresProblem, nonzeros: int, samples: Samples) -> None:
    m, n = problem.shape
    sweep = costs.SWEEP * (nonzeros + m)
    known = Survey(problem, library_only=False).estimates
    visits = [sweep * (known.on_diagonals + known.is_stencil == kind) for kind in range(3)]
    names = (f"{kind}_PER_NONZERO" for kind in ("PRODUCT", "DIAGONALS", "STENCIL"))
    samples[(*names, "VECTORS_PER_UNKNOWN")].append(([*visits, n], step_time(problem)))


def sample_woodbury(A: Matrix, count: int, samples: Samples) -> None:
    """Beside so many heavy rows, each of which ties two unknowns."""
    n = A.shape[1]
    ties = 1e3 * sparse.kron(sparse.eye_array(count, n // 2), [[1.0, -1.0]], format="csr")
    ties.resize(count, n)
    route = rows_apart_route(as_problem(sparse.vstack([A, ties], format="csr")))
    assert route is not None and route.M is not None
    elapsed = timed(partial(route.M.multiply, np.ones(n)))[0]
    samples["WOODBURY_PER_UNKNOWN", "WOODBURY_PER_ROW"].append(([n, count], elapsed))


def sample_stencils(side: int, samples: Samples) -> None:
    """Narrow and wide ones, so that the price of an entry can be told from that of an unknown."""
    narrow = gallery.poisson_2d(side)
    for A in (narrow, narrow @ narrow @ narrow):
        varying = A.copy()
        varying.data *= np.random.default_rng(0).uniform(0.5, 1.5, A.nnz)
        for matrix in (A, varying):
            sample_products(as_problem(matrix), A.nnz, samples)


def sample_factors(cholesky: Cholesky, bandwidth: int, samples: Samples) -> None:
    analysis, n = cholesky.analysis, cholesky.matrix.size
    assert analysis is not None

    def factor(backend: str) -> float:
        return timed(lambda: (cholesky.prepare(backend), cholesky.factorize([1e-8])), 1)[0]

    for backend in ["SuperLU", *["CHOLMOD"] * bool(cholmod.library()), "up-looking", "built-in"]:
        if analysis.flops < {"SuperLU": 3e9, "up-looking": 1e9}.get(backend, 5e10):
            names = (f"{backend}.per_entry", f"{backend}.per_flop")
            samples[names].append(([analysis.entries, analysis.flops], factor(backend)))
    if cholesky.shift is not None:
        solve = timed(lambda: cholesky.solve(np.ones(n)))[0]
        samples[("SOLVE_PER_ENTRY",)].append(([analysis.entries], solve))
    counts = [band.entries(n, bandwidth), band.flops(n, bandwidth)]
    if counts[1] < 2e10:
        samples["BAND_PER_ENTRY", "BAND_PER_FLOP"].append((counts, factor("LAPACK")))
    reach = band.reach(n, bandwidth)
    if band.suits_envelope(n, bandwidth, reach):
        counts = [band.envelope_entries(n, reach), n * reach**2]
        samples["ENVELOPE_PER_ENTRY", "ENVELOPE_PER_FLOP"].append((counts, factor("envelope")))


def sample_multigrid(matrix: Symmetric, samples: Samples) -> None:
    elapsed, cycle = timed(lambda: multigrid_cycle(matrix, THREADS))
    samples[("AGGREGATE_PER_ENTRY",)].append(([matrix.entries], elapsed * THREAD_GAIN))
    ones = np.ones(matrix.size)
    elapsed = timed(lambda: cycle.multiply(ones))[0]
    samples[("CYCLE_PER_ENTRY",)].append(([matrix.entries], elapsed * THREAD_GAIN))


def sample_nodes(A: Matrix, samples: Samples) -> None:
    gram = as_problem(A).gram
    assert gram is not None
    matrix = gram.form()
    found = laplacian_fields(matrix.full, matrix.diagonal)
    assert found is not None
    numbers, ones = [numbers_in_blocks(matrix.size, found)], np.ones(matrix.size)
    elapsed, cycle = timed(lambda: node_cycle(matrix, found.number, True, THREADS))
    samples[("NODE_SET_UP_PER_NUMBER",)].append((numbers, elapsed * THREAD_GAIN))
    elapsed = timed(lambda: cycle.multiply(ones))[0]
    samples[("NODE_CYCLE_PER_NUMBER",)].append((numbers, elapsed * THREAD_GAIN))


def sample_grid(A: Matrix, samples: Samples) -> None:
    gram = as_problem(A).gram
    assert gram is not None
    matrix = gram.form()
    reading, stencil = timed(lambda: stencil_of(matrix, THREADS, may_wrap=False))
    if stencil is None:  # the constants are those of one open box
        return
    grid = grid_outlook.of_stencil(stencil)
    assert grid is not None
    building, cycle = timed(lambda: grid_cycle(stencil), 1)
    links, ones = [grid.planes * matrix.size], np.ones(matrix.size)
    samples[("HALVE_PER_LINK",)].append((links, (reading + building) * THREAD_GAIN))
    elapsed = timed(lambda: cycle.multiply(ones))[0]
    samples[("GRID_CYCLE_PER_LINK",)].append((links, elapsed * THREAD_GAIN))


def sample(A: Matrix, samples: Samples) -> None:
    problem = as_problem(A)
    sample_products(problem, A.nnz, samples)
    gram, n = problem.gram, A.shape[1]
    assert gram is not None
    elapsed = timed(lambda: gram.form().full, 1)[0]
    matrix = gram.form()
    counts = [(gram.pairs + 3 * A.nnz) / THREAD_GAIN, matrix.entries]
    samples["FORM_PER_PAIR", "FORM_PER_ENTRY"].append((counts, elapsed))

    if incomplete.is_laplacian_like(matrix):
        sample_multigrid(matrix, samples)
        name = "RANDOMIZED_PER_ENTRY"
        elapsed, factor = timed(lambda: incomplete.randomized_factor(matrix, THREADS))
    else:
        name, fill = "THRESHOLD_PER_ENTRY", incomplete.default_fill(matrix)
        elapsed, factor = timed(lambda: incomplete.threshold_factor(matrix, THREADS, fill=fill))
    samples[(name,)].append(([matrix.entries], elapsed))
    solver, ones = factor.operator(THREADS), np.ones(n)
    elapsed = timed(lambda: solver.multiply(ones))[0] * THREAD_GAIN
    samples[("TRIANGULAR_PER_ENTRY",)].append(([factor.entries + 2 * n], elapsed))

    ordering = MinimumDegree(matrix.full)
    elapsed = timed(lambda: ordering.run(math.inf, math.inf, math.inf), 1)[0]
    samples[("ORDER_PER_VISIT",)].append(([ordering.work], elapsed))
    cholesky = Cholesky(matrix, gram.bandwidth, THREADS)
    counts = [matrix.entries, n]
    samples["ORDER_PER_ENTRY", "ORDER_PER_UNKNOWN"].append((counts, timed(cholesky.order, 1)[0]))
    sample_factors(cholesky, gram.bandwidth, samples)
    if cholmod.library():
        elapsed = timed(cholesky.dissect, 1)[0]
        samples["DISSECT_PER_ENTRY", "DISSECT_PER_UNKNOWN"].append((counts, elapsed))


def in_use(name: str) -> float:
    backend, _, field = name.rpartition(".")
    return getattr(costs.FACTOR[backend], field) if backend else getattr(costs, name)


def main() -> None:
    args = options.parser(__doc__).parse_args()
    samples: Samples = defaultdict(list)
    for share in (0.1, 0.3) if args.quick else (0.2, 1.0):
        sample(gallery.gradient_2d(int(300 * share**0.5))[0], samples)
        sample(gallery.gradient_3d(int(36 * share ** (1 / 3)))[0], samples)
        sample(gallery.spline_fit(int(1e5 * share), int(90 * share**0.5))[0], samples)
        sample(gallery.random_tall(int(3e4 * share), int(5e3 * share), per_row=4)[0], samples)
        for case in surfaces.cases(share):
            sample_grid(case.load()[0], samples)
        for shape in (int(300 * share**0.5),) * 2, (int(36 * share ** (1 / 3)),) * 3:
            sample_nodes(fields.optical_flow(shape)[0], samples)
        sample_stencils(int(300 * share**0.5), samples)
        grid = gallery.gradient_2d(int(300 * share**0.5))[0]
        for count in (30, grid.shape[1] // 5):
            sample_woodbury(grid, count, samples)
        dense = np.random.default_rng(0).standard_normal((int(1500 * share), int(500 * share)))
        elapsed = timed(lambda a=dense: dense_qr.DenseQR(a, np.ones(a.shape[1]), None, 0.0))[0]  # type: ignore[misc]
        samples[("DENSE_QR_PER_FLOP",)].append(([dense_qr.flops(*dense.shape)], elapsed))

    sample_stream(gallery.gradient_2d(700 if args.quick else 1400)[0], samples)
    if not args.quick:
        sample_stream(gallery.gradient_3d(110)[0], samples)

    lines = []
    for names, rows in samples.items():
        relative = np.array([np.array(counts) / elapsed for counts, elapsed in rows])
        fitted = optimize.nnls(relative, np.ones(len(rows)))[0]
        for name, value in zip(names, fitted, strict=True):
            lines.append([name, f"{in_use(name):.3g}", f"{value:.3g}", len(rows)])
    table = report.table(["Constant", "In use", "Measured", "Samples"], lines)
    report.write(args, "cost_model", "The cost model's constants", [METHOD, table], lines)


if __name__ == "__main__":
    main()
