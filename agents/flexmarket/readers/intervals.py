"""A channel's rows as intervals on the horizon's time axis."""

import datetime as dt
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.readers.channels import Channel, SeriesFile
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.table import NO_NUMBER, Indices
from flexmarket.readers.times import UNREADABLE, Times

HOUR_S = 3600
#: Rows further than this from the horizon are of no use, even to fill a gap.
_NEAR_S = 8 * 24 * HOUR_S
#: Rows within this share of a step of their place follow each other without a gap.
_JITTER = 0.2
#: So many equal distances in a row are a step of the file, and no gaps.
_RUN = 8


@dataclass(frozen=True)
class Axis:
    """The periods in seconds since 1970: in UTC or, for data of another date, by the wall clock."""

    source: Source[SeriesSettings]

    @property
    def by_wall_clock(self) -> bool:
        return self.source.settings.date is not None

    @cached_property
    def starts_s(self) -> Array:
        stamps, date = self.source.horizon.timestamps(), self.source.settings.date
        if date is not None:
            stamps = stamps.tz_localize(None) + (date - self.source.horizon.date)
        return _seconds(stamps)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        return self.starts_s.min(), self.starts_s.max() + self.source.horizon.period.total_seconds()

    def format_time(self, time_s: float) -> str:
        if self.by_wall_clock:
            return f"{dt.datetime.fromtimestamp(time_s, dt.UTC):%Y-%m-%d %H:%M}"
        return dt.datetime.fromtimestamp(time_s, self.source.horizon.zone).isoformat(" ", "minutes")


@dataclass(frozen=True)
class Intervals:
    """A channel's rows in order of time. `rate` is the value per hour; NaN for an empty cell."""

    start_s: Array
    end_s: Array
    rate: Array
    lines: Indices
    #: Whether the value is known only for a stretch that is too long to count as data.
    is_too_long: Array


class Timeline:
    """Converts the timestamps of one file to intervals on the axis."""

    def __init__(self, file: SeriesFile, channels: list[Channel], axis: Axis) -> None:
        self._file, self._axis, self._key = file, axis, axis.source.key
        settings = axis.source.settings
        self._stated_zone = settings.stated_zone
        self._zone = self._stated_zone or file.zone or axis.source.horizon.zone
        self._is_at_end = settings.stamped == "end" if settings.stamped else file.is_stamped_at_end
        self._offsets = cache(self._offsets_s)
        self.step_s = self._step_s(channels)
        self._lengths_s: dict[int, Array] = {}
        #: Why each row was left out that has a date outside the horizon, but no time of day.
        self.unreadable: dict[int, str] = {}

    def __str__(self) -> str:
        side = "end" if self._is_at_end else "start"
        zone = f", in {self._zone}" if np.isnan(self._file.channels[0].times.offset_s).any() else ""
        return f"rows of {self.step_s / 60:g} minutes, stamped at the {side}{zone}"

    def of_values(self, channel: Channel, values: Array, is_energy: bool) -> Intervals:
        """Convert rows that each hold an interval's energy, or its mean power or price."""
        is_held = self._file.vendor == "Home Assistant" and not is_energy  # it logs only changes
        if self.step_s > 1.02 * HOUR_S and not is_held:
            raise self._file.error(
                f"its rows are {self.step_s / 60:g} minutes apart; at most 60 will do"
            )
        length_s = np.where(
            channel.times.length_s > 0, channel.times.length_s, self._lengths(channel.times)
        )
        rows, start_s = self._placed(channel, values, length_s * (self._is_at_end and not is_held))
        length_s = length_s[rows]
        if not is_held:
            self._refuse_longer_step(channel, values[rows], start_s)
        elif rows.size:  # the last value holds for as long as the file goes on
            last_s = max(each.times.wall_s.max() for each in self._file.channels)
            length_s[:-1] = np.diff(start_s)
            length_s[-1] += last_s - channel.times.wall_s[rows[-1]]
        rate = values[rows] * (HOUR_S / length_s if is_energy else 1)
        lines = self._file.table.lines[channel.rows[rows]]
        return Intervals(start_s, start_s + length_s, rate, lines, np.zeros(len(rows)))

    def _lengths(self, times: Times) -> Array:
        if id(times) not in self._lengths_s:
            self._lengths_s[id(times)] = _row_lengths_s(times.wall_s, self.step_s, self._is_at_end)
        return self._lengths_s[id(times)]

    def _refuse_longer_step(self, channel: Channel, values: Array, start_s: Array) -> None:
        """Refuse a column that has a value only in every nth row: to fill it would be wrong."""
        if self._axis.source.settings.fill or 2 * np.isnan(values).sum() < len(values):
            return
        apart_s = np.diff(start_s[np.isfinite(values)])
        if len(apart_s) > 8 and apart_s.min() > 1.5 * self.step_s:
            raise self._file.error(
                f"{channel.label!r} has a value only every "
                f"{apart_s.min() / 60:g} minutes, in rows of {self.step_s / 60:g}; name another "
                f"column in {self._key}.columns, or take its rows with {self._key}.rows"
            )

    def of_readings(self, channel: Channel, values: Array) -> Intervals:
        """Convert a cumulative meter's readings. Glitches are passed over.

        The interval of a reset is left unknown, but in Home Assistant's log of every change.
        """
        rows, time_s = self._placed(channel, values, 0)
        rows, time_s = rows[np.isfinite(values[rows])], time_s[np.isfinite(values[rows])]
        sound, (first_s, last_s) = _sound_readings(values[rows]), self._axis.span_s
        odd = rows[~sound & (time_s >= first_s) & (time_s <= last_s)]
        self._warn(channel, odd, "readings out of line were passed over")
        rows, time_s = rows[sound], time_s[sound]
        rise, length_s = np.diff(values[rows]).round(9), np.diff(time_s)
        if self._file.vendor == "Home Assistant" and self._axis.source.settings.fill is None:
            is_reset = _restarts(values[rows])
            rise[is_reset] = values[rows[1:]][is_reset]
            odd = rows[1:][is_reset & (time_s[1:] > first_s) & (time_s[:-1] < last_s)]
            self._warn(channel, odd, "resets lose what was counted since the reading before")
        rate = np.where(rise < 0, np.nan, rise * HOUR_S / np.maximum(length_s, 1))
        is_too_long = (length_s > 1.1 * HOUR_S) & (rise > 0)
        lines = self._file.table.lines[channel.rows[rows[1:]]]
        return Intervals(time_s[:-1], time_s[1:], rate, lines, is_too_long.astype(float))

    def _warn(self, channel: Channel, rows: Indices, what: str) -> None:
        if rows.size:
            line = self._file.table.lines[channel.rows[rows[0]]]
            self._axis.source.warn(
                f"{self._file.path.name}, line {line}: in {channel.label!r}, {what} ({rows.size})."
            )

    def _placed(
        self, channel: Channel, values: Array, shift_s: Array | float
    ) -> tuple[Indices, Array]:
        """The rows near the horizon in order of time, one for each time, and those times."""
        first_s, last_s = self._axis.span_s
        wall_s = channel.times.wall_s - shift_s
        is_bad = channel.times.length_s == UNREADABLE
        first, last = (self._axis.format_time(time_s)[:10] for time_s in (first_s, last_s - 1))
        for row in np.flatnonzero(is_bad).tolist():
            cause = f"this is no date and time; correct it, or set {self._key}.time_format"
            if first <= str(np.datetime64(int(channel.times.wall_s[row]), "s"))[:10] <= last:
                raise self._refuse(channel, row, cause)
            self.unreadable[int(self._file.table.lines[channel.rows[row]])] = cause
        rows = np.flatnonzero((wall_s > first_s - _NEAR_S) & (wall_s < last_s + _NEAR_S) & ~is_bad)
        time_s = self._times_s(channel, values, rows, wall_s[rows])
        order = np.argsort(time_s, kind="stable")[: np.isfinite(time_s).sum()]
        rows, time_s = rows[order], time_s[order]
        matters = (time_s > first_s - self.step_s) & (time_s < last_s)
        for row in rows[matters & (values[rows] == NO_NUMBER)][:1]:
            text = channel.column.text(channel.rows[row])
            raise self._refuse(
                channel, row, f"{channel.label} should be a finite number, not {text!r}"
            )
        repeats = np.diff(time_s, prepend=-np.inf) == 0
        settings = self._axis.source.settings
        # Home Assistant may log several changes within a second.
        keep = settings.duplicates or ("last" if self._file.vendor == "Home Assistant" else None)
        for index in np.flatnonzero(repeats & matters & (keep is None))[:1]:
            cause = (
                f"a second row for {subject(channel.site, self._axis.format_time(time_s[index]))}; "
            )
            differs = repeats & (values[rows] != np.roll(values[rows], 1))
            if 5 * differs.sum() < len(rows):
                cause += f'remove it, or set {self._key}.duplicates to "first" or "last"'
            else:
                cause += (
                    f"the rows hold several series, so take one with {self._key}.rows, or name "
                    f"the column that tells them apart in {self._key}.label_column"
                )
            if settings.has_sites and channel.site is None and 3 * repeats.sum() > len(rows):
                cause += f"; if the file holds several sites, set {self._key}.columns.site"
            raise self._refuse(channel, rows[index], cause)
        kept = ~np.roll(repeats, -1) if keep == "last" else ~repeats
        return rows[kept], time_s[kept]

    def _times_s(self, channel: Channel, values: Array, rows: Indices, wall_s: Array) -> Array:
        """Convert wall-clock times to the axis; NaN for a row that has no place there."""
        offset_s = channel.times.offset_s[rows]
        if (midnight_s := self._file.midnight_s) is not None:
            day_s = midnight_s[channel.rows[rows]]
            if (counted := np.isfinite(day_s)).any():
                offset_s[counted] = self._offsets(day_s[counted].tobytes())[0]
        is_naive = np.isnan(offset_s)
        if is_naive.any():
            clock_s = self._clock_s(wall_s[is_naive], channel.times.wall_s[rows[is_naive]])
            offset_s[is_naive] = self._local_offsets_s(channel, values, rows[is_naive], clock_s)
        utc_s = wall_s - offset_s
        if not self._axis.by_wall_clock:
            return utc_s
        if self._stated_zone or midnight_s is not None or not np.nan_to_num(offset_s).any():
            stamps = pd.to_datetime(utc_s[~is_naive], unit="s", utc=True).tz_convert(self._zone)
            wall_s[~is_naive] = _seconds(stamps.tz_localize(None))
        # Of an hour that the clocks repeat, the first pass is taken.
        order = np.lexsort((utc_s, wall_s))
        is_again = (np.diff(wall_s[order]) == 0) & (np.diff(utc_s[order]) > 0)
        wall_s[order[1:][is_again]] = np.nan
        return wall_s

    def _clock_s(self, starts_s: Array, stamps_s: Array) -> Array:
        """The times that tell the rows' UTC offsets: their starts, unless the interval that ends
        as the clocks change is stamped by the new clock.
        """
        at_start, at_stamp = (
            np.subtract(*self._offsets(s.tobytes())) for s in (starts_s, stamps_s)
        )
        is_forward = (at_start < 0).any() and not (at_stamp < 0).any()
        is_back = (pd.Index(stamps_s).duplicated() & (at_stamp > at_start) & (at_stamp > 0)).any()
        return stamps_s if is_forward or is_back else starts_s

    def _local_offsets_s(
        self, channel: Channel, values: Array, rows: Indices, wall_s: Array
    ) -> Array:
        """Return the UTC offsets of local times. Row order tells a repeated hour's passes apart."""
        early_s, late_s = self._offsets(wall_s.tobytes())
        offset_s, (first_s, last_s) = early_s.copy(), self._axis.span_s
        utc_s = wall_s - early_s
        matters = (utc_s >= first_s) & (utc_s < last_s) & (not self._axis.by_wall_clock)
        for index in np.flatnonzero((early_s < late_s) & matters & ~np.isnan(values[rows]))[:1]:
            raise self._refuse(
                channel,
                rows[index],
                f"the clocks skip this time in {self._zone}"
                + offset_advice(self._key, early_s[index]),
            )
        offset_s[early_s < late_s] = np.nan
        if (twice := np.flatnonzero(early_s > late_s)).size:
            way = 1 if wall_s[0] <= wall_s[-1] else -1
            is_second = pd.Index(wall_s[twice[::way]]).duplicated()[::way]
            offset_s[twice[is_second]] = late_s[twice[is_second]]
            if matters[twice].any() and (way * np.diff(np.delete(wall_s, twice)) < 0).any():
                cause = (
                    "needs a UTC offset: the clocks repeat this time, and the rows are not in order"
                )
                raise self._refuse(channel, rows[twice[0]], cause)
        return np.asarray(offset_s)

    def _offsets_s(self, wall_s: bytes) -> Array:
        """The zone's offsets before and after any change of the clocks at each time."""
        times = [
            dt.datetime.fromtimestamp(s, dt.UTC).replace(tzinfo=self._zone)
            for s in np.frombuffer(wall_s)
        ]
        offsets = [[time.replace(fold=fold).utcoffset() for time in times] for fold in (0, 1)]
        return np.array(offsets, dtype="timedelta64[s]").astype(float)

    def _step_s(self, channels: list[Channel]) -> float:
        """The commonest distance between a channel's rows around the horizon."""
        (first_s, last_s), distances = self._axis.span_s, []
        for times in {id(channel.times): channel.times for channel in channels}.values():
            wall_s = times.wall_s
            near_s = wall_s[(wall_s > first_s - 16 * HOUR_S) & (wall_s < last_s + 16 * HOUR_S)]
            distances.append(np.diff(np.unique(near_s if len(near_s) > 1 else wall_s)))
        all_s = np.concatenate([[], *distances])
        return _usual_step_s(all_s) if all_s.size else self._axis.source.horizon.period.seconds

    def _refuse(self, channel: Channel, row: int, cause: str) -> InputError:
        return self._file.table.refuse(channel.rows[row], cause)


def _seconds(stamps: pd.DatetimeIndex) -> Array:
    return stamps.as_unit("s").to_numpy(dtype="datetime64[s]").astype(float)


def offset_advice(key: str, standard_s: float) -> str:
    hours, rest_s = divmod(abs(int(standard_s)), HOUR_S)
    offset = f"{'-' if standard_s < 0 else '+'}{hours:02}:{rest_s // 60:02}"
    advice = f'set {key}.timezone to its offset, such as "{offset}"'
    return f"; if the file ignores daylight saving, {advice}"


def subject(site: str | None, time: str) -> str:
    return f"site {site!r} at {time}" if site else time


def _usual_step_s(distances_s: Array) -> float:
    """The commonest distance between rows or, if none is common, the median."""
    lengths_s, counts = np.unique(distances_s, return_counts=True)
    if 3 * counts.max() < counts.sum():
        return float(np.quantile(distances_s, 0.5, method="lower"))
    return float(lengths_s[counts.argmax()])


def _row_lengths_s(wall_s: Array, step_s: float, is_at_end: bool) -> Array:
    """The length of each row's interval. `step_s` holds where the rows show no other."""
    times_s, place = np.unique(-wall_s if is_at_end else wall_s, return_inverse=True)
    ahead_s = np.diff(times_s, append=np.inf)
    run = np.cumsum(np.diff(ahead_s, prepend=0) != 0)
    is_step = (np.bincount(run)[run] >= _RUN) & (ahead_s <= HOUR_S)
    steps_s = pd.Series(np.where(is_step, ahead_s, np.nan)).ffill().fillna(step_s).to_numpy()
    steps_s = np.where((ahead_s == step_s) & (steps_s > step_s), step_s, steps_s)
    return np.asarray(
        np.where(abs(ahead_s - steps_s) <= _JITTER * steps_s, ahead_s, steps_s)[place]
    )


def _sound_readings(readings: Array) -> NDArray[np.bool_]:
    """Mark all readings but a lone spike, and a dip from which the counter jumps back."""
    sound = np.ones(len(readings), bool)
    for top in np.flatnonzero(np.diff(readings).round(9) < 0):
        high, low = readings[top : top + 2]
        if not sound[top]:
            continue
        is_back = (readings[top + 2 : top + 3] >= high).any()
        if top and sound[top - 1] and 0 < readings[top - 1] <= low and not is_back:
            sound[top] = False
        elif (again := np.flatnonzero(readings[top + 1 :] >= high)).size:
            back = top + 1 + again[0]
            if back <= top + 2 or readings[back - 1] <= (high + low) / 2:
                sound[top + 1 : back] = False
    return sound


def _restarts(readings: Array) -> NDArray[np.bool_]:
    """Mark each interval in which the counter began again at zero."""
    rise, after = np.diff(readings).round(9), readings[1:]
    is_small = (after <= 2 * rise.max(initial=0)) & (after <= readings[:-1] / 2)
    return np.asarray((rise < 0) & (after >= 0) & is_small)
