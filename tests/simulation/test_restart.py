"""An aggregator that crashes and carries on from its journal."""

import itertools
import json
import random

import pytest

import flexmarket
from markets import buyer, scenario, window
from outcomes import assert_orders_met, assert_sound
from split_market import SplitMarket

QUICK = {"profiles__synthetic": 2, "battery__inverter_curve": [[1, 0.96]]}
BUYERS = (buyer("dso", window(2), accept_share=0.5), buyer("brp", window(1, "19:00", "20:00")))


def assert_each_order_is_met_once(market):
    result = market.finish()
    assert_sound(market.scenario, result)
    assert_orders_met(result)
    ordered = [(trade["buyer"], trade["ordered_kwh"]) for trade in result.summary["trades"]]
    assert ordered == [("dso", pytest.approx(1)), ("brp", pytest.approx(1))]
    return result


@pytest.mark.parametrize(
    "stage", ["offer", "decision", "order", "dispatch", "metering", "settlement"]
)
def test_orders_stand_wherever_it_crashes(tmp_path, stage):
    market = SplitMarket(scenario(*BUYERS, **QUICK), tmp_path / "journal")
    market.run_until(lambda: market.aggregator_model.progress.stage == stage)
    assert not market.aggregator_model.aggregator.finished
    taken = [
        trade.price_eur for trade in market.aggregator_model.aggregator.record.market.ledger.trades
    ]
    market.restart_aggregator()
    trades = assert_each_order_is_met_once(market).summary["trades"]
    assert [trade["price_eur"] for trade in trades[: len(taken)]] == taken


@pytest.mark.parametrize("seed", range(4))
def test_orders_stand_through_seeded_crashes_of_a_rolling_run(tmp_path, seed):
    market = SplitMarket(
        scenario(*BUYERS, rolling__every_periods=12, **QUICK), tmp_path / "journal"
    )
    dice = random.Random(seed)
    for events in (dice.randint(5, 90) for _ in range(3)):
        counter = itertools.count()
        market.run_until(lambda n=counter, last=events: next(n) >= last)
        if market.aggregator_model.progress.stage != "results":
            market.restart_aggregator()
    assert_each_order_is_met_once(market)


def test_the_journal_of_another_market_is_refused(tmp_path):
    SplitMarket(scenario(*BUYERS, **QUICK), tmp_path / "journal")
    with pytest.raises(flexmarket.InputError, match="journal: is no journal of this market"):
        SplitMarket(scenario(*BUYERS), tmp_path / "journal")


def test_the_journal_of_another_version_is_refused_and_left_untouched(tmp_path):
    journal, text = tmp_path / "journal", json.dumps({"format": 3, "market": "", "record": None})
    journal.write_text(text)
    with pytest.raises(flexmarket.InputError, match="another version of flexmarket wrote it"):
        SplitMarket(scenario(*BUYERS, **QUICK), journal)
    assert journal.read_text() == text
