"""The rolling horizon: when sessions take place, and which periods each one plans."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from pydantic import Field

from flexmarket.base import Settings

#: For how long a change of load affects a home's plan. A need is traded only by a session that
#: plans at least this far beyond the need's start.
_BEYOND_HOURS = 12
_LONGEST_DAY_HOURS = 25


class Rolling(Settings):
    """The `[rolling]` table."""

    every_periods: int | None = Field(None, ge=1)
    """Plan anew after this many periods, counted from each midnight; once a day if left out."""
    lookahead_hours: float | None = Field(None, ge=0)
    """A plan runs to the first midnight that is more than this far ahead; if left out, to the end
    of the next day. No plan runs beyond the horizon."""
    baseline: Literal["held", "refreshed"] = "held"
    """Keep the baseline for the day, or renew it with each plan. Under an order it never moves."""
    load_error: float = Field(0.0, ge=0, le=1)
    """The relative standard deviation of a home's load forecast for 24 hours ahead."""
    pv_error: float = Field(0.0, ge=0, le=1)
    """The relative standard deviation of a home's PV forecast for 24 hours ahead."""
    temperature_error_k: float = Field(0.0, ge=0, le=10)
    """The standard deviation of the outdoor temperature's forecast for 24 hours ahead."""
    ev_error_hours: float = Field(0.0, ge=0, le=12)
    """The standard deviation of a car's forecast arrival and departure, 24 hours ahead."""

    @property
    def errors(self) -> tuple[float, float, float, float]:
        """The standard deviations of the forecasts of load, PV, temperature and cars' times."""
        return self.load_error, self.pv_error, self.temperature_error_k, self.ev_error_hours

    @property
    def is_exact(self) -> bool:
        """Whether the forecasts are perfect."""
        return not any(self.errors)


@dataclass(frozen=True)
class SessionWindow:
    """The timing of one market session."""

    window: slice
    """The periods that the session plans."""
    passed: int
    """How many of those periods are carried out and metered before the next session."""
    renews_baseline: bool
    """Whether the session's baselines replace the references that earlier sessions have set."""
    tradable: int = field(repr=False)
    """How many of the periods are open for trading. A need that begins later waits for another
    session, because near the end of a plan, stored energy would seem to be worth nothing."""
    memory: int = field(default=0, repr=False)
    """For how many periods a change of load, or the end of a plan, affects a home's plan."""


def session_windows(
    rolling: Rolling, day_starts: Sequence[int], periods: int, period_hours: float
) -> tuple[SessionWindow, ...]:
    """Return the sessions of a run. `day_starts` holds the first period of each day."""
    if rolling.every_periods is None and periods * period_hours <= _LONGEST_DAY_HOURS:
        day_starts = day_starts[:1]
    day_ends = [*day_starts[1:], periods]
    found, memory = [], round(_BEYOND_HOURS / period_hours)
    for day, (start, end) in enumerate(zip(day_starts, day_ends, strict=True)):
        step = rolling.every_periods or end - start
        for first in range(start, end, step):
            last_day = day + 1
            if rolling.lookahead_hours is not None:
                last_day = bisect_right(day_ends, first + rolling.lookahead_hours / period_hours)
            stop = day_ends[min(last_day, len(day_ends) - 1)]
            until = stop if stop == periods else max(end, stop - memory)
            renews = first == start or rolling.baseline == "refreshed"
            found.append(
                SessionWindow(
                    slice(first, stop), min(step, end - first), renews, until - first, memory
                )
            )
    return tuple(found)
