"""A file is read right or refused, and the advice in a refusal leads to the right values."""

import pandas as pd
import pytest

from flexmarket import InputError, load

HOURS = pd.date_range("2018-06-28", periods=24, freq="h")
QUARTERS = pd.date_range("2018-06-28", periods=96, freq="15min")


@pytest.fixture
def read(tmp_path):
    def read(lines, table="profiles", **settings):
        (tmp_path / "x.csv").write_text("\n".join(lines), encoding="utf-8")
        given = {"file": str(tmp_path / "x.csv")} | settings
        return load("small", {table: given, "buyers": []})

    return read


def table(header, *cells, times=HOURS):
    return [f"time,{header}", *(f"{time},{each}" for time in times for each in cells)]


def energy(case):
    (site,) = case.sites
    return set(site.load_kwh.round(6)), set(site.pv_kwh.round(6))


def history(**entities):
    rows = (
        f"sensor.{name},{1000 + rate * hour},{time.isoformat()}"
        for name, rate in entities.items()
        for hour, time in enumerate(pd.date_range(HOURS[0], periods=25, freq="h"))
    )
    return ["entity_id,state,last_changed", *rows]


def columns(**names):
    return {"columns": names}


#: Each file has a load of 2 and a PV of 1. Its settings, then each way that its refusal advises.
REFUSED = {
    "battery": (
        table("grid_kw,pv_kw,Battery (kW)", "0.5,1,0.5"),
        {},
        [columns(discharge="Battery (kW)")],
    ),
    "battery both ways": (
        table("grid_kw,pv_kw,Akku rein kW,Akku raus kW", "1.5,1,0.75,0.25"),
        {},
        [columns(charge="Akku rein kW", discharge="Akku raus kW")],
    ),
    "second string": (
        table("load_kw,PV (kW),PV 2 (kW)", "2,0.5,0.5"),
        {},
        [columns(pv=["PV (kW)", "PV 2 (kW)"])],
    ),
    "registers": (
        table("load HT,load NT,pv HT", "1.5,0.5,1"),
        {"unit": "kW"},
        [columns(load=["load HT", "load NT"], pv="pv HT")],
    ),
    "total": (
        table("a_load_kw,a_pv_kw,total_load_kw", "2,1,2"),
        {},
        [columns(ignore="total_load_kw")],
    ),
    "flows": (
        table("Self consumption (kW),Grid feed consumption (kW),Roof production (kW)", "1,1,1"),
        {},
        [
            columns(
                load=["Self consumption (kW)", "Grid feed consumption (kW)"],
                pv="Roof production (kW)",
            )
        ],
    ),
    "labels": (
        table("Register,value", "1.8.1,1.5", "1.8.2,0.5", "X,1"),
        {"unit": "kWh"},
        [columns(load=["1.8.1", "1.8.2"], pv="X")],
    ),
    "sites": (
        table("Flat,load_kw,pv_kw", "a,2,1", "b,5,5"),
        {},
        [{"rows": {"Flat": "a"}}, columns(site="Flat") | {"only": "a"}],
    ),
    "numbered series": (
        table("No,load_kw,pv_kw", "1,5,5", "2,2,1"),
        {},
        [{"rows": {"No": "2"}}],
    ),
    "entities": (
        history(house_load=2, solar=1, solar_east=0.5),
        {"unit": "kWh"},
        [columns(pv="sensor.solar")],
    ),
    "time format": (
        ["time,load_kw,pv_kw", *(f"{time:%Hh%M %d%m%Y},2,1" for time in HOURS)],
        {},
        [{"time_format": "%Hh%M %d%m%Y"}],
    ),
}


@pytest.mark.parametrize(("lines", "settings", "ways"), REFUSED.values(), ids=REFUSED)
def test_advice_leads_to_the_right_values(read, lines, settings, ways):
    with pytest.raises(InputError) as caught:
        read(lines, **settings)
    assert "duplicates" not in str(caught.value)
    for way in ways:
        assert f".{next(iter(way.get('columns', way)))}" in str(caught.value)
        assert energy(read(lines, **settings, **way)) == ({2}, {1})


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        (table("Home (kW),Solar (kW),Powerwall (kW),Grid (kW)", "2,1,3,-2"), {}),
        (table("Art,Wert", "Verbrauch (kWh),2", "Erzeugung (kWh),1"), {}),
        (table("load,pv,Unit", "2000,1000,W"), {}),
        (history(p1_consumption=1.5, p1_production=0.5, solar=1), {"unit": "kWh"}),
        (["t,load_kw,pv_kw", *(f"{t.timestamp() - 7200:.0f},2,1" for t in HOURS)], {}),
        ([*table("load_kw,pv_kw", "2,1"), "2018-06-30 99:99,2,1"], {}),
        (
            table("load_kwh,pv_kwh", "2,1", times=HOURS[:12])
            + table("", "0.5,0.25", times=QUARTERS[48:])[1:],
            {},
        ),
        (
            ["a,b", "2018-01-01,1", "When,No,v", *table("", "7,2", "8,1")[1:]],
            {"header_row": 3, "label_column": "No", "unit": "kW"} | columns(load="7 v", pv="8 v"),
        ),
    ],
    ids=["home", "rows", "unit", "meter", "unix", "other day", "step", "outright"],
)
def test_a_clear_file_is_read(read, lines, settings):
    assert energy(read(lines, **settings)) == ({2}, {1})


@pytest.mark.parametrize("heading", ["Zeit bis", "Date de fin", "Eindtijd", "Zeitpunkt"])
def test_end_stamps_are_found(read, heading):
    ends = pd.date_range("2018-06-28 01:00", periods=24 + (heading != "Zeitpunkt"), freq="h")
    case = read([f"{heading},load_kwh", *(f"{end},{i}" for i, end in enumerate(ends))])
    assert list(case.sites[0].load_kwh) == list(range(24))


@pytest.mark.parametrize(("date", "hours"), [("2018-03-25", 23), ("2018-10-28", 25)])
def test_numbered_hours_count_from_midnight_when_the_clocks_change(tmp_path, date, hours):
    lines = ["Fecha;Hora;Consumo_kWh", *(f"{date};{h + 1};{h}" for h in range(hours))]
    (tmp_path / "x.csv").write_text("\n".join(lines))
    changes = {
        "profiles": {"file": str(tmp_path / "x.csv")},
        "horizon.date": pd.Timestamp(date).date(),
    }
    assert list(load("small", changes | {"buyers": []}).sites[0].load_kwh) == list(range(hours))


@pytest.mark.parametrize("glitch", [{9: 0}, {9: 0, 10: 0, 11: 0}, {9: 99999}, {9: 507.9}])
def test_a_glitch_invents_no_energy(read, glitch):
    times = pd.date_range("2018-06-28", periods=97, freq="15min")
    lines = ["time,load_kwh", *(f"{t},{glitch.get(i, 500 + i)}" for i, t in enumerate(times))]
    case = read(lines, cumulative=True)
    assert energy(case) == ({4}, {0})
    assert "passed over" in str(case.warnings)


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (table("grid_kw,pv_kw,Whole house usage (kW)", "1,1,2"), "profiles.columns.ignore"),
        (table("import_kw,pv_kw", "1,1"), "profiles.columns.sold"),
        (table("load_kw,PV (kW),PV 1 (kW),PV 2 (kW)", "2,1,0.5,0.5"), "profiles.columns.pv"),
        (table("day_load_kw,lee_load_kw", "2,2"), "profiles.wide"),
    ],
)
def test_a_doubt_about_a_likely_reading_is_a_warning(read, lines, advice):
    (warning,) = read(lines).warnings
    assert advice in warning


def test_a_surplus_without_an_export_column_is_refused(read):
    lines = table("import_kw,pv_kw", "0,1")
    with pytest.raises(InputError, match=r"profiles\.columns\.sold"):
        read(lines)
    assert energy(read(lines, **columns(sold=[]))) == ({1}, {1})


def test_a_site_with_only_pv_has_no_load(read):
    assert energy(read(table("pv_kw", 1), **columns(load=[]))) == ({0}, {1})


def test_a_broken_balance_is_reported(read):
    header = "load_kw,pv_kw,import_kw,export_kw"
    assert "balance" in str(read(table(header, "2,1,2,0")).warnings)
    assert "balance" not in str(read(table(header, "2,1,1,0")).warnings)


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        *((f"{m}/MWh", 400) for m in ("zł", "£", "$", "Kč", "MXN")),
        ("kr/kWh", 0.4),
        ("p/kWh", 40),
        ("øre/kWh", 40),
    ],
)
def test_another_currency_needs_its_rate(read, unit, value):
    lines, money = table(f"price ({unit})", value), unit.partition("/")[0]
    for settings in ({}, {"unit": "EUR/MWh"}):
        with pytest.raises(InputError, match=r"in EUR; set prices\.exchange_rate") as caught:
            read(lines, "prices", **settings)
        assert f"is in {money}," in str(caught.value)
    assert read(lines, "prices", exchange_rate=0.25).sites[0].buy_eur_kwh == pytest.approx(0.1)


def test_an_unknown_unit_is_refused(read):
    with pytest.raises(InputError, match=r"set prices\.unit"):
        read(table("price (mils/kWh)", 4), "prices")
    with pytest.raises(InputError, match="is in kvarh"):
        read(table("Q (kvarh)", 4), unit="kWh", **columns(load="Q (kvarh)"))
