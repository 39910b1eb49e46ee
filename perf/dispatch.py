"""How well "auto" chooses: its time against sparseopt's best named method and preconditioner."""

from __future__ import annotations

import math

from perf import options, ours, report
from perf.accuracy import TOLERANCE
from perf.child import TIME_LIMIT, Entrant, Timing, measure
from perf.problems import Case, Kind
from perf.race import best_of, cap_after, duel

BUDGET = 0.2  # seconds of repeats for each choice
SLACK = 0.03  # a first run starts the threads and touches new memory
ITERATIVE = {"lsq": ("cgls", "lsmr", "lsqr"), "spd": ("cg",)}

METHOD = """\
Seconds to an optimality of 1e-8, set-up included. The ratio is the time of "auto" over that of the
best named choice. A choice is stopped ("> t") at twice the best time so far, tapering to 1.25
times for long runs; where none finishes and "auto" does, the ratio counts as 1. Short runs are
the best of several, in which "auto" and the best choice take turns."""


def choices(kind: Kind) -> list[Entrant]:
    return [ours.entrant(kind, "cholesky", method="cholesky", rtol=TOLERANCE)] + [
        ours.entrant(kind, f"{method}, {name}", method=method, preconditioner=name, rtol=TOLERANCE)
        for method in ITERATIVE[kind]
        for name in ("jacobi", "ichol", "multigrid")
    ]


def run_case(case: Case) -> dict[str, Timing]:
    A, b = case.load()
    timings: dict[str, Timing] = {}
    auto, named = ours.entrant(case.kind, "auto", rtol=TOLERANCE), choices(case.kind)
    for entrant in [auto, *named]:
        best = min((timing.score for timing in timings.values()), default=TIME_LIMIT)
        timings[entrant.name] = measure(entrant, case.kind, A, b, cap_after(best + SLACK), BUDGET)
    winner = min(named, key=lambda entrant: timings[entrant.name].score)
    rivals = {entrant: timings[entrant.name] for entrant in (winner, auto)}
    timings[winner.name], timings["auto"] = duel(rivals, case, A, b)
    return timings


def regret(timings: dict[str, Timing]) -> float:
    named = best_of(timing for name, timing in timings.items() if name != "auto")
    if named.ok:
        return timings["auto"].score / named.seconds
    return 1.0 if timings["auto"].ok else math.inf


def main() -> None:
    args = options.parser(__doc__).parse_args()
    results: dict[Kind, dict[str, dict[str, Timing]]] = {}
    ratios = {}
    for suite, case in options.suites(args):
        label = f"{suite}/{case.name}"
        timings = results.setdefault(case.kind, {})[label] = run_case(case)
        ratios[label] = regret(timings)
        print(f"{label}: {report.times(ratios[label])} ({timings['auto'].detail})", flush=True)

    verdict = report.verdict('"auto", against the best named', ratios, 1.2, 2.0, at_most=True)
    blocks = [METHOD, report.targets([verdict])]
    for kind, rows in results.items():
        header = ["Problem", "Ratio", "Route", "auto", *(choice.name for choice in choices(kind))]
        lines = [
            [label, report.times(ratios[label]), row["auto"].detail]
            + [report.cell(timing) for timing in row.values()]
            for label, row in rows.items()
        ]
        blocks.append(report.table(header, lines))
    report.write(args, "dispatch", "The dispatcher's choices", blocks, results)


if __name__ == "__main__":
    main()
