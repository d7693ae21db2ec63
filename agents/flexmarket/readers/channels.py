"""Find the time series in a sheet and split it into channels: one column or meter of one site."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from flexmarket.base import Array, minutes
from flexmarket.errors import InputError
from flexmarket.readers import omie
from flexmarket.readers.dates import UNIX, has_date, is_time
from flexmarket.readers.flaws import SoundRows
from flexmarket.readers.header import (
    CLOCK,
    DATES,
    ENDS,
    HOURS,
    SITES,
    STARTS,
    is_footer,
    series_table,
    time_words,
)
from flexmarket.readers.labels import chosen_rows, is_identifier, label_column
from flexmarket.readers.problems import hint_or_choices
from flexmarket.readers.salvage import salvaged
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import Sheet, tidy
from flexmarket.readers.table import Column, Indices, Table, words
from flexmarket.readers.times import UNREADABLE, Times, series_times
from flexmarket.readers.window import FAR_MARGIN_H, MARGIN_H, days_near

_PARTS = ("year", "month", "day", "hour", "minute")
_SLOT = re.compile(rf"({CLOCK.pattern})( ?[-–] ?{CLOCK.pattern})?")
_END = (
    r"\b(end|ende|ending|end(zeit|datum|uhrzeit)\w*|bis|fin|fine|"
    r"fim|hasta|until|to|tot|till?|eind\w*|slut\w*|loppu\w*|koniec)\b"
)
_START = r"\b(start\w*|begin\w*|from|von|ab|debut|inizio|inicio|desde|van|fra|fran|alku\w*)\b"
_KINDS = ("entity id", "consumption category", "variable", "channel", "quantity", "type")
_VALUES = ("state", "value")
_ZONES = {"utc": "UTC", "gmt": "UTC", "cet": "CET", "eet": "EET", "wet": "WET"}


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

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(channel.label for channel in self.channels))

    def label(self, name: str) -> str:
        """The label that a setting names, which must exist."""
        for label in self.labels:
            if words(label) == words(name):
                return label
        raise InputError(f"{self.path}: has no column {name!r}{hint_or_choices(name, self.labels)}")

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


def series_file(
    sheet: Sheet, source: Source[SeriesSettings], time: str | None, site: str | None = None
) -> SeriesFile:
    """Split a sheet into channels. Rows that cannot be read must lie far from the horizon.

    `time` and `site` name those columns if their names are unusual.
    """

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

    sheet = omie.as_table(sheet) or _with_timestamps(sheet, time)
    split = partial(_split, source=source, time=time, site=site)
    return salvaged(sheet, split, sound_rows, source.findings)


def _split(
    sheet: Sheet, source: Source[SeriesSettings], time: str | None, site: str | None
) -> SeriesFile:
    table, left_out = chosen_rows(series_table(sheet, time, source), source)
    sites = table.find(SITES, site)
    table.check_filled(sites)
    if sum(bool(_SLOT.fullmatch(column.name)) for column in table.columns) >= 23:
        return replace(_day_rows(table, sites, source), left_out=tuple(left_out))
    table, beside = _own_columns(table, time, source)
    stamps, used = _stamps(table, time, source.settings.time_format)
    name = words(stamps.name).split()
    order = source.settings.date_order or ("dmy" if "mtu" in name else None)
    times = series_times(table, stamps, order, source)
    others = [column for column in table.columns if column not in (*used, sites)]
    vendor = "Pecan Street" if table.find(["dataid"]) else ""
    kinds, split_by = table.find(_KINDS, source.settings.label_column), None
    values = next((c for c in others if words(c.name).partition(" ")[0] in _VALUES), None)
    if kinds and values:
        channels = list(_by_kind(table, sites, kinds, values, times))
        vendor = "Home Assistant" if words(kinds.name) == "entity id" else vendor
        left_out += [c.name for c in others if c not in (kinds, values) and c.has_numbers()]
    elif labels := kinds if source.settings.label_column else label_column(stamps, sites, others):
        held = [column for column in others if column is not labels and _has_values(column)]
        channels, split_by = list(_by_label(table, sites, labels, held, times)), labels.name
    else:
        groups = [(site, rows, times[rows]) for site, rows in _groups(table, sites)]
        channels = [Channel(s, c.name, c, rows, own) for s, rows, own in groups for c in others]
    if not channels:
        raise InputError(f"{table.path}: no column holds values; see {source.key}.header_row")
    midnight_s = _counted_from(table.find(HOURS), used, times)
    is_at_end = midnight_s is not None or _is_at_end(stamps, times)
    zone, unused = zone_in(stamps.name), (*left_out, *beside)
    return SeriesFile(table, channels, vendor, zone, is_at_end, split_by, unused, midnight_s)


def _has_values(column: Column) -> bool:
    return column.has_numbers() and not is_identifier(column)


def _is_at_end(stamps: Column, times: Times) -> bool:
    """Whether the heading, a 24:00, or days that run from 00:15 to 00:00 show end stamps."""
    name = words(stamps.name)
    if (times.length_s > 0).any() or re.search(_START, name):
        return False
    if re.search(_END, name) or any(re.search("[ T]24:00", text) for text in stamps.texts):
        return True
    wall_s = np.unique(times.wall_s)
    if len(wall_s) < 23 or (times.offset_s == 0).all():  # a day in UTC may start at any hour
        return False
    return bool(wall_s[0] % 86400 == np.diff(wall_s[:3]).min() <= 3600 and not wall_s[-1] % 86400)


def _counted_from(hours: Column | None, used: list[Column], times: Times) -> Array | None:
    """The midnight of each row on a day whose hours are numbered from 1 to 23 or to 25."""
    if hours is None or hours not in used or not all(map(str.isdecimal, hours.texts)):
        return None
    hour = np.array([int(text) for text in hours.texts])[hours.codes]
    day_s = times.wall_s - 3600 * hour
    whole = (set(range(1, 24)), set(range(1, 26)))
    odd = [day for day in np.unique(day_s) if set(hour[day_s == day].tolist()) in whole]
    return np.where(np.isin(day_s, odd), day_s, np.nan) if odd and hour.min() else None


def _own_columns(
    table: Table, time: str | None, source: Source[SeriesSettings]
) -> tuple[Table, list[str]]:
    """Of tables side by side, keep those with the chosen times. Also name the other columns."""
    main = _stamps(table, time, source.settings.time_format)[1][0]
    base = re.sub(r" #\d+$", "", main.name)
    own, beside, is_own = list[Column](), [], True
    for column in table.columns:
        if re.sub(r" #\d+$", "", column.name) == base:
            is_own = column.texts == main.texts and np.array_equal(column.codes, main.codes)
            is_own |= own == [main] and not time  # the same table's times, written another way
            if not is_own and not time and 2 * len(column.texts) > len(main.texts):
                raise InputError(
                    f"{table.path}: has tables side by side, under {main.name!r} and "
                    f"{column.name!r}; choose one with {source.key}.columns.time"
                )
        if is_own:
            own.append(column)
        elif column.has_numbers():
            beside.append(column.name)
    return replace(table, columns=own), beside


def zone_in(heading: str) -> dt.tzinfo | None:
    """The time zone or the offset that a heading names."""
    if shift := re.search(
        r"(?:UTC|GMT) ?([+−-]) ?([01]?\d)(?::?([0-5]\d))?(?!\d)", heading.upper()
    ):
        offset = dt.timedelta(hours=int(shift[2]), minutes=int(shift[3] or 0))
        return dt.timezone(offset if shift[1] == "+" else -offset)
    return next((ZoneInfo(_ZONES[word]) for word in words(heading).split() if word in _ZONES), None)


def _with_timestamps(sheet: Sheet, time: str | None) -> Sheet:
    """Join the columns year, month, day, hour and any minute, if there is no other date."""
    heads = [list(map(time_words, row)) for row in sheet.head()]
    top = next((i for i, row in enumerate(heads[:-1]) if set(_PARTS[:4]) <= set(row)), None)
    if time or top is None or any(map(has_date, sheet.rows[top + 1])):
        return sheet
    places = [heads[top].index(part) for part in _PARTS if part in heads[top]]
    rows = []
    for row in sheet.rows[top:]:
        parts = [tidy(row[place]) if place < len(row) else "" for place in places]
        parts = [re.sub(r"[.,]0+$", "", part).zfill(2) for part in parts]
        if row == sheet.rows[top]:
            stamp = f"timestamp {zone_in(row[places[3]]) or ''}"
        else:
            stamp = row[0] if is_footer(row) else "{}-{}-{} {}:{}".format(*parts, "00")
        rows.append([stamp, *(cell for place, cell in enumerate(row) if place not in places)])
    return replace(sheet, rows=rows, lines=sheet.lines[top:])


def _stamps(table: Table, stated: str | None, form: str | None) -> tuple[Column, list[Column]]:
    """Return the timestamp column, joined from date and time if need be, and all time columns."""
    dated = [column for column in table.columns if column.texts and has_date(column.texts[0])]
    timed = [
        c
        for c in table.columns
        if len(c.texts) > 1 and (is_time(c.texts[0], form) if form else UNIX.fullmatch(c.texts[0]))
    ]
    named = {time_words(column.name): column for column in reversed(table.columns)}
    usual = [named[name] for name in (*STARTS, *DATES, *ENDS) if name in named]
    likely = [column for column in usual if column in dated] + dated + usual + timed
    main = table.find((), stated) or next(iter(likely), None)
    if main is None:
        raise InputError(f"{table.path}: no column holds dates; set columns.time and time_format")
    used = [main, *dated, *usual]
    if all(re.fullmatch(r"[^:]*|.*[ T]00:00(:00)?", text) for text in main.texts):
        clocks = (c for c in table.columns if c is not main and CLOCK.match(c.texts[0]))
        if form and is_time(main.texts[0], form) and re.search("%[HI]|unix", form):
            return main, used
        if clock := next(clocks, None) or table.find(HOURS):
            return _joined(table, main, clock), [*used, clock]
    return main, used


def _joined(table: Table, dates: Column, clocks: Column) -> Column:
    """Join a date and a time column. Hours numbered from 1 to 24 stand for their ends."""
    days = [re.sub(r"[ T]00:00(:00)?$", "", text) for text in dates.texts]
    hours = [f"{text}:00" if text.isdecimal() else text for text in clocks.texts]
    pairs = zip(dates.codes.tolist(), clocks.codes.tolist(), strict=True)
    name = clocks.name if re.search(_END, words(clocks.name)) else f"{dates.name} {clocks.name}"
    return Column.of(name, (f"{days[day]} {hours[hour]}" for day, hour in pairs))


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


def _by_kind(
    table: Table, sites: Column | None, kinds: Column | None, values: Column, times: Times
) -> Iterator[Channel]:
    """Split a long table, which has one value a row and a column that names its quantity."""
    table.check_filled(kinds)
    unit = words(values.name).partition(" ")[2]
    for site, own in _groups(table, sites):
        for kind, rows in _groups(table, kinds, own):
            label = f"{kind or ''} {unit}".strip() or values.name
            yield Channel(site, label, values, rows, times[rows])


def _by_label(
    table: Table, sites: Column | None, labels: Column, columns: list[Column], times: Times
) -> Iterator[Channel]:
    """Make a channel of each label and column. A lone column of mere values adds only its unit."""
    table.check_filled(labels)
    for site, own in _groups(table, sites):
        for label, rows in _groups(table, labels, own):
            for column in columns:
                name = column.name
                if len(columns) == 1:
                    name = re.sub(r"(?i)^(read |mess)?(value|wert|valeur|valor|volume)\b", "", name)
                yield Channel(site, f"{label} {name.strip()}".strip(), column, rows, times[rows])


def _day_rows(table: Table, sites: Column | None, source: Source[SeriesSettings]) -> SeriesFile:
    """Read a table with a row for each day and a column for each time of day, as Ausgrid's."""
    slots = [column for column in table.columns if _SLOT.fullmatch(column.name)]
    starts = [re.split(" ?[-–]", slot.name)[0] for slot in slots]
    clocks = np.array([minutes(start) for start in starts])
    is_at_end = bool(clocks[0]) and starts[0] == slots[0].name
    clocks[-1] = clocks[-1] or 1440
    kinds = table.find(_KINDS, source.settings.label_column)
    vendor = "Ausgrid" if kinds and words(kinds.name) == "consumption category" else ""
    order = source.settings.date_order or ("dmy" if vendor else None)
    dates = table.find(DATES) or _stamps(table, None, source.settings.time_format)[0]
    days = series_times(table, dates, order, source)
    others = [c for c in table.columns if c not in (*slots, dates, sites) and not c.has_numbers()]
    kinds = kinds or label_column(dates, sites, others)
    rows = np.repeat(np.arange(len(table.lines)), len(slots))
    times = replace(days[rows], wall_s=np.add.outer(days.wall_s, 60 * clocks).ravel())
    cells = np.array([np.array(slot.texts, object)[slot.codes] for slot in slots]).T.ravel()
    sites, kinds = (each and replace(each, codes=each.codes[rows]) for each in (sites, kinds))
    long = replace(table, lines=table.lines[rows])
    channels = list(_by_kind(long, sites, kinds, Column.of("value", cells), times))
    return SeriesFile(long, channels, vendor, is_stamped_at_end=is_at_end)
