"""The figures of a result, as matplotlib objects and as inline SVG."""

import io
import re
import warnings
from collections.abc import Callable
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flexmarket.errors import InputError
from flexmarket.report import style, words
from flexmarket.report.analysis import (
    NO_MARKET,
    contributors,
    has_buyer_panels,
    is_season,
    unmarketed,
)
from flexmarket.report.buyers import by_period, draw_guards, plot_buyers
from flexmarket.report.feeder import compared_states
from flexmarket.report.homes import plot_home, plot_homes
from flexmarket.report.rounds import plot_rounds
from flexmarket.report.season import in_detail
from flexmarket.report.season_figures import season_figures
from flexmarket.report.style import BLUE, GREY, VERMILION, Figure, style_axes
from flexmarket.results.grid import grid_extremes
from flexmarket.results.tables import ResultTables, no_market_name


def draw_figures(result: ResultTables, part: slice = slice(None)) -> dict[str, Figure]:
    """Draw the report's figures that have something to show, or a `part` of them, by name.

    Of a season, only the worst day is drawn period by period.
    """
    detail = in_detail(result)
    plots: list[tuple[str, Callable[[], Figure], bool]] = [
        ("load", partial(plot_load, detail), True),
        ("buyers", partial(plot_buyers, detail), "buyers" in result.summary),
        ("grid", partial(plot_grid, detail), not detail.grid.empty),
        ("rounds", partial(plot_rounds, result), not result.rounds.empty),
        ("homes", partial(plot_homes, result), not contributors(result).empty),
        ("home", partial(plot_home, detail), detail.schedules["soc_kwh"].count() > 0),
    ]
    shown = [(name, plot) for name, plot, has_content in plots if has_content]
    if is_season(result):
        shown += season_figures(result).items()
    return {name: plot() for name, plot in shown[part]}


def draw_svgs(result: ResultTables, part: slice = slice(None)) -> dict[str, str]:
    """Draw the figures, or a `part` of them, as inline SVG by name."""
    return {name: inline_svg(figure, name) for name, figure in draw_figures(result, part).items()}


def inline_svg(figure: Figure, name: str) -> str:
    """`figure` as an `<svg>` element whose text stays text and whose ids are its own."""
    buffer = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name})
    with settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        figure.savefig(buffer, format="svg", metadata=no_metadata)
    document = buffer.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", document[document.index("<svg") :])


def plot_load(result: ResultTables) -> Figure:
    """Draw the net load with and without the market, the difference, and the buyers' requests."""
    columns = [no_market_name(result.schedules, "baseline_net_kwh"), "net_kwh", "baseline_net_kwh"]
    totals = result.schedules.groupby("timestamp")[list(dict.fromkeys(columns))].sum()
    before_kwh, net_kwh, baseline_kwh = totals[columns].to_numpy().T
    before = unmarketed(result)
    starts = pd.DatetimeIndex(totals.index)
    minutes = round(result.summary["period_hours"] * 60)
    unit = words.per_period(minutes)
    trades = result.summary["trades"] if has_buyer_panels(result) else []
    buyers = {trade["buyer"]: trade for trade in trades}

    figure, (load, change, *panels) = style.stack([2.4, 2.1, *[1.2] * len(buyers)])
    style.against_baseline(load, net_kwh, before_kwh, "Final", before.label)
    if before == NO_MARKET:
        style.steps(load, baseline_kwh, "Baseline", GREY, linestyle=":")
    change.stairs(before_kwh - net_kwh, fill=True, color=BLUE, label=f"{before.label} − final")
    if len(result.flexibility) and not buyers:
        asked = by_period(result.flexibility, starts)
        target_kwh = asked["baseline_kwh"] - asked["requested_kwh"]
        if not any(trade.get("points") for trade in result.summary["trades"]):
            style.mark_request(load, target_kwh.to_numpy(float), "Requested target")
        _mark_amounts(change, asked)
        draw_guards(load, result, result.summary["trades"][0]["buyer"], starts, 1)
    for axes, (name, trade) in zip(panels, buyers.items(), strict=True):
        own = by_period(result.flexibility[result.flexibility["buyer"] == name], starts)
        _draw_buyer(axes, own, f"{words.buyer(trade)}, {words.count(trade['sites'], 'home')}")
    labels = [f"Net load ({unit})", f"Flexibility ({unit})", *[unit] * len(panels)]
    for axes, label in zip(figure.axes, labels, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        style.pad(axes)
        style_axes(axes, label)
    style.time_axis(figure.axes[-1], starts, minutes)
    return figure


def _draw_buyer(axes: Axes, own: pd.DataFrame, title: str) -> None:
    delivered_kwh = np.nan_to_num(own["delivered_kwh"].to_numpy(float))
    axes.stairs(delivered_kwh, fill=True, color=BLUE, label="Delivered")
    _mark_amounts(axes, own)
    style.set_title(axes, title)


def _mark_amounts(axes: Axes, own: pd.DataFrame) -> None:
    """Mark the request, and the order in the periods where it is only a part of the request."""
    requested_kwh, ordered_kwh = own[["requested_kwh", "ordered_kwh"]].to_numpy(float).T
    style.mark_request(axes, requested_kwh, "Requested (up is positive)")
    part = np.flatnonzero((np.abs(requested_kwh - ordered_kwh) > 1e-3) & (ordered_kwh != 0))
    if part.size:
        axes.plot(part + 0.5, ordered_kwh[part], "o", mfc="white", mec="black", label="Ordered")


def plot_grid(result: ResultTables) -> Figure:
    """The highest loading and the range of voltages against their limits, before and after."""
    if "grid" not in result.summary:
        raise InputError("this result has no grid, because its scenario has no [grid] table")
    limits = result.summary["grid"]["limits"]
    before, after = (grid_extremes(result, state) for state in compared_states(result))
    name = unmarketed(result).label
    edges = np.arange(len(before) + 1)
    figure, (loading, voltage) = style.stack([2.1, 2.1])
    for axes, column in ((loading, "loading"), (voltage, "highest"), (voltage, "lowest")):
        style.against_baseline(
            axes, after[column], before[column], "Metered" * (column != "lowest"), name
        )
    lowest, highest = (after[edge].to_numpy().repeat(2) for edge in ("lowest", "highest"))
    voltage.fill_between(edges.repeat(2)[1:-1], lowest, highest, color=BLUE, alpha=0.12, lw=0)
    for axes, limit, label in (
        (loading, "max_loading_percent", "Limit"),
        (voltage, "max_voltage_pu", "Limits"),
        (voltage, "min_voltage_pu", None),
    ):
        axes.axhline(limits[limit], color=VERMILION, ls=":", lw=2, label=label)
    for axes, label in ((loading, "Highest loading (%)"), (voltage, "Voltage range (pu)")):
        style.pad(axes)
        style_axes(axes, label)
    loading.set_ylim(bottom=0)
    minutes = round(result.summary["period_hours"] * 60)
    style.time_axis(voltage, pd.DatetimeIndex(before.index), minutes)
    return figure
