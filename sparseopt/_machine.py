"""How many threads and how much memory this process may use."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

from ._ext import parallel
from ._lazy import lazy

_PROC = Path("/proc")
_CGROUP_ROOT = Path("/sys/fs/cgroup")

# Needs below this are granted without asking the system, which takes longer than a small solve.
_ALWAYS_AVAILABLE = 16 * 2**20


def _contents(folder: Path, name: str) -> bytes:
    """Those of a short file of the system's; empty if it cannot be read."""
    try:
        with open(f"{folder}/{name}", "rb", buffering=0) as file:
            return file.read(16384)
    except OSError:
        return b""


def _numbers(folder: Path, name: str) -> list[float]:
    try:
        words = _contents(folder, name).split()
        return [math.inf if word == b"max" else float(word) for word in words]
    except ValueError:
        return []


def _field(words: list[bytes], key: bytes, default: float) -> float:
    try:
        return float(words[words.index(key) + 1])
    except (ValueError, IndexError):
        return default


def _control_groups(controller: str) -> list[Path]:
    """This process's control groups and their ancestors, in both cgroup versions."""
    return _groups_listed(_contents(_PROC, "self/cgroup"), controller)


@functools.lru_cache(maxsize=4)
def _groups_listed(listing: bytes, controller: str) -> list[Path]:
    groups: list[Path] = []
    for _, controllers, name in (line.split(":", 2) for line in os.fsdecode(listing).splitlines()):
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            groups += [_CGROUP_ROOT / controllers / part for part in (group, *group.parents)]
    return groups


@functools.cache
def cpu_quota() -> int:
    cores = os.cpu_count() or 1
    for group in _control_groups("cpu"):
        quota = _numbers(group, "cpu.max") or (
            _numbers(group, "cpu.cfs_quota_us") + _numbers(group, "cpu.cfs_period_us")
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
    free = _field(_contents(_PROC, "meminfo").split(), b"MemAvailable:", math.inf) * 1024
    if free == math.inf:
        with contextlib.suppress(ValueError, OSError, AttributeError):
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    for group in _control_groups("memory"):
        limit = _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes")
        if limit and limit[0] < 2**60:
            used = _numbers(group, "memory.current") or _numbers(group, "memory.usage_in_bytes")
            stat = _contents(group, "memory.stat").split()
            reclaimable = _field(stat, b"total_inactive_file", _field(stat, b"inactive_file", 0.0))
            free = min(free, limit[0] - sum(used) + reclaimable)
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            mapped = sum(_numbers(_PROC, "self/statm")[:1]) * resource.getpagesize()
            free = min(free, address_space - mapped)
    return max(free, 0.0)


class Memory:
    """The bytes that a solver may allocate beyond its input."""

    def __init__(self, limit: float | None = None) -> None:
        self._given = limit

    @property
    def assured(self) -> float:
        """What is known to fit without asking the system."""
        return _ALWAYS_AVAILABLE if self._given is None else self._given

    @lazy
    def limit(self) -> float:
        return 0.85 * available_memory() if self._given is None else self._given

    def fits(self, need: float) -> bool:
        return need <= self.assured or need <= self.limit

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
