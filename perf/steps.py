"""The cost of a step: CG, LSMR and LSQR against SciPy's, and against the memory's bandwidth."""

from __future__ import annotations

import importlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import cg, lsmr, lsqr

import sparseopt as so
from perf import options, ours, problems, report
from perf.child import thread_pools
from perf.problems import Case, Matrix, Vector
from sparseopt import gallery

STEPS = 40
PAUSE = 0.15  # seconds for the other side's idle threads to stop spinning

# Reads and writes of vectors of length (rows, columns) that one fully fused step needs.
VECTOR_PASSES = {"cg": (0, 8), "lsqr": (2, 8), "lsmr": (2, 10)}

METHOD = """\
Milliseconds for the same number of unpreconditioned steps, set-up included: the best of
interleaved repeats, in which SciPy has one and two BLAS threads by turns. GB/s is the compulsory
traffic of those steps over sparseopt's whole time. It is a model, not a hardware count: each
step reads the plain CSR arrays once, and reads and writes each vector of the recurrence once (u,
v, A'u, x and the directions; for CG x, r, p and Ap). A matrix that fits in cache, or is stored
more compactly, can therefore exceed the triad."""


@dataclass
class Row:
    size: str
    name: str
    method: str
    steps: int
    scipy: float
    sparseopt: float
    traffic: int

    @property
    def label(self) -> str:
        return f"{self.name} {self.method}"

    @property
    def bandwidth(self) -> float:
        return self.traffic / self.sparseopt


def scipy_steps(method: str, A: Matrix, b: Vector, steps: int) -> int:
    if method == "cg":
        return cg(A, b, rtol=0.0, maxiter=steps)[1]  # without convergence, the steps taken
    if method == "lsmr":
        return lsmr(A, b, atol=0.0, btol=0.0, conlim=0.0, maxiter=steps)[2]
    return lsqr(A, b, atol=0.0, btol=0.0, conlim=0.0, iter_lim=steps)[2]


def best_of(run: Callable[[], object], repeats: int) -> float:
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        best = min(best, time.perf_counter() - start)
    return best


def compare(size: str, case: Case, method: str, A: Matrix, b: Vector, rounds: int) -> Row:
    def our_steps(steps: int) -> int:
        return ours.call(
            case.kind, A, b, method=method, preconditioner=None, rtol=0.0, maxiter=steps
        ).iterations

    # Either side may reach rounding level early; then both take the smaller number of steps.
    steps = scipy_steps(method, A, b, our_steps(STEPS))

    def check(taken: int) -> None:
        if taken != steps or not steps:
            raise RuntimeError(f"{case.name}, {method}: {taken} steps taken, {steps} asked for")

    burst = 10 if size == "small" else 1
    theirs = mine = math.inf
    for blas_threads in (1, 2) * rounds:
        time.sleep(PAUSE)
        with thread_pools().limit(limits=blas_threads, user_api="blas"):
            theirs = min(theirs, best_of(lambda: check(scipy_steps(method, A, b, steps)), burst))
        time.sleep(PAUSE)
        mine = min(mine, best_of(lambda: check(our_steps(steps)), burst))
    matrix = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    vectors = 8 * int(np.dot(VECTOR_PASSES[method], A.shape))
    return Row(size, case.name, method, steps, theirs, mine, steps * (matrix + vectors))


def triad_bandwidth(length: int) -> float:
    """Bytes a second of y += a x on two threads."""
    triad = importlib.import_module("sparseopt._ext.vectors").triad
    x, y = np.ones(length), np.ones(length)
    return 24 * length / best_of(lambda: triad(y, 0.5, x, 2), 15)


def small_cases() -> list[Case]:
    """Each family with about 1,000 unknowns."""
    return [
        *problems.poisson(1000),
        Case("gradient_2d", "lsq", lambda: gallery.gradient_2d(32)),
        Case("gradient_3d", "lsq", lambda: gallery.gradient_3d(10)),
        Case("panel_global", "lsq", lambda: gallery.panel(900)),
        Case("panel_local", "lsq", lambda: gallery.panel(900, mobility="local")),
        Case("random_tall", "lsq", lambda: gallery.random_tall(10_000, 1000)),
        Case("spline_fit", "lsq", lambda: gallery.spline_fit(13_650, 32)),
        Case("gradient_dense_rows", "lsq", lambda: gallery.gradient_dense_rows(32)),
    ]


def main() -> None:
    args = options.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", so.ConvergenceWarning)
    scale = options.scale(args)
    sizes = {"large": problems.poisson(1e6 * scale) + problems.families(scale)}
    sizes["small"] = small_cases()
    rows = []
    for size, cases in sizes.items():
        for case in cases:
            if options.wanted(args, f"{size}/{case.name}"):
                A, b = case.load()
                for method in ["cg"] if case.kind == "spd" else ["lsmr", "lsqr"]:
                    rows.append(compare(size, case, method, A, b, 1 if args.quick else 2))
    time.sleep(PAUSE)
    triad = triad_bandwidth(int(2e7 * scale))

    large, small = ({r.label: r.scipy / r.sparseopt for r in rows if r.size == s} for s in sizes)
    shares = {row.label: row.bandwidth / triad for row in rows if row.size == "large"}
    verdicts = [
        report.verdict("Large problems, against SciPy", large, 3.0, 2.0),
        report.verdict("About 1,000 unknowns, against SciPy", small, 4.0, None),
        report.verdict(f"Bandwidth, against a triad's {triad / 1e9:.1f} GB/s", shares, 0.8, None),
    ]
    header = ["Size", "Problem", "Method", "Steps", "SciPy", "sparseopt", "Speed-up", "GB/s"]
    lines = [
        [
            *(row.size, row.name, row.method, row.steps),
            *(f"{1e3 * seconds:.4g}" for seconds in (row.scipy, row.sparseopt)),
            report.times(row.scipy / row.sparseopt),
            f"{row.bandwidth / 1e9:.1f}" if row.size == "large" else "-",
        ]
        for row in rows
    ]
    blocks = [METHOD, report.targets(verdicts), report.table(header, lines)]
    report.write(args, "steps", "The cost of a step", blocks, {"triad": triad, "rows": rows})


if __name__ == "__main__":
    main()
