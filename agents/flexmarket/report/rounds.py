"""The figure of the searches: λ, the residual and the cost by round, a row for each trade."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from flexmarket.report import style
from flexmarket.report.analysis import drawn_searches, scarcity_lambda_eur_kwh, trade_label
from flexmarket.report.style import BLUE, GREY, ORANGE, VERMILION, WIDTH_IN, Figure, style_axes
from flexmarket.results.tables import ResultTables

_MOST_DIVIDERS = 12
#: With more rounds, markers of the full size would overlap.
_MOST_MARKS = 30
#: Where λ runs to the shortfall penalty, its axis is linear up to here and logarithmic beyond.
_LINEAR_EUR_KWH = 0.1


def plot_rounds(result: ResultTables) -> Figure:
    """λ, the primal residual, and the cost with its bound; with several trades, a row for each."""
    if result.rounds.empty:
        figure = Figure(figsize=(WIDTH_IN, 3.4))
        figure.text(0.5, 0.5, "No round was needed.", ha="center", color=GREY)
        return figure
    searches = drawn_searches(result)
    is_titled = len(result.summary["trades"]) > 1
    plot_in, head_in = (1.7, 0.75) if is_titled else (2.45, 0.4)
    figure = style.rows(len(searches), plot_in, head_in, left=0.08, right=0.98)
    figure.subplots_adjust(wspace=0.42)
    rows = figure.subplots(len(searches), 3, squeeze=False)
    for (price, residual, cost), (index, rounds) in zip(rows, searches.items(), strict=True):
        is_infeasible = index is not None and scarcity_lambda_eur_kwh(result, index) is not None
        _draw_price(price, rounds, is_infeasible)
        _draw_residual(residual, rounds)
        _by_round(cost, rounds, rounds["cost_eur"], "o-", BLUE, "Best")
        if rounds["bound_eur"].notna().any():
            _by_round(cost, rounds, rounds["bound_eur"], "^--", VERMILION, "Bound")
        style_axes(cost, "Flexibility cost (EUR)")
        for axes in (price, residual, cost):
            axes.set_xlabel("Round")
            axes.set_xlim(rounds["round"].min() - 0.5, rounds["round"].max() + 0.5)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if is_titled and index is not None:
            title = trade_label(result, index)
            price.set_title(title, loc="left", pad=28, fontweight="bold", parse_math=False)
    return figure


def _is_priced(rounds: pd.DataFrame) -> "pd.Series[bool]":
    return rounds["kind"].isin(["step", "estimate", "probe"])


def _draw_price(axes: Axes, rounds: pd.DataFrame, is_infeasible: bool) -> None:
    lambda_eur_kwh = rounds["lambda_eur_kwh"].where(_is_priced(rounds))
    if is_infeasible:
        axes.set_yscale("symlog", linthresh=_LINEAR_EUR_KWH)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda eur, _: f"{eur:g}".replace("-", "−")))
    _by_round(axes, rounds, lambda_eur_kwh, "o-", BLUE, "Largest price signal")
    style_axes(axes, "λ (EUR/kWh), log scale" if is_infeasible else "λ (EUR/kWh)")


def _draw_residual(axes: Axes, rounds: pd.DataFrame) -> None:
    """Draw dots: a line would zigzag between the rounds with prices and those with amounts."""
    residual_kwh = rounds["primal_residual_kwh"].astype(float).clip(lower=style.RESIDUAL_FLOOR_KWH)
    size = 4 if len(rounds) <= _MOST_MARKS else 2.5
    has_price = _is_priced(rounds) & (rounds["lambda_eur_kwh"] != 0)
    for is_shown, marker, colour, label in (
        (has_price, "o", BLUE, "Prices"),
        (~has_price, "s", ORANGE, "Central" if (rounds["kind"] == "central").all() else "Amounts"),
    ):
        if is_shown.any():
            shown = rounds["round"][is_shown], residual_kwh[is_shown]
            axes.plot(*shown, marker, color=colour, ms=size, label=label)
    style.log_axis(axes, residual_kwh)
    style_axes(axes, "Primal residual (kWh)")


def _search_numbers(rounds: pd.DataFrame) -> "pd.Series[int]":
    """Number the searches. An older result has no column for them."""
    purpose = rounds.filter(["session", "trade", "stage", "search"]).fillna(-1)
    return (purpose != purpose.shift()).any(axis=1).astype(int).cumsum()


def _by_round(
    axes: Axes, rounds: pd.DataFrame, values: "pd.Series[float]", line: str, colour: str, label: str
) -> None:
    searches = rounds.assign(value=values.astype(float)).groupby(_search_numbers(rounds))
    weight = 1.0 if len(searches) <= _MOST_DIVIDERS and len(rounds) <= _MOST_MARKS else 0.5
    for index, (_, search) in enumerate(searches):
        known = search[np.isfinite(search["value"])]
        name = None if index else label
        axes.plot(known["round"], known["value"], line, color=colour, ms=4 * weight, label=name)
        if index and len(searches) <= _MOST_DIVIDERS:
            axes.axvline(search["round"].min() - 0.5, color=GREY, linewidth=0.8, linestyle=":")
