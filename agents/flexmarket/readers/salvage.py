"""Read a sheet again without its flawed rows, and refuse it unless they are all far away."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from flexmarket.readers.dates import is_time, possible_days
from flexmarket.readers.findings import Findings
from flexmarket.readers.flaws import FlawedRowsError, SoundRows, passed_over
from flexmarket.readers.sheet import Sheet, tidy

T = TypeVar("T")


def salvaged(
    sheet: Sheet,
    read: Callable[[Sheet], T],
    sound_rows: Callable[[T], SoundRows],
    findings: Findings,
) -> T:
    """Return what `read` makes of the sheet. A flawed row has no say in how the rest is read."""
    causes, untimed, rest = dict[int, str](), set[int](), sheet
    while True:
        try:
            result = read(rest)
            break
        except FlawedRowsError as error:
            causes |= error.causes
            untimed.update(() if error.has_times else error.causes)
            kept = [index for index, line in enumerate(sheet.lines) if line not in causes]
            if 2 * len(kept) <= len(sheet.lines) + 1:  # the fault is in how the file is read
                raise FlawedRowsError(sheet.path, causes) from None
            rows, lines = [sheet.rows[i] for i in kept], [sheet.lines[i] for i in kept]
            rest = replace(sheet, rows=rows, lines=lines)
    if causes:
        sound, cells = sound_rows(result), dict(zip(sheet.lines, sheet.rows, strict=True))
        for line in sorted(causes):
            beside, day = sound.day_beside(line)
            pairs = zip(cells[line], cells[beside], strict=False)
            own = [tidy(cell) for cell, other in pairs if day in possible_days(other)]
            days = [each for cell in own for each in possible_days(cell)]
            is_dated = line not in untimed and days and all(map(is_time, own))
            is_far = is_dated and not any(each in sound.near for each in days)
            if not (is_far or sound.is_far(line, days)):
                raise FlawedRowsError(sheet.path, {line: causes[line]})
        findings.warnings += passed_over(sheet.path, causes)
    return result
