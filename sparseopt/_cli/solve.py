"""`sparseopt solve`."""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _least_squares, io
from .._files import atomic
from .._linear_system import solve
from .._result import ConvergenceWarning, Result, Status
from .._types import Array
from .report import NOT_CONVERGED, SOLVED, show

_SQUARE_METHODS = ("lu", "cg", "minres", "gmres", "bicgstab")
METHODS = (*_least_squares.METHODS, *_SQUARE_METHODS)
ONES = "all ones, as none was given"
_PICTURES = (".png", ".svg", ".pdf")


class Inputs(NamedTuple):
    A: Any
    b: Array
    weights: Array | None
    origin: str  # of b


def _is_same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def require_safe_outputs(args: argparse.Namespace) -> None:
    """Before any work is done."""
    inputs = [name for name in (args.matrix, args.rhs, args.weights) if name is not None]
    for output in (args.output, args.plot):
        if output is None:
            continue
        if any(_is_same_file(output, name) for name in inputs):
            raise ValueError(f"{output} is an input, and will not be overwritten")
        target = Path(os.path.realpath(output))
        if target.exists() and not target.is_file():
            raise ValueError(f"{output} is not a regular file")
        if not target.parent.is_dir():
            raise ValueError(f"{output}: its folder does not exist")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise ValueError(f"{output}: no permission to write it")
        inputs.append(output)
    if args.output is not None:
        io._output_format(args.output)
    if args.plot is not None:
        if Path(args.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"{args.plot}: a plot's name must end in {', '.join(_PICTURES)}")
        _new_figure()


def _new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs Matplotlib: pip install matplotlib") from None
    return Figure(figsize=(7, 4), layout="constrained")


def _read_column(path: str, rows: int, args: argparse.Namespace) -> Array:
    values = io.read_vector(path, decimal=args.decimal)
    values = values.reshape(1, -1) if rows == 1 and values.shape[0] > 1 == values.ndim else values
    if len(values) != rows:
        raise ValueError(f"{path} has {len(values):,} rows, but {args.matrix} has {rows:,}")
    return values


def read_inputs(args: argparse.Namespace) -> Inputs:
    A, b = io.read_problem(args.matrix, variable=args.variable, decimal=args.decimal)
    rows, origin = A.shape[0], args.matrix
    if args.rhs is not None:
        b, origin = _read_column(args.rhs, rows, args), args.rhs
    elif b is None:
        b, origin = np.ones(rows, A.dtype), ONES
    weights = None if args.weights is None else _read_column(args.weights, rows, args)
    return Inputs(A, b, weights, origin)


def shared_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("method", "rtol", "maxiter", "threads")}


def _solved(given: Inputs, args: argparse.Namespace) -> Result:
    A, b, weights, _ = given
    options = shared_options(args)
    options["progress"] = sys.stderr.isatty()
    is_plain = not (args.damp or args.nonnegative or weights is not None)
    if args.method in _SQUARE_METHODS:
        if not is_plain:
            raise ValueError(f"--method {args.method} takes no --damp, --weights or --nonnegative")
        return solve(A, b, **options)
    if is_plain and args.method == "auto" and A.shape[0] == A.shape[1]:
        result = solve(A, b, **options)
        if result.status in (Status.CONVERGED, Status.MAX_ITERATIONS):
            return result
    bounds = (0, np.inf) if args.nonnegative else None
    return _least_squares.lstsq(A, b, damp=args.damp, weights=weights, bounds=bounds, **options)


def _facts(result: Result) -> dict[str, Any]:
    return {
        "converged": result.converged,
        "status": result.status.name,
        "message": result.message,
        "method": result.method,
        "preconditioner": result.preconditioner,
        "iterations": result.iterations,
        "optimality": float(result.optimality),
        "residual_norm": float(result.residual_norm),
    }


def deliver(
    result: Result, shape: tuple[int, int], origin: str, seconds: float, args: argparse.Namespace
) -> None:
    """Write the outputs, and print the summary."""
    if args.output is not None:
        io.write_vector(args.output, result.x)
    if args.plot is not None:
        figure = _new_figure()
        result.plot(figure.subplots())
        with atomic.replacing(Path(args.plot)) as stream:
            figure.savefig(stream, format=Path(args.plot).suffix[1:].lower(), dpi=120)
    facts = _facts(result) | {"rows": shape[0], "cols": shape[1], "b": origin, "seconds": seconds}
    facts |= {"output": args.output, "plan": list(result.plan.steps)}
    facts["columns"] = [_facts(column) for column in result.columns]
    route = result.method + (f" with {result.preconditioner}" if result.preconditioner else "")
    steps = f"{result.iterations:,} step{'s' * (result.iterations != 1)}"
    kept = "the solution" if result.converged else "the best iterate"
    lines = [
        ("A", f"{shape[0]:,} x {shape[1]:,}"),
        ("b", origin),
        ("result", f"{result.status.value}: {route}, {steps}, {seconds:.2g} s"),
        ("", result.message),
        ("residual", f"{result.residual_norm:.10g}"),
        ("x", f"{args.output} holds {kept}" if args.output else "not saved; name a file with -o"),
    ]
    show(args.json, facts, lines)


def run(args: argparse.Namespace) -> int:
    require_safe_outputs(args)
    given = read_inputs(args)
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says it
        result = _solved(given, args)
    deliver(result, given.A.shape, given.origin, time.perf_counter() - started, args)
    return SOLVED if result.converged else NOT_CONVERGED
