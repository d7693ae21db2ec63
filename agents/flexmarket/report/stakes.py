"""Describe each buyer's zone overload or imbalance, without the market and as metered."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from flexmarket.report.analysis import unmarketed
from flexmarket.report.words import amount, buyer, count, eur, kwh, windows
from flexmarket.results.buyers import VISIBLE_KWH, excess_kwh, has_limit, has_position
from flexmarket.results.tables import ResultTables, no_market_name


def buyer_loads(result: ResultTables) -> Iterator[tuple[Mapping[str, Any], pd.DataFrame]]:
    """Yield each buyer's entry in the summary, and its rows of `result.buyers`."""
    for entry in result.summary.get("buyers", ()):
        yield entry, result.buyers[result.buyers["buyer"] == entry["buyer"]]


def tell_needs(result: ResultTables, dated: bool) -> Iterator[list[str]]:
    """Yield a paragraph for each buyer with a limit or a position, that explains its request."""
    hours, before = result.summary["period_hours"], unmarketed(result).phrase.capitalize()
    column = no_market_name(result.buyers, "baseline_kwh")
    for entry, rows in buyer_loads(result):
        excess = excess_kwh(rows, column).abs()
        if has_limit(rows):
            lines = [f"{before}, {_zone(entry, rows, column, hours, dated)}"]
        elif has_position(rows):
            held = rows.dropna(subset="position_kwh")
            lines = [
                f"The {buyer(entry)} has bought {kwh(held['position_kwh'].sum())} for its "
                f"customers {windows(held['timestamp'], hours, dated)}.",
                f"{before}, {_imbalance(entry, rows, column)}",
            ]
        else:
            continue
        yield [*lines, *_link_to_request(result, entry, excess)]


def tell_outcomes(result: ResultTables, dated: bool) -> list[str]:
    """Say what overload or imbalance each buyer with a limit or a position was left with."""
    lines, hours = [], result.summary["period_hours"]
    for entry, rows in buyer_loads(result):
        if has_limit(rows):
            lines.append(f"As metered, {_zone(entry, rows, 'metered_kwh', hours, dated)}")
        elif has_position(rows):
            lines.append(f"As metered, {_imbalance(entry, rows, 'metered_kwh')}")
            before = excess_kwh(rows, no_market_name(rows, "baseline_kwh"))
            after = excess_kwh(rows, "metered_kwh")
            is_overshot = (before * after < 0) & (after.abs() >= VISIBLE_KWH)
            ordered = any(trade["ordered_kwh"] for trade in _trades_of(result, entry))
            if ordered and is_overshot.any():
                lines.append(
                    f"In {count(int(is_overshot.sum()), 'period')} the load went past the "
                    "position: an order is a minimum, and the homes may move further."
                )
    return lines


def _trades_of(result: ResultTables, entry: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [trade for trade in result.summary["trades"] if trade["buyer"] == entry["buyer"]]


def _link_to_request(
    result: ResultTables, entry: Mapping[str, Any], excess: "pd.Series[float]"
) -> list[str]:
    """Explain the requested energy by the overload or imbalance, where the amounts agree."""
    asked_kwh = sum(trade["requested_kwh"] for trade in _trades_of(result, entry))
    if asked_kwh < VISIBLE_KWH:
        return []
    if abs(excess.sum() - asked_kwh) < VISIBLE_KWH:
        return [f"The buyer therefore asks for {kwh(asked_kwh)}."]
    tolerance_kwh = entry["tolerance_kwh"] or 0.0
    if abs(excess[excess > tolerance_kwh].sum() - asked_kwh) < VISIBLE_KWH:
        return [
            f"The buyer tolerates up to {kwh(tolerance_kwh)} a period, "
            f"and so asks for {kwh(asked_kwh)}."
        ]
    return [
        f"The buyer asks for {kwh(asked_kwh)} in all. Each request follows from the baseline of "
        "its own session, and includes any amount that the scenario states."
    ]


def _zone(
    entry: Mapping[str, Any], rows: pd.DataFrame, column: str, hours: float, dated: bool
) -> str:
    excess, zone_kwh = excess_kwh(rows, column), rows[column] + rows["other_load_kwh"]
    parts = []
    for sign, verb, name in (
        (1, "draws", "import_limit_kwh"),
        (-1, "feeds in", "export_limit_kwh"),
    ):
        if rows[name].isna().all():
            continue
        peak_kw = max((sign * zone_kwh).max(), 0.0) / hours
        limit_kw = rows[name].max() / hours
        part = f"{verb} up to {amount(peak_kw)} kW against a limit of {amount(limit_kw)} kW"
        if len(over := rows[sign * excess >= VISIBLE_KWH]):
            overload = kwh((sign * excess).clip(lower=0).sum())
            part += f", an overload of {overload} {windows(over['timestamp'], hours, dated)}"
        parts.append(part)
    others = ", with its other load," * bool(rows["other_load_kwh"].any())
    ending = ", so it is not overloaded." if excess.abs().max() < VISIBLE_KWH else "."
    return f"the zone of the {buyer(entry)}{others} {'; it '.join(parts)}{ending}"


def _imbalance(entry: Mapping[str, Any], rows: pd.DataFrame, column: str) -> str:
    excess = excess_kwh(rows, column)
    sides = [
        f"{kwh(side_kwh)} {word}"
        for sign, word in ((1, "more"), (-1, "less"))
        if (side_kwh := (sign * excess).clip(lower=0).sum()) >= VISIBLE_KWH
    ]
    who = f"the customers of the {buyer(entry)}"
    if not sides:
        return f"{who} take exactly the energy that it has bought."
    total_kwh, price = excess.abs().sum(), entry["imbalance_eur_kwh"]
    cost = "" if price is None else f", which costs {eur(price * total_kwh)} at {eur(price)} a kWh"
    return (
        f"{who} take {' and, in other periods, '.join(sides)} than it has bought: "
        f"an imbalance of {kwh(total_kwh)}{cost}."
    )
