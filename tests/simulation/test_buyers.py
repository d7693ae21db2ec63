"""Several buyers, each with its own customers."""

import pytest

from markets import buyer, run, scenario, window
from outcomes import assert_sound, flexibility_kwh

ZONES = {"sites__zones": ["north", "south"]}


def trades_of(result):
    return {trade["buyer"]: trade for trade in result.summary["trades"]}


def opposing(light, **dso_terms):
    """The DSO wants less load in the north, and the BRP, which bids more, all it can get."""
    dso_terms = {"max_price_eur_kwh": 2, **dso_terms}
    case, result = run(
        buyer("dso", window(2), zone="north", light=light, **dso_terms),
        buyer("brp", window(50, direction="down"), max_price_eur_kwh=3),
        **ZONES,
    )
    assert_sound(case, result)
    north_kwh = flexibility_kwh(result, case.buyers[0].sites).iloc[20]
    return trades_of(result), north_kwh, flexibility_kwh(result).iloc[20]


def test_under_green_the_higher_bid_goes_first_and_leaves_the_dso_nothing():
    trades, north_kwh, total_kwh = opposing("green")
    assert list(trades) == ["brp", "dso"]
    assert trades["brp"]["delivered_kwh"] == pytest.approx(-total_kwh, abs=1e-3)
    assert trades["brp"]["delivered_kwh"] > 4 * 3.8 - 1e-3
    assert (trades["dso"]["offered_kwh"], north_kwh < 0) == (0, True)


def test_under_amber_the_dso_goes_first_and_the_brp_gets_the_rest():
    trades, north_kwh, total_kwh = opposing("amber")
    assert list(trades) == ["dso", "brp"]
    assert north_kwh == pytest.approx(2, abs=1e-3)
    assert trades["brp"]["delivered_kwh"] == pytest.approx(-total_kwh, abs=1e-3)
    assert 2 * 3.8 - 2 - 1e-3 < trades["brp"]["delivered_kwh"] < 4 * 3.8


def test_under_amber_a_dso_that_declines_is_still_not_hurt():
    trades, north_kwh, _ = opposing("amber", max_price_eur_kwh=1e-6)
    assert trades["dso"]["decision"] == "declined"
    assert trades["brp"]["delivered_kwh"] > 2 * 3.8 - 1e-3
    assert north_kwh == pytest.approx(0, abs=1e-3)


def test_under_red_the_dso_is_served_at_any_price_and_the_brp_is_refused():
    trades, north_kwh, total_kwh = opposing("red", max_price_eur_kwh=1e-6)
    assert (north_kwh, total_kwh) == pytest.approx((2, 2), abs=1e-3)
    assert (trades["brp"]["decision"], trades["brp"]["offered_kwh"]) == ("declined", 0)
    assert "dso at 2018-06-28 20:00, under a red light" in trades["brp"]["reason"]


def test_a_red_light_overrules_an_earlier_order_which_is_then_penalised():
    case, result = run(
        buyer("dso", window(2, arrives="12:00"), light="red"),
        buyer("brp", window(3, direction="down")),
        rolling__every_periods=12,
    )
    trades = trades_of(result)
    assert_sound(case, result)
    assert trades["dso"]["delivered_kwh"] == pytest.approx(2, abs=1e-3)
    assert trades["brp"]["deficiency_kwh"] == pytest.approx(3 + 2, abs=1e-3)
    assert trades["brp"]["settled_eur"] == pytest.approx(-5 / 3 * trades["brp"]["price_eur"], 1e-3)


def test_a_buyer_sees_and_binds_only_its_own_customers():
    case, result = run(buyer("dso", window(2), zone="south"), **ZONES)
    south = case.buyers[0].sites
    rows = result.schedules
    (seen,) = (m["payload"] for m in result.messages if m["topic"].endswith("/baseline"))
    own = rows[rows["site"].isin(south)].groupby("timestamp")["baseline_net_kwh"].sum()
    assert seen["net_kwh"] == pytest.approx(own.tolist())
    others = rows[~rows["site"].isin(south)]
    assert others["net_kwh"].equals(others["baseline_net_kwh"])


def test_overlapping_groups_deliver_the_sum_of_their_orders():
    case, result = run(buyer("dso", window(3), zone="north"), buyer("brp", window(2)), **ZONES)
    assert_sound(case, result)
    assert flexibility_kwh(result, case.buyers[0].sites).iloc[20] >= 3 - 1e-3
    assert flexibility_kwh(result).iloc[20] == pytest.approx(5, abs=1e-3)


@pytest.fixture(scope="module")
def baseline_kwh():
    _, result = run()
    return result.schedules.groupby("timestamp")["baseline_net_kwh"].sum().to_numpy()


def test_a_dso_asks_for_its_overload_and_the_rebound_makes_no_new_one(baseline_kwh):
    limit_kw = baseline_kwh.max() - 1.5
    _, result = run(buyer("dso", capacity={"import_kw": limit_kw + 10, "other_load_kw": 10}))
    overload_kwh = (baseline_kwh - limit_kw).clip(0).sum()
    assert result.summary["trades"][0]["ordered_kwh"] == pytest.approx(overload_kwh)
    assert result.schedules.groupby("timestamp")["net_kwh"].sum().max() <= limit_kw + 1e-3


def test_a_brp_cannot_overload_a_zone_whose_dso_asked_for_nothing(baseline_kwh):
    limit_kw = baseline_kwh.max() + 1
    _, result = run(
        buyer("dso", capacity={"import_kw": limit_kw}), buyer("brp", window(50, direction="down"))
    )
    (trade,) = result.summary["trades"]
    assert trade["offered_kwh"] == pytest.approx(limit_kw - baseline_kwh[20], abs=2e-3)


@pytest.mark.parametrize(("price", "decision"), [(1, "accepted"), (1e-4, "declined")])
def test_a_brp_buys_its_imbalance_if_that_is_cheaper_than_paying_it(baseline_kwh, price, decision):
    bought_kw = baseline_kwh.copy()
    bought_kw[[12, 20]] += [1, -2]
    position = {"bought_kw": bought_kw, "imbalance_eur_kwh": price}
    _, result = run(buyer("brp", position=position))
    assert result.flexibility["requested_kwh"].tolist() == pytest.approx([-1, 2])
    assert result.summary["trades"][0]["decision"] == decision


def test_the_scenario_names_each_buyers_customers():
    case = scenario(buyer("dso", zone="north"), buyer("brp"), **ZONES)
    assert [len(each.sites) for each in case.buyers] == [2, 4]
