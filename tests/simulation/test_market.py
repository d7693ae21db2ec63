import pandas as pd
import pytest

import flexmarket
from flexmarket.roles.hems.role import HemsRole
from markets import buyer, run, scenario, window
from outcomes import assert_guard_holds, assert_orders_met, assert_sound, flexibility_kwh


@pytest.fixture(scope="module")
def accepted():
    return run(buyer("dso", window(4)))


def test_an_accepted_offer_is_delivered_exactly_at_cost_plus_margin(accepted):
    case, result = accepted
    (trade,) = result.summary["trades"]
    assert_sound(case, result)
    assert (trade["decision"], trade["offered_kwh"]) == ("accepted", 4)
    assert flexibility_kwh(result).iloc[20] == pytest.approx(4, abs=1e-3)
    assert trade["price_eur"] == pytest.approx(1.2 * result.summary["flexibility_cost_eur"])
    assert 0 < result.summary["lower_bound_eur"] <= result.summary["flexibility_cost_eur"]
    assert result.rounds["stop_reason"].dropna().to_dict() == {len(result.rounds) - 1: "gap proven"}


def test_the_conversation_with_a_buyer_runs_in_order(accepted):
    kinds = [m["payload"]["type"] for m in accepted[1].messages if "buyer." in m["topic"]]
    assert kinds[:5] == ["baseline", "request", "offer", "order", "confirmation"]


def test_the_aggregator_is_sent_no_data_of_a_home(accepted):
    fields = {
        field
        for message in accepted[1].messages
        if "/hems." in message["topic"] and message["topic"].split("/")[3] == "aggregator"
        for field in message["payload"]
    }
    envelope = {"version", "type", "conversation", "round", "revision", "accepted"}
    assert fields - envelope == {"plan", "net_kwh", "cost_eur", "bound_eur", "estimates"}


def test_the_memory_bus_repeats_itself_on_any_number_of_cores(accepted):
    _, again = run(buyer("dso", window(4)), solver__workers=2)
    pd.testing.assert_frame_equal(again.schedules, accepted[1].schedules, check_exact=True)
    pd.testing.assert_frame_equal(again.rounds, accepted[1].rounds, check_exact=True)


def test_a_part_of_an_offer_is_planned_anew(accepted):
    case, result = run(buyer("brp", window(4), accept_share=0.5))
    _, direct = run(buyer("brp", window(2)))
    (trade,) = result.summary["trades"]
    assert_sound(case, result)
    assert (trade["decision"], trade["ordered_kwh"]) == ("partial", 2)
    assert flexibility_kwh(result).iloc[20] == pytest.approx(2, abs=1e-3)
    assert trade["price_eur"] == pytest.approx(accepted[1].summary["trades"][0]["price_eur"] / 2)
    assert trade["cost_eur"] == pytest.approx(direct.summary["flexibility_cost_eur"], rel=0.02)


def test_after_a_decline_every_home_follows_its_baseline():
    _, result = run(buyer("dso", window(4), max_price_eur_kwh=1e-4))
    (trade,) = result.summary["trades"]
    assert (trade["decision"], trade["delivered_kwh"], trade["price_eur"]) == ("declined", 0, 0)
    assert result.schedules["net_kwh"].equals(result.schedules["baseline_net_kwh"])
    assert result.summary["flexibility_cost_eur"] == 0


def test_a_request_beyond_the_portfolio_gets_full_power_from_every_battery():
    case, result = run(buyer("dso", window(100)))
    assert_sound(case, result)
    assert_orders_met(result)
    at_eight = result.schedules[result.schedules["timestamp"].dt.hour == 20]
    assert at_eight["discharge_kwh"].tolist() == pytest.approx([3.8] * 4, abs=1e-3)


def test_up_and_down_in_one_request_under_the_guard():
    requests = window(2, "19:00", "21:00"), window(3, "12:00", "14:00", "down")
    case, result = run(buyer("dso", *requests, rebound_guard=True))
    assert_sound(case, result)
    assert_orders_met(result)
    assert_guard_holds(result)
    assert result.summary["trades"][0]["ordered_kwh"] == pytest.approx(10)


def test_two_buyers_of_the_same_hour_each_get_their_own_kwh():
    case, result = run(buyer("dso", window(3)), buyer("brp", window(2)))
    assert_sound(case, result)
    assert flexibility_kwh(result).iloc[20] == pytest.approx(5, abs=1e-3)
    assert sum(trade["cost_eur"] for trade in result.summary["trades"]) == pytest.approx(
        result.summary["flexibility_cost_eur"]
    )


def test_a_market_without_requests_takes_no_rounds():
    _, result = run(buyer("dso"))
    assert (result.summary["rounds"], result.summary["trades"]) == (0, [])


def test_the_model_steps_through_the_stages():
    with flexmarket.Market(scenario(buyer("dso", window(4))), "memory") as market:
        market.step()
        assert all(home.schedule for home in market.agents_by_type[HemsRole])
        result = market.result()
    steps = market.datacollector.get_model_vars_dataframe()
    assert steps["stage"].unique().tolist()[:4] == ["request", "offer", "decision", "dispatch"]
    assert (steps["stage"] == "offer").sum() == result.summary["rounds"]


@pytest.mark.parametrize("broker", ["auto", "amqtt"])
def test_a_real_broker_gives_the_same_schedules(accepted, broker):
    case = scenario(buyer("dso", window(4)), timing__quorum=1)
    pd.testing.assert_frame_equal(flexmarket.run(case, broker).schedules, accepted[1].schedules)


def test_solves_stopped_by_the_time_limit_are_reported():
    case, result = run(buyer("dso", window(4)), solver__time_limit_s=1e-9)
    assert_sound(case, result)
    assert not result.summary["converged"]
    assert "time limit" in result.story()
