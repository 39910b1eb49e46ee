"""The command line that every part of the benchmark shares."""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

from perf import problems
from perf.problems import Case

QUICK_SCALE = 0.05


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    add = result.add_argument
    add("--quick", action="store_true", help="small problems: a check that it runs, not a result")
    add(
        "--matrices",
        type=Path,
        metavar="DIR",
        default=os.environ.get("SPARSEOPT_MATRICES") or None,
        help="Matrix Market files: those in DIR and DIR/lsq are least-squares problems, those in "
        "DIR/spd positive definite systems (default: $SPARSEOPT_MATRICES)",
    )
    add("--out", type=Path, metavar="DIR", default=Path("build/perf"), help="default: build/perf")
    add(
        "--only",
        action="append",
        metavar="SUBSTRING",
        help="keep the problems whose SUITE/NAME contains this; may be repeated",
    )
    add(
        "--skip",
        nargs="*",
        metavar="NAME",
        default=["Andrews", "ex15"],
        help="files to leave out (default: Andrews and ex15, which are singular)",
    )
    return result


def scale(args: argparse.Namespace) -> float:
    return QUICK_SCALE if args.quick else 1.0


def wanted(args: argparse.Namespace, label: str) -> bool:
    return not args.only or any(part in label for part in args.only)


def suites(args: argparse.Namespace) -> list[tuple[str, Case]]:
    """The selected problems, each with the name of its suite."""
    found = {"families": problems.families(scale(args)), "lsq": [], "spd": []}
    if args.matrices:
        if not args.matrices.is_dir():
            raise SystemExit(f"--matrices: {args.matrices} is not a folder")
        max_bytes = 30_000 if args.quick else math.inf
        for path in (args.matrices, args.matrices / "lsq"):
            found["lsq"] += problems.folder(path, "lsq", args.skip, max_bytes)
        found["spd"] += problems.folder(args.matrices / "spd", "spd", args.skip, max_bytes)
    found["spd"] += problems.poisson(250_000 * scale(args))
    return [
        (suite, case)
        for suite, cases in found.items()
        for case in cases
        if wanted(args, f"{suite}/{case.name}")
    ]
