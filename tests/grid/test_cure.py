"""The cure holds under the AC flow: on any feeder, beside a BRP, and with a margin."""

import json

import numpy as np
import pytest

import flexmarket
from flexmarket.errors import InputError
from flexmarket.grid.congestion import CongestionFinder
from flexmarket.results.grid import grid_extremes
from flexmarket.roles.operator import session
from markets import QUICK, buyer, window
from outcomes import assert_money_adds_up
from seeds import seeds

DSO = buyer("dso")
NIGHT = {"start": "21:00", "end": "06:00", "buy_eur_kwh": 0.26}
#: Synthetic homes whose cars wait for the night rate. Four of them then draw 17 kW.
STREET = QUICK | {
    "horizon": {"date": "2025-01-14", "start": "12:00", "timezone": "Europe/Berlin"},
    "prices": {"buy_eur_kwh": 0.34, "sell_eur_kwh": 0.08, "windows": [NIGHT]},
    "battery.share": 0,
    "ev": {"share": 1, "power_kw": 11},
    "grid.synthetic": True,
    "grid.transformer_kva": 14,
    "buyers": [DSO],
}


def run(*changes):
    settings = STREET.copy()
    for change in changes:
        settings |= change
    return flexmarket.run(flexmarket.load(None, settings), broker="memory")


def flow(result, state="metered"):
    return result.summary["grid"][state]


@pytest.mark.parametrize("seed", seeds(range(50), quick=2, slow=4))
def test_a_feeder_that_can_be_cured_ends_with_no_violation(seed):
    """The limits lie a little beyond what the homes keep under a peak charge, so a cure exists."""
    rng = np.random.default_rng(seed)
    homes = int(rng.integers(4, 11))
    feeder = {
        "seed": seed,
        "profiles.synthetic": homes,
        "grid.homes_per_cable": int(rng.integers(3, 11)),
        "grid.cable_m_per_home": rng.uniform(20, 150),
        "grid.cable_mm2": int(rng.choice([50, 120, 150])),
        "grid.transformer_kva": homes * rng.uniform(4, 8),
        "grid.power_factor": float(rng.choice([1, 0.95])),
    }
    if rng.random() < 0.5:
        feeder["heat_pump"] = {"initial_c": 20}
    flat = flow(run(feeder, {"buyers": [], "prices.peak_eur_kw_month": 100}))
    loading_room, voltage_room = rng.uniform(1.05, 1.4, 2)
    limits = {
        "grid.max_loading_percent": loading_room * flat["max_loading_percent"],
        "grid.min_voltage_pu": 1 - voltage_room * (1 - flat["min_voltage_pu"]),
    }
    brp = buyer("brp", window(5 * homes, "22:00", "24:00", "down"))
    result = run(feeder, limits, {"buyers": [DSO, brp] if seed % 2 else [DSO]})
    assert flow(result, "baseline")["violated_periods"] > 0
    assert flow(result)["violations"] == []
    assert result.summary["warnings"] == []
    assert_money_adds_up(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cure-leaves-overload", "brp-leaves-overload"])
def test_the_shared_feeders_are_cured(shared, name):
    case = flexmarket.load(shared / "inputs/grids" / name, {"solver.workers": 0})
    result = flexmarket.run(case, broker="memory")
    assert flow(result)["violated_periods"] == 0
    reasons = [trade["offer_reason"] for trade in result.summary["trades"]]
    assert reasons == ["", "more would break the limits of dso"][: len(case.buyers)]


def test_a_limit_is_exact_however_heavy_the_overload():
    grid = flexmarket.load(
        None, STREET | {"grid.cable_m_per_home": 150, "grid.transformer_kva": 25}
    ).grid
    net_kw = np.full((len(grid.sites), 1), 20.0)
    point, *_ = CongestionFinder(grid, 1.0).examine(net_kw)[0]
    weights = np.array([[point.weights[site]] for site in grid.sites])
    over_kw = (weights * net_kw).sum() - point.limit_kwh[0]
    at_limit_kw = net_kw - weights * over_kw / (weights**2).sum()
    assert grid.flow(net_kw).loading_percent.max() > 300
    assert grid.flow(at_limit_kw).loading_percent.max() == pytest.approx(100, abs=0.02)


def test_plans_that_the_dso_never_approves_are_not_converged(monkeypatch):
    assert run().summary["converged"]
    monkeypatch.setattr(session, "_GRID_CHECKS", 2)
    monkeypatch.setattr(CongestionFinder, "assess", lambda finder, _: finder._messages())
    summary = run().summary
    assert not summary["converged"]
    assert "without the DSO's approval: after 2 checks" in summary["warnings"][0]


def test_the_dso_buys_relief_where_the_baselines_flow_diverges(tmp_path):
    weak = {"grid.cable_mm2": 50, "grid.cable_m_per_home": 1500, "grid.min_voltage_pu": 0.75}
    result = run(weak, {"grid.transformer_kva": 100, "grid.max_voltage_pu": 1.3})
    unsolved = flow(result, "baseline")["unsolved_at"]
    assert 0 < len(unsolved) <= flow(result, "baseline")["violated_periods"]
    requested = result.flexibility.query("requested_kwh > 0")["timestamp"]
    assert set(unsolved) <= {stamp.isoformat(timespec="minutes") for stamp in requested}
    assert flow(result)["violated_periods"] == 0
    folder = result.save(tmp_path / "out")
    json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert "the power flow does not converge" in flexmarket.read_result(folder).story()


@pytest.mark.parametrize(
    ("grid", "margin", "key", "expected"),
    [
        ({}, {"margin_percent": 20}, "max_loading_percent", pytest.approx(80, abs=0.2)),
        (
            {
                "grid.transformer_kva": 100,
                "grid.cable_m_per_home": 200,
                "grid.min_voltage_pu": 0.975,
            },
            {"margin_pu": 0.01},
            "min_voltage_pu",
            pytest.approx(0.985, abs=5e-4),
        ),
    ],
)
def test_a_dso_buys_its_margin(grid, margin, key, expected):
    assert flow(run(grid, {"buyers": [DSO | margin]}))[key] == expected


def test_a_load_within_the_margin_is_no_violation():
    capacity = {"capacity": {"import_kw": 20}}
    for limits in ({}, capacity):
        dso = DSO | limits | {"margin_percent": 30, "accept_share": 0}
        result = run({"grid.transformer_kva": 20, "buyers": [dso]})
        assert result.summary["trades"][0]["requested_kwh"] > 1
        assert flow(result)["violated_periods"] == 0
        assert not any("overloaded" in warning for warning in result.summary["warnings"])


def test_a_capacitys_margin_holds_against_the_rebound_too():
    result = run({"buyers": [DSO | {"capacity": {"import_kw": 20}, "margin_percent": 40}]})
    assert result.schedules.groupby("timestamp")["net_kwh"].sum().max() == pytest.approx(12, 1e-3)


def test_a_margin_absorbs_forecast_error_and_later_sessions_restore_it():
    errors = {"rolling": {"every_periods": 3, "load_error": 0.5}}
    bare, kept = (run(errors, {"buyers": [DSO | {"margin_percent": m}]}) for m in (0, 10))
    assert flow(bare)["violated_periods"] > 0 == flow(kept)["violated_periods"]
    ordered = kept.flexibility.query("ordered_kwh > 0")["timestamp"]
    assert ordered.is_unique
    assert grid_extremes(kept, "metered")["loading"][ordered].max() < 95


@pytest.mark.parametrize(
    ("margin", "cause"),
    [
        ({"margin_percent": 60}, "margin_percent: should be below the grid's loading limit"),
        ({"margin_pu": 0.1}, "margin_pu: should be below half of the grid's voltage band"),
    ],
)
def test_a_margin_that_leaves_no_room_is_refused(margin, cause):
    with pytest.raises(InputError, match=f"buyers.0.{cause}"):
        run({"grid.max_loading_percent": 50, "buyers": [DSO | margin]})


def test_a_margin_without_a_limit_gets_a_warning():
    case = flexmarket.load(None, STREET | {"buyers": [DSO, buyer("brp", margin_percent=5)]})
    assert any("buyers.1.margin_percent: has no effect" in each for each in case.warnings)


def test_the_overload_is_the_energy_above_the_transformers_rating():
    result = run({"buyers": []})
    over_percent = (grid_extremes(result, "metered")["loading"] - 100).clip(lower=0)
    assert flow(result)["overload_kwh"] == pytest.approx(14 * over_percent.sum() / 100)
    assert flow(result)["overload_kwh"] > 1
