"""A result by local day: its costs, trades, peaks and overloads, with and without the market."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from flexmarket.results.buyers import overloaded_periods
from flexmarket.results.grid import violated_periods
from flexmarket.results.tables import ResultTables, no_market_name

#: The two runs that are compared. Each begins the names of its columns.
SIDES = ("no_market", "metered")
_VOLUMES = ["requested_kwh", "ordered_kwh", "delivered_kwh"]
_ZONE_WARNING = re.compile(
    r"The zone of (?P<buyer>.*) is overloaded in (?P<periods>\d+) periods?\. "
    r"(?P<worst>At .* net load is (?P<load>\S+) kW, against a limit of (?P<limit>\S+) kW\.)"
)


def period_totals(result: ResultTables) -> pd.DataFrame:
    """Tabulate the homes' total load, and whether a limit is exceeded, by the period's start.

    Each of `SIDES` has the columns `SIDE_kw`, `SIDE_overloaded` for the capacity of any zone,
    and `SIDE_violated` for the grid's limits.
    """
    schedules, hours = result.schedules, result.summary["period_hours"]
    columns = [no_market_name(schedules, "baseline_net_kwh"), "net_kwh"]
    totals: pd.DataFrame = schedules.groupby("timestamp")[columns].sum() / hours
    totals = totals.set_axis([f"{side}_kw" for side in SIDES], axis="columns")
    zones = no_market_name(result.buyers, "baseline_kwh"), "metered_kwh"
    states = no_market_name(result.summary.get("grid", ()), "baseline"), "metered"
    for side, column, state in zip(SIDES, zones, states, strict=True):
        totals[f"{side}_overloaded"] = totals.index.isin(overloaded_periods(result.buyers, column))
        totals[f"{side}_violated"] = totals.index.isin(violated_periods(result, state))
    return totals


def local_dates(stamps: "pd.Series[pd.Timestamp] | pd.Index[pd.Timestamp]") -> pd.DatetimeIndex:
    """Return the day of each time on its own wall clock, as a midnight without a time zone."""
    return pd.DatetimeIndex(stamps).tz_localize(None).normalize()


def day_totals(result: ResultTables) -> pd.DataFrame:
    """Build days.csv, as docs/results.md describes it."""
    periods = period_totals(result)
    by_day = periods.groupby(local_dates(periods.index))
    traded = _traded(result).reindex(by_day.size().index, fill_value=0.0)
    if "no_market_kwh" not in result.flexibility:  # an older result does not know the true relief
        traded["true_relief_kwh"] = np.nan
    weights = traded["ordered_kwh"] if traded["ordered_kwh"].any() else by_day.size()
    days = pd.concat([_costs(result, weights / weights.sum()), traded], axis="columns", sort=True)
    days.insert(0, "periods", by_day.size())
    for side in SIDES:
        days[f"{side}_peak_kw"] = by_day[f"{side}_kw"].max()
    for name in (f"{side}_{kind}" for kind in ("overloaded", "violated") for side in SIDES):
        days[f"{name}_periods"] = by_day[name].sum()
    days.insert(0, "date", pd.DatetimeIndex(days.index).strftime("%Y-%m-%d"))
    return days.reset_index(drop=True)


def _costs(result: ResultTables, shares: "pd.Series[float]") -> pd.DataFrame:
    """Sum the homes' costs by day.

    A site without a schedule states one cost for the whole run, which each day takes its `shares`
    of.
    """
    names = ["baseline_cost_eur", "energy_eur", "ageing_eur"]
    schedules, homes = result.schedules, result.households
    costs = schedules.reindex(columns=names).groupby(schedules["timestamp"]).sum()
    costs = costs.groupby(local_dates(costs.index)).sum()
    first = schedules[schedules["timestamp"] == schedules["timestamp"].min()]
    reported = first.reindex(columns=["site", "energy_eur"]).dropna()["site"]
    stated_eur = homes.loc[~homes["site"].isin(reported), "cost_eur"].sum()
    total_eur = costs["energy_eur"] + costs["ageing_eur"] + stated_eur * shares
    return pd.DataFrame(
        {
            "no_market_cost_eur": costs["baseline_cost_eur"],
            "total_cost_eur": total_eur,
            "flexibility_cost_eur": total_eur - costs["baseline_cost_eur"],
        }
    )


def _traded(result: ResultTables) -> pd.DataFrame:
    """Sum the trades' energy, true relief and money by the day of delivery."""
    loads = ["no_market_kwh", "metered_kwh"]
    amounts = result.flexibility.reindex(columns=[*_VOLUMES, "deficiency_kwh", *loads])
    amounts = amounts.astype(float).fillna(0.0)
    trade, stamps = result.flexibility["trade"], result.flexibility["timestamp"]
    rows = amounts[_VOLUMES].abs()
    # Several orders of one buyer for one period share that period's relief.
    orders = amounts["ordered_kwh"].groupby([result.flexibility["buyer"], stamps])
    relief_kwh = (amounts["no_market_kwh"] - amounts["metered_kwh"]) / orders.transform("size")
    rows["true_relief_kwh"] = np.sign(orders.transform("sum")) * relief_kwh
    for name, key, by in (
        ("payments_eur", "payment_eur", "delivered_kwh"),
        ("penalties_eur", "penalty_eur", "deficiency_kwh"),
    ):
        whole_eur = np.array([each[key] for each in result.summary["trades"]], float)
        weights = amounts[by].abs()
        weights = weights.where(weights.groupby(trade).transform("sum") > 0, 1.0)
        shares = weights / weights.groupby(trade).transform("sum")
        rows[name] = whole_eur[trade.to_numpy(int)] * shares
    return rows.groupby(local_dates(stamps)).sum()


def merge_daily_warnings(warnings: Iterable[str]) -> list[str]:
    """Join the sessions' warnings about one overloaded zone into one, which names the worst."""
    lines: list[str | list[re.Match[str]]] = []
    zones: dict[str, list[re.Match[str]]] = {}
    for warning in warnings:
        if not (match := _ZONE_WARNING.fullmatch(warning)):
            lines.append(warning)
        elif match["buyer"] in zones:
            zones[match["buyer"]].append(match)
        else:
            lines.append(zones.setdefault(match["buyer"], [match]))
    return [line if isinstance(line, str) else _merged(line) for line in lines]


def _merged(matches: list[re.Match[str]]) -> str:
    worst = max(matches, key=lambda each: abs(float(each["load"]) - float(each["limit"])))
    periods = sum(int(each["periods"]) for each in matches)
    return (
        f"The zone of {worst['buyer']} is overloaded in {periods} period{'s' * (periods > 1)}. "
        f"{worst['worst']}"
    )
