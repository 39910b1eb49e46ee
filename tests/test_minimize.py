"""Smooth minimisation: directions, steps, and endings that explain themselves."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator, cg
from truth import dense, label, may_not_converge, norm, random_spd, relative_error, rng

import sparseopt as so
from sparseopt import gallery
from sparseopt._direct.cholesky import Cholesky
from sparseopt._smooth import steps
from sparseopt._smooth.objective import Objective, Point

METHODS = ["gradient", "heavy_ball", "nesterov", "cg", "bfgs", "lbfgs", "newton"]
BETAS = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan"]
every_method = pytest.mark.parametrize("method", METHODS)
Q, C = random_spd(40, 0.1) + sparse.eye_array(40), rng(1).standard_normal(40)
CENTRE = rng(2).standard_normal(40)


def quadratic(x):
    return x @ Q @ x / 2 + C @ x, Q @ x + C


def bowl(x):
    """Convex, not quadratic, and least at CENTRE."""
    e = x - CENTRE
    return np.sum(np.logaddexp(e, -e)) + e @ Q @ e / 20, np.tanh(e) + Q @ e / 10


def bowl_hessian(x):
    return sparse.diags_array(1 - np.tanh(x - CENTRE) ** 2) + Q / 10


@every_method
@pytest.mark.parametrize("search", [None, "armijo", "wolfe", "exact", "fixed"])
def test_every_direction_with_every_step(method, search):
    step = (0.5 if method in ("newton", "bfgs", "lbfgs") else 0.1) if search == "fixed" else None
    result = so.minimize(
        bowl,
        CENTRE + 0.5,
        jac=True,
        hess=bowl_hessian,
        method=method,
        line_search=search,
        step=step,
        gtol=1e-9,
    )
    assert (
        isinstance(result, scipy.optimize.OptimizeResult) and result.success and result.status == 0
    )
    assert relative_error(result.x, CENTRE) < 1e-7 and result.fun == bowl(result.x)[0]
    assert np.array_equal(result.jac, bowl(result.x)[1]) and abs(result.jac).max() <= 1e-9


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"method": "lbfgs"}, 130),
        ({"method": "bfgs"}, 200),
        ({"method": "newton", "hess": rosen_hess}, 50),
        ({"method": "newton", "hessp": rosen_hess_prod}, 120),
        ({"method": "newton", "hess": lambda x: aslinearoperator(rosen_hess(x))}, 120),
        ({"method": "nesterov"}, 3000),
        *(({"method": "cg", "beta": beta}, 1000) for beta in BETAS),
    ],
    ids=label,
)
def test_rosenbrocks_valley(options, most):
    calls = {"fun": 0, "jac": 0}

    def counted(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return call

    result = so.minimize(
        counted("fun", rosen), np.tile([-1.2, 1], 5), jac=counted("jac", rosen_der), **options
    )
    assert (
        result.success
        and result.nit <= most
        and (result.nfev, result.njev) == (calls["fun"], calls["jac"])
    )
    assert (
        abs(rosen_der(result.x)).max() <= 1e-6
        and np.linalg.eigvalsh(rosen_hess(result.x)).min() > 0
    )


@pytest.mark.parametrize("beta", BETAS)
def test_with_exact_steps_on_a_quadratic_nonlinear_cg_is_linear_cg(beta):
    mine, linear = [], []
    so.minimize(
        quadratic,
        np.zeros(40),
        jac=True,
        method="cg",
        beta=beta,
        line_search="exact",
        callback=mine.append,
    )
    cg(Q, -C, callback=lambda x: linear.append(x.copy()))
    np.testing.assert_allclose(mine[:8], linear[:8], atol=1e-6)


def test_bfgs_and_lbfgs_with_a_long_memory_agree_at_first():
    paths = [[], []]
    for path, method in zip(paths, ("bfgs", "lbfgs"), strict=True):
        so.minimize(bowl, np.zeros(40), jac=True, method=method, callback=path.append)
    np.testing.assert_allclose(paths[0][:2], paths[1][:2], atol=1e-12)


@pytest.mark.parametrize("first", [1e-8, 1.0, 1e6])
@pytest.mark.parametrize("curvature", [0.9, 0.1])
def test_step_conditions(first, curvature):
    start = Point(Objective(rosen, rosen_der, (), 2), np.array([-1.2, 1.0]))
    d, conditions = -start.g, steps.Conditions(1e-4, curvature)
    slope = start.g @ d
    for search in (steps.armijo, steps.wolfe):
        length, point = search(start, d, first, conditions)
        assert rosen(start.x + length * d) == point.f <= start.f + 1e-4 * length * slope
    assert abs(rosen_der(point.x) @ d) <= curvature * abs(slope)


def test_fixed_steps():
    L, path = np.linalg.eigvalsh(dense(Q)).max(), [np.zeros(40)]
    so.minimize(quadratic, path[0], jac=True, method="gradient", step=1 / L, callback=path.append)
    for (f, g), (lower, _) in itertools.pairwise(map(quadratic, path[:30])):
        assert f - lower >= g @ g / (2 * L)
    with pytest.warns(so.ConvergenceWarning, match="step is too long"):
        assert (
            so.minimize(
                lambda x: (x @ x / 2, x), [1.0], jac=True, method="gradient", step=2.1
            ).status
            == 5
        )


def test_newton_takes_unit_steps_ends_quadratically_and_orders_once(monkeypatch):
    K, orderings, errors = gallery.poisson_2d(110), [], []
    order = rng().permutation(110**2)
    K, solution = K[order][:, order], rng(1).standard_normal(110**2)
    load = K @ solution + np.exp(solution)
    prepare = Cholesky.prepare
    monkeypatch.setattr(
        Cholesky, "prepare", lambda self, kind: orderings.append(kind) or prepare(self, kind)
    )
    result = so.minimize(
        lambda x: (x @ (K @ x) / 2 + np.exp(x).sum() - load @ x, K @ x + np.exp(x) - load),
        solution + 0.5,
        jac=True,
        hess=lambda x: K + sparse.diags_array(np.exp(x)),
        method="newton",
        gtol=1e-10,
        callback=lambda x: errors.append(abs(x - solution).max()),
    )
    assert result.nfev == result.nit + 1 >= 4 and len(orderings) == 1
    assert all(after <= before**2 + 1e-13 for before, after in itertools.pairwise(errors))


@pytest.mark.parametrize("start", [[1e-3, 1.0], [0.0001, 0.0], [3**-0.5, 2.0]])
def test_newton_shifts_a_hessian_that_is_not_definite(start):
    result = so.minimize(
        lambda x: ((x[0] ** 2 - 1) ** 2 + x[1] ** 2, [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
        start,
        jac=True,
        hess=lambda x: np.diag([12 * x[0] ** 2 - 4, 2]),
        method="newton",
    )
    np.testing.assert_allclose(abs(result.x), [1, 0], atol=1e-6)


@every_method
@pytest.mark.parametrize(
    "form", [np.array, np.diag, lambda d: aslinearoperator(np.diag(d)), lambda d: lambda x: d]
)
def test_a_preconditioner_undoes_bad_units(method, form):
    d = np.geomspace(1, 1e8, 30)
    result = so.minimize(
        lambda x: (d @ x**2 / 2, d * x),
        np.ones(30),
        jac=True,
        hessp=lambda x, v: d * v,
        method=method,
        momentum=0.1,
        preconditioner=form(1 / d),
    )
    assert result.success and result.nit < 60


@every_method
@pytest.mark.parametrize("search", [None, "fixed"])
def test_nan_shortens_the_step(method, search):
    def barrier(x):
        if x.min() <= 0:
            return np.nan, np.full(2, np.nan)
        return np.sum(20 * x - np.log(x)), 20 - 1 / x

    step = (0.9 if method in ("newton", "bfgs", "lbfgs") else 0.002) if search else None
    result = so.minimize(
        barrier,
        [0.33, 0.21],
        jac=True,
        hess=lambda x: np.diag(x**-2.0),
        method=method,
        step=step,
        momentum=0.7,
    )
    np.testing.assert_allclose(result.x, 0.05, rtol=1e-6)


@every_method
@pytest.mark.parametrize(
    "function",
    [lambda x: (x.sum(), np.ones(2)), lambda x: (x[0] ** 2 - x[1] ** 2, x * [2, -2])],
    ids=["linear", "saddle"],
)
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_an_unbounded_function_is_called_so(method, function, form):
    curvature = np.diag([2.0, -2]) * (function(np.ones(2))[0] == 0)
    with pytest.warns(so.ConvergenceWarning, match="unbounded"):
        result = so.minimize(
            function, [1.0, 0.5], jac=True, hess=lambda x: form(curvature), method=method
        )
    assert not result.success and result.status == 3 and result.fun < -1e20


@every_method
@pytest.mark.parametrize(
    "wrong", [lambda g: -g, lambda g: g + 1, lambda g: g[::-1]], ids=["sign", "offset", "order"]
)
def test_a_gradient_that_does_not_match_is_called_so(method, wrong):
    with pytest.warns(so.ConvergenceWarning, match="gradient does not match"):
        result = so.minimize(
            lambda x: bowl(x)[0],
            np.zeros(40),
            jac=lambda x: wrong(bowl(x)[1]),
            hess=bowl_hessian,
            method=method,
            maxiter=60,
        )
    assert not result.success and result.status == 4


def test_other_endings_do_not_blame_the_gradient():
    with pytest.warns(so.ConvergenceWarning, match="Ran out"):
        assert so.minimize(rosen, [-1.2, 1], jac=rosen_der, maxiter=3).nit == 3
    with may_not_converge():
        assert so.minimize(bowl, np.zeros(40), jac=True, gtol=0).status in (0, 2)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    assert so.minimize(rosen, [-1.2, 1], jac=rosen_der, callback=stop).status == 99


def test_as_a_custom_method_in_scipy():
    def shifted(x, by):
        return bowl(x - by)

    result = scipy.optimize.minimize(
        shifted,
        np.zeros(40),
        args=(2.0,),
        jac=True,
        tol=1e-9,
        method=so.minimize,
        options={"method": "cg"},
    )
    assert result.success and norm(result.x - CENTRE - 2) < 1e-7
    with pytest.raises(ValueError, match="bounds"):
        scipy.optimize.minimize(
            rosen, [0, 0], jac=rosen_der, bounds=[(0, 1)] * 2, method=so.minimize
        )


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"jac": None}, TypeError, "jac must be"),
        ({"jac": lambda x: np.ones(3)}, ValueError, "jac must give 2"),
        ({"fun": lambda x: x}, ValueError, "one real number"),
        ({"fun": lambda x: np.nan}, ValueError, "finite at x0"),
        ({"x0": [np.nan, 0]}, ValueError, "x0"),
        ({"method": "newton"}, TypeError, "hess or hessp"),
        ({"method": "newton", "hess": lambda x: np.eye(3)}, ValueError, "hess must give"),
        (
            {"method": "newton", "hess": lambda x: np.full((2, 2), np.nan)},
            ValueError,
            "hess must be finite",
        ),
        ({"line_search": "fixed"}, ValueError, "needs step"),
        ({"beta": "polak"}, ValueError, "beta must be one of"),
        ({"momentum": 1}, ValueError, "momentum"),
        ({"x0": np.zeros(10**6), "method": "bfgs"}, MemoryError, "lbfgs"),
    ],
)
def test_errors_name_the_argument(changes, error, message):
    with pytest.raises(error, match=message):
        so.minimize(**{"fun": rosen, "x0": [0.0, 0.0], "jac": rosen_der, **changes})


@pytest.mark.parametrize("form", ["csr", "coo"])
def test_newton_notices_a_new_pattern_in_the_same_arrays(form):
    def chain(seed):
        order = rng(seed).permutation(3000)
        return (
            sparse.diags_array([-0.1, 1, -0.1], offsets=[-1, 0, 1], shape=(3000, 3000))
            .tocsr()[order][:, order]
            .sorted_indices()
            .asformat(form)
        )

    def run(hess):
        start = np.cos(np.arange(3000))
        with may_not_converge():
            return so.minimize(
                lambda x: (x @ x / 2, x), start, jac=True, hess=hess, maxiter=4, method="newton"
            )

    def refilled(_):
        new = chain(next(seeds))
        for name in ("indptr", "indices", "data") if form == "csr" else ("row", "col", "data"):
            getattr(kept, name)[:] = getattr(new, name)
        return kept

    kept, seeds, again = chain(0), itertools.count(), itertools.count()
    assert np.array_equal(run(refilled).x, run(lambda _: chain(next(again))).x)
