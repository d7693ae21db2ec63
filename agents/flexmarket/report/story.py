"""What happened in a market, in plain sentences, for the terminal and the page alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from flexmarket.report.words import count, day, eur, kwh, percent_at_most, windows
from flexmarket.simulation.result import Result

#: Amounts closer than this are told as equal: the story counts whole Wh.
_VISIBLE_KWH = 1e-3


@dataclass(frozen=True)
class Story:
    """Paragraphs of sentences: the setting, one for each trade, and the outcome."""

    paragraphs: list[list[str]]
    warnings: list[str]

    def __str__(self) -> str:
        blocks = [*self.paragraphs, [f"Warning: {warning}" for warning in self.warnings]]
        return "\n\n".join("\n".join(block) for block in blocks if block)


def tell(result: Result) -> Story:
    """The story of `result`."""
    summary, flexibility = result.summary, result.flexibility
    first, last = result.schedules["timestamp"].min(), result.schedules["timestamp"].max()
    dated = first.date() != last.date()
    homes = count(summary["sites"], "synthetic home" if summary["synthetic"] else "home")
    days = f"from {day(first)} to {day(last)}" if dated else f"on {day(first)}"
    paragraphs = [[f"The baseline of {homes} {days} costs {eur(summary['baseline_cost_eur'])}."]]
    for index, trade in enumerate(summary["trades"]):
        periods = flexibility[flexibility["trade"] == index]
        request = _request(trade, periods, summary["period_hours"], dated)
        paragraphs.append([request, _offer(trade), *_order(trade)])
    paragraphs.append(_outcome(summary))
    return Story(paragraphs, _warnings(summary))


def _buyer(trade: Mapping[str, Any]) -> str:
    name, role = trade["buyer"], trade["role"].upper()
    return f"The {role}" if name.upper() == role else f'The {role} "{name}"'


def _request(
    trade: Mapping[str, Any], periods: pd.DataFrame, period_hours: float, dated: bool
) -> str:
    wishes = []
    for sign, wish in ((1, "less load (up-regulation)"), (-1, "more load (down-regulation)")):
        asked = periods[sign * periods["requested_kwh"] > 0]
        if len(asked):
            when = windows(asked["timestamp"], period_hours, dated)
            wishes.append(f"{kwh(sign * asked['requested_kwh'].sum())} {wish} {when}")
    return f"{_buyer(trade)} asked for {', and '.join(wishes) or kwh(0)}."


def _offer(trade: Mapping[str, Any]) -> str:
    offered_kwh, price_eur = trade["offered_kwh"], trade["offer_price_eur"]
    if not offered_kwh:
        return "The aggregator had nothing to offer."
    whole = trade["requested_kwh"] - offered_kwh < _VISIBLE_KWH
    volume = f"all {kwh(offered_kwh)}" if whole else f"{kwh(offered_kwh)} of that"
    unit_price = eur(price_eur / offered_kwh)
    return f"The aggregator offered {volume} for {eur(price_eur)} ({unit_price} a kWh)."


def _order(trade: Mapping[str, Any]) -> list[str]:
    buyer, ordered_kwh, delivered_kwh = _buyer(trade), trade["ordered_kwh"], trade["delivered_kwh"]
    why = f": {trade['reason'].rstrip('.')}." if trade["reason"] else "."
    if trade["decision"] == "declined":
        return [f"{buyer} declined{why}" if trade["offered_kwh"] else f"No order was placed{why}"]
    decision = "accepted"
    if trade["decision"] == "partial":
        decision = f"ordered a part, {kwh(ordered_kwh)} for {eur(trade['price_eur'])}"
    missing_kwh = ordered_kwh - delivered_kwh
    verdict = "as ordered" if missing_kwh < _VISIBLE_KWH else f"{kwh(missing_kwh)} short"
    return [f"{buyer} {decision}{why}", f"The homes delivered {kwh(delivered_kwh)}, {verdict}."]


def _outcome(summary: Mapping[str, Any]) -> list[str]:
    if not summary["trades"]:
        return ["Nobody asked for flexibility, so every home follows its baseline."]
    if not any(trade["ordered_kwh"] for trade in summary["trades"]):
        return ["Nothing was ordered, so every home follows its baseline."]
    cost = f"The flexibility cost the homes {eur(summary['flexibility_cost_eur'])}"
    return [f"{cost}, after {count(summary['rounds'], 'round')}.", _proof(summary)]


def _proof(summary: Mapping[str, Any]) -> str:
    cost_eur, bound_eur = summary["flexibility_cost_eur"], summary["lower_bound_eur"]
    if bound_eur is None:
        return "No lower bound was proven, so a cheaper schedule may exist."
    if round(cost_eur - bound_eur, 6) <= 0:
        return "That is proven to be the optimum."
    gap = summary["gap"]
    distance = eur(max(cost_eur - bound_eur, 1e-4)) if gap is None else percent_at_most(gap)
    return f"That is proven to be within {distance} of the optimum (lower bound {eur(bound_eur)})."


def _warnings(summary: Mapping[str, Any]) -> list[str]:
    unfinished = "The search stopped before it had proven the gap that was asked for."
    return [*summary["warnings"], *([] if summary["converged"] else [unfinished])]
