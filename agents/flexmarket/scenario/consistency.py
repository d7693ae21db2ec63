"""What can be seen of the sites before a run."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.appliances import Appliances
from flexmarket.devices.device import Detail
from flexmarket.optimisation.program import Program
from flexmarket.optimisation.solver import SolverSettings, solve
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.formulation import add_site
from flexmarket.site.home import Site

#: No home, and hardly a building, has such a load or meets such a price.
_HUGE_KW, _HUGE_EUR_KWH = 250.0, 10.0
_NOISE_KWH = 1e-6


def overloads(scenario: Scenario, path: Path) -> Iterator[str]:
    """Each site whose load and appliances pass its import limit, whatever its devices do."""
    for site in scenario.sites:
        excess_kwh, cause = _excess_kwh(site, site.load_kwh), ""
        if excess_kwh.max() <= _NOISE_KWH and (appliances := site.device("appliances")):
            excess_kwh = _excess_kwh(site, site.load_kwh + appliances.reserved_kwh)
            cause = " with its appliances; raise the limit, or widen their windows"
            if excess_kwh.max() > _NOISE_KWH and _may_have_a_plan(site):
                continue
        for period in np.flatnonzero(excess_kwh > _NOISE_KWH)[:1]:
            need_kw = site.import_kw + excess_kwh[period] / site.period_hours
            hint = "; is the unit of its profile right?" if need_kw > _HUGE_KW else ""
            yield (
                f"{path}: site {site.name!r} cannot keep to its import limit (import_kw = "
                f"{site.import_kw:g}): at {scenario.timestamps[period]:%Y-%m-%d %H:%M} it needs "
                f"{need_kw:.6g} kW{cause}{hint}"
            )


def _excess_kwh(site: Site, load_kwh: Array) -> Array:
    """What is left of a load above the import limit once the devices have given all they can."""
    excess_kwh = load_kwh - site.deliverable_pv_kwh - site.import_kwh
    for device in site.devices if excess_kwh.max() > _NOISE_KWH else ():
        excess_kwh = device.unserved_kwh(excess_kwh)
    return excess_kwh


def _may_have_a_plan(site: Site) -> bool:
    """Appliances that do not fit one after the other may still fit in another order."""
    program = Program()
    add_site(program, site, Detail(np.zeros(site.periods, dtype=bool)))
    return solve(program, SolverSettings(name="highs", time_limit_s=5)).status != "infeasible"


def _odd_prices(scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each price that is allowed, but may not be meant."""
    tariffs = {id(site.buy_eur_kwh): site.buy_eur_kwh for site in scenario.sites}
    if (top := max(np.abs(prices).max() for prices in tariffs.values())) > _HUGE_EUR_KWH:
        yield f"A price is {top:g} EUR/kWh. Is it meant per MWh, or in cents?"
    if (price_eur := scenario.settings.market.lost_service_eur) and price_eur <= top:
        yield (
            f"market.lost_service_eur ({price_eur:g}) is not above the highest price, {top:g} "
            "EUR/kWh, so charging that a home loses can appear as a saving."
        )


def oddities(scenario: Scenario) -> Iterator[str]:
    """What is allowed, but may not be meant."""
    fitted = (site.device(Appliances.name) for site in scenario.sites)
    yield from Appliances.misfit_warnings([each for each in fitted if isinstance(each, Appliances)])
    for site in scenario.sites:
        for device in site.devices:
            yield from device.warnings(site.name, None)
    yield from _odd_prices(scenario)
    for index, table in enumerate(scenario.settings.buyers):
        for number, request in enumerate(table.requests):
            for cut in request.cuts(scenario.settings.horizon):
                yield f"buyers.{index}.requests.{number}: {cut}."
    if scenario.grid and scenario.buyers and scenario.settings.grid_operator is None:
        yield (
            "No buyer operates the grid, so its congestion is reported but not cured. For that, "
            "add a DSO that has no requests, flex_requests, capacity or zone."
        )
    for buyer in scenario.buyers:
        if not buyer.sites:
            yield f"The buyer {buyer.terms.name} has no customers, so nothing can be offered to it."
