"""Default threads against `threads=1` while another process is busy on each core."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import statistics
import time
from collections.abc import Iterator

from perf import options, ours, problems, report
from perf.accuracy import TOLERANCE
from perf.child import TIME_LIMIT, Timing, measure
from perf.problems import Case
from perf.race import best_of

ROUNDS = 9  # single runs on busy cores differ by up to a factor of two
LIFETIME = 2 * ROUNDS * TIME_LIMIT + 60

METHOD = f"""\
Seconds to an optimality of 1e-8 with a busy process pinned to each core. Each figure is the median
of {ROUNDS} interleaved single runs, since the best run would hide the stalls in question."""


def spin(core: int, parent: int) -> None:
    """Keep a core busy, but never outlive the benchmark."""
    os.sched_setaffinity(0, {core})
    deadline = time.monotonic() + LIFETIME
    while time.monotonic() < deadline and os.getppid() == parent:
        sum(range(100_000))


@contextlib.contextmanager
def busy_cores() -> Iterator[None]:
    context = multiprocessing.get_context("fork")
    with contextlib.ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            process = context.Process(target=spin, args=(core, os.getpid()), daemon=True)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        yield


def median(timings: list[Timing]) -> Timing:
    middle = statistics.median_high(timing.score for timing in timings)
    return best_of(timing for timing in timings if timing.score == middle)


def run_case(case: Case, rounds: int) -> tuple[Timing, Timing]:
    A, b = case.load()
    serial = ours.entrant(case.kind, rtol=TOLERANCE, threads=1)
    threaded = ours.entrant(case.kind, rtol=TOLERANCE)
    serial_runs, threaded_runs = [], []
    with busy_cores():
        for _ in range(rounds):
            serial_runs.append(measure(serial, case.kind, A, b, TIME_LIMIT, budget=0))
            cap = min(5 * serial_runs[-1].seconds + 0.5, TIME_LIMIT)
            threaded_runs.append(measure(threaded, case.kind, A, b, cap, budget=0))
    return median(serial_runs), median(threaded_runs)


def main() -> None:
    args = options.parser(__doc__).parse_args()
    scale = options.scale(args)
    suites = {"families": problems.families(scale), "spd": problems.poisson(250_000 * scale)}
    results = {
        case.name: run_case(case, 3 if args.quick else ROUNDS)
        for suite, cases in suites.items()
        for case in cases
        if options.wanted(args, f"{suite}/{case.name}")
    }
    ratios = {name: many.score / one.score for name, (one, many) in results.items() if one.ok}
    verdict = report.verdict("Default threads, against one", ratios, None, 1.3, at_most=True)
    header = ["Problem", "threads=1", "Default", "Ratio", "Route"]
    lines = [
        [
            name,
            report.cell(one),
            report.cell(many),
            report.times(many.score / one.score),
            one.detail,
        ]
        for name, (one, many) in results.items()
    ]
    blocks = [METHOD, report.targets([verdict]), report.table(header, lines)]
    report.write(args, "contention", "On a busy machine", blocks, results)


if __name__ == "__main__":
    main()
