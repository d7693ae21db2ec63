"""An appliance keeps to its window and its days, or a warning says why it cannot."""

import datetime as dt
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import flexmarket
import literal_devices as literal
from flexmarket.devices.appliances import Appliance, Appliances, ApplianceSettings
from flexmarket.devices.device import Home
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.roles.disclosure import disclosed, site_of
from flexmarket.site.home import Site
from flexmarket.site.planner import plan
from seeds import seeds

WASHER = {"name": "washer", "powers_kw": [2] * 5}
BERLIN = ZoneInfo("Europe/Berlin")


def street(date="2025-01-14", changes=None, **run):
    """Two synthetic homes with a washer that takes 2 kW for 75 minutes. The date is a Tuesday."""
    settings = {
        "horizon.date": date,
        "horizon.timezone": "Europe/Berlin",
        "horizon.period_minutes": 60,
        "profiles.synthetic": 2,
        "battery.capacity_kwh": 0,
        "buyers": [],
        "solver.name": "highs",
        "solver.workers": 0,
        "appliances.runs": [WASHER | run],
    }
    return flexmarket.load("small", settings | (changes or {}))


def used_kwh(scenario):
    """The first home's use by day and hour, if each run starts as early as it can."""
    pairs = zip(
        scenario.timestamps, scenario.sites[0].device("appliances").reserved_kwh, strict=True
    )
    return {f"{time:%a %H}": round(kwh, 6) for time, kwh in pairs if kwh}


def warnings(scenario):
    return [text for text in scenario.warnings if "washer" in text]


@pytest.mark.parametrize(
    "changes", [{}, {"algorithm.name": "central"}, {"rolling.every_periods": 1}]
)
def test_a_run_starts_within_a_period_if_only_that_fits(changes):
    scenario = street(changes=changes, start="10:15", end="11:45")
    rows = flexmarket.run(scenario, broker="memory").schedules.groupby("site")["appliances_kwh"]
    for _, kwh in rows:
        assert kwh.tolist() == pytest.approx([0] * 10 + [1.5, 1] + [0] * 12)
    assert not warnings(scenario)


def test_a_run_goes_on_through_sessions_that_reuse_the_plan():
    changes = {"rolling.every_periods": 1}
    scenario = street(changes=changes, powers_kw=[2, 1, 3], step_minutes=60, end="12:00")
    rows = flexmarket.run(scenario, broker="memory").schedules.groupby("site")["appliances_kwh"]
    for _, kwh in rows:
        assert np.trim_zeros(kwh.tolist()) == [2, 1, 3]


def test_a_window_that_the_clock_change_makes_too_short_is_warned_of_once():
    scenario = street("2025-03-30", start="01:00", end="03:00")
    assert used_kwh(scenario) == {"Sun 01": 2, "Sun 03": 0.5}
    (text,) = warnings(scenario)
    assert "In 2 of the homes, the appliance 'washer' runs past 03:00" in text
    assert "2025-03-30" in text
    assert "a later end" in text


def test_a_window_that_the_clock_change_leaves_long_enough_is_kept():
    scenario = street("2025-03-30", start="01:15", end="03:30")
    assert used_kwh(scenario) == {"Sun 01": 1.5, "Sun 03": 1}
    assert not warnings(scenario)


def test_a_run_on_the_last_evening_is_made_if_it_fits_and_else_warned_of():
    fitting = street(start="22:30", end="01:00")
    assert used_kwh(fitting) == {"Tue 22": 1, "Tue 23": 1.5}
    assert not warnings(fitting)
    late = street(start="23:15", end="01:00")
    (text,) = warnings(late)
    assert not used_kwh(late)
    assert "2025-01-14, as its 75 minutes do not fit before the run ends" in text


def test_a_window_that_opened_before_the_run_is_warned_of():
    scenario = street(start="20:00", end="07:00")
    (text,) = warnings(scenario)
    assert used_kwh(scenario) == {"Tue 20": 2, "Tue 21": 0.5}
    assert "opens before the run starts, on 2025-01-13" in text
    assert not warnings(street(start="20:00", end="07:00", days="tue"))


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        ("all", "Tue Wed Thu Fri Sat Sun Mon"),
        ("weekdays", "Tue Wed Thu Fri Mon"),
        ("weekends", "Sat Sun"),
        ("Friday", "Fri"),
        (["wed", "weekends"], "Wed Sat Sun"),
    ],
)
def test_an_appliance_runs_on_its_days(days, expected):
    scenario = street(changes={"horizon.days": 7}, start="20:00", end="07:00", days=days)
    assert [hour[:3] for hour, kwh in used_kwh(scenario).items() if kwh == 2] == expected.split()


@pytest.mark.parametrize("days", ["fryday", [], ["mon", 2], 3])
def test_an_unknown_day_is_refused(days):
    with pytest.raises(flexmarket.InputError, match=r'days.*"weekends", a day such as'):
        street(days=days)


@pytest.mark.parametrize("seed", seeds(range(100), quick=10, slow=10))
def test_runs_cost_what_the_literal_model_finds_by_the_real_clock(seed):
    rng = np.random.default_rng(seed)
    step, length = int(rng.choice([30, 60])), int(rng.integers(10, 50)) * 3
    first = dt.datetime(2025, *[(3, 29), (10, 25), (1, 17)][seed % 3], 12, tzinfo=BERLIN)
    minutes = [
        (first.astimezone(dt.UTC) + dt.timedelta(minutes=m)).astimezone(BERLIN)
        for m in range(2 * 24 * 60)
    ]
    stamps, hours = minutes[::step], step / 60
    opens = dt.timedelta(minutes=int(rng.integers(-180, 200)) % 1440)
    closes = opens + dt.timedelta(minutes=length + int(rng.choice([0, 20, 70, 300])))
    start, end = (f"{dt.datetime.min + each:%H:%M}" for each in (opens, closes))
    days = [["sat", "sun"], ["sun"], ["fri", "sat", "mon"], ["sat", "sun", "mon"]][seed % 4]
    powers_kw = tuple(rng.uniform(0.1, 2.5, 3))
    run = Appliance(
        name="a", powers_kw=powers_kw, step_minutes=length // 3, start=start, end=end, days=days
    )
    clock, zeros = np.array([t.hour + t.minute / 60 for t in stamps]), np.zeros(len(stamps))
    home = Home("home", hours, clock, zeros, 0.0, timestamps=stamps)
    device = Appliances.of_home(ApplianceSettings(runs=(run,)), home)
    site = Site("home", hours, zeros, rng.uniform(0.1, 0.4, len(stamps)), zeros, (device,))

    models, overruns, walls = [], 0, [time.replace(tzinfo=None) for time in minutes]
    for midnight in sorted({wall.replace(hour=0, minute=0) for wall in walls}):
        if f"{midnight:%a}".lower() in days and walls[0] <= midnight + opens <= walls[-1]:
            window = [
                next(m for m, wall in enumerate(walls) if wall >= midnight + each)
                for each in (opens, closes)
            ]
            overruns += window[1] - window[0] < length
            own = {"step_minutes": length // 3, "hours": hours, "periods": len(stamps)}
            models.append(
                partial(literal.appliance, powers_kw=powers_kw, window_minutes=window, **own)
            )
    assert [misfit.reason for misfit in device.misfits] == ["short"] * overruns
    best_eur = literal.optimum(site, *models)
    solver = SolverSettings(name="cbc" if seed % 5 == 1 else "highs")
    for each in site, site_of(disclosed(site)):
        assert plan(each, None, solver).schedule.cost_eur == pytest.approx(best_eur, abs=2e-5)
