"""An aggregator that crashes and carries on from its journal."""

import itertools
import random

import pytest

import flexmarket
from markets import buyer, scenario, window
from outcomes import assert_orders_met, assert_sound
from stages import Theatre

QUICK = {"profiles__synthetic": 2, "battery__inverter_curve": [[1, 0.96]]}
BUYERS = (buyer("dso", window(2), accept_share=0.5), buyer("brp", window(1, "19:00", "20:00")))


def assert_each_order_is_met_once(theatre):
    result = theatre.finish()
    assert_sound(theatre.scenario, result)
    assert_orders_met(result)
    ordered = [(trade["buyer"], trade["ordered_kwh"]) for trade in result.summary["trades"]]
    assert ordered == [("dso", pytest.approx(1)), ("brp", pytest.approx(1))]
    return result


@pytest.mark.parametrize(
    "stage", ["offer", "decision", "order", "dispatch", "metering", "settlement"]
)
def test_orders_stand_wherever_it_crashes(tmp_path, stage):
    theatre = Theatre(scenario(*BUYERS, **QUICK), tmp_path / "journal")
    theatre.play_until(lambda: theatre.leader.progress.stage == stage)
    assert not theatre.leader.aggregator.finished
    taken = [trade.price_eur for trade in theatre.leader.aggregator.record.ledger.trades]
    theatre.restart_aggregator()
    trades = assert_each_order_is_met_once(theatre).summary["trades"]
    assert [trade["price_eur"] for trade in trades[: len(taken)]] == taken


@pytest.mark.parametrize("seed", range(4))
def test_orders_stand_through_seeded_crashes_of_a_rolling_run(tmp_path, seed):
    theatre = Theatre(scenario(*BUYERS, rolling__every_periods=12, **QUICK), tmp_path / "journal")
    dice = random.Random(seed)
    for events in (dice.randint(5, 90) for _ in range(3)):
        counter = itertools.count()
        theatre.play_until(lambda n=counter, last=events: next(n) >= last)
        if theatre.leader.progress.stage != "results":
            theatre.restart_aggregator()
    assert_each_order_is_met_once(theatre)


def test_the_journal_of_another_market_is_refused(tmp_path):
    Theatre(scenario(*BUYERS, **QUICK), tmp_path / "journal")
    with pytest.raises(flexmarket.InputError, match="journal: is no journal of this market"):
        Theatre(scenario(*BUYERS), tmp_path / "journal")
