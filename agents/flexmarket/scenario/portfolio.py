"""The sites of a scenario: their profiles, and each one's battery and grid connection."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from flexmarket.base import Array, Settings
from flexmarket.errors import InputError
from flexmarket.scenario.horizon import Horizon
from flexmarket.scenario.problems import explain
from flexmarket.scenario.profiles import Profiles
from flexmarket.scenario.reading import Row, read_profiles, read_sites
from flexmarket.scenario.synthetic import synthetic_profiles
from flexmarket.site.battery import Battery
from flexmarket.site.home import Site

_Table = TypeVar("_Table", bound=Settings)
_LADDER_RUNGS = 100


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

    def equip(
        self, names: Sequence[str], battery: Battery, source: Path, synthetic: bool
    ) -> Iterator[Equipment]:
        """Each site's equipment: the defaults, then the ladder, then its row of the sites file."""
        rows = read_sites(source.parent / self.file, names, site_columns()) if self.file else {}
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


def _numbers(row: Row) -> dict[str, float]:
    return {name: row.number(name) for name, text in row.cells.items() if text and name != "site"}


def _changed(table: _Table, changes: Mapping[str, float], place: str) -> _Table:
    """`table` with those of the changes that belong to it, checked anew."""
    kind = type(table)
    own = {name: value for name, value in changes.items() if name in kind.model_fields}
    try:
        return kind.model_validate(table.model_dump(exclude_unset=True) | own) if own else table
    except ValidationError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in explain(error, kind))) from None
