import pandas as pd
import pytest

import flexmarket
from flexmarket.report import words
from report.made_up import made_up

NO_ORDER = {"decision": "declined", "ordered_kwh": 0, "delivered_kwh": 0, "price_eur": 0}
BRP = {"buyer": "brp", "role": "brp", "light": "green"}
REFUSED = (
    BRP
    | NO_ORDER
    | {"offered_kwh": 0, "refused": True, "reason": "it opposes dso, under a red light"}
)
SHORT = {"delivered_kwh": 0, "deficiency_kwh": 5, "payment_eur": 0, "penalty_eur": 2}
LOSS = {"payments_eur": 0, "penalties_eur": 2, "households_eur": 1, "aggregator_eur": -3}
OPEN_GAP = {"target_gap": 0.001, "converged": False}
NO_BOUND = {"lower_bound_eur": None, "gap": None}


def test_an_accepted_offer():
    assert made_up().story().splitlines() == [
        "The baseline of 2 synthetic homes on 28 June 2018 costs EUR 10.00.",
        "",
        "The DSO asked for 4 kWh less load (up-regulation) from 20:00 to 21:00.",
        "The aggregator offered all 4 kWh for EUR 1.20 (EUR 0.3000 a kWh).",
        "The DSO accepted.",
        "The homes delivered 4 kWh, as ordered.",
        "",
        "The flexibility cost the homes EUR 1.00, after 3 rounds.",
        "That is proven to be within 0.43 % of the optimum (lower bound EUR 0.9958).",
        "",
        "The buyer pays EUR 1.20.",
        "The households get EUR 1.00, and the aggregator keeps EUR 0.2000.",
    ]


@pytest.mark.parametrize(
    ("changes", "sentence"),
    [
        ({"synthetic": False, "sites": ["a"]}, "The baseline of 1 home on"),
        ({"trade": {"buyer": "Acme", "role": "brp"}}, 'The BRP "Acme" asked for'),
        ({"trade": {"offered_kwh": 3.0}}, "offered 3 kWh of that for EUR 1.20 (EUR 0.4000 a kWh)"),
        ({"trade": {"delivered_kwh": 3.25}}, "delivered 3.25 kWh, 0.75 kWh short."),
        (
            {"trade": {"decision": "partial", "ordered_kwh": 2, "price_eur": 0.6, "reason": "so"}},
            "The DSO ordered a part, 2 kWh for EUR 0.6000: so.",
        ),
        ({"trade": NO_ORDER | {"reason": "too dear"}}, "The DSO declined: too dear."),
        ({"trade": NO_ORDER}, "Nothing was ordered, so every home follows its baseline."),
        ({"trade": NO_ORDER | {"offered_kwh": 0}}, "The aggregator had nothing to offer."),
        ({"trade": None}, "Nobody asked for flexibility"),
        ({"requests": {20: 0.0}}, "The DSO asked for 0 kWh."),
        (
            {"requests": {9: -1.0, 10: -1.0, 23: 2.0}},
            "2 kWh less load (up-regulation) from 23:00 to 24:00, "
            "and 2 kWh more load (down-regulation) from 09:00 to 11:00.",
        ),
        ({"requests": {1: 1.0, 3: 1.0}}, "from 01:00 to 02:00 and from 03:00 to 04:00."),
        ({"requests": dict.fromkeys((1, 3, 5, 7), 1.0)}, "in 4 periods from 01:00 to 08:00."),
        ({"date": "2018-10-28", "requests": {2: 1.0}}, "from 02:00 CEST to 02:00 CET."),
        (NO_BOUND | {"rounds": 1}, "No lower bound was proven"),
        (NO_BOUND, "so the metered cost has none."),
        (NO_BOUND | {"sessions": 12}, "The market met 12 times. A lower bound applies to one"),
        ({"more": [BRP]}, "The DSO shows an amber light: it goes first"),
        ({"more": [REFUSED]}, "The aggregator refused the request: it opposes dso, under a red"),
        ({"more": [REFUSED] * 3}, "The aggregator refused 3 requests. The first: it opposes dso"),
        ({"more": [NO_ORDER | {"reason": "dear"}, {}, {}]}, "It declined 1 offer: dear."),
        ({"trade": {"sites": 1}}, "The DSO, with 1 of the homes, asked"),
        ({"trade": {"requested_at": "2018-06-28T12:00+02:00"}}, "At 12:00 the DSO asked"),
        (
            {"days": 2, "trade": {"requested_at": "2018-06-29T12:00+02:00"}},
            "At 12:00 on 29 June 2018 the DSO asked",
        ),
        ({"trade": SHORT}, "less a penalty of EUR 2.00 on 5 kWh."),
        ({"settlement": LOSS}, "The buyer pays EUR 0.00 and gets EUR 2.00 in penalties."),
        ({"settlement": LOSS}, "The households get EUR 1.00, and the aggregator loses EUR 3.00."),
        ({"lower_bound_eur": 1.0, "gap": 0.0}, "proven to be the optimum."),
        ({"lower_bound_eur": 0.5, "gap": None}, "within EUR 0.5000 of the optimum"),
        ({"warnings": ["Site b was lost."]}, "Warning: Site b was lost."),
        ({"converged": False, "algorithm": "pj"}, "Warning: The algorithm stopped before"),
        (NO_BOUND | {"converged": False}, ".\nNot every search proved"),
        (OPEN_GAP, "The search stopped before it had proven 0.1 %.\n"),
        ({"lower_bound_eur": 1001.0, "gap": -1e3}, "exceeds that cost, so it proves nothing."),
        (OPEN_GAP | {"cut_short": "time limit"}, ").\nThe search was cut short by its time limit"),
        ({"cut_short": "interrupt"}, "The run was cut short by an interrupt"),
    ],
)
def test_the_story_tells(changes, sentence):
    assert sentence in made_up(**changes).story()


def test_a_proven_gap_needs_no_warning_beside_it():
    assert "Warning" not in made_up(**OPEN_GAP).story()


def test_the_story_does_not_grow_with_the_number_of_trades():
    few, many = (made_up(more=[BRP, {}] * pairs).story() for pairs in (2, 50))
    assert len(many.splitlines()) == len(few.splitlines())
    assert "The BRP made 50 requests for 200 kWh, and ordered 200 kWh for EUR 60.00." in many


def test_windows_over_several_days_carry_their_dates():
    starts = pd.Series(pd.date_range("2018-06-28 23:30", periods=2, freq="30min", tz="UTC"))
    text = words.windows(starts, 0.5, dated=True)
    assert text == "from 23:30 on 28 June 2018 to 00:30 on 29 June 2018"


def test_amounts_show_no_negative_zero_and_keep_their_own_zeros():
    assert [words.amount(kwh) for kwh in (-1e-9, 100, 1234.5678)] == ["0", "100", "1,234.568"]
    assert words.money(-1e-9) == "0.00"


@pytest.mark.parametrize(
    ("reasons", "ending"),
    [
        ([None, "round limit", "bound stalled"], "unlikely to tighten the bound."),
        ([None, "bound stalled", "round limit"], "it had reached its limit of rounds."),
        ([None, None, "long horizon"], "unless algorithm.gap is set."),
        ([None, "round limit", None], "proven 0.1 %."),
    ],
)
def test_an_open_gap_is_explained_by_the_search_that_proved_the_bound(reasons, ending, tmp_path):
    result = made_up(**OPEN_GAP)
    result.rounds["stop_reason"] = reasons
    stored = flexmarket.read_result(result.save(tmp_path / "result"))
    (line,) = (line for line in stored.story().splitlines() if "search stopped" in line)
    assert line.endswith(ending)


def test_a_loose_bound_under_scarcity_is_put_down_to_that():
    result = made_up(trade={"requested_kwh": 40.0}, target_gap=0.001)
    assert "The search stopped before" in result.story()
    result.rounds["lambda_eur_kwh"] = 130.0
    assert "No proof of 0.1 % was reached: the request exceeds what the homes" in result.story()


def test_a_bound_of_zero_is_not_told_as_a_proof():
    story = made_up(lower_bound_eur=-0.003, gap=1.003, target_gap=0.008).story()
    assert "No lower bound above zero was proven" in story
    assert "%" not in story
