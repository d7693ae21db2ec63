"""The weather, hot water, driving and device sizes of synthetic homes."""

from itertools import pairwise

import numpy as np
import pytest

from flexmarket import load
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.heat.heaters import HeatPumpSettings, WaterHeaterSettings
from flexmarket.readers.horizon import Calendar
from flexmarket.scenario.synthetic import outdoor_c, synthetic_profiles
from flexmarket.scenario.synthetic_habits import charging_sessions, hot_water_kwh, varied


def calendar(date="2025-01-13", **more):
    return Calendar(date=date, timezone="Europe/Berlin", **more)


def test_a_home_with_a_device_leaves_that_load_out_and_the_others_stay_as_they_are():
    own, street = np.arange(40) % 2 == 0, (40, calendar(), 0, 50)
    plain = synthetic_profiles(*street)
    fewer = synthetic_profiles(*street, own_appliances=own)
    assert (fewer.load_kwh[~own] == plain.load_kwh[~own]).all()
    assert (fewer.pv_kwh == plain.pv_kwh).all()
    assert (plain.load_kwh - fewer.load_kwh)[own].sum(axis=1).mean() > 1


@pytest.mark.parametrize("date", ["2025-01-14", "2025-07-15"])
@pytest.mark.parametrize("kind", ["heat_pump", "water_heater", "ev"])
def test_a_streets_load_rises_with_the_share_of_a_device(kind, date):
    def street_kwh(share):
        table = {"share": share, "uncontrolled": True}
        sites = load(None, {"profiles.synthetic": 12, "horizon.date": date, kind: table}).sites
        devices = [device for site in sites if (device := site.device(kind))]
        return sum(s.load_kwh.sum() for s in sites), sum(d.reserved_kwh.sum() for d in devices)

    base_kwh, own_kwh = np.array([street_kwh(share) for share in (0, 0.5, 1)]).T
    assert base_kwh[0] == base_kwh[1] == base_kwh[2]
    assert 0 == own_kwh[0] < own_kwh[1] < own_kwh[2]


def test_a_scenario_counts_no_washing_twice():
    runs = {"appliances.runs": [{"name": "dishes", "powers_kw": [1.0]}]}
    plain, fewer = (sum(s.load_kwh.sum() for s in load("small", o).sites) for o in ({}, runs))
    assert fewer < plain - 1


def test_the_first_day_has_the_temperature_of_its_season():
    winter_c, summer_c = (outdoor_c(calendar(d), 0, 50) for d in ("2025-01-18", "2025-07-19"))
    assert (winter_c.mean(), summer_c.mean()) == pytest.approx((-1, 19), abs=0.05)
    assert winter_c.argmax() == 15
    assert np.ptp(winter_c) == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("date", ["2025-01-13", "2025-03-29", "2025-10-25"])
def test_habits_are_the_same_at_any_size_period_and_start(date):
    whole, late = calendar(date, days=4), calendar(date, days=3, start="12:00", period_minutes=15)
    hours = slice(12, 12 + len(late.timestamps()) // 4)
    fine_kwh = hot_water_kwh(30, late, 1)[:9].reshape(9, -1, 4).sum(axis=2)
    np.testing.assert_allclose(fine_kwh, hot_water_kwh(9, whole, 1)[:, hours])
    fine_c = outdoor_c(late, 1, 50).reshape(-1, 4).mean(axis=1)
    np.testing.assert_allclose(fine_c, outdoor_c(whole, 1, 50)[hours], atol=1e-9)
    pairs = zip(charging_sessions(9, whole, 1), charging_sessions(30, late, 1), strict=False)
    for early, later in pairs:
        same = [(a - 12, b - 12, kwh) for a, b, kwh in early if b > 12 and a < hours.stop]
        np.testing.assert_allclose(later, same, atol=1e-9)


def test_sessions_are_in_order_and_as_varied_as_real_ones():
    homes = charging_sessions(500, calendar("2025-03-24", days=14), 0)
    assert all(a.departure_h <= b.arrival_h for own in homes for a, b in pairwise(own))
    arrival_h, departure_h, energy_kwh = np.concatenate(homes).T
    assert (arrival_h < departure_h).all()
    assert arrival_h.min() < 0 < 14 * 24 < departure_h.max()
    assert 9 < energy_kwh.mean() < 14
    assert 0.6 < len(energy_kwh) / 500 / 15 < 0.85
    assert 0.6 < np.mean(arrival_h // 24 < departure_h // 24) < 0.98


def test_a_home_draws_hot_water_for_two_or_three_people():
    daily_kwh = hot_water_kwh(400, calendar(days=7), 0).sum(axis=1) / 7
    assert daily_kwh.mean() == pytest.approx(2 * 2.64, rel=0.08)
    assert 1 < daily_kwh.min() < 2.5 < 9 < daily_kwh.max() < 14


def test_sizes_vary_but_never_against_what_the_table_states():
    def drawn(kind, table, key):
        return {varied(kind, table, index, 0).get(key) for index in range(60)}

    assert drawn("ev", Charger(), "power_kw") == {3.7, 7.4, 11}
    assert drawn("ev", Charger(min_power_kw=4.14), "power_kw") == {7.4, 11}
    assert drawn("ev", Charger(power_kw=7.4), "power_kw") == {None}
    assert min(drawn("heat_pump", HeatPumpSettings(min_power_kw=3.5), "power_kw")) == 3.5
    assert drawn("heat_pump", HeatPumpSettings(loss_kw_k=0.5), "power_kw") == {10}
    assert max(drawn("heat_pump", HeatPumpSettings(power_kw=2), "loss_kw_k")) <= 0.1
    assert len(drawn("water_heater", WaterHeaterSettings(), "volume_l")) == 5
    assert varied("battery", Charger(), 0, 0) == {}
