"""Days of quarter hours, whose searches run on relaxations."""

import pytest

import flexmarket
from flexmarket.roles.hems import role as hems
from markets import QUICK, buyer, random_settings, run, window
from outcomes import assert_guard_holds, assert_orders_met, assert_sound
from seeds import seeds

EVENING = buyer("dso", window(0.8, "19:00", "21:00"), rebound_guard=True)
SEEDS = seeds([12, 14, *range(20, 40)], quick=2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_market_is_sound(seed):
    case = flexmarket.load(None, QUICK | random_settings(seed, most_homes=4))
    result = flexmarket.run(case, broker="memory")
    assert_sound(case, result)
    assert_orders_met(result)
    assert result.summary["lower_bound_eur"] <= result.summary["flexibility_cost_eur"]


def test_a_scarce_offer_has_a_bound_near_its_cost():
    settings = QUICK | random_settings(12) | {"profiles.synthetic": 2}
    summary = flexmarket.run(flexmarket.load(None, settings), broker="memory").summary
    assert summary["trades"][0]["offer_reason"] == "the homes can deliver no more"
    assert 0 <= summary["gap"] < 0.2


def test_a_search_that_is_stopped_does_not_say_that_the_homes_have_no_more():
    request = buyer("dso", window(3, "06:00", "09:00"), rebound_guard=True)
    _, result = run(request, horizon__period_minutes=15, algorithm__max_rounds=3)
    (trade,) = result.summary["trades"]
    assert trade["offered_kwh"] < trade["requested_kwh"]
    assert trade["offer_reason"].startswith("the search found no plans that deliver more")


@pytest.mark.slow
def test_under_a_guard_a_scarce_offer_takes_up_the_room_that_its_blends_leave():
    case = flexmarket.load(None, random_settings(87))
    result = flexmarket.run(case, broker="memory")
    assert_guard_holds(result)
    assert result.summary["trades"][0]["offered_kwh"] > 21  # no blend of plans gives 21.6


def test_a_time_limit_ends_the_search_with_plans_that_meet_the_request():
    case, result = run(EVENING, horizon__period_minutes=15, algorithm__time_limit_s=0.3)
    assert_sound(case, result)
    assert_guard_holds(result)
    assert result.summary["cut_short"] == "time limit"
    assert (result.rounds["kind"] == "estimate").sum() <= 3
    assert result.summary["trades"][0]["delivered_kwh"] == pytest.approx(6.4, abs=1e-3)


def test_a_site_that_does_not_estimate_gets_whole_signals_and_takes_part(monkeypatch):
    describe = hems.plan_message

    def as_released(*arguments):
        return describe(*arguments).model_copy(update={"estimates": False})

    _, quick = run(EVENING)
    monkeypatch.setattr(hems, "plan_message", as_released)
    _, exact = run(EVENING)
    signals = [m["payload"] for m in exact.messages if m["topic"].endswith("/signal")]
    assert {signal["max_nodes"] for signal in signals} == {None}
    assert {len(term) for signal in signals for term in signal["terms"]} == {7}
    costs_eur = [each.summary["flexibility_cost_eur"] for each in (quick, exact)]
    assert costs_eur[0] == pytest.approx(costs_eur[1], rel=0.02)


def test_under_perfect_forecasts_a_replan_carries_the_plans_without_a_search():
    _, once = run(EVENING)
    case, hourly = run(EVENING, rolling__every_periods=1, algorithm__gap=0.008)
    assert_sound(case, hourly)
    assert set(hourly.rounds.query("session > 1")["kind"]) == {"carry"}
    assert hourly.summary["total_cost_eur"] == pytest.approx(
        once.summary["total_cost_eur"], abs=1e-4
    )
