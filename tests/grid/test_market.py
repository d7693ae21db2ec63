"""A DSO that finds its congestion by power flow, and the market that cures it."""

import json

import numpy as np
import pytest

import flexmarket
from flexmarket.market.settlement import bills
from flexmarket.market.trade import PointTrade, Trade
from markets import buyer, run, scenario, window
from outcomes import assert_money_adds_up, assert_sound
from seeds import seeds
from split_market import SplitMarket

DSO = buyer("dso")
#: Too much feed-in for the voltage at noon, and too much load for the transformer in the evening.
LONG = {"grid": {"synthetic": True, "cable_m_per_home": 400, "max_voltage_pu": 1.012}}
SMALL = {
    "grid": {"synthetic": True, "transformer_kva": 14.5},
    "horizon__date": "2024-01-17",
    "horizon__start": "12:00",
    "profiles__latitude_deg": 45,
    "battery__inverter_curve": [[1, 0.96]],
}


def excess(case, result, column="net_kwh"):
    """By period, how far the worst element is past its limit: 1 is 0.1 points, or 0.0002 pu."""
    net_kwh = result.schedules.pivot(index="site", columns="timestamp", values=column)
    grid = case.grid
    voltage_pu, loading = grid.flow(net_kwh.loc[list(grid.sites)].to_numpy() / case.period_hours)
    outside_pu = np.maximum(voltage_pu - grid.max_voltage_pu, grid.min_voltage_pu - voltage_pu)
    over = np.abs(loading) - grid.max_loading_percent
    return np.concatenate([outside_pu[grid.is_watched] / 2e-4, over / 0.1]).max(axis=0)


def said(result, kind):
    return [m["payload"] for m in result.messages if m["topic"].endswith(f"/{kind}")]


@pytest.mark.parametrize(
    "settings",
    [
        LONG,
        SMALL,
        SMALL | {"solver__name": "cbc"},
        LONG | {"algorithm__name": "central"},
        SMALL | {"horizon__days": 2, "rolling__every_periods": 12},
        LONG | {"horizon__period_minutes": 30, "grid__power_factor": 0.95},
        pytest.param(LONG | {"algorithm__name": "two-step"}, marks=pytest.mark.slow),
    ],
)
def test_the_market_cures_the_grid_and_no_more(settings):
    case, result = run(DSO, **settings)
    before, after = excess(case, result, "baseline_net_kwh"), excess(case, result)
    assert before.max() > 10
    assert -3 < after[before > 10].max() <= after.max() <= 1
    assert_sound(case, result)
    for trade in result.summary["trades"]:
        assert trade["delivered_kwh"] == pytest.approx(trade["requested_kwh"], abs=1e-3)
        for name in ("offer_price_eur", "price_eur", "payment_eur"):
            assert sum(point[name] for point in trade["points"]) == pytest.approx(trade[name])


@pytest.mark.parametrize("seed", seeds(range(12), quick=0))
def test_on_a_random_feeder_no_period_gets_worse_and_a_full_order_cures_all(seed):
    rng = np.random.default_rng(seed)
    homes = int(rng.integers(4, 14))
    grid = {
        "synthetic": True,
        "homes_per_cable": int(rng.integers(3, 12)),
        "cable_m_per_home": rng.uniform(50, 250),
        "transformer_kva": homes * rng.uniform(1.5, 4),
        "min_voltage_pu": 0.97,
        "max_voltage_pu": 1.02,
    }
    date, minutes = f"2024-{rng.integers(1, 13):02}-15", int(rng.choice([30, 60]))
    more = {"horizon__date": date, "horizon__period_minutes": minutes}
    more |= {"algorithm__max_rounds": 60}  # a feeder that is overloaded all day takes hundreds
    case, result = run(DSO, seed=seed, profiles__synthetic=homes, grid=grid, **more)
    before, after = excess(case, result, "baseline_net_kwh"), excess(case, result)
    assert (after <= np.maximum(1.02 * before, 1)).all()
    if all(t["offered_kwh"] > t["requested_kwh"] - 1e-3 for t in result.summary["trades"]):
        assert after.max() <= 1
    assert_sound(case, result)


def test_what_cannot_be_cured_is_reduced_and_reported():
    weak = {"battery__power_kw": 0.1, "battery__initial_soc_kwh": 2}
    case, result = run(DSO, **SMALL | weak)
    before, after = excess(case, result, "baseline_net_kwh"), excess(case, result)
    assert 1 < after.max() < before.max() - 10
    (trade,) = result.summary["trades"]
    assert trade["offered_kwh"] < trade["requested_kwh"]
    assert any("transformer" in warning for warning in result.summary["warnings"])
    assert_money_adds_up(result)


def test_half_an_order_cures_half():
    case, result = run(DSO | {"accept_share": 0.5}, **LONG)
    before, after = excess(case, result, "baseline_net_kwh"), excess(case, result)
    assert after.max() == pytest.approx(before.max() / 2, rel=0.05)


@pytest.mark.parametrize("light", ["green", "amber"])
def test_a_brp_gets_only_what_the_grid_can_carry(light):
    brp = buyer("brp", window(14, "03:00", "04:00", "down"))
    case, result = run(DSO | {"light": light}, brp, **SMALL | {"grid__transformer_kva": 20})
    assert excess(case, result, "baseline_net_kwh").max() < 0
    assert -5 < excess(case, result).max() <= 1
    (trade,) = result.summary["trades"]
    assert 3 < trade["offered_kwh"] < 13
    assert trade["offer_reason"] == "more would break the limits of dso"


def test_only_the_grids_dso_learns_of_single_homes_and_nobody_of_the_network():
    _, result = run(DSO, buyer("brp", window(1)), **LONG)
    told = [m["topic"] for m in result.messages if "by_site" in m["payload"]]
    assert told
    assert all("/buyer.dso/" in topic for topic in told)
    (request,) = (each for each in said(result, "request") if "points" in each)
    assert request["points"][0].keys() == {"name", "kind", "side", "weights", "limit_kwh"}


def test_a_surplus_at_one_point_does_not_pay_for_a_lack_at_another():
    def point(name, weights, kwh):
        amounts = np.zeros(1), np.array([kwh]), np.array([kwh]), np.zeros(1)
        return PointTrade(name, "line", "max", weights, *amounts)

    points = [point("near", {"a": 1, "b": 1}, 6.0), point("far", {"a": 0.5, "b": 1}, 2.0)]
    trade = Trade("dso", "dso", frozenset("ab"), 1, slice(0, 1), np.zeros(1), np.array([6.0]))
    trade.points, trade.offered_kwh, trade.offer_price_eur = points, np.array([6.0]), 12.0
    trade.place_order(np.array([6.0]))
    flex_kwh = {"a": np.array([14.0]), "b": np.array([-6.0])}
    assert bills([trade], flex_kwh, slice(0, 1))[trade].payment_eur == pytest.approx(
        12 * (6 + 1) / 8
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid-evening", "grid-noon"])
def test_the_reference_feeders_are_cured_at_the_reference_cost(shared, name):
    folder = shared / "cases" / name
    expected, case = json.loads((folder / "expected.json").read_text()), flexmarket.load(folder)
    result = flexmarket.run(case)
    assert excess(case, result).max() <= 1
    reference_eur = expected["reference_flexibility_cost_eur"]
    assert result.summary["flexibility_cost_eur"] == pytest.approx(reference_eur, rel=0.05)


def test_orders_at_congestion_points_stand_through_a_crash(tmp_path):
    market = SplitMarket(scenario(DSO, **SMALL), tmp_path / "journal")
    market.run_until(lambda: market.aggregator_model.progress.stage == "dispatch")
    market.restart_aggregator()
    result = market.finish()
    assert len(result.summary["trades"]) == 1
    assert excess(market.scenario, result).max() <= 1
