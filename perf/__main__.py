"""Run every benchmark and gather the reports in OUT/report.md.

Each of PARTS also runs alone, with the same options: python -m perf.solutions, and so on.
"""

from __future__ import annotations

import subprocess
import sys

from perf import options

PARTS = (
    "solutions",
    "steps",
    "dispatch",
    "contention",
    "scaling",
    "crossover",
    "groups",
    "surfaces",
    "fields",
    "solids",
    "general",
    "swap",
    "bounded",
    "logistic",
    "reuse",
    "ranks",
    "cost_model",
)


def main() -> int:
    args = options.parser(__doc__).parse_args()
    sections, failed = ["# Benchmarks\n"], []
    for part in PARTS:
        # A process each, so that no part inherits another's threads or heap.
        command = [sys.executable, "-m", f"perf.{part}", *sys.argv[1:]]
        if subprocess.run(command, check=False).returncode:
            failed.append(part)
            sections.append(f"## {part}\n\nThis part failed to run.\n")
        else:
            sections.append((args.out / f"{part}.md").read_text())
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "report.md").write_text("\n".join(sections))
    print(f"Wrote {args.out / 'report.md'}." + (f" Failed: {', '.join(failed)}." if failed else ""))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
