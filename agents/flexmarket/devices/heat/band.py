"""A comfort band that follows the wall clock: its settings, and its limits in each period."""

import math
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import AfterValidator

from flexmarket.base import DAY_HOURS, Array, Hourly


def _is_one_day(given: float | tuple[float, ...]) -> float | tuple[float, ...]:
    if isinstance(given, tuple) and len(given) != DAY_HOURS:
        raise ValueError(f"has {len(given)} values; give one number, or 24 by the wall clock")
    return given


Limit: TypeAlias = Annotated[Hourly, AfterValidator(_is_one_day)]
"""A temperature limit: one number, or one for each hour of the wall clock from 00:00."""


def check_order(low_name: str, low_c: Limit, max_c: Limit) -> None:
    """Raise ValueError if the setting `low_name`, of value `low_c`, is ever above `max_c`."""
    lows_c, highs_c = np.broadcast_arrays(np.atleast_1d(low_c), np.atleast_1d(max_c))
    if (is_above := lows_c > highs_c).any():
        hour = int(is_above.argmax())
        when = f" at {hour:02}:00" * (len(lows_c) > 1)
        raise ValueError(f"{low_name} ({lows_c[hour]:g}) is above max_c ({highs_c[hour]:g}){when}")


def band_at_ends_c(
    min_c: Limit, max_c: Limit, clock_hours: Array, period_hours: float
) -> tuple[Array, Array]:
    """Return the lowest and the highest temperature allowed at each period's end.

    A period's end is also the next period's start, so it keeps the limits of both. A `min_c` of 20
    from 06:00 to 22:00 thus holds at 06:00 and at 22:00. If the two conflict, `min_c` holds.

    Args:
        min_c: The lower limit.
        max_c: The upper limit.
        clock_hours: The local time of day at the start of each period.
        period_hours: The length of a period.
    """
    starts_h = np.append(clock_hours, clock_hours[-1] + period_hours) + 1e-6
    offsets_h = np.append(np.arange(math.ceil(period_hours)), period_hours - 2e-6)
    hours = np.add.outer(starts_h, offsets_h).astype(int) % DAY_HOURS
    hours = np.hstack([hours[:-1], hours[1:]])
    low_c = np.full(DAY_HOURS, min_c, dtype=float)[hours].max(axis=1)
    return low_c, np.maximum(np.full(DAY_HOURS, max_c, dtype=float)[hours].min(axis=1), low_c)
