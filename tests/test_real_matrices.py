"""Other people's matrices, from the folder that SPARSEOPT_MATRICES names."""

import functools
import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from truth import (
    LSTSQ_METHODS,
    assert_truthful,
    dense,
    may_not_converge,
    optimality,
    projected_optimality,
    read,
    read_vector,
    residual,
    rng,
)

import sparseopt as so
from sparseopt import io

FOLDER = Path(os.environ.get("SPARSEOPT_MATRICES") or "no such folder")
LARGEST = float(os.environ.get("SPARSEOPT_LARGEST", "inf"))  # bytes of a file


def each_in(kind, skip=()):
    paths = [path for path in (FOLDER / kind).glob("*.mtx.gz") if path.stat().st_size < LARGEST]
    names = sorted(path.name.removesuffix(".mtx.gz") for path in paths)
    names = [name for name in names if not name.endswith(("_b", "_x")) and name not in skip]
    return pytest.mark.parametrize("name", names)


@functools.cache
def problem(kind, name):
    A, given = read(FOLDER / kind / f"{name}.mtx.gz"), FOLDER / kind / f"{name}_b.mtx.gz"
    if kind == "spd":
        return A, A @ rng().standard_normal(A.shape[0])
    return A, read_vector(given) if given.exists() else np.ones(A.shape[0])


@each_in("lsq")
def test_the_default_call_solves_every_problem(name, backends):
    A, b = problem("lsq", name)
    result = so.lstsq(A, b)
    assert result.converged and optimality(A, b, result.x) <= 1e-8
    assert_truthful(result, A, b)


@each_in("lsq")
@pytest.mark.parametrize("method", LSTSQ_METHODS[1:])
def test_every_method_is_truthful(name, method):
    A, b = problem("lsq", name)
    try:
        with may_not_converge():
            result = so.lstsq(A, b, method=method, maxiter=300, memory_limit=2e8)
    except MemoryError:
        pytest.skip("too large for a quick test")
    assert_truthful(result, A, b)
    assert result.converged or method not in ("cholesky", "qr")
    assert result.optimality == pytest.approx(optimality(A, b, result.x), rel=0.5, abs=1e-10)


@pytest.mark.skipif(not (FOLDER / "lsq" / "Maragal_4.mtx.gz").exists(), reason="needs the matrices")
def test_the_minimum_norm_for_exact_data_where_the_factor_does_not_resolve_a():
    A = problem("lsq", "Maragal_4")[0]
    x = A.T @ rng().standard_normal(A.shape[0])  # in the range of A', so of least norm
    result = so.lstsq(A, A @ x, min_norm=True, maxiter=2000)
    assert result.converged and abs(result.x - x).max() <= 1e-7 * abs(x).max()


@each_in("spd")
@pytest.mark.parametrize(
    "route", [{}, {"method": "cholesky"}, {"method": "cg", "preconditioner": "ichol"}], ids=str
)
def test_symmetric_systems(name, route):
    A, b = problem("spd", name)
    result = so.solve(A, b, **route)
    assert result.converged and residual(A, b, result.x) <= 1e-10


@each_in("nist")
def test_certified_regressions_are_within_a_digit_of_scaled_lapack(name):
    A, b = problem("nist", name)
    certified = read_vector(FOLDER / "nist" / f"{name}_x.mtx.gz")
    norms = np.linalg.norm(dense(A), axis=0)
    lapack = np.linalg.lstsq(dense(A) / norms, b, rcond=None)[0] / norms
    result = so.lstsq(A, b)
    ours, theirs = (abs(x / certified - 1).max() for x in (result.x, lapack))
    assert result.converged and ours <= 10 * max(theirs, 1e-15)  # 15 digits are certified


@each_in("lsq", skip=["Maragal_6"])  # which takes minutes
def test_non_negative_least_squares(name):
    A, b = problem("lsq", name)
    result = so.lstsq(A, b, bounds=(0, np.inf))
    assert result.converged and projected_optimality(A, b, result.x, 0, np.inf) <= 1e-8


@each_in("nist")
def test_certified_standard_deviations(name):
    A, b = problem("nist", name)
    table = re.findall(
        r"^ +B\d+ +\S+ +(\S+) *$", (FOLDER / "nist" / f"{name}.dat").read_text(), re.M
    )
    errors = so.LeastSquares(A).standard_errors(b)
    # Filip's powers were rounded before we see them; Wampler 1 and 2 are exact fits.
    close = pytest.approx(list(map(float, table)), rel=1e-6 if name == "Filip" else 1e-9, abs=0)
    assert errors == (pytest.approx(0, abs=1e-9) if name in ("Wampler1", "Wampler2") else close)


@pytest.mark.parametrize("path", sorted((FOLDER / "formats").rglob("*.mtx")), ids=lambda p: p.name)
def test_other_readers_files(path):
    if path.name.startswith("vector"):
        assert list(io.read_vector(path)) == [101, 202 + 1j * ("complex" in path.name), 0, 404]
    else:
        assert np.array_equal(
            dense(io.read_matrix(path)), dense(scipy.io.mmread(path, spmatrix=False))
        )
