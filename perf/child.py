"""Time a solver in a forked child, under caps on time and memory.

The child shares the parent's matrix and imports, so it starts in milliseconds. OpenMP's threads
do not survive a fork: the parent must never run a threaded solver itself.
"""

from __future__ import annotations

import contextlib
import functools
import math
import multiprocessing
import os
import resource
import signal
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from perf.accuracy import TOLERANCE, optimality
from perf.problems import Kind, Matrix, Vector, with_random_solution
from sparseopt import gallery

T = TypeVar("T")

TIME_LIMIT = 30.0
MEMORY_LIMIT = 12 * 2**30
MAX_REPEATS = 15


@dataclass(frozen=True)
class Entrant:
    """A solver with one choice of settings. `solve` returns x, or a sparseopt Result."""

    name: str
    solve: Callable[[Matrix, Vector], Any]
    setting: str = ""
    threads: int | None = None  # of the BLAS; None leaves the process as it is
    own_blas: bool = False  # it has a threaded BLAS apart from NumPy's
    warm_up: Callable[[], object] | None = None  # by default, a solve of a small problem


@dataclass(frozen=True)
class Timing:
    """`status` is ok, timeout (`seconds` is then the cap), inaccurate, memory or error."""

    status: str
    seconds: float = math.inf
    optimality: float = math.inf
    detail: str = ""

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def score(self) -> float:
        """The time, or infinity without a valid answer."""
        return self.seconds if self.ok else math.inf


def measure(
    entrant: Entrant, kind: Kind, A: Matrix, b: Vector, cap: float, budget: float = 1.0
) -> Timing:
    """The best time from (A, b) to a checked x, repeating until `budget` seconds are spent."""
    small = small_problem(kind)

    def repeats() -> Iterator[Timing]:
        signal.setitimer(signal.ITIMER_REAL, TIME_LIMIT)
        (entrant.warm_up or functools.partial(entrant.solve, *small))()
        spent = 0.0
        for _ in range(MAX_REPEATS):
            timing = _timed(entrant, kind, A, b, cap)
            yield timing
            spent += timing.seconds
            if not timing.ok or spent > budget:
                return

    with _blas_threads(entrant):
        timings, failure = in_child(repeats)
    if not timings:
        status, _, reason = failure.partition(": ")
        return Timing(status, cap if status == "timeout" else math.inf, detail=reason)
    best = best_repeat(timings)
    threads = f"BLAS x{entrant.threads}" if entrant.threads else ""
    return replace(best, detail=best.detail or ", ".join(filter(None, [entrant.setting, threads])))


def best_repeat(timings: Iterable[Timing]) -> Timing:
    """The fastest run of one solver, unless any failed: one wrong answer counts."""
    return min(timings, key=lambda timing: (timing.ok, timing.seconds))


def in_child(work: Callable[[], Iterator[T]]) -> tuple[list[T], str]:
    """What `work` yields in a child process, and why it ended early ("" if it did not)."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def main() -> None:
        warnings.simplefilter("ignore")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # C libraries print their complaints
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # the default action stops C code too
        limit = memory_status("VmSize") + MEMORY_LIMIT
        with contextlib.suppress(ValueError):  # a stricter limit is in force
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        try:
            for item in work():
                sender.send((item, ""))
        except MemoryError:
            sender.send((None, "memory"))
        except Exception as error:
            sender.send((None, f"error: {type(error).__name__} {error}"[:200]))

    process = context.Process(target=main)
    process.start()
    sender.close()
    messages = []
    try:
        with contextlib.suppress(EOFError):
            while True:
                messages.append(receiver.recv())
        process.join()
    finally:
        process.kill()
        receiver.close()
    failure = messages[-1][1] if messages else ""
    if process.exitcode == -signal.SIGALRM:
        failure = "timeout"
    elif process.exitcode:
        failure = f"error: exit code {process.exitcode}"
    return [item for item, problem in messages if not problem], failure


def memory_status(field: str) -> int:
    """One of this process's memory counters, in bytes."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


@functools.cache
def small_problem(kind: Kind) -> tuple[Matrix, Vector]:
    return (
        gallery.gradient_2d(12) if kind == "lsq" else with_random_solution(gallery.poisson_2d(12))
    )


@functools.cache
def thread_pools() -> ThreadpoolController:
    """The loaded thread pools. First call it after the solvers have been imported."""
    return ThreadpoolController()


def _timed(entrant: Entrant, kind: Kind, A: Matrix, b: Vector, cap: float) -> Timing:
    signal.setitimer(signal.ITIMER_REAL, cap)
    start = time.perf_counter()
    answer = entrant.solve(A, b)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    detail = ""
    if hasattr(answer, "x"):
        detail = f"{answer.method}, {answer.preconditioner or 'none'}, {answer.iterations} it."
        answer = answer.x
    error = optimality(kind, A, b, answer)
    return Timing("ok" if error <= TOLERANCE else "inaccurate", seconds, error, detail)


@contextlib.contextmanager
def _blas_threads(entrant: Entrant) -> Iterator[None]:
    """Set before the fork, so that the child starts only the pools that it uses."""
    with contextlib.ExitStack() as stack:
        if entrant.threads is not None:
            for pool in thread_pools().select(user_api="blas").lib_controllers:
                # NumPy's idle threads would spin against those of the factorization.
                idle = entrant.own_blas and "numpy" in Path(pool.filepath).parent.name
                stack.callback(pool.set_num_threads, pool.num_threads)
                pool.set_num_threads(1 if idle else entrant.threads)
        yield
