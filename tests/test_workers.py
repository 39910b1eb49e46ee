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


MEETING = """
import ctypes, threading
from sparseopt._ext import parallel, workers

def meet(observe):
    "What two parts observe, which can only end if a worker runs one of them."
    api, capsule = ctypes.pythonapi, ctypes.py_object(workers.__pyx_capi__["share_with_workers"])
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    api.PyCapsule_GetPointer.restype = ctypes.c_void_p
    Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int)
    Share = ctypes.CFUNCTYPE(ctypes.c_double, Task, ctypes.c_void_p, ctypes.c_int)
    share = Share(api.PyCapsule_GetPointer(capsule, api.PyCapsule_GetName(capsule)))
    both, seen = threading.Barrier(2, timeout=30), {}

    def task(_, part):
        both.wait()
        seen[part] = observe()

    share(Task(task), None, 2)
    return seen[0], seen[1]
"""


@pytest.mark.parametrize("policy", ["active", "passive"])
def test_idle_workers_sleep_and_are_used_again(policy):
    program = """
        caller, worker = meet(threading.get_native_id)
        while open(f"/proc/self/task/{worker}/stat").read().split()[2] != "S":
            time.sleep(0.01)
        print(caller != worker, meet(threading.get_native_id) == (caller, worker))
    """
    assert run(MEETING + textwrap.dedent(program), OMP_WAIT_POLICY=policy) == ["True", "True"]


def test_a_blas_on_openmp_starts_no_team_from_a_worker():
    program = "print(*meet(parallel.openmp_threads))"
    assert run(MEETING + program, OMP_NUM_THREADS="3") == ["3", "1"]
