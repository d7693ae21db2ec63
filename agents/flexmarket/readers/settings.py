"""The settings that say how to read a file where it does not say so itself."""

import datetime as dt
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, ClassVar, Generic, Literal, TypeAlias, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from flexmarket.base import Settings
from flexmarket.errors import InputError
from flexmarket.readers.findings import Findings
from flexmarket.readers.horizon import Calendar, zone_named
from flexmarket.readers.problems import hint_or_choices


def _one_or_many(value: object) -> object:
    if isinstance(value, str):
        return (value,)
    return tuple(value) if isinstance(value, list) else value


def zone_of(name: str) -> dt.tzinfo:
    if offset := re.fullmatch(r"([+-])([01]\d):([0-5]\d)", name):
        shift = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return dt.timezone(shift if offset[1] == "+" else -shift)
    return zone_named(name)


def _zone_exists(name: str) -> str:
    zone_of(name)
    return name


ZoneName: TypeAlias = Annotated[str, AfterValidator(_zone_exists)]
Names: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_one_or_many)]


class FileSettings(Settings):
    encoding: str | None = None
    """The file's encoding, such as `cp1250`. Unset: Unicode where it is, else Windows-1252."""
    separator: str | None = Field(None, pattern=r'^[^"\r\n]$')
    """The character between a CSV file's cells; `" "` is any run of spaces. Unset: guessed."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a file whose numbers all look like 1,234."""
    sheet: str | None = None
    """The sheet of a workbook, or the table of a JSON file, that has several."""

    @field_validator("encoding")
    @classmethod
    def _encoding_exists(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "ascii")
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}") from None
        return name


class DatedSettings(FileSettings):
    """The settings of any file whose rows have dates: a time series, or a log of sessions."""

    file: Names = ()
    """A CSV or xlsx file, a folder, a pattern such as `homes/*.csv`, or a list of them."""
    timezone: ZoneName | None = None
    """The zone or offset, such as `+10:00`, of times that state none. Unset: the horizon's."""
    date: dt.date | None = Field(None, ge=dt.date(1900, 1, 1), le=dt.date(2200, 1, 1))
    """Lay this date of the data on `horizon.date`, and match the times by the wall clock."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Day or month first, for a file whose dates all look like 01/02/2024."""

    @property
    def stated_zone(self) -> dt.tzinfo | None:
        return zone_of(self.timezone) if self.timezone else None


class SeriesSettings(DatedSettings):
    #: Whether a file may have a column of site names.
    has_sites: ClassVar[bool] = False

    stamped: Literal["start", "end"] | None = None
    """Which end of its interval a time names. Unset: the start, unless the file shows otherwise."""
    fill: Literal["zero", "previous", "linear"] | None = None
    """How to fill gaps and empty cells. Unset: they are refused."""
    duplicates: Literal["first", "last"] | None = None
    """Which of several rows for one time counts. Unset: they are refused."""
    header_row: int | None = Field(None, ge=1)
    """The line of the headings, counted from 1. Unset: the one above the rows with times."""
    time_format: str | None = None
    """How times are written, such as `%Y%m%d%H%M` (`strptime`), or `unix` or `unix_ms`."""
    rows: dict[str, Names] = Field(default_factory=dict)
    """The rows to take: for a column, the labels to keep, such as `{ Area = "DE-LU" }`."""
    label_column: str | None = None
    """The column whose labels name each row's channel, for `columns`. Unset: it is detected."""


S = TypeVar("S", bound=FileSettings, covariant=True)
_Table = TypeVar("_Table", bound=FileSettings)


@dataclass(frozen=True)
class Source(Generic[S]):
    """The files to read: their settings, their folder, and where findings go."""

    settings: S
    #: The prefix with which an error message names a setting.
    key: str
    folder: Path
    findings: Findings
    #: The run's days, on which the data is laid.
    horizon: Calendar

    def warn(self, text: str) -> None:
        """Add a warning of something that was assumed or filled in."""
        self.findings.warnings.append(text)

    def stated_column(self, name: str) -> str | None:
        """Return the heading that `columns.<name>` states, if there is such a setting."""
        return getattr(getattr(self.settings, "columns", None), name, None)

    def agreed_unit(self, path: Path, heading: str, stated: str | None) -> str | None:
        """Return the unit that the file states, or else the `unit` setting. They may not differ."""
        unit = getattr(self.settings, "unit", None)
        if stated and unit and stated != unit:
            raise InputError(f"{path}: {heading!r} is in {stated}, but {self.key}.unit is {unit}")
        return stated or unit

    def which_column(self, path: Path, headings: list[str], what: str, name: str) -> InputError:
        """Make the error that asks which of the headings holds `what`, for `columns.<name>`."""
        question = f"which of {', '.join(map(repr, headings))} is the {what}?"
        return InputError(f"{path}: {question} Set {self.key}.columns.{name}")

    def chosen_sheet(self, path: Path, kind: str, names: list[str], filled: list[str]) -> str:
        """Return the name of the sheet that is set, or else of the only one that has rows.

        Args:
            path: The workbook or the JSON file.
            kind: What an error message calls a sheet of that file.
            names: The names of all its sheets.
            filled: The names of those that have rows. If there is none, the result is empty.
        """
        if (name := self.settings.sheet) is None:
            if len(filled) > 1:
                raise InputError(
                    f"{path}: has the {kind}s {', '.join(filled)}; set {self.key}.sheet"
                )
            return filled[0] if filled else ""
        if name not in names:
            raise InputError(f"{path}: has no {kind} {name!r}{hint_or_choices(name, names)}")
        return name


@dataclass(frozen=True)
class LoadContext:
    """What every table of a scenario needs while the scenario loads."""

    #: The scenario file. Error messages name it, and other files are found from its folder.
    path: Path
    horizon: Calendar
    seed: int
    findings: Findings

    def source(self, settings: _Table, key: str) -> Source[_Table]:
        """Return the source of the files that the table `key` names."""
        return Source(settings, key, self.path.parent, self.findings, self.horizon)
