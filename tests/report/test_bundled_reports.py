"""Every number in each bundled scenario's report is held against the tables of its folder."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.scenario.bundled import bundled
from report.prose import (
    NUMBER,
    REPLAY,
    paragraphs_of,
    points_of,
    sections_of,
    shows,
    text_of,
    trades_of,
    unheld,
    volumes_kwh,
    with_plain_times,
)

QUICK = "amber"
#: The warnings that a scenario sets out to teach.
TAUGHT = {"settlement": "Delivery to dso fell short", "unreliable": "Set aside for"}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name != QUICK)]
        )
        for name in bundled()
    ],
)
def scenario(request):
    return flexmarket.load(request.param, {"solver.name": "highs", "solver.workers": 0})


@pytest.fixture(scope="module")
def folder(scenario, tmp_path_factory):
    return flexmarket.run(scenario, broker="memory").save(tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def result(folder):
    return flexmarket.read_result(folder)


@pytest.fixture(scope="module")
def sections(folder):
    return sections_of(folder)


@pytest.fixture(scope="module")
def before(result):
    """What the figures call the run without the market."""
    rows = result.schedules
    is_same = np.allclose(rows["no_market_net_kwh"], rows["baseline_net_kwh"], rtol=0, atol=1e-4)
    return "Baseline" if is_same else "No market"


def data_of(folder, function):
    """What the page hands to the script that draws its replay or its feeder."""
    page = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search(rf"<script>{function}\((\{{.*\}})(?:, 0)?\);</script>", page)[1])


def assert_rows(markup, expected):
    """The numeric cells of the tables in `markup` show the rows of `expected`."""
    rows = [re.findall(r"<td>([^<]+)</td>", row) for row in markup.split("<tr>")]
    for cells, values in zip(filter(None, rows), expected, strict=True):
        assert all(shows(*pair) for pair in zip(cells, values, strict=True)), (cells, values)


def test_no_warning_but_those_that_it_teaches(result):
    taught = TAUGHT.get(result.summary["scenario"])
    warnings = re.findall(r"Warning: (.*)", result.story())
    assert [each[: len(taught or each)] for each in warnings] == [taught] * bool(taught)


def test_the_tables_show_the_files(result, sections):
    summary, homes = result.summary, result.households
    assert_rows(
        sections["Trades"],
        [
            [*volumes_kwh(rows), trade["offer_price_eur"], trade["price_eur"]]
            + ([trade["price_eur"] / trade["ordered_kwh"]] if trade["ordered_kwh"] else [])
            for trade, rows in trades_of(result)
        ],
    )
    heard = re.findall(r"<time>(.*?)</time> (\S+)</td>", sections["Trades"])
    stamps = [tuple(trade["requested_at"][:16].split("T")) for trade in summary["trades"]]
    assert heard == stamps * (summary["sessions"] > 1)
    sites = {
        (point["name"], point["kind"], point["side"]): point["sites"]
        for trade in summary["trades"]
        for point in trade.get("points", ())
    }
    assert_rows(
        sections.get("What each congestion point cost", ""),
        [
            [
                sites[tuple(rows[["point", "kind", "side"]].iloc[0])],
                *np.delete(volumes_kwh(rows), 1),
                rows["price_eur"].sum(),
            ]
            for rows in points_of(result)
        ],
    )
    costs = result.schedules[["energy_eur", "ageing_eur"]].sum().sum()
    run = re.findall(rf"<dd>(?:EUR )?({NUMBER})</dd>", sections["The run"])
    counts = [summary["sessions"], len(result.rounds), summary["solves"], len(result.log)]
    assert all(shows(*pair) for pair in zip(run, [costs, summary["seed"], *counts], strict=True))
    assert f"<dd>{summary['elapsed_s']:.1f} s</dd>" in sections["The run"]
    faults = Counter(entry.fault for entry in result.log if entry.fault)
    listed = map(int, re.findall(r"<dd>(\d+)</dd>", sections.get("Faults", "")))
    assert sorted(listed) == sorted([*faults.values(), *summary["rejected"].values()])
    orders = pd.DataFrame(summary["trades"]).query("ordered_kwh > 0")
    if orders.empty:
        assert "Settlement" not in sections
        return
    parties, households = sections["Settlement"].split("</table>")[:2]
    money = orders.groupby("buyer")[["payment_eur", "penalty_eur"]].sum()
    (paid, fined), passed_on = money.sum(), homes["payment_eur"].sum()
    assert_rows(
        parties,
        [
            *([-payment, penalty, penalty - payment] for payment, penalty in money.to_numpy()),
            [passed_on, passed_on],
            [paid - passed_on, -fined, paid - passed_on - fined],
        ],
    )
    names = re.findall(r'<tr>\s*<td class="text">(.*?)</td>', households)
    assert sorted(names) == sorted(homes["site"])
    folded = re.findall(r"Show all (\d+)", sections["Settlement"])
    assert folded == [str(len(homes))] * (len(homes) > 12)
    columns = ["promised_kwh", "delivered_kwh", "contribution_kwh", "cost_eur", "payment_eur"]
    assert_rows(households, homes.set_index("site").loc[names, [*columns, "gain_eur"]].to_numpy())
    kinds = sorted(summary["devices"].values(), key=lambda kind: -kind["flexibility_kwh"])
    totals = [(kind["homes"], kind["flexibility_kwh"], kind["cost_eur"]) for kind in kinds]
    assert_rows(
        sections["Which devices delivered"],
        [[n, kwh, eur, *([eur / kwh] if kwh >= 1e-3 else [])] for n, kwh, eur in totals],
    )
    cost_eur = costs - result.schedules["baseline_cost_eur"].sum()
    assert sum(eur for _, _, eur in totals) == pytest.approx(cost_eur, abs=1e-4)


def test_every_number_in_the_text_follows_from_the_tables(result, scenario, sections):
    assert not unheld(result, scenario, paragraphs_of(sections))


def test_a_wrong_number_anywhere_in_the_text_would_be_found(result, scenario, sections):
    def wrong(match):
        return match[0][:-1] + str((int(match[0][-1]) + 5) % 10)

    paragraphs = [with_plain_times(each) for each in paragraphs_of(sections)]
    spoilt = [re.sub(NUMBER, wrong, each) for each in paragraphs]
    numbers = re.findall(NUMBER, " ".join(spoilt))
    assert len(numbers) > 10
    assert [number for _, number in unheld(result, scenario, spoilt)] == numbers


def stairs_of(axes):
    return {
        patch.get_label(): patch.get_data() for patch in axes.patches if hasattr(patch, "get_data")
    }


def points_in(axes, label):
    """The points of the first line with this label, and of the unnamed ones that look like it."""
    named = [line for line in axes.lines if line.get_label() == label]
    lines = [each for each in axes.lines if named and each.get_color() == named[0].get_color()]
    return {x: y for line in lines for x, y in line.get_xydata()}


def test_the_figures_of_the_load_draw_the_tables(result, scenario, before):
    totals = result.schedules.groupby("timestamp")[["net_kwh", "no_market_net_kwh"]].sum()
    load, change, *panels = result.plot_load().axes
    drawn = stairs_of(load) | stairs_of(change)
    np.testing.assert_allclose(np.transpose([drawn[n].values for n in ("Final", before)]), totals)
    np.testing.assert_allclose(
        drawn[f"{before} − final"].values, np.diff(totals).ravel(), atol=1e-9
    )
    by_buyer = result.flexibility.groupby("buyer", sort=False)
    for axes, (_, rows) in zip(panels or [change], by_buyer, strict=True):
        own = rows.groupby("timestamp").sum(numeric_only=True).reindex(totals.index)
        asked = dict(enumerate(own["requested_kwh"]))
        marks = points_in(axes, "Requested (up is positive)")
        assert marks == pytest.approx({t + 0.5: kwh for t, kwh in asked.items() if kwh == kwh})
        if panels:
            np.testing.assert_allclose(
                stairs_of(axes)["Delivered"].values, own["delivered_kwh"].fillna(0)
            )
    panels = result.plot_buyers().axes if len(result.buyers) else []
    for axes, buyer in zip(panels, scenario.buyers, strict=False):
        own = result.schedules[result.schedules["site"].isin(buyer.sites)]
        own = own.groupby("timestamp")[["net_kwh", "no_market_net_kwh"]].sum().to_numpy().T
        other_kwh = sum(getattr(need, "other_load_kwh", 0) for need in buyer.needs)
        drawn = [stairs_of(axes)[name].values for name in ("Metered", before)]
        expected_kw = (own + other_kwh) / result.summary["period_hours"]
        np.testing.assert_allclose(drawn, expected_kw, atol=1e-5)
    home = result.plot_home().axes[0]
    day = result.schedules[result.schedules["site"] == home.get_title("right")]
    for label, column in {
        "PV used": "pv",
        "Load": "load",
        "Net load": "net",
        before: "no_market_net",
    }.items():
        np.testing.assert_allclose(stairs_of(home)[label].values, day[f"{column}_kwh"])


def test_the_figure_of_the_searches_draws_the_rounds(result):
    rounds, axes = result.rounds.set_index("round"), result.plot_rounds().axes
    for column, label, panels in (
        ("lambda_eur_kwh", "Largest price signal", axes[0::3]),
        ("cost_eur", "Best", axes[2::3]),
        ("bound_eur", "Bound", axes[2::3]),
    ):
        drawn = {x: y for each in panels for x, y in points_in(each, label).items()}
        assert drawn
        assert drawn == pytest.approx(rounds.loc[list(drawn), column].to_dict())
    for _, search in rounds.groupby("search"):
        assert (search["cost_eur"].dropna().diff().dropna() <= 1e-6).all() or any(
            trade["offered_kwh"] < trade["requested_kwh"] for trade in result.summary["trades"]
        )


def test_each_order_has_a_cost_curve_of_its_own(result):
    orders = {n: each for n, each in enumerate(result.summary["trades"]) if each["ordered_kwh"]}
    if not orders:
        assert result.moves.empty
        return
    homes = result.households.set_index("site")
    *curves, earned = result.plot_homes().axes
    for curve, (index, trade) in zip(curves, orders.items(), strict=True):
        moves = result.moves[result.moves["trade"] == index]
        assert moves["cost_eur"].sum() == pytest.approx(trade["cost_eur"], abs=1e-6)
        if len(orders) == 1:
            moves = homes.rename(columns={"contribution_kwh": "moved_kwh"})
        moves = moves[moves["moved_kwh"] > 1e-3]
        heights, edges, _ = stairs_of(curve)["A home's cost"]
        assert edges[-1] == pytest.approx(moves["moved_kwh"].sum())
        assert heights @ np.diff(edges) == pytest.approx(moves["cost_eur"].sum())
        price_eur_kwh = trade["price_eur"] / trade["ordered_kwh"]
        assert points_in(curve, "Buyer's price")[0] == pytest.approx(price_eur_kwh)
    top = homes.loc[[label.get_text() for label in earned.get_yticklabels()]]
    assert [bar.get_width() for bar in earned.patches] == pytest.approx(top["payment_eur"].tolist())
    labels = [float(text.get_text().split()[0]) for text in earned.texts]
    assert labels == pytest.approx(top["contribution_kwh"].tolist(), rel=5e-3)


def test_the_feeder_and_its_figure_show_the_grid_table(result, folder, sections, before):
    if result.grid.empty:
        assert "The grid, before and after" not in sections
        return
    feeder, (loading, voltage) = data_of(folder, "feeder"), result.plot_grid().axes
    is_bus = result.grid["kind"] == "bus"
    watched = [bus["name"] for bus in feeder["buses"] if bus["watched"]]
    for name, state in zip(("no_market", "metered"), feeder["states"], strict=True):
        tables = {}
        for key, elements, rows, column, form in (
            ("voltage", "buses", result.grid[is_bus], "voltage_pu", "{:.4f}"),
            ("loading", "branches", result.grid[~is_bus], "loading_percent", "{:.1f}"),
        ):
            table = rows.pivot(index="timestamp", columns="element", values=f"{name}_{column}")
            tables[key] = table = table[[each["name"] for each in feeder[elements]]]
            shown = [form.format(value) for row in state[key] for value in row]
            assert shown == [form.format(value) for value in table.to_numpy().ravel()]
        assert [time[-5:] for time in feeder["times"]] == list(table.index.strftime("%H:%M"))
        label, voltages = "Metered" if name == "metered" else before, tables["voltage"][watched]
        np.testing.assert_allclose(stairs_of(loading)[label].values, tables["loading"].max(axis=1))
        np.testing.assert_allclose(stairs_of(voltage)[label].values, voltages.max(axis=1))
        lowest = voltage.patches[2 if name == "metered" else 3]  # these two have no label
        np.testing.assert_allclose(lowest.get_data().values, voltages.min(axis=1))


def test_the_replay_quotes_the_log_to_the_last_session(result, folder, sections):
    replay = data_of(folder, "replay")
    assert not replay["is_cut"]
    assert replay["steps"][-1]["session"] == replay["sessions"] == result.summary["sessions"]
    logged = [(round(each["time"], 6), each["topic"], each["payload"]) for each in result.messages]
    rest = iter(logged)
    for step in replay["steps"]:
        quoted = step["time"], step["topic"], step["payload"]
        is_cut = isinstance(step["payload"], str)
        assert any(each[:2] == quoted[:2] and (is_cut or each == quoted) for each in rest)
        if not is_cut:
            said = re.findall(NUMBER, with_plain_times(re.sub("'.*?'", "", step["summary"])))
            known = [*numbers_of(step["payload"])]
            assert all(any(shows(each, value) for value in known) for each in said), step
    own = [name for name in replay["lanes"] if name in set(result.households["site"])]
    assert f"{len(result.households) - len(own)} other homes" in replay["lanes"]

    def rounds_in(messages):
        signals = (str(each["payload"]) for each in messages if each["topic"].endswith("/signal"))
        return {tuple(re.findall(r"(?:conversation|round)\W+(\d+)", each)) for each in signals}

    hidden = len(rounds_in(result.messages) - rounds_in(replay["steps"]))
    assert re.findall(NUMBER, text_of(sections[REPLAY])) == [str(hidden)] * bool(hidden)


def numbers_of(payload):
    """What a summary may quote of a message: its numbers, and the totals of its series."""
    for key, value in payload.items():
        if isinstance(value, dict):
            yield len(value)
            yield from numbers_of(value)
        elif isinstance(value, str):
            yield from map(float, re.findall(NUMBER, with_plain_times(value.replace("T", " "))))
        elif key == "terms":
            yield max((term.get("lambda_eur_kwh", 0) for term in value), key=abs, default=0)
            for names in (["lambda_eur_kwh"], ["weight_eur_kwh2"], ["min_net_kwh", "max_net_kwh"]):
                is_set = (lambda x: x is not None) if len(names) > 1 else bool
                periods = [t["period"] for t in value if any(is_set(t.get(n)) for n in names)]
                yield periods[0] if len(periods) == 1 else len(periods)
        elif key == "flex_kwh":
            for sign in (1, -1):
                periods = np.flatnonzero(sign * np.array(value) > 0)
                yield sign * sum(value[t] for t in periods)
                yield periods[0] if len(periods) == 1 else len(periods)
        elif isinstance(value, list):
            yield sum(value) if key == "net_kwh" else len(value)
        elif value is not None:
            yield value


def test_the_replay_tells_the_trades_and_draws_the_schedules(result, folder):
    replay, offers = data_of(folder, "replay"), {}
    for step in replay["steps"]:
        if step["type"] == "offer":
            offers[step["session"], step["topic"]] = step["payload"]
    offered = [(sum(map(abs, each["flex_kwh"])), each["price_eur"]) for each in offers.values()]
    trades = [trade for trade in result.summary["trades"] if not trade["refused"]]
    np.testing.assert_allclose(
        offered, [(t["offered_kwh"], t["offer_price_eur"]) for t in trades], atol=1e-5
    )
    view = replay["views"][replay["steps"][-1]["view"]]
    totals = result.schedules.groupby("timestamp")[["baseline_net_kwh", "net_kwh"]].sum()
    totals = totals.tail(len(view["times"]))
    assert view["times"] == list(totals.index.strftime("%H:%M"))
    assert view["date"] == f"{totals.index[0].day} {totals.index[0]:%B %Y}"
    assert view["homes"] == len(result.households)
    if result.summary["sessions"] == 1:
        np.testing.assert_allclose(view["baseline"], totals["baseline_net_kwh"], atol=1e-3)
    if result.summary["scenario"] != "settlement":  # there, the meters differ from the plans
        np.testing.assert_allclose(view["load"], totals["net_kwh"], atol=1e-3)
    targets = [kwh for view in replay["views"] for _, kwh in view["asked"] if kwh is not None]
    assert not (targets and len(result.grid))
