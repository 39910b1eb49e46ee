"""What changing the import alone gains: `sparseopt.linalg` against `scipy.sparse.linalg`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg
from scipy import sparse

import sparseopt.linalg
from perf import options, problems, report
from perf.child import thread_pools
from perf.problems import Matrix, Vector
from perf.steps import PAUSE, best_of
from sparseopt import gallery

TARGETS = {"cg": 3.0, "lsqr": 3.0, "lsmr": 3.0, "minres": 2.0, "gmres": 1.5, "spsolve": 3.0}
LARGE_STEPS = 100

METHOD = f"""\
Milliseconds for the same call through either module: the best of interleaved repeats, in which
SciPy has one and two BLAS threads by turns. Arguments are the defaults, except that large
iterations are cut off at {LARGE_STEPS} steps. The unsymmetric matrices are Poisson's with upwind
convection."""


class Call(NamedTuple):
    size: str
    function: str
    name: str
    A: Matrix
    b: Vector


def convected(A: Matrix) -> Matrix:
    upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=A.shape)
    return sparse.csr_array(A + 0.5 * upwind.multiply(A != 0))


def square_calls(size: str, name: str, A: Matrix, *, direct: bool) -> Iterator[Call]:
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    for function in ("cg", "minres", *["spsolve", "factorized"] * direct):
        yield Call(size, function, name, sparse.csc_array(A) if function == "factorized" else A, b)  # type: ignore[arg-type]
    for function in ("gmres", *["spsolve"] * direct):
        yield Call(size, function, f"{name}, unsymmetric", convected(A), b)


def calls(scale: float) -> Iterator[Call]:
    for case in problems.poisson(1e6 * scale):
        yield from square_calls("large", case.name, case.load()[0], direct=False)
    for case in problems.families(scale):
        A, b = case.load()
        yield from (Call("large", function, case.name, A, b) for function in ("lsqr", "lsmr"))
    A = gallery.poisson_3d(round(28 * scale ** (1 / 3)))
    yield Call("large", "spsolve", "poisson_3d", A, np.ones(A.shape[0]))
    A = convected(gallery.poisson_2d(round(300 * scale ** (1 / 2))))
    yield Call("large", "spsolve", "poisson_2d, unsymmetric", A, np.ones(A.shape[0]))
    for unknowns, side in ((10, 3), (1000, 32)):
        size = f"{unknowns} unknowns"
        path = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(unknowns, unknowns))
        yield from square_calls(size, "tridiagonal", sparse.csr_array(path), direct=True)
        yield from square_calls(size, "poisson_2d", gallery.poisson_2d(side), direct=True)
        A, b = gallery.gradient_2d(side)
        yield from (Call(size, function, "gradient_2d", A, b) for function in ("lsqr", "lsmr"))


def seconds(module: Any, call: Call) -> float:
    function = getattr(module, call.function)
    if call.function == "factorized":
        return best_of(lambda: function(call.A)(call.b), 5)
    if call.size != "large":
        return best_of(lambda: function(call.A, call.b), 5)
    limits = {
        "lsqr": {"iter_lim": LARGE_STEPS},
        "gmres": {"maxiter": LARGE_STEPS // 20},
        "spsolve": {},
    }
    limit = limits.get(call.function, {"maxiter": LARGE_STEPS})
    return best_of(lambda: function(call.A, call.b, **limit), 1)


def main() -> None:
    args = options.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", sparseopt.ConvergenceWarning)
    lines, ratios = [], {}
    for call in calls(options.scale(args)):
        if not options.wanted(args, f"{call.size}/{call.name}"):
            continue
        theirs = mine = math.inf
        pause = PAUSE if call.size == "large" else 0.0
        for blas_threads in (1, 2) * (1 if call.size == "large" else 10):
            time.sleep(pause)
            with thread_pools().limit(limits=blas_threads, user_api="blas"):
                theirs = min(theirs, seconds(scipy.sparse.linalg, call))
            time.sleep(pause)
            mine = min(mine, seconds(sparseopt.linalg, call))
        group = call.function if call.size == "large" else "small"
        ratios.setdefault(group, {})[f"{call.function}, {call.name}, {call.size}"] = theirs / mine
        times = [f"{1e3 * each:.4g}" for each in (theirs, mine)]
        lines.append([call.size, call.function, call.name, *times, report.times(theirs / mine)])
    verdicts = [
        report.verdict(f"Large `{name}`", ratios.get(name, {}), mean, None)
        for name, mean in TARGETS.items()
    ]
    verdicts.append(
        report.verdict("10 and 1,000 unknowns", ratios.get("small", {}), None, round(1 / 1.2, 2))
    )
    table = report.table(["Size", "Function", "Problem", "SciPy", "sparseopt", "Speed-up"], lines)
    report.write(
        args, "swap", "Swapping the import", [METHOD, report.targets(verdicts), table], lines
    )


if __name__ == "__main__":
    main()
