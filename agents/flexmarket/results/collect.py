"""From what the observer heard to the tables of a result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.errors import FlexmarketError
from flexmarket.market.series import volume_kwh
from flexmarket.plugins import short_name
from flexmarket.protocol.audit import rounding_eur
from flexmarket.protocol.envelope import JsonObject
from flexmarket.protocol.observer_messages import (
    HouseholdEntry,
    MoveEntry,
    PointEntry,
    RoundEntry,
    RunReport,
    TradeEntry,
)
from flexmarket.readers.findings import abridged
from flexmarket.results.buyers import record_buyers
from flexmarket.results.days import merge_daily_warnings
from flexmarket.results.devices import (
    comfort_bands_c,
    device_totals,
    hourly_comfort_bands_c,
    shortfall_totals,
    shortfalls_by_home,
)
from flexmarket.results.grid import record_grid
from flexmarket.results.log_file import RunLog
from flexmarket.results.storage import FORMAT
from flexmarket.results.tables import ResultTables, tiled, total_kwh
from flexmarket.roles.observer import SiteReport
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.signal import GOOD_PLAN_EUR

_ROUNDING_EUR = 1e-6
#: The order in which schedules.csv begins. The columns of further devices follow.
_FIRST_COLUMNS = (
    *("baseline_net_kwh", "net_kwh", "charge_kwh", "discharge_kwh", "pv_kwh", "soc_kwh"),
    *("load_kwh", "pv_available_kwh", "energy_eur", "ageing_eur", "baseline_cost_eur"),
)
_AMOUNTS_OF_A_TRADE = (
    "requested_kwh",
    "offered_kwh",
    "ordered_kwh",
    "delivered_kwh",
    "deficiency_kwh",
)
_SERIES_OF_A_TRADE = ("baseline_kwh", "metered_kwh", *_AMOUNTS_OF_A_TRADE)


def collect(
    scenario: Scenario,
    run_report: RunReport,
    reported: Mapping[str, SiteReport],
    log: RunLog,
    solver: str,
    broker: str,
    elapsed_s: float,
    is_exact: bool,
) -> ResultTables:
    """Build a result from the aggregator's report, the sites' own reports and the message log.

    After an interrupt, the result covers only the periods of the report's horizon. `is_exact`
    says whether the searches aimed at a proof, and not only at good plans.
    """
    scenario = replace(scenario, timestamps=scenario.timestamps[: run_report.horizon.periods])
    schedules = _schedules(scenario, reported, run_report.households)
    unseen = [each for each in run_report.households if each.site not in reported]
    baseline_eur = float(schedules["baseline_cost_eur"].sum())
    total_eur = float(schedules["energy_eur"].sum() + schedules["ageing_eur"].sum())
    total_eur += sum(household.cost_eur for household in unseen)
    cost_eur = round(total_eur - baseline_eur, 10) + 0.0
    reports = reported.values()
    warnings = [
        *scenario.warnings,
        *abridged(list(_device_warnings(scenario, reported))),
        *merge_daily_warnings(run_report.warnings),
    ]
    bound_eur = run_report.bound_eur if scenario.settings.rolling.is_exact else None
    if silent := len({each.site for each in unseen} - set(scenario.settings.outside.sites)):
        warnings.append(
            f"Only the meter is known of {silent} of the sites, so the baseline cost and the "
            "total cost leave out their own baseline costs."
        )
    if unproven := sum(report.unproven for report in reports):
        warnings.append(f"{unproven} solves were stopped by the time limit, so are not optimal.")
    if bound_eur is not None and bound_eur > cost_eur:
        bound_eur = _reconciled_eur(bound_eur, cost_eur, unseen, warnings)
    shortfalls = shortfalls_by_home(scenario, reported)
    by_hour = hourly_comfort_bands_c(scenario)
    grid = None
    if scenario.grid is not None:
        grid = record_grid(scenario.grid, schedules, scenario.timestamps, scenario.period_hours)
        warnings += grid.warnings
    buyers, buyer_loads = record_buyers(scenario, schedules) or (None, None)
    summary = {
        "format": FORMAT,
        "scenario": scenario.name,
        "description": scenario.description,
        "synthetic": scenario.synthetic,
        "seed": scenario.seed,
        "algorithm": short_name(scenario.settings.algorithm.name),
        "solver": solver,
        "broker": broker,
        "sites": len(scenario.site_names),
        "outside_sites": len(scenario.settings.outside.sites),
        "panels": {
            label: [trace._asdict() for trace in traces]
            for kind in scenario.settings.device_tables()
            for label, traces in kind.figure.items()
        },
        "comfort_bands_c": comfort_bands_c(scenario),
        **({"hourly_comfort_bands_c": by_hour} if by_hour else {}),
        "period_hours": scenario.period_hours,
        "timezone": str(scenario.timestamps.tz),
        "baseline_cost_eur": baseline_eur,
        "total_cost_eur": total_eur,
        "flexibility_cost_eur": cost_eur,
        "lower_bound_eur": bound_eur,
        "gap": _gap(cost_eur, bound_eur),
        "precision": "exact" if is_exact else "good plan",
        "gap_per_home_day_eur": None if is_exact else GOOD_PLAN_EUR,
        "target_gap": scenario.settings.algorithm.gap,
        "max_rounds": scenario.settings.algorithm.max_rounds,
        "converged": run_report.converged,
        "cut_short": run_report.cut_short,
        "sessions": run_report.sessions,
        "rounds": len(run_report.rounds),
        "solves": sum(report.solves for report in reports),
        "solver_s": sum(report.solver_s for report in reports),
        "messages": log.counts.messages,
        "messages_left_out": log.counts.messages - len(log.entries),
        "elapsed_s": elapsed_s,
        "trades": [_trade(scenario, trade) for trade in run_report.trades],
        "settlement": _settlement(run_report),
        "devices": device_totals(scenario, reported, run_report.trades),
        "shortfalls": shortfall_totals(scenario, shortfalls),
        "lost_service_eur": float(schedules.filter(["lost_service_eur"]).sum().sum()),
        "faults": dict(log.counts.faults),
        "rejected": dict(log.counts.rejected),
        "lost_sites": list(run_report.lost),
        "warnings": warnings,
        **({"grid": grid.summary} if grid else {}),
        **({"buyers": buyers} if buyers else {}),
    }
    return ResultTables(
        summary=summary,
        schedules=schedules,
        flexibility=_flexibility(scenario, run_report.trades, schedules),
        households=_households(scenario, run_report.households, shortfalls),
        rounds=_frame(RoundEntry, run_report.rounds).astype({"trade": "Int64"}),
        log=log.entries,
        grid=grid.table if grid else None,
        congestion=_congestion(scenario, run_report.trades),
        buyers=buyer_loads,
        moves=_moves(run_report.trades),
    )


def _device_warnings(scenario: Scenario, reports: Mapping[str, SiteReport]) -> Iterator[str]:
    for site in scenario.sites:
        columns = reports[site.name].columns if site.name in reports else {}
        for device in site.devices:
            if device.result_columns.keys() <= columns.keys():
                done = {name: np.array(columns[name]) for name in device.result_columns}
                yield from device.warnings(site.name, done)


def _reconciled_eur(
    bound_eur: float, cost_eur: float, unseen: Sequence[HouseholdEntry], warnings: list[str]
) -> float | None:
    """Return what is left of a lower bound that lies above the cost of the schedules.

    Within rounding, that is the cost. Beyond it the bound is false: it is dropped with a warning
    if it rests on the word of the `unseen` sites, and else this raises FlexmarketError.
    """
    stated_eur = sum(rounding_eur(each.cost_eur, 0.0) for each in unseen)
    if bound_eur - cost_eur <= _ROUNDING_EUR * max(abs(cost_eur), 1.0) + stated_eur:
        return cost_eur
    finding = f"The lower bound of EUR {bound_eur:.6g} is above the cost of EUR {cost_eur:.6g}."
    if not unseen:
        raise FlexmarketError(f"{finding} This is a fault in flexmarket; please report it.")
    names = ", ".join(each.site for each in unseen)
    warnings.append(f"{finding} It rests on costs stated by {names}, and was dropped.")
    return None


def _gap(cost_eur: float, bound_eur: float | None) -> float | None:
    if bound_eur is None:
        return None
    return (cost_eur - bound_eur) / cost_eur if cost_eur > 0 else 0.0


def _settlement(run_report: RunReport) -> dict[str, float]:
    """Payments − penalties = households + aggregator."""
    payments_eur = sum(trade.payment_eur for trade in run_report.trades)
    penalties_eur = sum(trade.penalty_eur for trade in run_report.trades)
    households_eur = sum(household.payment_eur for household in run_report.households)
    return {
        "payments_eur": payments_eur,
        "penalties_eur": penalties_eur,
        "households_eur": households_eur,
        "aggregator_eur": payments_eur - penalties_eur - households_eur,
    }


def _schedules(
    scenario: Scenario,
    reports: Mapping[str, SiteReport],
    households: Sequence[HouseholdEntry],
) -> pd.DataFrame:
    """Build schedules.csv. Of a site that sent no report, only the net loads are filled.

    Such a site's no-market load is not known, so its reference stands in.
    """
    known: dict[str, Mapping[str, Any]] = {
        each.site: each.meter.model_dump() for each in households if each.meter
    }
    kinds, periods = scenario.settings.device_tables(), len(scenario.timestamps)
    absent = {k: np.full(periods, v) for kind in kinds for k, v in kind.result_columns.items()}
    if any(kind.shortfalls for kind in kinds):
        absent["lost_service_eur"] = np.zeros(periods)
    known |= {site: absent | report.columns for site, report in reports.items()}
    sites = [site for site in scenario.site_names if site in known]
    names = list(dict.fromkeys([*_FIRST_COLUMNS, *absent, "no_market_net_kwh"]))
    values = np.empty((len(names), periods, len(sites)))
    for index, site in enumerate(sites):
        own = {"no_market_net_kwh": known[site].get("baseline_net_kwh", np.nan), **known[site]}
        for column, name in zip(values, names, strict=True):
            column[:, index] = own.get(name, np.nan)
    table = pd.DataFrame(values.reshape(len(names), -1).T, columns=names, copy=False)
    table.insert(0, "timestamp", scenario.timestamps.repeat(len(sites)))
    table.insert(1, "site", tiled(sites, periods))
    return table


def _trade(scenario: Scenario, trade: TradeEntry) -> dict[str, Any]:
    requested_kwh = np.array(trade.requested_kwh)
    is_up, is_down = (requested_kwh > 0).any(), (requested_kwh < 0).any()
    points = [_totals(point, {"shadow_price_eur_kwh"}) for point in trade.points]
    return {
        **_totals(trade, {"opened", "points", "moves"}),
        "moved_sites": len(trade.moves),
        "direction": "both" if is_up and is_down else "down" if is_down else "up",
        "requested_at": scenario.timestamps[trade.opened].isoformat(timespec="minutes"),
        "settled_eur": trade.payment_eur - trade.penalty_eur,
        **({"points": points} if points else {}),
    }


def _totals(entry: TradeEntry | PointEntry, left_out: set[str]) -> dict[str, Any]:
    """The entry with its amounts summed over the periods, and without its other series."""
    return {
        **entry.model_dump(exclude={"baseline_kwh", "metered_kwh", "periods", *left_out}),
        **{name: volume_kwh(np.array(getattr(entry, name))) for name in _AMOUNTS_OF_A_TRADE},
    }


def _flexibility(
    scenario: Scenario, trades: Sequence[TradeEntry], schedules: pd.DataFrame
) -> pd.DataFrame:
    lengths = [len(trade.periods) for trade in trades]
    no_market_kwh = {
        buyer.terms.name: total_kwh(
            schedules, "no_market_net_kwh", buyer.sites, scenario.timestamps
        )
        for buyer in scenario.buyers
    }
    unknown = np.full(len(scenario.timestamps), np.nan)
    table = pd.DataFrame(
        {
            "trade": np.repeat(np.arange(len(trades)), lengths),
            "buyer": [trade.buyer for trade in trades for _ in trade.periods],
            "timestamp": scenario.timestamps[[t for trade in trades for t in trade.periods]],
            **{
                name: np.array([kwh for trade in trades for kwh in getattr(trade, name)], float)
                for name in _SERIES_OF_A_TRADE
            },
        }
    )
    own_kwh = [no_market_kwh.get(each.buyer, unknown)[t] for each in trades for t in each.periods]
    return table.assign(reference_kwh=table["baseline_kwh"], no_market_kwh=np.array(own_kwh, float))


def _moves(trades: Sequence[TradeEntry]) -> pd.DataFrame:
    frame = _frame(MoveEntry, [move for trade in trades for move in trade.moves])
    frame.insert(0, "trade", np.repeat(np.arange(len(trades)), [len(t.moves) for t in trades]))
    frame.insert(1, "buyer", [trade.buyer for trade in trades for _ in trade.moves])
    return frame


def _congestion(scenario: Scenario, trades: Sequence[TradeEntry]) -> pd.DataFrame:
    points = [(index, point) for index, trade in enumerate(trades) for point in trade.points]
    rows = [(index, point, period) for index, point in points for period in point.periods]
    series = {
        name: np.array([value for _, point in points for value in getattr(point, name)], float)
        for name in (*_SERIES_OF_A_TRADE, "shadow_price_eur_kwh")
    }
    return pd.DataFrame(
        {
            "trade": np.array([index for index, _, _ in rows], int),
            "buyer": [trades[index].buyer for index, _, _ in rows],
            "point": [point.name for _, point, _ in rows],
            "kind": [point.kind for _, point, _ in rows],
            "side": [point.side for _, point, _ in rows],
            "timestamp": scenario.timestamps[[period for _, _, period in rows]],
            **series,
            "price_eur": np.array([eur for _, each in points for eur in _prices_eur(each)], float),
        }
    )


def _prices_eur(point: PointEntry) -> list[float]:
    """A point's price by period: in proportion to order × shadow price, or else to the order."""
    ordered_kwh = np.abs(point.ordered_kwh)
    worth_eur = ordered_kwh * np.abs(point.shadow_price_eur_kwh)
    weights = worth_eur if worth_eur.any() else ordered_kwh
    return list(point.price_eur * weights / (weights.sum() or 1.0))


def _households(
    scenario: Scenario,
    households: Sequence[HouseholdEntry],
    shortfalls: Mapping[str, Mapping[str, float]],
) -> pd.DataFrame:
    frame = _frame(HouseholdEntry, households).drop(columns="meter")
    frame.insert(1, "zone", [scenario.zones.get(site, "") for site in frame["site"]])
    frame.insert(2, "brp", [scenario.brps.get(site, "") for site in frame["site"]])
    gain_eur = frame["payment_eur"] - frame["cost_eur"]
    frame.insert(list(frame.columns).index("promised_kwh"), "gain_eur", gain_eur)
    for column, by_home in shortfalls.items():
        frame[column] = np.array([by_home.get(site, np.nan) for site in frame["site"]], float)
    return frame


def _frame(kind: type[JsonObject], entries: Sequence[JsonObject]) -> pd.DataFrame:
    frame = pd.DataFrame([each.model_dump() for each in entries], columns=[*kind.model_fields])
    amounts = [name for name in frame.columns if name == "rho" or name.endswith(("_kwh", "_eur"))]
    return frame.astype(dict.fromkeys(amounts, float))
