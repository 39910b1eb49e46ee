"""Groups of columns that lie in the same rows, against dense LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import assert_truthful, compressed, dense, dummies, relative_error, rng

import sparseopt as so
from perf.groups import bundle
from sparseopt._dispatch import groups
from sparseopt._ext.nesting import Nesting
from sparseopt._input import arguments
from sparseopt._problems.least_squares import LeastSquaresProblem
from sparseopt._routes.column_groups import column_groups
from sparseopt._routes.group_absorption import GroupAbsorption


def slopes(levels, X):
    """A column for each level and column of X, with a level's columns side by side."""
    rows, size = X.shape
    columns = (levels[:, None] * size + np.arange(size)).ravel()
    A = sparse.csr_array((X.ravel(), columns, size * np.arange(rows + 1)))
    A.eliminate_zeros()
    return A


def problem_of(A, damp=0.0, index=np.int32):
    return LeastSquaresProblem(compressed(A, index), damp, arguments.resources(2, None))


def two_kinds(seed, size, other_size, rows=240):
    """Shuffled columns: 12 groups of `size`, some rows without one, and 4 of `other_size`."""
    random = rng(seed)
    E = slopes(random.permutation(rows) % 13, 3 + random.standard_normal((rows, size)))[:, size:]
    B = slopes(random.permutation(rows) % 4, 3 + random.standard_normal((rows, other_size)))
    labels = np.concatenate([np.arange(12).repeat(size), 12 + np.arange(4).repeat(other_size)])
    order = random.permutation(len(labels))
    labels = labels[order]
    leaders = np.unique(labels, return_index=True)[1][labels].astype(np.int32)
    A = sparse.hstack([E, B], "csr")[:, order].sorted_indices()
    return A, leaders, np.flatnonzero(labels < 12)


@given(
    seed=st.integers(0, 1000),
    size=st.integers(1, 8),
    other_size=st.integers(1, 12),
    damp=st.sampled_from([0.0, 0.7]),
    index=st.sampled_from([np.int32, np.int64]),
)
def test_the_schur_complement_is_the_dense_one(seed, size, other_size, damp, index):
    A, leaders, members = two_kinds(seed, size, other_size)
    schur = GroupAbsorption(problem_of(A, damp, index), leaders, members)
    gram = dense(A.T @ A) + damp**2 * np.eye(A.shape[1])
    basis = np.delete(np.eye(A.shape[1]), members, axis=1)
    basis[members] = -np.linalg.solve(gram[np.ix_(members, members)], gram[members] @ basis)
    expected = basis.T @ gram @ basis
    x, gradient = rng(seed).standard_normal(len(expected)), rng(seed).standard_normal(len(gram))
    close = dict(rtol=0, atol=1e-10)
    np.testing.assert_allclose(schur.matrix.multiply(x), expected @ x, **close)
    np.testing.assert_allclose(schur.diagonal, expected.diagonal(), **close)
    np.testing.assert_allclose(schur.completed(x), basis @ x, **close)
    levels, left = schur.reduced(gradient)
    np.testing.assert_allclose(left, gradient @ basis, **close)
    own = gram[np.ix_(schur.levels, schur.levels)]
    np.testing.assert_allclose(own @ levels, gradient[schur.levels], **close)


@pytest.mark.parametrize("damp", [0.0, 0.01])
def test_the_blocks_invert_those_of_the_schur_complement(damp):
    random, rows = rng(), 3000
    E = slopes(np.arange(rows) // 10, random.standard_normal((rows, 2)))
    B = slopes(random.integers(20, size=rows), 30 + random.standard_normal((rows, 5)))
    A = sparse.hstack([E, B], "csr")
    problem = problem_of(A, damp)
    leaders = Nesting(problem.matrix, 2).leaders()
    schur = GroupAbsorption(problem, leaders, np.arange(600))
    M = column_groups(problem, schur, leaders, always=False).beside(schur.jacobi.entries)
    gram = dense(A.T @ A) + damp**2 * np.eye(700)
    S = gram[600:, 600:] - gram[600:, :600] @ np.linalg.solve(gram[:600, :600], gram[:600, 600:])
    r = random.standard_normal(100)
    blocks = S * np.kron(np.eye(20), np.ones((5, 5)))
    assert relative_error(M.multiply(r), np.linalg.solve(blocks, r)) < 1e-9


@pytest.mark.parametrize("threads", [1, 2])
def test_groups_are_found_despite_zeros_and_rows_of_one_entry(threads):
    random, rows = rng(), 40_000
    X = random.standard_normal((rows, 3))
    X[::2, 0] = X[1::2, 1] = 0
    A = sparse.hstack([slopes(np.arange(rows) // 8, X), dummies(np.arange(rows) % 7)])
    A = sparse.vstack([A, sparse.eye_array(A.shape[1])], "csr")
    nesting = Nesting(compressed(A), threads)
    leaders = nesting.leaders()
    np.testing.assert_array_equal(leaders[:-7], np.arange(2, 15_000, 3).repeat(3))
    is_member = nesting.in_shortest_groups(leaders, np.ones(len(leaders), bool))
    np.testing.assert_array_equal(np.flatnonzero(is_member), np.arange(15_000))


@given(seed=st.integers(0, 1000), density=st.floats(0.005, 0.2))
def test_no_row_has_two_of_the_shortest_groups(seed, density):
    A = sparse.random_array((150, 60), density=density, rng=rng(seed), format="csr")
    nesting = Nesting(compressed(A), 1)
    leaders = nesting.leaders()
    np.testing.assert_array_equal(leaders[leaders], leaders)
    sizes = np.bincount(leaders, minlength=60)
    is_member = nesting.in_shortest_groups(leaders, sizes <= 2)
    assert np.all(sizes[leaders[is_member]] <= 2)
    for row in np.split(A.indices, A.indptr[1:-1]):
        assert len(set(leaders[row[is_member[row]]])) <= 1


WORKERS, YEARS, FIRMS = 4000, 12, 500
ROWS = WORKERS * YEARS
WORKER = np.arange(ROWS) // YEARS


@pytest.fixture
def any_size(monkeypatch):
    """Dense truth needs a remainder that would otherwise be left to Cholesky."""
    monkeypatch.setattr(groups, "_LOOK_FROM", 0)
    monkeypatch.setattr(groups, "_CHEAP_REMAINDER", 0)


def ages(degree, origin=40.0):
    return np.vander(origin + 10 * rng(1).random(ROWS), degree + 1, increasing=True)


def firms(local=False):
    spell = np.cumsum((rng(2).random(ROWS) < 0.3) | (np.arange(ROWS) % YEARS == 0))
    jump = rng(3).integers(4 if local else FIRMS, size=ROWS + 1)[spell]
    return (WORKER * FIRMS // WORKERS + jump) % FIRMS


def fitted(X, B, b):
    """By projecting out each worker's own columns (Frisch and Waugh)."""
    U, values, _ = np.linalg.svd(X.reshape(WORKERS, YEARS, -1), full_matrices=False)
    Q = slopes(WORKER, (U * (values > 1e-14 * values[:, :1])[:, None]).reshape(ROWS, -1))
    Z = sparse.csr_array(B - Q @ (Q.T @ B))
    Z = Z @ sparse.diags_array(1 / np.maximum(sparse.linalg.norm(B, axis=0), 1))
    r, inverse = b - Q @ (Q.T @ b), np.linalg.pinv(dense(Z.T @ Z), 1e-13, hermitian=True)
    for _ in range(3):
        r = r - Z @ (inverse @ (Z.T @ r))
    return b - r


def solved(X, B, expected_plan, shuffle=False, tolerance=1e-7):
    A, b = sparse.hstack([slopes(WORKER, X), B], "csr"), rng(4).standard_normal(ROWS)
    rows, columns = (rng(5).permutation(n) if shuffle else np.arange(n) for n in A.shape)
    result = so.lstsq(A[rows][:, columns], b[rows])
    assert result.converged and expected_plan in str(result.plan)
    assert_truthful(result, A[rows][:, columns], b[rows])
    assert relative_error(A[:, columns] @ result.x, fitted(X, B, b)) < tolerance
    return result


@pytest.mark.usefixtures("any_size")
class TestWholeSolves:
    @pytest.mark.parametrize("shuffle", [False, True])
    def test_workers_with_their_own_curves_take_few_steps(self, shuffle):
        result = solved(ages(2), dummies(firms()), "groups are eliminated", shuffle)
        assert result.method == "cgls" and result.iterations < 60

    def test_firms_with_trends_in_calendar_years_take_few_steps(self):
        B = slopes(firms(), ages(1, 2000.0))
        result = solved(ages(0), B, "exact blocks for 500 columns")
        assert result.method == "cgls" and result.iterations < 60

    def test_a_slow_network_is_still_factored(self):
        result = solved(ages(2), dummies(firms(local=True)), "500 levels, once 12,000 columns")
        assert result.method == "cgls" and result.iterations < 60

    def test_covariates_are_served_too(self):
        covariates = sparse.csr_array(rng(6).standard_normal((ROWS, 3)))
        B = sparse.hstack([dummies(firms()), covariates], "csr")
        assert solved(ages(2), B, "groups are eliminated").method == "cgls"

    def test_dependent_columns_in_a_group_leave_x_moderate(self):
        X, Y = ages(2), ages(1, 2000.0)
        X[WORKER % 5 == 0] = X[0]
        X[WORKER % 5 == 1, 2] = X[WORKER % 5 == 1, 1] / 3
        Y[firms() % 3 == 0] = Y[0]
        result = solved(X, slopes(firms(), Y), "groups are eliminated")
        assert result.method == "cgls" and abs(result.x).max() < 1e4

    @pytest.mark.parametrize("closeness", [1e-6, 1e-8])
    @pytest.mark.parametrize(("eliminated", "mean"), [(False, 0), (False, 200), (True, 200)])
    def test_nearly_dependent_columns_get_the_accuracy_of_qr(self, closeness, eliminated, mean):
        X, Y = ages(2), np.column_stack([np.ones(ROWS), mean + rng(7).standard_normal(ROWS)])
        Z, rows = (X, WORKER == 7) if eliminated else (Y, firms() == 7)
        Z[rows, 1] = 1 + closeness * rng(8).standard_normal(rows.sum())
        A = sparse.hstack([slopes(WORKER, X), slopes(firms(), Y)], "csr")[:, :-2]
        x = rng(9).standard_normal(A.shape[1])
        result = so.lstsq(A, A @ x)
        assert "groups are eliminated" in str(result.plan)
        assert result.converged and abs(result.x - x).max() < 1e-12 / closeness

    @pytest.mark.parametrize("count", [1, 3])
    def test_a_covariate_that_the_groups_nearly_explain_gets_the_accuracy_of_qr(self, count):
        E, Z = slopes(WORKER, ages(2)), rng(6).standard_normal((ROWS, count))
        explained = E @ (rng(7).standard_normal((WORKERS, 3)) / [1, 45, 2000]).ravel()
        Z[:, -1] = explained + Z[:, :-1].sum(axis=1) + 1e-7 * Z[:, -1]
        A = sparse.hstack([E, dummies(firms())[:, 1:], sparse.csr_array(Z)], "csr")
        x = rng(9).standard_normal(A.shape[1]) / sparse.linalg.norm(A, axis=0)
        result = so.lstsq(A, A @ x)
        assert "groups are eliminated" in str(result.plan)
        assert result.converged and relative_error(result.x[-count:], x[-count:]) < 1e-5

    def test_so_does_a_sparse_column_that_they_nearly_explain(self):
        X = ages(2)
        column = (WORKER < 200) * X[:, 1] * (1 + 1e-8 * rng(6).standard_normal(ROWS))
        B = sparse.hstack([dummies(firms())[:, 1:], sparse.csr_array(column[:, None])])
        A = sparse.hstack([slopes(WORKER, X), B], "csr")
        x = rng(9).standard_normal(A.shape[1])
        result = so.lstsq(A, A @ x)
        assert "groups are eliminated" in str(result.plan)
        assert result.converged and result.x[-1] == pytest.approx(x[-1], rel=1e-4)

    def test_float32_keeps_a_moderate_x_beside_groups_that_only_rounding_resolves(self):
        X = np.column_stack([np.ones(ROWS), 3 + rng(6).standard_normal((ROWS, 2))])
        X[WORKER % 50 == 0, 1] = 1 + 3e-7 * X[WORKER % 50 == 0, 1]
        A = sparse.hstack([slopes(WORKER, X), dummies(firms())], "csr").astype(np.float32)
        b = rng(4).standard_normal(ROWS).astype(np.float32)
        result = so.lstsq(A, b)
        assert result.converged and abs(result.x).max() < 1e3
        assert_truthful(result, A, b)

    @pytest.mark.parametrize("options", [{"damp": 0.05}, {"min_norm": True}])
    def test_a_unique_answer_is_that_of_cholesky(self, options):
        A = sparse.hstack([slopes(WORKER, ages(2) / [1, 45, 2000]), dummies(firms())], "csr")
        b = rng(4).standard_normal((ROWS, 2))
        result = so.lstsq(A, b, **options)
        assert result.converged and "groups are eliminated" in str(result.plan)
        assert relative_error(result.x, so.lstsq(A, b, method="cholesky", **options).x) < 1e-6

    def test_a_slight_ridge_is_met_along_the_common_shift(self):
        E, F = slopes(WORKER, ages(2, -5.0) / [1, 3, 10]), dummies(firms())
        A, b = sparse.hstack([E, F], "csr"), rng(4).standard_normal(ROWS)
        result = so.lstsq(A, b, damp=1e-4)
        assert result.converged and "groups are eliminated" in str(result.plan)
        # A ridge's answer is orthogonal to the null vector (1 for workers, -1 for firms).
        assert abs(result.x[:-FIRMS:3].sum() - result.x[-FIRMS:].sum()) < 1e-4


@pytest.mark.parametrize(("view", "is_eliminated"), [(0.01, False), (1.0, True)])
def test_a_chain_of_cameras_is_left_to_cholesky(view, is_eliminated):
    A, b = bundle(0.25, view)
    result = so.lstsq(A, b)
    assert ("groups are eliminated" in str(result.plan)) == is_eliminated
    assert result.converged
    assert_truthful(result, A, b)
