"""What the pool keeps, and the bounds that follow from it."""

from dataclasses import replace

import numpy as np
import pytest

from coordination.portfolios import limit, open_pool, request, toys
from flexmarket.coordination.master.bound import dual_bounds
from flexmarket.coordination.problem.limits import CoordinationProblem, Coupling
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.signal import Plan

SITES = toys(2)
PLAN = Plan("first", np.array([0.0, 1, 1, 1]), 0.2)


def probe(period=0):
    return Round("probe", {}, {Coupling(frozenset(SITES), period, 1): 0.5})


def bound(pool, kwh=2.0):
    matrix = CouplingMatrix(request(SITES, np.array([kwh, 0, 0, 0])), pool.baselines)
    return max(
        each.bound_eur(matrix.room_kwh) for each in dual_bounds(matrix, pool, matrix.room_kwh)
    )


def test_of_plans_with_one_net_load_the_cheapest_is_kept():
    pool = open_pool(SITES)
    number = pool.open_round(Round("step", {}))
    pool.add("s0", number, PLAN)
    pool.add("s0", number, Plan("same", -0.0 + PLAN.net_kwh, 0.2))
    assert [plan.id for plan in pool.plans("s0")] == ["base", "first"]
    pool.add("s0", number, Plan("cheaper", PLAN.net_kwh, 0.1))
    assert [plan.id for plan in pool.plans("s0")] == ["base", "cheaper"]


def test_a_reply_to_an_unopened_round_is_refused():
    with pytest.raises(ValueError, match="round 1"):
        open_pool(SITES).add("s0", 1, PLAN)


def test_a_probe_bounds_once_every_active_site_has_answered():
    pool = open_pool(SITES)
    first = pool.open_round(probe())
    pool.add("s0", first, replace(PLAN, bound_eur=-0.3))
    assert bound(pool) == 0
    pool.set_aside("s1")
    assert bound(pool) == pytest.approx(0.5 * 2 - 0.3)
    pool.restore("s1")
    pool.add("s1", pool.open_round(probe()), replace(PLAN, bound_eur=-0.1))
    assert bound(pool) == pytest.approx(0.5 * 2 - 0.4)
    assert bound(pool, kwh=3.0) == pytest.approx(0.5 * 3 - 0.4)


def test_the_bounds_of_a_refuted_site_are_dropped_and_no_later_one_is_kept():
    pool = open_pool(SITES)
    for site in SITES:
        pool.add(site, pool.open_round(probe()), replace(PLAN, bound_eur=-0.3))
    assert bound(pool) == pytest.approx(0.4)
    pool.drop_bounds("s0")
    pool.add("s0", pool.open_round(probe()), replace(PLAN, bound_eur=-0.3))
    assert bound(pool) == -np.inf


def test_the_bound_carries_what_the_baselines_leave_unproven():
    pool = open_pool(
        SITES | {"elsewhere": SITES["s0"]}, baseline_bounds_eur={"s0": -0.1, "elsewhere": -0.02}
    )
    assert bound(pool) == pytest.approx(-0.12)


def test_a_probe_of_another_period_proves_nothing():
    pool = open_pool(SITES)
    number = pool.open_round(probe(period=1))
    for site in SITES:
        pool.add(site, number, replace(PLAN, bound_eur=0.0))
    assert bound(pool) == 0


@pytest.mark.parametrize(
    ("usage_kwh", "expected_kwh"),
    [([-5, -6], [0, 0]), ([-5, -5], [0.5, 0.5]), ([-1, -1], [4, 1]), ([-5, -1], [4, 1])],
)
def test_shortfalls_are_shared_by_least_squares(usage_kwh, expected_kwh):
    limits = limit({"s0": SITES["s0"]}, 0, 5.0, (0,)), limit(SITES, 0, 6.0, (0, 1))
    matrix = CouplingMatrix(
        CoordinationProblem(limits, (5.0, 1.0), 1.0), open_pool(SITES).baselines
    )
    assert matrix.shortfall_kwh(np.array(usage_kwh)) == pytest.approx(expected_kwh, abs=1e-8)
