"""A tank's mains temperature, a pump that both heats and cools, and a band by the wall clock."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import literal_devices as literal
import literal_heat
from flexmarket.devices.heat.heaters import (
    HeatPump,
    HeatPumpSettings,
    WaterHeater,
    WaterHeaterSettings,
)
from flexmarket.errors import InputError
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.report.words import amount
from flexmarket.roles.disclosure import disclosed, site_of
from flexmarket.site.following import followed
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from flexmarket.site.trajectory import Trajectory
from markets import buyer, run, scenario, window
from seeds import seeds
from sites import home_with

HIGHS = SolverSettings(name="highs")
SETBACK = (17,) * 6 + (20,) * 16 + (17,) * 2
DAY = np.arange(24.0)


def best(site, prices=0.0, solver=HIGHS):
    signal = replace(Signal.none(site.periods), lambda_eur_kwh=np.zeros(site.periods) + prices)
    return plan(site, signal, solver).schedule


def pump_home(outdoor_c, hours=1.0, start_h=0, buy=0.3, **settings):
    devices, buy = [(HeatPump, HeatPumpSettings(**settings))], buy + np.zeros(len(outdoor_c))
    return home_with(devices, buy, hours, start_h=start_h, outdoor_c=outdoor_c)


def tank_home(drawn_kwh, hours=1.0, start_h=0, buy=0.3, **settings):
    devices, buy = [(WaterHeater, WaterHeaterSettings(**settings))], buy + np.zeros(len(drawn_kwh))
    return home_with(devices, buy, hours, start_h=start_h, hot_water_kwh=drawn_kwh)


def rolled(site, ahead, step, outdoor_error_k=0.0):
    """Plan `ahead` periods on a forecast, carry out `step` of them, and repeat."""
    now, parts = Trajectory(site), []
    errors = dict.fromkeys(("load", "pv"), np.zeros(site.periods))
    errors["outdoor"] = outdoor_error_k + np.zeros(site.periods)
    while left := now.rest.periods:
        planned = best(now.expected(min(ahead, left), errors))
        done = followed(now.passing(min(step, left)), planned[:step])
        parts.append(pd.DataFrame(done.columns))
        now = now.after(done)
    return pd.concat(parts, ignore_index=True)


def solver_of(seed):
    return SolverSettings(name="cbc" if seed % 4 == 1 else "highs")


def random_setback(rng, day_c, change_k):
    """A limit that is `change_k` away from `day_c` for some hours."""
    return (day_c + change_k * ((DAY - rng.integers(24)) % 24 < rng.integers(2, 10))).tolist()


def random_weather(rng, periods, hours):
    wave = np.sin(2 * np.pi * (np.arange(periods) * hours / 24 + rng.random()))
    return rng.uniform(12, 26) + rng.uniform(4, 14) * wave + rng.normal(0, 1.5, periods)


# A tank is never colder than the mains


@pytest.mark.parametrize("price", [-1000, 0, 1000])
@pytest.mark.parametrize("bath_kwh", [7, 40])
def test_a_bath_empties_a_tank_and_the_rest_is_not_bought_afterwards(bath_kwh, price):
    site = tank_home(bath_kwh * (DAY[:16] == 4), 0.25, volume_l=80, power_kw=2, loss_kw_k=0)
    done, kwh_k = best(site, price).columns, 80 * 0.001163
    assert done["tank_c"][3:5] == pytest.approx([65, 10], abs=1e-4)
    short_kwh = bath_kwh - 55 * kwh_k - 0.5
    assert done["hot_water_short_kwh"] == pytest.approx(short_kwh * (DAY[:16] == 4), abs=1e-5)
    stored_kwh = (done["tank_c"][-1] - 55) * kwh_k
    assert done["water_heater_kwh"].sum() == pytest.approx(bath_kwh - short_kwh + stored_kwh)


def test_no_price_buys_a_lack_of_hot_water_where_the_band_reaches_below_the_mains():
    site = tank_home(4.0 * (DAY[:6] == 2), volume_l=80, min_c=0, initial_c=12, mains_c=12)
    done = best(site, 1000).columns
    assert not done["hot_water_short_kwh"].any()
    assert done["water_heater_kwh"].sum() == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("seed", seeds(range(80), quick=8, slow=8))
def test_a_small_tank_with_a_setback_has_the_literal_optimum(seed):
    rng = np.random.default_rng(seed)
    hours, start_h = float(rng.choice([0.25, 1])), int(rng.integers(24))
    drawn_kwh, clock = rng.exponential(6, 12) * (rng.random(12) < 0.3), start_h + DAY[:12] * hours
    own = {"volume_l": rng.uniform(50, 150), "mains_c": rng.uniform(5, 15)}
    own["min_c"] = random_setback(rng, 45, -15)
    site = tank_home(drawn_kwh, hours, start_h, rng.uniform(-0.1, 0.4, 12), **own)
    tank = site.device("water_heater").settings
    capacity, rows = literal_heat.tank_surroundings(tank, drawn_kwh)
    best_eur = literal.optimum(
        site, lambda milp: literal_heat.heat_store(milp, tank, capacity, rows, hours, clock)
    )
    for each in site, site_of(disclosed(site)):
        done = best(each, solver=solver_of(seed))
        assert done.cost_eur == pytest.approx(best_eur, abs=2e-5)
        literal_heat.assert_heat_obeyed(site, done.columns, clock)


@pytest.mark.parametrize("seed", seeds(range(60), quick=6, slow=6))
def test_a_switched_or_uncontrolled_tank_obeys_the_mains(seed):
    rng = np.random.default_rng(seed)
    drawn_kwh = rng.exponential(6, 12) * (rng.random(12) < 0.4)
    own = {"min_power_kw": rng.choice([1.0, 3]), "min_run_hours": rng.choice([0, 0.5])}
    site = tank_home(drawn_kwh, 0.25, volume_l=80, uncontrolled=seed % 3 == 0, **own)
    cheap, dear = (best(site, price).columns for price in (-100, 100))
    assert dear["hot_water_short_kwh"] == pytest.approx(cheap["hot_water_short_kwh"], abs=1e-4)
    for done in cheap, dear, rolled(site, 8, 4):
        literal_heat.assert_heat_obeyed(site, done, DAY[:12] / 4)


# A pump that can cool still heats


@pytest.mark.parametrize("seed", seeds(range(150), quick=10, slow=10))
def test_a_room_keeps_its_band_whenever_any_choice_of_modes_can(seed):
    rng = np.random.default_rng(seed)
    hours, start_h = float(rng.choice([0.5, 1])), int(rng.integers(24))
    outdoor_c, clock = random_weather(rng, 24, hours), start_h + DAY * hours
    own = {"capacity_kwh_k": rng.uniform(1, 8), "power_kw": rng.choice([0.3, 0.6, 4])}
    if seed % 2:
        own |= {"min_c": random_setback(rng, 20, -3), "max_c": random_setback(rng, 23, 2)}
    site = pump_home(outdoor_c, hours, start_h, rng.uniform(-0.1, 0.4, 24), **own)
    given = {"pump": site.device("heat_pump").settings, "outdoor_c": outdoor_c}
    given |= {"hours": hours, "clock": clock}
    done = best(site, solver=solver_of(seed))
    literal_heat.assert_heat_obeyed(site, done.columns, clock)
    assert best(site_of(disclosed(site))).cost_eur == pytest.approx(done.cost_eur, abs=2e-5)
    flat = replace(site, buy_eur_kwh=np.zeros(24))
    can_keep = literal.optimum(flat, partial(literal_heat.two_way_pump, **given)) is not None
    assert done.columns["room_outside_kh"].any() != can_keep
    if can_keep:
        given["cools"] = done.columns["heat_pump_cools"]
        final_c = literal_heat.reachable_c(**given, aim=21)
        model = partial(literal_heat.two_way_pump, **given, final_c=final_c)
        assert done.cost_eur == pytest.approx(literal.optimum(site, model), abs=1e-4)


@pytest.mark.parametrize("seed", seeds(range(120), quick=8, slow=8))
def test_ample_power_keeps_the_band_on_any_weather_under_any_control(seed):
    rng = np.random.default_rng(seed)
    own = {"capacity_kwh_k": rng.uniform(3, 6), "uncontrolled": seed % 2 == 0}
    own |= {"min_power_kw": 0.4, "min_run_hours": 2} if seed % 4 > 1 else {}
    own |= {"min_power_kw": 0.4} if seed % 8 == 1 else {}
    own |= {"min_c": SETBACK} if seed % 3 == 0 else {}
    site = pump_home(random_weather(rng, 36, 1), **own)
    # A minimum run that was planned up to a limit cannot stop if the forecast proves wrong.
    done = rolled(site, 12, 6, 0 if "min_run_hours" in own else rng.normal(0, 4))
    literal_heat.assert_heat_obeyed(site, done, np.arange(36.0))
    assert not done["room_outside_kh"].any()


@pytest.mark.parametrize("mean_c", [17, 22])
def test_a_cold_night_is_heated_and_a_hot_afternoon_cooled_in_either_season(mean_c):
    site = pump_home(mean_c - 15 * np.cos((DAY - 3) * np.pi / 12), capacity_kwh_k=4.4)
    assert set(site.device("heat_pump").cools) == {mean_c > 20}
    done = best(site).columns
    assert not done["room_outside_kh"].any()
    assert done["heat_pump_kwh"][:8].sum() > 0 == done["heat_pump_cooling_kwh"][:8].sum()
    assert done["heat_pump_cooling_kwh"][10:19].sum() == done["heat_pump_kwh"][10:19].sum() > 0


def test_a_room_that_starts_too_warm_in_winter_is_left_to_the_weather():
    done = best(pump_home(np.zeros(24), initial_c=25)).columns
    assert not done["heat_pump_kwh"][done["room_too_warm_kh"] > 0].any()
    assert done["room_too_warm_kh"].sum() == done["room_outside_kh"].sum() > 1


# A band by the wall clock


@pytest.mark.parametrize("uncontrolled", [False, True])
@pytest.mark.parametrize(("hours", "ahead"), [(1, 24), (1, 1), (0.25, 4)])
def test_a_heater_starts_in_time_for_a_rise_beyond_its_horizon(hours, ahead, uncontrolled):
    own = {"min_c": SETBACK, "initial_c": 17, "capacity_kwh_k": 8, "uncontrolled": uncontrolled}
    done = rolled(pump_home(np.full(round(8 / hours), -5), hours, **own), ahead, ahead)
    room_c = done["room_c"].to_numpy()[round(1 / hours) - 1 :: round(1 / hours)]
    assert room_c[[0, 5, 6, 7]] == pytest.approx([17, 20, 20, 20], abs=1e-4)
    assert 17 < room_c[3] < room_c[4] < 20


@pytest.mark.parametrize("uncontrolled", [False, True])
def test_cooling_starts_in_time_for_a_fall_beyond_its_horizon(uncontrolled):
    own = {"max_c": [26] * 6 + [23] * 18, "initial_c": 26, "capacity_kwh_k": 8}
    done = rolled(pump_home(np.full(8, 35), uncontrolled=uncontrolled, **own), 1, 1)
    assert done["room_c"][[0, 5, 6]].tolist() == pytest.approx([26, 23, 23], abs=1e-4)
    assert 23 < done["room_c"][4] < done["room_c"][3] < 26


def test_a_thermostat_sets_back_as_far_as_the_band_does():
    site = pump_home(np.full(24, -5), min_c=SETBACK, capacity_kwh_k=2, uncontrolled=True)
    assert best(site).columns["room_c"][[3, 12, 21]] == pytest.approx([18, 21, 21])


@pytest.mark.parametrize("date", ["2025-03-30", "2025-10-26"])
def test_the_band_follows_the_wall_clock_when_the_clocks_change(date):
    horizon = {"date": date, "timezone": "Europe/Berlin", "period_minutes": 15}
    case = scenario(horizon=horizon, profiles__synthetic=1, heat_pump={"min_c": SETBACK})
    low_c, _ = case.sites[0].device("heat_pump").band_c
    ends = (case.timestamps + pd.Timedelta(minutes=15))[low_c == 20]
    assert (f"{ends[0]:%H:%M}", f"{ends[-1]:%H:%M}", len(ends)) == ("06:00", "22:00", 65)


def sites_file(folder, cell):
    (path := folder / "sites.csv").write_text(
        f'site,heat_pump.min_c\nhome_000,"{cell}"\nhome_001,19'
    )
    return str(path)


@pytest.mark.parametrize(("between", "mark"), [(" ", "."), (" ", ","), (", ", "."), (",", ".")])
def test_the_sites_file_gives_one_home_a_setback(tmp_path, between, mark):
    file = sites_file(tmp_path, between.join(f"{c}{mark}5" for c in SETBACK))
    sites = scenario(heat_pump={}, sites__file=file).sites
    found = [site.device("heat_pump").settings.min_c for site in sites[:3]]
    assert found == [tuple(c + 0.5 for c in SETBACK), 19, 20]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("17 20", "line 2: heat_pump.min_c should be one number, or 24"),
        ("17 " * 23 + "warm", "line 2: heat_pump.min_c should be one number, or 24"),
        ("17 " * 23 + "24", r"line 2: heat_pump: min_c \(24\) is above max_c \(23\) at 23:00"),
    ],
)
def test_a_wrong_band_in_the_sites_file_is_named(tmp_path, cell, cause):
    with pytest.raises(InputError, match=cause):
        scenario(heat_pump={}, sites__file=sites_file(tmp_path, cell))


@pytest.mark.parametrize(
    ("table", "cause"),
    [({"max_c": [60] * 23}, "max_c: has 23 values"), ({"mains_c": 70}, "mains_c .70. is above")],
)
def test_a_wrong_band_in_a_table_is_named(table, cause):
    with pytest.raises(InputError, match=cause):
        scenario(water_heater=table)


# In whole markets

SPRING = {
    "horizon__date": "2025-05-10",
    "profiles__synthetic": 2,
    "profiles__latitude_deg": 40,
    "battery__share": 0,
    "heat_pump": {"min_c": SETBACK, "max_c": 21.5, "capacity_kwh_k": 1.5},
    "water_heater": {"volume_l": 15, "power_kw": 0.8, "initial_c": 90},
}


@pytest.mark.parametrize(
    "changes",
    [
        {"solver__name": "cbc"},
        {"algorithm__name": "central"},
        {"algorithm__name": "two-step", "algorithm__max_rounds": 3},
        {"horizon__days": 2, "rolling__every_periods": 12, "rolling__temperature_error_k": 3},
    ],
)
def test_every_rule_holds_in_a_market(changes):
    dso = buyer("dso", window(0.1, "03:00", "04:00", "down"), max_price_eur_kwh=9)
    case, result = run(dso | {"rebound_guard": False}, **SPRING | changes)
    rows = result.schedules
    assert result.summary["trades"][0]["ordered_kwh"] > 0.05
    assert 0 < rows["heat_pump_cooling_kwh"].sum() < rows["heat_pump_kwh"].sum()
    assert not rows["room_outside_kh"].any()
    assert rows["hot_water_short_kwh"].sum() > 0.1
    for site in case.sites:
        literal_heat.assert_heat_obeyed(site, rows[rows["site"] == site.name])


def test_the_story_tells_hot_water_from_temperature_and_the_figure_follows_the_band():
    result = run(**SPRING)[1]
    short_kwh, outside_kh, warm_kh = result.households[
        ["hot_water_short_kwh", "tank_outside_kh", "tank_too_warm_kh"]
    ].sum()
    story = " ".join(result.story().split())
    assert f"went without {amount(short_kwh)} kWh of hot water." in story
    cold, warm = (f"{amount(kh)} kelvin-hours too" for kh in (outside_kh - warm_kh, warm_kh))
    assert f"In 2 homes, the tank temperature was {cold} cold and {warm} warm." in story
    room = next(axes for axes in result.plot_home().axes if axes.get_ylabel() == "Room (°C)")
    assert room.patches[0].get_data().baseline.tolist() == [*SETBACK]


def test_an_overheated_tank_is_no_lack_of_hot_water():
    tank = {"initial_c": 90, "volume_l": 1000}
    story = " ".join(run(profiles__synthetic=1, water_heater=tank)[1].story().split())
    assert "kelvin-hours too warm. No home fell short of hot water." in story
    assert "too cold" not in story
