"""Time to a checked solution: sparseopt against the best peer on each problem."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from perf import options, ours, peers, report
from perf.accuracy import TOLERANCE
from perf.child import TIME_LIMIT, Timing, measure
from perf.problems import Case
from perf.race import FINAL, PATIENCE, climb, duel, race

# Least speed-up over the best peer: in the geometric mean, and on the worst problem.
TARGETS = {"families": (2.0, 0.8), "lsq": (1.3, 0.67), "spd": (1.3, 0.67)}
PROFILE_RANGE = 2.0

METHOD = """\
Seconds from (A, b) to x, set-up included, at an optimality of 1e-8 that the benchmark recomputes.
Short runs are the best of several, in which sparseopt and the best peer take turns.
A peer shows the best of its settings; a setting is stopped
("> t") at twice the best peer's time so far, tapering to 1.25 times for long runs, and any within
that reach is tried with one and two BLAS threads. Least-squares peers get unit columns, normal
equations shifted by 1e-10 and refinement by CGLS; none splits off dense rows. "SciPy" is the
better of `lsmr` and CGLS on SciPy's products, or `cg` with Jacobi. "Default" is sparseopt without
`rtol`, which solves to 1e-10. A failure of sparseopt is a speed-up of 0; a problem that sparseopt
alone solves is left out of the mean. The profile counts a stopped run as unsolved."""


@dataclass
class Row:
    suite: str
    name: str
    shape: tuple[int, int]
    nnz: int
    peers: dict[str, Timing]
    within: Timing | None
    sparseopt: Timing
    default: Timing
    reused_peers: bool

    @property
    def best_peer(self) -> str:
        return min(self.peers, key=lambda peer: self.peers[peer].score)

    @property
    def speedup(self) -> float:
        return self.speedup_over(self.peers[self.best_peer])

    @property
    def unsettled(self) -> bool:
        """Whether a peer was stopped too early to know that it is not the best."""
        needed = min(self.peers[self.best_peer].score, TIME_LIMIT)
        return any(t.status == "timeout" and t.seconds < needed for t in self.peers.values())

    def speedup_over(self, peer: Timing) -> float:
        return peer.score / self.sparseopt.seconds if self.sparseopt.ok else 0.0


def run_case(suite: str, case: Case, saved: dict[str, Any] | None, patience: float) -> Row:
    A, b = case.load()
    reuse = saved is not None and (*saved["shape"], saved["nnz"]) == (*A.shape, A.nnz)
    within = winner = None
    if saved is not None and reuse:
        timings = {peer: Timing(**timing) for peer, timing in saved["peers"].items()}
        within = Timing(**saved["within"]) if saved["within"] else None
    else:
        timings, winner = race(peers.general(case.kind, case.fields), case, A, b, patience)
        if suite == "families" and case.name.startswith("panel") and peers.library("within"):
            within = climb(peers.within(A), case, A, b)
    cap = min(TIME_LIMIT, 2 + 20 * min(timing.score for timing in timings.values()))
    entrant = ours.entrant(case.kind, rtol=TOLERANCE)
    matched = measure(entrant, case.kind, A, b, cap, FINAL)
    if winner is not None:
        rivals = {winner: timings[winner.name], entrant: matched}
        timings[winner.name], matched = duel(rivals, case, A, b)
    default = measure(ours.entrant(case.kind), case.kind, A, b, cap, FINAL / 4)
    return Row(suite, case.name, A.shape, A.nnz, timings, within, matched, default, reuse)


def suite_table(rows: list[Row]) -> str:
    names = [peer for peer in peers.MODULES if any(peer in row.peers for row in rows)]
    header = ["Problem", "Size", "Speed-up", "sparseopt", "Route", "Default", *names, "Best peer"]
    lines = []
    for row in rows:
        cells = {peer: report.cell(timing) for peer, timing in row.peers.items()}
        best, winner = row.peers[row.best_peer], "none"
        if best.ok:
            cells[row.best_peer] = f"**{cells[row.best_peer]}**"
            winner = f"{row.best_peer}: {best.detail}"
        line = [row.name, "{} x {}".format(*row.shape), report.times(row.speedup)]
        line += [report.cell(row.sparseopt), row.sparseopt.detail, report.cell(row.default)]
        lines.append([*line, *(cells.get(peer, "-") for peer in names), winner])
    return report.table(header, lines)


def profile(rows: list[Row]) -> report.Curves:
    """For each solver, the share of problems solved within a factor of the fastest time."""
    ratios: dict[str, list[float]] = {}
    for row in rows:
        timings = {"sparseopt": row.sparseopt, **row.peers}
        fastest = min(timing.score for timing in timings.values())
        for name, timing in timings.items():
            ratios.setdefault(name, []).append(timing.seconds / fastest if timing.ok else math.inf)
    curves = {}
    for name, values in ratios.items():
        factors = sorted({1.0, PROFILE_RANGE, *(v for v in values if v < PROFILE_RANGE)})
        curves[name] = (factors, [sum(v <= f for v in values) / len(values) for f in factors])
    return curves


def write(args: argparse.Namespace, rows: list[Row], missing: list[str]) -> None:
    verdicts, tables = [], []
    for suite, (mean, worst) in TARGETS.items():
        members = [row for row in rows if row.suite == suite]
        ratios = {row.name: row.speedup for row in members if row.speedup < math.inf}
        verdicts.append(report.verdict(f"{suite}, against the best peer", ratios, mean, worst))
        if members:
            tables += [f"### {suite}", suite_table(members)]

    panels = [(row, row.within) for row in rows if row.within]
    ratios = {row.name: row.speedup_over(within) for row, within in panels if within.ok}
    verdicts.append(report.verdict("panels, against within-py", ratios, None, 1.0))
    if panels:
        lines = [[r.name, report.cell(r.sparseopt), report.cell(w), w.detail] for r, w in panels]
        header = ["Problem", "sparseopt", "within-py", "Its setting"]
        tables += ["### The specialist for panels", report.table(header, lines)]

    notes = [METHOD]
    if missing:
        notes.append(f"Skipped, not installed: {', '.join(missing)}.")
    if unsettled := ", ".join(row.name for row in rows if row.unsettled):
        notes.append(
            f"**On {unsettled}, some peers were stopped before the best peer's time, so the "
            "speed-up is an upper bound.** `--patience inf` settles it."
        )
    if any(row.reused_peers for row in rows):
        notes.append("**Peer times come from an earlier run: for tuning only.**")
    labels = ("factor of the fastest time", "share of problems solved")
    figure = report.plot(args.out / "profile.png", profile(rows), labels, profile=True)
    blocks = [*notes, report.targets(verdicts), figure, *tables]
    report.write(args, "solutions", "Time to solution", blocks, rows)


def run_without_targets(
    suite: str, title: str, usage: str, method: str, cases: Callable[[float], list[Case]]
) -> None:
    """The whole of a part that races the peers on problems of its own."""
    args = options.parser(usage).parse_args()
    peers.preload()
    rows = []
    for case in cases(options.scale(args)):
        if options.wanted(args, f"{suite}/{case.name}"):
            rows.append(run_case(suite, case, None, PATIENCE))
            print(f"{suite}/{case.name}: {report.times(rows[-1].speedup)}", flush=True)
    blocks = [method, suite_table(rows)]
    if unsettled := ", ".join(row.name for row in rows if row.unsettled):
        blocks.insert(1, f"**On {unsettled}, the speed-up is an upper bound.**")
    report.write(args, suite, title, blocks, rows)


def main() -> None:
    parser = options.parser(__doc__)
    parser.add_argument(
        "--reuse-peers",
        type=Path,
        metavar="FILE",
        help="take the peers' times from an earlier solutions.json; for tuning only",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=PATIENCE,
        metavar="SECONDS",
        help="time per problem for revisiting peers that were stopped early; inf revisits all",
    )
    args = parser.parse_args()
    earlier = json.loads(args.reuse_peers.read_text()) if args.reuse_peers else []
    if earlier and args.reuse_peers.resolve() == (args.out / "solutions.json").resolve():
        parser.error("this run would overwrite the --reuse-peers file: choose another --out")
    saved = {(row["suite"], row["name"]): row for row in earlier}
    missing = peers.missing()
    peers.preload()
    rows = []
    for suite, case in options.suites(args):
        row = run_case(suite, case, saved.get((suite, case.name)), args.patience)
        rows.append(row)
        print(
            f"{suite}/{case.name}: {report.times(row.speedup)}; "
            f"sparseopt {report.cell(row.sparseopt)} ({row.sparseopt.detail}); "
            f"{row.best_peer} {report.cell(row.peers[row.best_peer])}",
            flush=True,
        )
    write(args, rows, missing)


if __name__ == "__main__":
    main()
