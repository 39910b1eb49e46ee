"""Random shapes, ranks and scalings against dense LAPACK, by method, type and index width."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import (
    LSTSQ_METHODS,
    SPD_ROUTES,
    assert_truthful,
    may_not_converge,
    norm,
    residual,
    ridge,
    rng,
    with_spectrum,
)

import sparseopt as so

seeds = st.integers(0, 2**20)
sizes = st.integers(1, 45)
indices = st.sampled_from([np.int32, np.int64])
dtypes = st.sampled_from([np.float64, np.float32, np.complex128, np.complex64])
ROUTES = [{"method": m} for m in LSTSQ_METHODS] + [{"method": "lsqr", "preconditioner": "ichol"}]
every_route = pytest.mark.parametrize("route", ROUTES, ids=str)


def stored(A, index):
    A = sparse.csr_array(A)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def sample(random, shape, dtype):
    """Small integers, so that rank deficiency survives float32."""
    values = random.integers(-3, 4, shape) * (random.random(shape) < 0.6)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * random.integers(-2, 3, shape) * (random.random(shape) < 0.3)
    return values.astype(dtype)


@st.composite
def problems(draw, dtype):
    """A of any rank, and its condition number on that rank."""
    m, n, random = draw(sizes), draw(sizes), rng(draw(seeds))
    A = sample(random, (m, n), dtype)
    if draw(st.booleans()):
        rank = draw(st.integers(1, min(m, n)))
        A = sample(random, (m, rank), dtype) @ sample(random, (rank, n), dtype)
    b = A @ sample(random, n, dtype) if draw(st.booleans()) else sample(random, m, dtype)
    values = np.linalg.svd(A.astype(complex), compute_uv=False)
    values = values[values > 1e-11 * values[0]]
    return A, b, values[0] / values[-1] if len(values) else 1.0


def double(array):
    return array.astype(np.promote_types(array.dtype, np.float64))


@every_route
@given(st.data(), dtypes, indices, st.sampled_from([0.0, 0.0, 0.01, 3.0]))
def test_minimum_norm_is_lapacks(route, data, dtype, index, damp):
    A, b, condition = data.draw(problems(dtype))
    single = np.finfo(dtype).bits == 32
    with may_not_converge():
        result = so.lstsq(stored(A, index), b, damp=damp, min_norm=True, **route)
    assert result.x.dtype == dtype
    assert result.converged or (single and condition > 100), result.message
    assert_truthful(result, A, b, damp)
    if result.converged:
        expected = ridge(double(A), double(b), damp)
        scale = norm(expected) + norm(b) / max(abs(A).max(), 1)
        assert norm(result.x - expected) <= (2e-3 + 1e-5 * condition**2 if single else 1e-6) * scale


@every_route
@given(st.data(), dtypes, indices, st.integers(0, 40), st.integers(-40, 40))
def test_fitted_values_do_not_depend_on_units(route, data, dtype, index, spread, overall):
    A, b, condition = data.draw(problems(dtype))
    single = np.finfo(dtype).bits == 32
    powers = rng(spread).integers(-spread, spread + 1, A.shape[1]) + overall
    scaled = (A * 2.0 ** (powers * (1 if single else 7))).astype(dtype)
    with may_not_converge():
        result = so.lstsq(stored(scaled, index), b, min_norm=False, **route)
    assert result.converged or (single and condition > 100), result.message
    assert_truthful(result, scaled, b)
    gap = norm(double(scaled) @ result.x - A @ ridge(double(A), double(b)))
    assert not result.converged or gap <= (1e-4 if single else 1e-9) * condition * norm(b)


@every_route
@given(
    sizes,
    sizes,
    st.floats(0, 18),
    seeds,
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, 0.0, 1e-6]),
)
def test_no_false_success_at_any_condition(route, m, n, digits, seed, consistent, warm, rtol):
    random = rng(seed)
    A = with_spectrum(m, n, 10 ** -(digits * random.random(min(m, n))), seed)
    b = A @ random.standard_normal(n) if consistent else random.standard_normal(m)
    x0 = random.standard_normal(n) * 10 ** (digits / 2) if warm else None
    with may_not_converge():
        result = so.lstsq(A, b, x0=x0, rtol=rtol, **route)
    assert_truthful(result, A, b, rtol=rtol)
    assert np.isfinite(result.x).all()
    assert result.converged or digits > 4


@pytest.mark.parametrize("route", SPD_ROUTES, ids=str)
@given(st.data(), dtypes, indices, st.integers(0, 6))
def test_semidefinite_systems(route, data, dtype, index, spread):
    root, _, condition = data.draw(problems(dtype))
    random, single = rng(spread), np.finfo(dtype).bits == 32
    root = root * 2.0 ** random.integers(-spread, spread + 1, root.shape[1])
    A = (root.conj().T @ root).astype(dtype)
    consistent = data.draw(st.booleans())
    b = sample(random, len(A), dtype)
    b = (double(A) @ b).astype(dtype) if consistent else b
    with may_not_converge():
        result = so.solve(stored(A, index), b, **route)
    if not b.any():
        assert result.converged and not result.x.any()
        return
    reached = residual(A, b, result.x)
    assert result.optimality == pytest.approx(reached, rel=0.5, abs=1e-9)
    if result.converged:
        floor = 8 * np.finfo(dtype).eps * norm(abs(A) @ abs(result.x)) / norm(b)
        assert reached <= max(1e-5 if single else 1e-10, min(floor, 1e-5)) * 1.01
    elif not single and condition * 4**spread < 1e5:
        closest = residual(A, b, ridge(A, b))
        assert closest > 1e-8 and result.status is so.Status.INCONSISTENT, result.message
