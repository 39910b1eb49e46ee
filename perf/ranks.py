"""A step of `sparseopt.distributed.lstsq` on one rank and on two, and `pylops-mpi`'s CGLS."""

from __future__ import annotations

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from perf import options, report
from perf.child import memory_status
from perf.problems import Matrix, Vector

ROWS, COLS, PER_ROW = 5_000_000, 20_000, 10
FEW, MANY = 12, 36

METHOD = f"""\
A tall random matrix with {PER_ROW} entries a row, its rows split evenly; each rank makes its own,
and has one thread. A step is the time of {MANY} steps less that of {FEW}, over the difference, each
the best of two runs. Memory is the peak resident size of the largest rank, beyond that after the
imports. `pylops-mpi` gets a SciPy CSR block on each rank under `MPIVStack`."""

Steps = Callable[[int], int]  # takes that many, and returns how many it took


def own_rows(rows: int, cols: int, seed: int) -> tuple[Matrix, Vector]:
    """Neighbouring columns come in pairs of nearly equal values, so convergence is slow."""
    random, band = np.random.default_rng(seed), cols // PER_ROW
    columns = np.empty((rows, PER_ROW), np.int32)
    for k in range(0, PER_ROW, 2):  # a column at a time, which needs no large temporary
        columns[:, k] = k * band + random.integers(2 * band - 1, size=rows, dtype=np.int32)
        columns[:, k + 1] = columns[:, k] + 1
    offsets = np.arange(0, columns.size + 1, PER_ROW, dtype=np.int32)
    values = random.uniform(1, 1.1, columns.size)
    A = sparse.csr_array((values, columns.ravel(), offsets), (rows, cols))
    return A, random.standard_normal(rows)


def by_sparseopt(A: Matrix, b: Vector) -> Steps:
    from sparseopt import distributed

    settings: Any = {"method": "cgls", "preconditioner": "jacobi", "rtol": 0.0, "threads": 1}
    return lambda steps: distributed.lstsq(A, b, maxiter=steps, **settings).iterations


def by_pylops(A: Matrix, b: Vector) -> Steps:
    import pylops
    import pylops_mpi

    stack = pylops_mpi.MPIVStack([pylops.MatrixMult(A)])
    y = pylops_mpi.DistributedArray(stack.shape[0])
    y[:] = b
    start = pylops_mpi.DistributedArray(A.shape[1], partition=pylops_mpi.Partition.BROADCAST)
    start[:] = 0
    return lambda steps: pylops_mpi.cgls(stack, y, start, niter=steps, tol=0)[2]


def as_rank(solver: str, scale: float) -> None:
    from mpi4py import MPI

    warnings.simplefilter("ignore")
    comm, before = MPI.COMM_WORLD, memory_status("VmRSS")
    A, b = own_rows(int(ROWS * scale) // comm.size, COLS, comm.rank)
    run = (by_sparseopt if solver == "sparseopt" else by_pylops)(A, b)

    def timed(steps: int) -> tuple[float, int]:
        comm.Barrier()
        start = time.perf_counter()
        taken = run(steps)
        return comm.allreduce(time.perf_counter() - start, MPI.MAX), taken

    (short, few), (long, many) = (min(timed(steps) for _ in range(2)) for steps in (FEW, MANY))
    memory = comm.allreduce(memory_status("VmHWM") - before, MPI.MAX)
    if comm.rank == 0:
        print(json.dumps([(long - short) / (many - few), memory]))


def measured(launcher: str, ranks: int, solver: str, scale: float) -> list[float]:
    code = f"from perf.ranks import as_rank; as_rank({solver!r}, {scale})"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", code]
    return json.loads(subprocess.check_output(command, env=environment, timeout=900))


def main() -> None:
    args = options.parser(__doc__).parse_args()
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None or not importlib.util.find_spec("mpi4py"):
        report.write(args, "ranks", "MPI", ["Skipped: it needs mpi4py and mpiexec."], [])
        return
    runs = [("sparseopt", 1), ("sparseopt", 2)]
    runs += [("pylops-mpi", 2)] * bool(importlib.util.find_spec("pylops_mpi"))
    scale = options.scale(args)
    found = [measured(launcher, ranks, solver, scale) for solver, ranks in runs]
    (one, whole), (two, half) = found[:2]
    peer = {"tall": found[2][0] / two} if found[2:] else {}
    verdicts = [
        report.verdict("A step on 2 ranks against 1", {"tall": one / two}, 1.6, None),
        report.verdict("Memory of a rank", {"tall": half / whole}, 0.6, None, at_most=True),
        report.verdict("A step against `pylops-mpi`", peer, 2.0, None),
    ]
    lines = [
        [*run, f"{1e3 * step:.3g}", f"{memory / 1e6:.0f}"]
        for run, (step, memory) in zip(runs, found, strict=True)
    ]
    blocks = [
        f"{int(ROWS * scale):,} x {COLS:,}. {METHOD}",
        report.targets(verdicts),
        report.table(["Solver", "Ranks", "Step, ms", "Memory of a rank, MB"], lines),
    ]
    report.write(args, "ranks", "MPI", blocks, lines)


if __name__ == "__main__":
    main()
