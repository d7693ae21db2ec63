"""Format amounts and times for people."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.simulation.progress import Progress

_MOST_WINDOWS = 3


def count(number: int, noun: str, plural: str | None = None) -> str:
    """The noun in the right number: "1 home", "1,200 homes"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def buyer(trade: Mapping[str, Any]) -> str:
    """The role, and the name if that says more: `DSO`, `BRP "Acme"`."""
    name, role = trade["buyer"], trade["role"].upper()
    return str(role) if name.upper() == role else f'{role} "{name}"'


def amount(energy_kwh: float) -> str:
    """To the Wh, without trailing zeros: "50", "379.289"."""
    return f"{round(energy_kwh, 3) + 0.0:,.3f}".rstrip("0").rstrip(".")


def kwh(energy_kwh: float) -> str:
    return f"{amount(energy_kwh)} kWh"


def per_period(minutes: int) -> str:
    return "kWh per hour" if minutes == 60 else f"kWh per {minutes} min"


def money(value_eur: float) -> str:
    """Cents, and two more digits below one euro, where flexibility is often priced."""
    rounded = round(value_eur, 4) + 0.0
    return f"{rounded:,.{4 if 0 < abs(rounded) < 1 else 2}f}"


def to_add_up(value_eur: float) -> str:
    """Format euros to four decimals, for a column whose sum a reader may check."""
    return f"{round(value_eur, 4) + 0.0:,.4f}"


def fixed(value: float, decimals: int) -> str:
    """Format a number with so many decimals, for a column whose digits line up."""
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def eur(value_eur: float) -> str:
    return f"EUR {money(value_eur)}"


def percent_at_most(share: float) -> str:
    """Format a share as a percentage, rounded up so that a proven limit stays true."""
    return f"{math.ceil(round(share * 10_000, 6)) / 100:g} %"


def duration(seconds: float) -> str:
    """Format an estimated duration coarsely: "8 s", "45 s", "3 min", "1.5 h"."""
    if seconds < 20:
        return f"{max(round(seconds), 1)} s"
    if seconds < 90:
        return f"{5 * round(seconds / 5)} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def where(now: Progress) -> str:
    """Where a run stands: "Offer, round 2"."""
    session = f"Session {now.session} of {now.sessions}, {now.stage}"
    stage = session if now.sessions > 1 else now.stage.capitalize()
    return stage + (f", round {now.round}" if now.round else "")


def day(stamp: pd.Timestamp) -> str:
    return f"{stamp.day} {stamp:%B %Y}"


def extent(first: pd.Timestamp, last: pd.Timestamp, period_hours: float) -> str:
    """When a run takes place, from the starts of its first and last periods.

    Whole days are named without times: "on 28 June 2018".
    """
    period = pd.Timedelta(hours=period_hours)
    if (first - period).date() == first.date() or (last + period).date() == last.date():
        return _span(first, last + period, dated=True)
    return (
        f"on {day(first)}" if first.date() == last.date() else f"from {day(first)} to {day(last)}"
    )


def windows(starts: "pd.Series[pd.Timestamp]", period_hours: float, dated: bool) -> str:
    """The periods that begin at `starts`, joined up: "from 19:00 to 22:00"."""
    period = pd.Timedelta(hours=period_hours)
    stamps = pd.DatetimeIndex(starts).sort_values()
    breaks = np.flatnonzero(stamps[1:] - stamps[:-1] != period) + 1
    runs = np.split(np.arange(len(stamps)), breaks)
    if len(runs) > _MOST_WINDOWS:
        whole = _span(stamps[0], stamps[-1] + period, dated)
        return f"in {count(len(stamps), 'period')} {whole}"
    is_one_day = stamps[0].date() == stamps[-1].date()
    return " and ".join(
        _span(
            stamps[run[0]], stamps[run[-1]] + period, dated and (run is runs[-1] or not is_one_day)
        )
        for run in runs
    )


def _span(start: pd.Timestamp, end: pd.Timestamp, dated: bool) -> str:
    last_moment = end - pd.Timedelta(seconds=1)
    since = f"{start:%H:%M}"
    until = f"{end:%H:%M}" if end.date() == last_moment.date() else "24:00"
    if start.utcoffset() != end.utcoffset():  # the clocks change, so the hours alone mislead
        since, until = f"{since} {start:%Z}", f"{until} {end:%Z}"
    if start.date() != last_moment.date():
        since = f"{since} on {day(start)}"
    return f"from {since} to {until}" + (f" on {day(last_moment)}" if dated else "")
