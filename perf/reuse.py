"""What is shared among solves: several right-hand sides, a ridge path, and the covariance."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import sparseopt as so
from perf import options, problems, report
from perf.problems import Matrix, Vector

COLUMNS, VALUES = 16, 20
HEAVY = ("gradient_3d", "panel_global", "random_tall")  # whose complete factor is out of reach

METHOD = f"""\
At the default tolerance, set-up included. "Together" is {COLUMNS} times one call (the best of two)
over one call with {COLUMNS} noisy copies of b: with `method="cgls"`, which keeps to the iterative
route, and with `"auto"`, which may factor. "Path" is `ridge_path` over {VALUES} values, from 1e-3
to 10 times the median column norm, in units of the mean time of `lstsq` at four of them.
"Covariance" is `covariance_diagonal` over the time to form, order and factor A'A: that of preparing
and a first solve, less that of a second."""


def seconds(call: Callable[..., Any], *args: Any, **settings: Any) -> float:
    start = time.perf_counter()
    found = call(*args, **settings)
    elapsed = time.perf_counter() - start
    for result in found if isinstance(found, list) else [found]:
        if isinstance(result, so.Result) and not result.converged:
            raise RuntimeError(result.message)
    return elapsed


def together(A: Matrix, b: Vector, method: str) -> float:
    B = b[:, None] + b.std() * np.random.default_rng(0).standard_normal((len(b), COLUMNS))
    alone = min(seconds(so.lstsq, A, B[:, j].copy(), method=method) for j in range(2))
    return COLUMNS * alone / seconds(so.lstsq, A, B, method=method)


def path(A: Matrix, b: Vector) -> float:
    damps = np.median(np.sqrt(A.power(2).sum(axis=0))) * np.logspace(-3, 1, VALUES)
    alone = statistics.mean(seconds(so.lstsq, A, b, damp=damp) for damp in damps[2::5])
    return seconds(so.ridge_path, A, b, damps) / alone


def covariance(A: Matrix, b: Vector) -> float:
    start = time.perf_counter()
    prepared = so.LeastSquares(A, expected_solves=10**4)
    if prepared.solve(b).method != "cholesky":
        return np.nan
    factoring = time.perf_counter() - start - seconds(prepared.solve, b)
    return seconds(prepared.covariance_diagonal) / factoring


def main() -> None:
    args = options.parser(__doc__).parse_args()
    batches, paths, lines = {}, {}, []
    for case in problems.families(options.scale(args)):
        if options.wanted(args, f"families/{case.name}"):
            A, b = case.load()
            batches[case.name], paths[case.name] = together(A, b, "cgls"), path(A, b)
            inverse = np.nan if case.name in HEAVY else covariance(A, b)
            ratios = (batches[case.name], together(A, b, "auto"), paths[case.name], inverse)
            lines.append([case.name, *map(report.times, ratios)])
    verdicts = [
        report.verdict(f"{COLUMNS} right-hand sides together, iterating", batches, 3.0, None),
        report.verdict(f"{VALUES} ridge values, in solves", paths, 4.0, None, at_most=True),
    ]
    header = ["Problem", "Together, iterating", "Together, auto", "Path", "Covariance"]
    blocks = [METHOD, report.targets(verdicts), report.table(header, lines)]
    report.write(args, "reuse", "Sharing work among solves", blocks, lines)


if __name__ == "__main__":
    main()
