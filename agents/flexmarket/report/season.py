"""A run of many days in the report: its totals, its worst days, and the sentences about them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexmarket.base import Array
from flexmarket.report.analysis import is_season, unmarketed
from flexmarket.report.feeder import compared_states
from flexmarket.report.stakes import buyer_loads
from flexmarket.report.words import amount, buyer, count, day, eur, kwh
from flexmarket.results.buyers import has_limit
from flexmarket.results.days import SIDES, local_dates, period_totals
from flexmarket.results.grid import grid_extremes
from flexmarket.results.tables import ResultTables, no_market_name

_WORST_DAYS = 3
_MOST_LISTED_DAYS = 40
_MOST_ZONES = 3


class Gauge(NamedTuple):
    """A load, a loading or a voltage in each period, and the limits that it has."""

    title: str
    unit: str
    no_market: Array
    metered: Array
    #: The lower and the upper limit; NaN for none.
    low: float = np.nan
    high: float = np.nan


def has_limits(result: ResultTables) -> bool:
    """Return whether the run has a grid, or a zone with a capacity."""
    return "grid" in result.summary or (len(result.buyers) > 0 and has_limit(result.buyers))


def season_days(result: ResultTables) -> pd.DataFrame:
    """Return `result.days` by date, with the columns that the report derives from it.

    `paid_eur` is the payments minus the penalties. `SIDE_periods` counts the periods in which a
    zone is overloaded or the grid is violated, and counts a period with both once.
    """
    days = result.days.set_index(pd.DatetimeIndex(result.days["date"])).drop(columns="date")
    days["paid_eur"] = days["payments_eur"] - days["penalties_eur"]
    periods = period_totals(result) if "grid" in result.summary and len(result.buyers) else None
    for side in SIDES:
        if periods is None:
            beyond = days[f"{side}_overloaded_periods"] + days[f"{side}_violated_periods"]
        else:
            is_beyond = periods[f"{side}_overloaded"] | periods[f"{side}_violated"]
            beyond = is_beyond.groupby(local_dates(periods.index)).sum()
        days[f"{side}_periods"] = beyond
    return days


def worst_days(days: pd.DataFrame, most: int = _WORST_DAYS) -> pd.DatetimeIndex:
    """Return the dates of the worst of `season_days`, the worst first.

    Days are ranked by their periods beyond a limit as metered, then by those with no market,
    then by what the buyers paid, and then by the peak load with no market.
    """
    keys = ["metered_periods", "no_market_periods", "paid_eur", "no_market_peak_kw"]
    return pd.DatetimeIndex(days.round(6).sort_values(keys, ascending=False).index[:most])


def in_detail(result: ResultTables) -> ResultTables:
    """Return the part of `result` that is drawn period by period: all, or a season's worst day."""
    if not is_season(result):
        return result
    date = worst_days(season_days(result))[0]
    starts = pd.DatetimeIndex(result.schedules["timestamp"].unique())
    first, last = starts[local_dates(starts) == date][[0, -1]]

    def cut(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["timestamp"].between(first, last)] if len(table) else table

    return ResultTables(
        result.summary,
        cut(result.schedules),
        cut(result.flexibility),
        result.households,
        result.rounds,
        buyers=cut(result.buyers),
    )


def gauges(result: ResultTables, periods: pd.DataFrame) -> list[Gauge]:
    """List what a season's figures follow: each limited quantity, and the homes' total load.

    A voltage is listed only if it violates its limit, and the total only if it is no zone's load.
    `periods` is the result's `period_totals`.
    """
    found, hours = [], result.summary["period_hours"]
    if grid := result.summary.get("grid"):
        states = compared_states(result)
        before, after = (grid_extremes(result, state) for state in states)
        seen = {each["violation"] for state in states for each in grid[state]["violations"]}
        limits = grid["limits"]
        for title, unit, name, low, high, is_shown in (
            ("Highest loading", "%", "loading", np.nan, limits["max_loading_percent"], True),
            (
                "Lowest voltage",
                "pu",
                "lowest",
                limits["min_voltage_pu"],
                np.nan,
                "undervoltage" in seen,
            ),
            (
                "Highest voltage",
                "pu",
                "highest",
                np.nan,
                limits["max_voltage_pu"],
                "overvoltage" in seen,
            ),
        ):
            if is_shown and before[name].notna().any():
                values = before[name].to_numpy(float), after[name].to_numpy(float)
                found.append(Gauge(title, unit, *values, low, high))
    zones = [(entry, rows) for entry, rows in buyer_loads(result) if has_limit(rows)]
    for entry, rows in zones[:_MOST_ZONES]:
        before_kw, after_kw = (
            (rows[name] + rows["other_load_kwh"]).to_numpy(float) / hours
            for name in (no_market_name(rows, "baseline_kwh"), "metered_kwh")
        )
        low, high = -rows["export_limit_kwh"].max() / hours, rows["import_limit_kwh"].max() / hours
        found.append(Gauge(f"Zone of the {buyer(entry)}", "kW", before_kw, after_kw, low, high))
    before_kw, after_kw = (periods[f"{side}_kw"].to_numpy(float) for side in SIDES)
    if any(np.allclose([each.no_market, each.metered], [before_kw, after_kw]) for each in found):
        return found
    return [*found, Gauge("Net load of all homes", "kW", before_kw, after_kw)]


def season_view(result: ResultTables) -> dict[str, Any] | None:
    """Return what the report's tables of months and days show, or None for a short run."""
    if not is_season(result):
        return None
    days = season_days(result)
    dates = pd.DatetimeIndex(days.index)
    months = days.groupby(dates.strftime("%b %Y"), sort=False)
    listed = days.loc[worst_days(days, _MOST_LISTED_DAYS).sort_values()]
    worst = worst_days(days)
    return {
        "months": [_row(str(name), own) for name, own in months],
        "total": _row("Total", days),
        "days": [
            _row(f"{date:%a} {date.day} {date:%b}", days.loc[[date]])
            for date in pd.DatetimeIndex(listed.index)
        ],
        "is_cut": len(listed) < len(days),
        "worst_day": day(worst[0]),
        "has_limits": has_limits(result),
        "has_relief": bool(days["true_relief_kwh"].notna().any()),
    }


def _row(name: str, days: pd.DataFrame) -> dict[Any, Any]:
    """Total some days for a table's row. Peaks are maxima, and the rest are sums."""
    return {"name": name, **days.sum().to_dict(), **days.filter(like="peak").max().to_dict()}


def tell_season(result: ResultTables) -> list[str]:
    """Describe a season in a few sentences; none for a short run."""
    if not is_season(result):
        return []
    days, before = season_days(result), unmarketed(result).phrase
    lines = []
    if ordered := int((days["ordered_kwh"] > 0).sum()):
        lines.append(
            f"Flexibility was ordered for {ordered:,} of {count(len(days), 'calendar day')}."
        )
    if days[["no_market_periods", "metered_periods"]].to_numpy().any():
        without, metered = (int((days[f"{side}_periods"] > 0).sum()) for side in SIDES)
        lines.append(
            f"A limit is exceeded on {count(without, 'day')} {before}, "
            f"and on {count(metered, 'day') if metered else 'none'} as metered."
        )
    without_kw, metered_kw = (amount(days[f"{side}_peak_kw"].max()) for side in SIDES)
    lines.append(
        f"The homes' load peaks at {without_kw} kW {before}, and at {metered_kw} kW as metered."
    )
    if ordered and days["true_relief_kwh"].notna().any():
        lines.append(
            "In the ordered periods, the true relief against no market was "
            f"{kwh(days['true_relief_kwh'].sum())}."
        )
    return [*lines, *_dearest(days["paid_eur"])]


def _dearest(paid_eur: "pd.Series[float]") -> list[str]:
    """Name the day, and the month if there are several, for which the buyers paid most."""
    if round(paid_eur.max(), 4) <= 0:
        return []
    months = paid_eur.groupby(pd.DatetimeIndex(paid_eur.index).strftime("%B %Y")).sum()
    date = pd.DatetimeIndex(paid_eur.index)[int(paid_eur.argmax())]
    text = f"The dearest day for the buyers was {day(date)}, at {eur(paid_eur.max())}"
    if len(months) > 1:
        text += f", and the dearest month was {months.idxmax()}, at {eur(months.max())}"
    return [f"{text}."]
