"""The options, and the exit codes."""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from .. import __version__, _demo
from . import info, solve, spread
from .report import BAD_INPUT, INTERRUPTED, SOLVED, USER_ERRORS, describe


def _number(kind: Callable[[str], Any], least: int) -> Callable[[str], Any]:
    def parse(word: str) -> Any:
        try:
            if least <= (value := kind(word)) < math.inf:
                return value
        except ValueError:
            pass
        what = "an integer" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"must be {what} of at least {least}; got {word!r}")

    return parse


def _add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrix", metavar="A", help="Matrix Market, .npz, .npy, .mat or CSV; may be gzipped")
    add("--damp", type=_number(float, 0), default=0.0, help="add damp^2 ||x||^2 (default: 0)")
    add("--threads", type=_number(int, 1), help="default: every core available")
    add("--variable", metavar="NAME", help="the matrix to read, in a file with several")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if CSV leaves a doubt")
    add("--json", action="store_true", help="print one JSON object in place of the summary")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sparseopt",
        description="Large sparse least squares and linear systems.",
        epilog="Exit codes: 0 solved, 1 not converged, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sparseopt {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., int], purpose: str) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        one.set_defaults(run=run)
        return one

    solving = command("solve", _run_solve, "minimise ||A x - b||")
    _add_problem_options(solving)
    add = solving.add_argument
    add("rhs", metavar="b", nargs="?", help="default: the b in A's file if it has one, else ones")
    add("-o", "--output", metavar="FILE", help="where to write x: .npy, .mtx or .mtx.gz")
    add("--method", choices=solve.METHODS, default="auto", help="default: auto")
    add("--rtol", type=_number(float, 0), help="default: 1e-10, or 1e-5 for float32")
    add("--maxiter", type=_number(int, 0), help="the most steps")
    add("--weights", metavar="FILE", help="one weight for each row")
    add("--nonnegative", action="store_true", help="keep x >= 0")
    add("--plot", metavar="FILE", help="draw the convergence history: .png, .svg or .pdf")
    add("--mpi", action="store_true", help="under mpiexec: each rank reads A{rank}.mtx and so on")
    _add_problem_options(command("info", info.run, "describe a matrix and the plan for it"))
    command("demo", _run_demo, "solve two problems of a million rows, beside SciPy")
    return parser


def _run_solve(args: argparse.Namespace) -> int:
    return spread.run(args) if args.mpi else solve.run(args)


def _run_demo(_: argparse.Namespace) -> int:
    _demo.main()
    return SOLVED


def _parsed(words: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    args, extra = parser.parse_known_args(words)
    # argparse takes an optional b to be absent if an option comes between it and A.
    if len(extra) == 1 and getattr(args, "rhs", "") is None and not extra[0].startswith("-"):
        args.rhs = extra.pop()
    if extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    return args


def main(words: Sequence[str] | None = None) -> int:
    args = _parsed(words)
    try:
        code = args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # whoever read the summary has stopped
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except USER_ERRORS as error:
        print(f"sparseopt: error: {describe(error)}", file=sys.stderr)
        if getattr(args, "json", False):
            print(json.dumps({"error": describe(error)}))
        return BAD_INPUT
    except KeyboardInterrupt:
        print("sparseopt: interrupted", file=sys.stderr)
        return INTERRUPTED
    return code
