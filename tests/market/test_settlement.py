import numpy as np
import pytest

from flexmarket.market.ledger import Ledger
from flexmarket.market.trade import Trade
from flexmarket.roles.aggregator.households import household_payments_eur

ONE = slice(0, 1)


def ordered(ledger, kwh, price_eur, **terms):
    flex_kwh = np.array([float(kwh)])
    trade = Trade("dso", "dso", frozenset("a"), 1, ONE, 0 * flex_kwh, flex_kwh, **terms)
    trade.offered_kwh, trade.offer_price_eur = flex_kwh, price_eur
    trade.place_order(flex_kwh)
    ledger.trades.append(trade)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("metered", "settled"), [(7, 14), (8, 14), (9, -4), (10, -22), (11, -33)])
def test_the_worked_example_of_the_uftp_specification(sign, metered, settled):
    ledger = Ledger(periods=1)
    ledger.set_references({"a": np.array([sign * 10.0])}, ONE, refresh=True)
    ordered(ledger, sign * 2, price_eur=2 * 7, penalty_eur_kwh=11)
    ledger.readings_kwh["a"][0] = sign * metered
    (bill,) = ledger.bills().values()
    assert bill.settled_eur == pytest.approx(settled)


@pytest.mark.parametrize(("refresh", "expected"), [(False, [1, 1, 5]), (True, [1, 5, 5])])
def test_a_reference_never_moves_under_an_order(refresh, expected):
    ledger = Ledger(periods=3)
    ledger.set_references({"a": np.ones(2)}, slice(0, 2), refresh=True)
    ordered(ledger, 1, price_eur=1)
    ledger.set_references({"a": np.full(3, 5.0)}, slice(0, 3), refresh)
    assert ledger.references(slice(0, 3))["a"].tolist() == expected


def test_households_get_their_costs_and_a_share_of_the_profit_by_contribution():
    costs, contributions = {"a": 1, "b": 2, "c": -1}, {"a": 3, "b": 1, "c": -1}
    assert household_payments_eur(7, costs, contributions, 0.5) == {"a": 2.5, "b": 2.5, "c": 0}
    assert household_payments_eur(-7, costs, contributions, 0.5) == {"a": 1, "b": 2, "c": 0}
