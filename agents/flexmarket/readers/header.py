"""Find the header of a table of time series, and the columns that hold its times."""

import datetime as dt
import re
from collections import Counter
from dataclasses import replace
from itertools import accumulate, takewhile, zip_longest
from zoneinfo import ZoneInfo

import numpy as np

from flexmarket.readers.dates import UNIX, has_date, is_time
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import Sheet, tidy
from flexmarket.readers.table import NO_NUMBER, Column, Table, any_number, number, words
from flexmarket.readers.times import Times

SITES = (
    "site",
    "site id",
    "site name",
    "dataid",
    "customer",
    "home",
    "home id",
    "house",
    "household",
    "building",
    "meter id",
)
STARTS = (
    *("timestamp", "time stamp", "datetime", "date time", "start", "start time", "interval start"),
    *("period start", "from", "time", "mtu", "last changed", "localminute", "localhour"),
    *("local 15min", "zeit", "zeitstempel"),
)
DATES = ("date", "day", "start date", "datum", "fecha")
ENDS = ("end", "end time", "interval end", "period end", "period ending", "hour ending", "to")
HOURS = ("hour", "hour ending", "hora", "stunde")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")

_PARTS = ("year", "month", "day", "hour", "minute")
_END = (
    r"\b(end|ende|ending|end(zeit|datum|uhrzeit)\w*|bis|fin|fine|"
    r"fim|hasta|until|to|tot|till?|eind\w*|slut\w*|loppu\w*|koniec)\b"
)
_START = r"\b(start\w*|begin\w*|from|von|ab|debut|inizio|inicio|desde|van|fra|fran|alku\w*)\b"
_ZONES = {"utc": "UTC", "gmt": "UTC", "cet": "CET", "eet": "EET", "wet": "WET"}
#: A preamble has fewer rows with dates than this.
_PREAMBLE_ROWS = 12
_UNIT = re.compile(r"((eur|ct|c|cent) )?[km]?wh?|eur|")
_FOOTER = re.compile(r"^(grand |sub ?)?(total|sum|average|mean)|^$")


def time_words(name: str) -> str:
    """Normalise a heading, and drop any time zone in it."""
    return re.sub(r" (utc|gmt|[cew]es?t|local)\b", "", words(name))


def series_table(sheet: Sheet, source: Source[SeriesSettings]) -> Table:
    """Find the table of time series in a sheet. A repeated heading gets a number: `Usage #2`."""
    line = source.settings.header_row
    if line is not None and line not in sheet.lines[:-1]:
        raise sheet.error(f"{source.key}.header_row: line {line} heads no rows")
    top = _header(sheet, source) if line is None else sheet.lines.index(line)
    above, names, below = ([tidy(cell) for cell in sheet.rows[top + i]] for i in (-1, 0, 1))
    first = top + 1
    if _holds_units(below):
        names, first = stacked(names, below), first + 1
    elif (
        top and _has_repeats(names) and sum(map(bool, above)) > 1 and not any(map(has_date, above))
    ):
        names = stacked(list(accumulate(above, _or_left)), names)
    return table_from(sheet, _numbered(names), first, source.settings.time_format)


def table_from(sheet: Sheet, names: list[str], first: int, form: str | None = None) -> Table:
    """Return the rows from index `first` down to any footer. `form` is the times' format."""
    last = len(sheet.rows)
    while last > first and is_footer(sheet.rows[last - 1], form):
        last -= 1
    if not len((table := Table.under(sheet, names, first, last)).lines):
        raise sheet.error("there are no rows under the header")
    return table


def _header(sheet: Sheet, source: Source[SeriesSettings]) -> int:
    """The index of the row of headings. A preamble may be a short table with dates itself."""
    rows = sheet.head()
    usual = {*STARTS, *DATES, *ENDS, time_words(source.stated_column("time") or "time")}
    form, key = source.settings.time_format, source.key
    is_timed = [any(is_time(cell, form) for cell in row) for row in rows]
    is_dated = [timed or any(map(has_date, row)) for timed, row in zip(is_timed, rows, strict=True)]
    candidates = [i for i, row in enumerate(rows[:-1]) if any(row[1:]) and not is_timed[i]]
    named = [i for i in range(len(rows) - 1) if usual & set(map(time_words, rows[i]))]
    named = [i for i in named if i in candidates or (any(rows[i][1:]) and not is_dated[i])]
    runs = {i: len(list(takewhile(bool, is_dated[i + 1 :]))) for i in candidates}
    above_dates = [i for i in candidates if runs[i]]
    above_dates.sort(key=is_dated.__getitem__)
    top = next(iter([i for i in named if i in above_dates] + named + above_dates), None)
    if top is None:
        raise sheet.error(
            f"found no header above rows with dates; set {key}.separator, "
            f"{key}.header_row or {key}.time_format, or start the table like "
            "timestamp,site,load_kwh,pv_kwh or timestamp,price_eur_mwh"
        )
    for later in above_dates:
        is_text = not any(number(cell, ".") < NO_NUMBER for cell in rows[later])
        is_other = later > top and rows[later] != rows[top] and not _holds_units(rows[later])
        if is_text and is_other and runs[top] < min(runs[later], _PREAMBLE_ROWS):
            top = later
    return top


def _numbered(names: list[str]) -> list[str]:
    seen, numbered = Counter[str](), []
    for name in names:
        seen[name] += 1
        is_again = name and seen[name] > 1 and not CLOCK.match(name)
        numbered.append(f"{name} #{seen[name]}" if is_again else name)
    return numbered


def _holds_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(words(cell)) for cell in row[1:]) and not has_date(row[0])


def _has_repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))


def _or_left(left: str, own: str) -> str:
    """Fill an empty heading from its left, as a merged cell has text in its first column only."""
    return own or left


def stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Two rows of headings as one."""
    return [f"{top} {bottom}".strip() for top, bottom in zip_longest(upper, lower, fillvalue="")]


def is_footer(row: list[str], form: str | None = None) -> bool:
    """A total, or a line of text."""
    is_text = sum(bool(cell.strip()) for cell in row) == 1
    is_dated = any(has_date(cell) or (form and is_time(cell, form)) for cell in row)
    is_text |= not is_dated and not any_number(map(tidy, row))
    return is_text or (not is_dated and bool(_FOOTER.search(words(row[0]))))


def zone_in(heading: str) -> dt.tzinfo | None:
    """The time zone or the offset that a heading names."""
    if shift := re.search(
        r"(?:UTC|GMT) ?([+−-]) ?([01]?\d)(?::?([0-5]\d))?(?!\d)", heading.upper()
    ):
        offset = dt.timedelta(hours=int(shift[2]), minutes=int(shift[3] or 0))
        return dt.timezone(offset if shift[1] == "+" else -offset)
    return next((ZoneInfo(_ZONES[word]) for word in words(heading).split() if word in _ZONES), None)


def with_timestamps(sheet: Sheet, time: str | None) -> Sheet:
    """Join the columns year, month, day, hour and any minute, if there is no other date."""
    heads = [list(map(time_words, row)) for row in sheet.head()]
    top = next((i for i, row in enumerate(heads[:-1]) if set(_PARTS[:4]) <= set(row)), None)
    if time or top is None or any(map(has_date, sheet.rows[top + 1])):
        return sheet
    places = [heads[top].index(part) for part in _PARTS if part in heads[top]]
    rows = []
    for row in sheet.rows[top:]:
        parts = [tidy(row[place]) if place < len(row) else "" for place in places]
        parts = [re.sub(r"[.,]0+$", "", part).zfill(2) for part in parts]
        if row == sheet.rows[top]:
            stamp = f"timestamp {zone_in(row[places[3]]) or ''}"
        else:
            stamp = row[0] if is_footer(row) else "{}-{}-{} {}:{}".format(*parts, "00")
        rows.append([stamp, *(cell for place, cell in enumerate(row) if place not in places)])
    return replace(sheet, rows=rows, lines=sheet.lines[top:])


def time_columns(table: Table, stated: str | None, form: str | None) -> tuple[Column, list[Column]]:
    """Return the timestamp column, joined from date and time if need be, and all time columns."""
    dated = [column for column in table.columns if column.texts and has_date(column.texts[0])]
    timed = [
        c
        for c in table.columns
        if len(c.texts) > 1 and (is_time(c.texts[0], form) if form else UNIX.fullmatch(c.texts[0]))
    ]
    named = {time_words(column.name): column for column in reversed(table.columns)}
    usual = [named[name] for name in (*STARTS, *DATES, *ENDS) if name in named]
    likely = [column for column in usual if column in dated] + dated + usual + timed
    main = table.find((), stated) or next(iter(likely), None)
    if main is None:
        raise table.sheet.error("no column holds dates; set columns.time and time_format")
    used = [main, *dated, *usual]
    if all(re.fullmatch(r"[^:]*|.*[ T]00:00(:00)?", text) for text in main.texts):
        clocks = (c for c in table.columns if c is not main and CLOCK.match(c.texts[0]))
        if form and is_time(main.texts[0], form) and re.search("%[HI]|unix", form):
            return main, used
        if clock := next(clocks, None) or table.find(HOURS):
            return _joined(table, main, clock), [*used, clock]
    return main, used


def _joined(table: Table, dates: Column, clocks: Column) -> Column:
    """Join a date and a time column. Hours numbered from 1 to 24 stand for their ends."""
    days = [re.sub(r"[ T]00:00(:00)?$", "", text) for text in dates.texts]
    hours = [f"{text}:00" if text.isdecimal() else text for text in clocks.texts]
    pairs = zip(dates.codes.tolist(), clocks.codes.tolist(), strict=True)
    name = clocks.name if re.search(_END, words(clocks.name)) else f"{dates.name} {clocks.name}"
    return Column.of(name, (f"{days[day]} {hours[hour]}" for day, hour in pairs))


def own_columns(table: Table, source: Source[SeriesSettings]) -> tuple[Table, list[str]]:
    """Of tables side by side, keep those with the chosen times. Also name the other columns."""
    time = source.stated_column("time")
    main = time_columns(table, time, source.settings.time_format)[1][0]
    base = re.sub(r" #\d+$", "", main.name)
    own, beside, is_own = list[Column](), [], True
    for column in table.columns:
        if re.sub(r" #\d+$", "", column.name) == base:
            is_own = column.texts == main.texts and np.array_equal(column.codes, main.codes)
            is_own |= own == [main] and not time  # the same table's times, written another way
            if not is_own and not time and 2 * len(column.texts) > len(main.texts):
                raise table.sheet.error(
                    f"has tables side by side, under {main.name!r} and "
                    f"{column.name!r}; choose one with {source.key}.columns.time"
                )
        if is_own:
            own.append(column)
        elif column.has_numbers():
            beside.append(column.name)
    return replace(table, columns=own), beside


def is_stamped_at_end(stamps: Column, times: Times) -> bool:
    """Whether the heading, a 24:00, or days that run from 00:15 to 00:00 show end stamps."""
    name = words(stamps.name)
    if (times.length_s > 0).any() or re.search(_START, name):
        return False
    if re.search(_END, name) or any(re.search("[ T]24:00", text) for text in stamps.texts):
        return True
    wall_s = np.unique(times.wall_s)
    if len(wall_s) < 23 or (times.offset_s == 0).all():  # a day in UTC may start at any hour
        return False
    return bool(wall_s[0] % 86400 == np.diff(wall_s[:3]).min() <= 3600 and not wall_s[-1] % 86400)
