"""Describe the grid for the story: the power flow's results, and each congestion point's cost."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from flexmarket.report.words import count, day, eur, kwh
from flexmarket.results.grid import element_label
from flexmarket.results.tables import no_market_name

_MOST_POINTS = 5
_TOTALS = ("requested_kwh", "ordered_kwh", "delivered_kwh", "price_eur")


def tell_flow_before(summary: Mapping[str, Any], phrase: str, dated: bool) -> list[str]:
    """Say what the power flow finds without the market, which `phrase` names in a sentence."""
    if "grid" not in summary:
        return []
    grid = summary["grid"]
    size = count(len(grid["topology"]["buses"]), "bus", "buses")
    name = f"the {'synthetic ' * grid['synthetic']}grid of {size}"
    state, opening = no_market_name(grid, "baseline"), f"{phrase.capitalize()}, {name}"
    if not (violated := grid[state]["violated_periods"]):
        return [f"{opening} stays within its limits{_within(grid, state)}."]
    found = f"{opening} violates its limits in {count(violated, 'period')}."
    return [found, *_violations(grid[state], grid["limits"], dated), *_severity(grid[state])]


def tell_metered_flow(summary: Mapping[str, Any]) -> list[str]:
    """Describe the power flow of the metered load. The warnings name any remaining violation."""
    if "grid" not in summary:
        return []
    grid = summary["grid"]
    before, after = grid[no_market_name(grid, "baseline")], grid["metered"]
    if not (violated := after["violated_periods"]):
        return [f"As metered, the grid stayed within its limits{_within(grid, 'metered')}."]
    still = "still " * bool(before["violated_periods"])
    when = count(violated, "period")
    found = f"As metered, the grid {still}violated its limits in {when}{_extremes(after)}."
    return [found, *_severity(after)]


def congestion_points(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return each congestion point with its totals over all trades, highest price first."""
    points: dict[tuple[str, ...], dict[str, Any]] = {}
    for trade in summary["trades"]:
        for point in trade.get("points", ()):
            key = (trade["buyer"], point["kind"], point["name"], point["side"])
            known = points.get(key, dict.fromkeys(_TOTALS, 0.0))
            points[key] = point | {name: known[name] + point[name] for name in _TOTALS}
    return sorted(points.values(), key=lambda point: -point["price_eur"])


def tell_points(summary: Mapping[str, Any]) -> list[str]:
    """Say what was ordered at each congestion point, and its share of the price."""
    points = [point for point in congestion_points(summary) if point["ordered_kwh"]]
    priced = [point for point in points if round(point["price_eur"], 4)]
    lines = [
        f"Relieving {_place(point)} cost {eur(point['price_eur'])}, "
        f"for {kwh(point['ordered_kwh'])} {'less' if point['side'] == 'max' else 'more'} load."
        for point in priced[:_MOST_POINTS]
    ]
    if rest := priced[_MOST_POINTS:]:
        rest_eur = sum(point["price_eur"] for point in rest)
        lines.append(f"{count(len(rest), 'more congestion point')} cost {eur(rest_eur)}.")
    if free := len(points) - len(priced):
        others = count(free, f"{'other ' * bool(priced)}congestion point")
        lines.append(f"Relieving {others} added nothing to the price.")
    return lines


def _severity(state: Mapping[str, Any]) -> list[str]:
    """Return a sentence on how severe the violations are. An older result does not state that."""
    parts = []
    if overload_kwh := state.get("overload_kwh"):
        parts.append(f"{kwh(overload_kwh)} above the loading limit")
    if outside_pu_h := state.get("voltage_violation_pu_h"):
        parts.append(f"{outside_pu_h:.4f} pu-hours outside the voltage band")
    where = " where the flow converges" * bool(state["unsolved_at"])
    return [f"The violations add up to {' and '.join(parts)}{where}."] * bool(parts)


def _place(point: Mapping[str, Any]) -> str:
    if point["kind"] == "voltage":
        return f"the voltage at {element_label('bus', point['name'])}"
    return element_label(point["kind"], point["name"])


def _within(grid: Mapping[str, Any], name: str) -> str:
    """Describe a flow without violations. Name the tolerance if an extreme is past its limit."""
    state, limits, used = grid[name], grid["limits"], []
    if round(state["max_loading_percent"] or 0, 1) > limits["max_loading_percent"]:
        used.append(f"{limits['loading_tolerance_percent']:g} %")
    if state["min_voltage_pu"] is not None and (
        round(state["min_voltage_pu"], 4) < limits["min_voltage_pu"]
        or round(state["max_voltage_pu"], 4) > limits["max_voltage_pu"]
    ):
        used.append(f"{limits['voltage_tolerance_pu']:g} pu")
    return _extremes(state) + f" (the tolerance is {' and '.join(used)})" * bool(used)


def _extremes(state: Mapping[str, Any]) -> str:
    parts = []
    if state["max_loading_percent"] is not None:
        parts.append(f"loading up to {state['max_loading_percent']:.1f} %")
    if state["min_voltage_pu"] is not None:
        low, high = state["min_voltage_pu"], state["max_voltage_pu"]
        parts.append(f"voltage from {low:.4f} to {high:.4f} pu")
    return f": {', and '.join(parts)}" if parts else ""


def _violations(state: Mapping[str, Any], limits: Mapping[str, Any], dated: bool) -> Iterator[str]:
    """Yield a sentence for the transformers, the lines, and each side of the voltage band."""
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for each in state["violations"]:
        groups.setdefault((each["violation"], each["kind"]), []).append(each)
    for found in groups.values():
        yield _violation(found, limits, dated)
    if unsolved := len(state["unsolved_at"]):
        yield f"In {count(unsolved, 'period')} the power flow does not converge."


def _violation(found: Sequence[Mapping[str, Any]], limits: Mapping[str, Any], dated: bool) -> str:
    worst, *others = found
    kind, stamp = worst["kind"], pd.Timestamp(worst["at"])
    verb, value, limit, beyond = {
        "overload": ("is loaded to", "{:.1f} %", "{max_loading_percent:g} %", "overloaded"),
        "undervoltage": ("falls to", "{:.4f} pu", "{min_voltage_pu:g} pu", "too low"),
        "overvoltage": ("rises to", "{:.4f} pu", "{max_voltage_pu:g} pu", "too high"),
    }[worst["violation"]]
    when = f"{stamp:%H:%M}{f' on {day(stamp)}' if dated else ''}"
    label = element_label(kind, worst["element"])
    text = (
        f"{label[0].upper()}{label[1:]} {verb} {value.format(worst['worst'])} "
        f"at {when} (limit {limit.format_map({**limits, **worst})})"
    )
    if others:
        more = count(len(others), f"more {kind}", "more buses" if kind == "bus" else None)
        text += f", and {more} {'is' if len(others) == 1 else 'are'} {beyond}"
    return f"{text}."
