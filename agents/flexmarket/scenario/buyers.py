"""Buyers as a scenario writes them, and their wall-clock windows laid on the periods."""

import re
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.market.needs import Stated
from flexmarket.market.terms import Buyer, BuyerTerms
from flexmarket.scenario.horizon import Horizon

_CLOCK = re.compile(r"(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)(:00)?")
_DAY_MINUTES = 24 * 60


def _minutes(clock: str) -> int:
    hours, minutes = clock.split(":")[:2]
    return 60 * int(hours) + int(minutes)


class Request(Settings):
    """A `[[buyers.requests]]` table."""

    start: str
    """The wall-clock time at which the window opens, such as `"20:00"`."""
    end: str
    """The time at which it closes, not included. `"24:00"` and `"00:00"` are the day's end."""
    direction: Literal["up", "down"]
    """Up asks for less net load than the baseline, down for more."""
    kwh_per_period: float = Field(ge=0)
    """The energy asked for in each period of the window."""

    @field_validator("start", "end")
    @classmethod
    def _is_clock_time(cls, clock: str) -> str:
        if not _CLOCK.fullmatch(clock):
            raise ValueError(f'should be a time from "00:00" to "24:00", not {clock!r}')
        return clock

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        start, end = self._window_minutes()
        if end <= start:
            raise ValueError(
                f"end {self.end} is not after start {self.start}; a window cannot cross midnight"
            )
        return self

    def flex_kwh(self, horizon: Horizon) -> Array:
        """The request in each period, up positive. Raises ValueError if it does not fit them."""
        start, end = self._window_minutes()
        window = f"{self.start} to {self.end}"
        if start % horizon.period_minutes or end % horizon.period_minutes:
            raise ValueError(f"{window} cuts through a period of {horizon.period_minutes} minutes")
        clock = horizon.clock_hours() * 60
        inside = (start <= clock) & (clock < end)
        if not inside.any():
            raise ValueError(f"the clocks skip {window} on {horizon.date} in {horizon.timezone}")
        sign = 1 if self.direction == "up" else -1
        return np.where(inside, sign * self.kwh_per_period, 0.0)

    def _window_minutes(self) -> tuple[int, int]:
        return _minutes(self.start), _minutes(self.end) or _DAY_MINUTES


class BuyerTable(BuyerTerms):
    """A `[[buyers]]` table."""

    requests: tuple[Request, ...] = ()
    """The windows in which the buyer wants flexibility. They add up to one request."""

    def on(self, horizon: Horizon, sites: frozenset[str]) -> Buyer:
        """The buyer, with its windows added up to one need."""
        terms = BuyerTerms(**self.model_dump(exclude={"requests"}))
        windows = [request.flex_kwh(horizon) for request in self.requests]
        return Buyer(terms, sites, (Stated(np.sum(windows, axis=0)),) if windows else ())
