"""What holds of every market, on seeded random ones."""

import copy
import re

import numpy as np
import pytest

import flexmarket
from markets import QUICK, random_settings
from outcomes import assert_orders_met, assert_sound, flexibility_kwh
from seeds import seeds


def market(seed, **changes):
    settings = QUICK | random_settings(seed, minutes=60, most_homes=4)
    return settings | {key.replace("__", "."): value for key, value in changes.items()}


def run(settings):
    case = flexmarket.load(None, settings)
    result = flexmarket.run(case, broker="memory")
    if case.settings.rolling.is_exact:
        assert_sound(case, result)
        assert_orders_met(result)
    return result


def asking(settings, factor):
    settings = copy.deepcopy(settings)
    settings["buyers"][0]["requests"][0]["kwh_per_period"] *= factor
    return settings


def offered_kwh(settings):
    return run(settings).summary["trades"][0]["offered_kwh"]


@pytest.mark.parametrize("seed", seeds(range(2, 42), quick=2))
def test_asking_for_more_never_gets_less(seed):
    """A guard moves with the request, and so could forbid what it allowed before."""
    settings = market(seed)
    settings["buyers"][0]["rebound_guard"] = False
    offers_kwh = [offered_kwh(asking(settings, factor)) for factor in (1, 3, 4, 100)]
    assert (np.diff(offers_kwh) >= -2e-3 * max(offers_kwh)).all(), offers_kwh


@pytest.mark.parametrize("seed", seeds(range(102, 142), quick=2))
def test_scaling_all_money_changes_no_offer(seed):
    settings = asking(market(seed), 1 + 4 * (seed % 2))
    (plain,) = run(settings).summary["trades"]
    for factor in (1e-3, 1500):
        money = {
            "prices": {k: (factor * np.array(v)).tolist() for k, v in settings["prices"].items()},
            "battery.investment_eur": 3000 * factor,
            "sites.ladder_investment_eur": 30 * factor,
        }
        (scaled,) = run(settings | money).summary["trades"]
        assert scaled["offered_kwh"] == pytest.approx(plain["offered_kwh"], rel=2e-3)
        if not plain["offer_reason"]:
            assert scaled["cost_eur"] / factor == pytest.approx(plain["cost_eur"], 0.03, 1e-3)


def stated_and_true_cost_eur(seed, **changes):
    every = [None, 5, 12][seed % 3]
    settings = market(seed, horizon__days=2 + seed % 2, rolling__every_periods=every, **changes)
    request = settings["buyers"][0]["requests"][0]
    request["day"] = 1 + seed % 2
    if seed % 4 < 2:
        request |= {"start": "23:00", "end": "01:00"}
    summary = run(settings).summary
    return sum(trade["cost_eur"] for trade in summary["trades"]), summary["flexibility_cost_eur"]


@pytest.mark.parametrize("seed", seeds([n for n in range(200, 240) if n != 211], quick=4))
def test_under_perfect_forecasts_an_order_costs_what_was_stated(seed):
    stated_eur, true_eur = stated_and_true_cost_eur(seed)
    assert true_eur == pytest.approx(stated_eur, rel=0.03, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("lookahead_hours", "share"), [(None, 0.05), (72, 0.003)])
def test_a_day_beyond_the_plan_shifts_the_cost_unless_the_lookahead_covers_it(
    lookahead_hours, share
):
    """Seed 211 prices an order for day 2 on a plan of two days, in a run of three.

    The third day changes the homes' own optimum, so the true cost is 4.3 % above the stated one.
    With all three days in the plan, they differ by 0.1 %.
    """
    exact = {"rolling__lookahead_hours": lookahead_hours, "algorithm__gap": 0.008}
    stated_eur, true_eur = stated_and_true_cost_eur(211, **exact)
    assert true_eur == pytest.approx(stated_eur, rel=share)


@pytest.mark.parametrize("seed", seeds(range(300, 340), quick=3))
def test_a_run_without_an_order_is_the_baseline(seed):
    settings = market(
        seed, horizon__days=1 + seed % 2, rolling__every_periods=[None, 7][seed % 3 > 0]
    )
    settings["buyers"][0]["accept_share"] = 0
    result = run(settings)
    assert result.schedules["net_kwh"].to_numpy() == pytest.approx(
        result.schedules["baseline_net_kwh"]
    )
    assert result.summary["flexibility_cost_eur"] == pytest.approx(0, abs=1e-8)
    assert not result.households["payment_eur"].any()


@pytest.mark.parametrize("seed", seeds(range(400, 440), quick=4))
def test_the_story_the_summary_and_the_tables_agree(seed):
    settings = market(seed, rolling__load_error=0.2 * (seed % 2))
    settings["buyers"][0]["accept_share"] = [1, 0.6][seed % 3 == 0]
    result = run(settings)
    summary, (trade,), periods = result.summary, result.summary["trades"], result.flexibility
    for name in ("requested_kwh", "offered_kwh", "ordered_kwh", "delivered_kwh"):
        assert periods[name].abs().sum() == pytest.approx(trade[name], abs=1e-6)
    moved_kwh = flexibility_kwh(result)[periods["timestamp"]].to_numpy()
    assert (periods["baseline_kwh"] - periods["metered_kwh"]).to_numpy() == pytest.approx(
        moved_kwh, abs=1e-6
    )
    assert result.households["cost_eur"].sum() == pytest.approx(
        summary["flexibility_cost_eur"], abs=1e-6
    )
    told = {
        r"asked for (\S+) kWh": trade["requested_kwh"],
        r"offered (?:all )?(\S+) kWh": trade["offered_kwh"],
        r"homes delivered (\S+) kWh": trade["delivered_kwh"],
        r"cost the homes EUR (\S+),": summary["flexibility_cost_eur"],
        r"households get EUR (\S+),": result.households["payment_eur"].sum(),
    }
    for pattern, value in told.items():
        text = re.search(pattern, result.story())[1].replace("−", "-").replace(",", "")
        assert float(text) == pytest.approx(value, abs=0.0051)
