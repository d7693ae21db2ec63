"""Parse one cell's date and time, in any usual spelling."""

import datetime as dt
import re
from contextlib import suppress
from functools import lru_cache

import numpy as np
from dateutil import parser

_EPOCH = dt.datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d])")
YEAR_FIRST = re.compile(r"(?<!\d)(\d{4})([./-])(\d{1,2})\2(\d{1,2})(?!\d)|^\d{8}T\d\d")
_NAMED = re.compile(
    rf"\d[ .-]*{_MONTH}[ ,-]*\d\d|{_MONTH} \d{{1,2}}\D{{1,4}}\d{{4}}", re.IGNORECASE
)
_RANGE = re.compile(r"(.*\d:\d\d.*?) [-–] (.*\d:\d\d.*)")
_COMPACT = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[: _-]([0-2]\d):?([0-5]\d)$")
_HOUR_RANGE = re.compile(r" (?:kl\.? ?)?(\d\d) ?[-–] ?(\d\d)(?: ?h| uhr)?$", re.IGNORECASE)
UNIX = re.compile(r"1\d{9}(\d{3})?(\.\d+)?")
_ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONE = re.compile(r"\(?\b(?:(?:UTC|GMT) ?(?=[+-]\d)|([A-Z]{3,4})\)?$)")


#: Finds the date in a cell, without the time of day.
DATE = re.compile(
    r"(?<![\d.])\d{1,4}([./-]) ?\d\d?\1 ?\d{1,4}(?!\d)"
    r"|\d\d?[ .-]*[A-Za-z]{3,9}[ .,-]*\d{4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
)
_DIGITS = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T: ]?\d{4}(?:\d\d)?Z?)?$")


@lru_cache(maxsize=2**16)
def possible_days(text: str, form: str | None = None) -> tuple[int, ...]:
    """Return the ordinal of each date that a cell may mean, with the day or the month first.

    `form` is a `strptime` format. Without one, the time of day is not parsed, and may be wrong.
    """
    text, days = text.strip(), set()
    if not form:
        date = DATE.search(text := _DIGITS.sub(r"\1-\2-\3", text))
        if date and date[0] != text:
            return possible_days(date[0])
    for is_day_first in (True, False):
        with suppress(ValueError, OverflowError, OSError):
            days.add(
                (_formatted(text, form) if form else _datetime(text, is_day_first)).toordinal()
            )
    return tuple(sorted(days))


def has_date(text: str) -> bool:
    return any(form.search(text) for form in (YEAR_FIRST, YEAR_LAST, _NAMED, _COMPACT))


def is_time(text: str, form: str | None = None) -> bool:
    """Whether a whole cell is a date or a time, by the stated format or any usual one."""
    if not (form or has_date(text)):
        return UNIX.fullmatch(text) is not None
    for is_day_first in (True, False):
        with suppress(ValueError, OverflowError, OSError):
            return bool(parse_time(text, is_day_first, form))
    return False


def day_ordinal(date: re.Match[str], order: str) -> int:
    """Return the ordinal of a date that has its year last, or 0 if there is no such day."""
    day, month = (date[1], date[3]) if order == "dmy" else (date[3], date[1])
    try:
        return dt.date(int(date[4]) + 2000 * (len(date[4]) == 2), int(month), int(day)).toordinal()
    except ValueError:
        return 0


def parse_time(
    text: str, is_day_first: bool, form: str | None = None
) -> tuple[float, float, float]:
    """Parse one cell.

    Returns:
        The wall clock in seconds since 1970, the UTC offset and the interval's length, both in
        seconds. The last two are NaN unless the cell states them.
    """
    length_s = np.nan
    if not form:
        text = _HOUR_RANGE.sub(r" \1:00 - \2:00", _COMPACT.sub(r"\1-\2-\3 \4:\5", text))
    if not form and (ends := _RANGE.fullmatch(text)):
        text, clocks = ends[1], (re.search(r"(\d\d?):(\d\d)", end) for end in ends.groups())
        start, end = (60 * int(clock[1]) + int(clock[2]) for clock in clocks if clock)
        # An interval across a change of the clocks shows an hour more or less than it lasts.
        length_s = 60 * ((end - start - 1) % 60 + 1)
        length_s = length_s if (end - start) % 1440 else np.nan
    time = _formatted(text, form) if form else _datetime(text, is_day_first)
    offset = time.utcoffset()
    wall_s = round((time.replace(tzinfo=None) - _EPOCH).total_seconds())
    return wall_s, np.nan if offset is None else offset.total_seconds(), length_s


def _formatted(text: str, form: str) -> dt.datetime:
    if form in ("unix", "unix_ms"):
        return dt.datetime.fromtimestamp(float(text) / (1 if form == "unix" else 1000), dt.UTC)
    try:
        return dt.datetime.strptime(text, form)
    except re.error as error:  # a directive that appears twice
        raise ValueError(form) from error


def _datetime(text: str, is_day_first: bool) -> dt.datetime:
    if re.fullmatch(r"\d{9,10}(\d{3})?(\.\d+)?", text):
        return dt.datetime.fromtimestamp(float(text) / (1000 if float(text) > 1e11 else 1), dt.UTC)
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        days = float(text.replace(",", "."))
        return _SPREADSHEET_EPOCH + dt.timedelta(minutes=round(1440 * days))
    if not has_date(text):
        raise ValueError(text)
    text, late = re.subn(r"(?<=[ T])2([45]):00", lambda hour: f"0{int(hour[1]) - 4}:00", text)
    return _written(text, is_day_first) + dt.timedelta(days=late)


def _written(text: str, is_day_first: bool) -> dt.datetime:
    with suppress(ValueError):
        return dt.datetime.fromisoformat(text)
    if date := YEAR_LAST.search(text):
        day = dt.date.fromordinal(day_ordinal(date, "dmy" if is_day_first else "mdy"))
        text = text.replace(date[0], day.isoformat(), 1)
    elif date := YEAR_FIRST.search(text):
        text = text.replace(
            date[0], dt.date(*(int(date[i] or 0) for i in (1, 3, 4))).isoformat(), 1
        )
    text = re.sub(r"(?<= )(\d\d?)\.(\d\d)(\.\d\d)?$", r"\1:\2", " ".join(text.split()))
    zone = None
    if (named := _ZONE.search(text)) and not re.fullmatch(_MONTH, named[0], re.IGNORECASE):
        text = text.replace(named[0], "")  # dateutil would turn the sign of UTC+2 round
        if named[1]:
            if named[1] not in _ZONE_HOURS:
                raise ValueError(text)
            zone = dt.timezone(dt.timedelta(hours=_ZONE_HOURS[named[1]]))
    time = parser.parse(text, default=_EPOCH, dayfirst=bool(_NAMED.search(text)))
    return time if time.tzinfo else time.replace(tzinfo=zone)
