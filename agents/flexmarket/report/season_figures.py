"""The figures of a season: totals by day, a calendar, duration curves and the worst days."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from flexmarket.base import Array
from flexmarket.report import style, words
from flexmarket.report.analysis import unmarketed
from flexmarket.report.season import Gauge, gauges, has_limits, season_days, worst_days
from flexmarket.report.style import BLUE, GREEN, ORANGE, VERMILION, Figure
from flexmarket.results.days import local_dates, period_totals
from flexmarket.results.tables import ResultTables

#: A calendar of up to so many weeks has a row for each week, and its values in the cells.
_MOST_WEEK_ROWS = 10
#: A duration curve is drawn through at most so many of its periods.
_CURVE_POINTS = 400
_SKY = "#56B4E9"
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class _Season(NamedTuple):
    """What the figures draw."""

    days: pd.DataFrame
    starts: pd.DatetimeIndex
    gauges: list[Gauge]
    period_hours: float
    #: The name of the run without the market.
    before: str
    has_limits: bool


#: A part's height in inches, and the function that draws it.
_Part = tuple[float, Callable[[FigureBase, _Season], None]]


def season_figures(result: ResultTables) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each of the season's figures, by the figure's name."""
    season = _season(result)

    def alone(part: _Part) -> Callable[[], Figure]:
        return lambda: _figure(season, [part])

    return {name: alone(part) for name, part in _parts(season).items()}


def plot_season(result: ResultTables) -> Figure:
    """Draw all parts of the season in one figure, each below the last."""
    season = _season(result)
    return _figure(season, list(_parts(season).values()))


def _season(result: ResultTables) -> _Season:
    periods = period_totals(result)
    return _Season(
        season_days(result),
        pd.DatetimeIndex(periods.index),
        gauges(result, periods),
        result.summary["period_hours"],
        unmarketed(result).label,
        has_limits(result),
    )


def _parts(season: _Season) -> dict[str, _Part]:
    weeks, rows = _cells(season.days)[0].max() + 1, len(season.gauges)
    calendar_in = 0.9 + 0.42 * weeks if weeks <= _MOST_WEEK_ROWS else 1.9 * len(_layers(season))
    return {
        "days": (5.6, _draw_days),
        "calendar": (calendar_in, _draw_calendar),
        "duration": (0.2 + 2.6 * rows, _draw_durations),
        "worst": (0.9 + 2.1 * rows, _draw_worst_days),
    }


def _figure(season: _Season, parts: list[_Part]) -> Figure:
    heights_in = [height_in for height_in, _ in parts]
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08)
    figure = Figure(figsize=(style.WIDTH_IN, sum(heights_in)), layout=layout)
    places = figure.subfigures(len(parts), squeeze=False, height_ratios=heights_in)
    for place, (_, draw) in zip(places[:, 0], parts, strict=True):
        draw(place, season)
    return figure


def _draw_days(figure: FigureBase, season: _Season) -> None:
    """Draw each day's peak load, energy and payment."""
    days = season.days
    peak, energy, money = figure.subplots(3, sharex=True)
    _compare(peak, days["metered_peak_kw"], days["no_market_peak_kw"], season.before)
    energy.stairs(days["requested_kwh"], fill=True, color=ORANGE, alpha=0.6, label="Requested")
    energy.stairs(days["delivered_kwh"], fill=True, color=_SKY, label="Delivered")
    if days["true_relief_kwh"].notna().any():
        style.steps(energy, days["true_relief_kwh"], "True relief", "black", linewidth=1.1)
    money.stairs(days["paid_eur"], fill=True, color=GREEN, label="Payments minus penalties")
    for axes, label in (
        (peak, "Peak load (kW)"),
        (energy, "Flexibility (kWh)"),
        (money, "Paid (EUR)"),
    ):
        style.style_axes(axes, label)
        if len(days) <= 7 * _MOST_WEEK_ROWS and axes is not peak:
            axes.vlines(
                range(len(days)), 0, 1, "white", lw=1.5, transform=axes.get_xaxis_transform()
            )
    peak.set_ylim(bottom=min(0, peak.get_ylim()[0]))
    dates = pd.DatetimeIndex(days.index)
    if len(days) > 7 * _MOST_WEEK_ROWS:
        ticks = np.flatnonzero(dates.day == 1)
        money.set_xticks(ticks, dates[ticks].strftime("%b"), ha="left")
    else:
        ticks = np.arange(len(days)) if len(days) <= 10 else np.flatnonzero(dates.weekday == 0)
        money.set_xticks(ticks + 0.5, [f"{each:%a} {each.day} {each:%b}" for each in dates[ticks]])
    money.set_xlim(0, len(days))


def _compare(
    axes: Axes, metered: "Array | pd.Series[float]", before: "Array | pd.Series[float]", label: str
) -> None:
    """Draw the metered steps over a grey area of those without the market."""
    axes.stairs(before, fill=True, color="#d0d0d0", label=label)
    style.steps(axes, metered, "Metered", BLUE, linewidth=1.6)


def _cells(days: pd.DataFrame) -> tuple[Array, Array]:
    """Return each day's week, from 0, and its weekday."""
    dates = pd.DatetimeIndex(days.index)
    weeks, weekdays = np.divmod((dates - dates[0]).days.to_numpy() + dates[0].weekday(), 7)
    return weeks, weekdays


def _layers(season: _Season) -> list[tuple[str, str, str, float]]:
    """List the calendars: each one's title, column, colour, and the value of that full colour."""
    days = season.days
    paid = ("Paid by the buyers (EUR)", "paid_eur", GREEN, max(days["paid_eur"].max(), 1e-4))
    if not season.has_limits:
        top_kw = max(days["metered_peak_kw"].max(), 1e-3)
        return [("Metered peak load (kW)", "metered_peak_kw", BLUE, top_kw), paid]
    most = max(days[["no_market_periods", "metered_periods"]].to_numpy().max(), 1)
    return [
        (f"Periods beyond a limit: {season.before.lower()}", "no_market_periods", VERMILION, most),
        ("Periods beyond a limit: metered", "metered_periods", VERMILION, most),
        paid,
    ]


def _draw_calendar(figure: FigureBase, season: _Season) -> None:
    """Draw a cell for each day. Many weeks run from left to right, and a few from top to bottom."""
    weeks, weekdays = (each.astype(int) for each in _cells(season.days))
    dates, layers = pd.DatetimeIndex(season.days.index), _layers(season)
    is_wide = weeks.max() >= _MOST_WEEK_ROWS
    panels = (
        figure.subplots(len(layers)) if is_wide else figure.subplots(1, len(layers), sharey=True)
    )
    for axes, (title, column, colour, top) in zip(panels, layers, strict=True):
        values = season.days[column].to_numpy(float)
        table = np.full((weeks.max() + 1, 7), np.nan)
        table[weeks, weekdays] = values
        shades = LinearSegmentedColormap.from_list("", [(0, "#f1f1f1"), (1, colour)])
        mesh = axes.pcolormesh(
            table.T if is_wide else table, cmap=shades, norm=Normalize(0, top), ec="white", lw=1
        )
        if is_wide:
            firsts = dates.day == 1
            axes.set_xticks(weeks[firsts], dates[firsts].strftime("%b"), ha="left")
            axes.set_yticks(np.arange(0, 7, 2) + 0.5, _WEEKDAYS[::2])
            ticks = MaxNLocator(4, integer=column.endswith("periods"))
            scale = figure.colorbar(mesh, ax=axes, pad=0.01, aspect=10, ticks=ticks)
            scale.ax.spines[:].set_visible(False)
        else:
            mondays = pd.date_range(end=dates[-1], periods=len(table), freq="W-MON")
            axes.set_xticks(np.arange(7) + 0.5, _WEEKDAYS, size="small")
            axes.set_yticks(np.arange(len(table)) + 0.5, [f"{d.day} {d:%b}" for d in mondays])
            decimals = 0 if column.endswith("periods") else sum(top < x for x in (100, 10, 0.1))
            for week, weekday, value in zip(weeks, weekdays, values, strict=True):
                small = "≈0" if round(value, 4) else "·"
                text = f"{value:.{decimals}f}" if round(value, decimals) else small
                axes.text(weekday + 0.5, week + 0.5, text, ha="center", va="center", size="small")
        axes.set_ylim(7 if is_wide else len(table), 0)
        axes.set_title(title, loc="left", fontsize="medium")
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    if not is_wide:
        panels[0].set_ylabel("Week of")


def _draw_durations(figure: FigureBase, season: _Season) -> None:
    """Draw each gauge's duration curves: whole, and enlarged where they are most extreme."""
    rows = figure.subplots(len(season.gauges), 2, squeeze=False, width_ratios=(3, 2))
    for (whole, enlarged), gauge in zip(rows, season.gauges, strict=True):
        below, above = (gauge.no_market < gauge.low).sum(), (gauge.no_market > gauge.high).sum()
        is_low = below > above or (np.isnan(gauge.high) and not np.isnan(gauge.low))
        sign, periods = -1 if is_low else 1, len(season.starts)
        extreme = min(max(3 * max(below, above), periods // 20, 4), periods // 2 + 1)
        for axes, shown in ((whole, periods), (enlarged, extreme)):
            # Squares space the points most closely at the extreme end, where the curve is steep.
            ranks = np.unique(np.linspace(0, (shown - 1) ** 0.5, _CURVE_POINTS) ** 2 // 1)
            ranks = np.arange(shown) if shown <= _CURVE_POINTS else np.union1d(ranks, [shown - 1])
            hours = (ranks + 0.5) * season.period_hours
            for values, label, line in (
                (gauge.metered, "Metered", {"color": BLUE, "lw": 2.4}),
                (gauge.no_market, season.before, {"color": "black", "ls": "--", "lw": 1.2}),
            ):
                curve = -sign * np.sort(-sign * values)
                axes.plot(hours, curve[ranks.astype(int)], label=label, **line)
            _draw_limits(axes, gauge, *((True, True) if axes is whole else (is_low, not is_low)))
            axes.set_xlim(0, shown * season.period_hours)
            axes.set_xlabel(f"Hours at or {'below' if is_low else 'above'} this value")
        style.style_axes(whole, _label(gauge))
        whole.yaxis.label.set_parse_math(False)
        style.style_axes(enlarged, "", legend=False)
        title = f"The {'lowest' if is_low else 'highest'} hours, enlarged"
        enlarged.set_title(title, loc="right", fontsize="medium")


def _label(gauge: Gauge) -> str:
    return textwrap.fill(f"{gauge.title[:44]} ({gauge.unit})", 26)


def _draw_limits(axes: Axes, gauge: Gauge, low: bool = True, high: bool = True) -> None:
    limits = [
        x for x, is_shown in ((gauge.high, high), (gauge.low, low)) if is_shown and np.isfinite(x)
    ]
    for index, limit in enumerate(limits):
        axes.axhline(limit, color=VERMILION, ls=":", lw=2, label=None if index else "Limit")


def _draw_worst_days(figure: FigureBase, season: _Season) -> None:
    """Draw each gauge through each of the worst days, the worst on the left."""
    dates = worst_days(season.days)
    rows = figure.subplots(
        len(season.gauges), len(dates), squeeze=False, sharex="col", sharey="row"
    )
    for column, date in zip(rows.T, dates, strict=True):
        is_shown = local_dates(season.starts) == date
        for axes, gauge in zip(column, season.gauges, strict=True):
            style.against_baseline(
                axes, gauge.metered[is_shown], gauge.no_market[is_shown], "Metered", season.before
            )
            _draw_limits(axes, gauge)
            style.pad(axes)
            style.style_axes(axes, _label(gauge) if date == dates[0] else "", legend=False)
            axes.yaxis.label.set_parse_math(False)
        starts = season.starts[is_shown]
        ticks = np.flatnonzero((starts.hour % 6 == 0) & (starts.minute == 0))
        column[-1].set_xticks(ticks, starts[ticks].strftime("%H:%M"))
        column[-1].set_xlim(0, len(starts))
        column[0].set_title(f"{date:%a} {words.day(date)}", fontsize="medium", fontweight="bold")
    handles, labels = rows[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper left", ncols=3, frameon=False)
