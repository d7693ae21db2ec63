"""A CSV file, a workbook, a JSON file or a DataFrame as rows of text."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

from flexmarket.errors import InputError
from flexmarket.readers.frames import MARK, cell_text, frame_named, frame_rows
from flexmarket.readers.json_table import is_json, json_rows
from flexmarket.readers.limits import FILE_BYTES, TITLE_ROWS
from flexmarket.readers.nem12 import is_nem, nem12_rows
from flexmarket.readers.settings import FileSettings, Source
from flexmarket.readers.text import encoding_of, opened, text_blocks
from flexmarket.readers.window import NumberedRow, needed_rows

_SAMPLE_LINES = 200
#: XML takes about this many times the room of the same table as CSV.
_XML_BULK = 4
_MOST_SHARED_TEXTS = 2**18


def tidy(cell: str) -> str:
    """Strip spaces, and the quoting that makes a spreadsheet keep a cell as text."""
    cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1]
    return cell[1:] if re.match(r"'[=+\-@\d]", cell) else cell


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything, and the line of each."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    #: Both are empty unless it is a CSV file.
    encoding: str = ""
    separator: str = ""
    kind: str = "xlsx"

    def __str__(self) -> str:
        return f"{self.encoding}, separated by {self.separator!r}" if self.encoding else self.kind

    def error(self, cause: str) -> InputError:
        """Make the error that refuses the file as a whole."""
        return InputError(f"{self.path}: {cause}")

    def head(self) -> list[list[str]]:
        """Return the tidied rows at the top, among which the header is searched for."""
        return [[tidy(cell) for cell in row] for row in self.rows[:TITLE_ROWS]]


def read_sheet(path: Path, source: Source[FileSettings]) -> Sheet:
    """Read a table. Of a long one, only what the source's horizon needs is kept."""
    if (frame := frame_named(path.name)) is not None:
        sheet = Sheet(Path(path.name), [], [], kind="DataFrame")
        _fill(sheet, needed_rows(frame_rows(frame), source))
    else:
        with opened(path) as file:
            is_workbook = file.read(4) == b"PK\x03\x04"
            sheet = (_workbook if is_workbook else _text_table)(path, file, source)
    if not sheet.rows:
        raise InputError(f"{path}: the file is empty")
    return sheet


def with_rows_named(message: str) -> str:
    """Call a place in a DataFrame a row, and one in a JSON file an entry, rather than a line."""
    place = re.match(rf".*?({re.escape(MARK)}|\.json), line -?\d+: (?!is not \S+ text)", message)
    if place is None:
        return message
    word = "row" if place[1] == MARK else "entry"
    return re.sub(r"(,| on) line (\d+)", rf"\1 {word} \2", message.replace(", line -1:", ":", 1))


def _fill(sheet: Sheet, rows: Iterable[NumberedRow]) -> Sheet:
    """Add rows to a sheet, with one object for texts that are equal."""
    texts: dict[str, str] = {}
    for line, row in rows:
        if len(texts) > _MOST_SHARED_TEXTS:
            texts.clear()
        sheet.rows.append(list(map(texts.setdefault, row, row)))
        sheet.lines.append(line)
    return sheet


def _text_table(path: Path, file: BinaryIO, source: Source[FileSettings]) -> Sheet:
    encoding = encoding_of(path, file, source.settings.encoding)
    blocks = text_blocks(path, file, encoding)
    start = next(blocks)
    if is_json(path, start):
        rows = json_rows(path, start + "".join(blocks), source)
        return _fill(Sheet(path, [], [], kind="JSON"), needed_rows(rows, source))
    separator = source.settings.separator or _separator(start)
    rows = _csv_rows(path, chain([start], blocks), separator)
    head = list(islice(rows, 2))
    if is_nem(head):
        return _fill(Sheet(path, [], [], kind="NEM12"), nem12_rows(path, chain(head, rows), source))
    return _fill(Sheet(path, [], [], encoding, separator), needed_rows(chain(head, rows), source))


def _csv_rows(path: Path, blocks: Iterable[str], separator: str) -> Iterator[NumberedRow]:
    lines: Iterable[str] = chain.from_iterable(map(io.StringIO, blocks))
    if separator == " ":
        lines = (" ".join(text.split()) for text in lines)
    spaced = separator != " "  # the csv module will not both skip spaces and split at them
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=spaced), 1
    try:
        for row in reader:
            if reader.line_num > line + 5:
                raise csv.Error("a quotation mark is not closed")
            if "".join(row).strip():
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not valid CSV: {error}") from None


def _separator(text: str) -> str:
    """Guess the separator. A comma may be a decimal mark, so the others are preferred."""
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]
    sample = re.sub(r'"[^"\n]*"', "", text[: 2**20]).split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    lines = [line for line in sample if line.strip()]
    alike = {
        mark: max(Counter(n for line in lines if (n := line.count(mark))).values(), default=0)
        for mark in ",\t;|"
    }

    def is_in_a_cell(mark: str) -> bool:
        """Whether commas fit more lines, and the mark comes only with the dates under a header."""
        first = next(line for line in lines if mark in line)
        return alike[","] > alike[mark] and bool(re.search(r"\d[./-]\d\d?[./-]\d", first))

    likely = (mark for mark in "\t;|" if 2 * alike[mark] > alike[","])
    return next((mark for mark in likely if not is_in_a_cell(mark)), ",")


def _workbook(path: Path, file: BinaryIO, source: Source[FileSettings]) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            if not any(name.endswith(".xml") for name in archive.namelist()):
                raise InputError(f"{path}: is compressed; unpack it")
            if sum(part.file_size for part in archive.infolist()) > _XML_BULK * FILE_BYTES:
                raise InputError(f"{path}: unpacks to more than the limit; split it")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles that it does not know
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {}
            for page in book.worksheets:
                page.reset_dimensions()
                texts = (list(map(cell_text, row)) for row in page.iter_rows(values_only=True))
                rows = (each for each in enumerate(texts, start=1) if "".join(each[1]).strip())
                sheets[page.title] = _fill(Sheet(path, [], []), needed_rows(rows, source))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{path}: is no readable xlsx workbook: {error}") from None
    filled = [name for name, sheet in sheets.items() if len(sheet.rows) > 1]
    return sheets.get(source.chosen_sheet(path, "sheet", list(sheets), filled), Sheet(path, [], []))
