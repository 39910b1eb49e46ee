"""Keeps the thread pools of the BLAS and of SuiteSparse from competing with each other and ours."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

# Below this a second BLAS thread costs more, in waking and then spinning, than it saves.
_FLOPS_WORTH_THREADS = 3e9
_FLOPS_NEVER_THREADED = 8e4
_UNLIMITED = contextlib.nullcontext()

_lock = threading.Lock()
_holders = 0
_saved: list[tuple[Any, int]] = []


@functools.cache
def libraries() -> list[Any]:
    """The loaded thread pools. Call `libraries.cache_clear()` after loading another."""
    return ThreadpoolController().lib_controllers


def threads_for(flops: float, threads: int) -> int:
    return threads if flops >= _FLOPS_WORTH_THREADS else 1


def blas_threads(count: int, flops: float = math.inf) -> contextlib.AbstractContextManager[None]:
    """Limit the BLAS, unless the work is too small for it to use threads at all."""
    return _limited(count) if flops > _FLOPS_NEVER_THREADED else _UNLIMITED


@contextlib.contextmanager
def _limited(count: int) -> Iterator[None]:
    """The limit is process-wide, so the first of overlapping callers sets it."""
    global _holders
    with _lock:
        _holders += 1
        if _holders == 1:
            for library in libraries():
                if library.user_api == "blas" and (current := library.num_threads) > count:
                    _saved.append((library, current))
                    library.set_num_threads(count)
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders <= 0:
                _restore()


def _restore() -> None:
    global _holders
    _holders = 0
    while _saved:
        library, count = _saved.pop()
        library.set_num_threads(count)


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
    global _lock
    _lock = threading.Lock()
    _restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
