"""The tables that say why a buyer wants flexibility, laid on the periods.

What does not fit the horizon raises ValueError.
"""

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexmarket.base import DAY_MINUTES, Clock, Hourly, Settings, minutes
from flexmarket.market.needs import Capacity, Position, Stated
from flexmarket.market.rolling import Rolling, session_windows
from flexmarket.readers.horizon import Calendar
from flexmarket.scenario.clock import Window, by_period


class RequestTable(Window):
    """A `[[buyers.requests]]` table."""

    direction: Literal["up", "down"]
    """Up asks for less net load than the baseline, down for more."""
    kwh_per_period: float = Field(ge=0)
    """The energy asked for in each period of the window."""
    day: int | None = Field(None, ge=1)
    """The day on which it starts, where 1 is `horizon.date`; every day if left out."""
    arrives: Clock | None = None
    """The time on that day at which the buyer learns of it; known from the start if left out."""

    @model_validator(mode="after")
    def _arrives_in_time(self) -> Self:
        if self.arrives is not None and minutes(self.arrives) > minutes(self.start):
            raise ValueError(f"it arrives at {self.arrives}, after its start at {self.start}")
        return self

    def on(self, horizon: Calendar, rolling: Rolling) -> Iterator[Stated]:
        """One need for each time at which the request arrives."""
        if self.day is not None and self.day > len(horizon.dates()):
            raise ValueError(
                f"there is no day {self.day}: horizon.days is {horizon.days}, so the run ends on "
                f"day {len(horizon.dates())}"
            )
        windows = self.periods_by_day(horizon, self._days(horizon))
        kwh = self.kwh_per_period if self.direction == "up" else -self.kwh_per_period
        if self.arrives is None:
            yield Stated(np.where(np.any(list(windows.values()), axis=0), kwh, 0.0))
            return
        clock, sessions = horizon.wall_minutes(), session_starts(horizon, rolling)
        for day, inside in windows.items():
            arrival = (day - 1) * DAY_MINUTES + minutes(self.arrives)
            known_from, opens = int((clock >= arrival).argmax()), int(inside.argmax())
            if not any(known_from <= start <= opens for start in sessions):
                every = _longest_step(horizon, rolling, known_from, opens)
                raise ValueError(
                    f"the market does not meet between its arrival at {self.arrives} and its "
                    f"start at {self.start} on day {day}; set rolling.every_periods to "
                    f"{f'{every}, or to ' * (every > 1)}1 to meet in every period"
                )
            yield Stated(np.where(inside, kwh, 0.0), known_from)

    def cuts(self, horizon: Calendar) -> Iterator[str]:
        """In words, each end of the run that falls inside the window."""
        for day in self._days(horizon):
            opens, closes = self.on_day(day)
            for edge, name in zip(horizon.wall_span(), ("start", "end"), strict=True):
                if opens < edge < closes:
                    yield (
                        f"{self} on day {day} is cut by the {name} of the run at {horizon.start}; "
                        "only the part inside the run is requested"
                    )

    def _days(self, horizon: Calendar) -> range:
        return range(self.day or 1, (self.day or len(horizon.dates())) + 1)


def session_starts(horizon: Calendar, rolling: Rolling) -> list[int]:
    """The periods at whose start the market meets."""
    periods = len(horizon.timestamps())
    found = session_windows(rolling, horizon.day_starts(), periods, horizon.period_hours)
    return [session_window.window.start for session_window in found]


def _longest_step(horizon: Calendar, rolling: Rolling, first: int, last: int) -> int:
    """The largest `every_periods` with which the market meets from period `first` to `last`."""
    day_start = max(start for start in horizon.day_starts() if start <= last)
    for every in range(last - day_start, 1, -1):
        starts = session_starts(horizon, rolling.model_copy(update={"every_periods": every}))
        if any(first <= start <= last for start in starts):
            return every
    return 1


class CapacityTable(Settings):
    """A DSO's `[buyers.capacity]` table."""

    import_kw: float | None = Field(None, ge=0)
    """The most that the zone can draw; unlimited if left out."""
    export_kw: float | None = Field(None, ge=0)
    """The most that it can feed in; unlimited if left out."""
    other_load_kw: Hourly = 0.0
    """The net load of all others in the zone: a number, 24 hourly values, or one a period."""

    def on(self, horizon: Calendar) -> Capacity:
        import_kwh, export_kwh = (
            math.inf if limit_kw is None else limit_kw * horizon.period_hours
            for limit_kw in (self.import_kw, self.export_kw)
        )
        other_kwh = horizon.period_hours * by_period(self.other_load_kw, horizon, "other_load_kw")
        return Capacity(import_kwh, export_kwh, other_kwh)


class PositionTable(Window):
    """A BRP's `[buyers.position]` table."""

    start: Clock = "00:00"
    """The time of each day from which the BRP minds its imbalance."""
    end: Clock = "24:00"
    """The time until which it does, not included. If that is earlier, it is on the next day."""
    bought_kw: Hourly
    """What it has bought for its customers: a number, 24 hourly values, or one a period."""
    tolerance_kw: float = Field(0.0, ge=0)
    """An imbalance up to this size is left alone; a larger one is requested in full."""
    imbalance_eur_kwh: float | None = Field(None, ge=0)
    """What an imbalance costs it. This is its price limit, unless a lower one is set."""

    def on(self, horizon: Calendar) -> Position:
        bought_kwh = horizon.period_hours * by_period(self.bought_kw, horizon, "bought_kw")
        # Day 0 is the eve of the run, whose window may still be open at the start.
        windows = self.periods_by_day(horizon, range(len(horizon.dates()) + 1))
        return Position(
            np.where(np.any(list(windows.values()), axis=0), bought_kwh, np.nan),
            self.tolerance_kw * horizon.period_hours,
        )
