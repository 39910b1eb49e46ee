"""Bad scaling, rank deficiency, ill-conditioning and dense rows, by every method."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from truth import (
    LSTSQ_METHODS,
    assert_truthful,
    dense,
    graph_laplacian,
    may_not_converge,
    norm,
    optimality,
    random_sparse,
    relative_error,
    ridge,
    rng,
    with_spectrum,
)

import sparseopt as so
from sparseopt import gallery

every_method = pytest.mark.parametrize("method", LSTSQ_METHODS)
GAUSSIAN, B = rng().standard_normal((200, 40)), rng(1).standard_normal(200)
NEARLY_SINGULAR = np.array([[1, 1, 2], [1, 2, 3], [3, 1, 4], [1, 2, 3 + 1e-8]])


def deficient(rows, cols, seed=0):
    """Sparse, with dependent and empty rows and columns."""
    core = random_sparse(rows - rows // 4, cols - cols // 4, 3 / min(rows, cols), seed)
    core = sparse.hstack(
        [core, core[:, : cols // 4 - 1] * 2 - core[:, 1 : cols // 4], core[:, :1] * 0]
    ).tocsr()
    return sparse.vstack([core, -3 * core[: rows // 4 - 1], core[:1] * 0]).tocsr()


@every_method
@pytest.mark.parametrize("unit", [1e8, 1e-8, 1e170, 1e-170])
def test_the_units_of_a_column_do_not_matter(method, unit):
    units = np.where(np.arange(40) == 7, unit, 1.0)
    result = so.lstsq(GAUSSIAN * units, B, method=method)
    assert result.converged and relative_error(result.x * units, ridge(GAUSSIAN, B)) < 1e-8


@pytest.mark.parametrize("unit", [1e8, 1e-8, 1e170])
@pytest.mark.parametrize("options", [{}, {"method": "lsqr"}, {"method": "cgls"}])
def test_nor_do_they_for_an_operator(unit, options):
    units = np.where(np.arange(40) == 7, unit, 1.0)
    result = so.lstsq(aslinearoperator(GAUSSIAN * units), B, **options)
    assert result.converged and relative_error(result.x * units, ridge(GAUSSIAN, B)) < 1e-8


@pytest.mark.parametrize("method", ["lsmr", "lsqr", "cgls"])
def test_without_a_preconditioner_bad_units_are_no_false_success(method):
    A = GAUSSIAN * np.where(np.arange(40) == 7, 1e8, 1.0)
    with may_not_converge():
        result = so.lstsq(A, B, method=method, preconditioner=None)
    assert result.converged == (optimality(A, B, result.x) <= 1e-10)
    assert relative_error(A @ result.x, GAUSSIAN @ ridge(GAUSSIAN, B)) < 1e-6


@every_method
@pytest.mark.parametrize(
    "scales", [(1e-15, 1e-15), (1e200, 1e200), (1e-200, 1e-200), (1e150, 1e-100), (1, 1e300)]
)
@pytest.mark.parametrize("damp", [0.0, 2.0])
@pytest.mark.parametrize("wide", [False, True])
def test_any_overall_scale(method, scales, damp, wide):
    A, b = (GAUSSIAN.T, B[:40]) if wide else (GAUSSIAN, B)
    result = so.lstsq(A * scales[0], b * scales[1], damp=damp * scales[0], method=method)
    expected = ridge(A, b, damp)
    assert result.converged and relative_error(result.x * (scales[0] / scales[1]), expected) < 1e-8
    assert result.residual_norm / scales[1] == pytest.approx(norm(b - A @ expected), abs=1e-8)


@every_method
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_at_the_ends_of_its_range(method, scale):
    result = so.lstsq(np.float32(GAUSSIAN * scale), np.float32(B * scale), method=method)
    assert result.converged and relative_error(result.x, ridge(GAUSSIAN, B)) < 1e-3


@every_method
@pytest.mark.parametrize("size", [1.0, 1e9, 1e300])
@pytest.mark.parametrize("wide", [False, True])
def test_x0_never_changes_the_problem(method, size, wide):
    A, b = (GAUSSIAN.T, B[:40]) if wide else (GAUSSIAN, B)
    for damp in (0.0, 3.0):
        result = so.lstsq(A, b, damp=damp, x0=np.full(A.shape[1], size), method=method)
        assert result.converged and relative_error(result.x, ridge(A, b, damp)) < 1e-7


@every_method
@pytest.mark.parametrize("shape", [(24, 12), (12, 24), (900, 400), (400, 900), (400, 400)])
def test_rank_deficiency(method, shape, backends):
    A, b = deficient(*shape), rng(2).standard_normal(shape[0])
    expected = ridge(A, b)
    least = so.lstsq(A, b, method=method, min_norm=True)
    assert least.converged and relative_error(least.x, expected) < 1e-6
    anyone = so.lstsq(A, b, method=method, min_norm=False)
    assert anyone.converged and relative_error(A @ anyone.x, A @ expected) < 1e-6
    assert norm(anyone.x) < 100 * norm(expected) and "rank deficient" in anyone.message


@every_method
@pytest.mark.parametrize("unit", [1e3, 1e6, 1e-8])
@pytest.mark.parametrize("shape", [(120, 60), (60, 120)])
def test_minimum_norm_with_uneven_columns(method, unit, shape):
    A = dense(deficient(*shape)) * np.where(np.arange(shape[1]) == 3, unit, 1.0)
    b = rng(2).standard_normal(shape[0])
    result = so.lstsq(A, b, method=method, min_norm=True)
    assert result.converged and relative_error(result.x, ridge(A, b)) < 1e-6


def word_counts(rows, cols, per_row, seed):
    """Wide through its rare words, with a tenth of the rows repeated."""
    frequencies = 1 / np.arange(3, cols + 3)
    words = rng(seed).choice(cols, rows * per_row, p=frequencies / frequencies.sum())
    places = np.repeat(np.arange(rows), per_row), words
    return sparse.csr_array((np.ones(len(words)), places), (rows, cols))[np.r_[:rows, : rows // 10]]


@pytest.mark.parametrize("method", ["auto", "cholesky"])
@pytest.mark.parametrize("damp", [0.0, 1e-2, 1.0])
@pytest.mark.parametrize("start", [None, 1.0, 1e4])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_matrix_that_is_wide_by_rare_columns_factors_their_product(method, damp, start, seed):
    A = word_counts(400, 900, 6, seed)
    A.data *= 10 ** rng(seed).uniform(-seed / 2, 0, A.nnz)
    b, x0 = rng(2).standard_normal(440), start and np.full(900, start)
    result = so.lstsq(A, b, damp=damp, x0=x0, method=method)
    assert "A A'" not in str(result.plan) and (method == "auto" or "A'A" in str(result.plan))
    assert result.converged and relative_error(result.x, ridge(dense(A), b, damp)) < 1e-9


@pytest.mark.parametrize("rtol", [None, 1e-16])
@pytest.mark.parametrize("share", [1.0, 1e-5])
def test_polishing_a_projection_keeps_the_least_norm(rtol, share):
    A, b = word_counts(300, 700, 5, 3), rng().standard_normal(330)
    b -= (1 - share) * (A @ ridge(dense(A), b))  # leaves little that A can fit
    result = so.lstsq(A, b, method="cholesky", rtol=rtol)
    assert "Formed A'A" in str(result.plan) and "Projected" in str(result.plan)
    assert result.converged and relative_error(result.x, ridge(dense(A), b)) < 1e-12 / share


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr"])
@pytest.mark.parametrize("damp", [1e-13, 1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("size", [(20, 40, 3), (120, 300, 2), (400, 900, 6)])
@pytest.mark.parametrize("tall", [False, True])
def test_slight_damping_leaves_no_error_along_null_directions(method, damp, size, tall):
    A = word_counts(*size, 0).T.tocsr() if tall else word_counts(*size, 0)
    b = rng(1).standard_normal(A.shape[0])
    U, s, Vt = np.linalg.svd(dense(A), full_matrices=False)
    expected = ((b @ U) * (s > 1e-13) * s / (s * s + damp * damp)) @ Vt
    result = so.lstsq(A, b, damp=damp, min_norm=True, method=method)
    assert result.converged and relative_error(result.x, expected) < 1e-7


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr"])
@pytest.mark.parametrize("damp", [1e-8, 1e-7, 1e-6, 1e-5, 1e-4])
def test_slight_damping_with_uneven_columns_and_a_large_residual(method, damp):
    """Below these, the damping is near the cut, where sparse QR may stall."""
    A = gallery.panel(400, mobility="local")[0]
    A = sparse.hstack([A, 30 * rng().standard_normal((3200, 2))], "csr")
    b = rng(1).standard_normal(3200)
    values, V = np.linalg.eigh(dense(A.T @ A))
    expected = V @ ((b @ A @ V) / np.where(values > 1e-7, values + damp * damp, np.inf))
    result = so.lstsq(A, b, damp=damp, min_norm=True, method=method)
    assert result.converged and relative_error(result.x, expected) < 1e-7


def test_minimum_norm_of_an_operator():
    A, b = deficient(90, 200) @ sparse.diags_array(np.geomspace(1, 30, 200)), B[:90]
    assert relative_error(so.lstsq(aslinearoperator(A), b).x, ridge(A, b)) < 1e-6


@pytest.mark.parametrize("method", ["auto", "cholesky", "lsmr"])
def test_minimum_norm_of_a_large_gradient_field_has_zero_mean(method):
    A, b = gallery.gradient_2d(70)
    x = so.lstsq(A, b, method=method, min_norm=True).x
    assert optimality(A, b, x) <= 1e-10 and abs(x.sum()) / 70 < 1e-7 * norm(x)


@every_method
def test_a_blown_up_start_is_not_accepted(method):
    A, b = gallery.gradient_2d(12)
    result = so.lstsq(A, b, x0=np.full(144, 1e11), method=method)
    assert result.converged and optimality(A, b, result.x) <= 1e-10


@pytest.mark.parametrize("method", ["auto", "qr"])
@pytest.mark.parametrize("copies", [1, 40, 5000])
@pytest.mark.parametrize("shuffled", [False, True])
def test_what_the_normal_equations_cannot_resolve(method, copies, shuffled, backends):
    A = sparse.csr_array(sparse.block_diag([sparse.csr_array(NEARLY_SINGULAR)] * copies))
    x = np.tile([3.0, 4, 5], copies)
    if shuffled:
        order = rng().permutation(3 * copies)
        A, x = A[:, order], x[order]
    result = so.lstsq(A, A @ x, method=method)
    assert (
        result.converged and abs(result.x - x).max() < 5e-6 and relative_error(result.x, x) < 1e-6
    )


def test_one_bad_block_among_good_ones_is_noticed(backends):
    grid, _ = gallery.gradient_2d(60)
    A = sparse.block_diag([grid[:, 1:], sparse.csr_array(NEARLY_SINGULAR)]).tocsr()
    x = np.concatenate([rng().standard_normal(3599), [3, 4, 5]])
    assert abs(so.lstsq(A, A @ x).x - x).max() < 1e-5


@pytest.mark.parametrize("method", ["auto", "qr"])
@pytest.mark.parametrize("condition", [1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("copies", [1, 300])
def test_the_error_is_that_of_a_stable_method(method, condition, copies, backends):
    blocks = [
        with_spectrum(12, 6, np.geomspace(1, 1 / condition, 6), seed) for seed in range(copies)
    ]
    A, x = (
        sparse.block_diag([sparse.csr_array(each) for each in blocks], format="csr"),
        rng().standard_normal(6 * copies),
    )
    result = so.lstsq(A, A @ x, method=method)
    assert result.converged and relative_error(result.x, x) < max(1e-9, 2e-15 * condition)


@pytest.mark.parametrize("method", ["cholesky", "lsmr", "lsqr", "cgls"])
def test_other_methods_are_right_or_say_that_they_may_not_be(method):
    b = NEARLY_SINGULAR @ [3, 4, 5]
    with may_not_converge():
        result = so.lstsq(NEARLY_SINGULAR, b, method=method)
    assert_truthful(result, NEARLY_SINGULAR, b)
    assert abs(result.x - [3, 4, 5]).max() < 1e-4 or "qr" in result.message


@pytest.mark.parametrize(
    "options", [{}, {"method": "cholesky"}, {"method": "lsmr", "preconditioner": "ichol"}]
)
@pytest.mark.parametrize("wide", [False, True])
def test_dense_rows_never_give_a_dense_product(options, wide, backends):
    A, b = gallery.gradient_dense_rows(100)
    if wide:
        A, b = A.T.tocsr(), b[:10_000]
    result = so.lstsq(A, b, memory_limit=1e8, **options)
    assert result.converged and optimality(A, b, result.x) <= 1e-10
    assert result.plan.estimates["entries"] < 200_000
    if not (wide and "preconditioner" in options):  # that one factors A'A, which has no dense row
        assert result.plan.estimates["dense_rows"] == 5 and result.iterations < 300


@every_method
def test_columns_that_only_dense_rows_touch(method, backends):
    top = sparse.hstack([random_sparse(900, 295, 0.004), sparse.csr_array((900, 5))])
    A, b = sparse.vstack([top, rng().standard_normal((3, 300))]), rng(1).standard_normal(903)
    result = so.lstsq(A, b, method=method, min_norm=True)
    assert result.converged and relative_error(result.x, ridge(A, b)) < 1e-6


@every_method
@pytest.mark.parametrize("damp", [0.0, 1.0])
@pytest.mark.parametrize(
    ("A", "b"),
    [
        (GAUSSIAN, np.zeros(200)),
        (np.array([[1.0, 2], [1, 2], [0, 0]]), np.array([1.0, -1, 5])),
        (np.zeros((3, 2)), np.ones(3)),
        (np.zeros((2, 3)), np.ones(2)),
        (np.zeros((0, 3)), np.zeros(0)),
        (np.zeros((3, 0)), np.ones(3)),
        (np.zeros((0, 0)), np.zeros(0)),
    ],
    ids=["b = 0", "A'b = 0", "A = 0", "wide A = 0", "no rows", "no columns", "nothing"],
)
def test_problems_whose_answer_is_zero(method, damp, A, b):
    for matrix in (A, sparse.csr_array(A)):
        result = so.lstsq(matrix, b, method=method, damp=damp)
        assert result.converged and np.array_equal(result.x, np.zeros(A.shape[1]))
        assert result.residual_norm == pytest.approx(np.linalg.norm(b))


def test_cholesky_with_dependent_rows_in_mixed_units():
    rows = random_sparse(350, 1200, 0.015)
    stack = sparse.vstack([rows, random_sparse(60, 350, 0.03, seed=1) @ rows])
    A = sparse.diags_array(10 ** rng().uniform(-2, 2, 410)) @ stack
    b = A @ np.ones(1200)
    assert relative_error(so.lstsq(A, b, method="cholesky").x, ridge(A, b)) < 1e-6


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_a_unique_minimiser_needs_no_projection(wrap, damp):
    A = random_sparse(1200, 400, 0.02) @ sparse.diags_array(10 ** rng().uniform(-2, 2, 400))
    b = rng(1).standard_normal(1200)
    result = so.lstsq(wrap(A), b, damp=damp, method="lsmr", min_norm=True)
    assert result.iterations < 400
    assert relative_error(result.x, ridge(A, b, damp)) < 1e-6


def test_rounding_at_a_hub_is_not_taken_for_a_stall():
    size = 2000
    popularity = 1 / np.arange(1, size + 1)
    edges = rng().choice(size, (2, 8 * size), p=popularity / popularity.sum())
    for shift in np.geomspace(1e-3, 1e-5, 150):
        A = graph_laplacian(edges, size, shift)
        result = so.solve(A, np.ones(size), method="cg", preconditioner="jacobi", threads=1)
        assert result.converged and relative_error(result.x, np.full(size, 1 / shift)) < 1e-7


def test_the_sums_of_long_rows_count_as_rounding_error():
    size = 3000
    A = sparse.vstack([sparse.eye_array(size)] * 2 + [100 * rng().random((5, size))], "csr")
    b = A @ np.ones(size) + 1e-4 * rng(1).standard_normal(A.shape[0])
    result = so.lstsq(A, b)
    assert result.converged and result.method == "cholesky" and "rounding" in result.message
    assert_truthful(result, A, b)
    # By Woodbury's formula, for the small correction to the ones.
    C, r = A[2 * size :].toarray(), b - A @ np.ones(size)
    mean = (r[:size] + r[size : 2 * size]) / 2
    move = mean + C.T @ np.linalg.solve(2 * np.eye(5) + C @ C.T, r[2 * size :] - C @ mean)
    assert abs(result.x - 1 - move).max() < 1e-11
