"""What each kind of device delivered at what cost, and what the households went without."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexmarket.base import DAY_HOURS, Array
from flexmarket.devices.device import TOLERANCE_KWH
from flexmarket.devices.heat.band import Limit
from flexmarket.devices.heat.store import HeatStore
from flexmarket.protocol.observer_messages import TradeEntry
from flexmarket.roles.observer import SiteReport
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.attribution import change_columns

#: A smaller sum of a shortfall column, in its own unit, is a solver's rounding.
_LEAST_SHORTFALL = 1e-3
#: For each column of kelvin-hours outside a band, the column of the part above the band.
_TOO_WARM = {"room_outside_kh": "room_too_warm_kh", "tank_outside_kh": "tank_too_warm_kh"}


def device_totals(
    scenario: Scenario, reports: Mapping[str, SiteReport], trades: Sequence[TradeEntry]
) -> dict[str, dict[str, Any]]:
    """By kind of device that a reporting home has: the homes, their flexibility and its cost."""
    directions, totals = _ordered_directions(scenario, trades), {}
    for kind in scenario.settings.device_tables():
        homes = [s.name for s in scenario.sites if s.name in reports and s.device(kind.name)]
        energy, cost = change_columns(kind.name)
        changes = [(directions[home], reports[home].columns) for home in homes]
        flexibility_kwh = -sum(float(up @ own[energy]) for up, own in changes if energy in own)
        totals[kind.name] = {
            "title": kind.title or kind.name,
            "homes": len(homes),
            "flexibility_kwh": round(flexibility_kwh, 9) + 0.0,
            "cost_eur": round(sum(float(np.sum(own.get(cost, 0))) for _, own in changes), 9) + 0.0,
        }
    return {name: total for name, total in totals.items() if total["homes"]}


def shortfalls_by_home(
    scenario: Scenario, reports: Mapping[str, SiteReport]
) -> dict[str, dict[str, float]]:
    """The sum of each shortfall column of the scenario's devices, for each home that reported.

    The columns of kelvin-hours above a band are summed too.
    """
    columns = [column for kind in scenario.settings.device_tables() for column in kind.shortfalls]
    return {
        column: {site: float(np.sum(each.columns.get(column, 0))) for site, each in reports.items()}
        for column in [*columns, *(_TOO_WARM[each] for each in columns if each in _TOO_WARM)]
    }


def shortfall_totals(
    scenario: Scenario, by_home: Mapping[str, Mapping[str, float]]
) -> dict[str, dict[str, Any]]:
    """By shortfall column: its wording, and the number and the total of the homes affected."""
    totals = {}
    for kind in scenario.settings.device_tables():
        for column, wording in kind.shortfalls.items():
            amounts = {k: v for k, v in by_home[column].items() if v >= _LEAST_SHORTFALL}
            total = float(sum(amounts.values()))
            totals[column] = {**wording._asdict(), "total": total, "homes": len(amounts)}
            if column in _TOO_WARM:
                too_warm = by_home[_TOO_WARM[column]]
                totals[column]["too_warm"] = float(sum(too_warm[home] for home in amounts))
    return totals


def comfort_bands_c(scenario: Scenario) -> dict[str, list[float]]:
    """The lowest and highest value of each temperature column whose band is one and constant."""
    bands = _common_bands_c(scenario).items()
    return {column: band[:, 0].tolist() for column, band in bands if not np.ptp(band, axis=1).any()}


def hourly_comfort_bands_c(scenario: Scenario) -> dict[str, list[list[float]]]:
    """The 24 lowest and 24 highest values of each column whose one band follows the wall clock."""
    bands = _common_bands_c(scenario).items()
    return {column: band.tolist() for column, band in bands if np.ptp(band, axis=1).any()}


def _common_bands_c(scenario: Scenario) -> dict[str, Array]:
    """By temperature column, the two limits in each hour of the day, where all homes agree."""
    limits: dict[str, set[tuple[Limit, Limit]]] = {}
    for device in (device for site in scenario.sites for device in site.devices):
        if isinstance(device, HeatStore):
            band = device.settings.min_c, device.settings.max_c
            limits.setdefault(f"{device.store}_c", set()).add(band)
    return {
        column: np.array([np.full(DAY_HOURS, limit_c) for limit_c in found.pop()])
        for column, found in limits.items()
        if len(found) == 1
    }


def _ordered_directions(scenario: Scenario, trades: Sequence[TradeEntry]) -> dict[str, Array]:
    """For each home and period: 1 if its buyers ordered up on balance, −1 if down, and else 0."""
    ordered_kwh = {
        buyer.terms.name: np.zeros(len(scenario.timestamps)) for buyer in scenario.buyers
    }
    for trade in trades:
        if trade.buyer in ordered_kwh:
            ordered_kwh[trade.buyer][list(trade.periods)] += trade.ordered_kwh
    own_kwh = {site: np.zeros(len(scenario.timestamps)) for site in scenario.site_names}
    for buyer in scenario.buyers:
        for site in buyer.sites:
            own_kwh[site] += ordered_kwh[buyer.terms.name]
    return {site: np.sign(kwh) * (abs(kwh) > TOLERANCE_KWH) for site, kwh in own_kwh.items()}
