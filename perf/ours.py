"""sparseopt as an entrant, timed in the same way as its peers."""

from __future__ import annotations

from functools import partial
from typing import Any

import sparseopt as so
from perf.child import Entrant
from perf.problems import Kind, Matrix, Vector


def call(kind: Kind, A: Matrix, b: Vector, **options: Any) -> so.Result:
    return so.lstsq(A, b, **options) if kind == "lsq" else so.solve(A, b, **options)


def entrant(kind: Kind, name: str = "sparseopt", **options: Any) -> Entrant:
    return Entrant(name, partial(call, kind, **options))
