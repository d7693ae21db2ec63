"""Data files that the first release read correctly are still read, with the same values."""

import pandas as pd
import pytest

from flexmarket import load

HOURS = pd.date_range("2018-06-28", periods=25, freq="h")


def table(header, *cells):
    """A file whose rows take the `cells` in turn."""
    rows = (f"{time},{cells[index % len(cells)]}" for index, time in enumerate(HOURS[:24]))
    return [f"time,{header}", *rows]


def history(**rates):
    rows = (
        f"sensor.{name},{1000 + rate * hour},{time.isoformat()}"
        for name, rate in rates.items()
        for hour, time in enumerate(HOURS)
    )
    return ["entity_id,state,last_changed", *rows]


def read(folder, key, lines, settings):
    (folder / "x.csv").write_text("\n".join(lines), encoding="utf-8")
    return load("small", {key: {"file": str(folder / "x.csv")} | settings, "buyers": []})


#: Each site has a load of 2 and a PV of 1 in every hour.
PROFILES = {
    "a submeter": (table("grid_kw,pv_kw,Heat pump consumption (kW)", "1,1,0.5"), {}),
    "the load beside the meter": (table("grid_kw,pv_kw,Whole house usage (kW)", "1,1,2"), {}),
    "battery statistics": (table("grid_kw,pv_kw,Battery cycles", "1,1,412"), {}),
    "a storage heater": (table("grid_kw,pv_kw,Storage heater (kW)", "1,1,0.5"), {}),
    "nothing fed in": (table("import_kw,pv_kw", "1,1"), {}),
    "phases": (table("load_kw,pv_kw,load L1 kW,load L2 kW,load L3 kW", "2,1,1,0.5,0.5"), {}),
    "strings": (table("load_kw,PV (kW),PV 1 (kW),PV 2 (kW)", "2,1,0.5,0.5"), {}),
    "the Day family": (table("day_load_kw,day_pv_kw,lee_load_kw,lee_pv_kw", "2,1,2,1"), {}),
    "the meter m3": (table("load_m2,pv_m2,load_m3,pv_m3", "2,1,2,1"), {"unit": "kW"}),
    "a second inverter": (history(house_load=2, solar=0.5, solar_2=0.5), {"unit": "kWh"}),
    "a remark on direction": (table("load_kw,pv_kw,state", "2,1,import", "2,1,export"), {}),
    "two clocks": (
        ["time,time,load_kw,pv_kw", *(f"{t},{t:%d.%m.%Y %H:%M},2,1" for t in HOURS[:24])],
        {},
    ),
    "two languages": (table("load_kw,pv_kw,Stromverbrauch kW", "2,1,2"), {}),
    "two meters": (table("load_kw,pv_kw,Netzbezug kW,Bezug kW", "2,1,1,1"), {}),
    "a remark on units": (table("load,pv,Unit", "2,1,flat 3"), {"unit": "kW"}),
}


@pytest.mark.parametrize(("lines", "settings"), PROFILES.values(), ids=PROFILES)
def test_profiles(tmp_path, lines, settings):
    for site in read(tmp_path, "profiles", lines, settings).sites:
        assert site.load_kwh == pytest.approx(2)
        assert site.pv_kwh == pytest.approx(1)


@pytest.mark.parametrize(
    "heading",
    [
        "EUR incl. VAT/kWh",
        "price incl. VAT per kWh",
        "Preis brutto/kWh",
        "EUR fixed/kWh",
        "cost of energy per kWh",
    ],
)
def test_prices(tmp_path, heading):
    case = read(tmp_path, "prices", table(heading, 0.3), {})
    assert case.sites[0].buy_eur_kwh == pytest.approx(0.3)


@pytest.mark.parametrize("remark", ["heat pump", "water heater", "ev", "bus", "controlled", "use"])
def test_a_remark_in_the_sites_file(tmp_path, remark):
    case = read(tmp_path, "sites", [f"site,import_kw,{remark}", "home_000,9,planned"], {})
    assert case.sites[0].import_kw == 9
