"""Bad messages in the middle of a market."""

import json

import pytest

from markets import buyer, scenario, window
from outcomes import assert_orders_met
from split_market import SplitMarket

PLAN = {"conversation": 1, "round": 1, "plan": "x", "net_kwh": [0] * 24, "cost_eur": 0}
HOME = "hems.home_000/aggregator/plan"
BAD = [
    (HOME, "{oops", "malformed"),
    (HOME, "[" * 100_000, "malformed"),
    ("hems.home_000/aggregator/poem", PLAN, "malformed"),
    (HOME, " " * (8 * 2**20 + 1), "oversized"),
    (HOME, PLAN | {"cost_eur": float("nan")}, "non_finite"),
    (HOME, PLAN | {"version": 2}, "wrong_version"),
    (HOME, PLAN | {"net_kwh": [0] * 23}, "wrong_length"),
    ("hems.nobody/aggregator/plan", PLAN, "unknown_sender"),
    (HOME, PLAN | {"round": 99}, "out_of_turn"),
    (HOME, PLAN | {"conversation": 7}, "out_of_turn"),
    (HOME, PLAN | {"net_kwh": [1e9] * 24}, "invalid"),
    (HOME, PLAN | {"plan": "baseline"}, "invalid"),
    ("buyer.dso/aggregator/order", {"conversation": 1, "flex_kwh": [0] * 24}, "out_of_turn"),
    ("hems.home_001/hems.home_000/close", {"conversation": 1}, "unknown_sender"),
]


def test_no_bound_is_claimed_for_a_day_that_a_meter_shows_to_differ():
    market = SplitMarket(scenario(buyer("dso", window(3))))
    market.run_until(lambda: market.aggregator_model.progress.stage == "metering")
    reading = json.dumps({"conversation": 1, "net_kwh": [9] * 24, "cost_eur": 0})
    market.stranger.publish("flexmarket/sim/hems.home_000/aggregator/reading", reading.encode())
    summary = market.finish().summary
    assert (summary["lower_bound_eur"], summary["trades"][0]["penalty_eur"] > 0) == (None, True)


@pytest.mark.parametrize("site", [{}, {"battery": None, "battery_start": None, "load_kwh": [1]}])
def test_a_disclosure_that_is_no_site_is_rejected(site):
    market = SplitMarket(
        scenario(buyer("dso", window(1)), algorithm__name="central", profiles__synthetic=1)
    )
    market.run_until(lambda: market.aggregator_model.progress.stage == "offer")
    payload = json.dumps({"conversation": 1, "site": site}).encode()
    market.stranger.publish("flexmarket/sim/hems.home_000/aggregator/site", payload)
    result = market.finish()
    assert_orders_met(result)
    assert result.summary["rejected"] == {"invalid": 1}


def rejections(result):
    return [each["payload"] for each in result.messages if each["topic"].endswith("/rejection")]


def test_each_is_rejected_and_counted_and_the_market_goes_on():
    market = SplitMarket(scenario(buyer("dso", window(3))))
    market.run_until(lambda: market.aggregator_model.progress.round == 1)
    for route, payload, _ in BAD:
        text = payload if isinstance(payload, str) else json.dumps(payload)
        market.stranger.publish(f"flexmarket/sim/{route}", text.encode())
    market.stranger.publish("flexmarket/sim/no/route", b"\xff")
    result = market.finish()
    assert_orders_met(result)
    assert not result.summary["lost_sites"]
    assert sorted(each["fault"] for each in rejections(result)) == sorted(row[2] for row in BAD)
    assert sum(result.summary["rejected"].values()) == len(BAD)


@pytest.mark.parametrize(
    ("kwh", "wait_s", "fault", "ordered_kwh"), [(4, 0, "invalid", 2), (3, 31, "expired", 0)]
)
def test_an_order_must_be_within_the_offer_and_in_time(kwh, wait_s, fault, ordered_kwh):
    market = SplitMarket(
        scenario(buyer("dso"), outside__buyers=["dso"], timing__buyer_timeout_s=30)
    )

    def say(kind, kwh):
        payload = {"conversation": 1, "flex_kwh": [0] * 20 + [kwh, 0, 0, 0]}
        topic = f"flexmarket/sim/buyer.dso/aggregator/{kind}"
        market.stranger.publish(topic, json.dumps(payload).encode())

    market.run_until(lambda: market.aggregator_model.progress.stage == "request")
    say("request", 3)
    market.run_until(lambda: market.aggregator_model.progress.stage == "decision")
    until = market.bus.time + wait_s
    market.run_until(lambda: market.bus.time >= until)
    say("order", kwh)
    say("order", 2)
    result = market.finish()
    assert rejections(result)[0]["fault"] == fault
    assert result.summary["trades"][0]["ordered_kwh"] == ordered_kwh


def test_replies_that_outlive_their_conversation_are_ignored():
    market = SplitMarket(scenario(buyer("dso", window(1)), rolling__every_periods=12))
    market.run_until(lambda: market.aggregator_model.progress.session == 2)
    market.run_until(lambda: market.aggregator_model.progress.stage == "metering")
    first = [
        entry
        for entry in market.others.log
        if entry.topic.split("/")[3] == "aggregator" and entry.content()["conversation"] == 1
    ]
    assert {"plan", "ack", "reading", "order"} <= {e.topic.rpartition("/")[2] for e in first}
    for entry in first:
        market.stranger.publish(entry.topic, entry.payload)
    assert market.finish().summary["rejected"] == {}
