"""Parse a column of dates and times, and detect whether the day or the month comes first."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.readers.dates import YEAR_FIRST, YEAR_LAST, day_ordinal, parse_time
from flexmarket.readers.settings import DatedSettings, SeriesSettings, Source
from flexmarket.readers.table import Column, Table

_TIGHT_END = re.compile(r"(?<=\d:\d\d)[-–](\d\d?:\d\d)$")
UNREADABLE = -1.0


@dataclass(frozen=True)
class Times:
    """For each row: the wall clock in seconds since 1970 and, or else NaN, what it states of its
    UTC offset and of its interval's length.
    """

    wall_s: Array
    offset_s: Array
    length_s: Array

    def __getitem__(self, rows: object) -> "Times":
        return Times(*(values[rows] for values in vars(self).values()))


def read_times(
    table: Table, column: Column, source: Source[DatedSettings], usual_order: str | None = None
) -> Times:
    """Parse a column of times. Raises InputError for a cell that is none.

    In a series, a time of which only the date is clear gets the length `UNREADABLE`.
    `usual_order` is the order of day and month in this kind of file, unless a setting states it.
    """
    key, is_series = source.key, isinstance(source.settings, SeriesSettings)
    form = getattr(source.settings, "time_format", None)
    order = source.settings.date_order or usual_order
    advice = f", or set {key}.time_format, {key}.columns.time or {key}.header_row" * is_series
    is_day_first = bool(form) or (order or _order(table, column, key, is_series)) == "dmy"
    # In 00:00-01:00 the second part is a UTC offset, unless it changes all the time.
    are_ranges = len({end[1] for text in column.texts if (end := _TIGHT_END.search(text))}) > 4
    times, causes = [], {}
    for text in column.texts:
        try:
            spaced = _TIGHT_END.sub(r" - \1", text) if are_ranges and not form else text
            times.append(parse_time(spaced, is_day_first, form))
        except (ValueError, OverflowError, OSError):
            date = YEAR_FIRST.search(text) or YEAR_LAST.search(text)
            with suppress(ValueError, OverflowError):
                if is_series and date and times and not form:
                    times.append((parse_time(date[0], is_day_first)[0], np.nan, UNREADABLE))
                    continue
            cause = f"{text!r} is no date and time; write it like 2018-06-28 20:00{advice}"
            causes[text] = cause if text else "the time is empty"
    if len(swapped := [each for own in _telling(causes).values() for each in own.values()]) > 1:
        raise table.refuse(column.row_of(swapped[0]), causes[swapped[0]])  # no slip, but the order
    table.check(column, causes, has_times=False)
    return Times(*np.array(times, dtype=float).reshape(-1, 3)[column.codes].T)


def _order(table: Table, column: Column, key: str, is_series: bool) -> str:
    """Detect the date order from the days above 12. Dates with dots default to day first.

    An impossible date tells nothing, and a single one never decides against the others.
    """
    telling = _telling(column.texts)
    order, other = sorted(telling, key=lambda each: -len(telling[each]))
    dates = [date for text in column.texts if (date := YEAR_LAST.search(text))]
    either = [date for date in dates if day_ordinal(date, order) and day_ordinal(date, other)]

    def days_in_a_row(way: str) -> int:
        days = {day_ordinal(date, way) for date in either}
        return sum(day + 1 in days for day in days)

    if not telling[order]:
        doubts = [d.string for d in either if int(d[1]) != int(d[3]) and d[2] != "."]
    elif len(telling[other]) > 1 or len(telling[order]) < 3 * len(telling[other]):
        doubts = list(telling[other].values())
    else:
        is_stray = len(telling[order]) == 1 and days_in_a_row(other) > days_in_a_row(order)
        doubts = list(telling[order].values()) if is_stray and is_series else []
    for text in doubts[:1]:
        cause = (
            "does not fit the other dates"
            if telling[order]
            else "may have the day or the month first"
        )
        raise table.refuse(
            column.row_of(text), f'{text!r} {cause}; set {key}.date_order to "dmy" or "mdy"'
        )
    return order


def _telling(texts: Iterable[str]) -> dict[str, dict[int, str]]:
    """For each order, the days that only it can read, with the first text of each."""
    found: dict[str, dict[int, str]] = {"dmy": {}, "mdy": {}}
    for date in filter(None, map(YEAR_LAST.search, texts)):
        days = {order: day for order in found if (day := day_ordinal(date, order))}
        if len(days) == 1:
            ((order, day),) = days.items()
            found[order].setdefault(day, date.string)
    return found
