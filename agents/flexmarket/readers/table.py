"""The columns under a sheet's header, and their numbers in any usual spelling."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.readers.flaws import FlawedRowsError
from flexmarket.readers.problems import hint_or_choices
from flexmarket.readers.settings import FileSettings, Source
from flexmarket.readers.sheet import Sheet, tidy

Indices = NDArray[np.intp]


@cache
def words(name: str) -> str:
    """A name in lower case without accents, with one space for each run of other signs."""
    parted = re.sub(r"(?<=[a-jl-z])(?=[A-Z]|kW)|(?<=k)(?=[A-VX-Z])", " ", name)  # LoadKWh
    plain = unicodedata.normalize("NFKD", parted.replace("€", " eur ")).casefold()
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in plain if not unicodedata.combining(c)))
    )


@dataclass(frozen=True, eq=False)
class Column:
    """A dictionary-encoded column: each distinct text once, and each row's index into them."""

    name: str
    texts: list[str]
    codes: Indices

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> Self:
        codes, raw = pd.factorize(np.array(list(cells), dtype=object))
        merged, texts = pd.factorize(np.array([tidy(text) for text in raw], dtype=object))
        return cls(name, list(texts), merged[codes])

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def has_numbers(self) -> bool:
        return any_number(self.texts)

    def numbers(self, mark: str) -> Array:
        """Parse each row's number, with `mark` as the decimal mark."""
        return np.array([number(text, mark) for text in self.texts], dtype=float)[self.codes]

    def row_of(self, text: str) -> int:
        return int(np.argmax(self.codes == self.texts.index(text)))


@dataclass(frozen=True, eq=False)
class Table:
    sheet: Sheet
    columns: list[Column]
    lines: Indices

    @classmethod
    def under(cls, sheet: Sheet, names: list[str], first: int, last: int | None = None) -> Self:
        """The rows from `first` on, less any repeat of the header."""
        header, end = sheet.rows[first - 1], last or len(sheet.rows)
        kept = [index for index in range(first, end) if sheet.rows[index] != header]
        rows, width = [sheet.rows[i] for i in kept], len(names)
        if overfull := {
            sheet.lines[index]: f"{len(row)} cells under a header of {width}; is a decimal comma "
            "taken for a separator?"
            for index, row in zip(kept, rows, strict=True)
            if len(row) > width and "".join(row[width:]).strip()
        }:
            raise FlawedRowsError(sheet.path, overfull)
        cells = list(zip_longest(*rows, fillvalue=""))[:width]
        cells += [("",) * len(rows)] * (width - len(cells))
        columns = [Column.of(name, each) for name, each in zip(names, cells, strict=True)]
        used = [column for column in columns if column.name or any(column.texts)]
        return cls(sheet, used, np.array([sheet.lines[i] for i in kept], dtype=np.intp))

    @property
    def path(self) -> Path:
        return self.sheet.path

    def refuse(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def check(self, column: Column, causes: Mapping[str, str], has_times: bool = True) -> None:
        """Raise FlawedRowsError if any row holds one of the texts for which there is a cause."""
        codes = [code for code, text in enumerate(column.texts) if text in causes]
        if rows := np.flatnonzero(np.isin(column.codes, codes)).tolist():
            by_line = {int(self.lines[row]): causes[column.text(row)] for row in rows}
            raise FlawedRowsError(self.path, by_line, has_times)

    def check_filled(self, *columns: Column | None) -> None:
        for column in filter(None, columns):
            self.check(column, {"": f"{column.name} is empty"})

    def find(self, usual: Collection[str], stated: str | None = None) -> Column | None:
        """The column of the `stated` name, which must exist, or else of the first usual one."""
        by_words = {words(column.name): column for column in reversed(self.columns)}
        if stated is None:
            return next((by_words[name] for name in usual if name in by_words), None)
        return by_words[words(self.heading(stated, [column.name for column in self.columns]))]

    def heading(self, stated: str, headings: list[str]) -> str:
        """Return the first of the `headings` that a setting names. There must be one."""
        for heading in headings:
            if words(heading) == words(stated):
                return heading
        raise self.sheet.error(f"has no column {stated!r}{hint_or_choices(stated, headings)}")

    def decimal_mark(self, columns: Sequence[Column], source: Source[FileSettings]) -> str:
        """Return the stated decimal mark, or else that of most unambiguous numbers."""
        if source.settings.decimal:
            return source.settings.decimal
        votes, doubts = dict.fromkeys(".,", 0), []
        for column in columns:
            for text in column.texts:
                if "." in text or "," in text:
                    bare = _bare(text).removesuffix("%")
                    if _EITHER.fullmatch(bare):
                        doubts.append((column, text))
                    elif mark := next((m for m in votes if _FORMS[m].fullmatch(bare)), None):
                        votes[mark] += 1
        if not any(votes.values()):
            for column, text in doubts:
                if "," in text or self.sheet.separator == ";":
                    raise self.refuse(
                        column.row_of(text),
                        f"{text!r} may have decimals or thousands; set {source.key}.decimal",
                    )
        return "," if votes[","] > votes["."] else "."


#: What a text that is no number becomes. An empty cell becomes NaN.
NO_NUMBER = math.inf

_LARGEST = 1e15
_EMPTY = {
    "",
    "-",
    "--",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "n/e",
    "null",
    "none",
    "unknown",
    "unavailable",
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "€": None})
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return text.lower() in _EMPTY


def any_number(texts: Iterable[str]) -> bool:
    """Tell whether any of the texts is a number, with either decimal mark."""
    return any(number(text, mark) < NO_NUMBER for text in texts for mark in ".,")


def number(text: str, mark: str) -> float:
    if not _FORMS[mark].fullmatch(text):
        if is_blank(text):
            return math.nan
        text = _bare(text)
        if text.endswith("%"):
            return number(text[:-1], mark) / 100
        if not _FORMS[mark].fullmatch(text):
            return NO_NUMBER
    plain = text.replace(",", "") if mark == "." else text.replace(".", "").replace(",", ".")
    return value if abs(value := float(plain)) < _LARGEST else NO_NUMBER


def _bare(text: str) -> str:
    """Drop a euro sign and spaces between thousands, and write any minus as a leading hyphen."""
    text = _SPACED.sub("", text.translate(_SIGNS).strip()).replace(" %", "%")
    if text[:1] + text[-1:] == "()":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text
