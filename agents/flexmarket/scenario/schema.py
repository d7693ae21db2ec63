"""The scenario file as a whole. Most tables come from the part that uses them."""

from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, create_model, model_validator

from flexmarket.base import Settings
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.devices.device import Device
from flexmarket.devices.ev.settings import Charger
from flexmarket.devices.registry import BUILT_IN, load_device
from flexmarket.errors import InputError
from flexmarket.market.rolling import Rolling
from flexmarket.market.terms import MarketRules
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.protocol.topics import Address
from flexmarket.readers.horizon import Calendar
from flexmarket.readers.problems import hint_or_choices
from flexmarket.readers.sessions import SessionSettings
from flexmarket.readers.weather import WeatherSettings
from flexmarket.roles.timing import Timing
from flexmarket.scenario.buyers import BuyerTable
from flexmarket.scenario.grid import GridTable
from flexmarket.scenario.message_log import LogTable
from flexmarket.scenario.portfolio import ProfilesTable, SitesTable
from flexmarket.scenario.prices import Prices
from flexmarket.transport.faults import Faults


def _file_or_synthetic(table: "WeatherTable | EvTable") -> "WeatherTable | EvTable":
    if table.file and table.synthetic:
        raise ValueError("set only one of file and synthetic")
    return table


class WeatherTable(WeatherSettings):
    """The `[weather]` table, for heat pumps. Synthetic homes need none."""

    synthetic: bool = False
    """Give measured homes the synthetic climate of `profiles.latitude_deg`, in place of a file."""

    _has_one_source = model_validator(mode="after")(_file_or_synthetic)

    @property
    def is_given(self) -> bool:
        return bool(self.file or self.synthetic)


class EvTable(SessionSettings, Charger):
    """The `[ev]` table: each home's charger, and where its sessions come from."""

    synthetic: bool = False
    """Give measured homes synthetic sessions, in place of a file."""
    assign: Literal["by_name", "in_order"] = "by_name"
    """How the log's users meet the homes. `in_order` gives each home with a car the next user."""

    _has_one_source = model_validator(mode="after")(_file_or_synthetic)


#: The tables that add the settings of a data file to those of their device.
_WITH_FILES: dict[str, type[Settings]] = {"ev": EvTable}


class Outside(Settings):
    """The `[outside]` table."""

    sites: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    """HEMS that join over the broker. Each replaces the home of its name, or is one more."""
    buyers: tuple[str, ...] = ()
    """Those of the `[[buyers]]` that join over the broker."""

    @property
    def addresses(self) -> list[Address]:
        sites = [Address("hems", name) for name in self.sites]
        return [*sites, *(Address("buyer", name) for name in self.buyers)]

    def beside(self, homes: Iterable[str]) -> tuple[str, ...]:
        """The names of all sites: the scenario's own homes, then the further ones."""
        return tuple(dict.fromkeys([*homes, *self.sites]))


class ScenarioFile(Settings):
    """The settings of a scenario. `schema_with` adds the tables of the devices."""

    format: Literal[1] = 1
    """The version of the scenario format."""
    description: str = ""
    """One line on what the scenario shows."""
    seed: int = Field(0, ge=0)
    """The source of all randomness, the synthetic homes included."""
    devices: tuple[str, ...] = ()
    """Your own kinds of device, each as `file.py:Class`. Each can then have its table."""
    kinds: ClassVar[tuple[type[Device], ...]] = ()
    horizon: Calendar
    profiles: ProfilesTable
    prices: Prices
    tariffs: dict[str, Prices] = Field(default_factory=dict)
    """Further tariffs, each with the settings of `[prices]`, for the sites that name them."""
    sites: SitesTable = Field(default_factory=SitesTable)
    weather: WeatherTable = Field(default_factory=WeatherTable)
    grid: GridTable | None = None
    buyers: tuple[BuyerTable, ...] = ()
    market: MarketRules = Field(default_factory=MarketRules)
    rolling: Rolling = Field(default_factory=Rolling)
    algorithm: AlgorithmSettings = Field(default_factory=AlgorithmSettings)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    timing: Timing = Field(default_factory=Timing)
    faults: Faults = Field(default_factory=Faults)
    outside: Outside = Field(default_factory=Outside)
    log: LogTable = Field(default_factory=LogTable)

    @model_validator(mode="after")
    def _buyers_have_their_own_names(self) -> Self:
        names = [buyer.name for buyer in self.buyers]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise ValueError(f"buyers.{index}.name: another buyer is already called {name!r}")
        for name in self.outside.buyers:
            if name not in names:
                hint = hint_or_choices(name, names) if names else ""
                raise ValueError(f"outside.buyers: no [[buyers]] table has the name {name!r}{hint}")
        return self

    @property
    def grid_operator(self) -> BuyerTable | None:
        """The buyer that operates the grid: the first DSO that states no need and no zone."""
        dsos = (buyer for buyer in self.buyers if self.grid and buyer.role == "dso")
        return next((dso for dso in dsos if not dso.has_need and dso.zone is None), None)

    def device_tables(self) -> dict[type[Device], Settings]:
        """The settings of each kind of device that the scenario's homes have."""
        tables = {kind: getattr(self, kind.name, Settings()) for kind in self.kinds}
        return {kind: table for kind, table in tables.items() if table is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self.devices,), self.__getstate__()


def schema_with(devices: tuple[str, ...] = ()) -> type[ScenarioFile]:
    """The schema with a table for each built-in device, and for each of these from users' files."""
    return _schema_of((*BUILT_IN, *map(load_device, devices)))


@cache
def _schema_of(kinds: tuple[type[Device], ...]) -> type[ScenarioFile]:
    tables: dict[str, Any] = {}
    for kind in kinds:
        if kind.name in ScenarioFile.model_fields or kind.name in tables:
            raise InputError(f"{kind.source}: the name {kind.name!r} is taken by another table")
        if not kind.is_standard:
            tables[kind.name] = _WITH_FILES.get(kind.name, kind.Table) | None, None
        elif kind.Table is not Settings:
            tables[kind.name] = kind.Table, Field(default_factory=kind.Table)
    schema: type[ScenarioFile] = create_model("ScenarioFile", __base__=ScenarioFile, **tables)
    schema.kinds = kinds
    return schema


def _blank(devices: tuple[str, ...]) -> ScenarioFile:
    return object.__new__(schema_with(devices))
