"""Build each role's configuration from a scenario."""

import numpy as np

from flexmarket.market.rolling import session_windows
from flexmarket.market.terms import Contract
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.protocol.envelope import Horizon
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.hems.household import Household
from flexmarket.scenario.scenario import Scenario
from flexmarket.site.trajectory import draw_errors

_KELVIN_HOURS_KWH = 10.0
"""The comfort that one missing kWh can cost: it leaves a tank about 5 K colder for two hours."""


def aggregator_config(scenario: Scenario) -> AggregatorConfig:
    """Extract what the aggregator may know: the horizon, the parties and the market's rules."""
    settings, stamps, hours = scenario.settings, scenario.timestamps, scenario.period_hours
    day_starts = np.unique(stamps.date, return_index=True)[1].tolist()
    start, periods = stamps[0].to_pydatetime(), len(stamps)
    tariffs = settings.prices, *settings.tariffs.values()
    return AggregatorConfig(
        horizon=Horizon(start=start, period_minutes=round(60 * hours), periods=periods),
        session_windows=session_windows(settings.rolling, day_starts, periods, hours),
        sites=scenario.site_names,
        outside=frozenset(settings.outside.sites),
        buyers={
            b.terms.name: Contract(b.terms.role, b.sites, b.grid is not None)
            for b in scenario.buyers
        },
        rules=settings.market,
        algorithm=settings.algorithm,
        perfect_forecasts=settings.rolling.is_exact,
        surcharge_eur_kwh=max(tariff.peak_eur_kw_month for tariff in tariffs) / hours
        + _KELVIN_HOURS_KWH * (settings.market.lost_service_eur or 0.0),
    )


def households_of(
    scenario: Scenario, solver: SolverSettings, rng: np.random.Generator
) -> list[Household]:
    """Build one household for each site, with forecast errors drawn from `rng`."""
    sites, rolling = scenario.sites, scenario.settings.rolling
    price_eur = scenario.settings.market.lost_service_eur
    if rolling.is_exact:
        return [Household(site, None, solver, price_eur) for site in sites]
    periods, hours = len(scenario.timestamps), scenario.period_hours
    errors = draw_errors(rng, len(sites), periods, hours, *rolling.errors)
    return [Household(*each, solver, price_eur) for each in zip(sites, errors, strict=True)]
