"""Least squares with the rows of A spread over MPI ranks. It needs the extra ``[mpi]``."""

import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from ._driver.run import asks_to_stop
from ._input import arguments, matrices
from ._input.arguments import Stopping
from ._input.weights import Weights, read_weights
from ._least_squares_solver import Options
from ._matrix import Compressed
from ._mpi.resources import agreed_resources
from ._mpi.solver import SpreadSolver
from ._mpi.team import Team, together
from ._result import Result
from ._solver import warn_unless_converged
from ._types import Array, Callback, MatrixLike

__all__ = ["lstsq"]

_METHODS = ("auto", "cholesky", "lsmr", "lsqr", "cgls")


def _require_equal(team: Team, facts: dict[str, Any]) -> None:
    first, *others = team.gather(facts)
    for rank, other in enumerate(others, 1):
        for name, value in first.items():
            if other[name] != value:
                raise ValueError(
                    f"{name} must be the same on every rank; rank 0 has {value}, and rank {rank}"
                    f" has {other[name]}"
                )


def _fingerprint(x0: Array | None) -> str | None:
    return None if x0 is None else f"shape {x0.shape} and checksum {zlib.crc32(x0.data):08x}"


def _common_weights(team: Team, own: Weights | None, rows: int) -> Weights | None:
    """A rank without weights has ones."""
    if not team.any(own is not None):
        return None
    roots, exponent = own or Weights(np.ones(rows), 0)
    common = max(team.gather(exponent if roots.any() else -math.inf))
    common = 0 if common == -math.inf else common
    return Weights(np.ldexp(roots, exponent - common), common)


def _common_callback(team: Team, callback: Callback | None) -> Callback | None:
    if not team.any(callback is not None):
        return None
    return lambda x: team.any(callback is not None and asks_to_stop(callback, x))


def lstsq(
    A_local: MatrixLike,
    b_local: MatrixLike,
    *,
    comm: Any = None,
    damp: float = 0.0,
    weights: MatrixLike = None,
    min_norm: bool | None = None,
    x0: MatrixLike = None,
    method: str = "auto",
    preconditioner: str | None = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    memory_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """`sparseopt.lstsq` of the ranks' rows stacked. Every rank calls it, and gets the same result.

    An error on one rank is raised on all of them.

    Parameters
    ----------
    A_local, b_local, weights
        This rank's rows; it may have none.
    comm : mpi4py communicator, optional
        By default ``MPI.COMM_WORLD``.
    min_norm : bool, optional
        By default true if A is wide and not damped. It rules out a preconditioner, and `x0` is
        not used.
    method : {"auto", "cholesky", "lsmr", "lsqr", "cgls"}
    preconditioner : {"auto", "jacobi", "ichol", None}
    memory_limit, threads : optional
        For each rank. By default the ranks of a host share it equally. The least of any rank holds.
    callback : callable, optional
        Called on each rank that passes one. If any returns True, all stop.
    damp, x0, rtol, maxiter
        As for `sparseopt.lstsq`, and the same on every rank.
    """
    with together(comm) as team:
        stop = Stopping().overridden(rtol, None, maxiter, callback)
        A, damp = matrices.read("A", A_local), arguments.nonnegative("damp", damp)
        b, x0 = arguments.vectors("b", b_local, A.shape[0], "rows of A"), _start(A, x0)
        own_weights = read_weights(weights, A.shape[0])
        if preconditioner is not None:
            arguments.choice("preconditioner", preconditioner, ("auto", "jacobi", "ichol"))
        facts = {
            "the number of columns of A": A.shape[1],
            "the kind of A": "a matrix" if isinstance(A.content, Compressed) else "an operator",
            "the shape of a row of b": b.shape[1:],
            "x0": _fingerprint(x0),
            "method": arguments.choice("method", method, _METHODS),
            "min_norm": arguments.optional_flag("min_norm", min_norm),
        }
        limits = {"rtol": stop.rtol, "maxiter": stop.maxiter}
        _require_equal(team, facts | limits | {"damp": damp, "preconditioner": preconditioner})

        blocks = team.gather((A.shape[0], A.dtype, b.dtype))
        rows = sum(count for count, _, _ in blocks)
        filled = [block for block in blocks if block[0]] or blocks
        A = _as_type(A, np.result_type(*[block[1] for block in filled]))
        b_type = np.result_type(*[block[2] for block in filled])
        b = (b if len(b) else b.real).astype(b_type, copy=False)
        is_free = method != "cholesky" and preconditioner in ("auto", None)
        min_norm = rows < A.shape[1] and not damp if min_norm is None else min_norm
        if min_norm and not is_free:
            raise ValueError(
                "the minimum norm, which a wide A gets by default, allows no factor or"
                " preconditioner here; pass min_norm=False"
            )
        stop = stop._replace(callback=_common_callback(team, callback))
        resources = agreed_resources(team, threads, memory_limit)
        options = Options(stop, resources, method, preconditioner, min_norm=bool(min_norm))
        weighting = _common_weights(team, own_weights, A.shape[0])
        solver = SpreadSolver(team, A, rows, weighting, damp, options)
        result = solver.solve_quietly(b, None if min_norm else x0, stop)
    warn_unless_converged(result, stacklevel=2)
    return result


def _start(A: matrices.Input, x0: MatrixLike) -> Array | None:
    return None if x0 is None else arguments.vectors("x0", x0, A.shape[1], "columns of A")


def _as_type(A: matrices.Input, dtype: np.dtype[Any]) -> matrices.Input:
    """Entries stay as they are stored: the type only decides that of the answer."""
    if isinstance(A.content, Compressed) and not A.shape[0]:
        return replace(A, dtype=dtype, content=replace(A.content, values=np.zeros(0, dtype)))
    return replace(A, dtype=dtype)
