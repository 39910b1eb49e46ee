"""Threads, forks, signals and exceptions; and what the library says about itself."""

import concurrent.futures
import sys

import numpy as np
import pytest
import threadpoolctl
from processes import run_python
from scipy.sparse.linalg import LinearOperator
from truth import KRYLOV_METHODS, random_sparse

import sparseopt as so
from sparseopt import _config, _demo, gallery

A, B = random_sparse(300, 80), np.ones(300)


@pytest.mark.parametrize("error", [KeyError("mine"), MemoryError(), np.linalg.LinAlgError()])
@pytest.mark.parametrize("method", [*KRYLOV_METHODS, "auto"])
@pytest.mark.parametrize("source", ["callback", "matvec", "rmatvec", "preconditioner"])
def test_exceptions_propagate_unchanged(source, method, error):
    def failing(name, function, after):
        calls = iter(range(10**6))

        def wrapped(v):
            if name == source and next(calls) == after:
                raise error
            return function(v)

        return wrapped

    operator = LinearOperator(
        A.shape, failing("matvec", A.dot, 5), failing("rmatvec", A.T.dot, 22), dtype=float
    )
    M = LinearOperator((80, 80), failing("preconditioner", np.copy, 3), dtype=float)
    with pytest.raises(type(error)) as caught:
        so.lstsq(operator, B, method=method, preconditioner=M, callback=failing("callback", len, 2))
    assert caught.value is error


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr", "lsmr"])
def test_solves_from_several_threads(method):
    matrix, b = gallery.gradient_2d(50 if method == "qr" else 100)
    sides = [np.roll(b, shift) for shift in range(6)]
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    shared, M = so.LeastSquares(matrix, method=method), so.ichol(matrix)

    def solve(side):
        return (
            so.lstsq(matrix, side, method=method).x,
            so.lstsq(matrix, side, preconditioner=M).x,
            matrix @ shared.solve(side).x,
        )

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, sides))
    for found, side in zip(together, sides, strict=True):
        alone = solve(side)
        assert np.array_equal(found[0], alone[0]) and np.array_equal(found[1], alone[1])
        np.testing.assert_allclose(found[2], alone[2], atol=1e-6)
    assert [pool["num_threads"] for pool in threadpoolctl.threadpool_info()][: len(pools)] == pools


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_solves_with_threads():
    run_python("""
        import multiprocessing
        import numpy as np
        import sparseopt as so
        from sparseopt import gallery

        A, b = gallery.gradient_2d(150)

        def solve(method):
            return so.lstsq(A, b, method=method, threads=2).x

        expected = [solve("auto"), solve("cholesky")]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            found = pool.map_async(solve, ["auto", "cholesky"]).get(60)
        assert np.array_equal(found, expected) and np.array_equal(solve("auto"), expected[0])
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_limiting_the_blas_in_a_forked_child_starts_none_of_its_threads():
    run_python("""
        import os

        os.environ["OPENBLAS_NUM_THREADS"] = "2"
        import multiprocessing
        import numpy as np
        import threadpoolctl
        import sparseopt as so

        A, b = 1 + np.eye(300), np.ones(300)
        so.solve(A, b, method="cholesky")  # loads every library

        def limits():
            return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

        def solve():
            assert so.solve(A, b, method="cholesky", threads=1).plan.backend == "LAPACK"
            threads, ones = len(os.listdir("/proc/self/task")), np.ones((400, 400))
            return threads, limits(), bool((ones @ ones == 400).all())

        with multiprocessing.get_context("fork").Pool(1) as pool:
            threads, *rest = pool.apply_async(solve).get(60)
        # An OpenBLAS that hides its globals can only be limited in the way that starts a worker.
        pools = threadpoolctl.ThreadpoolController().select(internal_api="openblas").lib_controllers
        hidden = sum(not hasattr(each.dynlib, "blas_cpu_number") for each in pools)
        assert threads <= 1 + hidden and rest == [limits(), True]
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="uses signals")
def test_ctrl_c_stops_an_iteration_that_would_take_hours():
    assert "interrupted" in run_python("""
        import signal
        import numpy as np
        import sparseopt as so
        from scipy import sparse

        n = 10**6
        A = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n, n), format="csr")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.7)
        try:
            so.lstsq(A, np.ones(n), method="lsmr", preconditioner=None, maxiter=10**9)
        except KeyboardInterrupt:
            print("interrupted")
    """)


def test_threadpoolctl_limits_the_default_threads():
    with threadpoolctl.threadpool_limits(1, "openmp"):
        assert so.lstsq(A, B).plan.estimates["threads"] == 1


def test_importing_loads_no_optional_package():
    loaded = run_python("import sys, sparseopt, sparseopt.io; print(*sys.modules)").split()
    assert not {"matplotlib", "tqdm", "sklearn", "sksparse", "sparseqr", "mpi4py"} & set(loaded)


def test_the_warning_points_at_the_caller():
    for call in (lambda: so.lstsq(A, B, maxiter=0), lambda: so.LeastSquares(A).solve(B, maxiter=0)):
        with pytest.warns(so.ConvergenceWarning) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore:CHOLMOD uses the reference BLAS")
def test_show_config(capsys, backends):
    so.show_config()
    rows = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert {"threads", "vector instructions", "direct back end", "its BLAS"} <= set(rows)
    assert backends == "installed" or rows["direct back end"].strip().startswith("SuperLU")


def test_the_reference_blas_draws_a_warning():
    with pytest.warns(RuntimeWarning, match="libopenblas-dev"):
        assert "reference" in _config._describe_blas("/usr/lib/x86_64-linux-gnu/blas/libblas.so.3")


@pytest.mark.filterwarnings("ignore:CHOLMOD uses the reference BLAS")
def test_the_demo_runs(capsys):
    _demo.main(scale=0.02)
    lines = [line for line in capsys.readouterr().out.splitlines() if "sparseopt.lstsq" in line]
    assert len(lines) == 2 and all(float(line.split()[-1]) <= 1e-8 for line in lines)
