"""Markdown tables, JSON records and figures."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import platform
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy

from perf.child import Timing

Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def cell(timing: Timing) -> str:
    if timing.ok:
        return f"{timing.seconds:.3g}"
    if timing.status == "timeout":
        return f"> {timing.seconds:.2g}"
    if timing.status == "inaccurate":
        return f"inaccurate ({timing.optimality:.0e})"
    return timing.status


def times(ratio: float) -> str:
    return f"{ratio:.2f}x" if math.isfinite(ratio) else "-"


def geometric_mean(values: Sequence[float]) -> float:
    return statistics.geometric_mean(values) if min(values) > 0 else 0.0


def verdict(
    measure: str,
    ratios: Mapping[str, float],
    mean: float | None,
    worst: float | None,
    *,
    at_most: bool = False,
) -> list[str]:
    """A row of `targets`: ratios by problem, against bounds on their mean and their worst."""
    if not ratios:
        return [measure, "-", "-", "-", "not run"]
    name = (max if at_most else min)(ratios, key=ratios.__getitem__)
    average = geometric_mean(list(ratios.values()))
    pairs = [("mean", mean, average), ("worst", worst, ratios[name])]
    bounds = [(label, bound, value) for label, bound, value in pairs if bound is not None]
    met = all(value <= bound if at_most else value >= bound for _, bound, value in bounds)
    sign = "<=" if at_most else ">="
    return [
        f"{measure} ({len(ratios)})",
        ", ".join(f"{label} {sign} {bound:g}x" for label, bound, _ in bounds),
        times(average),
        f"{times(ratios[name])} ({name})",
        "met" if met else "**missed**",
    ]


def targets(verdicts: Iterable[Sequence[str]]) -> str:
    return table(["Measure (problems)", "Target", "Geometric mean", "Worst", "Verdict"], verdicts)


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in info if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}."
    )


def write(args: argparse.Namespace, name: str, title: str, blocks: list[str], raw: object) -> None:
    """Print a report, and save it as NAME.md with its measurements as NAME.json."""
    notes = [machine()]
    if args.quick:
        notes.append("**Quick mode: the targets do not apply at these sizes.**")
    if args.only:
        notes.append(f"**Only problems matching {', '.join(args.only)}.**")
    text = "\n\n".join([f"## {title}", " ".join(notes), *blocks]) + "\n"
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / f"{name}.md").write_text(text)
    (args.out / f"{name}.json").write_text(json.dumps(raw, indent=1, default=dataclasses.asdict))
    print(f"\n{text}")


def plot(path: Path, curves: Curves, labels: tuple[str, str], *, profile: bool) -> str:
    """Draw a performance profile or a log-log plot, and return the Markdown that shows it."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "No figure: matplotlib is not installed."
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, (x, y) in curves.items():
        if profile:
            axes.step(x, y, where="post", label=name, linewidth=3 if name == "sparseopt" else 1.3)
        else:
            axes.loglog(x, y, "x--" if name == "auto" else "o-", label=name)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    return f"![{labels[1]} against {labels[0]}]({path.name})"
