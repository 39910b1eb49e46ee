"""The benchmark must judge answers truthfully. Nothing here asserts a speed."""

import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

if sys.platform != "linux":
    pytest.skip("the benchmarks run on Linux", allow_module_level=True)
pytest.importorskip("threadpoolctl")
# perf is not installed. Last on the path, the checkout cannot shadow an installed sparseopt.
sys.path.append(str(Path(__file__).parents[1]))

from perf import expert, peers, problems, report
from perf.accuracy import TOLERANCE, optimality
from perf.child import Entrant, Timing, measure
from perf.race import duel, race
from sparseopt import gallery

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def entrant(solve, name="solver"):
    return Entrant(name, solve, warm_up=lambda: None)


def test_optimality_matches_a_dense_computation():
    A, b = gallery.random_tall(60, 12, per_row=4)
    dense, x = A.toarray(), np.ones(12)
    r = b - dense @ x
    gradient = np.linalg.norm(dense.T @ r / np.linalg.norm(dense, axis=0)) / np.linalg.norm(r)
    relative = np.linalg.norm(r) / np.linalg.norm(b)
    assert optimality("lsq", A, b, x) == pytest.approx(min(gradient, relative))
    assert optimality("spd", A, b, x) == pytest.approx(relative)
    assert optimality("lsq", A, b, np.linalg.lstsq(dense, b, rcond=None)[0]) < TOLERANCE
    assert optimality("lsq", A, dense @ x, x) < TOLERANCE
    assert optimality("lsq", A, b, x * np.nan) == math.inf


@pytest.mark.parametrize(
    ("solve", "cap", "status"),
    [
        (lambda A, b: expert.cgls(A, b, None), 30, "ok"),
        (lambda A, b: np.zeros(A.shape[1]), 30, "inaccurate"),
        (lambda A, b: time.sleep(30), 0.05, "timeout"),
        (lambda A, b: np.empty(2**40), 30, "memory"),
        (lambda A, b: 1 / 0, 30, "error"),
        (lambda A, b: os._exit(3), 30, "error"),
    ],
)
def test_outcome_is_reported_as_such(solve, cap, status):
    A, b = gallery.gradient_2d(4)
    A = expert.unit_columns(A)[0]
    timing = measure(entrant(solve), "lsq", A, b, cap, budget=0)
    assert timing.status == status
    assert math.isfinite(timing.score) == (status == "ok")


def test_a_fast_wrong_answer_does_not_win_the_race():
    case = problems.poisson(16)[1]
    entrants = [
        entrant(lambda A, b: b, "wrong"),
        entrant(lambda A, b: expert.pcg(A, b, np.copy), "right"),
        entrant(lambda A, b: time.sleep(30), "slow"),
    ]
    timings, winner = race(entrants, case, *case.load())
    statuses = {name: t.status for name, t in timings.items()}
    assert statuses == {"wrong": "inaccurate", "right": "ok", "slow": "timeout"}
    assert winner.name == "right"


def test_a_duel_keeps_the_best_time_but_no_lucky_answer():
    case = problems.poisson(16)[1]
    rivals = [entrant(lambda A, b: b, "wrong"), entrant(lambda A, b: expert.pcg(A, b, np.copy))]
    wrong, right = duel(dict.fromkeys(rivals, Timing("ok", 1e-9)), case, *case.load())
    assert wrong.status == "inaccurate" and right.ok and right.seconds == 1e-9


@pytest.mark.parametrize("wide", [False, True])
def test_direct_peer_copes_with_rank_deficiency(wide):
    A = gallery.gradient_2d(6)[0]
    A = A.T.tocsr() if wide else A
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    x = expert.direct_lstsq(lambda S: peers._superlu(expert.gram(S)), A, b)
    assert optimality("lsq", A, b, x) <= TOLERANCE


def test_one_loss_misses_the_target():
    assert report.verdict("", {"a": 9.0, "b": 1.0}, 2.0, 0.8)[-1] == "met"
    assert "missed" in report.verdict("", {"a": 90.0, "b": 0.5}, 2.0, 0.8)[-1]
    assert "missed" in report.verdict("", {"a": 90.0, "b": 0.0}, 2.0, None)[-1]
    assert "missed" in report.verdict("", {"a": 1.0, "b": math.inf}, 1.2, 2.0, at_most=True)[-1]


def test_folder_pairs_matrices_with_right_hand_sides(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for name in ("given", "lone_b", "skipped"):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", sp.eye_array(3, 2))
    scipy.io.mmwrite(tmp_path / "given_b.mtx", np.array([[1.0], [2.0], [3.0]]))
    cases = problems.folder(tmp_path, "lsq", ["skipped"], math.inf)
    sides = {case.name: case.load()[1].tolist() for case in cases}
    assert sides == {"given": [1, 2, 3], "lone_b": [1, 1, 1]}


def test_the_cost_model_samples_the_other_benchmarks_problems(tmp_path):
    command = [sys.executable, "-m", "perf.cost_model", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    assert "| GRID_CYCLE_PER_LINK |" in (tmp_path / "cost_model.md").read_text()
