"""The same homes in other layouts, units, periods and zones."""

import numpy as np
import pandas as pd
import pytest

from flexmarket import InputError, load

HOURS = pd.date_range("2018-06-28", periods=24, freq="h", name="Time")
DICE = np.random.default_rng(0)
LOAD, PV = (pd.DataFrame(DICE.uniform(0, 3, (24, 2)).round(3), HOURS, ["a_1", "B é"]) for _ in "lp")


@pytest.fixture
def read(tmp_path):
    def read(files, horizon=(), **profiles):
        for name, table in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            table.to_csv(tmp_path / name)
        profiles = {"file": next(iter(files))} | profiles
        for key in profiles.keys() & {"file", "pv_file"}:
            profiles[key] = str(tmp_path / profiles[key])
        changes = {f"horizon.{key}": value for key, value in dict(horizon).items()}
        return load("small", {"profiles": profiles, "buyers": []} | changes)

    return read


def assert_same_homes(case):
    assert sorted(site.name for site in case.sites) == sorted(LOAD)
    for site in case.sites:
        assert site.load_kwh == pytest.approx(LOAD[site.name].to_numpy())
        assert site.pv_kwh == pytest.approx(PV[site.name].to_numpy())


def long(**tables):
    return pd.concat(
        {name: t.rename_axis(columns="Home").stack() for name, t in tables.items()}, axis=1
    )


@pytest.mark.parametrize(
    ("files", "settings"),
    [
        ({"x.csv": LOAD.add_suffix("_load_kwh").join(PV.add_suffix(" PV [kWh]"))}, {}),
        ({"x.csv": LOAD.add_prefix("load_kwh:").join(PV.add_prefix("pv."))}, {"unit": "kWh"}),
        ({"x.csv": pd.concat({"load": LOAD, "pv": PV}, axis=1).rename_axis(None)}, {"unit": "kW"}),
        ({"x.csv": 1000 * LOAD, "y.csv": 1000 * PV}, {"pv_file": "y.csv", "unit": "W"}),
        ({"x.csv": long(use_wh=1000 * LOAD, generation_kw=PV)}, {}),
        ({"x.csv": long(LoadKWh=LOAD, pvkW=PV)}, {}),
        ({"x.csv": long(net_kwh=LOAD - PV, pv_kwh=PV)}, {}),
        (
            {
                "x.csv": long(
                    import_kwh=(LOAD - PV).clip(0), export_kwh=(PV - LOAD).clip(0), pv_kwh=PV
                )
            },
            {},
        ),
        (
            {"x.csv": long(u=LOAD / 4, v=0.75 * LOAD, roof=PV)},
            {"unit": "kWh", "columns": {"load": ["u", "v"], "pv": "roof"}},
        ),
        (
            {
                "x.csv": long(load=LOAD, pv=PV)
                .rename_axis(columns="type")
                .stack()
                .rename("value (kWh)")
            },
            {},
        ),
        (
            {f"d/{n}.csv": pd.DataFrame({"load_kwh": LOAD[n], "pv_kwh": PV[n]}) for n in LOAD},
            {"file": "d"},
        ),
        (
            {f"{h}.csv": long(load_kwh=LOAD, pv_kwh=PV)[h : h + 24] for h in (0, 24)},
            {"file": "*.csv"},
        ),
    ],
)
def test_a_layout_gives_the_same_homes(read, files, settings):
    assert_same_homes(read(files, **settings))


def test_columns_are_not_taken_for_sites_unasked(read):
    with pytest.raises(InputError, match=r"profiles\.wide = true"):
        read({"x.csv": LOAD}, unit="kWh")
    assert [site.pv_kwh.sum() for site in read({"x.csv": LOAD}, unit="kWh", wide=True).sites] == [
        0,
        0,
    ]


@pytest.mark.parametrize("period", [15, 30, 60])
@pytest.mark.parametrize("minutes", [5, 15, 20, 30, 60])
@pytest.mark.parametrize("unit", ["kwh", "kw"])
def test_resampling_keeps_each_hours_energy(read, minutes, period, unit):
    stamps = pd.date_range("2018-06-28", periods=1440 // minutes, freq=f"{minutes}min", name="time")
    values = pd.Series(
        np.random.default_rng(minutes).uniform(0, 1, len(stamps)), stamps, name=f"load_{unit}"
    )
    (site,) = read({"x.csv": values}, {"period_minutes": period}).sites
    hourly = values.resample("h").agg("sum" if unit == "kwh" else "mean")
    assert site.load_kwh.reshape(24, -1).sum(axis=1) == pytest.approx(hourly.to_numpy())


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("date", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_the_order_of_the_rows_tells_the_hours_of_a_clock_change(read, date, hours, way):
    stamps = pd.date_range(date, periods=2 * hours, freq="30min", tz="Europe/Madrid", name="time")
    values = pd.Series(np.arange(2 * hours) / 10, stamps.tz_localize(None), name="load_kwh")
    (site,) = read({"x.csv": values[::way]}, {"date": date, "period_minutes": 30}).sites
    assert site.load_kwh.tolist() == values.tolist()
    if hours == 25:
        with pytest.raises(InputError, match="needs a UTC offset"):
            read({"x.csv": values.sample(frac=1, random_state=0)}, {"date": date})


@pytest.mark.parametrize(
    ("date", "hours"),
    [("2025-03-30", [0, 1, 3]), ("2025-10-26", [0, 1, 2, 2]), ("2020-01-01", [0, 1, 2])],
)
def test_another_day_is_laid_on_the_horizon_by_the_wall_clock(read, date, hours):
    table = LOAD["a_1"].rename("load_kwh").tz_localize("America/Chicago")
    (site,) = read({"x.csv": table}, {"date": date}, date="2018-06-28").sites
    assert site.load_kwh.tolist() == table.iloc[[*hours, *range(hours[-1] + 1, 24)]].tolist()


def test_a_logger_that_ignores_daylight_saving_needs_its_offset(read):
    stamps = pd.date_range("2025-03-30", periods=24, freq="h", name="time")
    files = {"x.csv": pd.Series(np.arange(24) / 10, stamps, name="load_kwh")}
    with pytest.raises(InputError, match=r"line 4: the clocks skip this time.*profiles\.timezone"):
        read(files, {"date": "2025-03-30"})
    (site,) = read(files, {"date": "2025-03-30"}, timezone="+01:00").sites
    assert site.load_kwh.tolist() == files["x.csv"][:23].tolist()


def test_pecan_streets_two_layouts(read):
    stamps = pd.date_range("2018-06-28", periods=96, freq="15min").strftime("%Y-%m-%d %H:%M:%S-05")
    old = pd.DataFrame({"dataid": 26, "use": 2.0, "air1": 0.4, "gen": 0.5, "grid": 1.5}, stamps)
    new = pd.DataFrame(
        {"dataid": 661, "car1": 0.1, "grid": -1.0, "solar": 2.0, "solar2": 1.0, "leg1v": 120},
        stamps,
    )
    dark, standby = (
        new.assign(dataid=9, grid=1.0, solar=None, solar2=None),
        new.assign(dataid=7, grid=1.0, solar=-0.01, solar2=None),
    )
    files = {
        "a.csv": old.rename_axis("localminute"),
        "b.csv": pd.concat([new, dark, standby]).rename_axis("local_15min"),
    }
    sites = read(files, {"timezone": "America/Chicago"}, file="*.csv").sites
    found = {site.name: (*set(site.load_kwh), *set(site.pv_kwh)) for site in sites}
    assert found == {"26": (2, 0.5), "661": (2, 3), "9": (1, 0), "7": (1, 0)}


def test_home_assistants_powers_hold_until_they_change(read):
    times = ["2018-06-27T20:00Z", "2018-06-27T22:15Z", "2018-06-27T22:30Z", "2018-06-28T23:00Z"]
    table = pd.DataFrame({"entity_id": "sensor.load", "state": [400, 800, 200, 0]}, times)
    (site,) = read({"x.csv": table.rename_axis("last_changed")}, unit="W").sites
    assert site.load_kwh == pytest.approx([0.4] + [0.2] * 23)


def test_a_meter_that_is_set_back_leaves_a_gap(read):
    stamps = pd.date_range("2018-06-28", periods=25, freq="h", name="time")
    files = {"x.csv": pd.Series([*range(900, 912), *range(13)], stamps, name="load_kwh")}
    with pytest.raises(InputError, match=r"line 14: no value .* 11:00"):
        read(files, cumulative=True)
    assert set(read(files, cumulative=True, fill="linear").sites[0].load_kwh) == {1}
