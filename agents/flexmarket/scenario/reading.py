"""Reading the files of a scenario. What cannot be read for certain is refused, with its line."""

import csv
import datetime as dt
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.scenario.horizon import Horizon
from flexmarket.scenario.problems import did_you_mean, hint_or_choices
from flexmarket.scenario.profiles import Profiles


@dataclass(frozen=True, slots=True)
class Row:
    """One line of a table: its cells by column, and where it stands."""

    path: Path
    line: int
    cells: dict[str, str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def text(self, column: str) -> str:
        if not self.cells[column]:
            raise self.refuse(f"{column} is empty")
        return self.cells[column]

    def number(self, column: str, minimum: float = -math.inf) -> float:
        text = self.text(column)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refuse(f"{column} should be a finite number, not {text!r}")
        if value < minimum:
            raise self.refuse(f"{column} should be at least {minimum:g}, not {text}")
        return value


def read_text(path: Path) -> str:
    """The text of a UTF-8 file, with or without a byte order mark."""
    try:
        return path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save it as UTF-8") from None


def read_profiles(path: Path, horizon: Horizon) -> Profiles:
    """Read `timestamp,site,load_kwh,pv_kwh`. Sites keep the order in which they first appear."""
    series = _read_series(path, horizon, ("load_kwh", "pv_kwh"), by="site", minimum=0)
    load_kwh, pv_kwh = np.stack(list(series.values()), axis=1)
    return Profiles(tuple(series), load_kwh, pv_kwh)


def read_prices(path: Path, horizon: Horizon) -> tuple[Array, Array]:
    """Read `timestamp,buy_eur_kwh,sell_eur_kwh`."""
    ((buy, sell),) = _read_series(path, horizon, ("buy_eur_kwh", "sell_eur_kwh")).values()
    return buy, sell


def read_sites(path: Path, names: Sequence[str], settings: Sequence[str]) -> dict[str, Row]:
    """The row of each site that has one. Its columns are `site` and any of `settings`."""
    known = set(names)
    rows: dict[str, Row] = {}
    for row in _read_rows(path, ("site",), optional=settings):
        name = row.text("site")
        if name not in known:
            raise row.refuse(f"site {name!r} has no profile{did_you_mean(name, known)}")
        if name in rows:
            raise row.refuse(f"site {name!r} is already on line {rows[name].line}")
        rows[name] = row
    return rows


def _read_rows(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Row]:
    lines = _read_lines(path)
    line, header = next(lines, (0, []))
    if not header:
        raise InputError(f"{path}: the file is empty; it needs the columns {','.join(required)}")
    if cause := _header_fault(header, required, optional):
        raise InputError(f"{path}, line {line}: {cause}")
    for line, cells in lines:
        if len(cells) != len(header):
            cause = f"{len(cells)} cells under a header of {len(header)}"
            raise InputError(f"{path}, line {line}: {cause}")
        yield Row(path, line, dict(zip(header, cells, strict=True)))


def _read_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the trimmed cells of each line that holds anything."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), strict=True)
    try:
        for raw in reader:
            if any(cells := [cell.strip() for cell in raw]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not valid CSV: {error}") from None


def _header_fault(header: list[str], required: Sequence[str], optional: Sequence[str]) -> str:
    if len(header) == 1 and any(mark in header[0] for mark in ";\t"):
        return "the columns should be separated by commas"
    allowed = [*required, *optional]
    for column in header:
        if column not in allowed:
            return f"unknown column {column!r}{hint_or_choices(column, allowed)}"
        if header.count(column) > 1:
            return f"column {column!r} appears twice"
    missing = [column for column in required if column not in header]
    return f"column {missing[0]!r} is missing" if missing else ""


def _read_series(
    path: Path,
    horizon: Horizon,
    columns: Sequence[str],
    by: str | None = None,
    minimum: float = -math.inf,
) -> dict[str, Array]:
    """For each name in the column `by`, an array of columns × periods with no gap or repeat."""
    period_of = cache(partial(_period_of, horizon=horizon))
    found: dict[str, dict[int, tuple[float, ...]]] = {}
    for row in _read_rows(path, ("timestamp", *([by] if by else []), *columns)):
        name, stamp = row.text(by) if by else "", row.text("timestamp")
        periods = found.setdefault(name, {})
        try:
            period = period_of(stamp)
        except ValueError as error:
            raise row.refuse(f"timestamp {stamp!r} {error}") from None
        if period in periods:
            raise row.refuse(f"a second row for {_subject(name, stamp)}")
        if period is not None:
            periods[period] = tuple(row.number(column, minimum) for column in columns)
    _refuse_gaps(path, horizon, found)
    return {name: np.array([rows[t] for t in sorted(rows)]).T for name, rows in found.items()}


def _period_of(stamp: str, horizon: Horizon) -> int | None:
    """The period that starts at an ISO 8601 time; None outside the horizon."""
    try:
        time = dt.datetime.fromisoformat(stamp)
    except ValueError:
        raise ValueError(f"should be written like {horizon.date}T20:00+02:00") from None
    if time.tzinfo is None:
        if not 0 <= (time.date() - horizon.date).days < horizon.days:
            return None
        time = time.replace(tzinfo=horizon.zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise ValueError(f"needs a UTC offset, as the clocks change then in {horizon.timezone}")
    elapsed = time - horizon.start
    if not dt.timedelta(0) <= elapsed < horizon.end - horizon.start:
        return None
    period, rest = divmod(elapsed, horizon.period)
    if rest:
        raise ValueError(
            f"is not the start of a period: horizon.period_minutes is {horizon.period_minutes}"
        )
    return period


def _refuse_gaps(
    path: Path, horizon: Horizon, found: dict[str, dict[int, tuple[float, ...]]]
) -> None:
    if not any(found.values()):
        raise InputError(
            f"{path}: no row lies on {horizon.date} in {horizon.timezone}; "
            "check horizon.date and horizon.timezone"
        )
    starts = horizon.timestamps()
    whole = "day's" if horizon.days == 1 else f"{horizon.days} days'"
    for name, periods in found.items():
        if missing := [period for period in range(len(starts)) if period not in periods]:
            first = starts[missing[0]].isoformat(timespec="minutes")
            raise InputError(
                f"{path}: no row for {_subject(name, first)} ({len(missing)} of the {whole} "
                f"{len(starts)} periods of {horizon.period_minutes} minutes missing)"
            )


def _subject(site: str, stamp: str) -> str:
    return f"site {site!r} at {stamp}" if site else stamp
