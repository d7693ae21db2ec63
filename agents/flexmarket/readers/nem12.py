"""NEM12, the Australian market's file of interval meter data, as an ordinary table.

A 200 record opens a channel of a connection point (NMI), a 300 record holds one day of it, and
400 records give the quality of parts of that day. Times are UTC+10 all year.
"""

import datetime as dt
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flexmarket.base import DAY_MINUTES, Array
from flexmarket.errors import InputError
from flexmarket.readers.flaws import FlawedRowsError, SoundRows, passed_over
from flexmarket.readers.settings import FileSettings, Source
from flexmarket.readers.window import MARGIN_H, days_near

_ZONE = dt.timezone(dt.timedelta(hours=10))
_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
#: The first letter of a channel's suffix: drawn from the grid, and fed into it.
_FLOWS = "EB"
#: A check meter repeats the main one.
_CHECK_METERS = "FC"
#: The quality flags that are warned of. V is left where no 400 record says more.
_DOUBTS = {
    "E": "estimated, not measured",
    "S": "substituted, not measured",
    "F": "substituted, not measured",
    "V": "of a quality that no 400 record states",
}


@dataclass
class _MeterDay:
    line: int
    energy_kwh: Array
    quality: list[str]
    updated: str
    #: All the suffixes that the NMI has on that day, by the 200 record.
    configuration: frozenset[str] = frozenset()
    #: The line of an earlier record of that day and update, with other values.
    rival: int | None = None

    def mark(self, first: int, last: int, flag: str) -> None:
        """Set the quality of some intervals, which are numbered from 1."""
        if not 1 <= first <= last <= len(self.quality):
            raise ValueError(f"the day has no intervals {first} to {last}")
        self.quality[first - 1 : last] = [flag] * (last - first + 1)


@dataclass
class _Stream:
    """One channel of one NMI: its days near the horizon, and all the dates that it has."""

    days: dict[dt.date, _MeterDay] = field(default_factory=dict)
    first: dt.date = dt.date.max
    last: dt.date = dt.date.min

    def add(self, date: dt.date, line: int, day: _MeterDay | None) -> None:
        """Take a 300 record, with its day if that is near. Of two, the later update counts."""
        if day is None:
            if not self.days:  # so that a meter with other dates only is not overlooked
                self.days[date] = _MeterDay(line, np.zeros(24), ["N"] * 24, "")
        elif day.updated >= (old := self.days.get(date, day)).updated:
            is_same = np.array_equal(day.energy_kwh, old.energy_kwh, equal_nan=True)
            day.rival = old.line if day.updated == old.updated and not is_same else None
            self.days[date] = day
        self.first, self.last = min(self.first, date), max(self.last, date)


def is_nem(head: Sequence[tuple[int, list[str]]]) -> bool:
    starts = [[cell.strip().upper() for cell in row[:2]] for _, row in head[:2]]
    has_header = starts[:1] in ([["100", "NEM12"]], [["100", "NEM13"]])
    return has_header or [start[0] for start in starts] == ["200", "300"]


def nem12_rows(
    path: Path, rows: Iterable[tuple[int, list[str]]], source: Source[FileSettings]
) -> Iterator[tuple[int, list[str]]]:
    """Yield a header, then each NMI's import and export by interval, its channels added up."""
    is_local = source.horizon.timezone.startswith("Australia/")
    zone = source.horizon.zone if is_local else _ZONE  # for `date`'s wall clock
    meters, flags = _meters(path, rows, source), Counter[str | None]()
    if not any(stream.days for streams in meters.values() for stream in streams.values()):
        raise InputError(f"{path}: has no 300 record of an import (E) or export (B) channel")
    run, fill = days_near(source, 0, _ZONE), getattr(source.settings, "fill", None)
    yield 0, ["timestamp", "site", "import (kWh)", "export (kWh)"]
    for nmi, streams in meters.items():
        for date in sorted({date for stream in streams.values() for date in stream.days}):
            days = [stream.days[date] for stream in streams.values() if date in stream.days]
            count = math.gcd(*(len(day.quality) for day in days))
            # On the day of an exchange, each meter has null data for the other's hours.
            is_exchanged = len({day.configuration for day in days}) > 1
            fills_zero = fill == "zero" or (fill is not None and is_exchanged)
            flows_kwh, zeros = _flows_kwh(streams, date, count, fills_zero)
            if date.toordinal() in run:
                flags.update(_DOUBTS.get(flag) for day in days for flag in day.quality)
                flags["missing beside another channel's, and count as zero"] += zeros
                source.findings.warnings += _oddities(path, nmi, streams, date)
            line, step = min(day.line for day in days), dt.timedelta(days=1) / flows_kwh.shape[1]
            for index, energies_kwh in enumerate(flows_kwh.T.round(9).tolist()):
                start = (dt.datetime.combine(date, dt.time(), _ZONE) + index * step).astimezone(
                    zone
                )
                cells = ("" if math.isnan(kwh) else str(kwh) for kwh in energies_kwh)
                yield line, [f"{start.isoformat()} - {start + step:%H:%M}", nmi, *cells]
    source.findings.warnings += [
        f"{path.name}: {count:,} of the values on the run's days are {flag}."
        for flag, count in flags.items()
        if flag and count
    ]


def _oddities(path: Path, nmi: str, streams: dict[str, _Stream], date: dt.date) -> Iterator[str]:
    for suffix, stream in streams.items():
        if not stream.first <= date <= stream.last:
            yield (
                f"{path.name}: {suffix} of {nmi} runs only from {stream.first} to {stream.last}, "
                f"and has no values on {date}."
            )
        elif (day := stream.days.get(date)) and day.rival:
            yield (
                f"{path.name}, line {day.line}: was taken in place of line {day.rival}, which has "
                f"other values of {suffix} for the same day and update."
            )
    for suffix in sorted(_configuration(streams, date) - streams.keys()):
        if suffix[0] in _FLOWS:
            yield f"{path.name}: {nmi} has a channel {suffix} on {date}, which the file lacks."


def _configuration(streams: dict[str, _Stream], date: dt.date) -> frozenset[str]:
    """The suffixes that an NMI has on a day; empty unless all its 200 records agree."""
    stated = {stream.days[date].configuration for stream in streams.values() if date in stream.days}
    return stated.pop() if len(stated) == 1 else frozenset()


def _flows_kwh(
    streams: dict[str, _Stream], date: dt.date, count: int, fills_zero: bool
) -> tuple[Array, int]:
    """A day's import and export in `count` intervals; NaN where a channel lacks a value.

    A channel counts as zero before its first day and after its last; the main one only if another
    has replaced it. With `fills_zero`, so does a gap beside a value, and those are counted.
    """
    imports = {suffix for suffix in _configuration(streams, date) if suffix[0] == "E"}
    parts_kwh: dict[str, list[Array]] = {flow: [] for flow in _FLOWS}
    for suffix, stream in streams.items():
        if day := stream.days.get(date):
            known_kwh = np.where(np.array(day.quality) == "N", np.nan, day.energy_kwh)
            parts_kwh[suffix[0]].append(known_kwh.reshape(count, -1).sum(axis=1))
        elif stream.first < date < stream.last or (suffix == "E1" and "E1" in (imports or {"E1"})):
            parts_kwh[suffix[0]].append(np.full(count, np.nan))
    flows_kwh, zeros = [], 0
    for parts in parts_kwh.values():
        own_kwh = np.reshape(parts, (-1, count))
        is_zero = np.isnan(own_kwh) & np.isfinite(own_kwh).any(axis=0) & fills_zero
        flows_kwh.append(np.where(is_zero, 0, own_kwh).sum(axis=0))
        zeros += int(is_zero.sum())
    return np.array(flows_kwh), zeros


def _meters(
    path: Path, rows: Iterable[tuple[int, list[str]]], source: Source[FileSettings]
) -> dict[str, dict[str, _Stream]]:
    """The import and export channels of each NMI, by suffix."""
    meters, ignored, near = dict[str, dict[str, _Stream]](), dict[str, _Stream](), days_near(source)
    stream, day, count, factor, suffixes = None, None, 0, 1.0, frozenset[str]()
    undated, lines, walls_s = dict[int, str](), array("d"), array("d")
    for line, cells in rows:
        row = [cell.strip() for cell in cells]
        try:
            if row[0] == "200":
                (count, factor), day = _channel(row), None
                suffixes = frozenset(re.findall(r"[A-Z]\w", row[2].upper()))
                streams = meters.setdefault(row[1], {}) if factor else ignored
                stream = streams.setdefault(row[4].upper(), _Stream())
            elif row[0] == "300" and stream and factor:
                if (date := _date(row[1])) is None:
                    day, undated[line] = None, f"not valid NEM12: {row[1]!r} is no date"
                    continue
                day = _day(line, row, count, factor, suffixes) if date.toordinal() in near else None
                stream.add(date, line, day)
                lines.append(line)
                walls_s.append((date - dt.date(1970, 1, 1)).total_seconds())
            elif row[0] == "400" and day:
                day.mark(int(row[1]), int(row[2]), row[3][0].upper())
            elif row[0] == "250":
                raise ValueError("it is NEM13, which holds no intervals; ask for NEM12")
            elif row[0] == "300" and not stream:
                raise ValueError("a 300 record comes before any 200 record")
        except (ValueError, IndexError) as error:
            cause = f"the {row[0]} record is too short" if isinstance(error, IndexError) else error
            raise InputError(f"{path}, line {line}: not valid NEM12: {cause}") from None
    sound = SoundRows(np.array(lines), np.array(walls_s), days_near(source, MARGIN_H, _ZONE))
    if causes := {line: cause for line, cause in undated.items() if not sound.is_far(line)}:
        raise FlawedRowsError(path, causes)
    source.findings.warnings += passed_over(path, undated)
    used = dict.fromkeys(suffix for streams in meters.values() for suffix in streams)
    source.findings.notes.append(
        f"{path}:\n  NEM12 in UTC+10, with the channels {', '.join(used)}"
        + f"\n  ignored: {', '.join(ignored)}" * bool(ignored)
    )
    return meters


def _channel(row: list[str]) -> tuple[int, float]:
    """A 200 record's intervals a day, and its unit's factor to kWh: zero if it is of no use."""
    suffix, unit, minutes = row[4].upper(), row[7].lower(), int(row[8])
    if not 0 < minutes <= 60 or 60 % minutes:
        raise ValueError(f"an interval cannot last {minutes} minutes")
    factor = _KWH.get(unit) or _KWH.get(f"{unit}h", 0.0) * minutes / 60
    if suffix[0] in _FLOWS and not factor:
        raise ValueError(f"channel {suffix} is in {row[7]!r}, not in Wh, kWh or MWh")
    if factor and suffix[0] not in _FLOWS + _CHECK_METERS:
        raise ValueError(f"channel {suffix} holds energy, but is neither import (E) nor export (B)")
    return DAY_MINUTES // minutes, factor * (suffix[0] in _FLOWS)


def _date(text: str) -> dt.date | None:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        return None


def _day(
    line: int, row: list[str], count: int, factor: float, suffixes: frozenset[str]
) -> _MeterDay:
    flags = (i for i, cell in enumerate(row) if cell[:1].isalpha())
    if (end := next(flags, len(row))) != count + 2:
        raise ValueError(f"{end - 2} values come before the quality flag, not {count}")
    quality, _, _, updated, *_ = [*row[end:], "", "", "", ""]
    energy_kwh = np.array([float(cell or "nan") for cell in row[2:end]]) * factor
    return _MeterDay(line, energy_kwh, [quality[:1].upper() or "A"] * count, updated, suffixes)
