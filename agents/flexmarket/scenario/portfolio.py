"""The sites of a scenario: their profiles, and each one's equipment, zone and BRP."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.devices.device import Device, DeviceSettings, Home
from flexmarket.errors import InputError
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.limits import check_size
from flexmarket.readers.problems import hint_or_choices
from flexmarket.readers.profile_settings import ProfileSettings
from flexmarket.readers.profiles import Profiles, read_profiles
from flexmarket.readers.settings import FileSettings, LoadContext
from flexmarket.readers.sites import Row, read_sites
from flexmarket.scenario.prices import Tariff
from flexmarket.scenario.synthetic import synthetic_profiles
from flexmarket.scenario.synthetic_habits import varied
from flexmarket.scenario.validation import bound_rounded_to, explain
from flexmarket.site.home import Site

_Table = TypeVar("_Table", bound=Settings)
DeviceTables: TypeAlias = Mapping[type[Device], Settings]
_LADDER_RUNGS = 100
#: The ladder varies this device, and the sites file may name its settings without the table.
_LADDERED = "battery"
_UNCONTROLLED = "uncontrolled"
_HOURLY = float | tuple[float, ...]
_Changes: TypeAlias = Mapping[str, float | tuple[float, ...]]


class ProfilesTable(ProfileSettings):
    """The `[profiles]` table. It takes one of `file` and `synthetic`."""

    synthetic: int | None = Field(None, ge=1)
    """The number of synthetic homes to draw from the seed."""
    latitude_deg: float = Field(30.0, ge=-65, le=65)
    """Where the synthetic homes stand, north positive. It sets their sunlight and their seasons."""
    synthetic_hot_water: bool = False
    """Give measured homes a synthetic use of hot water, in place of a column of the file."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.file) == (self.synthetic is not None):
            raise ValueError("set exactly one of file and synthetic")
        return self

    def on(self, context: LoadContext, hot_water: bool = False) -> Profiles:
        """The load and PV of every site in each period, and any measured `hot_water`."""
        if self.synthetic is None:
            source = context.source(self, "profiles")
            return read_profiles(source, hot_water and not self.synthetic_hot_water)
        periods = len(context.horizon.timestamps())
        check_size(f"{context.path}: profiles.synthetic", self.synthetic, periods)
        return synthetic_profiles(self.synthetic, context.horizon, context.seed, self.latitude_deg)


class GridConnection(Settings):
    """How a site meets the grid."""

    import_kw: float = Field(Site.import_kw, ge=0)
    """The most that a site can draw from the grid."""
    export_kw: float = Field(Site.export_kw, ge=0)
    """The most that it can feed in."""
    curtailment_eur_kwh: float = Field(0.0, ge=0)
    """The penalty on PV energy that it leaves unused."""
    peak_so_far_kw: float | None = Field(None, ge=0)
    """The site's own value in place of its tariff's `peak_so_far_kw`."""


@dataclass(frozen=True)
class Groups:
    """The group of each site that has one. A group that is `listed` may be empty."""

    column: str
    of_site: Mapping[str, str]
    listed: tuple[str, ...]

    def members(self, name: str) -> frozenset[str]:
        """The sites of a group. Raises ValueError if there is no such group."""
        names = dict.fromkeys([*self.listed, *self.of_site.values()])
        if name not in names:
            advice = f"; set sites.{self.column}s, or give sites.file a {self.column} column"
            hint = hint_or_choices(name, names) if names else advice
            raise ValueError(f"no site has the {self.column} {name!r}{hint}")
        return frozenset(site for site, group in self.of_site.items() if group == name)


class Equipment(NamedTuple):
    """What one site has beside its profile."""

    tables: DeviceTables
    connection: GridConnection
    uncontrolled: frozenset[str] = frozenset()
    """The names of the devices that follow their own rule."""

    def has(self, name: str) -> bool:
        return any(kind.name == name for kind in self.tables)


class SitesTable(FileSettings, GridConnection):
    """The `[sites]` table."""

    file: str | None = Field(None, min_length=1)
    """A CSV or xlsx file of `site` and any settings that differ from site to site."""
    ladder: bool | None = None
    """Vary the batteries as in the paper. Unset: on for synthetic homes, off for others."""
    ladder_investment_eur: float = 30.0
    """On the ladder, each site's battery costs this much more than the one before."""
    ladder_efficiency: float = -0.001
    """On the ladder, each site's battery efficiency differs by this from the one before."""
    zones: tuple[str, ...] = ()
    """Names of grid zones, dealt out to the sites in turn."""
    brps: tuple[str, ...] = ()
    """Names of BRPs, dealt out in turn within each zone, so that zones and BRPs overlap."""
    tariffs: tuple[str, ...] = ()
    """Names of `[tariffs]`, dealt out in turn. A site with none has `[prices]`."""
    uncontrolled_share: float = Field(0.0, ge=0, le=1)
    """The share of the homes, drawn from the seed, all of whose devices are uncontrolled."""

    @field_validator("zones", "brps", "tariffs")
    @classmethod
    def _names_are_not_empty(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not all(name.strip() for name in names):
            raise ValueError("a name is empty")
        return names

    def rows(
        self, names: Sequence[str] | None, kinds: Sequence[type[Device]], context: LoadContext
    ) -> dict[str, Row]:
        """The rows of the sites file, by site. A device's settings are keyed `TABLE.SETTING`."""
        columns = {name: name for name in _numbers(GridConnection)}
        flags, hourly = [_UNCONTROLLED], list[str]()
        for kind in kinds:
            keys = {name: f"{kind.name}.{name}" for name in _numbers(kind.Table)}
            columns |= keys if kind.name == _LADDERED else {}
            columns |= {key: key for key in keys.values()}
            flags += [f"{kind.name}.{name}" for name in _flags(kind.Table)]
            hourly += [keys[name] for name in _hourly(kind.Table)]
        columns |= {key: key for key in flags}
        source = context.source(self, "sites")
        return read_sites(self.file, source, names, columns, flags, hourly) if self.file else {}

    def tariff_names(self, names: Sequence[str], rows: Mapping[str, Row]) -> Mapping[str, str]:
        """Of the sites that have one."""
        return _grouped("tariff", self.tariffs, 1, names, rows).of_site

    def groups(self, names: Sequence[str], rows: Mapping[str, Row]) -> tuple[Groups, Groups]:
        """The zones and the BRPs: as dealt out, unless the sites file says otherwise."""
        return (
            _grouped("zone", self.zones, 1, names, rows),
            _grouped("brp", self.brps, len(self.zones) or 1, names, rows),
        )

    def has_ladder(self, synthetic: bool) -> bool:
        return synthetic if self.ladder is None else self.ladder

    def equip(
        self,
        names: Sequence[str],
        rows: Mapping[str, Row],
        tables: DeviceTables,
        synthetic: bool,
        context: LoadContext,
    ) -> list[Equipment]:
        """Each site's equipment: the tables, a synthetic home's own values, the ladder, its row."""
        connection = GridConnection(**self.model_dump(include=set(GridConnection.model_fields)))
        ladder, nothing = self.has_ladder(synthetic), np.zeros(0)
        equipment, path, seed = [], context.path, context.seed
        with all_at_once() as findings:
            for index, name in enumerate(names):
                home = Home(name, 0.0, nothing, nothing, 0.0, seed=seed)  # only to draw from
                row = rows.get(name) or Row(f"{path}: sites.ladder at site {name!r}", {}, {}, {})
                dealt = {k: table for k, table in tables.items() if _is_dealt(k, table, home, row)}
                changes = _own_values(dealt, index, seed) if synthetic else {}
                changes |= (self._rung(tables, index) if ladder else {}) | row.numbers | row.flags
                is_drawn = home.draw(_UNCONTROLLED) < self.uncontrolled_share
                with findings.collecting():
                    own = dict(_fitted(dealt, {**changes, **row.hourly}, row.place))
                    resting = frozenset(_uncontrolled(own, row.flags, is_drawn))
                    grid = _changed(connection, changes, row.place)
                    equipment.append(Equipment(own, grid, resting))
        return equipment

    def _rung(self, tables: DeviceTables, index: int) -> dict[str, float]:
        battery = next(dict(table) for kind, table in tables.items() if kind.name == _LADDERED)
        steps = {"investment_eur": self.ladder_investment_eur, "efficiency": self.ladder_efficiency}
        rung = index % _LADDER_RUNGS
        return {
            f"{_LADDERED}.{k}": round(battery[k] + rung * step, 12) for k, step in steps.items()
        }


def _numbers(table: type[Settings]) -> list[str]:
    """The numbers that a sites file can hold. A share is one of all homes, and not among them."""
    numbers = (float, int, float | None, int | None, _HOURLY)
    names = [name for name, field in table.model_fields.items() if field.annotation in numbers]
    return [name for name in names if name != "share" or not issubclass(table, DeviceSettings)]


def _hourly(table: type[Settings]) -> list[str]:
    """The settings that take one number, or one for each hour of the wall clock."""
    return [name for name, field in table.model_fields.items() if field.annotation == _HOURLY]


def _flags(table: type[Settings]) -> list[str]:
    """The settings of a device that a sites file can switch on and off."""
    own = (name for name, field in table.model_fields.items() if field.annotation is bool)
    return list(dict.fromkeys([_UNCONTROLLED, *own]))


def _is_dealt(kind: type[Device], table: Settings, home: Home, row: Row) -> bool:
    """Whether a home is among the share that has a device, or its row gives it a power."""
    if not isinstance(table, DeviceSettings) or table.share == 1:
        return True
    return row.numbers.get(f"{kind.name}.power_kw", 0) > 0 or home.draw(kind.name) < table.share


def _own_values(tables: DeviceTables, index: int, seed: int) -> dict[str, float]:
    """What a synthetic home has in place of the defaults of its devices."""
    return {
        f"{kind.name}.{name}": value
        for kind, table in tables.items()
        for name, value in varied(kind.name, table, index, seed).items()
    }


def _uncontrolled(tables: DeviceTables, flags: Mapping[str, bool], is_drawn: bool) -> Iterator[str]:
    """A device's own column goes first. An uncontrolled home covers those that have a rule."""
    for kind, table in tables.items():
        by_home = flags.get(_UNCONTROLLED, is_drawn) and kind.has_own_rule()
        by_table = isinstance(table, DeviceSettings) and table.uncontrolled
        if flags.get(f"{kind.name}.{_UNCONTROLLED}", by_home or by_table):
            yield kind.name


def _fitted(
    tables: DeviceTables, changes: _Changes, place: str
) -> Iterator[tuple[type[Device], Settings]]:
    """The devices that a site has, each with its own settings."""
    for kind, table in tables.items():
        prefix = f"{kind.name}."
        own = {k.removeprefix(prefix): v for k, v in changes.items() if k.startswith(prefix)}
        if kind.is_fitted(dict(table) | own):
            own_place = place if kind.name == _LADDERED else f"{place}: {kind.name}"
            yield kind, _changed(table, own, own_place)


def build_site(home: Home, load_kwh: Array, tariff: Tariff, equipment: Equipment) -> Site:
    """A home with its load, its tariff, and its devices."""
    tables, grid, uncontrolled = equipment
    made = (kind.of_home(table, home) for kind, table in tables.items())
    devices = tuple(replace(d, uncontrolled=True) if d.name in uncontrolled else d for d in made)
    series, peak = (load_kwh, tariff.buy_eur_kwh, tariff.sell_eur_kwh), tariff.peak
    if peak is not None and grid.peak_so_far_kw is not None:
        peak = replace(peak, least_kw=grid.peak_so_far_kw)
    limits_kw = grid.import_kw, grid.export_kw
    return Site(home.name, home.period_hours, *series, devices, *limits_kw, peak=peak)


def _grouped(
    column: str, listed: tuple[str, ...], run: int, names: Sequence[str], rows: Mapping[str, Row]
) -> Groups:
    """Each of the `listed` groups takes `run` sites in its turn."""
    dealt = {name: listed[i // run % len(listed)] for i, name in enumerate(names) if listed}
    written = {name: row.texts[column] for name, row in rows.items() if column in row.texts}
    return Groups(column, dealt | written, listed)


def _changed(table: _Table, changes: _Changes, place: str) -> _Table:
    """`table` with those of the changes that belong to it, checked anew."""
    kind = type(table)
    own = {name: value for name, value in changes.items() if name in kind.model_fields}
    try:
        return kind.model_validate(table.model_dump(exclude_unset=True) | own) if own else table
    except ValidationError as error:
        bounds = {
            str(f["loc"][0]): b for f in error.errors() if (b := bound_rounded_to(f)) is not None
        }
        if bounds:
            return _changed(table, own | bounds, place)
        raise InputError("\n".join(f"{place}: {line}" for line in explain(error, kind))) from None
