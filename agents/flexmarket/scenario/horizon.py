"""The days that are planned, cut into periods."""

import datetime as dt
from typing import Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.scenario.problems import did_you_mean


def zone_named(name: str) -> ZoneInfo:
    """Raises ValueError, with the nearest name, if there is no such zone."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones())
        raise ValueError(f"unknown time zone {name!r}{hint}") from None


class Horizon(Settings):
    """The `[horizon]` table."""

    date: dt.date = Field(ge=dt.date(1900, 1, 1), le=dt.date(2200, 1, 1))
    """The first day, from midnight. A day has 23 or 25 hours when the clocks change."""
    days: int = Field(1, ge=1, le=366)
    """The number of days."""
    timezone: str
    """The IANA name of the zone whose wall clock the scenario uses, such as `Europe/Madrid`."""
    period_minutes: Literal[15, 30, 60] = 60
    """The length of one period."""

    @field_validator("timezone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        zone_named(name)
        return name

    @model_validator(mode="after")
    def _periods_fill_each_day(self) -> Self:
        for day in self.each_day():
            length = day.end - day.start
            if not length or length % self.period:
                raise ValueError(
                    f"{day.date} lasts {length / dt.timedelta(hours=1):g} hours in "
                    f"{self.timezone}, which periods of {self.period_minutes} minutes cannot fill"
                )
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def period(self) -> dt.timedelta:
        return dt.timedelta(minutes=self.period_minutes)

    @property
    def period_hours(self) -> float:
        return self.period_minutes / 60

    @property
    def start(self) -> dt.datetime:
        """The first instant, in UTC."""
        return self._midnight(self.date)

    @property
    def end(self) -> dt.datetime:
        """The instant after the last period, in UTC."""
        return self._midnight(self.date + dt.timedelta(days=self.days))

    def dates(self) -> list[dt.date]:
        return [self.date + dt.timedelta(days=day) for day in range(self.days)]

    def each_day(self) -> list[Self]:
        """One horizon for each day."""
        return [self.model_copy(update={"date": date, "days": 1}) for date in self.dates()]

    def timestamps(self) -> pd.DatetimeIndex:
        """The start of each period, in the scenario's zone."""
        starts = pd.date_range(self.start, self.end, freq=self.period, inclusive="left")
        return starts.tz_convert(self.zone)

    def clock_hours(self) -> Array:
        """The wall clock at the start of each period: 20.5 for 20:30."""
        starts = self.timestamps()
        return (starts.hour + starts.minute / 60).to_numpy(dtype=float)

    def day_numbers(self) -> NDArray[np.int_]:
        """The day of each period, from 1."""
        periods = [(day.end - day.start) // self.period for day in self.each_day()]
        return np.repeat(np.arange(1, self.days + 1), periods)

    def _midnight(self, date: dt.date) -> dt.datetime:
        return dt.datetime.combine(date, dt.time(), self.zone).astimezone(dt.UTC)
