"""Resample the chosen channels of several files onto the horizon's periods, conserving energy."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexmarket.base import Array, minutes
from flexmarket.errors import InputError
from flexmarket.readers.channels import Channel, SeriesFile
from flexmarket.readers.findings import Findings, abridged, all_at_once
from flexmarket.readers.flaws import passed_over
from flexmarket.readers.intervals import Axis, Intervals, Timeline, offset_advice, subject
from flexmarket.readers.limits import check_size
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.table import words

#: A home uses far less than this in one interval.
_MOST_KWH_A_ROW = 50.0

#: One channel of one site, from each file that holds some of it.
_Parts = list[tuple[Path, Intervals]]


@dataclass(frozen=True)
class ChannelSpec:
    """What a channel holds. `factor` turns its unit into kW, kWh or EUR/kWh."""

    site: str | None
    quantity: str
    unit: str
    factor: float
    is_energy: bool = False
    #: None where nobody has said so, and the values must not look it.
    is_cumulative: bool | None = False
    #: What is added after the factor, for a temperature.
    offset: float = 0.0


class Resampler:
    """Collects the channels of several files, and resamples them onto the periods."""

    def __init__(self, source: Source[SeriesSettings]) -> None:
        self.axis = Axis(source)
        self._parts: dict[tuple[str | None, str, str], _Parts] = {}
        self._spans_s: list[float] = []
        self._found = Findings()

    def add(
        self, file: SeriesFile, specs: Mapping[Channel, ChannelSpec], joined: bool = False
    ) -> None:
        """With `joined`, a quantity is one series whatever its heading, in place of their sum."""
        channels, source = list(specs), self.axis.source
        check_size(file.path, len({m.site for m in specs.values()}), len(self.axis.starts_s))
        timeline = Timeline(file, channels, self.axis)
        for channel, values in zip(channels, file.values(channels, source), strict=True):
            spec = specs[channel]
            scaled = values * spec.factor + spec.offset
            with self._found.collecting():
                if spec.is_cumulative is None and _looks_cumulative(channel, scaled):
                    raise file.error(
                        f"{channel.label!r} only ever rises, like a meter's reading; "
                        f"set {source.key}.cumulative to true or false"
                    )
                if spec.is_cumulative:
                    intervals = timeline.of_readings(channel, scaled)
                else:
                    intervals = timeline.of_values(channel, scaled, spec.is_energy)
                key = (spec.site, spec.quantity, spec.quantity if joined else channel.label)
                self._parts.setdefault(key, []).append((file.path, intervals))
            self._spans_s += [channel.times.wall_s.min(), channel.times.wall_s.max()]
        source.findings.warnings += passed_over(file.path, timeline.unreadable)
        self._found.notes.append(_note(file, specs, timeline))

    def rates(self) -> dict[str | None, dict[str, Array]]:
        """Return the mean power or price of each period, by site and quantity. Channels add up."""
        source = self.axis.source
        source.findings.notes += abridged(self._found.notes)
        found: dict[str | None, dict[str, Array]] = {}
        filled, spellings = 0, defaultdict[str, set[str | None]](set)
        for site, _, _ in self._parts:
            spellings[words(site or "")].add(site)
        with all_at_once() as findings:
            findings.problems += self._found.problems
            self._refuse_other_dates()
            for (site, quantity, label), parts in self._parts.items():
                with findings.collecting():
                    twins = spellings[words(site or "")] - {site}
                    twin = min(map(str, twins), default=None)
                    rates, gaps = _mean_rates(parts, site, label, self.axis, twin)
                    own, filled = found.setdefault(site, {}), filled + gaps
                    own[quantity] = own.get(quantity, 0.0) + rates
        if filled:
            fill = source.settings.fill
            source.warn(f'{source.key}: fill = "{fill}" made up {filled:,} of the values.')
        return found

    def _refuse_other_dates(self) -> None:
        (first_s, last_s), key = self.axis.span_s, self.axis.source.key
        parts = [part for parts in self._parts.values() for part in parts]
        if parts and not any(((p.end_s > first_s) & (p.start_s < last_s)).any() for _, p in parts):
            date = self.axis.source.settings.date or self.axis.source.horizon.date
            start = self.axis.source.horizon.start
            since = f" from {start}" if minutes(start) else ""
            first, last = (
                dt.datetime.fromtimestamp(s, dt.UTC).date()
                for s in np.percentile(self._spans_s, [0, 100])
            )
            raise InputError(
                f"{parts[0][0]}: no row lies on {date}{since}; the data runs from {first} to "
                f"{last}. Change horizon.date, or set {key}.date to lay another day on it"
            )


def _looks_cumulative(channel: Channel, values: Array) -> bool:
    values = values[np.argsort(channel.times.wall_s, kind="stable")]
    values = values[np.isfinite(values)]
    rises = np.diff(values)
    is_rising = len(rises) > 20 and rises.min() >= 0 and rises.any()
    return bool(is_rising and values[-1] > _MOST_KWH_A_ROW)


def _note(file: SeriesFile, specs: Mapping[Channel, ChannelSpec], timeline: Timeline) -> str:
    used = {channel.label: spec for channel, spec in specs.items()}
    read = [
        f"{m.quantity} from {label!r} in {m.unit}{', counting up' * bool(m.is_cumulative)}"
        for label, m in used.items()
    ]
    vendor = f"{file.vendor}, " if file.vendor else ""
    lines = [f"{file.path}:", f"{vendor}{file.table.sheet}", str(timeline), *_few(read)]
    if ignored := [repr(label) for label in (*file.labels, *file.left_out) if label not in used]:
        lines.append(f"ignored: {', '.join(ignored)}")
    return "\n  ".join(lines)


def _few(items: list[str]) -> list[str]:
    return [*items[:6], f"and {len(items) - 6:,} more"] if items[6:] else items


def _mean_rates(
    parts: _Parts, site: str | None, label: str, axis: Axis, twin: str | None
) -> tuple[Array, int]:
    """The mean rate in each period, and how many periods were filled in.

    `twin` is a site whose name differs only in case, accents or signs.
    """
    whole, paths = _joined(parts)
    starts_s, place = np.unique(axis.starts_s, return_inverse=True)
    length_s = axis.source.horizon.period.total_seconds()
    _refuse_overlaps(site, axis, whole, paths)

    cuts_s = np.unique(np.concatenate([starts_s, starts_s + length_s, whole.start_s, whole.end_s]))
    middle_s = (cuts_s[:-1] + cuts_s[1:]) / 2
    period = np.searchsorted(starts_s, middle_s) - 1
    inside = (period >= 0) & (middle_s < starts_s[period] + length_s)
    middle_s, period, share = middle_s[inside], period[inside], np.diff(cuts_s)[inside] / length_s
    row = np.searchsorted(whole.start_s, middle_s) - 1
    has_row = (row >= 0) & (middle_s < np.append(whole.end_s, 0)[row])
    rate = np.where(has_row, np.append(whole.rate, np.nan)[row], np.nan)
    is_empty = ~np.isfinite(rate)
    is_gap = is_empty | (np.append(whole.is_too_long, 0)[row] > 0)
    gaps, fill = np.unique(period[is_gap]), axis.source.settings.fill
    if gaps.size and (fill is None or is_empty.all()):
        first = int(is_gap.argmax())
        index = row[first]
        where = f"{paths[index]}, line {whole.lines[index]}" if has_row[first] else parts[0][0]
        time = axis.format_time(cuts_s[:-1][inside][first])
        advice = "" if is_empty.all() else _advice(axis, gaps.tolist())
        if twin:
            advice = f"; if {twin!r} is the same site, spell both alike{advice}"
        raise InputError(
            f"{where}: no value of {label} for {subject(site, time)} ({gaps.size} of "
            f"{len(starts_s)} periods lack one){advice}"
        )
    if gaps.size:
        rate[is_empty] = _filled(whole, middle_s[is_empty], str(fill))
    return np.bincount(period, rate * share)[place].astype(float), gaps.size


def _joined(parts: _Parts) -> tuple[Intervals, list[Path]]:
    if len(parts) == 1:
        ((path, only),) = parts
        return only, [path] * len(only.start_s)
    paths = [path for path, part in parts for _ in part.start_s]
    fields = zip(*(vars(part).values() for _, part in parts), strict=True)
    columns = [np.concatenate(each) for each in fields]
    order = np.argsort(columns[0], kind="stable")
    return Intervals(*(column[order] for column in columns)), [paths[index] for index in order]


def _refuse_overlaps(site: str | None, axis: Axis, whole: Intervals, paths: list[Path]) -> None:
    first_s, last_s = axis.span_s
    later_s = whole.start_s[1:]
    overlaps = (later_s < whole.end_s[:-1]) & (later_s < last_s) & (whole.end_s[:-1] > first_s)
    for row in np.flatnonzero(overlaps)[:1] + 1:
        raise InputError(
            f"{paths[row]}, line {whole.lines[row]}: the row for "
            f"{subject(site, axis.format_time(whole.start_s[row]))} overlaps that of "
            f"{paths[row - 1].name}, line {whole.lines[row - 1]}, which lasts "
            f"{(whole.end_s[row - 1] - whole.start_s[row - 1]) / 60:g} minutes"
        )


def _advice(axis: Axis, gaps: list[int]) -> str:
    key = axis.source.key
    settings, advice = axis.source.settings, ""
    time = dt.datetime.fromtimestamp(axis.starts_s[gaps[0]], axis.source.horizon.zone)
    if time.fold and not (settings.timezone or settings.date):  # the hour that the clocks repeat
        advice = offset_advice(key, (time.utcoffset() or dt.timedelta()).total_seconds())
    elif gaps[-1] - gaps[0] == len(gaps) - 1 and (
        gaps[0] == 0 or gaps[-1] == len(axis.starts_s) - 1
    ):
        advice = f"; if the times are shifted, see {key}.timezone, {key}.date and {key}.stamped"
    zero = '"zero", ' * settings.has_sites  # no likely price or temperature
    other = "if values are missing" if advice else "to fill gaps"
    return f'{advice}; {other}, set {key}.fill to {zero}"previous" or "linear"'


def _filled(whole: Intervals, times_s: Array, fill: str) -> Array:
    """Fill the gaps at `times_s`. The first and the last value extend outwards."""
    known = np.isfinite(whole.rate)
    middle_s, rate = (whole.start_s[known] + whole.end_s[known]) / 2, whole.rate[known]
    if fill == "linear":
        return np.interp(times_s, middle_s, rate)
    if fill == "previous":
        return rate[np.maximum(np.searchsorted(middle_s, times_s) - 1, 0)]
    return np.zeros(len(times_s))
