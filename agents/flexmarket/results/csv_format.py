"""Format tables as CSV: fixed decimals, ISO times, and no text that looks like a formula.

Rows are formatted in chunks, as byte matrices with one row for each row of the table. A year's
schedules have 100 million numbers, which are too many to format one by one.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexmarket.base import Array

_Bytes: TypeAlias = NDArray[np.uint8]

#: What a spreadsheet takes for a formula. Such text gets one more apostrophe in front.
FORMULA = r"'*[=+\-@\t\r]"
_DECIMALS = 9
#: Below this magnitude, a float is precise enough that its nine decimals are those of an integer.
_LARGEST = 999_999
_CHUNK_ROWS = 10_000
#: Fills the unused places of a byte matrix. UTF-8 never contains this byte.
_PAD = 0xFF


def csv_chunks(table: pd.DataFrame) -> Iterator[bytes]:
    """Yield the table's CSV file in UTF-8, some thousand rows at a time."""
    yield _line(table.columns).encode()
    for first in range(0, len(table), _CHUNK_ROWS):
        rows = table.iloc[first : first + _CHUNK_ROWS]
        comma = np.full((len(rows), 1), ord(","), np.uint8)
        matrix = np.hstack([part for name in rows for part in (*_column(rows[name]), comma)])
        matrix[:, -1] = ord("\n")
        yield matrix.tobytes().translate(None, bytes([_PAD]))


def csv_text(table: pd.DataFrame) -> str:
    """Return the table's CSV file as text."""
    return b"".join(csv_chunks(table)).decode()


def _column(column: "pd.Series[Any]") -> list[_Bytes]:
    """Return byte matrices that, side by side, hold a column's cells."""
    if column.dtype == np.float64 and not (np.abs(values := column.to_numpy()) > _LARGEST).any():
        return _decimals(values)
    is_float = pd.api.types.is_float_dtype(column)
    if is_float:
        column = column.round(_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    codes, distinct = pd.factorize(column)  # a missing value gets the code -1
    texts = [f"{each:.{_DECIMALS}f}" if is_float else _cell(each) for each in distinct]
    return [_padded([*texts, ""]).take(codes, axis=0)]


def _decimals(values: Array) -> list[_Bytes]:
    """Format numbers as `%.9f` does, but NaN as nothing and zero without a sign."""
    is_missing = np.isnan(values)
    scaled = np.rint(np.where(is_missing, 0.0, values) * 10.0**_DECIMALS).astype(np.int64)
    whole, fraction = np.divmod(np.abs(scaled), 10**_DECIMALS)
    codes, distinct = pd.factorize(np.where(scaled < 0, ~whole, whole))  # ~0 stands for "-0"
    parts = [_padded([f"-{~n}." if n < 0 else f"{n}." for n in distinct]).take(codes, axis=0)]
    fraction = fraction.astype(np.uint32)
    parts += [_TRIPLES.take(fraction // unit % 1000, axis=0) for unit in (10**6, 10**3, 1)]
    for part in parts if is_missing.any() else ():
        part[is_missing] = _PAD
    return parts


def _padded(texts: Iterable[str]) -> _Bytes:
    """Return a matrix with the bytes of one text in each row."""
    encoded = [text.encode() for text in texts]
    width = max(1, *map(len, encoded))
    joined = b"".join(each.ljust(width, bytes([_PAD])) for each in encoded)
    return np.frombuffer(joined, np.uint8).reshape(-1, width)


_TRIPLES = _padded(f"{number:03}" for number in range(1000))


def _cell(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return value.isoformat(timespec="minutes")
    text = f"'{value}" if isinstance(value, str) and re.match(FORMULA, value) else str(value)
    return _line([text, ""]).removesuffix(",\n")


def _line(cells: Iterable[object]) -> str:
    """Return one line of CSV, with quotes where a cell needs them."""
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(cells)
    return line.getvalue()
