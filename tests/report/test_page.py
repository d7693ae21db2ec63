import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexmarket.report.page import render_page
from report.made_up import made_up


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(render_page(result))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_page_holds_the_story_and_labelled_figures_and_needs_nothing_else():
    result = made_up()
    page = Page(result)
    assert all(line in page.text for line in result.story().splitlines())
    assert page.tags.count("svg") == 4
    for label in ("Net load (kWh per hour)", "λ (EUR/kWh)", "Primal residual (kWh)", "(EUR)"):
        assert label in page.text
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    links = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    assert set(links) <= {"data:,", *(f"#{name}" for name in ids)}


def test_users_text_stays_text():
    name = "<script>a & $\\b$ 電</script>"
    trade = {"buyer": name, "reason": name, "sites": 1}
    page = Page(made_up([name, "b"], trade=trade, scenario=name, description=name, warnings=[name]))
    assert "script" not in page.tags
    assert f'The DSO "{name}" accepted: {name}.' in page.text


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "figures", "tables"),
    [
        ({"trade": None, "rounds": 0}, 3, 0),
        ({"trade": {"decision": "declined", "ordered_kwh": 0, "delivered_kwh": 0}}, 4, 1),
        ({"rounds": 1, "lower_bound_eur": None, "gap": None}, 4, 3),
    ],
)
def test_quiet_markets_render(changes, figures, tables):
    page = Page(made_up(**changes))
    assert (page.tags.count("svg"), page.tags.count("table")) == (figures, tables)
    assert not re.search(r"\b(nan|None)\b", page.text)


def test_the_load_figure_sums_the_homes_and_marks_the_target():
    load, change = made_up().plot_load().axes
    final, baseline = (patch.get_data().values for patch in load.patches)
    np.testing.assert_allclose(baseline, np.arange(24) / 4)
    assert np.flatnonzero(baseline - final).tolist() == [20]
    assert load.lines[0].get_xydata().tolist() == [[20.5, 1.0]]
    assert change.lines[0].get_xydata().tolist() == [[20.5, 4.0]]


def test_buyers_with_their_own_customers_get_a_panel_each_and_no_common_target():
    brp = {"buyer": "sun", "role": "brp", "sites": 1, "delivered_kwh": 3.0}
    load, change, *panels = made_up(more=[brp], days=3, requests={44: 4.0}).plot_load().axes
    assert not [*load.collections, *change.collections]
    assert [axes.get_title("right") for axes in panels] == ["DSO, 2 homes", 'BRP "sun", 1 home']
    assert [axes.patches[0].get_data().values[44] for axes in panels] == [4, 3]
    assert panels[1].lines[0].get_xydata().tolist() == [[44.5, 4.0]]
    assert panels[1].get_xticklabels()[2].get_text() == "29 Jun 00:00"


def test_the_settlement_shows_each_partys_money():
    money = {"payments_eur": 4, "penalties_eur": 3, "households_eur": 2, "aggregator_eur": -1}
    trade = {"payment_eur": 4, "penalty_eur": 3, "settled_eur": 1}
    text = "".join(Page(made_up(trade=trade, settlement=money)).text.split())
    assert "DSO-43-1Households22Aggregator2-3-1" in text.replace(".0000", "")


def test_the_rounds_figure_parts_the_replans_of_different_sessions():
    result = made_up()
    result.rounds["trade"] = pd.array([None] * 3, dtype="Int64")
    result.rounds[["session", "stage"]] = [[2, "re-plan"], [3, "re-plan"], [3, "re-plan"]]
    lines = result.plot_rounds().axes[0].lines[:2]
    assert [list(line.get_xdata()) for line in lines] == [[1], [2, 3]]


def test_each_trade_has_its_own_search_and_price_and_scarcity_is_explained():
    short = {"buyer": "brp", "role": "brp", "requested_kwh": 40.0, "price_eur": 2.0}
    result = made_up(more=[short])
    result.rounds[["trade", "lambda_eur_kwh"]] = [[0, 0.1], [1, -0.3], [1, -50.0]]
    first, second = result.plot_rounds().axes[::3]
    assert [(axes.get_title("left"), axes.get_yscale()) for axes in (first, second)] == [
        ("DSO", "linear"),
        ("BRP", "symlog"),
    ]
    assert first.lines[0].get_xydata().tolist() == [[1, 0.1]]
    text = Page(result).text
    assert "only 4 kWh of the 40 kWh could be offered, so λ ran to EUR -50.00 a kWh" in text
    assert re.findall(r"For the (\w+) that is EUR (\S+)", text) == [
        ("DSO", "0.3000"),
        ("BRP", "0.5000"),
    ]


@pytest.mark.parametrize(
    ("stake", "before", "after"),
    [
        (
            {"other_load_kwh": -1.0, "export_limit_kwh": 2.0},
            "feeds in up to 6 kW against a limit of 2 kW, an overload of 4 kWh from 20:00 to 21:00",
            "feeds in up to 3 kW against a limit of 2 kW, an overload of 1 kWh from 20:00 to 21:00",
        ),
        (
            {"position_kwh": -1.0},
            "take 4 kWh less than it has bought: an imbalance of 4 kWh, which costs EUR 2.00",
            "take 1 kWh less than it has bought: an imbalance of 1 kWh, which costs EUR 0.5000",
        ),
    ],
)
def test_the_story_says_why_a_buyer_asks_and_what_it_is_left_with(stake, before, after):
    entry = {"buyer": "dso", "role": "dso", "sites": 2}
    result = made_up(buyers=[entry | {"tolerance_kwh": 0, "imbalance_eur_kwh": 0.5}])
    columns = ("other_load_kwh", "import_limit_kwh", "export_limit_kwh", "position_kwh")
    row = {"buyer": "dso", "timestamp": result.flexibility["timestamp"]}
    row |= {"baseline_kwh": -5.0, "metered_kwh": -2.0} | dict.fromkeys(columns, np.nan) | stake
    vars(result)["buyers"] = pd.DataFrame(row)
    assert re.search(f"(?s){before}.*therefore asks for 4 kWh.*As metered.*{after}", result.story())


def test_a_short_day_is_labelled_by_the_clock():
    axes = made_up(date="2018-03-25").plot_load().axes[1]
    ticks = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
    assert (ticks["00:00"], ticks["03:00"], ticks["21:00"]) == (0, 2, 20)


def test_a_date_stands_only_on_the_first_tick_of_its_day():
    labels = [each.get_text() for each in made_up(days=2).plot_load().axes[1].get_xticklabels()]
    assert labels[:5] == ["28 Jun 00:00", "06:00", "12:00", "18:00", "29 Jun 00:00"]


def test_a_rebound_guard_and_a_part_of_an_offer_are_told_and_drawn():
    guard = {"min_kwh": -1.0, "max_kwh": 5.75, "periods": 24}
    result = made_up(trade={"guard": guard, "ordered_kwh": 3.0, "decision": "partial"})
    assert "a rebound guard holds their load between -1 and 5.75 kW" in result.story()
    load, change = result.plot_load().axes
    edges = [each.tolist() for each in load.collections[-1].get_segments()]
    assert edges == [[[0, -1], [24, -1]], [[0, 5.75], [24, 5.75]]]
    marks = {line.get_label(): line.get_xydata().tolist() for line in change.lines}
    assert marks["Ordered"] == [[20.5, 3]]


def test_a_search_after_a_corrected_limit_has_a_line_of_its_own():
    result = made_up()
    result.rounds[["stage", "search"]] = [["offer", 1], ["offer", 1], ["offer", 2]]
    assert [len(line.get_xdata()) for line in result.plot_rounds().axes[0].lines[:2]] == [2, 1]


def test_the_rounds_figure_does_not_join_an_offer_to_an_order():
    price = made_up().plot_rounds().axes[0]
    assert [line.get_xydata().tolist() for line in price.lines[:2]] == [
        [[1, 0.1], [2, 0.3]],
        [[3, 0.25]],
    ]


def test_reporting_loads_neither_pyplot_nor_the_simulation():
    code = (
        "import sys, report.made_up as m; from flexmarket.report.page import render_page;"
        "render_page(m.made_up()); print({'matplotlib.pyplot', 'mesa'} & set(sys.modules))"
    )
    tests = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tests).strip() == b"set()"
