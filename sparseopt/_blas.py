"""Keeps the thread pools of the BLAS and of SuiteSparse from competing with each other and ours."""

import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

# Below this a second BLAS thread costs more, in waking and then spinning, than it saves.
_FLOPS_WORTH_THREADS = 3e9
_FLOPS_NEVER_THREADED = 8e4
_UNLIMITED = contextlib.nullcontext()


class _Pool(NamedTuple):
    get: Callable[[], int]
    set: Callable[[int], object]
    is_shared: bool  # by all Python threads


_lock = threading.Lock()
_holders = 0
_saved: list[tuple[_Pool, int]] = []  # limits of shared pools, until the last holder leaves


@functools.cache
def libraries() -> list[Any]:
    return ThreadpoolController().lib_controllers


def _quiet_setter(openblas: ctypes.CDLL, name: str) -> Callable[[int], object]:
    """A fork stops OpenBLAS's workers. Its own setter would start them again, only for them to
    spin against ours for a tenth of a second."""
    setter = openblas[name]
    try:
        has_workers = ctypes.c_int.in_dll(openblas, "blas_server_avail")
        limit = ctypes.c_int.in_dll(openblas, "blas_cpu_number")
    except ValueError:
        return setter

    def set_limit(count: int) -> None:
        if has_workers.value:
            setter(count)
        else:  # never above a limit that it had before, so its pool is large enough
            limit.value = count

    return set_limit


def _pool(library: Any) -> _Pool:
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        # threadpoolctl would give this pool to the first Python thread that asks, for good.
        for name in ("{}", "scipy_{}", "{}64_", "scipy_{}64_"):
            if hasattr(library.dynlib, setter := name.format("openblas_set_num_threads")):
                getter = setter.replace("_set_", "_get_")
                return _Pool(library.dynlib[getter], _quiet_setter(library.dynlib, setter), True)
    return _Pool(library.get_num_threads, library.set_num_threads, False)


@functools.cache
def _pools() -> list[_Pool]:
    return [_pool(library) for library in libraries() if library.user_api == "blas"]


def find_libraries_again() -> None:
    libraries.cache_clear()
    _pools.cache_clear()


def threads_for(flops: float, threads: int) -> int:
    return threads if flops >= _FLOPS_WORTH_THREADS else 1


def blas_threads(count: int, flops: float = math.inf) -> contextlib.AbstractContextManager[None]:
    """Limit the BLAS, unless the work is too small for it to use threads at all."""
    return _limited(count) if flops > _FLOPS_NEVER_THREADED else _UNLIMITED


@contextlib.contextmanager
def _limited(count: int) -> Iterator[None]:
    """Among overlapping callers, the lowest limit holds."""
    global _holders
    own: list[tuple[_Pool, int]] = []
    with _lock:
        _holders += 1
        for pool in _pools():
            if (current := pool.get()) > count:
                (_saved if pool.is_shared else own).append((pool, current))
                pool.set(count)
    try:
        yield
    finally:
        with _lock:
            _holders = max(_holders - 1, 0)
            _restore(own)
            if not _holders:
                _restore(_saved)


def _restore(limits: list[tuple[_Pool, int]]) -> None:
    while limits:
        pool, count = limits.pop()
        pool.set(count)


@contextlib.contextmanager
def serial_openmp() -> Iterator[None]:
    """Run OpenMP regions on one thread: CHOLMOD's ask for four, whatever the thread limit."""
    runtimes = [library.dynlib for library in libraries() if library.user_api == "openmp"]
    runtimes = [each for each in runtimes if hasattr(each, "omp_set_max_active_levels")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            runtime.omp_set_max_active_levels(level)


def _after_fork_in_child() -> None:
    # The threads that held the lock or the limit do not exist here.
    global _lock, _holders
    _lock, _holders = threading.Lock(), 0
    _restore(_saved)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
