"""`sparseopt.linalg` beside `scipy.sparse.linalg`."""

import inspect
import warnings

import numpy as np
import pytest
import scipy.sparse.linalg as theirs
from scipy import sparse
from truth import dense, optimality, random_sparse, random_spd, relative_error, residual, ridge, rng

import sparseopt as so
import sparseopt.linalg as ours
from sparseopt import gallery

OURS = ["cg", "minres", "gmres", "lsqr", "lsmr", "spsolve", "factorized"]
TALL, B = random_sparse(900, 300, 0.02), rng(1).standard_normal(900)
SPD, C = random_spd(300, 0.02), rng(2).standard_normal(300)
POISSON = gallery.poisson_2d(30)
UNSYMMETRIC = sparse.csr_array(SPD + 0.5 * sparse.triu(SPD))


@pytest.fixture
def natively(monkeypatch):
    """Calls our function with SciPy's out of reach, so that nothing passes by delegation."""

    def call(name, *args, **options):
        with monkeypatch.context() as patch:
            patch.delattr(theirs, name)
            return getattr(ours, name)(*args, **options)

    return call


@pytest.mark.parametrize("name", OURS)
def test_signatures(name):
    mine, scipys = (
        inspect.signature(getattr(module, name)).parameters for module in (ours, theirs)
    )
    extra = ["M", "callback"] * (name in ("lsqr", "lsmr"))
    assert list(mine) == [*scipys, *extra]
    assert all(
        (mine[key].default, mine[key].kind) == (p.default, p.kind) for key, p in scipys.items()
    )
    assert all(mine[key].kind is inspect.Parameter.KEYWORD_ONLY for key in extra)


def test_every_other_name_is_scipys_own():
    assert sorted(ours.__all__) == sorted(set(theirs.__all__))
    assert all(
        getattr(ours, name) is getattr(theirs, name) for name in set(theirs.__all__) - set(OURS)
    )


FORMS = [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, dense, theirs.aslinearoperator]


@pytest.mark.parametrize("name", ["cg", "minres", "gmres"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"x0": np.ones(300)},
        {"maxiter": 3},
        {"M": sparse.diags_array(1 / SPD.diagonal()), "x0": "Mb"},
    ],
    ids=["plain", "x0", "maxiter", "M"],
)
def test_square_solvers_take_scipys_steps(natively, name, form, dtype, options):
    A, b = form((UNSYMMETRIC if name == "gmres" else SPD).astype(dtype)), C.astype(dtype)[:, None]
    options = options | ({"callback_type": "pr_norm"} if name == "gmres" else {})
    if "M" in options:
        options["M"] = options["M"].astype(dtype)
    mine, scipys = [], []
    if name == "minres" and dtype is np.float32:
        pytest.skip("handed to SciPy")
    x, info = natively(name, A, b, callback=lambda v: mine.append(np.copy(v)), **options)
    expected, code = getattr(theirs, name)(
        A, b, callback=lambda v: scipys.append(np.copy(v)), **options
    )
    assert (info, x.shape, x.dtype) == (code, expected.shape, dtype)
    assert abs(len(mine) - len(scipys)) <= 1
    assert relative_error(x, expected) < (1e-3 if dtype is np.float32 else 1e-5)
    assert relative_error(np.array(mine[:3]), np.array(scipys[:3])) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "lsqr", "lsmr"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_iteration_counts_on_larger_problems(natively, name, tolerance):
    if name in ("lsqr", "lsmr"):
        problem, options = gallery.gradient_2d(40), {"atol": tolerance, "btol": tolerance}
        counts = [
            natively(name, *problem, **options)[2],
            getattr(theirs, name)(*problem, **options)[2],
        ]
    else:
        A = gallery.poisson_3d(30) + 0.05 * sparse.eye_array(27_000)
        b, options = rng().standard_normal(27_000), {"rtol": tolerance}
        options |= {"callback_type": "pr_norm"} if name == "gmres" else {}
        mine, scipys = [], []
        natively(name, A, b, callback=lambda _: mine.append(1), **options)
        getattr(theirs, name)(A, b, callback=lambda _: scipys.append(1), **options)
        counts = [len(mine), len(scipys)]
    assert abs(counts[0] - counts[1]) <= max(1, 0.02 * counts[1])


@pytest.mark.parametrize("kind", ["x", "legacy", "pr_norm"])
def test_gmres_callbacks_and_what_maxiter_counts(natively, kind):
    mine, scipys, options = [], [], {"restart": 4, "maxiter": 6, "callback_type": kind}
    x, info = natively("gmres", POISSON, B, callback=lambda v: mine.append(np.copy(v)), **options)
    expected, code = theirs.gmres(
        POISSON, B, callback=lambda v: scipys.append(np.copy(v)), **options
    )
    assert info == code == 6 and relative_error(x, expected) < 1e-10
    np.testing.assert_allclose(mine, scipys, atol=1e-10)


def test_minres_with_a_shift_and_cg_on_an_indefinite_matrix(natively):
    x = natively("minres", POISSON, B, shift=-0.4, rtol=1e-9)[0]
    assert relative_error(x, theirs.minres(POISSON, B, shift=-0.4, rtol=1e-9)[0]) < 1e-8
    x, info = natively("cg", -POISSON, B)
    assert info == 0 and relative_error(x, theirs.cg(-POISSON, B)[0]) < 1e-8


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damp": 0.8},
        {"damp": 0.8, "x0": 1.0},
        {"x0": 1.0},
        {"conlim": 1.5},
        {"limit": 4},
        {"calc_var": True},
    ],
    ids=str,
)
def test_least_squares_solvers_return_scipys_tuple(natively, name, form, wide, options):
    A, b, options = form(TALL.T if wide else TALL), C if wide else B, dict(options)
    if "x0" in options:
        options["x0"] = np.ones(A.shape[1])
    if "limit" in options:
        options["iter_lim" if name == "lsqr" else "maxiter"] = options.pop("limit")
    if name == "lsmr":
        options.pop("calc_var", None)
    mine, scipys = natively(name, A, b, **options), getattr(theirs, name)(A, b, **options)
    assert (
        len(mine) == len(scipys) and mine[1:3] == scipys[1:3] and mine[0].dtype == scipys[0].dtype
    )
    assert relative_error(mine[0], scipys[0]) < 1e-7
    for found, expected in zip(mine[3:], scipys[3:], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
@pytest.mark.parametrize("factor", [1, 1 + 1j])
def test_a_preconditioner_and_a_callback(natively, name, factor, capsys):
    A, iterates = factor * TALL @ sparse.diags_array(np.geomspace(1, 1e4, 300)), []
    x, istop, steps = natively(
        name, A, B, 0.5, 1e-10, 1e-10, M=so.jacobi(A, damp=0.5), callback=iterates.append, show=True
    )[:3]
    assert istop == 2 and steps == len(iterates) == len(capsys.readouterr().out.splitlines()) < 80
    assert np.array_equal(iterates[-1], x) and relative_error(x, ridge(A, B, 0.5)) < 1e-7
    with pytest.raises(ValueError, match="M is not positive definite"):
        natively(name, TALL, B, M=-np.eye(300))
    with pytest.raises(ValueError, match="b must be a vector of length 900"):
        natively(name, TALL, C, callback=print)


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, theirs.aslinearoperator])
@pytest.mark.parametrize("show", [False, True])
def test_a_false_success_keeps_scipys_values_and_warns(name, form, show):
    A, b = form(rng().standard_normal((200, 40)) * np.where(np.arange(40) == 7, 1e8, 1.0)), B[:200]
    with pytest.warns(so.ConvergenceWarning, match=r"sparseopt\.lstsq") as caught:
        mine = getattr(ours, name)(A, b, show=show)
    assert mine[1:3] == getattr(theirs, name)(A, b)[1:3] and caught[0].filename == __file__


def test_minres_and_cg_warn_of_a_large_true_residual():
    A, b = gallery.poisson_2d(40), np.ones(1600)
    with pytest.warns(so.ConvergenceWarning, match=r"sparseopt\.solve"):
        x, info = ours.minres(A, b)
    assert (
        info == 0 and residual(A, b, x) > 1e-2 and relative_error(x, theirs.minres(A, b)[0]) < 1e-9
    )
    with pytest.warns(so.ConvergenceWarning, match=r"sparseopt\.solve"):
        assert ours.cg(A.astype(np.float32), b.astype(np.float32), rtol=1e-7)[1] == 0


@pytest.mark.parametrize("name", OURS[:-1])
@pytest.mark.parametrize(
    "args",
    [
        (SPD, C[:5]),
        (SPD, np.ones((300, 2, 2))),
        ("A", C),
        (TALL, B),
        (SPD, 0 * C),
        (SPD * 1j, C),
        (SPD, list(C)),
    ],
    ids=["short", "3d", "text", "tall", "zero", "complex", "list"],
)
def test_unusual_input_ends_as_in_scipy(name, args):
    def outcome(module):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                answer = getattr(module, name)(*args)
            except Exception as error:
                return type(error)
        x = answer[0] if isinstance(answer, tuple) else answer
        return x.shape, x.dtype, answer[1] if isinstance(answer, tuple) else None

    assert outcome(ours) == outcome(theirs)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize(
    "b",
    [
        B,
        np.float32(B),
        B[:, None],
        1j * B,
        np.outer(B, [1, 2, 3]),
        sparse.csc_array(B[:, None]),
        sparse.eye_array(900, 70, format="csc"),
    ],
    ids=["vector", "float32", "column", "complex", "matrix", "sparse column", "sparse matrix"],
)
def test_spsolve_by_cholesky(natively, kind, dtype, b, backends):
    A = kind(POISSON.astype(dtype))
    x = natively("spsolve", A, b)
    with warnings.catch_warnings(action="ignore", category=sparse.SparseEfficiencyWarning):
        expected = theirs.spsolve(A, b)
    assert (type(x), x.shape, x.dtype) == (type(expected), expected.shape, expected.dtype)
    assert relative_error(dense(x), dense(expected)) < 1e3 * np.finfo(x.dtype).eps


def test_factorized_by_cholesky(natively, backends):
    A = sparse.csc_array(gallery.poisson_3d(14))
    original, b = A.copy(), rng().standard_normal((A.shape[0], 3))
    solve = natively("factorized", A)
    A.data[:] = 0
    assert (
        residual(original, b, solve(b)) < 1e-14
        and residual(original, b[:, 1], solve(b[:, 1], "T")) < 1e-14
    )
    with pytest.raises(ValueError, match="incompatible size"):
        solve(b[1:])
    with pytest.raises(TypeError):
        solve(1j * b)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
def test_asymmetry_from_rounding_alone_keeps_to_cholesky(natively, kind):
    G = gallery.gradient_2d(70)[0]
    G.data *= 1 + rng(2).random(G.nnz)
    A = kind(G.T @ sparse.diags_array(rng().random(G.shape[0])) @ G + 0.01 * sparse.eye_array(4900))
    b = rng(1).standard_normal(4900)
    assert (A != A.T).nnz > 1000
    assert relative_error(natively("spsolve", A, b), theirs.spsolve(A, b)) < 1e-12


@pytest.mark.parametrize("place", [(7, 8), (7, 4000)])
def test_a_slight_asymmetry_that_is_not_rounding_gets_lu(place):
    A, b = gallery.poisson_2d(70).tolil(), rng().standard_normal(4900)
    A[place] += 1e-13
    assert np.array_equal(ours.spsolve(A.tocsr(), b), theirs.spsolve(A.tocsr(), b))


def test_asymmetry_at_the_level_of_float32_is_not_rounding_for_a_float64_answer():
    A = sparse.diags_array([-1 - 4e-7, 2, -1 + 4e-7], offsets=[-1, 0, 1], shape=(8000, 8000))
    A, b = sparse.csr_array(A, dtype=np.float32), np.ones(8000)
    assert residual(A.astype(np.float64), b, ours.spsolve(A, b)) < 1e-8


def test_other_matrices_get_lu_and_singular_ones_scipys_warning():
    for A in (UNSYMMETRIC, SPD - SPD.diagonal().min() * 0.9 * sparse.eye_array(300)):
        assert residual(A, C, ours.spsolve(A, C)) < 1e-11
    singular = sparse.block_diag([sparse.csr_array(np.full((2, 2), 3.0))] * 1000, format="csr")
    with pytest.warns(theirs.MatrixRankWarning):
        assert np.isnan(ours.spsolve(singular, np.ones(2000))).all()


def test_real_clients(natively):
    pyamg, pylops = pytest.importorskip("pyamg"), pytest.importorskip("pylops")
    A, b = sparse.csr_matrix(gallery.poisson_2d(60)), np.ones(3600)
    multigrid = pyamg.ruge_stuben_solver(A).aspreconditioner()
    ilu = ours.LinearOperator(A.shape, ours.spilu(A.tocsc()).solve)
    for name, M in (("cg", multigrid), ("minres", multigrid), ("gmres", ilu)):
        x, info = natively(name, A, b, M=M, rtol=1e-10, maxiter=15)
        assert info == 0 and residual(A, b, x) < 1e-6
    assert so.solve(A, b, preconditioner=multigrid).iterations < 15

    operator = pylops.VStack([pylops.FirstDerivative(200), 0.3 * pylops.Identity(200)])
    for x in (natively("lsqr", operator, B[:400], atol=1e-10)[0], so.lstsq(operator, B[:400]).x):
        assert optimality(operator.todense(), B[:400], x) < 1e-8


def test_minres_returns_scipys_type_for_float32():
    A, b = SPD.astype(np.float32), C.astype(np.float32)
    assert ours.minres(A, b, rtol=1e-7)[0].dtype == theirs.minres(A, b, rtol=1e-7)[0].dtype


def test_lsqr_is_quiet_on_a_plain_poisson_problem():
    A, b = gallery.poisson_2d(30), np.ones(900)
    assert np.allclose(ours.lsqr(A, b)[0], theirs.spsolve(A, b), rtol=1e-2)
