"""The elimination of a fixed effect, against dense Schur complements and dense LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import lsqr
from truth import compressed, dense, dummies, optimality, random_sparse, rng, schur_complement

import sparseopt as so
from sparseopt import gallery
from sparseopt._ext.effects import Effects
from sparseopt._input import arguments
from sparseopt._matrix import Symmetric
from sparseopt._preconditioners.null_vectors import without_null_vectors
from sparseopt._problems.least_squares import LeastSquaresProblem
from sparseopt._routes.absorption import Absorption
from sparseopt._routes.dense_block import DenseBlock
from sparseopt._routes.network import Network
from sparseopt._routes.regression import Absorbing

ELIMINATED = "levels is eliminated"


def panel(mobility, workers=8000):
    return gallery.panel(workers, mobility=mobility)


@pytest.fixture
def dear_steps(monkeypatch):
    """Networks are factored as early as if every step read all the rows."""
    monkeypatch.setattr(Absorbing, "step_share", 1.0)


def assert_same_fit(A, b, result, **options):
    assert result.converged and ELIMINATED in str(result.plan)
    exact = so.lstsq(A, b, method="cholesky", **options)
    np.testing.assert_allclose(A @ result.x, A @ exact.x, atol=1e-6 * np.abs(b).max())


@given(st.integers(0, 999), st.sampled_from([np.int32, np.int64]))
def test_the_widest_range_of_disjoint_columns_is_found(seed, index):
    A = random_sparse(6, 14, 0.2, seed=seed).sorted_indices()
    pattern = dense(A) != 0
    ranges = [range(lo, hi) for hi in range(15) for lo in range(hi + 1)]
    effects = [each for each in ranges if pattern[:, list(each)].sum(axis=1).max() <= 1]
    for found in Effects(compressed(A, index), 1).largest(16):
        assert found in effects and len(found) == max(map(len, effects))
        effects = [each for each in effects if not set(each) & set(found)]


@given(
    st.sampled_from([300, 300, 300, 21_000]),
    st.integers(1, 6),
    st.integers(0, 3),
    st.sampled_from(["ones", "weighted", "any"]),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([np.int32, np.int64]),
    st.booleans(),
    st.integers(0, 999),
)
def test_the_schur_complement_is_exact(rows, others, covariates, values, damp, index, uneven, seed):
    random = rng(seed)
    blocks = [dummies(random.permutation(rows) % 8)[:, 1:] for _ in range(others)]
    place = random.integers(others + 1)
    blocks.insert(place, dummies(random.permutation(rows) % 41)[:, 1:])  # some rows have no level
    if uneven:
        blocks.append(sparse.csr_array(1.0 * (random.random((rows, 30)) < 0.05)))
    A = sparse.hstack([sparse.csr_array(random.random((rows, covariates))), *blocks], "csr")
    if values == "weighted":
        A = A.multiply(random.random((rows, 1)) + 0.5).tocsr()
    elif values == "any":
        A.data = random.standard_normal(A.nnz)
    problem = LeastSquaresProblem(compressed(A, index), damp, arguments.resources(2, None))
    effect, columns = range(covariates + 7 * place, covariates + 7 * place + 40), range(A.shape[1])
    block = DenseBlock(problem, [*range(covariates)], effect, columns, 2) if covariates else None
    absorption = Absorption(problem, effect, block)

    schur, basis = schur_complement(A, damp, effect, block)
    x, gradient = random.standard_normal(len(schur)), random.standard_normal(A.shape[1])
    close = dict(rtol=0, atol=1e-12 * rows)
    np.testing.assert_allclose(absorption.matrix.multiply(x), schur @ x, **close)
    np.testing.assert_allclose(absorption.diagonal, schur.diagonal(), **close)
    np.testing.assert_allclose(absorption.completed(x), basis @ x, **close)
    np.testing.assert_allclose(absorption.reduced(gradient)[1], gradient @ basis, **close)
    second, first = slice(covariates, covariates + 7), covariates + 40 * (place == 0)
    network = Network(absorption, absorption.places(range(first, first + 7)), problem.resources)
    np.testing.assert_allclose(
        dense(network.matrix.full.to_scipy()), schur[second, second], **close
    )


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_connected_panel_takes_half_of_the_steps_of_jacobi(shuffled):
    A, b = panel("global")
    order = rng().permutation(len(b)) if shuffled else slice(None)
    result = so.lstsq(A[order], b[order])
    assert_same_fit(A, b, result)
    assert result.preconditioner == "jacobi"
    assert 2 * result.iterations < so.lstsq(A, b, preconditioner="jacobi").iterations


@pytest.mark.parametrize("options", [{}, {"damp": 0.01}, {"weights": 0.1 + rng().random(64_000)}])
def test_a_weakly_connected_panel_factors_only_its_firms(options):
    A, b = panel("local")
    result = so.lstsq(A, b, **options)
    assert_same_fit(A, b, result, **options)
    assert "for 800 levels" in str(result.plan) and "Formed A'A" not in str(result.plan)
    assert result.iterations < 30 and np.abs(result.x).max() < 1e3


@pytest.mark.parametrize("covariates", [0, 3])
@pytest.mark.parametrize("mobility", ["global", "local"])
def test_float32_is_eliminated_too(mobility, covariates):
    A, b = panel(mobility)
    A = sparse.hstack([A, sparse.csr_array(rng().random((len(b), covariates)))], "csr", np.float32)
    result = so.lstsq(A, b := b.astype(np.float32))
    assert result.converged and ELIMINATED in str(result.plan) and result.x.dtype == np.float32
    assert optimality(*(each.astype(np.float64) for each in (A, b, result.x))) <= 1e-5


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("mobility", ["global", "local"])
def test_the_minimum_norm_of_a_panel(mobility, intercept):
    A, b = panel(mobility, 2500)
    A = sparse.hstack([A, np.ones((len(b), 1))], "csr") if intercept else A
    result = so.lstsq(A, b, min_norm=True)
    assert result.converged and ELIMINATED in str(result.plan)
    # The iterates of LSQR lie in the range of A'.
    expected = lsqr(A, b, atol=1e-14, btol=0, conlim=0, iter_lim=20_000)[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_minimum_norm_in_float32_with_a_covariate_that_the_effects_explain(seed):
    random, worker = rng(seed), np.arange(7200) // 12
    firm = random.integers(260, size=7200)
    effects = sparse.hstack([dummies(worker), dummies(firm)], "csr")
    exact = sparse.hstack([effects, (effects @ random.random(860))[:, None]], "csr")
    b = (exact @ random.standard_normal(861) + random.standard_normal(7200)).astype(np.float32)
    result = so.lstsq(exact.astype(np.float32), b, min_norm=True)
    expected = np.linalg.pinv(dense(exact.T @ exact), 1e-12, hermitian=True) @ (b @ exact)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_a_network_whose_factor_would_fill_is_factored_approximately():
    edges = gallery.gradient_3d(28)[0]
    A = sparse.hstack([dummies(np.arange(edges.nnz) // 2), dummies(edges.indices)])
    b, weights = rng().standard_normal(edges.nnz), 10 ** rng().uniform(-2, 2, edges.nnz // 2)
    result = so.lstsq(A, b, weights=(weights := weights.repeat(2)))
    assert "with randomized Cholesky" in str(result.plan)
    assert_same_fit(A, b, result, weights=weights)


def test_an_approximate_factor_leaves_x_moderate(dear_steps):
    random = rng()
    is_move = random.random(180_000) < 0.3
    is_move[::3] = True
    firm = random.integers(20_000, size=180_000)[np.cumsum(is_move) - 1]
    A = sparse.hstack([dummies(np.arange(180_000) // 3), dummies(firm)], "csr")
    result = so.lstsq(A, b := random.standard_normal(180_000), threads=1)
    assert "with randomized Cholesky" in str(result.plan) and result.iterations < 60
    assert optimality(A, b, result.x) <= 1e-10 and np.abs(result.x).max() < 20


def occupations(rows):
    """Eight years of each worker, who now and then moves on to the next of 200."""
    moves = np.cumsum(rng(3).random((rows // 8, 8)) < 0.1, axis=1)
    return dummies(((rng(4).integers(200, size=(rows // 8, 1)) + moves) % 200).ravel())


@pytest.mark.parametrize("options", [{}, {"damp": 0.01}, {"weights": 0.1 + rng().random(64_000)}])
@pytest.mark.parametrize("dropped", [0, 1])
@pytest.mark.parametrize("mobility", ["global", "local"])
def test_each_effect_that_slows_the_steps_is_factored(mobility, dropped, options):
    A, b = panel(mobility)
    A = sparse.hstack([occupations(len(b))[:, dropped:], A], "csr")
    result = so.lstsq(A, b, **options)
    assert_same_fit(A, b, result, **options)
    assert f"for {200 - dropped} levels" in str(result.plan) and "Formed" not in str(result.plan)
    assert ("for 800 levels" in str(result.plan)) == (mobility == "local")
    assert result.iterations < 70 and np.abs(result.x).max() < 1e3


@pytest.mark.parametrize("noise", [1e-8, 1e-4, 1.0])
@pytest.mark.parametrize("levels", [(1000,), (200, 200, 60)])
@pytest.mark.parametrize("seed", range(4))
def test_factored_networks_leave_x_moderate_in_every_solve(seed, levels, noise, dear_steps):
    random = rng(seed)
    effects = [dummies(np.arange(18_000) // 3)]
    for count in levels:
        moves = np.cumsum(random.random((6000, 3)) < 0.1, axis=1)
        effects.append(dummies(((random.integers(count, size=(6000, 1)) + moves) % count).ravel()))
    A = sparse.hstack([*effects, 100 + random.standard_normal((18_000, 1))], "csr")
    weights = np.exp(seed % 2 * 2 * random.standard_normal(18_000))
    b = A @ random.standard_normal(A.shape[1]) + noise * random.standard_normal(18_000)
    exact = so.lstsq(A, b, weights=weights, method="cholesky").x
    solver = so.LeastSquares(A, weights=weights)
    for result in solver.solve(b), solver.solve(b):
        assert result.converged and np.abs(result.x).max() < 100
        gap = A @ (result.x - exact)
        assert weights @ gap**2 <= 1e-9**2 * (weights @ b**2)
    assert "entries for" in str(result.plan)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_singular_network_is_inverted_without_magnifying_its_null_vectors(scaled):
    ring = 2 * np.eye(9) - np.roll(np.eye(9), 1, 0) - np.roll(np.eye(9), -1, 0)
    units = 10 ** (scaled * rng().uniform(-3, 3, 27))
    S = dense(sparse.block_diag([ring, 5 * ring, ring + np.eye(9)])) * units * units[:, None]
    matrix = Symmetric(compressed(sparse.csr_array(S)), S.diagonal().copy(), upper_only=False)
    root = np.sqrt(S.diagonal())
    unit = S / root / root[:, None]
    shifted = np.linalg.inv(unit + 1e-8 * np.eye(27)) / root / root[:, None]
    inverse = without_null_vectors(lambda r: shifted @ r, matrix, 1e-8)
    found = np.array([inverse(column) for column in np.diag(root)]) * root
    values, vectors = np.linalg.eigh(unit)
    expected = vectors / np.where(values > 1e-12, values, 1.0) @ vectors.T
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_factor_does_not_inherit_an_inflated_iterate(monkeypatch):
    A, b = panel("global")

    def stray(route, run, watch):
        run.best = run.move_to(1e8 * np.repeat([1.0, -1.0, 0.0], [8000, 800, 8]))
        return so.Status.STALLED

    monkeypatch.setattr(Absorbing, "attempt", stray)
    result = so.lstsq(A, b)
    assert result.method == "cholesky" and np.abs(result.x).max() < 100
    assert optimality(A, b, result.x) <= 1e-10


def test_an_effect_is_not_factored_for_its_ties_to_others():
    trait, noise = rng().random(60_000), 0.01 * rng(1).random((2, 60_000))
    tied = [
        dummies((size * (trait + each)).astype(int))
        for size, each in zip((90, 700), noise, strict=True)
    ]
    A = sparse.hstack([dummies(rng(2).integers(size, size=60_000)) for size in (9000, 2500)] + tied)
    result = so.lstsq(A, b := rng(3).standard_normal(60_000))
    assert optimality(A, b, result.x) <= 1e-10
    assert ELIMINATED in str(result.plan) and "entries for" not in str(result.plan)


def test_a_second_effect_without_movers_is_not_factored():
    A, b = panel("local")
    A = sparse.hstack([A, dummies(np.arange(len(b)) // 32)], "csr")  # households of four
    result = so.lstsq(A, b)
    assert_same_fit(A, b, result)
    assert "for 2,000 levels" not in str(result.plan)


def test_a_trend_for_each_level_is_no_obstacle():
    unit, year = np.divmod(np.arange(60_000), 10)
    trends = dummies(unit).multiply(2000.0 + year[:, None])
    A = sparse.hstack([dummies(unit), trends, dummies(rng().integers(0, 900, 60_000))], "csr")
    result = so.lstsq(A, b := rng(1).standard_normal(60_000))
    assert_same_fit(A, b, result)
    assert result.method == "cgls" and result.iterations < 40


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("side", ["noise", "explained by the effect", "consistent"])
@pytest.mark.parametrize("second", ["nested", "pairs of periods", "crossed"])
def test_nothing_grows_where_the_effect_leaves_only_rounding_errors(second, side, weighted):
    row, random = np.arange(120_000), rng()
    levels = {
        "nested": row // 60,
        "pairs of periods": row // 3 % 2 + row // 600 * 2,
        "crossed": row % 997,
    }[second]
    A = sparse.hstack([dummies(row // 6), dummies(levels)], "csr")
    b = {
        "noise": random.standard_normal(len(row)),
        "explained by the effect": random.standard_normal(len(row) // 6).repeat(6),
        "consistent": A @ random.standard_normal(A.shape[1]),
    }[side]
    if weighted:
        roots = 0.1 + random.random(len(row))
        A, b = A.multiply(roots[:, None]).tocsr(), b * roots
    result = so.lstsq(A, b, maxiter=500)
    assert result.converged and ELIMINATED in str(result.plan) and result.method == "cgls"
    assert optimality(A, b, result.x) <= 1e-10 and np.abs(result.x).max() < 100


def test_a_prepared_solver_keeps_its_factor_for_warm_starts_and_several_sides():
    A, b = panel("local", 30_000)
    solver = so.LeastSquares(A)
    first = solver.solve(b)
    both = solver.solve(np.column_stack([b**2, -b]), x0=first.x)
    assert_same_fit(A, b**2, both.columns[0])
    np.testing.assert_allclose(A @ both.x[:, 1], -A @ first.x, atol=1e-6)
    assert both.iterations < first.iterations


def test_each_iterate_that_a_callback_sees_has_its_levels_fitted():
    (A, b), seen = panel("global"), []
    so.lstsq(A, b, callback=seen.append)
    residuals = b[:, None] - A @ np.array(seen).T
    assert np.abs(A[:, :8000].T @ residuals).max() < 1e-11
    assert len(seen) > 8 and (np.diff(np.linalg.norm(residuals[:, :6], axis=0)) < 0).all()


@pytest.mark.parametrize("change", ["damp", "reference levels", "constraint", "ridge rows"])
def test_what_makes_the_effects_unique_costs_few_more_steps(change):
    A, b = panel("global")
    plain, cols, options = so.lstsq(A, b), A.shape[1], {}
    if change == "damp":
        options = {"damp": 1e-3}
    elif change == "reference levels":
        A = A[:, np.r_[:8000, 8001 : cols - 1]]
    else:
        extra = sparse.eye_array(1, cols) if change == "constraint" else sparse.eye_array(cols) / 99
        A, b = sparse.vstack([A, extra], "csr"), np.r_[b, np.zeros(extra.shape[0])]
    result = so.lstsq(A, b, **options)
    assert_same_fit(A, b, result, **options)
    assert len(result.routes) == 1 and result.iterations <= plain.iterations + 3
    assert optimality(A, b, result.x, options.get("damp", 0.0)) <= 1e-10


@given(st.integers(0, 999), st.integers(1, 14))
def test_the_columns_are_cut_into_the_fewest_effects(seed, most):
    A = random_sparse(6, 14, 0.2, seed=seed).sorted_indices()
    pattern, fewest = dense(A) != 0, [0]
    for end in range(1, 15):
        starts = [lo for lo in range(end) if pattern[:, lo:end].sum(axis=1).max() <= 1]
        fewest.append(1 + min(fewest[lo] for lo in starts))
    effects = Effects(compressed(A), 1).in_turn(most)
    assert len(effects) == (fewest[-1] if fewest[-1] <= most else 0)
    assert not effects or [column for each in effects for column in each] == list(range(14))
    assert all(pattern[:, list(each)].sum(axis=1).max() <= 1 for each in effects)


@pytest.mark.parametrize("mobility", ["global", "local"])
@pytest.mark.parametrize("options", [{}, {"weights": 0.1 + rng().random(64_000)}])
def test_rare_indicators_make_rows_uneven_but_the_effect_is_still_eliminated(mobility, options):
    A, b = panel(mobility)
    A = sparse.hstack([A, sparse.csr_array(1.0 * (rng(1).random((len(b), 20)) < 0.1))], "csr")
    result = so.lstsq(A, b, **options)
    assert_same_fit(A, b, result, **options)
    assert result.method == "cgls" and result.iterations < 30
