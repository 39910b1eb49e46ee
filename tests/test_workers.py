"""Whoever runs the parts of a solve, its result is the same, and no thread outstays its use."""

import sys
import textwrap

import pytest
from processes import run_python

from sparseopt._ext import parallel

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not parallel.HAS_OPENMP, reason="counts threads in /proc"
)

PREAMBLE = """
import hashlib, os, time
import numpy as np
import sparseopt as so
from sparseopt import gallery

A, b = gallery.gradient_2d(150)

def solve():
    x = so.lstsq(A, b, method="cgls", preconditioner="ichol", threads=4).x
    assert np.linalg.norm(A.T @ (b - A @ x)) <= 1e-8 * np.linalg.norm(A.T @ b)
    return hashlib.sha256(x.tobytes()).hexdigest()

def threads():
    return len(os.listdir("/proc/self/task"))
"""


def run(program, **environment):
    return run_python(
        PREAMBLE + textwrap.dedent(program), OPENBLAS_NUM_THREADS="1", **environment
    ).split()


@pytest.fixture(scope="module")
def expected():
    digest, threads = run("print(solve(), threads())")
    assert threads == "4"
    return digest


def test_workers_that_share_one_core(expected):
    assert run("""
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        print(solve())
    """) == [expected]


def test_a_system_that_refuses_threads(expected):
    assert run("""
        import ctypes

        libc, attributes = ctypes.CDLL(None), ctypes.create_string_buffer(256)
        libc.pthread_attr_init(attributes)
        libc.pthread_attr_setstacksize(attributes, ctypes.c_size_t(2**60))
        libc.pthread_setattr_default_np(attributes)
        print(solve(), threads())
    """) == [expected, "1"]


@pytest.mark.parametrize("binding", ["false", "true"])
def test_both_sides_of_a_fork_solve(expected, binding):
    program = """
        solve()
        if not os.fork():
            print(solve(), flush=True)
            os._exit(0)
        os.wait()
        print(solve())
    """
    assert run(program, OMP_PROC_BIND=binding) == [expected, expected]


def test_no_worker_is_left_at_a_fork():
    assert run("""
        solve()
        if not os.fork():
            os._exit(0)
        os.wait()
        for _ in range(100):  # a thread stays listed for a moment after it is joined
            time.sleep(0.05 * (threads() > 1))
        print(threads())
    """) == ["1"]


def test_forks_while_another_thread_solves(expected):
    program = """
        import threading

        found, forking = {solve()}, True

        def keep_solving():
            while forking:
                found.add(solve())

        (other := threading.Thread(target=keep_solving)).start()
        for _ in range(5):
            if not os.fork():
                print(solve(), flush=True)
                os._exit(0)
            os.wait()
        forking = False
        other.join()
        print(*found)
    """
    assert run(program) == [expected] * 6


def test_idle_workers_sleep_and_are_used_again(expected):
    assert run("""
        def states():
            others = set(os.listdir("/proc/self/task")) - {str(os.getpid())}
            return {open(f"/proc/self/task/{each}/stat").read().split()[2] for each in others}

        solve()
        while states() != {"S"}:
            time.sleep(0.01)
        print(solve(), threads())
    """) == [expected, "4"]
