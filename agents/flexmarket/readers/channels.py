"""Find the time series in a sheet and split it into channels: one column or meter of one site."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from flexmarket.base import Array, minutes
from flexmarket.errors import InputError
from flexmarket.readers import header, omie
from flexmarket.readers.flaws import SoundRows
from flexmarket.readers.labels import chosen_rows, is_identifier, label_column
from flexmarket.readers.salvage import salvaged
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import Sheet
from flexmarket.readers.table import Column, Indices, Table, words
from flexmarket.readers.times import UNREADABLE, Times, read_times
from flexmarket.readers.window import FAR_MARGIN_H, MARGIN_H, days_near

_SLOT = re.compile(rf"({header.CLOCK.pattern})( ?[-–] ?{header.CLOCK.pattern})?")
_KINDS = ("entity id", "consumption category", "variable", "channel", "quantity", "type")
_VALUES = ("state", "value")
#: The start of a heading that says only that its column holds values.
_MERE_VALUE = re.compile(r"(?i)^(read |mess)?(value|wert|valeur|valor|volume)\b")


@dataclass(frozen=True, eq=False)
class Channel:
    site: str | None
    label: str
    column: Column
    rows: Indices
    times: Times


@dataclass(frozen=True, eq=False)
class SeriesFile:
    table: Table
    channels: list[Channel]
    #: The program that wrote it, where that says more than its header does.
    vendor: str = ""
    zone: dt.tzinfo | None = None
    is_stamped_at_end: bool = False
    #: The heading of the column by whose labels the rows were split, if it is no usual one.
    split_by: str | None = None
    #: Rows and columns that are in no channel.
    left_out: tuple[str, ...] = ()
    #: For each row whose hour is counted from the start of its day, that start; else NaN.
    midnight_s: Array | None = None

    @property
    def path(self) -> Path:
        return self.table.path

    def error(self, cause: str) -> InputError:
        """Make the error that refuses the file as a whole."""
        return self.table.sheet.error(cause)

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(channel.label for channel in self.channels))

    def label(self, name: str) -> str:
        """The label that a setting names, which must exist."""
        return self.table.heading(name, self.labels)

    def numeric_labels(self) -> list[str]:
        """Return the labels of the channels that hold any number."""
        columns = dict.fromkeys((channel.label, channel.column) for channel in self.channels)
        return list(dict.fromkeys(label for label, column in columns if _has_values(column)))

    def values(self, chosen: list[Channel], source: Source[SeriesSettings]) -> Iterator[Array]:
        """Parse the values of each chosen channel, with one decimal mark for all."""
        columns = list(dict.fromkeys(channel.column for channel in chosen))
        mark = self.table.decimal_mark(columns, source)
        parsed = {column: column.numbers(mark) for column in columns}
        return (parsed[channel.column][channel.rows] for channel in chosen)


def series_file(sheet: Sheet, source: Source[SeriesSettings]) -> SeriesFile:
    """Split a sheet into channels. Rows that cannot be read must lie far from the horizon."""

    def sound_rows(file: SeriesFile) -> SoundRows:
        wall_s = np.full(len(file.table.lines), np.nan)
        for each in file.channels:
            wall_s[each.rows] = np.where(
                each.times.length_s == UNREADABLE, np.nan, each.times.wall_s
            )
        margin_h = FAR_MARGIN_H if file.vendor == "Home Assistant" else MARGIN_H  # its values hold
        near = days_near(source, margin_h, source.horizon.zone)
        known = np.isfinite(wall_s)
        return SoundRows(file.table.lines[known].astype(float), wall_s[known], near)

    sheet = omie.as_table(sheet) or header.with_timestamps(sheet, source.stated_column("time"))
    return salvaged(sheet, partial(_split, source=source), sound_rows, source.findings)


def _split(sheet: Sheet, source: Source[SeriesSettings]) -> SeriesFile:
    table, left_out = chosen_rows(header.series_table(sheet, source), source)
    sites = table.find(header.SITES, source.stated_column("site"))
    table.check_filled(sites)
    if sum(bool(_SLOT.fullmatch(column.name)) for column in table.columns) >= 23:
        return replace(_day_rows(table, sites, source), left_out=tuple(left_out))
    table, beside = header.own_columns(table, source)
    stamps, used = header.time_columns(
        table, source.stated_column("time"), source.settings.time_format
    )
    is_entsoe = "mtu" in words(stamps.name).split()
    times = read_times(table, stamps, source, "dmy" if is_entsoe else None)
    others = [column for column in table.columns if column not in (*used, sites)]
    vendor = "Pecan Street" if table.find(["dataid"]) else ""
    kinds, split_by = table.find(_KINDS, source.settings.label_column), None
    values = next((c for c in others if words(c.name).partition(" ")[0] in _VALUES), None)
    if kinds and values:  # a long table: one value a row, and a column that names its quantity
        unit = words(values.name).partition(" ")[2]
        channels = list(_by_label(table, sites, kinds, {values: unit}, times))
        vendor = "Home Assistant" if words(kinds.name) == "entity id" else vendor
        left_out += [c.name for c in others if c not in (kinds, values) and c.has_numbers()]
    elif labels := kinds if source.settings.label_column else label_column(stamps, sites, others):
        held = [column for column in others if column is not labels and _has_values(column)]
        names = {
            c: (c.name if len(held) > 1 else _MERE_VALUE.sub("", c.name)).strip() for c in held
        }
        channels, split_by = list(_by_label(table, sites, labels, names, times)), labels.name
    else:
        groups = [(site, rows, times[rows]) for site, rows in _groups(table, sites)]
        channels = [Channel(s, c.name, c, rows, own) for s, rows, own in groups for c in others]
    if not channels:
        raise table.sheet.error(f"no column holds values; see {source.key}.header_row")
    midnight_s = _counted_from(table.find(header.HOURS), used, times)
    is_at_end = midnight_s is not None or header.is_stamped_at_end(stamps, times)
    zone, unused = header.zone_in(stamps.name), (*left_out, *beside)
    return SeriesFile(table, channels, vendor, zone, is_at_end, split_by, unused, midnight_s)


def _has_values(column: Column) -> bool:
    return column.has_numbers() and not is_identifier(column)


def _counted_from(hours: Column | None, used: list[Column], times: Times) -> Array | None:
    """The midnight of each row on a day whose hours are numbered from 1 to 23 or to 25."""
    if hours is None or hours not in used or not all(map(str.isdecimal, hours.texts)):
        return None
    hour = np.array([int(text) for text in hours.texts])[hours.codes]
    day_s = times.wall_s - 3600 * hour
    whole = (set(range(1, 24)), set(range(1, 26)))
    odd = [day for day in np.unique(day_s) if set(hour[day_s == day].tolist()) in whole]
    return np.where(np.isin(day_s, odd), day_s, np.nan) if odd and hour.min() else None


def _groups(
    table: Table, column: Column | None, rows: Indices | None = None
) -> Iterator[tuple[str | None, Indices]]:
    """The rows of each text, in the order in which the texts first appear."""
    rows = np.arange(len(table.lines)) if rows is None else rows
    if column is None:
        yield None, rows
        return
    rows = rows[np.argsort(column.codes[rows], kind="stable")]
    for group in np.split(rows, np.flatnonzero(np.diff(column.codes[rows])) + 1):
        yield column.text(group[0]), group


def _by_label(
    table: Table,
    sites: Column | None,
    labels: Column | None,
    names: dict[Column, str],
    times: Times,
) -> Iterator[Channel]:
    """Make a channel of each site, label and column. `names` has what a column adds to a label."""
    table.check_filled(labels)
    for site, own in _groups(table, sites):
        for label, rows in _groups(table, labels, own):
            for column, name in names.items():
                yield Channel(site, f"{label or ''} {name}".strip(), column, rows, times[rows])


def _day_rows(table: Table, sites: Column | None, source: Source[SeriesSettings]) -> SeriesFile:
    """Read a table with a row for each day and a column for each time of day, as Ausgrid's."""
    slots = [column for column in table.columns if _SLOT.fullmatch(column.name)]
    starts = [re.split(" ?[-–]", slot.name)[0] for slot in slots]
    clocks = np.array([minutes(start) for start in starts])
    is_at_end = bool(clocks[0]) and starts[0] == slots[0].name
    clocks[-1] = clocks[-1] or 1440
    kinds = table.find(_KINDS, source.settings.label_column)
    vendor = "Ausgrid" if kinds and words(kinds.name) == "consumption category" else ""
    dates = (
        table.find(header.DATES) or header.time_columns(table, None, source.settings.time_format)[0]
    )
    days = read_times(table, dates, source, "dmy" if vendor else None)
    others = [c for c in table.columns if c not in (*slots, dates, sites) and not c.has_numbers()]
    kinds = kinds or label_column(dates, sites, others)
    rows = np.repeat(np.arange(len(table.lines)), len(slots))
    times = replace(days[rows], wall_s=np.add.outer(days.wall_s, 60 * clocks).ravel())
    cells = np.array([np.array(slot.texts, object)[slot.codes] for slot in slots]).T.ravel()
    sites, kinds = (each and replace(each, codes=each.codes[rows]) for each in (sites, kinds))
    long = replace(table, lines=table.lines[rows])
    names = {Column.of("value", cells): "" if kinds else "value"}
    channels = list(_by_label(long, sites, kinds, names, times))
    return SeriesFile(long, channels, vendor, is_stamped_at_end=is_at_end)
