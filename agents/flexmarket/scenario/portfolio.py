"""The sites of a scenario: their profiles, and each one's equipment, zone and BRP."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from pydantic import Field, ValidationError, field_validator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.errors import InputError
from flexmarket.scenario.groups import Groups
from flexmarket.scenario.horizon import Horizon
from flexmarket.scenario.problems import explain
from flexmarket.scenario.profiles import Profiles
from flexmarket.scenario.reading import Row, read_profiles, read_sites
from flexmarket.scenario.synthetic import synthetic_profiles
from flexmarket.site.battery import Battery
from flexmarket.site.home import Site

_Table = TypeVar("_Table", bound=Settings)
_LADDER_RUNGS = 100
_TEXT_COLUMNS = ("zone", "brp")


class ProfilesTable(Settings):
    """The `[profiles]` table. It takes one of `file` and `synthetic`."""

    file: str | None = Field(None, min_length=1)
    """A CSV file of `timestamp,site,load_kwh,pv_kwh`."""
    synthetic: int | None = Field(None, ge=1)
    """The number of synthetic homes to draw from the seed."""
    latitude_deg: float = Field(30.0, ge=-65, le=65)
    """Where the synthetic homes stand, north positive. It sets their sunlight and their seasons."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.synthetic is None):
            raise ValueError("set exactly one of file and synthetic")
        return self

    def on(self, horizon: Horizon, folder: Path, seed: int) -> Profiles:
        """The load and PV of every site in each period."""
        if self.synthetic is not None:
            return synthetic_profiles(self.synthetic, horizon, seed, self.latitude_deg)
        return read_profiles(folder / str(self.file), horizon)


class Connection(Settings):
    """How a site meets the grid."""

    import_kw: float = Field(Site.import_kw, ge=0)
    """The most that a site can draw from the grid."""
    export_kw: float = Field(Site.export_kw, ge=0)
    """The most that it can feed in."""
    curtailment_eur_kwh: float = Field(Site.curtailment_eur_kwh, ge=0)
    """The penalty on PV energy that it leaves unused."""


class Equipment(NamedTuple):
    """What one site has beside its profile."""

    battery: Battery | None
    connection: Connection


class SitesTable(Connection):
    """The `[sites]` table."""

    file: str | None = Field(None, min_length=1)
    """A CSV file of `site` and any settings that differ from site to site."""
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

    @field_validator("zones", "brps")
    @classmethod
    def _names_are_not_empty(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not all(name.strip() for name in names):
            raise ValueError("a name is empty")
        return names

    def rows(self, names: Sequence[str], folder: Path) -> dict[str, Row]:
        """The rows of the sites file, by site."""
        columns = [*_TEXT_COLUMNS, *site_columns()]
        return read_sites(folder / self.file, names, columns) if self.file else {}

    def groups(self, names: Sequence[str], rows: Mapping[str, Row]) -> tuple[Groups, Groups]:
        """The zones and the BRPs: as dealt out, unless the sites file says otherwise."""
        return (
            _grouped("zone", self.zones, 1, names, rows),
            _grouped("brp", self.brps, len(self.zones) or 1, names, rows),
        )

    def equip(
        self,
        names: Sequence[str],
        rows: Mapping[str, Row],
        battery: Battery,
        source: Path,
        synthetic: bool,
    ) -> Iterator[Equipment]:
        """Each site's equipment: the defaults, then the ladder, then its row of the sites file."""
        connection = Connection(**self.model_dump(include=set(Connection.model_fields)))
        ladder = synthetic if self.ladder is None else self.ladder
        for index, name in enumerate(names):
            changes = self._rung(battery, index) if ladder else {}
            place = f"{source}: sites.ladder at site {name!r}"
            if row := rows.get(name):
                changes, place = changes | _numbers(row), row.place
            has_battery = changes.get("capacity_kwh") != 0
            yield Equipment(
                _changed(battery, changes, place) if has_battery else None,
                _changed(connection, changes, place),
            )

    def _rung(self, battery: Battery, index: int) -> dict[str, float]:
        rung = index % _LADDER_RUNGS
        return {
            "investment_eur": battery.investment_eur + rung * self.ladder_investment_eur,
            "efficiency": round(battery.efficiency + rung * self.ladder_efficiency, 12),
        }


def site_columns() -> list[str]:
    """The settings that a sites file can hold: those of battery and connection that are numbers."""
    fields = Battery.model_fields | Connection.model_fields
    numbers = (float, int, float | None, int | None)
    return [name for name, field in fields.items() if field.annotation in numbers]


def build_sites(
    profiles: Profiles,
    prices_eur_kwh: tuple[Array, Array],
    period_hours: float,
    equipment: Iterator[Equipment],
) -> tuple[Site, ...]:
    """One site for each profile. All share the same buy and sell prices."""
    buy_eur_kwh, sell_eur_kwh = prices_eur_kwh
    return tuple(
        Site(
            name=name,
            period_hours=period_hours,
            load_kwh=load_kwh,
            pv_kwh=pv_kwh,
            buy_eur_kwh=buy_eur_kwh,
            sell_eur_kwh=sell_eur_kwh,
            battery=battery,
            **connection.model_dump(),
        )
        for name, load_kwh, pv_kwh, (battery, connection) in zip(
            profiles.names, profiles.load_kwh, profiles.pv_kwh, equipment, strict=True
        )
    )


def _grouped(
    column: str, listed: tuple[str, ...], run: int, names: Sequence[str], rows: Mapping[str, Row]
) -> Groups:
    """Each of the `listed` groups takes `run` sites in its turn."""
    dealt = {name: listed[i // run % len(listed)] for i, name in enumerate(names) if listed}
    written = {name: row.cells[column] for name, row in rows.items() if row.cells.get(column)}
    return Groups(column, dealt | written, listed)


def _numbers(row: Row) -> dict[str, float]:
    texts = ("site", *_TEXT_COLUMNS)
    return {key: row.number(key) for key, cell in row.cells.items() if cell and key not in texts}


def _changed(table: _Table, changes: Mapping[str, float], place: str) -> _Table:
    """`table` with those of the changes that belong to it, checked anew."""
    kind = type(table)
    own = {name: value for name, value in changes.items() if name in kind.model_fields}
    try:
        return kind.model_validate(table.model_dump(exclude_unset=True) | own) if own else table
    except ValidationError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in explain(error, kind))) from None
