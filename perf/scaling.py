"""Extra memory of the Jacobi-preconditioned route, and its costs per nonzero as problems grow."""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sparseopt as so
from perf import options, ours, problems, report
from perf.child import in_child, memory_status, small_problem
from perf.problems import Case, Matrix, Vector

FEW_STEPS, MANY_STEPS = 2, 24  # the second is enough for the matrix to be copied to its best layout
FEW_VECTORS = 8
GROWN = ("gradient_2d", "panel_global", "random_tall", "spline_fit", "poisson_3d")

METHOD = f"""\
LSMR, or CG for Poisson, with `preconditioner="jacobi"`. Extra memory is the rise in peak resident
memory during the call, result included, shown in copies of the CSR arrays and again in vectors
as long as b. The allowance is one copy plus {FEW_VECTORS} vectors. The time of a step is the
difference between runs of {MANY_STEPS} and {FEW_STEPS} steps of a prepared solver, so set-up is
left out."""


@dataclass
class Row:
    name: str
    factor: int
    nnz: int
    matrix_bytes: int
    vector_bytes: int
    extra_bytes: int
    step_seconds: float

    @property
    def label(self) -> str:
        return f"{self.name} at {self.factor}x"

    @property
    def share_of_allowance(self) -> float:
        return self.extra_bytes / (self.matrix_bytes + FEW_VECTORS * self.vector_bytes)

    @property
    def bytes_per_nonzero(self) -> float:
        return self.extra_bytes / self.nnz

    @property
    def nanoseconds_per_nonzero(self) -> float:
        return 1e9 * self.step_seconds / self.nnz


def reset_peak_memory() -> int:
    """Give freed heap back, so that reusing it counts, and restart the high-water mark."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return memory_status("VmRSS")


def profile(case: Case, factor: int) -> Row:
    method = "cg" if case.kind == "spd" else "lsmr"
    settings: dict[str, Any] = {"method": method, "preconditioner": "jacobi", "rtol": 0.0}

    def seconds_a_step(A: Matrix, b: Vector) -> float:
        solver = (so.LinearSystem if case.kind == "spd" else so.LeastSquares)(A, **settings)

        def run(steps: int) -> tuple[float, int]:
            start = time.perf_counter()
            taken = solver.solve(b, maxiter=steps).iterations
            return time.perf_counter() - start, taken

        run(MANY_STEPS)
        runs = [(run(FEW_STEPS), run(MANY_STEPS)) for _ in range(2 if A.nnz > 3e7 else 6)]
        short, long = map(min, zip(*runs, strict=True))
        return (long[0] - short[0]) / (long[1] - short[1])

    def work() -> Iterator[Row]:
        A, b = case.load()
        ours.call(case.kind, *small_problem(case.kind), maxiter=MANY_STEPS, **settings)
        before = reset_peak_memory()
        ours.call(case.kind, A, b, maxiter=MANY_STEPS, **settings)
        extra = memory_status("VmHWM") - before
        step = seconds_a_step(A, b)
        matrix = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        yield Row(case.name, factor, A.nnz, matrix, b.nbytes, extra, step)

    rows, failure = in_child(work)
    if failure:
        raise RuntimeError(f"{case.name} at {factor} times the usual size: {failure}")
    return rows[0]


def main() -> None:
    args = options.parser(__doc__).parse_args()
    rows = []
    # Twenty times the usual random matrix has 1e8 nonzeros.
    for factor, names in ((1, GROWN), (10, GROWN), (20, ("random_tall",))):
        scale = factor * options.scale(args)
        for case in problems.families(scale) + problems.poisson(1e6 * scale):
            if case.name in names and options.wanted(args, case.name):
                rows.append(profile(case, factor))
                print(f"{rows[-1].label}: done", flush=True)

    usual = {row.name: row for row in rows if row.factor == 1}

    def growth(figure: str) -> dict[str, float]:
        pairs = {r.label: (getattr(r, figure), getattr(usual[r.name], figure)) for r in rows}
        grown = {row.label: pairs[row.label] for row in rows if row.factor > 1}
        return {label: new / old if old > 0 else math.inf for label, (new, old) in grown.items()}

    measures = [
        ("Extra memory, against the allowance", {r.label: r.share_of_allowance for r in rows}, 1.0),
        ("Growth of memory per nonzero", growth("bytes_per_nonzero"), 1.5),
        ("Growth of a step's time per nonzero", growth("nanoseconds_per_nonzero"), 1.5),
    ]
    verdicts = [report.verdict(m, ratios, None, most, at_most=True) for m, ratios, most in measures]
    header = ["Problem", "Nonzeros", "Extra MB", "In copies of A", "In vectors"]
    header += ["Extra bytes a nonzero", "ns a step and nonzero"]
    lines = [
        [
            row.label,
            f"{row.nnz:.2e}",
            f"{row.extra_bytes / 1e6:.1f}",
            f"{row.extra_bytes / row.matrix_bytes:.2f}",
            f"{row.extra_bytes / row.vector_bytes:.1f}",
            f"{row.bytes_per_nonzero:.1f}",
            f"{row.nanoseconds_per_nonzero:.2f}",
        ]
        for row in sorted(rows, key=lambda row: row.name)
    ]
    blocks = [METHOD, report.targets(verdicts), report.table(header, lines)]
    report.write(args, "scaling", "Memory and scaling", blocks, rows)


if __name__ == "__main__":
    main()
