"""The bundled scenarios show what their comments claim."""

import tomllib

import numpy as np
import pytest

import flexmarket
from flexmarket.scenario.bundled import bundled_files
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal

pytestmark = pytest.mark.slow


def run(name, overrides=()):
    quick = {"solver.name": "highs", "solver.workers": 0}
    result = flexmarket.run(flexmarket.load(name, quick | dict(overrides)), broker="memory")
    return result, {trade["buyer"]: trade for trade in result.summary["trades"]}


def flex_kwh(result):
    """Period by site."""
    rows = result.schedules.set_index(["timestamp", "site"])
    return (rows["baseline_net_kwh"] - rows["net_kwh"]).unstack().to_numpy()


def test_overlapping_buyers_get_the_sum_from_their_own_homes():
    moved_kwh = flex_kwh(run("zones")[0])
    assert moved_kwh[20].sum() == pytest.approx(6 + 5, abs=1e-3)
    assert not moved_kwh[:, [3, 7]].any()


def test_each_light_gives_another_result():
    results = [run(light)[0] for light in ("green", "amber", "red")]
    north_kwh = [flex_kwh(result)[20, ::2].sum() for result in results]
    green, amber, red = (flex_kwh(result)[20].sum() for result in results)
    assert north_kwh[0] < 0
    assert north_kwh[1:] == pytest.approx([4, 4], abs=1e-3)
    assert green < amber < 0 < red
    assert "The aggregator refused the request: it opposes" in results[2].story()


def test_the_congested_zone_ends_within_its_capacity():
    (capacity,) = flexmarket.load("congestion").buyers[0].needs
    totals = run("congestion")[0].schedules.groupby("timestamp").sum(numeric_only=True)
    before, after = (
        totals[key] + capacity.other_load_kwh for key in ("baseline_net_kwh", "net_kwh")
    )
    assert before.max() > 60
    assert after.max() == pytest.approx(50, abs=1e-3)


def test_the_brp_gets_its_imbalance_delivered_unless_imbalance_is_cheap():
    result, trades = run("imbalance")
    baseline_kwh = result.schedules.groupby("timestamp")["baseline_net_kwh"].sum().iloc[18:22]
    np.testing.assert_allclose(result.flexibility["delivered_kwh"], baseline_kwh - 12, atol=1e-3)
    assert trades["brp"]["direction"] == "both"
    _, trades = run("imbalance", {"buyers.brp.position.imbalance_eur_kwh": 0.01})
    assert trades["brp"]["decision"] == "declined"


def test_the_late_request_is_heard_at_noon():
    result, trades = run("rolling")
    assert (result.summary["sessions"], len(result.summary["trades"])) == (12, 3)
    assert trades["brp"]["requested_at"] == "2018-06-29T12:00+02:00"


def test_only_forecast_error_causes_the_penalty():
    assert run("settlement")[1]["dso"]["penalty_eur"] > 0.05
    result, trades = run("settlement", {"rolling.load_error": 0, "rolling.pv_error": 0})
    assert trades["dso"]["penalty_eur"] == pytest.approx(0, abs=1e-4)
    assert result.households["gain_eur"].sum() > 0.05


def test_at_noon_the_homes_store_the_surplus_before_they_waste_it():
    def wasted_kwh(kwh):
        rows = run("solar-noon", {"buyers.dso.requests.0.kwh_per_period": kwh})[0].schedules
        return (rows["pv_available_kwh"] - rows["pv_kwh"]).sum()

    assert wasted_kwh(10) == pytest.approx(0, abs=1e-3)
    assert wasted_kwh(35) > 1


def test_the_winter_street_meets_in_one_quarter_hour_and_the_dso_buys_the_peak_away():
    result, _ = run("winter-street")
    totals = result.schedules.groupby("timestamp").sum(numeric_only=True)
    assert f"{totals['baseline_net_kwh'].idxmax():%H:%M}" == "02:00"
    assert 4 * totals["baseline_net_kwh"].max() > 240
    assert 4 * totals["net_kwh"].max() == pytest.approx(130, abs=1e-2)
    assert not any(each["homes"] for each in result.summary["shortfalls"].values())
    assert all(result.summary["devices"][k]["flexibility_kwh"] > 5 for k in ("ev", "heat_pump"))


def end_effect_kw(name, overrides=()):
    """How far a few homes' mean load in the last hour is above that of a run that goes on."""
    few = {"profiles.synthetic": 4, "solver.name": "highs", **dict(overrides)}
    scenario = flexmarket.load(name, few)
    longer = flexmarket.load(name, few | {"horizon.days": scenario.settings.horizon.days + 1})
    periods = len(scenario.timestamps)
    last_hour = slice(periods - round(1 / scenario.period_hours), periods)
    ending_kwh, going_on_kwh = (
        np.mean([best_net_kwh(site, each.settings.solver)[last_hour] for site in each.sites], 0)
        for each in (scenario, longer)
    )
    return (ending_kwh - going_on_kwh).max() / scenario.period_hours


def best_net_kwh(site, solver):
    return plan(site, Signal.baseline(site, 0.01), solver).schedule.net_kwh


def test_no_bundled_scenario_has_a_spike_that_only_its_end_causes():
    market = {"description", "buyers", "market", "algorithm", "faults", "timing", "rolling"}
    streets = {}
    for name, path in bundled_files().items():
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        del tables["profiles"]["synthetic"]
        streets[str({key: table for key, table in tables.items() if key not in market})] = name
    for name in streets.values():
        assert end_effect_kw(name) < 0.2, name


def test_a_store_that_starts_full_would_have_one():
    assert end_effect_kw("winter-street", {"water_heater.initial_c": 65}) > 0.5
