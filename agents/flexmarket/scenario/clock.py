"""Times and hourly values on the wall clock, as a scenario writes them."""

import math
import re
from typing import Annotated, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.scenario.horizon import Horizon

_CLOCK = re.compile(r"(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)(:00)?")
_DAY_HOURS = 24


def minutes(clock: str) -> int:
    """The minutes since midnight that a wall clock shows."""
    hours, rest = clock.split(":")[:2]
    return 60 * int(hours) + int(rest)


def _is_clock_time(clock: str) -> str:
    if not _CLOCK.fullmatch(clock):
        raise ValueError(f'should be a time from "00:00" to "24:00", not {clock!r}')
    return clock


def _is_numbers(value: object) -> object:
    """One message for a wrong value, in place of one for each form that it might have had."""
    values = tuple(value) if isinstance(value, list | tuple) else None
    for each in (value,) if values is None else values:
        if isinstance(each, bool) or not isinstance(each, int | float) or not math.isfinite(each):
            raise ValueError(f"should be a finite number or a list of them, not {each!r}")
    return value if values is None else values


Clock: TypeAlias = Annotated[str, AfterValidator(_is_clock_time)]
Hourly: TypeAlias = Annotated[float | tuple[float, ...], BeforeValidator(_is_numbers)]


def by_period(given: float | tuple[float, ...], horizon: Horizon, key: str) -> Array:
    """A value for each period, from one, one for each hour of the clock, or one for each period."""
    hour = horizon.clock_hours().astype(int)
    values = np.array(given, dtype=float)
    if values.shape == (_DAY_HOURS,):
        values = values[hour]
    elif values.shape not in ((), hour.shape):
        each = f" or {len(hour)}, one for each period" if len(hour) != _DAY_HOURS else ""
        raise ValueError(f"{key}: has {len(values)} values; give 24 hourly ones{each}")
    return np.full(len(hour), values)


class Window(Settings):
    """A stretch of the wall clock within a day."""

    start: Clock
    """The wall-clock time at which the window opens, such as `"20:00"`."""
    end: Clock
    """The time at which it closes, not included. `"24:00"` and `"00:00"` are the day's end."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        start, end = self._minutes()
        if end <= start:
            raise ValueError(
                f"end {self.end} is not after start {self.start}; a window cannot cross midnight"
            )
        return self

    def covers(self, horizon: Horizon, day: int | None = None) -> NDArray[np.bool_]:
        """The periods inside it, on one day or all. Raises ValueError if it does not fit them."""
        start, end = self._minutes()
        window = f"{self.start} to {self.end}"
        if start % horizon.period_minutes or end % horizon.period_minutes:
            raise ValueError(f"{window} cuts through a period of {horizon.period_minutes} minutes")
        clock = horizon.clock_hours() * 60
        inside = (start <= clock) & (clock < end)
        if day is not None:
            inside &= horizon.day_numbers() == day
        if not inside.any():
            date = horizon.dates()[(day or 1) - 1]
            raise ValueError(f"the clocks skip {window} on {date} in {horizon.timezone}")
        return inside

    def _minutes(self) -> tuple[int, int]:
        return minutes(self.start), minutes(self.end) or 60 * _DAY_HOURS
