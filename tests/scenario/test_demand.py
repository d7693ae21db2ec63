"""Weather, hot water and charging sessions on their way from a scenario to the devices."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from flexmarket import InputError, load
from flexmarket.report.inventory import inventory
from flexmarket.scenario.loader import examine
from flexmarket.study.sweep import _digest

DAY = "2024-01-10"
SCENARIO = f"""
horizon = {{ date = {DAY}, timezone = "Europe/Berlin" }}
profiles = {{ file = "profiles.csv" }}
prices = {{ buy_eur_kwh = 0.3, sell_eur_kwh = 0.1 }}
"""
LOG = "site,arrival,departure,energy_kwh"
SYNTHETIC = {"profiles": {"synthetic": 2}}


def hourly(header, *forms):
    rows = (f"{DAY} {hour:02}:00,{form.format(hour)}" for form in forms for hour in range(24))
    return [f"time,{header}", *rows]


@pytest.fixture
def read(tmp_path):
    """Load a scenario of the homes a and b, with the lines of each table's file."""
    (tmp_path / "scenario.toml").write_text(SCENARIO)

    def read(settings=None, **files):
        files = {"profiles": hourly("site,load_kwh", "a,1", "b,1")} | files
        for name, lines in files.items():
            (tmp_path / f"{name}.csv").write_text("\n".join(lines), encoding="utf-8")
        return load(tmp_path, {f"{name}.file": f"{name}.csv" for name in files} | (settings or {}))

    return read


def sessions(scenario, site=0):
    return [tuple(np.round(each, 6)) for each in scenario.sites[site].device("ev").sessions]


def outdoor_c(scenario):
    return scenario.sites[0].device("heat_pump").outdoor_c


def owners(scenario, name):
    return {site.name for site in scenario.sites if site.device(name)}


def resting(site):
    return {device.name for device in site.devices if device.uncontrolled}


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        (["08:00,@12:00,4", "10:00,@14:00,3"], [(8, 14, 7)], "overlap"),
        (["08:00,@12:00,4", "08:00,@12:00,4"], [(8, 12, 4)], "repeat"),
        (["01:00,@03:00,1", "08:00,NA,4"], [(1, 3, 1), (8, 10, 4)], "have no end"),
        (["09:00,@15:00,1", "08:00,,4"], [(8, 9, 4), (9, 15, 1)], "have no end"),
        (["08:00,@08:00,2"], [(8, 9, 2)], "last no time"),
        (["08:00,@09:00,"], [(8, 9, 0)], "state no energy"),
        (["08:00,@08:15,1", "08:30,@09:00,0"], [(8, 8.25, 1), (8.5, 9, 0)], None),
    ],
)
def test_a_flawed_log_is_mended_and_says_so(read, rows, expected, warning):
    lines = [f"a,@{row}".replace("@", f"{DAY} ") for row in rows]
    scenario = read(
        {"sites.file": "sites.csv"}, ev=[LOG, *lines], sites=["site,ev.power_kw", "b,0"]
    )
    assert sessions(scenario) == expected
    assert len(scenario.warnings) == bool(warning)
    assert all(f"1 of the run's sessions {warning}" in line for line in scenario.warnings)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,@09:00,@08:00,1", "line 2: the car leaves before it arrives"),
        ("a,@08:00,@09:00,-1", "line 2: the energy is negative"),
        ("a,@08:00,@09:00,7400", "line 2: no car takes 7400 kWh"),
        ("a,@08:00,@09:00,lots", "line 2: energy_kwh should be a finite number"),
        ("a,@08:00,soon,1", "line 2: 'soon' is no date"),
        ("c,@08:00,@09:00,1", "line 2: site 'c' has no profile.*ev.assign"),
        ("a,2020-05-01 08:00,2020-05-01 09:00,1", "runs from 2020-05-01.*ev.date"),
    ],
)
def test_a_wrong_session_is_refused(read, row, message):
    with pytest.raises(InputError, match=message):
        read(ev=[LOG, row.replace("@", f"{DAY} ")])


@pytest.mark.parametrize(
    ("date", "arrival", "departure", "expected"),
    [
        ("2024-10-27", "01:00", "04:00", (1, 5)),
        ("2024-10-27", "02:45", "02:15", (2.75, 3.25)),
        ("2024-03-31", "02:30", "05:00", (2.5, 4)),
        ("2024-03-31", "02:45", "03:15", (1.75, 2.25)),
    ],
)
def test_sessions_in_a_clock_change(read, date, arrival, departure, expected):
    row = f"home_000,{date} {arrival},{date} {departure},1"
    assert sessions(read(SYNTHETIC | {"horizon.date": date}, ev=[LOG, row])) == [(*expected, 1)]


def test_another_day_of_another_street_is_dealt_out_in_order(read):
    log = ["who;in;out;taken"] + [
        f"{user};01/07/2020 20:00Z;02/07/2020 06:00Z;{wh}"
        for user, wh in (("z", 10_000), ("y", 5000), ("x", 2500))
    ]
    columns = {"site": "who", "arrival": "in", "departure": "out", "energy": "taken"}
    table = {"assign": "in_order", "date": "2020-07-02", "date_order": "dmy", "unit": "Wh"}
    scenario = read({"ev": table | {"file": "ev.csv", "columns": columns}}, ev=log)
    assert [sessions(scenario, 0), sessions(scenario, 1)] == [[(0, 8, 8)], [(0, 8, 4)]]
    assert "with 2.5 kWh, were left out" in scenario.warnings[0]


def test_the_log_of_a_single_home_needs_no_site(read):
    log = ["Start,End,Energy", ",,kWh", f"{DAY} 08:00,{DAY} 09:00,3"]
    assert sessions(read(profiles=hourly("load_kwh", "1"), ev=log)) == [(8, 9, 3)]


@pytest.mark.slow
def test_the_norwegian_log_loses_no_energy(read, shared):
    path = shared / "data/ev/norway_sessions.csv"
    horizon = {"date": "2018-12-21", "days": 300, "timezone": "Europe/Oslo"}
    rows = pd.read_csv(path, sep=";", decimal=",")
    start, end = (pd.to_datetime(rows[c], dayfirst=True) for c in ("Start_plugin", "End_plugout"))
    first = rows["User_ID"] == rows["User_ID"][0]
    inside = ((pd.Timestamp("2019-10-17") - start) / (end - start)).clip(0, 1)
    ev = {"file": str(path), "assign": "in_order"}
    scenario = read({"profiles": {"synthetic": 1}, "horizon": horizon, "ev": ev})
    due_kwh = sum(session[2] for session in sessions(scenario))
    assert due_kwh == pytest.approx((rows["El_kWh"] * inside)[first].sum())


def test_the_public_weather_files_load_as_they_are(read, shared):
    path = shared / "data/weather/duesseldorf_2024-01.csv"
    scenario = read({"heat_pump": {}, "weather": {"file": str(path), "timezone": "UTC"}})
    quarters_c = pd.read_csv(path, skiprows=2)["temperature"].to_numpy()[9 * 96 - 4 :][:96]
    assert outdoor_c(scenario) == pytest.approx(quarters_c.reshape(24, 4).mean(axis=1))

    path = shared / "data/weather/austin_2018-06-25.csv"
    weather = {"file": str(path), "first_time": "2018-06-25 00:00", "date": "2018-06-26"}
    scenario = read({"heat_pump": {}, "weather": weather})
    assert outdoor_c(scenario) == pytest.approx(pd.read_csv(path).iloc[24:48, 0].to_numpy())


@pytest.mark.parametrize(
    ("lines", "settings", "expected_c"),
    [
        (hourly("Air temperature (°F),dew point temperature", "50,1"), {}, 10),
        (hourly("temp", "263.15"), {"weather.unit": "K"}, -10),
        (
            ["Made,2024-02-01", "temperature,wind", "°F,m/s", *["50,1"] * 24],
            {"weather.first_time": DAY},
            10,
        ),
        (hourly("a,b", "1,-2"), {"weather.columns.temperature": "b"}, -2),
        (["year,month,day,hour,temp", *(f"2024.0,1,10,{h},{h}" for h in range(24))], {}, range(24)),
        (
            ["temperature", *map(str, np.arange(48) // 2)],
            {"weather.first_time": DAY, "weather.step_minutes": 30},
            range(24),
        ),
    ],
)
def test_weather_in_other_forms(read, lines, settings, expected_c):
    scenario = read({"heat_pump": {}} | settings, weather=lines)
    assert outdoor_c(scenario) == pytest.approx(np.full(24, expected_c))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (hourly("temperature", "280"), "looks like kelvin; set weather.unit"),
        (hourly("temperature", "68"), "looks like Fahrenheit; set weather.unit"),
        (hourly("temperature_c", "-999"), "no weather has -999 °C"),
        (hourly("wind,pressure", "3,1000"), "weather.columns.temperature"),
        (["temperature,wind", *["3,1"] * 24], "weather.first_time"),
    ],
)
def test_doubtful_weather_is_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read({"heat_pump": {}}, weather=lines)


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        (hourly("site,load_kwh,hot_water_kwh", "a,1,{}", "b,1,"), {}),
        (hourly("a_load_kwh,a_hot_water_kwh,b_load_kwh", "1,{},1"), {}),
        (
            hourly("site,load_kwh,tap_kw", "a,1,{}", "b,1,0"),
            {"profiles.columns.hot_water": "tap_kw"},
        ),
    ],
)
def test_hot_water_reaches_its_heater_and_never_the_load(read, lines, settings):
    assert [site.load_kwh.sum() for site in read(settings, profiles=lines).sites] == [24, 24]
    sites = ["site,water_heater.power_kw", "b,0"]
    site = read(settings | {"water_heater": {}}, profiles=lines, sites=sites).sites[0]
    assert list(site.device("water_heater").hot_water_kwh) == list(range(24))


@pytest.mark.parametrize(
    ("table", "key"),
    [
        ("ev", "ev.synthetic"),
        ("heat_pump", "weather.synthetic"),
        ("water_heater", "profiles.synthetic_hot_water"),
    ],
)
def test_measured_homes_get_synthetic_demand_only_if_asked(read, table, key):
    with pytest.raises(InputError, match=rf"\[{table}\] needs .* or set {key} = true"):
        read({table: {}})
    assert any(f"not measured ({key})" in line for line in read({table: {}, key: True}).warnings)
    assert not any("synthetic" in line for line in read(SYNTHETIC | {table: {}}).warnings)


def test_a_share_is_stable_and_a_row_goes_before_it(read):
    def cars(homes, **files):
        return owners(read({"profiles": {"synthetic": homes}, "ev.share": 0.5}, **files), "ev")

    few, many = cars(10), cars(60)
    assert few == {name for name in many if name < "home_010"}
    assert 18 < len(many) < 42
    other = min({f"home_{i:03}" for i in range(10)} - few)
    sites = ["site,ev.power_kw", f"{other},11", f"{min(few)},0"]
    assert cars(10, sites=sites) == few - {min(few)} | {other}


def test_beside_heat_pumps_a_home_without_one_heats_by_other_means(read):
    plain = read(SYNTHETIC)
    mixed = read(SYNTHETIC | {"heat_pump": {}}, sites=["site,heat_pump.power_kw", "home_001,0"])
    assert mixed.sites[0].load_kwh.sum() < plain.sites[0].load_kwh.sum()
    assert mixed.sites[1].load_kwh.sum() < plain.sites[1].load_kwh.sum()
    assert list(mixed.sites[1].load_kwh) == list(
        read(SYNTHETIC | {"heat_pump": {}}).sites[1].load_kwh
    )


def test_who_is_uncontrolled(read):
    settings = {"profiles": {"synthetic": 4}, "ev": {}}
    sites = [
        "site,uncontrolled,ev.uncontrolled,ev.v2g",
        *("home_000,Yes,,", "home_001,1,false,TRUE", "home_002,no,true,0"),
    ]
    scenario = read(settings, sites=sites)
    everything = {"pv", "battery", "ev"}
    assert list(map(resting, scenario.sites)) == [everything, {"pv", "battery"}, {"ev"}, set()]
    assert [site.device("ev").settings.v2g for site in scenario.sites] == [0, 1, 0, 0]
    shared = read(settings | {"sites.uncontrolled_share": 1}, sites=sites)
    assert list(map(resting, shared.sites[2:])) == [{"ev"}, everything]
    assert resting(read(settings | {"ev.uncontrolled": True}).sites[0]) == {"ev"}
    with pytest.raises(InputError, match="line 2: uncontrolled should be true, false"):
        read(sites=["site,uncontrolled", "a,maybe"])


@pytest.mark.parametrize(
    ("settings", "files", "reason"),
    [
        ({}, {"weather": ["unread"]}, "weather: .*there is no heat pump"),
        ({"ev.wear_eur_kwh": 0.1}, {}, "only for vehicle-to-grid"),
        ({"ev.date": DAY}, {}, r"\[ev\] reads no file"),
        ({"rolling.temperature_error_k": 1}, {}, r"no site has the device \[heat_pump\]"),
        ({"rolling.ev_error_hours": 1}, {}, r"no site has the device \[ev\]"),
        ({}, {"sites": ["site,ev.power_kw", "home_000,11"]}, r"there is no \[ev\] table"),
    ],
)
def test_idle_settings_of_devices(read, settings, files, reason):
    assert re.search(reason, " ".join(read(SYNTHETIC | settings, **files).warnings))


def test_only_a_limit_that_appliances_must_break_is_refused(read):
    def run(name, end):
        return {"name": name, "powers_kw": [2], "step_minutes": 60, "start": "08:00", "end": end}

    settings = {"battery.capacity_kwh": 0, "sites.import_kw": 3.5}
    fitting = read(settings | {"appliances.runs": [run("late", "10:00"), run("now", "09:00")]})
    assert owners(fitting, "appliances") == {"a", "b"}
    with pytest.raises(InputError, match="08:00 it needs 5 kW with its appliances"):
        read(settings | {"appliances.runs": [run("one", "09:00"), run("two", "09:00")]})


def test_check_shows_what_was_understood_and_a_sweep_sees_each_file(read, tmp_path):
    settings = {"heat_pump.uncontrolled": True, "water_heater": {}}
    files = {
        "profiles": hourly("site,load_kwh,hot_water_kwh", "a,1,0.5", "b,1,0.25"),
        "weather": hourly("temperature", "{}"),
        "ev": [LOG, f"a,{DAY} 08:00,{DAY} 10:00,7.5"],
    }
    scenario = read(settings, **files)
    lines = {line[:15].strip(): line[15:] for line in inventory(scenario)}
    assert lines["Weather"].startswith("0.0 to 23.0 °C, 11.5 on average")
    assert lines["Hot water"] == "18 kWh of heat; 6 kWh to 12 kWh a home"
    assert "a median of 2.0 hours and 7.5 kWh" in lines["Charging"]
    assert lines["Heat pumps"].endswith("; 2 uncontrolled")
    _, findings = examine(tmp_path, {"heat_pump": {}, "weather.file": "weather.csv"})
    assert any("must not already hold the heating" in note for note in findings.notes)
    assert pickle.loads(pickle.dumps(scenario.settings)) == scenario.settings

    digests = {_digest(scenario, "memory")}
    for name, old in (("profiles", ",0.5"), ("weather", ",23"), ("ev", ",7.5")):
        changed = {name: [line.replace(old, ",3") for line in files[name]]}
        digests.add(_digest(read(settings, **files | changed), "memory"))
    assert len(digests) == 4
