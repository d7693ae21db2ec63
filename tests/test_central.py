"""The centralised reference: scarcity, stopped solves, and the reference cases."""

import json
from dataclasses import replace

import numpy as np
import pytest

import flexmarket
from coordination.homes import central_optimum, guard_of, homes_of
from coordination.portfolios import delivered_kwh, drive, open_pool, request
from flexmarket.coordination.algorithms import joint
from outcomes import assert_orders_met, assert_sound
from sites import with_battery

UP = np.array([0, 0, 0, 3.0, 0])


def test_a_scarce_offer_follows_the_request_and_admm_gives_the_same():
    """Energy is scarce, not power, so the square leaves about the same shortfall in each period."""
    homes, flex_kwh = homes_of(3), np.array([0, 0, 6.0, 8.0, 7.0])
    for home in homes.values():
        battery = home.site.battery.model_copy(update={"capacity_kwh": 5.0})
        home.equip(with_battery(home.site, battery))
    task = request(homes, flex_kwh)
    central, admm = (drive(homes, task, name=name)[0] for name in ("central", "admm"))
    assert central.converged
    assert central.shortfall_kwh.min() > 1
    assert np.ptp(central.shortfall_kwh) < 0.25 * np.ptp(flex_kwh[2:])
    offer_kwh = delivered_kwh(homes, central)[2:]
    assert offer_kwh == pytest.approx(flex_kwh[2:] - central.shortfall_kwh, abs=1e-3)
    assert delivered_kwh(homes, admm)[2:] == pytest.approx(offer_kwh, rel=0.01)
    assert central.cost_eur / 1.008 <= central.bound_eur <= central.cost_eur


def test_a_scarce_offer_keeps_the_guard():
    homes, flex_kwh = homes_of(3), np.array([0, 0, 0, 9.0, 9.0])
    guard = guard_of(homes, flex_kwh)
    outcome, _, _ = drive(homes, request(homes, flex_kwh, firm=guard), name="central")
    total_kwh = sum(plan.net_kwh for plan in outcome.plans.values())
    assert outcome.converged
    assert 0 < outcome.shortfall_kwh.sum() < 18
    assert max(each.sign * (total_kwh[each.period] - each.net_kwh) for each in guard) <= 2e-4


def test_binaries_are_added_where_the_lean_program_cheats(monkeypatch):
    homes = homes_of(2)
    for home in homes.values():
        battery = home.site.battery.model_copy(update={"capacity_kwh": 2.0})
        buy = np.array([-0.5, -0.5, -0.4, 0.1, 0.1])
        home.equip(
            replace(with_battery(home.site, battery), buy_eur_kwh=buy, sell_eur_kwh=buy - 0.03)
        )
    task = request(homes, np.array([0, 0, -1.0, 0, 0]))
    monkeypatch.setattr(joint.JointProblem, "_waste_pays", lambda *_: np.zeros(5, dtype=bool))
    outcome, _, _ = drive(homes, task, name="central", gap=1e-4)
    assert outcome.converged
    assert outcome.cost_eur == pytest.approx(central_optimum(homes, task)[0], rel=2e-4)
    monkeypatch.setattr(joint.JointProblem, "_add_binaries", lambda *_: False)
    assert drive(homes, task, name="central", gap=1e-4)[0].bound_eur < 0.99 * outcome.bound_eur


def test_a_solve_stopped_with_nothing_still_meets_the_request():
    homes = homes_of(3)
    outcome, rounds, _ = drive(homes, request(homes, UP), name="central", time_limit_s=1e-9)
    assert (rounds[0].kind, outcome.converged, outcome.bound_eur) == ("repair", False, 0)
    assert delivered_kwh(homes, outcome)[3] == pytest.approx(3, abs=1e-3)


def test_a_solve_stopped_with_a_solution_hands_it_out_and_reports_its_bound(monkeypatch):
    solve = joint.solve
    monkeypatch.setattr(
        joint, "solve", lambda *a, **k: replace(solve(*a, **k), status="stopped", bound=0.01)
    )
    homes = homes_of(3)
    outcome, rounds, _ = drive(homes, request(homes, UP), name="central")
    assert (rounds[0].kind, outcome.converged, outcome.bound_eur) == ("central", False, 0.01)
    assert delivered_kwh(homes, outcome)[3] == pytest.approx(3, abs=1e-3)


def test_a_site_that_is_set_aside_stays_at_its_baseline():
    homes = homes_of(3)
    pool = open_pool(homes)
    pool.set_aside("h1")
    outcome, _, _ = drive(homes, request(homes, UP), pool, name="central")
    assert outcome.converged
    assert outcome.plans["h1"] is pool.baselines["h1"]
    assert delivered_kwh(homes, outcome)[3] == pytest.approx(3, abs=1e-3)


def test_nothing_is_proven_against_a_baseline_that_may_not_be_optimal():
    homes = homes_of(3)
    pool = open_pool(homes, baseline_bounds_eur={"h1": -np.inf})
    outcome, _, _ = drive(homes, request(homes, UP), pool, name="central")
    assert (outcome.converged, outcome.bound_eur) == (False, None)


@pytest.mark.parametrize("name", ["negative-prices", "austin-50"])
@pytest.mark.slow
def test_the_reference_cases_lie_within_the_stated_gap(shared, name):
    folder = shared / "cases" / name
    known = json.loads((folder / "expected.json").read_text())["flexibility_cost_eur"]
    scenario = flexmarket.load(folder, {"algorithm.name": "central"})

    result = flexmarket.run(scenario, broker="memory")

    summary = result.summary
    assert_sound(scenario, result)
    assert_orders_met(result)
    assert summary["converged"]
    assert summary["lower_bound_eur"] <= known["best_known"] + 1e-4
    assert known["lower_bound"] <= summary["flexibility_cost_eur"]
    assert summary["flexibility_cost_eur"] <= 1.008 * summary["lower_bound_eur"]


def test_a_bound_above_the_cost_of_the_replies_proves_nothing(monkeypatch):
    solve = joint.solve
    monkeypatch.setattr(joint, "solve", lambda *a, **k: replace(solve(*a, **k), bound=1000.0))
    homes = homes_of(3)
    outcome, _, _ = drive(homes, request(homes, UP), name="central")
    assert (outcome.stop_reason, outcome.converged, outcome.bound_eur) == ("solve ended", False, 0)
