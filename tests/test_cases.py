"""The reference cases, over Mosquitto and with default settings."""

import json

import pytest

import flexmarket
from flexmarket.transport.brokers import find_mosquitto
from outcomes import assert_guard_holds, assert_orders_met, assert_sound

MOST_ROUNDS = {"austin-50": 8}
CASES = [
    "austin-50",
    "negative-prices",
    *(
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("austin-400", "austin-rebound", "ausgrid-evening")
    ),
]


@pytest.mark.parametrize("name", CASES)
def test_the_market_finds_the_right_answer(shared, name):
    folder = shared / "cases" / name
    expected = json.loads((folder / "expected.json").read_text())
    scenario = flexmarket.load(folder)

    result = flexmarket.run(scenario)

    summary, (trade,) = result.summary, result.summary["trades"]
    assert ("Mosquitto on" in summary["broker"]) == bool(find_mosquitto())
    baseline_eur = result.schedules.groupby("site")["baseline_cost_eur"].sum().to_dict()
    assert baseline_eur == pytest.approx(expected["site_baseline_cost_eur"], abs=1e-3)
    assert_sound(scenario, result)
    assert_orders_met(result)
    if scenario.buyers[0].terms.rebound_guard:
        assert_guard_holds(result)
    assert trade["decision"] == "accepted"
    assert summary["rounds"] <= MOST_ROUNDS.get(name, 30)
    if "available_kwh" in expected:
        assert trade["offered_kwh"] == pytest.approx(expected["available_kwh"], rel=1e-3)
    else:
        known = expected["flexibility_cost_eur"]
        assert trade["offered_kwh"] == pytest.approx(trade["requested_kwh"])
        assert known["lower_bound"] <= summary["flexibility_cost_eur"] <= 1.01 * known["best_known"]
        assert summary["lower_bound_eur"] <= known["best_known"]
        assert summary["gap"] <= 0.01
