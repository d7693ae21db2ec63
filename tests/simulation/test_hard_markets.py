"""Markets whose right answer is easy to miss."""

import pytest

import flexmarket
from markets import buyer, run, window
from outcomes import assert_orders_met, assert_sound

SPOT = {"buy_eur_kwh": 0.3, "sell_eur_kwh": 0.05}


@pytest.fixture
def shared_market(shared):
    def play(name, **settings):
        case = flexmarket.load(shared / "inputs" / "markets" / name, settings)
        return flexmarket.run(case, broker="memory")

    return play


@pytest.mark.parametrize(
    ("name", "offered_kwh", "cost_eur"),
    [
        ("ask-more-get-less", [0.25], None),
        ("amber-drops-standing-order", [1, 0], None),
        ("dust-offer-accepted", [0], 0),
        ("full-battery-false-grid-limit", [2], None),
        ("full-battery-frozen", [1], None),
        ("import-limit-day-two", [0], 0),
        ("large-prices-no-offer", [2], 742.38),
        ("late-cancellation-vanishes", [1, 0], None),
        ("midnight-energy-worthless", [3], 0.259),
    ],
)
def test_the_offers_of_the_shared_markets(shared_market, name, offered_kwh, cost_eur):
    result = shared_market(name)
    trades = result.summary["trades"]
    assert [trade["offered_kwh"] for trade in trades] == pytest.approx(offered_kwh, abs=1e-4)
    assert [trade["delivered_kwh"] for trade in trades] == pytest.approx(offered_kwh, abs=1e-4)
    for trade in trades:
        assert trade["offered_kwh"] or trade["reason"] in result.story()
    if cost_eur is not None:
        assert trades[0]["cost_eur"] == pytest.approx(cost_eur, rel=0.008)


@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_a_full_battery_works_as_one_that_is_nearly_full(solver):
    costs_eur = []
    for start_kwh in (10, 9.9):
        changes = {"battery__initial_soc_kwh": start_kwh, "profiles__synthetic": 2}
        case, result = run(buyer("dso", window(2)), solver__name=solver, **changes)
        assert_sound(case, result)
        assert result.summary["trades"][0]["delivered_kwh"] == pytest.approx(2)
        costs_eur.append(result.summary["baseline_cost_eur"])
    assert costs_eur[0] == pytest.approx(costs_eur[1], abs=0.05)


def test_a_request_at_midnight_is_prepared_the_day_before():
    _, result = run(buyer("dso", window(8, "00:00", "01:00", day=2)), horizon__days=2)
    assert result.summary["trades"][0]["delivered_kwh"] == pytest.approx(8)


def test_a_late_evening_of_a_later_day_is_traded_once_the_day_after_is_in_view():
    request = window(6, "23:00", "24:00", "down", day=2)
    settings = {"horizon__days": 3, "profiles__synthetic": 2, "algorithm__gap": 0.008}
    _, result = run(buyer("dso", request), prices=SPOT, **settings)
    (trade,) = result.summary["trades"]
    assert trade["requested_at"].startswith("2018-06-29T00:00")
    assert trade["cost_eur"] == pytest.approx(result.summary["flexibility_cost_eur"], abs=1e-3)


def test_the_story_says_where_a_stated_penalty_holds_an_offer_back():
    _, free = run(buyer("dso", window(20)))
    _, held = run(buyer("dso", window(20)), market__shortfall_penalty_eur_kwh2=0.002)
    assert held.summary["trades"][0]["offered_kwh"] < free.summary["trades"][0]["offered_kwh"] - 1
    assert "shortfall_penalty_eur_kwh2" in held.story()
    assert "the homes can deliver no more" in free.story()


def test_taking_back_a_declined_request_moves_no_load():
    requests = window(2), window(2, direction="down", arrives="11:00")
    _, result = run(buyer("dso", *requests, max_price_eur_kwh=0), rolling__every_periods=12)
    first, second = result.summary["trades"]
    assert (first["decision"], second["offered_kwh"]) == ("declined", 0)
    assert "takes back" in second["reason"]


def test_under_a_green_light_no_other_buyer_overloads_the_zone():
    dso = buyer("dso", light="green", capacity={"import_kw": 12})
    _, result = run(dso, buyer("brp", window(14, "03:00", "04:00", "down")))
    assert_orders_met(result)
    assert result.schedules.groupby("timestamp")["net_kwh"].sum().max() == pytest.approx(
        12, abs=1e-3
    )
    assert "more would break the limits of dso" in result.story()
    assert not result.summary["warnings"]


def test_an_overload_that_remains_is_reported():
    _, result = run(buyer("dso", capacity={"import_kw": 5}, max_price_eur_kwh=0))
    net_kw = result.schedules.groupby("timestamp")["net_kwh"].sum()
    (warning,) = result.summary["warnings"]
    assert f"overloaded in {(net_kw > 5.001).sum()} periods" in warning
    assert f"{net_kw.idxmax():%H:%M}" in warning
    assert f"{net_kw.max():.2f} kW, against a limit of 5.00 kW" in warning
