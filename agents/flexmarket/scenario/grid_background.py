"""The `[grid.background]` table: series that a network's own loads and generators follow."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from flexmarket.base import Array, Settings
from flexmarket.errors import InputError
from flexmarket.grid.element import first_of
from flexmarket.grid.flow import Background
from flexmarket.grid.network import LoadOrigin
from flexmarket.grid.topology import Circuit
from flexmarket.readers.channels import Channel, SeriesFile, series_file
from flexmarket.readers.gather import ChannelSpec, Resampler
from flexmarket.readers.problems import did_you_mean
from flexmarket.readers.quantities import UNITS, unit_in
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import read_sheet
from flexmarket.readers.table import words
from flexmarket.readers.text import files_named

#: A larger factor is more likely a percentage, or a power without its unit.
_DOUBTFUL_FACTOR = 5.0


class BackgroundColumns(Settings):
    """The `[grid.background.columns]` table, for headings that are not recognised."""

    time: str | None = None
    """The column of times."""


class BackgroundTable(SeriesSettings):
    """The `[grid.background]` table. Each column of its file is named after what follows it."""

    columns: BackgroundColumns = Field(default_factory=BackgroundColumns)

    @model_validator(mode="after")
    def _has_a_file(self) -> Self:
        if not self.file:
            raise ValueError("set file")
        return self


_Source = Source[BackgroundTable]


def read_background(source: _Source, circuit: Circuit) -> Background:
    """Read the series, and give each load or generator the column that names it most exactly.

    A column is a factor on the element's P and Q. If its heading ends in a unit, the column is the
    element's active power instead, at the power factor that the network gives the element.
    """
    parts: dict[LoadOrigin, list[int]] = defaultdict(list)
    for position, load in enumerate(circuit.loads):
        if load.origin:
            parts[load.origin].append(position)
    names = {origin: _names(origin) for origin in parts}
    series, is_power = _read_columns(source, {name for own in names.values() for name in own})
    _prefer_own_names(names, series.keys(), source)
    rows = {name: row for row, name in enumerate(series)}
    followers: list[tuple[int, int, complex]] = []
    steady = []
    for origin, positions in parts.items():
        powers_va = [circuit.loads[position].power_va for position in positions]
        if (name := next((each for each in names[origin] if each in series), None)) is None:
            steady += [f"{origin.table} {origin.row}"] * (origin.is_generator and any(powers_va))
            continue
        if is_power[name]:
            powers_va = _per_kw(powers_va, origin)
        followers += zip(positions, [rows[name]] * len(positions), powers_va, strict=True)
    if steady:
        source.warn(
            f"{source.key}: no column is for {first_of(steady)}, whose generation is therefore the "
            "same by day and by night."
        )
    loads, followed, unit_va = map(np.array, zip(*followers, strict=True))
    return Background(loads, followed, unit_va, np.array(list(series.values())))


def _names(origin: LoadOrigin) -> list[str]:
    """Return the headings that an element follows, the most exact first, as `words` spells them."""
    group = "generators" if origin.is_generator else "loads" * origin.table.endswith("load")
    names = origin.name, f"{origin.table} {origin.row}", origin.table, group
    return list(filter(None, map(words, names)))


def _prefer_own_names(
    names: Mapping[LoadOrigin, list[str]], columns: Collection[str], source: _Source
) -> None:
    """Remove from `names` each table and index, as in `load 3`, that is another's name."""
    owners = {words(origin.name): origin for origin in names}
    doubts = []
    for origin, own in names.items():
        indexed = words(f"{origin.table} {origin.row}")
        if indexed in columns and indexed in owners and words(origin.name) not in columns:
            own.remove(indexed)
            doubts.append(
                f"{indexed!r} as the name of {owners[indexed].table} {owners[indexed].row}"
            )
    if doubts:
        source.warn(f"{source.key}: took the heading {first_of(doubts)}, not as an index.")


def _per_kw(powers_va: list[complex], origin: LoadOrigin) -> list[complex]:
    """Scale the parts of an element's power to a total of 1 kW of its load or its generation."""
    watts = -1e3 if origin.is_generator else 1e3
    if total_w := sum(powers_va).real:
        return [power_va * watts / total_w for power_va in powers_va]
    return [watts, *[0j] * (len(powers_va) - 1)]


def _read_columns(source: _Source, known: set[str]) -> tuple[Mapping[str, Array], dict[str, bool]]:
    """Read the columns whose headings are among the `known` names.

    Returns:
        By name, each column's mean in every period, and whether that is a power in kW.
    """
    resampler, is_power, unknown = Resampler(source), dict[str, bool](), []
    for path in files_named(source.settings.file, source.folder):
        file = series_file(read_sheet(path, source), source)
        specs = _specs(file, known, is_power)
        unknown += [channel.label for channel in file.channels if channel not in specs]
        if specs:
            resampler.add(file, specs, joined=True)
    if unknown:
        doubt = _unknown_columns(source.key, unknown, known)
        if not is_power:
            raise InputError(f"{path}: {doubt}")
        source.warn(doubt + "." * (not doubt.endswith("?")))
    series = resampler.rates()[None]
    for name, values in series.items():
        if not is_power[name] and (largest := np.abs(values).max()) > _DOUBTFUL_FACTOR:
            source.warn(
                f"{source.key}: {name!r} multiplies the network's own power by up to {largest:g}; "
                "if the column holds a power, end its heading in a unit such as kW."
            )
    return series, is_power


def _specs(
    file: SeriesFile, known: set[str], is_power: dict[str, bool]
) -> dict[Channel, ChannelSpec]:
    """Describe the columns that have `known` names. Note in `is_power` which have a unit."""
    specs: dict[str, tuple[Channel, ChannelSpec]] = {}
    for channel in file.channels:
        if channel.site:
            raise file.error("has a column of sites; give each element a column of its own")
        name, unit = _name_and_unit(channel.label, known)
        if name not in known:
            continue
        if name in specs or is_power.setdefault(name, bool(unit)) != bool(unit):
            raise file.error(f"{channel.label!r} is a second column for {name!r}; keep one")
        shown, factor = unit or "multiples of its power", UNITS.get(unit, 1.0)
        specs[name] = channel, ChannelSpec(None, name, shown, factor, unit.endswith("h"))
    return dict(specs.values())


def _name_and_unit(heading: str, known: set[str]) -> tuple[str, str]:
    """Split a heading into a name and the unit at its end, which is empty if there is none."""
    name, _, last = words(heading).rpartition(" ")
    if words(heading) not in known and (unit := unit_in(last)):
        return name, unit
    return words(heading), ""


def _unknown_columns(key: str, headings: list[str], known: Iterable[str]) -> str:
    hint = did_you_mean(words(headings[0]), known) or (
        "; a heading is an element's name, its table and index, its table, 'loads' or 'generators'"
    )
    columns = first_of([repr(heading) for heading in headings])
    return f"{key}: no background load or generator follows the column {columns}{hint}"
