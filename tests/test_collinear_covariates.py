"""Covariates that the other columns nearly explain.

Powers of whole years are exact, so beside an effect they span what the powers of centred years
span. That well-conditioned design is solved by dense LAPACK.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from truth import assert_truthful, dense, dummies, may_not_converge, norm, relative_error, rng

import sparseopt as so

WORKERS, SPELL, FIRMS = 1_500, 8, 300
ROWS = WORKERS * SPELL
FIRM, YEAR = rng().integers(0, FIRMS, ROWS), rng(1).integers(1990, 2020, ROWS).astype(float)
EFFECTS = sparse.hstack([dummies(np.arange(ROWS) // SPELL), dummies(FIRM)], "csr")
B = rng(2).standard_normal(ROWS) + np.sin(YEAR / 4)


def design(*X):
    return sparse.hstack([EFFECTS, sparse.csr_array(np.column_stack(X))], "csr")


def powers(t, degree=3):
    return np.vander(t, degree + 1, increasing=True)[:, 1:]


def within_workers(Z):
    grouped = Z.reshape(WORKERS, SPELL, -1)
    return (grouped - grouped.mean(axis=1, keepdims=True)).reshape(Z.shape)


FIRM_BASIS = linalg.orth(within_workers(dense(dummies(FIRM))))


def fit(X, b, damp=0.0):
    """The coefficients of X, and the fitted values. The effects would not feel a slight `damp`."""
    Z = within_workers(np.column_stack([X, b]))
    Z -= FIRM_BASIS @ (FIRM_BASIS.T @ Z)
    damped = np.vstack([Z, damp * np.eye(Z.shape[1])[:-1]])
    c = np.linalg.lstsq(damped[:, :-1], damped[:, -1], rcond=1e-13)[0]
    return c, b - (Z[:, -1] - Z[:, :-1] @ c)


def is_partialled(result):
    return "to partial out" in str(result.plan) and result.method != "qr"


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("x0", [None, rng(3).standard_normal(WORKERS + FIRMS + 3) * 1e-9])
def test_a_cubic_in_the_year_needs_no_qr(rtol, x0):
    result = so.lstsq(A := design(powers(YEAR)), B, rtol=rtol, x0=x0)
    assert result.converged and is_partialled(result) and "ill-cond" not in result.message
    assert_truthful(result, A, B, rtol=rtol)
    c, fitted = fit(powers(YEAR - 2005), B)
    np.testing.assert_allclose(result.x[-1], c[-1], rtol=rtol or 1e-6)
    assert relative_error(A @ result.x, fitted) < 10 * (rtol or 1e-8)


def test_a_right_side_that_fits_exactly_has_its_coefficients_found():
    t = YEAR - 2005
    result = so.lstsq(design(powers(YEAR)), t**3)
    assert result.converged and is_partialled(result)
    np.testing.assert_allclose(result.x[-3:], [3 * 2005**2, -3 * 2005, 1], rtol=1e-6)


@pytest.mark.parametrize("extra", ["a copy", "a constant", "the years' dummies"])
def test_exact_dependences_beside_the_near_one(extra):
    others = {
        "a copy": YEAR**3,
        "a constant": np.ones(ROWS),
        "the years' dummies": dense(dummies(YEAR.astype(int) - 1990)),
    }[extra]
    result = so.lstsq(A := design(powers(YEAR), others), B)
    assert result.converged
    assert_truthful(result, A, B)
    spanning = np.column_stack([powers((YEAR - 2005) / 9), others if others.ndim > 1 else YEAR])
    assert relative_error(A @ result.x, fit(spanning, B)[1]) < 1e-6


def near_copies(gap, seed=4):
    """With a design of the same span, to whose first coefficient `gap` times theirs is equal."""
    G = np.round(rng(seed).standard_normal((ROWS, 3)) * 256) / 256
    return np.column_stack([G[:, 1] + gap * G[:, 0], G[:, 1:]]), G


@settings(max_examples=12)
@given(st.integers(22, 34), st.integers(0, 99), st.booleans())
def test_the_error_is_that_of_qr(bits, seed, reverse):
    X, G = near_copies(gap := 2.0**-bits, seed)
    A = design(X)[:, ::-1].sorted_indices() if reverse else design(X)
    result = so.lstsq(A, b := G[:, 0] + B)
    assert result.converged and is_partialled(result)
    found = result.x[2] if reverse else result.x[-3]
    np.testing.assert_allclose(gap * found, fit(G, b)[0][0], rtol=1e-8 + 1e-15 / gap)


@pytest.mark.parametrize("damp", [0.0, 2e-6])
def test_the_least_norm(damp):
    X, _ = near_copies(2.0**-23)
    result = so.lstsq(design(X), B, damp=damp, min_norm=True)
    assert result.converged and is_partialled(result)
    assert relative_error(result.x[-3:], fit(X, B, damp)[0]) < 1e-5
    null = np.r_[np.ones(WORKERS), -np.ones(FIRMS), np.zeros(3)]
    assert abs(null @ result.x) < 1e-6 * norm(null) * norm(result.x)


def test_later_right_sides_reuse_the_directions_until_an_update():
    solver, other = so.LeastSquares(design(powers(YEAR))), np.cos(YEAR) + B**2
    first, both = solver.solve(B), solver.solve(np.column_stack([other, B]))
    assert both.converged and is_partialled(both)
    # Two covariates took two passes each. The other steps vary with b and with rounding.
    assert solver.solve(B).iterations == first.iterations - 4
    np.testing.assert_allclose(both.x[-1, 0], fit(powers(YEAR - 2005), other)[0][-1], rtol=1e-6)
    solver.update(design(powers(YEAR[::-1])))
    result, (c, _) = solver.solve(B), fit(powers(YEAR[::-1] - 2005), B)
    assert result.converged
    np.testing.assert_allclose(result.x[-1], c[-1], rtol=1e-6)


@pytest.mark.parametrize("stops", [False, True])
def test_an_interrupted_solve_is_right_or_says_so(stops):
    X, G = near_copies(gap := 2.0**-26)
    A, (c, _) = design(X), fit(G, B)
    for limit in range(1, so.lstsq(A, B).iterations, 2):
        seen = []

        def callback(x, seen=seen, limit=limit):
            seen.append(x)
            return stops and len(seen) == limit

        with may_not_converge():
            result = so.lstsq(A, B, callback=callback, maxiter=None if stops else limit)
        assert result.iterations == len(seen) == limit and seen[-1].shape == result.x.shape
        if result.converged and "ill-conditioned" not in result.message:
            np.testing.assert_allclose(gap * result.x[-3], c[0], rtol=1e-6)


def test_a_direction_near_the_rounding_level_gets_a_warning():
    result = so.lstsq(design(near_copies(2.0**-37)[0]), B)
    assert is_partialled(result) and "too ill-conditioned" in result.message


def test_a_covariate_that_the_smaller_effect_nearly_explains_is_not_overlooked():
    X, G = near_copies(2.0**-23)
    X[:, 2] = np.round(rng(5).standard_normal(FIRMS) * 256)[FIRM] / 256 + 2.0**-30 * G[:, 2]
    result = so.lstsq(design(X), B)
    assert result.converged
    np.testing.assert_allclose(2.0**-30 * result.x[-1], fit(G, B)[0][2], rtol=1e-3)


def test_a_factor_that_cannot_resolve_them_makes_way():
    result = so.LeastSquares(design(powers(YEAR)), expected_solves=100).solve(B)
    assert result.converged and is_partialled(result)
    np.testing.assert_allclose(result.x[-1], fit(powers(YEAR - 2005), B)[0][-1], rtol=1e-6)
