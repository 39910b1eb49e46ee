"""Non-negative least squares: two imaging problems against SciPy, and a folder of real matrices."""

from __future__ import annotations

import functools
import math
import signal
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, sparse

import sparseopt as so
from perf import options, report
from perf.child import in_child, thread_pools
from perf.problems import Matrix, Vector
from sparseopt import gallery

IMAGING_SECONDS = 30.0
FOLDER_TOLERANCE = 1e-8
TIME_LIMIT = 60.0

METHOD = f"""\
Seconds to an x >= 0 with a given projected gradient, with unit columns and relative to the
residual; the benchmark recomputes it. On the real matrices that is {FOLDER_TOLERANCE:g}, within
{TIME_LIMIT:g} s. On the imaging problems it is the least that L-BFGS-B with 5 pairs reaches in
{IMAGING_SECONDS:g} s. SciPy's solvers get unit columns and one BLAS thread. L-BFGS-B is stopped at
the first evaluation that meets the tolerance, with the better of 5 and 10 pairs; `lsq_linear` gets
short inner solves, and is stopped at L-BFGS-B's time."""

Solver = Callable[[Matrix, Vector], Vector]


def unit_columns(A: Matrix) -> tuple[Matrix, Vector]:
    norms = np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1]))
    norms[norms == 0] = 1
    return sparse.csr_array((A.data / norms[A.indices], A.indices, A.indptr), shape=A.shape), norms


def projected(y: Vector, gradient: Vector, r: Vector, b: Vector) -> float:
    """For unit columns. Unlike the exact test for a bound, it is fair to interior iterates."""
    size = math.sqrt(r @ r)
    return (
        min(float(np.linalg.norm(np.minimum(y, gradient))) / size, size / math.sqrt(b @ b))
        if size
        else 0.0
    )


def optimality(A: Matrix, b: Vector, x: Vector) -> float:
    unit, norms = unit_columns(A)
    r = A @ x - b
    return projected(x * norms, unit.T @ r, r, b) if x.min() >= 0 else math.inf


class Reached(Exception):
    pass


def lbfgsb(A: Matrix, b: Vector, pairs: int, is_done: Callable[[float], bool]) -> Vector:
    unit, norms = unit_columns(A)

    def objective(y: Vector) -> tuple[float, Vector]:
        r = unit @ y - b
        gradient = unit.T @ r
        if is_done(projected(y, gradient, r, b)):
            raise Reached(y / norms)
        return r @ r / 2, gradient

    settings = {"maxcor": pairs, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    start, box = np.zeros(len(norms)), optimize.Bounds(0, np.inf)
    try:
        found = optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=box, options=settings
        )
    except Reached as reached:
        return reached.args[0]
    return found.x / norms


def pace(A: Matrix, b: Vector, limit: float) -> tuple[float, float]:
    """The least projected gradient that L-BFGS-B reaches within `limit` seconds, and when."""
    seen: list[tuple[float, float]] = []
    start = time.perf_counter()

    def is_late(reached: float) -> bool:
        seen.append((reached, time.perf_counter() - start))
        return seen[-1][1] > limit

    with thread_pools().limit(limits=1, user_api="blas"):
        lbfgsb(A, b, 5, is_late)
    return min(seen)


def trust_region(A: Matrix, b: Vector) -> Vector:
    unit, norms = unit_columns(A)
    return (
        optimize.lsq_linear(
            unit, b, (0, np.inf), tol=1e-7, lsmr_tol="auto", lsmr_maxiter=50, max_iter=10**4
        ).x
        / norms
    )


def seconds(solve: Solver, A: Matrix, b: Vector, tolerance: float, cap: float) -> float:
    """Infinite if it is too slow or too inaccurate."""

    def once() -> Iterator[float]:
        thread_pools().limit(limits=1, user_api="blas")
        signal.setitimer(signal.ITIMER_REAL, cap)
        start = time.perf_counter()
        x = solve(A, b)
        elapsed = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        yield elapsed if optimality(A, b, x) <= 1.001 * tolerance else math.inf

    return min(in_child(once)[0], default=math.inf)


def ours(rtol: float) -> Solver:
    return lambda A, b: so.lstsq(A, b, bounds=(0, np.inf), rtol=rtol).x


def deblurring(side: int) -> tuple[Matrix, Vector]:
    """A 7 by 7 Gaussian blur of bright discs on a black ground, with noise."""
    random, offsets = np.random.default_rng(0), np.arange(-3, 4)
    weights = np.exp(-(offsets**2) / 2.0)
    line = sparse.diags_array(list(weights / weights.sum()), offsets=offsets, shape=(side, side))
    A = sparse.csr_array(sparse.kron(line, line, format="csr"))
    rows, cols = np.indices((side, side)).reshape(2, -1) / side
    image = sum(
        h * (np.hypot(rows - y, cols - x) < 0.1 * size) for y, x, size, h in random.random((25, 4))
    )
    return A, A @ image + 0.01 * random.standard_normal(side * side)


def shown(value: float, cap: float) -> str:
    return f"{value:.3g}" if value < math.inf else f"not within {cap:.3g}"


def race(A: Matrix, b: Vector, limit: float) -> tuple[list[str], float]:
    tolerance, best = pace(A, b, limit)
    longer = functools.partial(lbfgsb, pairs=10, is_done=lambda reached: reached <= tolerance)
    best = min(best, seconds(longer, A, b, tolerance, best))
    reflective = seconds(trust_region, A, b, tolerance, best)
    mine = seconds(ours(tolerance), A, b, tolerance, TIME_LIMIT)
    cells = [f"{tolerance:.1e}", shown(mine, TIME_LIMIT), f"{best:.3g}", shown(reflective, best)]
    return cells, min(best, reflective) / mine


def main() -> None:
    args = options.parser(__doc__).parse_args()
    side = round(500 * math.sqrt(options.scale(args)))
    imaging = {
        "tomography": lambda: gallery.tomography(side, angles=side // 10),
        "deblurring": lambda: deblurring(side),
    }
    ratios, lines = {}, []
    for name, make in imaging.items():
        if options.wanted(args, f"imaging/{name}"):
            A, b = make()
            cells, ratios[name] = race(A, b, IMAGING_SECONDS * options.scale(args))
            lines.append([name, "{} x {}".format(*A.shape), *cells, report.times(ratios[name])])
    blocks = [
        METHOD,
        report.targets(
            [report.verdict("Imaging, against the better of SciPy's", ratios, None, 5.0)]
        ),
    ]
    blocks.append(
        report.table(
            ["Problem", "Size", "Tolerance", "sparseopt", "L-BFGS-B", "lsq_linear", "Speed-up"],
            lines,
        )
    )

    real = {
        case.name: seconds(ours(FOLDER_TOLERANCE), *case.load(), FOLDER_TOLERANCE, TIME_LIMIT)
        for suite, case in options.suites(args)
        if suite == "lsq"
    }
    if real:
        solved = sum(value < math.inf for value in real.values())
        blocks.append(f"Real matrices solved: {solved} of {len(real)}.")
        blocks.append(
            report.table(
                ["Problem", "Seconds"], [[name, shown(t, TIME_LIMIT)] for name, t in real.items()]
            )
        )
    report.write(
        args, "bounded", "Non-negative least squares", blocks, {"imaging": lines, "real": real}
    )


if __name__ == "__main__":
    main()
