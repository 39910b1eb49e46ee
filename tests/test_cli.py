"""The `sparseopt` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.optimize import nnls
from truth import dense, grid_laplacian, random_sparse, relative_error, ridge, rng

import sparseopt
from sparseopt import _demo, gallery
from sparseopt._cli.main import main

A, B = random_sparse(200, 30), rng(1).standard_normal(200)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("b.csv", B, header="b", comments="")
    np.save("b.npy", B)


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("b.csv", ridge(A, B)),
        ("", ridge(A, np.ones(200))),
        ("--damp 2 b.npy --method lsmr --threads 1 --rtol 1e-12", ridge(A, B, 2)),
        ("b.npy --nonnegative", nnls(dense(A), B)[0]),
        ("b.npy --weights w.npy", ridge(A[100:], B[100:])),
    ],
)
def test_solve(options, expected, capsys):
    np.save("w.npy", np.arange(200) >= 100)
    assert run(f"solve A.mtx {options} -o x.npy") == 0
    assert relative_error(np.load("x.npy"), expected) < 1e-9
    out, err = capsys.readouterr()
    assert "converged" in out and ("all ones" in out) == (not options) and not err


def test_json_a_plot_and_the_files_own_b(capsys):
    scipy.io.savemat("p.mat", {"Problem": {"A": A, "b": B[:, None]}})
    assert run("solve p.mat --json --plot h.png -o x.mtx") == 0
    facts, x = json.loads(capsys.readouterr().out), scipy.io.mmread("x.mtx", spmatrix=False)[:, 0]
    assert facts["converged"] and facts["residual_norm"] == pytest.approx(np.linalg.norm(B - A @ x))
    assert relative_error(x, ridge(A, B)) < 1e-9 and Path("h.png").read_bytes()[1:4] == b"PNG"


def test_a_square_system_without_a_solution_gets_its_closest_fit():
    L, b = grid_laplacian(6), B[:36]
    scipy.io.mmwrite("L.mtx", L)
    np.save("c.npy", b)
    assert run("solve L.mtx c.npy -o x.npy") == 0
    assert relative_error(L @ np.load("x.npy"), b - b.mean()) < 1e-9
    assert run("solve L.mtx c.npy --method cg") == 1


def test_not_converged(capsys):
    assert run("solve A.mtx b.npy -o x.npy --method lsqr --maxiter 2") == 1
    assert "best iterate" in capsys.readouterr().out and np.load("x.npy").any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve none.mtx -o x.npy", "none.mtx: No such file"),
        ("solve . -o x.npy", "directory"),
        ("solve A.mtx short.txt -o x.npy", "short.txt has 2 rows, but A.mtx has 200"),
        ("solve A.mtx nan.npy -o x.npy", "b[0] is nan"),
        ("solve A.mtx b.npy -o b.npy", "is an input"),
        ("solve A.mtx b.npy -o link.npy", "is an input"),
        ("solve A.mtx -o ./A.mtx", "is an input"),
        ("solve A.mtx -o x.xls", "must end in"),
        ("solve A.mtx -o no/x.npy", "folder does not exist"),
        ("solve A.mtx -o x.npy --plot h.doc", "must end in"),
        ("solve A.mtx --damp -1", "--damp"),
        ("solve A.mtx --method cg", "square"),
        ("solve A.mtx b.npy b.csv", "unrecognized"),
        ("info short.txt --variable Q", "no variable 'Q'"),
        ("", "required"),
    ],
)
def test_bad_input_changes_nothing(line, message, capsys):
    Path("short.txt").write_text("1\n2\n")
    np.save("nan.npy", B * np.nan)
    os.symlink("b.npy", "link.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line) == 2 and message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_info(capsys):
    matrix = gallery.gradient_dense_rows(100)[0]
    scipy.io.mmwrite("G.mtx", matrix)
    assert run("info G.mtx --json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["rows"], facts["cols"], facts["dense_rows"]) == (*matrix.shape, 5)
    assert (
        facts["density"] == matrix.nnz / np.prod(matrix.shape) and facts["memory"] > 12 * matrix.nnz
    )
    assert run("info G.mtx") == 0 and facts["plan"][0] in capsys.readouterr().out


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(_demo.main, "__defaults__", (0.01,))
    assert run("demo") == 0 and capsys.readouterr().out.count("sparseopt.lstsq") == 2


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar():
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    environment = os.environ | {"PYTHONPATH": str(Path(sparseopt.__file__).parents[1])}
    command = [sys.executable, "-m", "sparseopt", "solve", "A.mtx"]
    subprocess.run(command, stderr=theirs, env=environment, check=True, timeout=60)
    shown = os.read(ours, 10_000)
    os.close(ours), os.close(theirs)
    assert b"100%" in shown
