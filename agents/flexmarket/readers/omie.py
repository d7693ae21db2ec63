"""OMIE's two price files, which number the periods of a day, as ordinary tables."""

import datetime as dt
import re
from dataclasses import replace
from zoneinfo import ZoneInfo

from flexmarket.readers.horizon import midnight
from flexmarket.readers.sheet import Sheet
from flexmarket.readers.table import words

_ZONE = ZoneInfo("Europe/Madrid")
_QUARTERS_FROM = 26

#: The line, the day, the period's number, and the prices in Spain and in Portugal.
_Row = tuple[int, dt.date, int, str, str]


def as_table(sheet: Sheet) -> Sheet | None:
    """Convert an OMIE price file to an ordinary table; None if the sheet is not OMIE's."""
    title = words(sheet.rows[0][0])
    try:
        if title.startswith("marginalpdbc"):
            return _table(sheet, _marginal(sheet), "EUR/MWh")
        if re.match("omi?e[l ].*mercado", title):
            return _report(sheet)
    except (ValueError, IndexError, StopIteration):
        raise sheet.error("starts like a price file of OMIE, but is not one") from None
    return None


def _marginal(sheet: Sheet) -> list[_Row]:
    return [
        (line, dt.date(*map(int, row[:3])), int(row[3]), row[5], row[4])
        for line, row in zip(sheet.lines, sheet.rows, strict=True)
        if row[0].strip().isdecimal()
    ]


def _report(sheet: Sheet) -> Sheet:
    date = dt.datetime.strptime(sheet.rows[0][3].strip(), "%d/%m/%Y").date()
    rows = zip(sheet.lines, sheet.rows, strict=True)
    (line, spain), *others = (r for r in rows if words(r[1][0]).startswith("precio marginal"))
    portugal = others[0][1] if others else spain
    unit = "ct/kWh" if "kwh" in words(spain[0]) else "EUR/MWh"
    count = max(index for index, cell in enumerate(spain) if cell.strip())
    prices = [(line, date, n, spain[n], portugal[n]) for n in range(1, count + 1)]
    return _table(sheet, prices, unit)


def _table(sheet: Sheet, rows: list[_Row], unit: str) -> Sheet:
    quartered = {date for _, date, number, *_ in rows if number >= _QUARTERS_FROM}
    table = [["time", f"Spain ({unit})", f"Portugal ({unit})"]]
    for _, date, number, *prices in rows:
        length = dt.timedelta(minutes=15 if date in quartered else 60)
        start = (midnight(date, _ZONE) + (number - 1) * length).astimezone(_ZONE)
        table.append([f"{start.isoformat()} - {start + length:%H:%M}", *prices])
    return replace(sheet, rows=table, lines=[1, *(row[0] for row in rows)])
