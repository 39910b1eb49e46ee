"""`sparseopt info`."""

import argparse

import numpy as np
from scipy import sparse

from .. import io
from .._dispatch.forecast import forecast
from .._input import arguments, matrices
from .._least_squares_solver import LeastSquaresSolver, Options
from .._machine import format_bytes
from .report import SOLVED, show


def run(args: argparse.Namespace) -> int:
    stored, b = io.read_problem(args.matrix, variable=args.variable, decimal=args.decimal)
    A = sparse.csr_array(stored)
    (rows, cols), lengths = A.shape, np.diff(A.indptr)
    options = Options(arguments.Stopping(), arguments.resources(args.threads, None))
    given = matrices.read("A", A)
    dispatcher = LeastSquaresSolver(given, None, args.damp, options).dispatcher(given.dtype)
    outlook = forecast(dispatcher)
    plan = dispatcher.plan
    facts = {
        "rows": rows,
        "cols": cols,
        "nonzeros": A.nnz,
        "density": A.nnz / max(rows * cols, 1),
        "dtype": str(A.dtype),
        "longest_row": int(lengths.max(initial=0)),
        "empty_rows": int(np.count_nonzero(lengths == 0)),
        "empty_cols": cols - len(np.unique(A.indices)),
        "dense_rows": int(plan.estimates["dense_rows"]) // (2 if A.dtype.kind == "c" else 1),
        "right_hand_sides": 0 if b is None else 1 if b.ndim == 1 else b.shape[1],
        "method": plan.method,
        "preconditioner": plan.preconditioner,
        "plan": list(plan.steps[1:]),
        "memory": round(plan.estimates["memory"]),
        "escalations": {str(kind): round(need) for kind, need in outlook.items()},
    }
    dense = "dense cols" if rows < cols else "dense rows"
    lines = [
        ("shape", f"{rows:,} x {cols:,}, {A.dtype}" + ", with its own b" * (b is not None)),
        ("nonzeros", f"{A.nnz:,}; density {facts['density']:.2g}"),
        ("rows", f"{facts['longest_row']:,} entries at most; {facts['empty_rows']:,} empty"),
        ("columns", f"{facts['empty_cols']:,} empty"),
        (dense, f"{facts['dense_rows']:,}"),
        *[("" if at else "plan", step) for at, step in enumerate(plan.steps[1:])],
        ("memory", f"about {format_bytes(plan.estimates['memory'])} beyond A itself"),
        *[("", f"about {format_bytes(n)} if it moves on to {kind}") for kind, n in outlook.items()],
    ]
    show(args.json, facts, lines)
    return SOLVED
