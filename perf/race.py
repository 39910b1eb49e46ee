"""Find the fastest of several solvers without waiting for the slow ones."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

from perf.child import TIME_LIMIT, Entrant, Timing, best_repeat, measure
from perf.problems import Case, Matrix, Vector

SCREENING = 0.05  # seconds of repeats for each setting
FINAL = 1.0  # seconds of repeats for the winner, and for sparseopt
ROUNDS = 4  # of a duel
BRIEF, BRIEF_ROUNDS = 0.01, 16  # runs of fewer seconds would see only a moment of the machine
PATIENCE = 15.0  # seconds for revisiting the settings that were stopped before any had finished


def cap_after(best: float) -> float:
    """Twice the best time so far, tapering to 1.25 times for long runs, plus a cold start."""
    return min(2 * best, 1.25 * best + 0.5, TIME_LIMIT) + 0.02


def race(
    entrants: Sequence[Entrant], case: Case, A: Matrix, b: Vector, patience: float = PATIENCE
) -> tuple[dict[str, Timing], Entrant]:
    """Each solver's best time over its settings and BLAS thread counts; and the fastest of all."""
    favourite = case.favourite or ("PyAMG" if case.kind == "spd" and A.shape[0] > 1e5 else "")
    ordered = sorted(entrants, key=lambda entrant: entrant.name != favourite)
    runs: dict[Entrant, Timing] = {}

    def best() -> float:
        return min((timing.score for timing in runs.values()), default=math.inf)

    def run(entrant: Entrant, cap: float) -> None:
        cap = cap_after(best()) if best() < math.inf else cap
        runs[entrant] = measure(entrant, case.kind, A, b, cap, SCREENING)

    cap = TIME_LIMIT if case.favourite else min(0.5 + 1.5e-6 * A.nnz, TIME_LIMIT)
    for entrant in ordered:
        run(entrant, cap)

    # If nothing finished, raise the cap in rounds for the two likeliest, then revisit the rest.
    def unsettled() -> list[Entrant]:
        needed = min(best(), TIME_LIMIT)
        return [e for e in ordered if runs[e].status == "timeout" and runs[e].seconds < needed]

    while best() == math.inf and cap < TIME_LIMIT:
        cap = min(4 * cap, TIME_LIMIT)
        for entrant in unsettled()[:2]:
            if best() == math.inf:
                run(entrant, cap)
    deadline = time.monotonic() + patience
    for entrant in unsettled():
        if time.monotonic() < deadline:
            run(entrant, TIME_LIMIT)

    for entrant, timing in list(runs.items()):
        # Threads can slow a short run many times over, but not a long one.
        in_reach = timing.score <= cap_after(best()) or (entrant.threads == 2 and best() < 0.05)
        if entrant.threads and (in_reach or (timing.ok and best() < FINAL)):
            run(replace(entrant, threads=3 - entrant.threads), TIME_LIMIT)

    for entrant in sorted(runs, key=lambda entrant: runs[entrant].score)[:2]:
        if runs[entrant].score <= min(1.2 * best(), FINAL):
            again = measure(entrant, case.kind, A, b, TIME_LIMIT, FINAL)
            runs[entrant] = best_of([runs[entrant], again])

    names = dict.fromkeys(entrant.name for entrant in entrants)
    timings = {name: best_of(t for e, t in runs.items() if e.name == name) for name in names}
    return timings, min(runs, key=lambda entrant: runs[entrant].score)


def duel(rivals: dict[Entrant, Timing], case: Case, A: Matrix, b: Vector) -> list[Timing]:
    """Their times, bettered by short runs in turn, so that all meet the machine in each mood."""
    best = dict(rivals)
    if (slowest := max(timing.score for timing in best.values())) < FINAL:
        for entrant in [*rivals] * (BRIEF_ROUNDS if slowest < BRIEF else ROUNDS):
            again = measure(entrant, case.kind, A, b, TIME_LIMIT, FINAL / 10)
            best[entrant] = best_repeat([best[entrant], again])
    return list(best.values())


def climb(ladders: Iterable[Sequence[Entrant]], case: Case, A: Matrix, b: Vector) -> Timing:
    """The best time over ladders of settings, each climbed until its answer is accurate."""
    timings: list[Timing] = []
    for ladder in ladders:
        cap = cap_after(min((timing.score for timing in timings), default=math.inf))
        for entrant in ladder:
            timings.append(measure(entrant, case.kind, A, b, cap, FINAL))
            if timings[-1].status != "inaccurate":
                break
    return best_of(timings)


def best_of(timings: Iterable[Timing]) -> Timing:
    """The fastest valid run, or else the failure that claims least against the solver."""
    order = ["ok", "timeout", "inaccurate", "memory", "error"]
    return min(timings, key=lambda timing: (order.index(timing.status), timing.seconds))
