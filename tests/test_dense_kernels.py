"""The panels' dense arithmetic on each instruction set, against LAPACK."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg
from test_cholesky import prepared
from truth import relative_error, rng

from sparseopt._ext import cpu

# Around the sizes of a register, a tile, a strip and the widest panel.
SIZES = (3, 4, 5, 7, 8, 9, 15, 16, 17, 23, 24, 25, 33, 47, 97, 191, 192, 193, 401)


def blocks_on_a_core(width, core, share):
    """Dense blocks of `width` unknowns, each joined to a random `share` of a dense core."""
    random, count = rng(width * core), 6
    rows = [random.standard_normal((width + 2, width)) for _ in range(count)]
    meets = np.repeat(random.random((count, core)) < share, width + 2, axis=0)
    B = np.hstack([linalg.block_diag(*rows), meets * random.standard_normal(meets.shape)])
    B = np.vstack([B, np.r_[np.zeros(count * width), np.ones(core)]])
    return B.T @ B + np.eye(B.shape[1])


def matrices():
    for size in SIZES:
        yield blocks_on_a_core(min(size, 50), 40 + size, 0.3)
        yield blocks_on_a_core(5, size, 0.9)


def factored(A, threads):
    cholesky = prepared(A, "built-in", threads)
    cholesky.backend._values[:] = np.nan  # what is read beyond a block must not count
    assert cholesky.factorize([0.0])
    return cholesky


def solution(A, threads):
    return factored(A, threads).solve(np.ones(len(A)))


def solutions_without(instructions, folder):
    file = folder / f"{instructions}.npz"
    settings = {f"SPARSEOPT_NO_{instructions}": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__, file], env=os.environ | settings, check=True)
    with np.load(file) as found:
        return list(found.values())


@pytest.mark.parametrize("threads", [1, 3])
def test_panels_of_every_shape(threads):
    for A in matrices():
        assert relative_error(solution(A, threads), np.linalg.solve(A, np.ones(len(A)))) < 1e-11


@pytest.mark.parametrize("count", [0, 1, 3, 8, 9, 27])
def test_right_hand_sides_in_bundles(count):
    for A in matrices():
        B = rng().standard_normal((count, len(A)))
        X = factored(A, 2).solve(B)
        np.testing.assert_allclose(X, np.linalg.solve(A, B.T).T, rtol=0, atol=1e-11)


@pytest.mark.parametrize("place", [0, 7, 8, 100, 191, 192, 229])
@pytest.mark.parametrize("pivot", [-1e-3, np.nan])
def test_a_bad_pivot_is_found_wherever_it_lies(place, pivot):
    L = np.eye(230) + np.tril(rng().standard_normal((230, 230)), -1) / 30
    L[place, :place] += 0.1
    A = L @ L.T
    if place and pivot < 0:
        A[place, place] += pivot - 1
    else:
        A[place, place - 1] = A[place - 1, place] = 1e3 if pivot < 0 else pivot
    assert not prepared(A, "built-in").factorize([0.0])


@pytest.mark.skipif(cpu.INSTRUCTION_SET == "baseline", reason="this process tests the baseline")
def test_the_baseline(tmp_path):
    for A, x in zip(matrices(), solutions_without("AVX2", tmp_path), strict=True):
        assert relative_error(x, np.linalg.solve(A, np.ones(len(A)))) < 1e-11


@pytest.mark.skipif(cpu.DENSE_INSTRUCTION_SET != "avx512", reason="needs AVX-512")
def test_avx512_changes_no_bit(tmp_path):
    """MPI ranks on different processors must round alike."""
    for A, x in zip(matrices(), solutions_without("AVX512", tmp_path), strict=True):
        np.testing.assert_array_equal(x, solution(A, 2))


if __name__ == "__main__":
    np.savez(sys.argv[1], *(solution(A, 2) for A in matrices()))
