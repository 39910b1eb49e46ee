"""SciPy's own tests, loaded from the installed SciPy, with our functions in place of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.sparse.linalg

FOLDER = Path(scipy.sparse.linalg.__file__).parent
HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("file", "selection", "least"),
    [
        ("_isolve/tests/test_lsqr.py", "", 5),
        ("_isolve/tests/test_lsmr.py", "", 15),
        ("_isolve/tests/test_minres.py", "", 4),
        ("_isolve/tests/test_iterative.py", "", 400),
        # gssv is SuperLU's private entry point.
        ("_dsolve/tests/test_linsolve.py", "(TestFactorized or TestLinsolve) and not gssv", 15),
        # This one requires SciPy's default number of LSMR steps to give a wrong answer.
        ("../../optimize/tests/test_lsq_linear.py", "not test_sparse_ill_conditioned", 18),
        ("../../optimize/tests/test_nnls.py", "", 12),
    ],
    ids=["lsqr", "lsmr", "minres", "iterative", "direct", "lsq_linear", "nnls"],
)
def test_scipys_tests_pass(file, selection, least, tmp_path):
    assert_passes(file, selection, least, tmp_path)


def test_scipys_nnls_tests_pass_without_its_own_answer_to_start_from(tmp_path, monkeypatch):
    monkeypatch.setenv("WITHOUT_LAWSON_HANSON", "1")
    # These three expect one particular minimiser among many.
    selection = "not (test_nnls_wide or gh21021_ex1 or gh_22791)"
    assert_passes("../../optimize/tests/test_nnls.py", selection, 9, tmp_path)


def assert_passes(file, selection, least, tmp_path):
    if not (FOLDER / file).exists():
        pytest.skip("this SciPy was installed without its tests")
    path = os.pathsep.join([str(HERE / "scipy_suite"), str(HERE.parent)])
    command = [sys.executable, "-m", "pytest", "-q", "-p", "swap", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, "-k", selection, str((FOLDER / file).resolve())],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) >= least
