"""Charging sessions from a charger's log."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from flexmarket.base import Array, Settings
from flexmarket.errors import InputError
from flexmarket.readers.dates import has_date
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.flaws import SoundRows
from flexmarket.readers.header import SITES, stacked, table_from, time_words, zone_in
from flexmarket.readers.quantities import UNITS, unit_in
from flexmarket.readers.salvage import salvaged
from flexmarket.readers.settings import DatedSettings, Names, Source
from flexmarket.readers.sheet import Sheet, read_sheet
from flexmarket.readers.table import NO_NUMBER, Column, Table, is_blank, words
from flexmarket.readers.text import files_named
from flexmarket.readers.times import Times, read_times
from flexmarket.readers.window import FAR_MARGIN_H

_HEADINGS = {
    "site": (*SITES, "user id", "user", "charger", "charger id", "station id", "vehicle"),
    "car": ("car", "car id", "car name"),
    "arrival": (
        *("arrival", "arrival time", "start", "start time", "started", "plug in", "plugin"),
        *("start plugin", "connection time", "connected", "created", "from"),
    ),
    "departure": (
        *("departure", "departure time", "end", "end time", "ended", "plug out", "plugout"),
        *("end plugout", "disconnect time", "disconnected", "finished", "stop", "to"),
    ),
}
#: No car takes more in one session.
_MOST_KWH = 1000.0
#: How each flaw of a log is mended.
_REPAIRS = {
    "repeat": "repeat another row, and count once",
    "open": "have no end, and last the log's median stay or until the next arrival",
    "instant": "last no time, and were given one period",
    "unmetered": "state no energy, and are due none",
    "clock": "have a time that the clocks skip or repeat, read by the clock before the change",
    "overlap": "overlap an earlier one, and were joined to it with their energy",
}


class SessionColumns(Settings):
    """The `[ev.columns]` table, for headings that are not recognised."""

    site: str | None = None
    """The column that names the home, or the log's user."""
    car: str | None = None
    """That which tells a home's cars apart. Without one, each home has one car."""
    arrival: str | None = None
    """That of the date and time at which the car is plugged in."""
    departure: str | None = None
    """That at which it is unplugged."""
    energy: str | None = None
    """That of the energy charged."""


class SessionSettings(DatedSettings):
    file: Names = ()
    """A log of charging sessions: a CSV or xlsx file, a folder, a pattern, or a list of them."""
    unit: Literal["Wh", "kWh", "MWh"] | None = None
    """The unit of an energy column whose heading states none."""
    columns: SessionColumns = Field(default_factory=SessionColumns)


_Source = Source[SessionSettings]


class LoggedSession(NamedTuple):
    """A row of a log, in hours from the run's start. What it leaves empty is NaN."""

    arrival_h: float
    departure_h: float
    energy_kwh: float
    place: str
    in_clock_change: bool = False
    car: str = ""


def _mended(
    rows: list[LoggedSession], usual_h: float, run_h: float, period_h: float, repairs: Counter[str]
) -> Iterator[LoggedSession]:
    """Yield one car's sessions that touch the run, mended and in order of arrival.

    Args:
        rows: The car's rows of the log.
        usual_h: The longest stay given to a session that has no end.
        run_h: The length of the run.
        period_h: The length of a period.
        repairs: Counts the sessions that had each flaw.
    """
    arrivals_h, seen = np.array([*sorted(row.arrival_h for row in rows), np.inf]), set()
    for row in sorted(rows, key=lambda row: row.arrival_h):
        first_h, last_h, flaws = row.arrival_h, row.departure_h, ["clock"] * row.in_clock_change
        if math.isnan(last_h):
            next_h = float(arrivals_h[np.searchsorted(arrivals_h, first_h, "right")])
            last_h, flaws = min(first_h + usual_h, next_h), [*flaws, "open"]
        elif last_h == first_h:
            last_h, flaws = first_h + period_h, [*flaws, "instant"]
        if max(first_h, last_h) <= 0 or min(first_h, last_h) >= run_h:
            continue
        if last_h < first_h:
            raise InputError(f"{row.place}: the car leaves before it arrives")
        if row.energy_kwh < 0:
            raise InputError(f"{row.place}: the energy is negative")
        if row.energy_kwh > _MOST_KWH:
            raise InputError(
                f"{row.place}: no car takes {row.energy_kwh:g} kWh; is the unit right?"
            )
        flaws += ["unmetered"] * math.isnan(row.energy_kwh)
        own = first_h, last_h, float(np.nan_to_num(row.energy_kwh))
        repairs.update(["repeat"] if own in seen else flaws)
        if own not in seen:
            seen.add(own)
            yield LoggedSession(*own, row.place, car=row.car)


def _joined(sessions: Iterator[LoggedSession], repairs: Counter[str]) -> list[LoggedSession]:
    kept: list[LoggedSession] = []
    for session in sessions:
        if kept and session.arrival_h < (last := kept[-1]).departure_h:
            repairs["overlap"] += 1
            kept[-1] = last._replace(
                departure_h=max(last.departure_h, session.departure_h),
                energy_kwh=last.energy_kwh + session.energy_kwh,
            )
        else:
            kept.append(session)
    return kept


def read_sessions(source: _Source) -> dict[str, list[LoggedSession]]:
    """Read the sessions that touch the run, for every user of the log in the log's order.

    They are in order of arrival, and those of one car do not overlap. Each repair is counted in a
    warning.
    """
    users: dict[str, list[LoggedSession]] = {}
    paths, horizon = files_named(source.settings.file, source.folder), source.horizon
    with all_at_once() as findings:
        for path in paths:
            with findings.collecting():
                for user, row in _rows(path, source):
                    users.setdefault(user, []).append(row)
    run_h, repairs = len(horizon.timestamps()) * horizon.period_hours, Counter[str]()
    stays_h = [row.departure_h - row.arrival_h for rows in users.values() for row in rows]
    usual_h = float(np.median([hours for hours in stays_h if hours > 0] or [run_h]))
    sessions: dict[str, list[LoggedSession]] = {user: [] for user in users}
    for user, rows in users.items():
        cars: dict[str, list[LoggedSession]] = {}
        for row in rows:
            cars.setdefault(row.car, []).append(row)
        for own in cars.values():
            mended = _mended(own, usual_h, run_h, horizon.period_hours, repairs)
            sessions[user] += _joined(mended, repairs)
        sessions[user].sort(key=lambda session: session.arrival_h)
    source.findings.warnings += [
        f"{source.key}.file: {repairs[flaw]:,} of the run's sessions {repair}."
        for flaw, repair in _REPAIRS.items()
        if repairs[flaw]
    ]
    if not any(sessions.values()):
        arrivals_h = [row.arrival_h for rows in users.values() for row in rows]
        date = source.settings.date or horizon.date
        start = dt.datetime.combine(date, horizon.timestamps()[0].time())
        first, last = (start + dt.timedelta(hours=pick(arrivals_h)) for pick in (min, max))
        if not first.date() <= date <= last.date():
            raise InputError(
                f"{paths[0]}: no session lies on {date}; the log runs from {first.date()} to "
                f"{last.date()}. Change horizon.date, or set {source.key}.date to lay another day "
                "on it"
            )
        source.warn(f"{source.key}.file: no session lies in the run.")
    return sessions


class _Columns(NamedTuple):
    """A log's table. `stamps` and `times` hold all its arrivals, then all its departures."""

    table: Table
    users: Column | None
    arrivals: Column
    departures: Column
    energies: Column
    stamps: Column
    times: Times


def _columns(sheet: Sheet, source: _Source) -> _Columns:
    table = _table(sheet, source)
    users = _find(table, "site", source)
    arrivals, departures, energies = (
        _required(table, name, source) for name in ("arrival", "departure", "energy")
    )
    table.check_filled(users)
    rows = range(len(table.lines))
    ends = [(arrivals if is_blank(departures.text(row)) else departures).text(row) for row in rows]
    stamps = Column.of(arrivals.name, [*map(arrivals.text, rows), *ends])
    twice = replace(table, lines=np.tile(table.lines, 2))
    times = read_times(twice, stamps, source)
    return _Columns(table, users, arrivals, departures, energies, stamps, times)


def _rows(path: Path, source: _Source) -> Iterator[tuple[str, LoggedSession]]:
    def sound_rows(log: _Columns) -> SoundRows:
        horizon = source.horizon
        first, margin = (source.settings.date or horizon.date).toordinal(), FAR_MARGIN_H // 24
        near = range(first - margin, first + len(horizon.dates()) + margin)  # a stay may be long
        lines = log.table.lines.astype(float)
        return SoundRows(lines, log.times.wall_s[: len(lines)], near)

    read, key = partial(_columns, source=source), source.key
    log = salvaged(read_sheet(path, source), read, sound_rows, source.findings)
    table, users, arrivals, departures, energies, *_ = log
    if (stated := unit_in(energies.name)) and not stated.endswith("h"):
        raise table.sheet.error(
            f"{energies.name!r} is a power; name the energy in {key}.columns.energy"
        )
    if not (known := source.agreed_unit(path, energies.name, stated)):
        raise table.sheet.error(
            f"{energies.name!r} states no unit of energy; set {key}.unit to Wh, kWh or MWh"
        )
    values = energies.numbers(table.decimal_mark([energies], source))
    for row in np.flatnonzero(values == NO_NUMBER)[:1]:
        cause = f"{energies.name} should be a finite number or empty, not {energies.text(row)!r}"
        raise table.refuse(row, cause)
    times_h, is_changing = _hours(log, source)
    cars = _find(table, "car", source)
    source.findings.notes.append(
        f"{path}:\n  {table.sheet}\n  {len(values):,} sessions"
        + (f" of {len(users.texts):,} users in {users.name!r}" if users else "")
        + (f", with their cars in {cars.name!r}" if cars else "")
        + f"\n  from {arrivals.name!r} to {departures.name!r}"
        + f"\n  energy from {energies.name!r} in {known}"
    )
    for row, (first_h, last_h) in enumerate(times_h.T.tolist()):
        kwh = round(float(values[row]) * UNITS[known], 12)
        place = f"{path}, line {table.lines[row]}"
        car = cars.text(row) if cars else ""
        session = LoggedSession(first_h, last_h, kwh, place, bool(is_changing[row]), car)
        yield users.text(row) if users else path.stem, session


def _table(sheet: Sheet, source: _Source) -> Table:
    """The rows under the last header above the first date, without any totals."""
    usual = {*_HEADINGS["arrival"], time_words(source.stated_column("arrival") or "arrival")}
    rows = sheet.head()
    wide = [i for i, row in enumerate(rows) if sum(map(bool, row)) > 2]
    named = (i for i in wide if usual & set(map(time_words, rows[i])))
    if (top := next(named, wide[0] if wide else None)) is None or any(map(has_date, rows[top])):
        raise sheet.error(
            "found no header; the table should start like site,arrival,departure,energy_kwh"
        )
    names, first = rows[top], top + 1
    if first < len(rows) and not any(map(has_date, rows[first])) and any(map(unit_in, rows[first])):
        units = [cell if unit_in(cell) else "" for cell in rows[first]]
        names, first = stacked(names, units), first + 1
    return table_from(sheet, names, first)


def _find(table: Table, name: str, source: _Source) -> Column | None:
    if stated := source.stated_column(name):
        return table.find((), stated)
    if name == "energy":
        found = [c for c in table.columns if (unit_in(c.name) or "").endswith("h")]
        found = [c for c in found or table.columns if found or "energy" in words(c.name)]
        found = [c for c in found if "energy" in words(c.name)] or found
        return found[0] if len(found) == 1 else None
    named = {time_words(column.name): column for column in reversed(table.columns)}
    return next((named[each] for each in _HEADINGS[name] if each in named), None)


def _required(table: Table, name: str, source: _Source) -> Column:
    if column := _find(table, name, source):
        return column
    raise source.which_column(table.path, [c.name for c in table.columns[:15]], name, name)


def _hours(log: _Columns, source: _Source) -> tuple[Array, Array]:
    """Arrivals and departures in hours from the run's start, and the rows in a clock change."""
    settings, (table, _, arrivals, departures, _, both, times) = source.settings, log
    is_open = np.array([is_blank(departures.text(row)) for row in range(len(table.lines))])
    if not (times.wall_s % 86_400).any() and not any(":" in text for text in both.texts):
        raise table.sheet.error(f"{arrivals.name!r} holds dates without the time of day")
    horizon = source.horizon
    zone = settings.stated_zone or zone_in(arrivals.name) or horizon.zone
    keeps_clock = not settings.timezone and np.nan_to_num(times.offset_s).any()
    start_s = horizon.timestamps()[0].timestamp()

    def passes_h(wall_s: float, offset_s: float) -> list[float]:
        """The time by the clock before any change, and by that after it."""
        own = zone if math.isnan(offset_s) else dt.timezone(dt.timedelta(seconds=offset_s))
        time = dt.datetime.fromtimestamp(wall_s, dt.UTC).replace(tzinfo=own)
        if settings.date:
            time = time if keeps_clock else time.astimezone(zone)
            time = time.replace(tzinfo=horizon.zone) + (horizon.date - settings.date)
        return [(time.replace(fold=fold).timestamp() - start_s) / 3600 for fold in (0, 1)]

    pairs = zip(times.wall_s.tolist(), times.offset_s.tolist(), strict=True)
    try:
        early_h, late_h = np.array([passes_h(*pair) for pair in pairs]).T.reshape(2, 2, -1)
    except (OverflowError, ValueError):
        row = int(np.abs(times.wall_s - start_s).argmax())
        raise table.refuse(
            row % len(is_open), f"{both.text(row)!r} is too far from the run"
        ) from None
    is_changing = (early_h != late_h).any(axis=0)
    # A stay that the change of the clocks turns backwards takes the other reading of its ends.
    is_back = is_changing & (early_h[1] <= early_h[0])
    first_h = np.where(is_back, np.minimum(early_h[0], late_h[0]), early_h[0])
    last_h = np.where(is_back, np.maximum(early_h[1], late_h[1]), early_h[1])
    return np.array([first_h, np.where(is_open, np.nan, last_h)]), is_changing
