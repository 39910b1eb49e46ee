"""Cholesky, CG and "auto" on well-conditioned random matrices whose factor fills completely."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from perf import options, ours, report
from perf.accuracy import TOLERANCE
from perf.child import Timing, measure
from perf.problems import Matrix, with_random_solution

DENSITY = 0.1
CAP = 60.0
SIZES = (1000, 2000, 4000, 8000, 16_000)
QUICK_SIZES = (250, 500, 1000)
CHOICES = {
    "cholesky": {"method": "cholesky"},
    "cg": {"method": "cg", "preconditioner": "jacobi"},
    "auto": {},
}

METHOD = """\
Seconds to a relative residual of 1e-8 on random positive definite matrices of order n, with 10%
density and a condition number near 10. CG uses the Jacobi preconditioner. The ratio is the time of
"auto" over the better of the other two."""


def random_spd(n: int) -> Matrix:
    rng = np.random.default_rng(0)
    rows = [i + 1 + np.flatnonzero(rng.random(n - i - 1) < DENSITY) for i in range(n)]
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.concatenate(rows, dtype=np.int32)
    upper = sp.csr_array((rng.standard_normal(len(columns)), columns, starts), shape=(n, n))
    # By the semicircle law, the spectrum of the off-diagonal part is about [-radius, radius].
    radius = 2 * math.sqrt(DENSITY * n)
    return sp.csr_array(upper + upper.T + 1.25 * radius * sp.eye_array(n, format="csr"))


def run_size(n: int) -> dict[str, Timing]:
    A, b = with_random_solution(random_spd(n))
    return {
        name: measure(ours.entrant("spd", name, rtol=TOLERANCE, **choice), "spd", A, b, CAP)
        for name, choice in CHOICES.items()
    }


def main() -> None:
    args = options.parser(__doc__).parse_args()
    sizes = QUICK_SIZES if args.quick else SIZES
    results = {n: run_size(n) for n in sizes if options.wanted(args, f"n={n}")}
    lines = [
        [
            n,
            *map(report.cell, row.values()),
            report.times(row["auto"].score / min(row["cholesky"].score, row["cg"].score)),
            row["auto"].detail,
        ]
        for n, row in results.items()
    ]
    curves = {}
    for name in CHOICES:
        solved = [n for n, row in results.items() if row[name].ok]
        curves[name] = (solved, [results[n][name].seconds for n in solved])
    figure = report.plot(args.out / "crossover.png", curves, ("n", "seconds"), profile=False)
    blocks = [METHOD, report.table(["n", *CHOICES, "Ratio", "Route"], lines), figure]
    report.write(args, "crossover", "Cholesky against CG", blocks, results)


if __name__ == "__main__":
    main()
