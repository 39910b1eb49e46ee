"""Long parts run in legs, which fast and slow threads share without changing the result."""

import json
import sys
import textwrap

import numpy as np
import pytest
from processes import run_python
from scipy import sparse

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext import parallel
from sparseopt._ext.gram import GramBuilder
from sparseopt._ext.scan import Scan, inspect_columns
from sparseopt._ext.vectors import inner
from sparseopt._matrix import Compressed

needs_workers = pytest.mark.skipif(
    sys.platform != "linux" or not parallel.HAS_OPENMP, reason="needs threads of its own"
)

LEGS = 32

RACE = """
import ctypes, json, threading, time
from sparseopt._ext import relay

class Leg(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("part", "number", "count")]

def race(parts, slow, work):
    "For each part, its legs as (number, count, runner). Runner k is whoever began part k."
    api, capsule = ctypes.pythonapi, ctypes.py_object(relay.__pyx_capi__["run_relay"])
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    api.PyCapsule_GetPointer.restype = ctypes.c_void_p
    Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p, Leg)
    Run = ctypes.CFUNCTYPE(None, Task, ctypes.c_void_p, ctypes.c_int, ctypes.c_int64)
    run = Run(api.PyCapsule_GetPointer(capsule, api.PyCapsule_GetName(capsule)))
    start, runners = threading.Barrier(parts, timeout=30), {}
    legs, batons = [[] for _ in range(parts)], [threading.Lock() for _ in range(parts)]

    def task(_, leg):
        if not batons[leg.part].acquire(blocking=False):
            return  # two threads are in one part, and a leg goes missing
        if leg.number == 0:
            runners[threading.get_native_id()] = leg.part
            start.wait()
        runner = runners[threading.get_native_id()]
        time.sleep(0.1 if runner in slow and runner == leg.part else 0.001)
        legs[leg.part].append((leg.number, leg.count, runner))
        batons[leg.part].release()

    run(Task(task), None, parts, work)
    print(json.dumps(legs))
"""


def race(parts, slow, work=10**9, **environment):
    return json.loads(run_python(f"{RACE}\nrace({parts}, {slow}, {work})", **environment))


@needs_workers
@pytest.mark.parametrize(
    ("parts", "slow", "binding"),
    [(2, [0], "false"), (2, [1], "false"), (2, [1], "true"), (5, [0, 3], "false")],
)
def test_a_fast_thread_relieves_each_slow_one(parts, slow, binding):
    legs = race(parts, slow, OMP_PROC_BIND=binding)
    for part in range(parts):
        assert [leg[:2] for leg in legs[part]] == [[number, LEGS] for number in range(LEGS)]
    for part in slow:
        runners = [runner for _, _, runner in legs[part]]
        assert runners[0] == part
        assert not set(runners[LEGS // 2 :]) & set(slow)


@needs_workers
def test_short_parts_are_run_whole():
    assert race(2, [1], work=1000) == [[[0, 1, 0]], [[0, 1, 1]]]


@needs_workers
def test_threads_that_keep_losing_their_cores_change_no_bit():
    program = """
        import hashlib, os, warnings
        import numpy as np
        import sparseopt as so
        from sparseopt import gallery

        warnings.simplefilter("ignore", so.ConvergenceWarning)
        problems = [
            (gallery.random_tall(200_000, 8000), {"method": "lsmr"}),
            (gallery.gradient_2d(400), {"preconditioner": "multigrid"}),
            (gallery.gradient_2d(400), {"preconditioner": "ichol"}),
            (gallery.panel(50_000), {}),
        ]
        fit = gallery.spline_fit(30_000, 70)  # which is factored

        def digest():
            xs = [so.lstsq(*it, maxiter=25, threads=3, **options).x for it, options in problems]
            xs.append(so.LeastSquares(fit[0], threads=3).covariance_diagonal())
            xs.append(so.lstsq(*fit, threads=3).x)
            return hashlib.sha256(np.concatenate(xs)).hexdigest()

        print(digest())
        for cores in 2, 1:
            for thread in os.listdir("/proc/self/task"):
                os.sched_setaffinity(int(thread), sorted(os.sched_getaffinity(0))[:cores])
            print(digest())
    """
    first, *others = run_python(textwrap.dedent(program)).split()
    assert others == [first, first]


@pytest.mark.parametrize("threads", [2, 3])
def test_sums_of_long_vectors_take_in_every_leg(threads):
    x, y = np.random.default_rng(0).integers(-9, 10, (2, 700_001))
    assert inner(x.astype(float), y.astype(float), None, threads) == x @ y


@pytest.mark.parametrize("threads", [2, 3])
def test_a_scan_in_legs_finds_what_a_whole_one_does(threads):
    A = Compressed.from_scipy(gallery.poisson_2d(301))
    for square in True, False:
        whole, shared = Scan(A, square, 1), Scan(A, square, threads)
        for fact in "longest_row", "bandwidth", "magnitude", "pairs", "exactly_symmetric":
            assert getattr(shared, fact) == getattr(whole, fact)
        assert shared.envelope_flops == pytest.approx(whole.envelope_flops, rel=1e-3)
        assert np.array_equal(shared.diagonal, whole.diagonal)


@pytest.mark.parametrize("place", [0.01, 0.3, 0.55, 0.999])
def test_later_legs_do_not_forget_a_fault(place):
    A = gallery.poisson_2d(301)
    k = A.indptr[int(place * A.shape[0])]
    A.data[k] += 1
    assert not Scan(Compressed.from_scipy(A), True, 2).exactly_symmetric
    faulty = Compressed.from_scipy(A)
    faulty.columns[k] = faulty.columns[k + 1]
    assert inspect_columns(faulty, 2) == (True, False)
    faulty.columns[k] = -1
    assert not inspect_columns(faulty, 2)[0]


@pytest.mark.parametrize(("cols", "threads"), [(5, 2), (100, 3), (3001, 2), (3001, 3)])
def test_a_gram_matrix_formed_in_legs(cols, threads):
    A = sparse.random_array((60_000, cols), density=4 / cols, format="csr", rng=0)
    offsets, columns, values = GramBuilder(Compressed.from_scipy(A), cols, cols, threads).form()
    found = sparse.csr_array((values, columns, offsets), shape=(cols, cols))
    expected = sparse.triu(A.T @ A)
    assert abs(found - expected).max() <= 1e-12 * expected.max()


@pytest.mark.parametrize("threads", [2, 3])
def test_substitution_in_legs_inverts_a_factor_without_drops(threads):
    A = sparse.block_diag([gallery.poisson_2d(5)] * 3000, "csr")
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    M = so.ichol(A, variant="threshold", fill=25, drop_tol=0, threads=threads)
    assert np.allclose(M @ (A @ x), x, atol=1e-6)
