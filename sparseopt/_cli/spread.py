"""`sparseopt solve --mpi`: each rank reads its own files, and rank 0 writes."""

import argparse
import copy
import os
import time
import warnings

from .. import distributed
from .._mpi.team import mpi, together
from .._result import ConvergenceWarning
from . import solve
from .report import BAD_INPUT, NOT_CONVERGED, SOLVED, USER_ERRORS

_FILES = ("matrix", "rhs", "weights")


def _for_rank(args: argparse.Namespace, rank: int, size: int) -> argparse.Namespace:
    own = copy.copy(args)
    for option in _FILES:
        if (name := getattr(args, option)) is None:
            continue
        if "{rank" not in name and size > 1:
            raise ValueError(
                f"{name}: with --mpi, a name must contain {{rank}}, as in A{{rank}}.mtx"
            )
        try:
            setattr(own, option, name.format(rank=rank))
        except (KeyError, IndexError, ValueError):
            raise ValueError(
                f"{name}: only {{rank}} or, say, {{rank:03}} may be in braces"
            ) from None
    return own


def _solve(args: argparse.Namespace) -> int:
    with together() as team:
        if args.nonnegative:
            raise ValueError("--nonnegative cannot be combined with --mpi")
        own, beyond = (_for_rank(args, rank, team.size) for rank in (team.rank, team.size))
        if beyond.matrix != own.matrix and os.path.exists(beyond.matrix):
            raise ValueError(f"no rank would read {beyond.matrix}; start one rank for each file")
        for rank in range(team.size if team.rank == 0 else 0):
            solve.require_safe_outputs(_for_rank(args, rank, team.size))
        team.ready()
        A, b, weights, origin = solve.read_inputs(own)
        if len(set(team.gather(origin == solve.ONES))) > 1:
            raise ValueError("only some of the files have a b of their own")
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = distributed.lstsq(
            A, b, weights=weights, damp=args.damp, **solve.shared_options(args)
        )
    seconds = time.perf_counter() - started
    with together() as team:
        shape = int(team.total(A.shape[0])), A.shape[1]
        if team.rank == 0:
            named = origin if origin == solve.ONES else args.rhs or args.matrix
            solve.deliver(result, shape, named, seconds, args)
    return SOLVED if result.converged else NOT_CONVERGED


def run(args: argparse.Namespace) -> int:
    rank = mpi().COMM_WORLD.Get_rank()
    try:
        return _solve(args)
    except USER_ERRORS:
        if rank == 0:  # every rank has the error, and one tells of it
            raise
        return BAD_INPUT
