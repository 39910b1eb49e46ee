"""The dispatcher's decisions and forecasts, from counts alone."""

import math

import numpy as np
import pytest

from sparseopt import gallery
from sparseopt._dispatch import costs, direct_costs, policy
from sparseopt._dispatch.costs import Estimates, Kind
from sparseopt._dispatch.policy import CHOLESKY, FASTER_ROUTES, Action, decide, staying_work
from sparseopt._driver.krylov import steps_still_needed
from sparseopt._ext.locality import repeats_its_values
from sparseopt._matrix import Compressed

LARGE = Estimates(10**6, 10**5, 5 * 10**6, 2, True, 10**5, 10**5 - 1, 10**7, pairs=1.5e7)


def anything_fits(_):
    return True


def test_what_is_unknown_is_found_out_before_anything_is_built():
    known, actions = LARGE, []
    for news in (
        {"formed": True, "entries": 10**6},
        {"laplacian_like": False},
        {"ordered": True, "factor_entries": 3e6, "factor_flops": 1e8},
        {},
    ):
        decision = decide(known, FASTER_ROUTES, anything_fits, staying_work=1e11)
        actions.append(decision.action)
        known = known._replace(**news)
    assert actions == [Action.FORM, Action.CLASSIFY, Action.ORDER, Action.BUILD]
    assert decision.option.kind is Kind.SPARSE


def test_a_quick_iteration_is_left_alone():
    assert (
        decide(LARGE, FASTER_ROUTES, anything_fits, staying_work=15 * costs.step_work(LARGE))
        is None
    )


def test_an_ordering_is_not_staked_on_a_slight_gain():
    known = LARGE._replace(formed=True, entries=10**6, laplacian_like=False)
    guess, ordering = policy.option(Kind.SPARSE, known).work, direct_costs.order_work(known)
    slight, clear = (
        decide(known, CHOLESKY, anything_fits, staying_work=guess + gain, jacobi_steps=300)
        for gain in (0.1 * ordering, ordering)
    )
    assert slight is None and clear.action is Action.ORDER


def test_fill_and_memory_rule_a_factor_out():
    known = LARGE._replace(formed=True, entries=10**6, laplacian_like=False, ordered=True)
    filled = known._replace(factor_entries=2e9, factor_flops=1e14)
    assert (
        decide(filled, FASTER_ROUTES, anything_fits, jacobi_steps=3000).option.kind
        is Kind.INCOMPLETE
    )
    assert decide(filled, CHOLESKY, lambda need: need < 8e9) is None
    assert decide(filled._replace(bandwidth=30), CHOLESKY, anything_fits).option.kind is Kind.BAND


def test_dissection_is_tried_only_where_it_can_repay_itself():
    known = LARGE._replace(
        formed=True, entries=10**6, ordered=True, may_dissect=True, factor_entries=5e7
    )
    actions = [
        decide(known._replace(factor_flops=f), CHOLESKY, anything_fits).action for f in (1e9, 1e12)
    ]
    assert actions == [Action.BUILD, Action.DISSECT]


def test_the_rate_is_read_from_the_second_half():
    curves = np.column_stack([np.ones(20), 0.5 ** np.arange(1, 21)])
    assert steps_still_needed(curves, 0.5**50) == pytest.approx(30)
    assert steps_still_needed(np.ones((20, 2)), 1e-8) == math.inf


def test_dense_rows_rule_spqr_out_only_where_they_would_fill_a_sparse_factor():
    thin = LARGE._replace(ordered=True, factor_entries=3e6, factor_flops=1e8)
    full = thin._replace(factor_entries=3e9, factor_flops=2e14, dense_rows=5)
    assert direct_costs.suits_spqr(thin) and not direct_costs.suits_spqr(
        thin._replace(dense_rows=5)
    )
    assert direct_costs.suits_spqr(full) and not direct_costs.suits_spqr(
        full._replace(has_spqr=False)
    )
    assert policy.option(Kind.SPARSE_QR, full).memory > 8 * full.size**2 / 2


def test_a_flattening_curve_may_go_on_flattening():
    steps = np.arange(1.0, 33)[:, None]
    slowing, steady = 10 ** -np.sqrt(steps), 10 ** (-steps / 8)
    assert steps_still_needed(slowing, 1e-10, may_slow=True) == pytest.approx(100 - 32)
    assert steps_still_needed(slowing, 1e-10) < 45
    assert steps_still_needed(steady, 1e-10, may_slow=True) == pytest.approx(80 - 32)


def test_a_pause_just_short_of_the_goal_is_not_taken_for_a_stall():
    falling = np.geomspace(1, 2e-8, 20)
    oscillating = np.concatenate([falling, np.tile(falling[-5:], 5)])[:, None]
    assert 45 <= steps_still_needed(oscillating, 1e-8) < 90
    assert 90 < steps_still_needed(oscillating, 1e-12) <= 5 * 45
    assert steps_still_needed(oscillating, 1e-16) == math.inf


def test_a_step_beyond_the_cache_pays_for_the_values_that_it_reads():
    assert repeats_its_values(Compressed.from_scipy(gallery.poisson_2d(50)))
    assert not repeats_its_values(Compressed.from_scipy(gallery.gradient_3d(20)[0]))

    def growth(size):
        grid = Estimates(size, size, 27 * size, 2, False, size, size // 100, 14 * size)
        grid = grid._replace(on_diagonals=True)
        return costs.step_work(grid) / costs.step_work(grid._replace(is_stencil=True))

    in_the_cache = growth(10**4)
    assert 1 < in_the_cache < 2 and growth(10**6) > 2 * in_the_cache


def test_a_cube_is_iterated_on_until_it_has_been_crossed():
    size = 100**3
    cube = Estimates(size, size, 7 * size, 2, False, size, 100**2, 4 * size, formed=True)
    cube = cube._replace(on_diagonals=True, is_stencil=True, layers=100.0, laplacian_like=True)
    cube, step = cube._replace(mesh_width=1e4, even_degrees=True), costs.step_work(cube)

    def leaves(taken):
        going_on = staying_work(taken, math.inf, step, cube)
        return decide(cube, FASTER_ROUTES, anything_fits, staying_work=going_on) is not None

    assert not any(map(leaves, (16, 81, 202))) and leaves(303)


def test_a_bound_that_the_steps_have_passed_is_dropped():
    known = LARGE._replace(condition=100.0)
    assert staying_work(20, math.inf, 1e9, known) < 101e9
    assert staying_work(121, math.inf, 1e9, known) == staying_work(121, math.inf, 1e9, LARGE)


def test_long_columns_make_a_threshold_factor_dear():
    short = LARGE._replace(formed=True, entries=4e6, laplacian_like=False)
    work = [policy.option(Kind.INCOMPLETE, short._replace(entries=e), 0.0).work for e in (4e6, 4e7)]
    assert work[1] > 40 * work[0]


def test_a_dear_factor_is_not_bought_at_the_first_plateau():
    factor = 5000.0  # in steps
    leaves = next(k for k in range(8, 5000) if staying_work(k, math.inf, 1e9, LARGE) > 1e9 * factor)
    assert factor / 8 < leaves < factor / 4
    assert staying_work(10, math.inf, 1e9, LARGE) > 250e9  # a cheap one is


@pytest.mark.parametrize(
    "facts", [{"even_degrees": False}, {"is_stencil": True, "laplacian_like": False}]
)
def test_a_plateau_may_last_longer_off_a_plain_mesh_but_not_for_ever(facts):
    on_a_mesh = staying_work(200, math.inf, 1e9, LARGE)
    assert 1.5 * on_a_mesh < staying_work(200, math.inf, 1e9, LARGE._replace(**facts)) < 200 * 20e9


def test_steps_are_priced_by_the_formed_matrix_only_where_they_read_it():
    formed = LARGE._replace(formed=True, entries=5 * 10**5)
    reading = formed._replace(may_read_formed=True)
    assert costs.krylov_step_work(reading) < costs.step_work(LARGE) / 4
    for known in (formed, reading._replace(dense_rows=1), reading._replace(entries=10**7)):
        assert costs.krylov_step_work(known) == costs.step_work(LARGE)
    assert (
        policy.option(Kind.INCOMPLETE, reading).work < policy.option(Kind.INCOMPLETE, formed).work
    )
