"""The figures of a result. Each is a plain `Figure`: pyplot and its global state are not used.

Margins are fixed, because a layout engine would draw every figure twice in every run.
"""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from flexmarket.base import Array
from flexmarket.report import words
from flexmarket.simulation.result import Result

# From Okabe and Ito's colour-blind-safe palette. Series also differ in dash or marker.
_BLUE, _ORANGE, _VERMILION, _GREY = "#0072B2", "#E69F00", "#D55E00", "#555555"
_WIDTH_IN = 9.6
_MOST_TIME_TICKS = 8
_MOST_DIVIDERS = 12
#: A residual of zero is drawn here, at the foot of the logarithmic axis.
_RESIDUAL_FLOOR_KWH = 1e-3


def has_buyer_panels(result: Result) -> bool:
    """The portfolio's load shows a request only if it is one buyer's, with all the homes."""
    trades = result.summary["trades"]
    return len({trade["buyer"] for trade in trades}) > 1 or any(
        trade["sites"] != result.summary["sites"] for trade in trades
    )


def plot_load(result: Result) -> Figure:
    """The baseline against the final net load, their difference, and what buyers asked and got."""
    totals = result.schedules.groupby("timestamp")[["baseline_net_kwh", "net_kwh"]].sum()
    baseline_kwh, net_kwh = totals.to_numpy().T
    starts, edges = pd.DatetimeIndex(totals.index), np.arange(len(totals) + 1)
    minutes = round(result.summary["period_hours"] * 60)
    unit = "kWh per hour" if minutes == 60 else f"kWh per {minutes} min"
    trades = result.summary["trades"] if has_buyer_panels(result) else []
    buyers = {trade["buyer"]: trade for trade in trades}

    figure, (load, change, *panels) = _stack([2.4, 1.8, *[1.2] * len(buyers)])
    load.stairs(net_kwh, edges, baseline=None, color=_BLUE, linewidth=2.4, label="Final")
    load.stairs(baseline_kwh, edges, baseline=None, color="black", ls="--", label="Baseline")
    change.stairs(baseline_kwh - net_kwh, edges, fill=True, color=_BLUE, label="Baseline − final")
    if len(result.flexibility) and not buyers:
        asked = _by_period(result.flexibility, starts)
        target_kwh = asked["baseline_kwh"] - asked["requested_kwh"]
        _mark_request(load, target_kwh.to_numpy(float), "Requested target")
        _mark_request(change, asked["requested_kwh"].to_numpy(float), "Requested (up is positive)")
    for axes, (name, trade) in zip(panels, buyers.items(), strict=True):
        own = _by_period(result.flexibility[result.flexibility["buyer"] == name], starts)
        _draw_buyer(axes, own, f"{words.buyer(trade)}, {words.count(trade['sites'], 'home')}")
    labels = [f"Net load ({unit})", f"Flexibility ({unit})", *[unit] * len(panels)]
    for axes, label in zip(figure.axes, labels, strict=True):
        axes.axhline(0, color=_GREY, linewidth=0.6)
        axes.use_sticky_edges = False
        axes.margins(y=0.1)
        _dress(axes, label)
    _time_axis(figure.axes[-1], starts, minutes)
    return figure


def _stack(heights_in: list[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights over one time axis, each with room for a legend above it."""
    legend_in, foot_in = 0.45, 0.55
    whole_in = sum(heights_in) + legend_in * len(heights_in) + foot_in
    figure = Figure(figsize=(_WIDTH_IN, whole_in))
    figure.subplots_adjust(
        left=0.1,
        right=0.98,
        bottom=foot_in / whole_in,
        top=1 - legend_in / whole_in,
        hspace=legend_in * len(heights_in) / sum(heights_in),
    )
    figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
    return figure, figure.axes


def _by_period(flexibility: pd.DataFrame, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """One buyer's trades added up; NaN in the periods of which it asked nothing."""
    how = {"baseline_kwh": "last", "requested_kwh": "sum", "delivered_kwh": "sum"}
    return flexibility.groupby("timestamp").agg(how).reindex(starts)


def _draw_buyer(axes: Axes, own: pd.DataFrame, title: str) -> None:
    delivered_kwh = np.nan_to_num(own["delivered_kwh"].to_numpy(float))
    axes.stairs(delivered_kwh, np.arange(len(own) + 1), fill=True, color=_BLUE, label="Delivered")
    _mark_request(axes, own["requested_kwh"].to_numpy(float), "Requested (up is positive)")
    axes.set_title(title, loc="right", fontsize="medium", fontweight="bold", parse_math=False)


def plot_rounds(result: Result) -> Figure:
    """λ, the primal residual, and the cost with its bound; one line for each search."""
    figure = Figure(figsize=(_WIDTH_IN, 3.4))
    rounds = result.rounds
    if rounds.empty:
        figure.text(0.5, 0.5, "No round was needed.", ha="center", color=_GREY)
        return figure
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.15, top=0.88, wspace=0.42)
    price, residual, cost = figure.subplots(1, 3)
    residual_kwh = rounds["primal_residual_kwh"].astype(float).clip(lower=_RESIDUAL_FLOOR_KWH)
    lambda_eur_kwh = rounds["lambda_eur_kwh"].where(rounds["kind"] != "polish")  # it sends no price
    rounds = rounds.assign(primal_residual_kwh=residual_kwh, lambda_eur_kwh=lambda_eur_kwh)
    _by_round(price, rounds, "lambda_eur_kwh", "o-", _BLUE, "Largest price signal")
    _by_round(residual, rounds, "primal_residual_kwh", "o-", _BLUE, "Distance from target")
    _by_round(cost, rounds, "cost_eur", "o-", _BLUE, "Best")
    _by_round(cost, rounds, "bound_eur", "^--", _VERMILION, "Bound")
    _log_axis(residual, residual_kwh)
    _dress(price, "λ (EUR/kWh)")
    _dress(residual, "Primal residual (kWh)")
    _dress(cost, "Flexibility cost (EUR)")
    for axes in (price, residual, cost):
        axes.set_xlabel("Round")
        axes.set_xlim(rounds["round"].min() - 0.5, rounds["round"].max() + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return figure


def _mark_request(axes: Axes, level_kwh: Array, label: str) -> None:
    """Shade the periods in which `level_kwh` is a number, and draw it there."""
    periods = np.flatnonzero(~np.isnan(level_kwh))
    axes.broken_barh(
        [(period, 1) for period in periods.tolist()],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        facecolor=_ORANGE,
        alpha=0.18,
        zorder=0,
    )
    axes.plot(periods + 0.5, level_kwh[periods], "D", color=_ORANGE, mec="black", label=label)


def _by_round(
    axes: Axes, rounds: pd.DataFrame, column: str, style: str, colour: str, label: str
) -> None:
    purpose = rounds[["session", "trade", "stage"]].fillna({"trade": -1})
    searches = rounds.groupby((purpose != purpose.shift()).any(axis=1).cumsum())
    weight = 1.0 if len(searches) <= _MOST_DIVIDERS else 0.5
    for index, (_, search) in enumerate(searches):
        values = search[column].astype(float)
        name = None if index else label
        axes.plot(
            search["round"], values, style, color=colour, ms=4 * weight, lw=1.5 * weight, label=name
        )
        if index and len(searches) <= _MOST_DIVIDERS:
            axes.axvline(search["round"].min() - 0.5, color=_GREY, linewidth=0.8, linestyle=":")


def _log_axis(axes: Axes, residual_kwh: "pd.Series[float]") -> None:
    known = residual_kwh.dropna()
    low, high = (known.min(), known.max()) if len(known) else (1.0, 1.0)
    axes.set_ylim(10 ** math.floor(math.log10(low)) / 1.5, 1.5 * 10 ** math.ceil(math.log10(high)))
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda kwh, _: f"{'≤' if kwh < 2 * _RESIDUAL_FLOOR_KWH else ''}{kwh:g}")
    )


def _time_axis(axes: Axes, starts: pd.DatetimeIndex, minutes: int) -> None:
    """Periods lie side by side and are labelled by the clock, so a 23-hour day has no hole."""
    hours = len(starts) * minutes / 60
    step_hours = next(
        (step for step in (1, 2, 3, 6, 12) if hours <= step * (_MOST_TIME_TICKS + 1)),
        24 * math.ceil(hours / 24 / _MOST_TIME_TICKS),
    )
    clock = starts.tz_localize(None)
    on_step = (clock - clock[0].normalize()) % pd.Timedelta(hours=step_hours) == pd.Timedelta(0)
    ticks = np.flatnonzero(on_step) if on_step.any() else np.array([0])
    one_day = clock[0].date() == clock[-1].date()
    axes.set_xticks(ticks, list(clock[ticks].strftime("%H:%M" if one_day else "%d %b %H:%M")))
    axes.set_xlim(0, len(starts))
    axes.set_xlabel(f"Time ({starts.tz})")


def _dress(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e4e4")
    axes.set_axisbelow(True)
    if axes.get_yscale() == "linear":
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderpad=0)
