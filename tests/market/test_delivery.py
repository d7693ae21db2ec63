import numpy as np
import pytest
from scipy.optimize import linprog

from flexmarket.market.settlement import bills
from flexmarket.market.trade import Trade


def trade(sites, ordered_kwh):
    kwh = np.array([float(ordered_kwh)])
    placed = Trade("b", "dso", frozenset(sites), 1, slice(0, 1), 0 * kwh, kwh)
    placed.offered_kwh = kwh
    placed.place_order(kwh)
    return placed


def delivered(trades, flex):
    flex_kwh = {site: np.array([kwh]) for site, kwh in flex.items()}
    return [bill.delivered_kwh[0] for bill in bills(trades, flex_kwh, slice(0, 1)).values()]


def test_a_shared_kwh_counts_for_the_earlier_buyer_only():
    assert delivered([trade("ab", 4), trade("bc", 4)], {"a": 0, "b": 5, "c": 0}) == [4, 1]


def test_the_earlier_buyer_is_served_from_elsewhere_where_that_helps():
    assert delivered([trade("ab", 4), trade("bc", 4)], {"a": 4, "b": 4, "c": 0}) == [4, 4]


def test_down_regulation_is_negative():
    assert delivered([trade("a", -4), trade("a", -4)], {"a": -5}) == [-4, -1]


@pytest.mark.parametrize("seed", range(30))
def test_the_total_is_the_best_assignment_of_each_kwh_to_one_buyer(seed):
    rng = np.random.default_rng(seed)
    sites = "abcde"
    member = rng.random((3, 5)) < 0.5
    orders, supply = rng.uniform(1, 6, 3), rng.uniform(0, 3, 5)
    trades = [trade(np.array([*sites])[row], kwh) for row, kwh in zip(member, orders, strict=True)]
    best = linprog(
        -np.ones(15),
        A_ub=np.vstack([np.kron(np.eye(3), np.ones(5)), np.kron(np.ones(3), np.eye(5))]),
        b_ub=[*orders, *supply],
        bounds=[(0, None if allowed else 0) for allowed in member.ravel()],
    )
    assert sum(delivered(trades, dict(zip(sites, supply, strict=True)))) == pytest.approx(-best.fun)


@pytest.mark.parametrize("seed", range(10))
def test_orders_of_different_sessions_are_settled_period_by_period(seed):
    rng = np.random.default_rng(seed)
    flex_kwh = {site: rng.uniform(-3, 3, 8) for site in "abc"}
    trades = []
    for first, sites in enumerate(["ab", "bc", "abc", "a"]):
        kwh = rng.integers(-2, 3, 4).astype(float)
        trades.append(Trade("b", "dso", frozenset(sites), 1, slice(first, first + 4), 0 * kwh, kwh))
        trades[-1].offered_kwh = kwh
        trades[-1].place_order(kwh)
    run = slice(0, 8)
    found = [t.during(run, bill.delivered_kwh) for t, bill in bills(trades, flex_kwh, run).items()]
    for period in range(8):
        alone = [trade(t.sites, t.during(run, t.ordered_kwh)[period]) for t in trades]
        expected = delivered(alone, {site: kwh[period] for site, kwh in flex_kwh.items()})
        assert [kwh[period] for kwh in found] == pytest.approx(expected)
