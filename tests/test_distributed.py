"""Least squares under a real mpiexec."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from truth import random_sparse, relative_error, ridge, rng

import sparseopt
from sparseopt._mpi.resources import share_of_cores

TESTS = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
A, B = random_sparse(300, 40), rng().standard_normal(300)


def launch(ranks, *words):
    """The exit code and the two outputs. A hang fails the test."""
    paths = os.pathsep.join([str(Path(sparseopt.__file__).parents[1]), str(TESTS)])
    with subprocess.Popen(
        [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, words)],
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            out, err = job.communicate(timeout=180)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGTERM)
            raise
    return job.returncode, out, err


RANKS = {
    "arguments": (1, 2, 3),
    "heavy_rows": (3,),
    "routes": (2, 3),
    "errors": (1, 2, 4),
    "real_problems": (1, 2, 3, 4),
}


@pytest.mark.parametrize(("scenario", "ranks"), [(s, r) for s in RANKS for r in RANKS[s]])
def test_scenario(scenario, ranks):
    if scenario == "real_problems" and not os.environ.get("SPARSEOPT_MATRICES"):
        pytest.skip("needs SPARSEOPT_MATRICES")
    code, out, err = launch(ranks, "-m", "mpi4py", TESTS / "mpi" / "scenarios.py", scenario)
    assert (code, out.strip()) == (0, f"passed on {ranks}"), err


def test_ranks_share_the_cores_of_a_host():
    every = set(range(8))
    assert share_of_cores(every, [every] * 2, 64) == 4
    assert share_of_cores(every, [every] * 3, 64) == 2
    assert share_of_cores(every, [every] * 16, 64) == 1
    assert share_of_cores(every, [every, set(range(8, 16))], 64) == 8
    assert share_of_cores(every, [every] * 2, 4) == 2


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for rank, rows in enumerate((slice(100), slice(100, None))):
        scipy.io.mmwrite(f"A{rank}.mtx", A[rows])
        np.save(f"b{rank}.npy", B[rows])
    return set(os.listdir())


SOLVE = ("solve", "--mpi", "A{rank}.mtx", "b{rank}.npy", "-o")


def test_the_command(files):
    code, out, _ = launch(2, "-m", "sparseopt", *SOLVE, "x.npy", "--json", "--damp", 2)
    assert code == 0 and json.loads(out)["rows"] == 300
    assert relative_error(np.load("x.npy"), ridge(A, B, 2)) < 1e-9


@pytest.mark.parametrize(
    ("ranks", "output", "message"),
    [(3, "x.npy", "A2.mtx"), (1, "x.npy", "no rank would read A1"), (2, "b1.npy", "is an input")],
)
def test_the_command_with_bad_input(files, ranks, output, message):
    code, _, err = launch(ranks, "-m", "sparseopt", *SOLVE, output)
    assert code == 2 and err.count(message) == 1 and "Traceback" not in err
    assert set(os.listdir()) == files


@pytest.mark.parametrize(("rank", "victim"), [(1, "Task.result"), (0, "os.fsync")])
def test_a_killed_rank_fails_the_job_and_leaves_no_file(files, rank, victim):
    program = (
        "import os, sys; from mpi4py import MPI; from sparseopt._task import Task\n"
        f"if MPI.COMM_WORLD.rank == {rank}: {victim} = lambda *_: os.kill(os.getpid(), 9)\n"
        "from sparseopt._cli.main import main; sys.exit(main())"
    )
    code, out, _ = launch(2, "-c", program, *SOLVE, "x.npy")
    assert code != 0 and "signal 9" in out and set(os.listdir()) == files
