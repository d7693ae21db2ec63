"""Windows and hourly values on the wall clock, as a scenario writes them."""

import datetime as dt
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from flexmarket.base import DAY_HOURS, DAY_MINUTES, Array, Clock, Settings, minutes
from flexmarket.readers.horizon import Calendar


def each_minute(horizon: Calendar, zone: dt.tzinfo | None) -> NDArray[np.int_]:
    """Return `Calendar.wall_minutes` for every minute, with one row for each period."""
    return np.add.outer(horizon.wall_minutes(zone), np.arange(horizon.period_minutes))


def by_period(
    given: float | tuple[float, ...], horizon: Calendar, key: str, zone: dt.tzinfo | None = None
) -> Array:
    """A value for each period, from one, one for each hour of the clock, or one for each period.

    The clock is that of `zone`, or else the scenario's. A period in two of its hours gets the mean.
    """
    values, periods = np.array(given, dtype=float), len(horizon.timestamps())
    if values.shape == (DAY_HOURS,):
        rows = values[each_minute(horizon, zone) // 60 % DAY_HOURS]
        return np.where(rows[:, 0] == rows[:, -1], rows[:, 0], rows.mean(axis=1))
    if values.shape not in ((), (periods,)):
        each = f" or {periods}, one for each period" if periods != DAY_HOURS else ""
        raise ValueError(f"{key}: has {len(values)} values; give 24 hourly ones{each}")
    return np.full(periods, values)


class Window(Settings):
    """A stretch of the wall clock, which may run through midnight."""

    start: Clock
    """The wall-clock time at which the window opens, such as `"20:00"`."""
    end: Clock
    """The time at which it closes, not included. If that is earlier, it is on the next day."""

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if minutes(self.start) == DAY_MINUTES:
            raise ValueError('start should be before "24:00"; a day starts at "00:00"')
        if minutes(self.start) == minutes(self.end) != 0:
            raise ValueError(
                f'start and end are both {self.end}; a whole day is "00:00" to "24:00"'
            )
        return self

    def __str__(self) -> str:
        return f"{self.start} to {self.end}"

    def on_day(self, day: int) -> tuple[int, int]:
        """When it opens on that day and then closes, in minutes from 00:00 on day 1."""
        start, end = minutes(self.start), minutes(self.end)
        opens = (day - 1) * DAY_MINUTES + start
        return opens, opens + ((end - start) % DAY_MINUTES or DAY_MINUTES)

    def periods_by_day(self, horizon: Calendar, days: range) -> dict[int, NDArray[np.bool_]]:
        """The periods inside it, for each of the `days` on which it opens and has any.

        Raises ValueError if it does not fit the periods, or has none at all.
        """
        if any(edge % horizon.period_minutes for edge in self.on_day(1)):
            raise ValueError(f"{self} cuts through a period of {horizon.period_minutes} minutes")
        clock, found = horizon.wall_minutes(), {}
        for day in days:
            opens, closes = self.on_day(day)
            if (inside := (opens <= clock) & (clock < closes)).any():
                found[day] = inside
        if found:
            return found
        first, end = horizon.wall_span()
        for day in days:
            opens, closes = self.on_day(day)
            if opens < end and closes > first:
                date = horizon.date + dt.timedelta(days=day - 1)
                raise ValueError(f"the clocks skip {self} on {date} in {horizon.timezone}")
        raise ValueError(
            f"{self} on day {days[-1]} is outside the run, which lasts from {horizon.start} on "
            f"day 1 to {horizon.start} on day {horizon.days + 1}"
        )
