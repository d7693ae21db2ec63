"""The figures of the homes: who delivered at what cost, and one home's day."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flexmarket.errors import InputError
from flexmarket.report import style, words
from flexmarket.report.analysis import (
    blocks,
    contributors,
    device_panels,
    featured_homes,
    merit_orders,
    panels_in_use,
    settled_lambda_eur_kwh,
    trade_label,
    unit_prices_eur_kwh,
    unmarketed,
)
from flexmarket.report.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Figure,
    rows,
    stack,
    style_axes,
    time_axis,
)
from flexmarket.results.tables import ResultTables, no_market_name

_MOST_BARS = 10
_MOST_EDGES = 150
_MOST_TALL_PANELS = 2


def plot_homes(result: ResultTables) -> Figure:
    """Each order's homes in order of their cost per kWh, and what the largest earned."""
    homes, curves = contributors(result), merit_orders(result)
    figure = rows(len(curves), 2.7 if len(curves) == 1 else 1.7, 0.6, left=0.1, right=0.56)
    if homes.empty:
        figure.text(0.5, 0.5, "No home delivered anything.", ha="center", color=GREY)
        return figure
    panels = figure.subplots(len(curves), squeeze=False)[:, 0]
    prices, last = unit_prices_eur_kwh(result), settled_lambda_eur_kwh(result)
    for axes, (index, moves) in zip(panels, curves.items(), strict=True):
        _draw_blocks(axes, blocks(moves))
        shown = list(prices) if index is None else [index]
        if len(shown) == 1:
            axes.axhline(prices[shown[0]], color="black", ls="--", label="Buyer's price")
        if last is not None:
            axes.axhline(abs(last), color=VERMILION, ls=":", linewidth=2, label="Last λ")
        verb = "delivered" if index is None else "planned for this order"
        axes.set_xlabel(f"Flexibility {verb}, cheapest home first (kWh)")
        style_axes(axes, "Cost (EUR/kWh)")
        if index is not None:
            title = trade_label(result, index)
            axes.set_title(title, loc="left", pad=26, fontweight="bold", parse_math=False)
    top, bottom = figure.subplotpars.top, figure.subplotpars.bottom
    height = min(top - bottom, 3.6 / figure.get_figheight())
    _draw_payments(figure.add_axes((0.73, top - height, 0.25, height)), homes)
    return figure


def _draw_blocks(axes: Axes, homes: pd.DataFrame) -> None:
    edges_kwh = np.append(0, homes["moved_kwh"].cumsum())
    axes.stairs(homes["eur_kwh"], edges_kwh, fill=True, color=BLUE, label="A home's cost")
    if len(homes) <= _MOST_EDGES:
        axes.vlines(edges_kwh[1:], 0, homes["eur_kwh"], color="white", linewidth=0.8)


def _draw_payments(axes: Axes, homes: pd.DataFrame) -> None:
    top = homes.head(_MOST_BARS)[::-1]
    places = np.arange(len(top))
    bars = axes.barh(places, top["payment_eur"], color=GREEN)
    axes.bar_label(bars, [f"{amount:.3g} kWh" for amount in top["contribution_kwh"]], padding=3)
    axes.set_yticks(places, [name[:18] for name in top["site"]], parse_math=False)
    axes.set_xlabel("Payment (EUR)")
    title = words.count(len(homes), "home") + " delivered"
    if len(top) < len(homes):
        title = f"The {len(top)} largest of {len(homes):,} homes"
    axes.set_title(title, loc="right", fontsize="medium")
    axes.margins(x=0.45)
    axes.locator_params(axis="x", nbins=3)
    axes.spines[["top", "right"]].set_visible(False)


def plot_home(result: ResultTables, site: str | None = None) -> Figure:
    """One home's load, PV and meter, the panels of its devices, and any ageing."""
    site = next(iter(featured_homes(result)), "") if site is None else site
    day = result.schedules[result.schedules["site"] == site].dropna(subset="soc_kwh")
    if day.empty:
        from flexmarket.readers.problems import did_you_mean  # here, as it loads pydantic

        raise InputError(
            f"the result has no schedule of {site!r}{did_you_mean(site, result.households['site'])}"
        )
    edges, minutes = np.arange(len(day) + 1), round(60 * result.summary["period_hours"])
    unit = words.per_period(minutes)
    in_use = panels_in_use(result).loc[site]
    panels = {label: traces for label, traces in device_panels(result).items() if in_use[label]}
    labels = [unit, *panels, *["Euro cents"] * bool(day["ageing_eur"].any())]
    height_in = 1.6 if len(panels) <= _MOST_TALL_PANELS else 1.1
    figure, (home, *others) = stack([2.0, *[height_in] * len(panels), 1.1][: len(labels)])
    home.stairs(day["pv_kwh"], edges, fill=True, color=ORANGE, alpha=0.45, label="PV used")
    style.steps(home, day["load_kwh"], "Load", VERMILION, ls=":", linewidth=2)
    before_kwh = day[no_market_name(day, "baseline_net_kwh")]
    style.against_baseline(home, day["net_kwh"], before_kwh, "Net load", unmarketed(result).label)
    style.set_title(home, site[:24])
    summary = result.summary
    bands = summary.get("comfort_bands_c", {}) | summary.get("hourly_comfort_bands_c", {})
    for axes, traces in zip(others, panels.values(), strict=False):
        _draw_traces(axes, day, traces, bands)
    for axes in others[len(panels) :]:
        label = "Ageing, by time and by use"
        axes.stairs(100 * day["ageing_eur"], edges, fill=True, color=GREY, label=label)
    for axes, label in zip(figure.axes, labels, strict=True):
        if axes.get_ylim()[0] <= 0:
            axes.axhline(0, color=GREY, linewidth=0.6)
        style_axes(axes, label)
    time_axis(figure.axes[-1], pd.DatetimeIndex(day["timestamp"]), minutes)
    return figure


def _draw_traces(
    axes: Axes,
    day: pd.DataFrame,
    traces: Sequence[Mapping[str, str]],
    bands: Mapping[str, Sequence[float] | Sequence[Sequence[float]]],
) -> None:
    edges, fills = np.arange(len(day) + 1), cycle((GREEN, BLUE, ORANGE))
    lines = cycle((("black", "-"), (VERMILION, "--"), (BLUE, ":")))
    for trace in traces:
        values = day[trace["column"]] - (day[trace["minus"]] if trace["minus"] else 0)
        label = trace["label"].replace("$", r"\$")
        if trace["style"] == "flow":
            axes.stairs(values, edges, fill=True, color=next(fills), label=label)
        else:
            colour, dashes = next(lines)
            axes.plot(edges[1:], values, color=colour, ls=dashes, label=label)
        if band := bands.get(trace["column"]):
            hours = pd.DatetimeIndex(day["timestamp"]).hour
            low_c, high_c = (np.full(24, limit_c)[hours] for limit_c in band)
            patch = axes.stairs(high_c, edges, baseline=low_c, fill=True, color=GREEN, alpha=0.12)
            patch.set(linewidth=0, label="Comfort band")
            patch.sticky_edges.y.clear()
