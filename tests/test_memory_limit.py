"""Routes keep within the memory that they may use."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from truth import optimality, random_sparse, residual

import sparseopt as so
from sparseopt import _machine, gallery
from sparseopt._direct.backend import Factor


def peak_memory(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [1.2e7, 2e7, 4e7])
def test_auto_keeps_within_the_memory_limit(limit):
    A, b = gallery.gradient_2d(200)
    result, peak = peak_memory(lambda: so.lstsq(A, b, memory_limit=limit))
    assert result.converged and optimality(A, b, result.x) <= 1e-10 and peak <= limit
    assert limit > 1.5e7 or (result.preconditioner == "jacobi" and "12 MB" in str(result.plan))


def test_many_threads_do_not_multiply_the_memory():
    A, b = gallery.random_tall(60_000, 45_000)
    options = {"method": "lsmr", "rtol": 1e-4, "threads": 32, "memory_limit": 1.8e7}
    result, peak = peak_memory(lambda: so.lstsq(A, b, **options))
    assert result.converged and result.iterations > 40 and peak <= 1.8e7


@pytest.mark.parametrize("threads", [7, 32])
def test_threads_give_way_where_their_buffers_do_not_fit(threads):
    A = sparse.random_array((5_000, 100_000), density=5e-4, format="csr", rng=0)
    options = {"method": "lsqr", "min_norm": False, "threads": threads, "memory_limit": 1.55e7}
    result, peak = peak_memory(lambda: so.lstsq(A, np.ones(5_000), **options))
    assert optimality(A, np.ones(5_000), result.x) <= 1e-10 and peak <= 1.55e7


@pytest.mark.parametrize(
    "options",
    [{"method": "cholesky"}, {"method": "qr"}, {"method": "lsmr", "preconditioner": "ichol"}],
)
def test_a_named_method_that_cannot_fit_is_refused_with_its_estimate(options, backends):
    A, b = gallery.random_tall(40_000, 20_000)

    def refused():
        with pytest.raises(MemoryError, match=r"needs (at least|about) [\d.]+ [MG]B.*memory_limit"):
            so.lstsq(A, b, memory_limit=1e8, **options)

    assert peak_memory(refused)[1] < 1e8


def test_fill_that_cannot_fit_is_found_by_counting():
    A = gallery.poisson_3d(40)
    with pytest.raises(MemoryError, match='"cholesky" needs'):
        so.solve(A, np.ones(64_000), method="cholesky", memory_limit=1.2e8)
    with pytest.raises(MemoryError, match="leanest route"):
        so.solve(A, np.ones(64_000), memory_limit=1000)


def test_a_failed_allocation_leads_to_another_route(monkeypatch):
    def fail(self, shifts):
        raise MemoryError

    monkeypatch.setattr(Factor, "factorize", fail)
    A, b = random_sparse(300, 200, 0.01), np.ones(300)
    result = so.lstsq(A, b)
    assert result.converged and optimality(A, b, result.x) <= 1e-10
    assert "Could not use" in str(result.plan) and "out of memory" in str(result.plan)
    spd = sparse.csr_array(A.T @ A)
    assert residual(spd, b[:200], so.solve(spd, b[:200]).x) <= 1e-10
    with pytest.raises(MemoryError):
        so.lstsq(A, b, method="cholesky")


@pytest.mark.parametrize(
    "files",
    [
        {
            "memory.max": "500000000",
            "memory.current": "300000000",
            "memory.stat": "inactive_file 50000000",
        },
        {"memory.limit_in_bytes": "350000000", "memory.usage_in_bytes": "100000000"},
    ],
    ids=["v2", "v1"],
)
def test_the_containers_limit_bounds_available_memory(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_machine, "_control_groups", lambda controller: [tmp_path])
    assert _machine.available_memory() == 2.5e8
