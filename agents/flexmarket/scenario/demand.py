"""What the devices of a home must serve: the weather, hot water and charging sessions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from flexmarket.base import Array
from flexmarket.devices.device import ChargingSession
from flexmarket.devices.ev.settings import Charger
from flexmarket.errors import InputError
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.problems import did_you_mean
from flexmarket.readers.profiles import Profiles
from flexmarket.readers.sessions import LoggedSession, SessionSettings, read_sessions
from flexmarket.readers.settings import LoadContext
from flexmarket.readers.weather import WeatherSettings, read_weather
from flexmarket.scenario import synthetic, synthetic_habits
from flexmarket.scenario.portfolio import ProfilesTable


class WeatherTable(WeatherSettings):
    """The `[weather]` table, for heat pumps. Synthetic homes need none."""

    synthetic: bool = False
    """Give measured homes the synthetic climate of `profiles.latitude_deg`, in place of a file."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file and self.synthetic:
            raise ValueError("set only one of file and synthetic")
        return self

    @property
    def is_given(self) -> bool:
        return bool(self.file or self.synthetic)


class EvTable(SessionSettings, Charger):
    """The `[ev]` table: each home's charger, and where its sessions come from."""

    synthetic: bool = False
    """Give measured homes synthetic sessions, in place of a file."""
    assign: Literal["by_name", "in_order"] = "by_name"
    """How the log's users meet the homes. `in_order` gives each home with a car the next user."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file and self.synthetic:
            raise ValueError("set only one of file and synthetic")
        return self


@dataclass(frozen=True)
class DemandSources:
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
    ) -> Mapping[str, tuple[ChargingSession, ...]]:
        """By home, for the `owners` of a car that have any. `sites` includes outside sites."""
        if not ev.file:
            missing = "[ev] needs charging sessions; set ev.file"
            self._allow_synthetic(
                ev.synthetic, "ev.synthetic", "The charging sessions are", missing
            )
            names, context = self.profiles.names, self.context
            drawn = synthetic_habits.charging_sessions(len(names), context.horizon, context.seed)
            return dict(zip(names, drawn, strict=True))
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
        return {
            name: tuple(ChargingSession(*each[:3]) for each in log[user])
            for name, user in users.items()
        }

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
