import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli.app import app
from flexmarket.study import regimes as study
from markets import QUICK, buyer, window

NAMES = ["uncontrolled", "prices alone", "fixed cap", "market"]
#: Three homes, whose cars and heat pumps wait for one cheap hour.
TINY = QUICK | {
    "seed": 5,
    "profiles.synthetic": 3,
    "horizon.period_minutes": 60,
    "prices": {"buy_eur_kwh": [0.1, 0.2] + [0.3] * 22, "sell_eur_kwh": 0.05},
    "ev.share": 1,
    "heat_pump.share": 1,
    "grid.transformer_kva": 14,
}


@pytest.fixture(scope="module")
def tiny():
    return flexmarket.load("feeder-evening", TINY)


@pytest.fixture(scope="module")
def compared(tiny):
    return flexmarket.regimes(tiny, broker="memory")


def test_prices_make_a_peak_that_the_cap_and_the_market_cure(compared):
    table = compared.table.set_index("regime")
    assert list(table.index) == NAMES
    assert (table["violated_periods"] > 0).tolist() == [True, True, False, False]
    assert table["peak_load_kw"].idxmax() == "prices alone"
    assert table.loc["market", "max_loading_percent"] == pytest.approx(100, abs=0.2)
    assert not table[["ev_short_kwh", "room_outside_kh"]].any(axis=None)


def test_households_bear_the_cap_and_the_dso_bears_the_market(compared):
    table = compared.table.set_index("regime")
    uncontrolled, prices, capped, market = table["household_cost_eur"]
    assert uncontrolled > capped > prices + 0.1
    assert market == pytest.approx(prices, abs=1e-4)
    cost_eur = compared.results["market"].summary["flexibility_cost_eur"]
    assert table["dso_cost_eur"].tolist() == pytest.approx([0, 0, 0, 1.2 * cost_eur], abs=1e-3)


def test_a_peak_charge_is_a_fifth_regime_that_flattens_each_home(tiny, tmp_path):
    five = flexmarket.regimes(tiny, broker="memory", peak_eur_kw_month=4, peak_so_far_kw=2.5)
    table = five.table.set_index("regime")
    assert list(table.index) == [*NAMES, "peak charge"]
    peaks_kw = five.results["peak charge"].schedules.groupby("site")["net_kwh"].max()
    charge_eur = 4 * (peaks_kw - 2.5).clip(lower=0).sum()
    assert table["peak_charge_eur"].tolist() == pytest.approx([0, 0, 0, 0, charge_eur])
    cost_eur, peak_kw = table["household_cost_eur"], table["peak_load_kw"]
    assert cost_eur["peak charge"] - charge_eur > cost_eur["prices alone"]
    assert peak_kw["peak charge"] < peak_kw["prices alone"] / 2
    assert json.loads((five.save(tmp_path) / "study.json").read_text())["peak_eur_kw_month"] == 4


@pytest.mark.parametrize(
    ("price", "so_far_kw"), [(0, 0), (-1, 0), (np.nan, 0), (4, -1), (4, np.inf), (None, 2)]
)
def test_a_peak_charge_out_of_range_is_refused(tiny, price, so_far_kw):
    with pytest.raises(flexmarket.InputError, match=r"^peak_"):
        flexmarket.regimes(tiny, peak_eur_kw_month=price, peak_so_far_kw=so_far_kw)


def test_the_cap_follows_the_rebound(compared):
    periods = compared.periods.set_index(["regime", "timestamp"])
    congested = periods.loc["prices alone", "max_loading_percent"] > 100.1
    capped = periods.loc["fixed cap", "capped"]
    assert capped[congested].all()
    assert congested.sum() < capped.sum() < len(capped) / 2
    assert not compared.cap.on_feed_in.any()
    rows = compared.results["fixed cap"].schedules.set_index("timestamp")[lambda f: capped[f.index]]
    assert (rows["ev_kwh"] + rows["heat_pump_kwh"]).max() == pytest.approx(4.2)


def test_a_rebound_that_outlasts_the_passes_is_reported(tiny, monkeypatch):
    monkeypatch.setattr(study, "_MOST_PASSES", 1)
    warnings = flexmarket.regimes(tiny, broker="memory").table["warnings"]
    assert warnings.str.contains("the rebound still congests").tolist() == [0, 0, 1, 0]


def test_congestion_is_told_apart_by_its_direction(tiny):
    net_kw = np.tile([1.0, 8.0, -8.0, 1e4], (3, 1))
    by_load, by_feed_in = study.congested(tiny.grid, net_kw)
    assert by_load.tolist() == [False, True, False, True]
    assert by_feed_in.tolist() == [False, False, True, False]
    narrow = replace(tiny.grid, max_loading_percent=1e3, min_voltage_pu=0.99, max_voltage_pu=1.01)
    assert np.array_equal(study.congested(narrow, net_kw), [by_load, by_feed_in])


def test_the_command_prints_the_table_and_saves_it(tmp_path):
    settings = ["profiles.synthetic=3", "solver.workers=0", "horizon.period_minutes=60"]
    settings += ["battery.share=0", "grid.transformer_kva=8"]
    arguments = ["--cap-kw", "2", "--broker", "memory", "--solver", "highs", "--out", tmp_path]
    arguments += [word for setting in settings for word in ("--set", setting)]
    done = CliRunner().invoke(app, ["regimes", "feeder-noon", *map(str, arguments)])
    assert done.exit_code == 0, done.output
    table = pd.read_csv(tmp_path / "regimes.csv", index_col="regime")
    assert table.loc["fixed cap", "curtailed_kwh"] > table.loc["market", "curtailed_kwh"] > 0
    line = next(line for line in done.output.splitlines() if line.startswith("curtailed PV"))
    assert line.split()[-4:] == [f"{kwh:.1f}" for kwh in table["curtailed_kwh"]]
    assert json.loads((tmp_path / "study.json").read_text())["cap_kw"] == 2
    assert (tmp_path / "regimes.png").read_bytes().startswith(b"\x89PNG")


def test_a_regime_that_fails_does_not_lose_the_others(compared, tmp_path):
    failed = replace(compared.trials[3], result=None, error="the broker was lost")
    folder = replace(compared, trials=(*compared.trials[:3], failed)).save(tmp_path)
    assert pd.read_csv(folder / "regimes.csv")["peak_load_kw"].isna().tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("name", "changes", "cap_kw", "cause"),
    [
        ("small", {}, 4.2, "'small': has no grid"),
        ("feeder-noon", {"buyers": []}, 4.2, "has no DSO"),
        ("feeder-noon", {"buyers": [buyer("dso", window(1))]}, 4.2, "has no DSO that buys by"),
        ("feeder-noon", {"outside.sites": ["mine"]}, 4.2, "outside.sites"),
        ("feeder-noon", {}, float("nan"), "cap_kw"),
    ],
)
def test_what_cannot_be_compared_is_refused(name, changes, cap_kw, cause):
    case = flexmarket.load(name, QUICK | changes)
    with pytest.raises(flexmarket.InputError, match=cause):
        flexmarket.regimes(case, cap_kw, broker="memory")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "violations"),
    [
        ("feeder-evening", {("overload", "line"), ("overload", "transformer")}),
        ("feeder-noon", {("overvoltage", "bus")}),
    ],
)
def test_a_bundled_feeder_is_violated_without_control_and_not_with_the_market(name, violations):
    results = flexmarket.regimes(name, broker="memory").results
    for regime in ("uncontrolled", "prices alone"):
        found = results[regime].summary["grid"]["metered"]["violations"]
        assert {(each["violation"], each["kind"]) for each in found} == violations
    market = results["market"].summary
    assert market["grid"]["metered"]["violated_periods"] == 0
    assert market["warnings"] == []
    assert not any(each["homes"] for each in market["shortfalls"].values())
