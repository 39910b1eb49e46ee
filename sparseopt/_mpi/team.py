"""Collectives that a failed rank can still join, so that no other waits for it for ever.

Ranks meet only in an Allreduce of one buffer whose length all of them know. A rank that leaves,
by an exception or at the end, joins one last time and says so. Any other communication comes
straight after a meeting, with its buffers already allocated.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._types import Array, Vector

_HEAD = 3  # whether the rank is leaving, a tag, and its square
_SHORT = 32  # a message up to this long fits any buffer
_PASSED_ON = (ValueError, TypeError, MemoryError, OSError, ImportError, KeyboardInterrupt)


def mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "this needs mpi4py and an MPI library: pip install mpi4py mpich"
        ) from error
    return MPI


class _Parted(BaseException):
    """Another rank has left, or is at another point. No fall-back must catch this."""


class Team:
    def __init__(self, comm: Any) -> None:
        self.MPI, self.comm = mpi(), comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._buffer = np.zeros(_HEAD + _SHORT)

    def _meet(self, tag: int, *, leaving: bool = False) -> None:
        """Sums the buffer. The tags are all equal if their variance is zero."""
        buffer, tag = self._buffer, tag % 65521
        buffer[:_HEAD] = leaving, tag, tag * tag
        self.comm.Allreduce(self.MPI.IN_PLACE, buffer)
        left, tags, squares = map(int, buffer[:_HEAD].tolist())
        if not leaving and (left or squares * self.size != tags**2):
            raise _Parted

    def add_up(self, values: Array, extra: Any = 0.0) -> Any:
        """Replaces a contiguous array by its sum over the ranks. Returns the sum of `extra`, a
        number or a vector."""
        flat, count = values.reshape(-1), values.size + np.size(extra)
        if count > _SHORT and len(self._buffer) != _HEAD + count:
            resized = np.zeros(_HEAD + count)
            self._meet(2 * count + 1)
            self._buffer = resized
        body = self._buffer[_HEAD:]
        body[: len(flat)], body[len(flat) : count], body[count:] = flat, extra, 0
        self._meet(2 * count)
        flat[:] = body[: len(flat)]
        return body[len(flat) : count].copy() if np.ndim(extra) else float(body[len(flat)])

    def total(self, value: float) -> float:
        return self.add_up(np.empty(0), value)

    def any(self, flag: object) -> bool:
        return self.total(bool(flag)) > 0

    def from_first(self, values: Vector) -> Vector:
        shared = values.copy() if self.rank == 0 else np.zeros_like(values)
        self.add_up(shared)
        return shared

    def ready(self) -> Any:
        """The communicator, for one exchange in which no rank can fail alone."""
        self.total(0)
        return self.comm

    def gather(self, small: Any) -> list[Any]:
        return self.ready().allgather(small)

    def largest(self, values: Vector) -> Vector:
        found = np.array(values, np.float64)
        self.ready().Allreduce(self.MPI.IN_PLACE, found, self.MPI.MAX)
        return found

    def leave(self, error: BaseException | None) -> None:
        """Raises on every rank if any has failed."""
        parted = isinstance(error, _Parted)
        if not parted:
            self._buffer[:] = 0
            self._meet(0, leaving=True)
        reports = self.comm.allgather(None if error is None else _report(error))
        failures = [(rank, report) for rank, report in enumerate(reports) if report and report[0]]
        if error is not None and not parted:
            error.add_note(f"Raised on rank {self.rank} of {self.size}.")
            raise error
        if failures:
            rank, (kind, message) = failures[0]
            raise kind(f"on rank {rank}: {message}") from None
        if any(reports):
            raise RuntimeError(
                "the ranks took different decisions; they must make the same calls, on processors"
                " and libraries that round alike"
            ) from None


def _report(error: BaseException) -> tuple[type[BaseException] | None, str]:
    if isinstance(error, _Parted):
        return None, ""
    for kind in _PASSED_ON:
        if isinstance(error, kind):
            return kind, str(error) or type(error).__name__
    return RuntimeError, f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def together(comm: Any = None) -> Iterator[Team]:
    """A block that every rank of `comm` enters, and that ends alike for all."""
    MPI = mpi()
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py intracommunicator; got {comm!r}")
    team = Team(comm.Dup())  # the caller's own messages cannot cross ours
    try:
        try:
            yield team
        except BaseException as error:
            team.leave(error)
        else:
            team.leave(None)
    finally:
        team.comm.Free()
