"""The example HEMS with one bug at a time, and honest sites that must not be accused."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import flexmarket
from flexmarket.roles.aggregator.seller import PortfolioSeller
from flexmarket.testbed.trace import check_messages
from markets import buyer, run, scenario, window
from split_market import SplitMarket

EXAMPLE = (Path(__file__).resolve().parents[2] / "docs" / "examples" / "hems.py").read_text("utf-8")
ERRORS = {"rolling__load_error": 0.5, "rolling__pv_error": 0.5}
ROLLING = {"rolling__every_periods": 8}
CLAIM = '"cost_eur": self.spent_eur'


def market_with(old="", new="", again=None, **settings):
    """Two of our homes and the example as `x`. `again` makes a second answer of each plan."""
    assert old in EXAMPLE
    module = {"__name__": "example"}
    exec(EXAMPLE.replace(old, new), module)
    case = scenario(
        buyer("dso", window(2)), profiles__synthetic=2, outside__sites=["x"], **settings
    )
    market, home = SplitMarket(case), module["Home"]()
    link = market.stranger
    link.subscribe(["flexmarket/sim/aggregator/hems.x/+"])

    class Host:
        def handle_event(self):
            delivery = link.next_delivery()
            if delivery and (kind := delivery.topic.rpartition("/")[2]) != "rejection":
                reply = module["reply_to"](home, kind, delivery.payload)
                topic = f"flexmarket/sim/hems.x/aggregator/{reply['type']}"
                for each in (reply, *([again(reply)] if again and kind == "signal" else [])):
                    link.publish(topic, json.dumps(each).encode())

    market.hosts[link] = Host()
    return market.finish()


def accusations(result):
    return [each for each in result.summary["warnings"] if each.startswith(("Site ", "Set aside"))]


def breaches(result):
    return [str(line) for line in check_messages(iter(result.log)) if line.is_breach]


def assert_named(result, reason):
    assert any(each.startswith("Site x:") and reason in each for each in accusations(result))
    assert all(each.startswith("Site x:") for each in accusations(result))
    assert any("hems.x" in line and reason in line for line in breaches(result))
    return result.households.set_index("site").loc["x"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("bound_eur=value_eur if", "bound_eur=0.0 if"),
        ("self.own, bound_eur=0.0", "self.own, bound_eur=0.5"),
        ("return SHED_EUR_KWH * (", "return -SHED_EUR_KWH * ("),
    ],
)
def test_no_proof_rests_on_a_refuted_bound(old, new):
    result = market_with(old, new)
    assert_named(result, "its bound of round")
    assert (result.summary["lower_bound_eur"], result.summary["converged"]) == (None, False)
    assert result.rounds["bound_eur"].isna().all()


@pytest.mark.parametrize(
    ("claim", "settings"),
    [("1e6", {}), ("0.05", {}), ("-3", {}), ("1e6", ERRORS | ROLLING), ("0.05", ROLLING)],
)
def test_only_the_cost_of_the_dispatched_plans_is_paid(claim, settings):
    result = market_with(CLAIM, f'"cost_eur": {claim}', **settings)
    home = assert_named(result, "claims a cost")
    assert 0 < home["cost_eur"] <= home["payment_eur"] < 0.04


@pytest.mark.parametrize("settings", [{}, ERRORS])
def test_a_promise_that_is_not_delivered_earns_nothing(settings):
    result = market_with("self.plans[self.chosen][", "self.own[", **settings)
    home = assert_named(result, "promised a change of 0.500 kWh and delivered 0.000")
    columns = ["promised_kwh", "delivered_kwh", "contribution_kwh", "payment_eur"]
    assert home[columns].tolist() == pytest.approx([0.5, 0, 0, 0])


def test_a_reading_far_from_the_plan_earns_no_more_than_the_promise():
    result = market_with('{"net_kwh": net, "cost', '{"net_kwh": [n - 9 for n in net], "cost')
    home = assert_named(result, "where the dispatched plan has")
    assert home["contribution_kwh"] == pytest.approx(0.5)


def test_of_two_answers_the_first_stands():
    result = market_with(again=lambda plan: plan | {"plan": "other", "cost_eur": -1})
    home = assert_named(result, "two different answers to round")
    assert home["cost_eur"] == pytest.approx(0.01)
    assert len(accusations(result)) == 1


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"net_kwh": net, "cost_eur": self.cost', '"net_kwh": [1], "cost_eur": self.cost', "1 val"),
        ('self.chosen == message["plan"]', "False", "refusing the dispatch"),
        ('"dispatch", "meter"):', '"dispatch"):', "rejecting the meter"),
    ],
)
def test_a_site_that_answers_is_set_aside_for_the_true_reason(old, new, reason):
    warning = accusations(market_with(old, new))[-1]
    assert reason in warning
    assert warning.endswith(": x.")


@pytest.mark.parametrize(
    ("scale", "settings"),
    [
        (1, {}),
        (1e3, ROLLING),
        (1e-3, ROLLING),
        (1e3, ERRORS),
        (1, ERRORS | ROLLING | {"faults__loss": 0.1, "faults__duplicate": 0.1}),
        (1, {"horizon__days": 2}),
    ],
)
def test_honest_sites_are_not_accused_and_get_their_costs_back(scale, settings):
    prices = {"buy_eur_kwh": 0.3 * scale, "sell_eur_kwh": 0.05 * scale}
    result = market_with(prices=prices, **settings)
    assert (accusations(result), breaches(result)) == ([], [])
    costs = result.schedules.dropna().groupby("site").sum(numeric_only=True)
    extra_eur = costs["energy_eur"] + costs["ageing_eur"] - costs["baseline_cost_eur"]
    paid_eur = result.households.set_index("site")["payment_eur"][extra_eur.index]
    assert (paid_eur >= extra_eur - 1e-6).all()


def test_under_perfect_forecasts_the_contributions_add_up_to_the_delivery():
    _, result = run(buyer("dso", window(3)), profiles__synthetic=2, **ROLLING)
    sums = result.households[["promised_kwh", "delivered_kwh", "contribution_kwh"]].sum()
    assert sums.tolist() == pytest.approx([3, 3, 3], abs=1e-3)


@pytest.mark.parametrize("settings", [{}, {"rolling.every_periods": 8}])
def test_forecast_error_is_no_contribution(shared, settings):
    case = flexmarket.load(shared / "inputs/markets/contribution-is-forecast-error", settings)
    homes = flexmarket.run(case, broker="memory").households.set_index("site")
    assert homes.loc["nobat", ["contribution_kwh", "payment_eur"]].tolist() == [0, 0]
    assert homes["contribution_kwh"].sum() > 1


def test_a_reported_bound_above_the_cost_is_an_error_or_a_finding(monkeypatch):
    honest = PortfolioSeller.commit
    monkeypatch.setattr(
        PortfolioSeller,
        "commit",
        lambda self, package: honest(self, replace(package, bound_eur=package.cost_eur + 0.01)),
    )
    with pytest.raises(flexmarket.FlexmarketError, match=r"lower bound of .* is above the cost"):
        run(buyer("dso", window(2)), profiles__synthetic=2)
    summary = market_with().summary
    assert summary["lower_bound_eur"] is None
    assert any("rests on costs stated by x" in warning for warning in summary["warnings"])
