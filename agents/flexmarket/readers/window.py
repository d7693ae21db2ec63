"""Select the rows of a long table of time series that a run needs, to save memory."""

import datetime as dt
import re
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, islice
from operator import itemgetter

from flexmarket.readers.dates import DATE, possible_days
from flexmarket.readers.flaws import NEIGHBOURS
from flexmarket.readers.limits import SITES, TITLE_ROWS, WHOLE_CELLS
from flexmarket.readers.settings import FileSettings, SeriesSettings, Source

#: A row's line, and its cells.
NumberedRow = tuple[int, list[str]]

#: More than any time zone is off UTC, with an interval on either side.
MARGIN_H = 18
#: A gap is filled, and a counter or a held value carried on, from up to eight days away.
FAR_MARGIN_H = 9 * 24
_EDGE_ROWS = 200
_TIME_HEADING = re.compile("time|date|datum|zeit|unix|epoch|utc|start")
_SITE_HEADING = re.compile(r"site|id$|customer|home|house|building|meter|channel|register|type")
_PARTS = ("year", "month", "day")


def days_near(
    source: Source[FileSettings], margin_h: int | None = None, zone: dt.tzinfo = dt.UTC
) -> range:
    """The ordinals of the data's dates in `zone` that the run may need; all, if no series."""
    settings, horizon = source.settings, source.horizon
    if not isinstance(settings, SeriesSettings):
        return range(dt.date.max.toordinal() + 1)
    if margin_h is None:
        reaches_far = settings.fill or getattr(settings, "cumulative", None)
        margin_h = FAR_MARGIN_H if reaches_far else MARGIN_H
    stamps, margin = horizon.timestamps(), dt.timedelta(hours=margin_h)
    if settings.date:
        stamps = stamps.tz_localize(None) + (settings.date - horizon.date)
    else:
        stamps = stamps.tz_convert(zone)
    return range((stamps[0] - margin).toordinal(), (stamps[-1] + margin).toordinal() + 1)


def needed_rows(rows: Iterator[NumberedRow], source: Source[FileSettings]) -> Iterator[NumberedRow]:
    """Yield all rows of a short table. Of a long one, leave out most that lie on other days.

    The rows that show how to read it stay: its start and its end, every row without a date with
    its neighbours, and the first row of each date and of each site or label.
    """
    head, cells = [], 0
    for numbered in rows:
        head.append(numbered)
        if (cells := cells + len(numbered[1])) > WHOLE_CELLS and len(head) > _EDGE_ROWS:
            break
    else:
        yield from head
        return
    sample = head[-1][1]
    headings = [
        [row[place].strip().lower() for _, row in head[:TITLE_ROWS] if place < len(row)]
        for place in range(len(sample))
    ]
    is_series = isinstance(source.settings, SeriesSettings)
    if not (is_series and (dates := _date_readers(sample, headings, source))):
        yield from chain(head, rows)
        return
    logs_changes = any("entity_id" in names for names in headings)
    near = days_near(source, FAR_MARGIN_H if logs_changes else None)
    yield from head[:_EDGE_ROWS]
    rest = chain(islice(head, _EDGE_ROWS, None), rows)
    yield from _thinned(rest, dates, _label_reader(sample, headings, source), near)


def _thinned(
    rows: Iterator[NumberedRow],
    dates: list[Callable[[list[str]], tuple[int, ...]]],
    label_of: Callable[[list[str]], object],
    near: range,
) -> Iterator[NumberedRow]:
    is_near, labels = dict[tuple[int, ...], bool](), set[object]()
    tail, owed = deque[NumberedRow](maxlen=_EDGE_ROWS), 0
    for numbered in rows:
        row, is_kept, days = numbered[1], owed > 0, tuple[int, ...]()
        try:
            for read in dates:
                if (known := is_near.get(days := read(row))) is None:
                    is_near[days], known = not days or any(day in near for day in days), True
                is_kept |= known
            if (label := label_of(row)) not in labels and len(labels) <= 2 * SITES:
                labels.add(label)
                is_kept = True
        except IndexError:
            is_kept = True
        owed = owed - 1 if days else NEIGHBOURS
        if is_kept:
            if not days:
                yield from list(tail)[-NEIGHBOURS:]
            elif not is_near[days] or len(row) < 2:
                yield from list(tail)[-1:]  # the last row of the day or the site before
            tail.clear()
            yield numbered
        else:
            tail.append(numbered)
    yield from tail


def _date_readers(
    sample: list[str], headings: list[list[str]], source: Source[FileSettings]
) -> list[Callable[[list[str]], tuple[int, ...]]]:
    """Return, for each column of dates, a function from a row to the days that it may mean."""
    form, stated = getattr(source.settings, "time_format", None) or "", source.stated_column("time")
    is_formatted = ["%y" in form.lower() and possible_days(cell, form) for cell in sample]

    def reader(place: int) -> Callable[[list[str]], tuple[int, ...]]:
        own_form = form if is_formatted[place] else None
        return lambda row: possible_days(row[place], own_form)

    places = [
        place
        for place, (cell, names) in enumerate(zip(sample, headings, strict=True))
        if (stated and stated.lower() in names)
        or is_formatted[place]
        or (possible_days(cell) and (DATE.search(cell) or any(map(_TIME_HEADING.search, names))))
    ]
    parts = [place for part in _PARTS for place, names in enumerate(headings) if part in names]
    if not places and len(parts) == len(_PARTS):
        return [lambda row: possible_days("-".join(row[i].strip() for i in parts), "%Y-%m-%d")]
    return [reader(place) for place in places]


def _label_reader(
    sample: list[str], headings: list[list[str]], source: Source[FileSettings]
) -> Callable[[list[str]], object]:
    """A function from a row to the cells that name its site or its channel."""
    label = getattr(source.settings, "label_column", None)
    stated = {name.lower() for name in (source.stated_column("site"), label) if name}
    places = [
        place
        for place, (cell, names) in enumerate(zip(sample, headings, strict=True))
        if not DATE.search(cell) and not re.fullmatch(r"\s*-?\d*[.,:]\d.*|", cell)
        if re.search(r"[^\W\d]", cell)
        or stated & set(names)
        or any(map(_SITE_HEADING.search, names))
    ]
    return itemgetter(*places[:8]) if places else len
