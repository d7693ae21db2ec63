"""The outdoor temperature from files."""

import datetime as dt
import re
from dataclasses import replace
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexmarket.base import Array, Settings
from flexmarket.errors import InputError
from flexmarket.readers.channels import Channel, SeriesFile, series_file
from flexmarket.readers.dates import has_date
from flexmarket.readers.findings import all_at_once
from flexmarket.readers.gather import ChannelSpec, Resampler
from flexmarket.readers.header import stacked
from flexmarket.readers.settings import SeriesSettings, Source
from flexmarket.readers.sheet import Sheet, read_sheet
from flexmarket.readers.table import any_number, is_blank, words
from flexmarket.readers.text import files_named

#: The factor and the offset that turn each unit into degrees Celsius.
_UNITS = {"C": (1.0, 0.0), "F": (5 / 9, -160 / 9), "K": (1.0, -273.15)}
_UNIT_WORDS = {"C": "c|degc|celsius", "F": "f|degf|fahrenheit", "K": "k|kelvin"}
_TEMPERATURE = r"\b(\w*temperatur[ea]?|temp|t2m|tt 10|tt tu|dry ?bulb)\b"
_OTHER = r"\b(predicted|dew|wet|soil|indoor|inside|room|apparent|feels|min|max|water|module)\b"
#: Outdoor air is never colder or hotter.
_COLDEST_C, _HOTTEST_C = -75.0, 57.0
#: Hardly a place is so hot, while Fahrenheit gets there on a mild day.
_DOUBTFUL_C = 46.0
_MOST_K = 350.0


class WeatherColumns(Settings):
    """The `[weather.columns]` table, for headings that are not recognised."""

    time: str | None = None
    """The column of times."""
    temperature: str | None = None
    """That of the outdoor temperature."""


class WeatherSettings(SeriesSettings):
    unit: Literal["C", "F", "K"] | None = None
    """The unit of a column whose heading states none. Unset: Celsius, if the values look it."""
    first_time: str | None = None
    """For a file without times: that of its first row, such as `"2018-06-25 00:00"`."""
    step_minutes: int = Field(60, ge=1, le=60)
    """For such a file: the time from one row to the next."""
    columns: WeatherColumns = Field(default_factory=WeatherColumns)

    @field_validator("first_time")
    @classmethod
    def _is_a_time(cls, text: str | None) -> str | None:
        if text is not None and not re.match(r"(19|2[01])\d\d-", text):
            raise ValueError(f'should be written like "2018-06-25 00:00", not {text!r}')
        return text and dt.datetime.fromisoformat(text).isoformat(" ")

    @model_validator(mode="after")
    def _times_have_one_source(self) -> Self:
        if self.first_time and (self.columns.time or len(self.file) > 1):
            raise ValueError("first_time is for one file that has no column of times")
        return self


_Source = Source[WeatherSettings]


def read_weather(source: _Source) -> Array:
    """Read the mean outdoor temperature of each period, in degrees Celsius."""
    settings, resampler = source.settings, Resampler(source)
    paths = files_named(settings.file, source.folder)
    with all_at_once() as findings:
        for path in paths:
            with findings.collecting():
                file = series_file(_timed(read_sheet(path, source), source), source)
                label = _label(file, source)
                if len(own := [each for each in file.channels if each.label == label]) > 1:
                    raise file.error("holds the weather of several places; keep one")
                unit = _unit(file, own[0], source)
                factor, offset = _UNITS[unit]
                spec = ChannelSpec(None, "temperature", unit, factor, offset=offset)
                resampler.add(file, {own[0]: spec}, joined=True)
    outdoor_c = resampler.rates()[None]["temperature"].round(9)
    low_c, high_c, key = outdoor_c.min(), outdoor_c.max(), source.key
    if low_c < _COLDEST_C or high_c > _HOTTEST_C:
        raise InputError(
            f"{paths[0]}: no weather has {low_c if low_c < _COLDEST_C else high_c:g} °C; check "
            f"{key}.unit, and leave the cells of missing values empty"
        )
    return outdoor_c


def _timed(sheet: Sheet, source: _Source) -> Sheet:
    """The sheet with a column of times, if `first_time` gives it one."""
    settings, key = source.settings, source.key
    head = sheet.head()
    is_data = list(map(any_number, head))
    wanted = re.escape(words(stated)) if (stated := settings.columns.temperature) else _TEMPERATURE
    above = [i for i in range(len(head) - 1) if not is_data[i] and any(is_data[i + 1 : i + 3])]
    named = [i for i in above if any(re.search(wanted, words(cell)) for cell in head[i])]
    header = next(iter(named[-1:] + [i for i in above if is_data[i + 1]]), None)
    has_times = any(has_date(c) or words(c) == "year" for row in head[header:] for c in row)
    if settings.first_time is None:
        is_named = any(re.search("time|date|zeit", words(cell)) for cell in sheet.rows[0])
        if has_times or is_named or settings.columns.time or settings.time_format:
            return sheet
        raise sheet.error(
            f"found no times; name their column in {key}.columns.time or, if there "
            f"is none, set {key}.first_time and {key}.step_minutes"
        )
    if has_times:
        raise sheet.error(f"has times of its own; remove {key}.first_time")
    if header is None:
        raise sheet.error("found no header above rows with numbers")
    names, top = head[header], header + 1
    if not is_data[top] and not all(map(is_blank, head[top])):  # a row of units
        names, top = stacked(names, head[top]), top + 1
    zone = settings.stated_zone or source.horizon.zone
    first = dt.datetime.fromisoformat(settings.first_time)
    first = first.replace(tzinfo=first.tzinfo or zone)
    step, lines = dt.timedelta(minutes=settings.step_minutes), sheet.lines[top:]
    # A row of empty cells keeps its place in time, unless every other line is empty.
    spacing = min((b - a for a, b in pairwise(lines)), default=1)
    times = (first.astimezone(dt.UTC) + (line - lines[0]) // spacing * step for line in lines)
    stamps = ["timestamp", *(time.astimezone(first.tzinfo).isoformat() for time in times)]
    rows = [[stamp, *row] for stamp, row in zip(stamps, [names, *sheet.rows[top:]], strict=True)]
    return replace(sheet, rows=rows, lines=sheet.lines[top - 1 :])


def _label(file: SeriesFile, source: _Source) -> str:
    if (stated := source.settings.columns.temperature) is not None:
        return file.label(stated)
    named = [label for label in file.labels if re.search(_TEMPERATURE, words(label))]
    likely = [label for label in named if not re.search(_OTHER, words(label))]
    bare = [label for label in file.labels if re.fullmatch(r"value|t|outdoor( c)?", words(label))]
    if len(found := likely or bare) != 1:
        headings = (found or file.labels)[:8]
        raise source.which_column(file.path, headings, "outdoor temperature", "temperature")
    return found[0]


def _unit(file: SeriesFile, channel: Channel, source: _Source) -> str:
    """The unit that is stated, or else Celsius if the whole file's values look it."""
    label = channel.label
    own = (unit for unit, names in _UNIT_WORDS.items() if re.search(f" ({names})$", words(label)))
    if known := source.agreed_unit(file.path, label, next(own, None)):
        return known
    (values,) = file.values([channel], source)
    values = values[values < _MOST_K]  # beyond it are marks for missing values, such as 999
    if values.size and (high := np.quantile(values, 0.98, method="higher")) > _DOUBTFUL_C:
        raise file.error(
            f"{label!r} reaches {high:g}, which looks like "
            f'{"kelvin" if high > 150 else "Fahrenheit"}; set {source.key}.unit to "C", "F" or "K"'
        )
    return "C"
