"""The no-market run, days.csv and a season's report, held against the other tables."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.report.conversation import session_log
from flexmarket.report.page import render_page
from flexmarket.report.season_figures import season_figures
from flexmarket.results.days import merge_daily_warnings
from flexmarket.results.storage import write_result
from report.made_up import made_up
from report.made_up_grid import on_grid
from report.prose import NUMBER, paragraphs_of, sections_of, shows, unheld, with_plain_times

pytestmark = pytest.mark.xdist_group("season")
#: Four days from noon, over the end of a month.
SETTINGS = {
    "profiles.synthetic": 4,
    "horizon.period_minutes": 60,
    "horizon.date": "2025-01-29",
    "horizon.days": 4,
    "grid.transformer_kva": 18,
    "solver.name": "highs",
    "solver.workers": 0,
}


@pytest.fixture(scope="module")
def scenario():
    return flexmarket.load("feeder-evening", SETTINGS)


@pytest.fixture(scope="module")
def folder(scenario, tmp_path_factory):
    """A result whose baselines are spoilt, so that any use of them for "no market" shows."""
    result = flexmarket.run(scenario, broker="memory")
    result.schedules["baseline_net_kwh"] += 1
    result.grid["baseline_loading_percent"] += 50
    result.summary["grid"]["baseline"] = result.summary["grid"]["metered"]
    return result.save(tmp_path_factory.mktemp("season"))


@pytest.fixture(scope="module")
def result(folder):
    return flexmarket.read_result(folder)


@pytest.fixture(scope="module")
def days(folder):
    table = pd.read_csv(folder / "days.csv", index_col="date")
    return table.assign(paid_eur=table["payments_eur"] - table["penalties_eur"])


def worst_of(days):
    keys = ["metered_violated_periods", "no_market_violated_periods", "paid_eur"]
    return days.sort_values(keys, ascending=False).index[:3]


def test_no_market_is_what_a_run_without_buyers_does():
    settings = SETTINGS | {"horizon.days": 2, "rolling.load_error": 0.2}
    result, alone = (
        flexmarket.run(flexmarket.load("feeder-evening", settings | changes), "memory")
        for changes in ({}, {"buyers": []})
    )
    rows, total_kwh = result.schedules, alone.schedules.groupby("timestamp")["net_kwh"].sum()
    assert (rows["no_market_net_kwh"] - rows["baseline_net_kwh"]).abs().max() > 0.1
    assert (rows["no_market_net_kwh"] - rows["net_kwh"]).abs().max() > 1
    np.testing.assert_allclose(rows["no_market_net_kwh"], alone.schedules["net_kwh"], atol=1e-4)
    traded = result.flexibility
    np.testing.assert_allclose(traded["no_market_kwh"], total_kwh[traded["timestamp"]], atol=1e-4)
    assert traded["reference_kwh"].equals(traded["baseline_kwh"])
    np.testing.assert_allclose(
        result.grid["no_market_loading_percent"], alone.grid["metered_loading_percent"], atol=1e-3
    )
    violated = alone.summary["grid"]["metered"]["violated_periods"]
    assert (
        f"With no market, the synthetic grid of 6 buses violates its limits in {violated} "
        in result.story()
    )
    for name in ("peak_kw", "violated_periods"):
        np.testing.assert_allclose(
            result.days[f"no_market_{name}"], alone.days[f"metered_{name}"], atol=1e-4
        )


def test_the_days_add_up_to_the_summary(result, days):
    summary, trades, traded = (
        result.summary,
        pd.DataFrame(result.summary["trades"]),
        result.flexibility,
    )
    assert days["periods"].tolist() == [12, 24, 24, 24, 12]
    totals = {
        "no_market_cost_eur": summary["baseline_cost_eur"],
        **{name: summary[name] for name in ("total_cost_eur", "flexibility_cost_eur")},
        **{name: trades[name].sum() for name in ("requested_kwh", "ordered_kwh", "delivered_kwh")},
        **{name: summary["settlement"][name] for name in ("payments_eur", "penalties_eur")},
        **{
            f"{side}_violated_periods": summary["grid"][side]["violated_periods"]
            for side in ("no_market", "metered")
        },
        "true_relief_kwh": traded.query("ordered_kwh > 0")
        .eval("no_market_kwh - metered_kwh")
        .sum(),
    }
    assert days[list(totals)].sum().to_dict() == pytest.approx(totals, abs=1e-6)


@pytest.mark.parametrize(("date", "periods"), [("2018-03-25", 23), ("2018-10-28", 25)])
def test_a_day_follows_the_local_clock(date, periods):
    days = made_up(date=date, days=2).days
    assert (days["date"][0], days["periods"].tolist()) == (date, [periods, 24])


def test_a_trade_is_split_over_its_days_and_two_orders_share_one_relief():
    result = made_up(days=2, requests={23: 4.0, 24: 4.0}, more=[{"penalty_eur": 0.6}])
    result.flexibility[["delivered_kwh", "deficiency_kwh"]] = [[1, 0], [3, 0], [4, 0], [2, 2]]
    result.flexibility[["no_market_kwh", "metered_kwh"]] = [[9, 4], [3, 4]] * 2
    amounts = result.days[["payments_eur", "penalties_eur", "true_relief_kwh"]]
    np.testing.assert_allclose(amounts, [[0.3 + 0.8, 0, 5], [0.9 + 0.4, 0.6, -1]])


def test_the_cost_of_a_site_without_a_schedule_goes_to_the_ordered_days():
    result = made_up(days=2, requests={30: 4.0})
    result.schedules["energy_eur"] = [2.0, np.nan] * 48
    result.schedules["ageing_eur"] = [0.0, np.nan] * 48
    assert result.days["total_cost_eur"].tolist() == [48, 48.5]


def test_a_zone_is_overloaded_by_its_no_market_load_and_not_by_its_baseline():
    result = made_up(
        days=4, buyers=[{"buyer": "dso", "role": "dso", "sites": 2, "tolerance_kwh": None}]
    )
    result.schedules["no_market_net_kwh"] = 0.0
    zone = pd.DataFrame({"buyer": "dso", "timestamp": result.schedules["timestamp"].unique()})
    zone = zone.assign(baseline_kwh=20.0, metered_kwh=0.0, no_market_kwh=0.0, other_load_kwh=2.0)
    zone = zone.assign(import_limit_kwh=10.0, export_limit_kwh=5.0, position_kwh=np.nan)
    zone.loc[[1, 2, 50], "no_market_kwh"], zone.loc[95, "metered_kwh"] = 9.0, -8.0
    result = replace(result, buyers=zone)
    assert result.days.filter(like="overloaded").T.to_numpy().tolist() == [
        [2, 0, 1, 0],
        [0, 0, 0, 1],
    ]
    assert (
        "With no market, the zone of the DSO, with its other load, draws up to 11 kW"
        in result.story()
    )
    assert "exceeded on 2 days with no market, and on 1 day as metered" in result.story()
    assert "Zone of the DSO (kW)" in [axes.get_ylabel() for axes in result.plot_season().axes]


def test_a_released_folder_has_days_but_no_true_relief():
    old = flexmarket.read_result(Path(__file__).parent / "format-1")
    assert old.days["total_cost_eur"].sum() == pytest.approx(old.summary["total_cost_eur"])
    assert old.days["payments_eur"].sum() == pytest.approx(
        old.summary["settlement"]["payments_eur"]
    )
    assert old.days["true_relief_kwh"].isna().all()


def test_every_number_in_a_seasons_text_follows_from_the_tables(result, scenario, folder, days):
    trades, months = pd.DataFrame(result.summary["trades"]), days.groupby(days.index.str[:7])
    paid_eur, dearest = months["paid_eur"].sum(), trades["price_eur"].idxmax()
    more = {
        "made # requests": len(trades),
        "requests for # kWh": days["requested_kwh"].sum(),
        "and ordered # kWh": days["ordered_kwh"].sum(),
        r"and ordered \S+ kWh for EUR #": trades["price_eur"].sum(),
        "homes delivered # kWh": days["delivered_kwh"].sum(),
        "ordered for # of": (days["ordered_kwh"] > 0).sum(),
        "of # calendar days": len(days),
        "exceeded on # days? with no": (days["no_market_violated_periods"] > 0).sum(),
        "peaks at # kW with no": days["no_market_peak_kw"].max(),
        "at # kW as metered": days["metered_peak_kw"].max(),
        "against no market was # kWh": days["true_relief_kwh"].sum(),
        "buyers was #": int(days["paid_eur"].idxmax().replace("-", "")),
        r"buyers was \d+, at EUR #": days["paid_eur"].max(),
        f"month was {pd.Timestamp(paid_eur.idxmax()):%B} #": 2025,
        r"month was \w+ \d+, at EUR #": paid_eur.max(),
        "worst day, #": int(worst_of(days)[0].replace("-", "")),
        "leaves out # rounds": len(result.rounds) - (result.rounds["trade"] == dearest).sum(),
    }.items()
    paragraphs = [with_plain_times(each) for each in paragraphs_of(sections_of(folder))]
    assert not unheld(result, scenario, paragraphs, more)
    told = next(each for each in paragraphs if "calendar days" in each)
    spoilt = re.sub(NUMBER, lambda match: f"7{match[0]}", told)
    assert len(unheld(result, scenario, [spoilt], more)) == len(re.findall(NUMBER, told)) == 10


def test_the_tables_of_months_and_days_show_days_csv(folder, days):
    columns = ["requested_kwh", "ordered_kwh", "delivered_kwh", "true_relief_kwh"]
    columns += ["flexibility_cost_eur", "paid_eur", "no_market_peak_kw", "metered_peak_kw"]
    columns += ["no_market_violated_periods", "metered_violated_periods"]
    how = {name: "max" if "peak" in name else "sum" for name in columns}
    expected = [
        *days.groupby(days.index.str[:7]).agg(how).to_numpy(),
        days.agg(how),
        *days[columns].to_numpy(),
    ]
    cells = re.findall(r"<td>([^<]+)</td>", sections_of(folder)["The season, by month and by day"])
    assert all(shows(*pair) for pair in zip(cells, np.concatenate(expected), strict=True))


def test_the_seasons_figures_draw_the_tables(result, days):
    figures = {name: draw() for name, draw in season_figures(result).items()}
    drawn = {p.get_label(): p.get_data().values for a in figures["days"].axes for p in a.patches}
    for label, column in {
        "No market": "no_market_peak_kw",
        "Metered": "metered_peak_kw",
        "Requested": "requested_kwh",
        "Delivered": "delivered_kwh",
        "True relief": "true_relief_kwh",
        "Payments minus penalties": "paid_eur",
    }.items():
        np.testing.assert_allclose(drawn[label], days[column], atol=1e-6)
    layers = ("no_market_violated_periods", "metered_violated_periods", "paid_eur")
    for axes, column in zip(figures["calendar"].axes, layers, strict=True):
        wednesday_to_sunday = axes.collections[0].get_array().ravel()[2:7]
        np.testing.assert_allclose(wednesday_to_sunday, days[column], atol=1e-6)
    loading = result.grid.groupby("timestamp")[
        ["metered_loading_percent", "no_market_loading_percent"]
    ].max()
    *curves, limit = figures["duration"].axes[0].lines
    np.testing.assert_allclose([each.get_ydata() for each in curves], -np.sort(-loading.T))
    assert limit.get_ydata()[0] == 100
    for axes, date in zip(figures["worst"].axes[:3], worst_of(days), strict=True):
        np.testing.assert_allclose([p.get_data().values for p in axes.patches], loading.loc[date].T)


def test_a_seasons_replay_is_one_whole_session(result):
    log = session_log(result.log, pd.Timestamp("2025-01-31", tz="Europe/Berlin"))
    calls = [entry.content() for entry in log if entry.topic.endswith("/call")]
    assert {call["horizon"]["start"][:10] for call in calls} == {"2025-01-31"}
    assert sum(entry.topic.endswith("/reading") for entry in log) == 4


def test_the_result_says_that_no_proof_was_sought(result):
    assert (result.summary["precision"], result.summary["gap_per_home_day_eur"]) == (
        "good plan",
        0.01,
    )
    assert "may be EUR 0.01 a day from its optimum" in result.story()
    assert not re.search("proven|proved|bound", result.story())


def test_a_stated_gap_is_told_as_exact():
    settings = SETTINGS | {"buyers": [], "horizon.days": 2, "algorithm.gap": 0.01}
    result = flexmarket.run(flexmarket.load("feeder-evening", settings), "memory")
    assert (result.summary["precision"], result.summary["gap_per_home_day_eur"]) == ("exact", None)
    assert "aimed at exact plans" in result.story()


@pytest.mark.parametrize("days", [1, 5])
def test_a_run_without_trades_or_limits_has_a_season_figure_when_read_back(tmp_path, days):
    write_result(made_up(days=days, trade=None), tmp_path)
    result = flexmarket.read_result(tmp_path)
    assert result.days["ordered_kwh"].tolist() == [0] * days
    assert "Metered peak load (kW)" in [
        axes.get_title("left") for axes in result.plot_season().axes
    ]
    assert ("load peaks at" in result.story()) == (days > 3)


def test_a_zones_daily_warnings_become_one():
    def warning(zone, periods, day, load_kw):
        return (
            f"The zone of {zone} is overloaded in {periods}. At 2025-01-{day} 18:00 its "
            f"customers' net load is {load_kw:.2f} kW, against a limit of 10.00 kW."
        )

    daily = [warning("a", "1 period", 11, 11), "Other.", warning("b", "1 period", 11, 12)]
    daily += [warning("a", "3 periods", 12, 15), warning("a", "2 periods", 13, 14)]
    assert merge_daily_warnings(daily) == [warning("a", "6 periods", 12, 15), *daily[1:3]]


def test_a_years_page_lists_only_the_worst_days_and_the_dearest_trades():
    more = [{"price_eur": 2.0 + index} for index in range(364)]
    page = render_page(on_grid({4000: 4}, {}, days=365, more=more))
    assert "show only the worst day, 11 December 2018" in page
    assert len(re.findall(r'"text">\w{3} \d+ \w{3}<', page)) == 40
    assert page.count('<td class="text">up</td>') == 100
    assert len(page) < 1_000_000
