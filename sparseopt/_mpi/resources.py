"""Each rank's share of its host. All take the least, so that all round and decide alike."""

import collections
import os

from .._ext.cpu import INSTRUCTION_SET
from .._input import arguments
from .._input.arguments import Resources
from .._machine import Memory, cpu_quota
from .team import Team


def share_of_cores(own: set[int], on_host: list[set[int]], quota: int) -> int:
    """A core that k ranks may use counts 1/k for each."""
    users = collections.Counter(core for cores in on_host for core in cores)
    return max(1, min(int(sum(1 / users[core] for core in own) + 1e-9), quota // len(on_host)))


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def agreed_resources(team: Team, threads: object, memory_limit: object) -> Resources:
    given, own = arguments.resources(threads, memory_limit), _cores()
    host = team.ready().Split_type(team.MPI.COMM_TYPE_SHARED)
    on_host = host.allgather(own)
    host.Free()
    count = given.threads
    if threads is None:
        count = min(count, share_of_cores(own, on_host, cpu_quota()))
    limit = given.memory.limit / (len(on_host) if memory_limit is None else 1)
    counts, limits, kernels = zip(*team.gather((count, limit, INSTRUCTION_SET)), strict=True)
    if len(set(kernels)) > 1:
        raise ValueError("only some ranks have AVX2, so they round apart; set SPARSEOPT_NO_AVX2=1")
    return Resources(min(counts), Memory(min(limits)))
