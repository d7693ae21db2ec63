"""A run of several sessions aims at good plans: little solving, and no rounding in the result."""

import numpy as np
import pytest

import flexmarket
from markets import QUICK, buyer, random_settings, run, window
from outcomes import assert_orders_met, assert_sound
from seeds import seeds

DAYS = {"horizon__days": 3, "profiles__synthetic": 2}


def test_a_day_without_a_request_costs_one_solve_a_home():
    _, result = run(rolling__every_periods=3, **DAYS)
    assert result.summary["solves"] == 2 * 2  # the last day is the rest of the second day's plan
    assert result.summary["flexibility_cost_eur"] == 0


def test_a_standing_plan_that_nothing_has_disturbed_needs_no_round():
    dso = buyer("dso", window(1, "06:00", "07:00"), window(1), rebound_guard=True)
    case, result = run(dso, rolling__every_periods=1, profiles__synthetic=2)
    assert_sound(case, result)
    assert_orders_met(result)
    assert set(result.rounds["session"]) == {1}
    assert result.summary["solves"] == 2 + result.rounds["asked"].sum()


def test_a_home_that_is_back_on_its_own_optimum_is_its_own_no_market_run():
    _, result = run(buyer("dso", window(1, day=1)), horizon__days=5, profiles__synthetic=2)
    assert result.summary["solves"] <= 2 * 4 + 2 + result.rounds["asked"].sum()


@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_a_stated_gap_brings_the_proofs_back(solver):
    dso, settings = buyer("dso", window(2, day=2)), DAYS | {"solver__name": solver}
    good, exact = run(dso, **settings)[1], run(dso, algorithm__gap=0.008, **settings)[1]
    assert (good.summary["precision"], exact.summary["precision"]) == ("good plan", "exact")
    assert "good plan" not in set(exact.rounds["stop_reason"])
    for name in ("baseline_cost_eur", "total_cost_eur"):
        assert good.summary[name] == pytest.approx(exact.summary[name], abs=0.01 * 2 * 3)
    assert good.summary["baseline_cost_eur"] >= exact.summary["baseline_cost_eur"] - 0.003


@pytest.mark.parametrize("seed", seeds(range(40), quick=4, slow=6))
def test_rounding_is_never_a_negative_cost(seed):
    """Tiny requests cost less than the plans' gaps, so a search could turn those into savings."""
    rng = np.random.default_rng(seed)
    settings = random_settings(seed, minutes=60, most_homes=4) | QUICK
    (request,) = settings["buyers"][0]["requests"]
    request["kwh_per_period"] = float(rng.choice([0.002, 0.02, 0.2]))
    settings["buyers"][0]["rebound_guard"] = False
    settings |= {"horizon.days": 3, "rolling.every_periods": int(rng.choice([6, 24]))}
    settings["horizon.period_minutes"] = int(rng.choice([60, 30]))
    case = flexmarket.load(None, settings)
    result = flexmarket.run(case, broker="memory")
    assert_sound(case, result)
    assert_orders_met(result)
    assert not result.summary["warnings"]
    assert min(trade["cost_eur"] for trade in result.summary["trades"]) >= -1e-9
    assert result.households["cost_eur"].min() >= -1e-6
    assert result.summary["flexibility_cost_eur"] >= -1e-6
    by_device_eur = sum(kind["cost_eur"] for kind in result.summary["devices"].values())
    assert by_device_eur == pytest.approx(result.summary["flexibility_cost_eur"], abs=1e-5)
