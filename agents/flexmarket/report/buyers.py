"""The figure of each buyer's own load, against its limit, its position or its request."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flexmarket.errors import InputError
from flexmarket.report import style, words
from flexmarket.report.analysis import unmarketed
from flexmarket.report.stakes import buyer_loads
from flexmarket.report.style import GREEN, GREY, VERMILION, Figure
from flexmarket.results.buyers import excess_kwh, has_limit, has_position
from flexmarket.results.tables import ResultTables, no_market_name


def plot_buyers(result: ResultTables) -> Figure:
    """A panel for each buyer: its customers' mean power, without the market and as metered."""
    loads = list(buyer_loads(result))
    if not loads:
        raise InputError("this result has no table of buyers; plot_load shows all the homes' load")
    hours = result.summary["period_hours"]
    figure, panels = style.stack([3.0 if len(loads) == 1 else 2.1] * len(loads))
    for axes, (entry, rows) in zip(panels, loads, strict=True):
        starts = pd.DatetimeIndex(rows["timestamp"])
        other_kw = rows["other_load_kwh"].fillna(0).to_numpy(float) / hours
        before_kw, metered_kw = (
            rows[name].to_numpy(float) / hours + other_kw
            for name in (no_market_name(rows, "baseline_kwh"), "metered_kwh")
        )
        style.against_baseline(axes, metered_kw, before_kw, "Metered", unmarketed(result).label)
        if other_kw.any():
            axes.stairs(other_kw, fill=True, color="#d4d4d4", zorder=0.6, label="Other load")
        if has_limit(rows) or has_position(rows):
            _draw_stake(axes, rows, before_kw, hours)
        elif not any(
            trade.get("points") and trade["buyer"] == entry["buyer"]
            for trade in result.summary["trades"]
        ):
            asked = result.flexibility[result.flexibility["buyer"] == entry["buyer"]]
            if len(asked):
                own = by_period(asked, starts)
                target_kw = (own["baseline_kwh"] - own["requested_kwh"]).to_numpy(float) / hours
                style.mark_request(axes, target_kw, "Requested target")
        draw_guards(axes, result, entry["buyer"], starts, hours)
        axes.axhline(0, color=GREY, linewidth=0.6)
        style.pad(axes)
        style.style_axes(axes, "Zone's load (kW)" if has_limit(rows) else "Net load (kW)", False)
        axes.legend(ncols=5, borderpad=0, columnspacing=1, **style.LEGEND_ABOVE)
        style.set_title(axes, f"{words.buyer(entry)}, {words.count(entry['sites'], 'home')}")
    style.time_axis(panels[-1], starts, round(60 * hours))
    return figure


def by_period(flexibility: pd.DataFrame, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """One buyer's trades added up; NaN in the periods of which it asked nothing."""
    how = {
        "baseline_kwh": "last",
        **dict.fromkeys(("requested_kwh", "ordered_kwh", "delivered_kwh"), "sum"),
    }
    return flexibility.groupby("timestamp").agg(how).reindex(starts)


def draw_guards(
    axes: Axes, result: ResultTables, buyer: str, starts: pd.DatetimeIndex, unit_kwh: float
) -> None:
    """Draw the edges of a buyer's rebound guards, in a unit that stands for so many kWh."""
    label = "Rebound guard"
    for trade in result.summary["trades"]:
        if trade["buyer"] == buyer and (guard := trade.get("guard")):
            hours = (pd.Timestamp(trade["requested_at"]) - starts[0]) / pd.Timedelta(hours=1)
            first = round(hours / result.summary["period_hours"])
            if not -guard["periods"] < first < len(starts):
                continue
            edges = guard["min_kwh"] / unit_kwh, guard["max_kwh"] / unit_kwh
            axes.hlines(edges, first, first + guard["periods"], GREEN, "dashdot", label=label)
            label = ""


def _draw_stake(axes: Axes, rows: pd.DataFrame, before_kw: np.ndarray, hours: float) -> None:
    """Draw the limits or the position, and shade by how much `before_kw` misses them."""
    edges = np.arange(len(rows) + 1)
    if has_position(rows):
        bought_kw = rows["position_kwh"].to_numpy(float).repeat(2) / hours
        axes.plot(edges.repeat(2)[1:-1], bought_kw, color=VERMILION, ls=":", lw=3, label="Bought")
    label: str | None = "Limit"
    for sign, name in ((1, "import_limit_kwh"), (-1, "export_limit_kwh")):
        if rows[name].notna().any():
            limit_kw = sign * rows[name].max() / hours
            axes.axhline(limit_kw, color=VERMILION, ls=":", lw=2, label=label)
            label = None
    excess_kw = excess_kwh(rows, no_market_name(rows, "baseline_kwh")).to_numpy(float) / hours
    if excess_kw.any():
        label = "Imbalance before" if has_position(rows) else "Overload before"
        shading: dict[str, Any] = {"fill": True, "color": VERMILION, "alpha": 0.3, "lw": 0}
        axes.stairs(before_kw, baseline=before_kw - excess_kw, label=label, **shading)
