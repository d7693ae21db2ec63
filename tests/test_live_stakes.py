"""What the live page tells a player, and how it answers bad input."""

import pytest

pytest.importorskip("flask")

from flexmarket import load
from flexmarket.errors import InputError
from flexmarket.ui.hindsight import Hindsight
from flexmarket.ui.live_run import LiveRun
from flexmarket.ui.server import _app
from flexmarket.ui.stakes import Consequence

QUICK = {"solver.name": "highs", "solver.workers": 0}


def own_scenario(folder, tables, homes=1):
    (own := folder / "own.toml").write_text(
        '[horizon]\ndate = 2018-06-28\ntimezone = "Europe/Madrid"\nperiod_minutes = 60\n'
        "[prices]\nbuy_eur_kwh = 0.3\nsell_eur_kwh = 0.1\n[algorithm]\ngap = 0.5\n"
        f"[profiles]\nsynthetic = {homes}\n{tables}"
    )
    return load(own, QUICK)


def asks(role, kwh, direction="up", terms=""):
    return (
        f'[[buyers]]\nname = "{role}"\nrole = "{role}"\n{terms}\n[[buyers.requests]]\n'
        f'start = "20:00"\nend = "21:00"\ndirection = "{direction}"\nkwh_per_period = {kwh}\n'
    )


def play(scenario, share, player=0, tries=1):
    """Return the last offer, the table's rows by name, the last view and the result."""
    run, offer = LiveRun(scenario, player), None
    try:
        while not (view := run.step(share))["story"]:
            offer = view["offer"] or offer
        for _ in range(tries):
            view = run.compare()
    finally:
        run.close()
    return offer, {row["name"]: row for row in view["stakes"]["rows"]}, view, run._finished()


def number(row, heading):
    return float(row["cells"][heading].removeprefix("EUR ").removesuffix(" kWh"))


def leader(rows):
    (name,) = (name for name, row in rows.items() if row["mark"])
    return name


def drawn(chart):
    return {line["name"]: line["values"] for line in chart["lines"]}


@pytest.mark.slow
def test_a_dso_that_declines_keeps_the_overload_that_it_asked_to_be_rid_of():
    offer, rows, view, _ = play(load("congestion", QUICK), 0)
    (chart,) = offer["stakes"]["charts"]
    assert chart["high"] == [50] * 24
    overload_kwh = sum(max(kw - 50, 0) for kw in chart["lines"][0]["values"])
    assert overload_kwh > 30
    assert number(rows["Your result"], "Overload") == pytest.approx(overload_kwh, abs=1e-3)
    assert number(rows["Accepting everything"], "Overload") == 0
    assert leader(rows) == "Accepting everything"
    assert [*drawn(view["stakes"]["charts"][0])][-1] == leader(rows)


def test_a_brp_does_better_to_decline_if_imbalance_is_cheap():
    changes = {"profiles.synthetic": 1, "buyers.0.position.imbalance_eur_kwh": 0.001}
    changes |= {"buyers.0.position.start": "21:00", "buyers.0.position.bought_kw": 4}
    offer, rows, _, _ = play(load("imbalance", QUICK | changes), 1)
    imbalance_kwh = abs(offer["stakes"]["charts"][0]["lines"][0]["values"][21] - 4)
    declined = rows["Declining everything"]
    assert number(declined, "Imbalance") == pytest.approx(imbalance_kwh, abs=1e-3)
    assert number(declined, "Total") == pytest.approx(0.001 * imbalance_kwh, abs=1e-4)
    assert number(rows["Your result"], "Imbalance") < imbalance_kwh
    assert leader(rows) == "Declining everything"


@pytest.mark.slow
def test_the_second_buyer_can_be_played_and_each_search_has_its_own_chart():
    offer, rows, view, _ = play(load("amber", QUICK), 0, player=1)
    assert "your shortfall is 40 kWh" in offer["stakes"]["text"]
    assert number(rows["Your result"], "Paid for flexibility") == 0
    assert {"DSO", "BRP"} <= {word for each in view["searches"] for word in each["title"].split()}


def test_the_offer_the_table_and_the_charts_agree_with_the_results_tables(tmp_path):
    scenario = own_scenario(tmp_path, asks("dso", 1, terms="max_price_eur_kwh = 2"))
    offer, rows, view, result = play(scenario, 0.6, tries=0)
    (trade,), yours = result.summary["trades"], rows["Your result"]
    assert offer["text"].startswith("You asked for 1 kWh less load.")
    assert (offer["kwh"], 0.6 * offer["eur"]) == pytest.approx(
        (trade["offered_kwh"], trade["price_eur"]), abs=1e-5
    )
    lines, table = drawn(view["stakes"]["charts"][0]), result.schedules
    assert lines["Baseline"] == pytest.approx(list(table["baseline_net_kwh"]), abs=1e-4)
    assert lines["Your result"] == pytest.approx(list(table["net_kwh"]), abs=1e-4)
    short_kwh = 1 - (table["baseline_net_kwh"] - table["net_kwh"]).iloc[20]
    expected = [
        short_kwh,
        trade["settled_eur"],
        2 * short_kwh,
        trade["settled_eur"] + 2 * short_kwh,
    ]
    assert [number(yours, each) for each in yours["cells"]] == pytest.approx(expected, abs=5e-4)
    priced = result.rounds[result.rounds["kind"] != "polish"]["lambda_eur_kwh"]
    charted = [value for each in view["searches"] for _, value in each["points"]]
    assert charted == pytest.approx(list(priced), abs=1e-5)


def test_a_grid_operator_sees_what_the_offer_would_cure(tmp_path):
    tables = '[grid]\nsynthetic = true\nmax_loading_percent = 18\n[[buyers]]\nname = "dso"\n'
    offer, rows, _, result = play(own_scenario(tmp_path, tables, homes=2), 1)
    grid, lines = result.summary["grid"], drawn(offer["stakes"]["charts"][0])
    for line, state in (("Baseline", "baseline"), ("With the whole offer", "metered")):
        assert max(lines[line]) == pytest.approx(grid[state]["max_loading_percent"], abs=1e-3)
    assert "whole offer it has no violation" in offer["stakes"]["text"]
    declined = rows["Declining everything"]
    assert number(declined, "Violated periods") == grid["baseline"]["violated_periods"] > 0
    assert number(rows["Your result"], "Violations") == 0
    assert leader(rows) == "Your result"


def test_a_red_light_leaves_the_dso_no_choice_and_tells_the_brp_why_it_got_no_offer(tmp_path):
    tables = asks("dso", 1, terms='light = "red"') + asks("brp", 1, "down")
    scenario = own_scenario(tmp_path, tables)
    with pytest.raises(InputError, match="mandatory"):
        play(scenario, 0.9)
    offer, rows, view, _ = play(scenario, 1, player=1)
    assert offer is None
    assert not view["can_compare"]
    assert "got no offer" in view["stakes"]["text"]
    assert "red light" in view["stakes"]["text"]
    assert [row["mark"] for row in rows.values()] == [""]


def test_a_part_is_found_where_another_buyers_order_does_half_the_work(tmp_path):
    scenario = own_scenario(tmp_path, asks("dso", 0.5) + asks("brp", 1))
    _, rows, view, _ = play(scenario, 1, player=1, tries=2)
    part, whole = rows["Ordering 50 %"], rows["Your result"]
    assert part["mark"] == "leads"
    assert number(part, "Shortfall") == 0
    paid = "Paid for flexibility"
    assert number(part, paid) == pytest.approx(number(whole, paid) / 2, abs=1e-4)
    assert view["can_compare"]


@pytest.mark.parametrize(("offers", "mark"), [(1, "best"), (2, "leads")])
@pytest.mark.parametrize("cheapest", range(10, 100, 10))
def test_only_what_no_decision_can_beat_is_called_best(cheapest, offers, mark):
    def outcome(percent):
        return Consequence((abs(percent - cheapest),), {}, {})

    hindsight, tried = Hindsight(outcome(100), [1] * offers), []
    while (percent := hindsight.next_percent()) is not None:
        assert hindsight.verdict()["mark"] != "best"
        hindsight.add(percent, outcome(percent), offers)
        tried.append(percent)
    assert sorted(tried) == list(range(0, 100, 10))
    assert cheapest in tried[:7]
    verdict = hindsight.verdict()
    assert (verdict["leader"], verdict["mark"]) == (f"Ordering {cheapest} %", mark)


def test_re_plans_that_never_move_the_price_get_no_chart(tmp_path):
    scenario = own_scenario(tmp_path, "[rolling]\nevery_periods = 12\n" + asks("dso", 1))
    run = LiveRun(scenario)
    try:
        assert run.step(None)["replay"]["sessions"] == 2
        while not (view := run.step(None))["story"]:
            pass
    finally:
        run.close()
    assert [each["title"] for each in view["searches"]] == ["Session 1, offer for the DSO"]


def test_each_search_of_one_stage_gets_its_own_chart(tmp_path):
    run = LiveRun(own_scenario(tmp_path, asks("dso", 1)))
    try:
        while not (view := run.step(None))["story"]:
            pass
        rounds = run._market.aggregator.record.rounds
        rounds += [each.model_copy(update={"search": 9}) for each in rounds]
        first, second = run.view()["searches"]
    finally:
        run.close()
    assert [first] == view["searches"]
    assert second == first | {"title": "Offer for the DSO, search 2"}


@pytest.fixture(scope="module")
def client():
    return _app(None, {}).test_client()


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"homes": None}, "Homes: is empty; fill it in"),
        ({"kwh": None, "end": ""}, "Request: is empty; fill it in\nUntil: is empty; fill it in"),
        ({"kwh": 1e12}, "Request: should be less than or equal to 100000"),
        ({"limit": 1e12}, "Price limit: should be less than or equal to 100000"),
        ({"start": "soon"}, "From: "),
        ({"end": "20:30"}, "From and Until: "),
        ({"player": 1}, "small has no buyer number 1"),
    ],
)
def test_bad_input_is_told_by_the_pages_own_label(client, change, told):
    form = {"scenario": "small", "algorithm": "admm", "homes": 2, "kwh": 1, "direction": "up"}
    reply = client.post("/markets", json=form | {"start": "20:00", "end": "21:00"} | change)
    assert reply.status_code == 400
    assert reply.json["error"].startswith(told)
