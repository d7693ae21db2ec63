"""Each home with the demand that its devices must serve: heating, hot water and charging."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import ChargingSession, Home
from flexmarket.errors import InputError
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.problems import did_you_mean
from flexmarket.readers.profiles import Profiles
from flexmarket.readers.sessions import LoggedSession, read_sessions
from flexmarket.readers.settings import LoadContext
from flexmarket.readers.weather import read_weather
from flexmarket.scenario import synthetic, synthetic_habits
from flexmarket.scenario.portfolio import Equipment, ProfilesTable
from flexmarket.scenario.schema import EvTable, ScenarioFile, WeatherTable
from flexmarket.scenario.synthetic import synthetic_profiles

_USES = {"heat_pump": "heating or cooling", "water_heater": "water heating", "ev": "charging"}


class _Charging(NamedTuple):
    """A home's charging sessions and the number of each one's car, as `Home` holds them."""

    sessions: tuple[ChargingSession, ...] = ()
    cars: tuple[int, ...] = ()

    @classmethod
    def of_log(cls, rows: Sequence[LoggedSession]) -> "_Charging":
        """Convert one user's rows of a log, numbering the cars in order of first arrival."""
        numbers: dict[str, int] = {}
        cars = tuple(numbers.setdefault(row.car, len(numbers)) for row in rows)
        return cls(tuple(ChargingSession(*row[:3]) for row in rows), cars if any(cars) else ())


@dataclass(frozen=True)
class _DemandSources:
    """Takes each kind of demand from its file or, where that is asked for, draws it."""

    table: ProfilesTable
    profiles: Profiles
    context: LoadContext

    def outdoor_c(self, weather: WeatherTable) -> Array:
        if weather.file:
            return read_weather(self.context.source(weather, "weather"))
        missing = "[heat_pump] needs the outdoor temperature; set weather.file"
        self._allow_synthetic(weather.synthetic, "weather.synthetic", "The weather is", missing)
        return synthetic.outdoor_c(self.context.horizon, self.context.seed, self.table.latitude_deg)

    def hot_water_kwh(self, owners: Sequence[str]) -> Mapping[str, Array]:
        """By home, for at least the `owners` of a water heater."""
        names, measured = self.profiles.names, self.profiles.hot_water_kwh
        if not (lacking := [name for name in owners if name not in measured]):
            return measured
        missing = (
            f"[water_heater] needs the hot water of site {lacking[0]!r}; give the profiles a "
            "column hot_water_kwh, name another in profiles.columns.hot_water"
        )
        is_asked, key = self.table.synthetic_hot_water, "profiles.synthetic_hot_water"
        self._allow_synthetic(is_asked, key, "The use of hot water is", missing)
        drawn = synthetic_habits.hot_water_kwh(len(names), self.context.horizon, self.context.seed)
        return dict(zip(names, drawn, strict=True))

    def sessions(
        self, ev: EvTable, owners: Sequence[str], sites: Sequence[str]
    ) -> Mapping[str, _Charging]:
        """By home, for the `owners` of a car that have any. `sites` includes outside sites."""
        if not ev.file:
            missing = "[ev] needs charging sessions; set ev.file"
            self._allow_synthetic(
                ev.synthetic, "ev.synthetic", "The charging sessions are", missing
            )
            names, context = self.profiles.names, self.context
            drawn = synthetic_habits.charging_sessions(len(names), context.horizon, context.seed)
            return dict(zip(names, map(_Charging, drawn), strict=True))
        log = read_sessions(self.context.source(ev, "ev"))
        if ev.assign == "in_order":
            users = dict(zip(owners, log, strict=False))
            why = "more users than there are cars"
        elif len(sites) == len(log) == 1 and Path(ev.file[0]).stem in log:  # it names no site
            users, why = dict(zip(owners, log, strict=True)), ""
        else:
            self._refuse_unknown(log, sites)
            users, why = {name: name for name in owners if name in log}, "sites without a car"
        taken = set(users.values())
        if left := [each for user, own in log.items() if user not in taken for each in own]:
            left_kwh = sum(each.energy_kwh for each in left)
            self.context.findings.warnings.append(
                f"ev.file: {len(left):,} of the run's sessions, with {left_kwh:,.6g} kWh, were "
                f"left out: the log has {why}."
            )
        if unused := len(owners) - len(users):
            self.context.findings.warnings.append(
                f"ev.file: {unused:,} of the cars have no user in the log, and never charge."
            )
        return {name: _Charging.of_log(log[user]) for name, user in users.items()}

    def _refuse_unknown(self, log: Mapping[str, list[LoggedSession]], sites: Sequence[str]) -> None:
        """With `profiles.only`, the log may well hold the sites that were not taken."""
        known = set(sites)
        if self.table.only and known & log.keys():
            return
        with all_at_once() as findings:
            for user in [user for user, own in log.items() if own and user not in known][:3]:
                findings.problems.append(
                    f"{log[user][0].place}: site {user!r} has no profile"
                    f"{did_you_mean(user, known) or '.'} To deal the log's users out to the homes, "
                    'set ev.assign = "in_order"'
                )

    def _allow_synthetic(self, is_asked: bool, key: str, subject: str, missing: str) -> None:
        """Measured homes get synthetic demand only if asked, and their result then says so."""
        if self.table.synthetic is not None:
            return
        if not is_asked:
            raise InputError(f"{self.context.path}: {missing}, or set {key} = true")
        self.context.findings.warnings.append(f"{subject} synthetic, not measured ({key}).")


def homes_of(
    settings: ScenarioFile, profiles: Profiles, equipment: Sequence[Equipment], context: LoadContext
) -> list[Home] | None:
    """The homes, or None if a demand cannot be had. One that no device serves is not read."""
    horizon, findings = context.horizon, context.findings
    names, known = profiles.names, len(findings.problems)
    sources = _DemandSources(settings.profiles, profiles, context)

    def owners(device: str) -> list[str]:
        return [name for name, own in zip(names, equipment, strict=True) if own.has(device)]

    outdoor_c = None
    water_kwh: Mapping[str, Array] = {}
    charging: Mapping[str, _Charging] = {}
    with findings.collecting():
        has_own_device = bool(settings.devices and settings.weather.is_given)
        if owners("heat_pump") or has_own_device:
            outdoor_c = sources.outdoor_c(settings.weather)
    with findings.collecting():
        water_kwh = sources.hot_water_kwh(owners("water_heater"))
    with findings.collecting():
        if isinstance(ev := getattr(settings, "ev", None), EvTable) and (cars := owners("ev")):
            charging = sources.sessions(ev, cars, settings.outside.beside(names))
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
            charging.get(name, _Charging()).sessions,
            settings.seed,
            timestamps,
            charging.get(name, _Charging()).cars,
        )
        for name, pv_kwh, own in zip(names, profiles.pv_kwh, equipment, strict=True)
    ]


def own_loads_kwh(
    settings: ScenarioFile, profiles: Profiles, equipment: Sequence[Equipment]
) -> Array:
    """Return each home's load. A synthetic load leaves out what the scenario's devices do.

    With a `[heat_pump]` table no synthetic load has heating or cooling, because a home without a
    pump then heats by other means. Hot water and charging are never part of a synthetic load.
    """
    table, has_pumps = settings.profiles, getattr(settings, "heat_pump", None) is not None
    has_runs = np.array([own.has("appliances") for own in equipment])
    if table.synthetic is None or not (has_pumps or has_runs.any()):
        return profiles.load_kwh
    drawn = table.synthetic, settings.horizon, settings.seed, table.latitude_deg
    return synthetic_profiles(*drawn, with_climate=not has_pumps, own_appliances=has_runs).load_kwh
