"""Each home as its devices meet it: its profile, and the demand that they must serve."""

from collections.abc import Mapping, Sequence

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import ChargingSession, Home
from flexmarket.readers.profiles import Profiles
from flexmarket.readers.settings import LoadContext
from flexmarket.scenario.demand import DemandSources, EvTable
from flexmarket.scenario.portfolio import Equipment
from flexmarket.scenario.schema import ScenarioFile
from flexmarket.scenario.synthetic import synthetic_profiles

_USES = {"heat_pump": "heating or cooling", "water_heater": "water heating", "ev": "charging"}


def homes_of(
    settings: ScenarioFile, profiles: Profiles, equipment: Sequence[Equipment], context: LoadContext
) -> list[Home] | None:
    """The homes, or None if a demand cannot be had. One that no device serves is not read."""
    horizon, findings = context.horizon, context.findings
    names, known = profiles.names, len(findings.problems)
    sources = DemandSources(settings.profiles, profiles, context)

    def owners(device: str) -> list[str]:
        return [name for name, own in zip(names, equipment, strict=True) if own.has(device)]

    outdoor_c = None
    water_kwh: Mapping[str, Array] = {}
    sessions: Mapping[str, tuple[ChargingSession, ...]] = {}
    with findings.collecting():
        has_own_device = bool(settings.devices and settings.weather.is_given)
        if owners("heat_pump") or has_own_device:
            outdoor_c = sources.outdoor_c(settings.weather)
    with findings.collecting():
        water_kwh = sources.hot_water_kwh(owners("water_heater"))
    with findings.collecting():
        if isinstance(ev := getattr(settings, "ev", None), EvTable) and (cars := owners("ev")):
            sessions = sources.sessions(ev, cars, settings.outside.beside(names))
    if len(findings.problems) > known:
        return None
    if settings.profiles.synthetic is None:
        findings.notes += [
            f"[{device}] adds to the load of the profiles, which must not already hold the {use}."
            for device, use in _USES.items()
            if owners(device)
        ]
    hours, clock_hours = horizon.period_hours, horizon.clock_hours()
    timestamps = tuple(horizon.timestamps().to_pydatetime())
    return [
        Home(
            name,
            hours,
            clock_hours,
            pv_kwh,
            own.connection.curtailment_eur_kwh,
            outdoor_c,
            water_kwh.get(name),
            sessions.get(name, ()),
            settings.seed,
            timestamps,
        )
        for name, pv_kwh, own in zip(names, profiles.pv_kwh, equipment, strict=True)
    ]


def own_loads_kwh(
    settings: ScenarioFile, profiles: Profiles, equipment: Sequence[Equipment]
) -> Array:
    """Each home's load. A synthetic one leaves out what its heat pump and appliances do."""
    table, kinds = settings.profiles, ("heat_pump", "appliances")
    has_pump, has_runs = (np.array([own.has(kind) for own in equipment]) for kind in kinds)
    if table.synthetic is None or not (has_pump | has_runs).any():
        return profiles.load_kwh
    drawn = table.synthetic, settings.horizon, settings.seed, table.latitude_deg
    return synthetic_profiles(*drawn, own_heat_pump=has_pump, own_appliances=has_runs).load_kwh
