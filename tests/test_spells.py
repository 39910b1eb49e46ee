"""A Schur complement formed from spells, against the dense one and against direct solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import compressed, dense, dummies, optimality, rng, schur_complement

import sparseopt as so
from sparseopt._input import arguments
from sparseopt._problems.least_squares import LeastSquaresProblem
from sparseopt._routes import spells
from sparseopt._routes.absorption import Absorption
from sparseopt._routes.dense_block import DenseBlock
from sparseopt._routes.network import Network


def careers(workers, firms, random, years=10, moving=0.15):
    """The worker, firm, year and age of each row of an unbalanced panel."""
    lengths = random.integers(1, years + 1, workers)
    worker = np.repeat(np.arange(workers), lengths)
    tenure = np.arange(len(worker)) - (np.cumsum(lengths) - lengths)[worker]
    year = tenure + random.integers(years - lengths + 1)[worker]
    job = np.cumsum((tenure == 0) | (random.random(len(worker)) < moving)) - 1
    firm = random.integers(firms, size=job[-1] + 1)[job]
    return worker, firm, year, year + random.integers(12, size=workers)[worker]


def design(*effects):
    return sparse.hstack([dummies(each) for each in effects], "csr")


@pytest.fixture
def formed(monkeypatch):
    """Each `Spells` that is made."""
    made, make = [], spells.Spells
    monkeypatch.setattr(spells, "Spells", lambda *args: made.append(make(*args)) or made[-1])
    return made


@given(
    st.permutations(range(5)),
    st.sets(st.sampled_from([2, 3, 4])),
    st.sampled_from(["ones", "weighted", "any"]),
    st.integers(0, 2),
    st.sampled_from([0.0, 0.5]),
    st.integers(1, 3),
    st.integers(0, 999),
)
def test_it_is_exact(order, absent, values, covariates, damp, threads, seed):
    random = rng(seed)
    blocks = [dummies(each)[:, 1:] for each in careers(300, 25, random)]  # not every row has each
    rows = blocks[0].shape[0]
    blocks.append(sparse.csr_array(1.0 * (random.random((rows, 30)) < 0.05)))
    order = [k for k in order if k not in absent]
    A = sparse.hstack(
        [sparse.csr_array(random.random((rows, covariates)))] + [blocks[k] for k in order]
    )
    A = A.tocsr()[random.permutation(rows) if seed % 2 else slice(None)]
    if values == "weighted":
        A = A.multiply(random.random((rows, 1)) + 0.5).tocsr()
    elif values == "any":
        A.data = random.standard_normal(A.nnz)
    starts = covariates + np.cumsum([0] + [blocks[k].shape[1] for k in order])
    effect, second = (range(*starts[order.index(k) :][:2]) for k in (0, 1))
    problem = LeastSquaresProblem(compressed(A), damp, arguments.resources(threads, None))
    columns = range(A.shape[1])
    block = DenseBlock(problem, [*range(covariates)], effect, columns, 1) if covariates else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spells, "_FEWEST_ROWS", 0)
        patch.setattr(spells, "_NUMBERS_PER_ROW", 100)
        patch.setattr(spells, "_WORTH_IT_BELOW", np.inf)
        patch.setattr(spells, "_WIDEST_SPREAD", np.inf)
        absorption = Absorption(problem, effect, block, second)
    assert absorption.step_share != 1

    schur = schur_complement(A, damp, effect, block)[0]
    x = random.standard_normal(len(schur))
    close = dict(rtol=0, atol=1e-13 * rows)
    np.testing.assert_allclose(absorption.matrix.multiply(x), schur @ x, **close)
    np.testing.assert_allclose(absorption.diagonal, schur.diagonal(), **close)
    places = absorption.places(second)
    network = Network(absorption, places, problem.resources).matrix.full.to_scipy()
    np.testing.assert_allclose(dense(network), schur[np.ix_(places, places)], **close)


@pytest.mark.parametrize("weights", ["none", "one for all", "spread"])
@pytest.mark.parametrize("effects", [2, 3, 4])
@pytest.mark.parametrize("moving", [0.0, 0.01, 0.15])
def test_null_vectors_leave_x_moderate(moving, effects, weights, formed):
    """Age less year is constant for a worker, and few moves leave many connected sets."""
    random = rng(effects)
    A = design(*careers(12_000, 900, random, moving=moving)[:effects])
    b = A @ random.standard_normal(A.shape[1]) + random.standard_normal(A.shape[0])
    roots = {"none": 1.0, "one for all": 0.3, "spread": random.lognormal(0, 0.8, len(b))}[weights]
    A, b = A.multiply(np.broadcast_to(roots, len(b))[:, None]).tocsr(), roots * b
    result = so.lstsq(A, b)
    assert len(formed) == 1 and result.converged and result.method == "cgls"
    assert optimality(A, b, result.x) <= 1e-10 and np.abs(result.x).max() < 100
    exact = so.lstsq(A, b, method="cholesky").x
    assert np.linalg.norm(A @ (result.x - exact)) < 1e-8 * np.linalg.norm(b)


def test_it_is_not_formed_where_it_would_not_pay_or_fit(formed):
    random = rng()
    worker, firm, year, _ = careers(12_000, 900, random)
    b = random.standard_normal(len(worker))
    ratings = design(worker // 4, random.integers(900, size=len(b)), year)
    many_others = design(worker, firm, random.integers(300, size=len(b)))
    for A, limit in (ratings, None), (many_others, None), (design(worker, firm, year), 1e7):
        result = so.lstsq(A, b, memory_limit=limit)
        assert result.converged and "is eliminated" in str(result.plan) and not formed


@pytest.mark.parametrize("by_worker", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_rows_of_tiny_weight_that_tie_firms_together_are_fitted(seed, by_worker):
    random = rng(seed)
    worker, firm, year, _ = careers(4000, 1300, random, years=15, moving=0.02)
    A = design(worker, firm, year)
    b = A @ random.standard_normal(A.shape[1]) + 0.3 * random.standard_normal(len(worker))
    weights = 10 ** (5 * random.uniform(-1, 1, len(b)))[worker if by_worker else slice(None)]
    result, exact = (so.lstsq(A, b, weights=weights, method=each) for each in ("auto", "qr"))
    assert "is eliminated" in str(result.plan) and result.converged
    assert np.abs(A @ (result.x - exact.x)).max() < 1e-2


def test_outliers_of_tiny_weight_bring_no_second_opinion():
    random = rng()
    A = design(np.arange(60_000) // 10, random.integers(900, size=60_000))
    b, weights = random.standard_normal(60_000), np.where(random.random(60_000) < 0.05, 1e-14, 1)
    result = so.lstsq(A, b, weights=weights)
    assert result.converged and result.method == "cgls" and "ill" not in result.message


def test_trends_in_dates_are_not_left_to_cheap_steps(formed):
    random = rng()
    worker, _, year, _ = careers(9000, 900, random)
    b = random.standard_normal(len(year))

    def with_trends(first_date):
        trends = dummies(worker).multiply(first_date + year[:, None])
        return sparse.hstack([dummies(worker), trends, dummies(year)], "csr")

    fits = [A @ so.lstsq(A, b).x for A in (with_trends(202_001.0), with_trends(-4.5))]
    np.testing.assert_allclose(*fits, atol=1e-7)
    assert not formed


@pytest.mark.parametrize("damp", [1e-7, 1e-6, 1e-5])
def test_a_slight_ridge_on_many_connected_sets_soon_leads_to_a_factor(damp):
    random = rng()
    A = design(*careers(8000, 400, random, moving=0.005)[:3])
    b = A @ random.standard_normal(A.shape[1]) + 1e-10 * random.standard_normal(A.shape[0])
    result = so.lstsq(A, b, damp=damp)
    assert result.converged and result.iterations < 200
