"""Find the header of a table of time series, between its title and its totals."""

import re
from collections import Counter
from itertools import accumulate, takewhile, zip_longest

from flexmarket.errors import InputError
from flexmarket.readers.dates import has_date, is_time
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import Sheet, tidy
from flexmarket.readers.table import NO_NUMBER, Table, any_number, number, words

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

#: A preamble has fewer rows with dates than this.
_PREAMBLE_ROWS = 12
_UNIT = re.compile(r"((eur|ct|c|cent) )?[km]?wh?|eur|")
_FOOTER = re.compile(r"^(grand |sub ?)?(total|sum|average|mean)|^$")


def time_words(name: str) -> str:
    """Normalise a heading, and drop any time zone in it."""
    return re.sub(r" (utc|gmt|[cew]es?t|local)\b", "", words(name))


def series_table(sheet: Sheet, time: str | None, source: Source[SeriesSettings]) -> Table:
    """Find the table of time series in a sheet. A repeated heading gets a number: `Usage #2`."""
    line = source.settings.header_row
    if line is not None and line not in sheet.lines[:-1]:
        raise InputError(f"{sheet.path}: {source.key}.header_row: line {line} heads no rows")
    top = _header(sheet, time, source) if line is None else sheet.lines.index(line)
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
        raise InputError(f"{sheet.path}: there are no rows under the header")
    return table


def _header(sheet: Sheet, time: str | None, source: Source[SeriesSettings]) -> int:
    """The index of the row of headings. A preamble may be a short table with dates itself."""
    rows = sheet.head()
    usual = {*STARTS, *DATES, *ENDS, time_words(time or "time")}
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
        raise InputError(
            f"{sheet.path}: found no header above rows with dates; set {key}.separator, "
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
