"""How many threads and how much memory this process may use."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ._ext import parallel

_CGROUP_ROOT = Path("/sys/fs/cgroup")

# Needs below this are granted without asking the system, which takes longer than a small solve.
_ALWAYS_AVAILABLE = 16 * 2**20


def _numbers(path: Path) -> list[float]:
    try:
        return [math.inf if word == "max" else float(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _table(path: Path) -> dict[str, float]:
    try:
        rows = (line.replace(":", " ").split() for line in path.read_text().splitlines())
        return {row[0]: float(row[1]) for row in rows}
    except (OSError, ValueError, IndexError):
        return {}


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, in both cgroup versions."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / part for part in (group, *group.parents))


@functools.cache
def cpu_quota() -> int:
    cores = os.cpu_count() or 1
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and 0 < quota[0] < math.inf:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def default_threads() -> int:
    """The least of the CPU affinity, the container's quota and OpenMP's limit."""
    cores = min(cpu_quota(), parallel.openmp_threads())
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    return cores


def available_memory() -> float:
    """Bytes that can still be allocated, within the container's and the process's limits."""
    free = _table(Path("/proc/meminfo")).get("MemAvailable", math.inf) * 1024
    if free == math.inf:
        with contextlib.suppress(ValueError, OSError, AttributeError):
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    for group in _control_groups("memory"):
        limit = _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
        if limit and limit[0] < 2**60:
            used = _numbers(group / "memory.current") or _numbers(group / "memory.usage_in_bytes")
            stat = _table(group / "memory.stat")
            reclaimable = stat.get("total_inactive_file", stat.get("inactive_file", 0.0))
            free = min(free, limit[0] - sum(used) + reclaimable)
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            mapped = sum(_numbers(Path("/proc/self/statm"))[:1]) * resource.getpagesize()
            free = min(free, address_space - mapped)
    return max(free, 0.0)


class Memory:
    """The bytes that a solver may allocate beyond its input."""

    def __init__(self, limit: float | None = None) -> None:
        self._given = limit

    @functools.cached_property
    def limit(self) -> float:
        return 0.85 * available_memory() if self._given is None else self._given

    def fits(self, need: float) -> bool:
        return (self._given is None and need <= _ALWAYS_AVAILABLE) or need <= self.limit

    def require(self, need: float, what: str, *, at_least: bool = False) -> None:
        if not self.fits(need):
            source = "of available memory" if self._given is None else "of memory_limit"
            raise MemoryError(
                f"{what} needs {'at least' if at_least else 'about'} {format_bytes(need)},"
                f" more than the {format_bytes(self.limit)} {source}"
            )


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} bytes"
