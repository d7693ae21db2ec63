"""Chargers with a least power, homes with several cars, and what a car lacks on leaving."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import flexmarket
import literal_devices as literal
from flexmarket.devices.device import PhysicsError
from flexmarket.devices.ev.car import Car
from flexmarket.devices.ev.settings import Charger
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.disclosure import disclosed, site_of
from flexmarket.site.following import followed, improvised
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from flexmarket.site.trajectory import Trajectory, draw_errors
from seeds import seeds
from sites import home_with

HIGHS = SolverSettings(name="highs")
PERIODS = 8
FLAT, FALLING = np.full(PERIODS, 0.3), np.linspace(0.4, 0.1, PERIODS)
ON_OFF = {"power_kw": 11, "min_power_kw": 11}


def home(by_car, buy=FLAT, charger=None, **site):
    """A home whose cars each have a list of sessions."""
    rows = sorted((session, car) for car, own in enumerate(by_car) for session in own)
    sessions, cars = zip(*rows, strict=True)
    return home_with([(Car, Charger(**charger or {}))], buy, sessions=sessions, cars=cars, **site)


def best(site):
    return plan(site, None, HIGHS).schedule.columns


def rolled(site, ahead=PERIODS, errors=None, prices=lambda period: 0.0):
    """Plan anew in each period, carry out the first, and return the columns."""
    now, steps = Trajectory(site), []
    while now.period < site.periods:
        expected = now.expected(min(ahead, site.periods - now.period), errors)
        signal = Signal.none(expected.periods)
        signal = replace(signal, lambda_eur_kwh=np.eye(expected.periods)[0] * prices(now.period))
        step = plan(expected, signal, HIGHS).schedule[:1]
        if errors is not None:
            step = followed(now.passing(1), step) or improvised(now.passing(1), step, HIGHS)
        steps.append(step)
        now = now.after(step)
    return {name: np.concatenate([s.columns[name] for s in steps]) for name in step.columns}


@pytest.mark.parametrize("carry_out", [best, rolled])
@pytest.mark.parametrize(
    ("buy", "rule", "kwh"),
    [
        (FALLING, {}, [0, 0, 0, 0, 0, 0, 11, 10]),
        (FALLING, {"uncontrolled": True}, [0, 11, 10, 0, 0, 0, 0, 0]),
        (np.array([0, 3, 1, 3, 3, 2, 3, 3]) / 10, {}, [0, 0, 11, 0, 0, 10, 0, 0]),
    ],
)
def test_an_on_off_charger_stops_when_the_car_is_full(carry_out, buy, rule, kwh):
    done = carry_out(home([[(1, 8, 21)]], buy, ON_OFF | rule))
    assert done["ev_kwh"] == pytest.approx(kwh)
    assert not done["ev_short_kwh"].any()


@pytest.mark.parametrize(
    "kwh", [[10, 11, 0, 0], [11, 5, 5, 0], [11, 9, 0, 0], [11, 10, -11, 11], [11, 11, 0, 0]]
)
def test_only_the_last_period_of_a_full_car_is_exempt(kwh):
    charger = ON_OFF | {"v2g": True, "efficiency": 1}
    car = home([[(0, 4, 21)]], FLAT[:4], charger).device("ev").open_ended()
    assert car.replay({"ev_kwh": np.array([11.0, 0, 10, 0])}).columns["ev_due_kwh"][2] == 0
    with pytest.raises(PhysicsError, match=r"below the least|more than it is due"):
        car.replay({"ev_kwh": np.array(kwh, dtype=float)})


def test_a_charger_that_has_stopped_stays_off_in_later_plans():
    site = home([[(0, 8, 3)]], FLAT, ON_OFF | {"v2g": True}, sell=0.3)
    done = rolled(site, prices=lambda period: {0: -0.1, 3: 50}.get(period, 0))
    assert done["ev_kwh"] == pytest.approx([3, 0, 0, 0, 0, 0, 0, 0])


def test_a_relaxed_plan_is_repaired_to_whole_periods_and_a_short_last_one():
    site = home([[(0, 8, 25)]], FALLING, ON_OFF)
    done = plan(site, replace(Signal.none(PERIODS), max_nodes=0), HIGHS).schedule.columns
    assert done["ev_kwh"][done["ev_kwh"] > 0] == pytest.approx([11, 11, 3])


def test_two_cars_charge_at_once_each_at_its_own_charger():
    done = best(home([[(0, 2, 20)], [(1, 4, 6)]], FLAT, {"power_kw": 4}))
    assert done["ev_kwh"][:4] == pytest.approx([4, 8, 2, 0])
    assert done["ev_due_kwh"][:4] == pytest.approx([16, 2, 0, 0])
    assert done["ev_short_kwh"][:4] == pytest.approx([0, 12, 0, 0])


@pytest.mark.parametrize("uncontrolled", [False, True])
def test_the_car_that_leaves_first_makes_room_for_one_that_needs_every_hour(uncontrolled):
    charger = {"power_kw": 4, "uncontrolled": uncontrolled}
    done = best(home([[(0, 2, 4)], [(0, 3, 12)]], FLAT, charger, import_kw=6))
    assert done["ev_kwh"][:3] == pytest.approx([6, 6, 4])
    assert not done["ev_short_kwh"].any()


def test_a_car_that_leaves_early_lacks_what_it_gave_as_well():
    prices = np.array([1.0, 0.1, 0.1, 0.09, 0.08, 0.07, 0.06, 0.05])
    site = home([[(0, 2, 5)]], prices, {"v2g": True, "power_kw": 4}, sell=prices)
    believed = home([[(0, 8, 5)]], prices, {"v2g": True, "power_kw": 4}, sell=prices)
    done = followed(site.open_ended(), plan(believed, None, HIGHS).schedule).columns
    assert done["ev_kwh"][:2] == pytest.approx([-4, 0])
    assert done["ev_short_kwh"] == pytest.approx([0, 5 + 4 / 0.81, 0, 0, 0, 0, 0, 0])


def test_no_session_is_lost_to_the_rounding_of_five_minute_periods():
    sessions = [(n / 12, (n + 1) / 12, 0.5) for n in range(1, 24, 2)]
    done = rolled(home([sessions], np.full(24, 0.3), hours=5 / 60), ahead=2)
    assert done["ev_kwh"] == pytest.approx([0, 0.5] * 12)


def random_cars(seed, **site):
    rng = np.random.default_rng(seed)
    hours, power_kw = float(rng.choice([0.5, 1])), float(rng.choice([3.7, 11]))
    charger = {"power_kw": power_kw, "min_power_kw": [0, 1.38, power_kw][seed % 3]}
    charger |= {"v2g": seed % 4 > 1, "min_soc_kwh": 45, "wear_eur_kwh": 0.01}
    by_car = [
        [(a, d, min(rng.uniform(0.1, 1.1) * power_kw * (d - a), 16)) for a, d in edges_h]
        for edges_h in np.sort(rng.uniform(0, PERIODS * hours, (2 + seed % 2, 4))).reshape(-1, 2, 2)
    ]
    buy, load = rng.uniform(-0.05, 0.45, PERIODS), rng.uniform(0, hours, PERIODS)
    import_kw = 1 + power_kw * site.pop("chargers", 4)
    made = home(by_car, buy, charger, hours=hours, sell=buy - 0.02, load=load, import_kw=import_kw)
    return replace(made, export_kw=50), by_car


def assert_each_car_obeys(site, by_car, done):
    """Each car's energy and what it lacks add up, and only a last period is below the least."""
    car, hours = site.device("ev"), site.period_hours
    lanes = [done[f"ev_lane{n}_kwh"] for n in range(1, car.lanes)]
    lanes, charger, lacks = [done["ev_kwh"] - sum(lanes), *lanes], car.settings, 0.0
    for number, own in enumerate(by_car):
        turns = np.zeros(PERIODS, dtype=int)
        for session in own:
            plugged = np.array(literal.plugged_hours(session, hours, PERIODS))
            kwh = np.zeros(PERIODS)
            for t in np.flatnonzero(plugged):
                kwh[t] = lanes[number + len(by_car) * turns[t]][t]
                turns[t] += 1
            lacks += (lack := session[2] - np.where(kwh > 0, kwh, kwh / 0.81).sum())
            assert lack > -1e-4
            assert (abs(kwh) <= charger.power_kw * plugged + 1e-5).all()
            used = np.flatnonzero(abs(kwh) > 1e-5)[: -1 if lack < 1e-4 else None]
            assert (abs(kwh[used]) >= charger.min_power_kw * plugged[used] - 1e-5).all()
    assert done["ev_short_kwh"].sum() == pytest.approx(lacks, abs=1e-4)


@pytest.mark.parametrize("seed", seeds(range(60), quick=6, slow=6))
def test_several_cars_cost_what_the_literal_model_finds(seed):
    site, by_car = random_cars(seed)
    own = {"charger": site.device("ev").settings, "hours": site.period_hours, "periods": PERIODS}
    best_eur = literal.optimum(site, *(partial(literal.car, sessions=s, **own) for s in by_car))
    solver = SolverSettings(name="cbc" if seed % 5 == 1 else "highs")
    for each in site, site_of(disclosed(site)):
        schedule = plan(each, None, solver).schedule
        assert schedule.cost_eur == pytest.approx(best_eur, abs=2e-5)
        assert_each_car_obeys(site, by_car, schedule.columns)
    estimate = plan(site, replace(Signal.none(PERIODS), max_nodes=0), solver)
    assert estimate.bound_eur - 2e-5 <= best_eur <= estimate.schedule.cost_eur + 2e-5


@pytest.mark.parametrize("seed", seeds(range(60), quick=6, slow=6))
def test_on_a_small_connection_the_cars_lack_only_what_they_must(seed):
    site, by_car = random_cars(seed, chargers=[0.8, 1.3][seed % 5 > 1])
    car = site.device("ev")
    charger = car.settings.model_copy(update={"v2g": False})
    least_kwh = literal.least_lack_kwh(charger, by_car, site.period_hours, car.spare_kwh)
    resting = car.replay(car.resting()).columns
    assert (resting["ev_kwh"] <= car.spare_kwh + 1e-6).all()
    assert resting["ev_short_kwh"].sum() == pytest.approx(least_kwh, abs=1e-3)
    assert_each_car_obeys(site, by_car, resting)
    assert best(site)["ev_short_kwh"].sum() <= least_kwh + 1e-3


@pytest.mark.parametrize("seed", seeds(range(60), quick=4, slow=6))
def test_each_car_keeps_its_state_through_rolling_plans_and_forecast_errors(seed):
    site, by_car = random_cars(seed)
    done = rolled(site, ahead=[3, PERIODS][seed % 2])
    assert_each_car_obeys(site, by_car, done)
    assert done["ev_short_kwh"].sum() == pytest.approx(best(site)["ev_short_kwh"].sum(), abs=1e-4)
    rng = np.random.default_rng(seed)
    (errors,) = draw_errors(rng, 1, PERIODS, site.period_hours, 0.2, 0, ev_hours=3)
    assert_each_car_obeys(site, by_car, rolled(site, errors=errors))


LOG = pd.DataFrame(
    [
        ("a", "van", "2024-01-10 01:00", "2024-01-10 03:00", 8),
        ("a", "mini", "2024-01-10 01:00", "2024-01-10 03:00", 8),
        ("b", "van", "2024-01-10 01:00", "2024-01-10 03:00", 8),
        ("b", "van", "2024-01-10 02:00", "2024-01-10 03:00", 8),
    ],
    columns=["site", "car", "arrival", "departure", "energy_kwh"],
)


@pytest.mark.parametrize(
    "changes", [{}, {"algorithm.name": "central"}, {"rolling.every_periods": 2}]
)
def test_the_column_car_tells_a_homes_cars_apart(tmp_path, changes):
    rows = [f"2024-01-10 {hour:02}:00,{site},1" for site in "ab" for hour in range(24)]
    (tmp_path / "homes.csv").write_text("\n".join(["time,site,load_kwh", *rows]))
    LOG.to_csv(tmp_path / "cars.csv", index=False)
    (tmp_path / "scenario.toml").write_text("""
        horizon = { date = 2024-01-10, timezone = "Europe/Berlin", period_minutes = 60 }
        profiles = { file = "homes.csv" }
        prices = { buy_eur_kwh = 0.3, sell_eur_kwh = 0.1 }
        battery = { capacity_kwh = 0 }
        solver = { name = "highs", workers = 0 }
        ev = { file = "cars.csv", power_kw = 4 }
    """)
    result = flexmarket.run(flexmarket.load(tmp_path, changes), broker="memory")
    totals = result.schedules.groupby("site")[["ev_kwh", "ev_short_kwh"]].sum()
    assert totals.to_numpy() == pytest.approx(np.array([[16, 0], [8, 8]]))
    assert not result.schedules.columns.str.contains("lane").any()


@pytest.mark.parametrize(
    "changes",
    [
        {"algorithm.name": "central"},
        {"rolling.every_periods": 4, "rolling.ev_error_hours": 1.5},
        pytest.param({"solver.name": "cbc"}, marks=pytest.mark.slow),
        pytest.param({"algorithm.name": "two-step"}, marks=pytest.mark.slow),
    ],
)
def test_two_on_off_chargers_and_a_washer_serve_an_order(tmp_path, changes):
    log = pd.DataFrame(
        [
            (site, car, f"2024-01-10 {arrival}", "2024-01-10 09:10", kwh)
            for site in "ab"
            for car, arrival, kwh in (("van", "01:00", 21), ("mini", "01:20", 15))
        ],
        columns=LOG.columns,
    )
    times = pd.date_range("2024-01-10", periods=24, freq="h")
    washer = {"name": "w", "powers_kw": [2] * 5, "start": "10:15", "end": "11:45", "days": "wed"}
    request = {"start": "01:00", "end": "03:00", "direction": "up", "kwh_per_period": 8}
    (tmp_path / "scenario.toml").write_text("""
        horizon = { date = 2024-01-10, timezone = "Europe/Berlin", period_minutes = 60 }
        battery = { capacity_kwh = 0 }
        solver = { name = "highs", workers = 0 }
    """)
    settings = {
        "profiles.file": pd.DataFrame({"time": times, "a": 1.0, "b": 1.0}),
        "profiles.unit": "kW",
        "profiles.wide": True,
        "prices": {"buy_eur_kwh": np.linspace(0.2, 0.4, 24).tolist(), "sell_eur_kwh": 0.1},
        "ev.file": log,
        "ev.power_kw": 11,
        "sites.file": pd.DataFrame({"site": ["a", "b"], "ev.min_power_kw": [11, 4.14]}),
        "appliances.runs": [washer],
        "buyers": [{"name": "dso", "requests": [request]}],
    }
    scenario = flexmarket.load(tmp_path, settings | changes)
    result = flexmarket.run(scenario, broker="memory")
    assert sum(trade["ordered_kwh"] for trade in result.summary["trades"]) > 1
    for site, (_, day) in zip(scenario.sites, result.schedules.groupby("site"), strict=True):
        literal.assert_obeyed(site, day)
        assert [day["ev_kwh"].sum(), day["appliances_kwh"].sum()] == pytest.approx([36, 2.5])
