"""Pass over rows that cannot be read, where they clearly lie far from the horizon."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexmarket.base import Array
from flexmarket.errors import InputError

#: So many readable rows on each side of a flawed one must be in order of time to place it.
NEIGHBOURS = 8
_CLOCK_CHANGE_S = 3600


class FlawedRowsError(InputError):
    """Some rows cannot be read. The message names the first; `causes` has each by its line."""

    def __init__(self, path: Path, causes: Mapping[int, str], has_times: bool = True) -> None:
        super().__init__(f"{path}, line {min(causes)}: {causes[min(causes)]}")
        self.causes = causes
        #: False if the flaw is in the rows' times.
        self.has_times = has_times


@dataclass(frozen=True)
class SoundRows:
    """The line and the wall clock of a file's readable rows, and the days that the run needs."""

    lines: Array
    wall_s: Array
    near: range

    def day_beside(self, line: int) -> tuple[int, int]:
        """The line and the day of the next readable row, or else of the last."""
        at = min(int(np.searchsorted(self.lines, line)), len(self.lines) - 1)
        return int(self.lines[at]), _day(self.wall_s[at])

    def is_far(self, line: int, own_days: Collection[int] = ()) -> bool:
        """Whether the row's neighbours put it far away, and no date of its own speaks against."""
        at = int(np.searchsorted(self.lines, line))
        before, after = slice(max(at - NEIGHBOURS, 0), at), slice(at, at + NEIGHBOURS)
        if 0 < at < len(self.lines) and self._is_in_order(slice(before.start, after.stop)):
            spans_s = [self.wall_s[at - 1 : at + 1]]
        else:  # at an end of the file, or of a site's rows
            sides = [
                (side, end) for side, end in ((before, -1), (after, 0)) if self.lines[side].size
            ]
            if len(self.lines) < NEIGHBOURS or not all(self._is_in_order(s) for s, _ in sides):
                return False
            spans_s = [self._continued_s(side, end, line) for side, end in sides]
        spans = [(_day(span_s.min()), _day(span_s.max())) for span_s in spans_s]
        agrees = any(first - 1 <= day <= last + 1 for first, last in spans for day in own_days)
        if not agrees and any(day in self.near for day in own_days):
            return False
        return all(last < self.near.start or first >= self.near.stop for first, last in spans)

    def _is_in_order(self, rows: slice) -> bool:
        """Whether the times rise or fall, but for the one step of a change of the clocks."""
        steps_s = np.diff(self.wall_s[rows])
        ways = (steps_s[steps_s < 0], steps_s[steps_s > 0])
        return any(way.size <= 1 and abs(way.sum()) <= _CLOCK_CHANGE_S for way in ways)

    def _continued_s(self, rows: slice, end: int, line: int) -> Array:
        """The time at one end of some rows, and the time to which their pace leads at `line`."""
        lines, wall_s = self.lines[rows], self.wall_s[rows]
        pace_s = (wall_s[-1] - wall_s[0]) / max(lines[-1] - lines[0], 1)
        return np.array([wall_s[end], wall_s[end] + pace_s * (line - lines[end])])


def _day(wall_s: float) -> int:
    return dt.date(1970, 1, 1).toordinal() + int(wall_s // 86400)


def passed_over(path: Path, causes: Mapping[int, str]) -> list[str]:
    """The warning for flawed rows that were left out, if there are any."""
    return [
        f"{path.name}, line {line}: {causes[line].partition('; ')[0]}. Rows that cannot be read "
        f"and lie outside the horizon were passed over ({len(causes):,})."
        for line in sorted(causes)[:1]
    ]
