"""From what the observer heard to the tables of a result."""

import json
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from flexmarket.market.trade import volume_kwh
from flexmarket.protocol.observer_messages import RoundEntry, TradeEntry
from flexmarket.roles.observer import Chapter
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.folder import FORMAT
from flexmarket.simulation.host import Logged
from flexmarket.simulation.result import Result

_ROUNDING_EUR = 1e-6
_STAGES_OF_A_TRADE = ("requested_kwh", "offered_kwh", "ordered_kwh", "delivered_kwh")


def collect(
    scenario: Scenario,
    chapters: Sequence[Chapter],
    log: Sequence[Logged],
    broker: str,
    elapsed_s: float,
) -> Result:
    (chapter,) = chapters
    minutes = chapter.minutes
    schedules = _schedules(scenario, chapter)
    baseline_eur = float(schedules["baseline_cost_eur"].sum())
    total_eur = float(schedules["energy_eur"].sum() + schedules["ageing_eur"].sum())
    cost_eur = round(total_eur - baseline_eur, 10) + 0.0
    reports = chapter.schedules.values()
    warnings, bound_eur = list(minutes.warnings), minutes.bound_eur
    if unproven := sum(report.unproven for report in reports):
        warnings.append(f"{unproven} solves were stopped by the time limit, so are not optimal.")
    if bound_eur is not None and 0 < bound_eur - cost_eur < _ROUNDING_EUR:
        bound_eur = cost_eur
    summary = {
        "format": FORMAT,
        "scenario": scenario.name,
        "description": scenario.description,
        "synthetic": scenario.synthetic,
        "seed": scenario.seed,
        "algorithm": scenario.settings.algorithm.name,
        "solver": scenario.settings.solver.name,
        "broker": broker,
        "sites": len(scenario.sites),
        "period_hours": scenario.period_hours,
        "timezone": str(scenario.timestamps.tz),
        "baseline_cost_eur": baseline_eur,
        "total_cost_eur": total_eur,
        "flexibility_cost_eur": cost_eur,
        "lower_bound_eur": bound_eur,
        "gap": _gap(cost_eur, bound_eur),
        "converged": minutes.converged,
        "rounds": len(minutes.rounds),
        "solves": sum(report.solves for report in reports),
        "solver_s": sum(report.solver_s for report in reports),
        "messages": len(log),
        "elapsed_s": elapsed_s,
        "trades": [_trade(trade) for trade in minutes.trades],
        "warnings": warnings,
    }
    return Result(
        summary=summary,
        schedules=schedules,
        flexibility=_flexibility(scenario, minutes.trades),
        rounds=_rounds(minutes.rounds, minutes.trades),
        messages=[_message(entry) for entry in log],
    )


def _gap(cost_eur: float, bound_eur: float | None) -> float | None:
    if bound_eur is None:
        return None
    return (cost_eur - bound_eur) / cost_eur if cost_eur > 0 else 0.0


def _schedules(scenario: Scenario, chapter: Chapter) -> pd.DataFrame:
    """Period by period, and within a period in the order of the scenario's sites."""
    reports = chapter.schedules
    names = next(iter(reports.values())).columns
    return pd.DataFrame(
        {
            "timestamp": scenario.timestamps.repeat(len(reports)),
            "site": list(reports) * len(scenario.timestamps),
            **{
                name: np.array([report.columns[name] for report in reports.values()]).T.ravel()
                for name in names
            },
        }
    )


def _trade(trade: TradeEntry) -> dict[str, Any]:
    requested_kwh = np.array(trade.requested_kwh)
    is_up, is_down = (requested_kwh > 0).any(), (requested_kwh < 0).any()
    return {
        **trade.model_dump(exclude={"baseline_kwh"}),
        **{name: volume_kwh(np.array(getattr(trade, name))) for name in _STAGES_OF_A_TRADE},
        "direction": "both" if is_up and is_down else "down" if is_down else "up",
    }


def _flexibility(scenario: Scenario, trades: Sequence[TradeEntry]) -> pd.DataFrame:
    amounts = ("baseline_kwh", *_STAGES_OF_A_TRADE)
    places = [
        (index, trade, int(period))
        for index, trade in enumerate(trades)
        for period in np.flatnonzero(trade.requested_kwh)
    ]
    return pd.DataFrame(
        {
            "trade": np.array([index for index, _, _ in places], dtype=int),
            "buyer": [trade.buyer for _, trade, _ in places],
            "timestamp": scenario.timestamps[[period for _, _, period in places]],
            **{
                name: np.array([getattr(trade, name)[t] for _, trade, t in places], dtype=float)
                for name in amounts
            },
        }
    )


def _rounds(rounds: Sequence[RoundEntry], trades: Sequence[TradeEntry]) -> pd.DataFrame:
    frame = pd.DataFrame([each.model_dump() for each in rounds], columns=[*RoundEntry.model_fields])
    index_of = {trade.buyer: index for index, trade in enumerate(trades)}
    frame.insert(1, "trade", frame.pop("buyer").map(index_of).astype("Int64"))
    amounts = [name for name in frame.columns if name == "rho" or name.endswith(("_kwh", "_eur"))]
    return frame.astype(dict.fromkeys(amounts, float))


def _message(entry: Logged) -> dict[str, Any]:
    """A payload that is not JSON is kept as text."""
    try:
        payload = json.loads(entry.payload, parse_constant=_refuse)
    except (ValueError, RecursionError):
        payload = entry.payload.decode(errors="replace")
    return {"time": round(entry.time_s, 6), "topic": entry.topic, "payload": payload}


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not JSON")
