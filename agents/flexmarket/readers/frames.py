"""DataFrames in place of files.

Settings stay plain data: a frame is replaced by a name, under which the readers find it while the
scenario loads.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

import pandas as pd

from flexmarket.errors import InputError

MARK = "(DataFrame)"
_TABLES = ("profiles", "prices", "tariffs", "sites", "ev", "weather", "grid.background")
_CHUNK_ROWS = 10_000
_frames = ContextVar[Mapping[str, pd.DataFrame]]("frames")


@contextmanager
def frames_as_files(overrides: Mapping[str, object]) -> Iterator[dict[str, object]]:
    """Yield the overrides with a name for each frame. `frame_named` finds them in the block."""
    frames: dict[str, pd.DataFrame] = {}

    def named(key: str, value: object, suffix: str = "") -> object:
        if isinstance(value, Mapping):
            return {name: named(f"{key}.{name}", each) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [named(key, each, f".{index}.") for index, each in enumerate(value)]
        if not isinstance(value, pd.DataFrame | pd.Series):
            return value
        if not key.startswith(tuple(f"{table}." for table in _TABLES)) or not key.endswith(
            (".file", ".pv_file")
        ):
            tables = ", ".join(_TABLES)
            raise InputError(f"cannot set {key}: a DataFrame serves only as the file of {tables}")
        name = f"{key}{suffix or ' '}{MARK}"
        is_unnamed = isinstance(value, pd.Series) and value.name is None
        frames[name] = pd.DataFrame({"value": value} if is_unnamed else value)
        return name

    plain = {key: named(key, value) for key, value in overrides.items()}
    token = _frames.set(frames)
    try:
        yield plain
    finally:
        _frames.reset(token)


def frame_named(name: str) -> pd.DataFrame | None:
    return _frames.get({}).get(name)


def frame_rows(frame: pd.DataFrame) -> Iterator[tuple[int, list[str]]]:
    """Yield the header as row -1, then each row as text with its position from 0.

    The index counts as columns, unless it only numbers the rows.
    """
    levels = {}
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if name is None and not pd.api.types.is_numeric_dtype(values):
            name = "timestamp" if values.inferred_type.startswith("date") else "site"
        if name is not None and name not in list(frame.columns):
            levels[str(name)] = values
    names = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    yield -1, [*levels, *(" ".join(map(str, parts)).strip() for parts in names)]
    for first in range(0, len(frame), _CHUNK_ROWS):
        part = slice(first, first + _CHUNK_ROWS)
        columns = [values[part].tolist() for values in levels.values()]
        columns += [column.tolist() for _, column in frame.iloc[part].items()]
        for position, cells in enumerate(zip(*columns, strict=True), start=first):
            if any(row := [cell_text(cell) for cell in cells]):
                yield position, row


def cell_text(cell: object) -> str:
    """A value of a frame, a workbook or a JSON file as a CSV file would hold it."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    match cell:
        case float():
            return str(int(cell)) if cell.is_integer() else "" if cell != cell else str(cell)
        case dt.datetime():  # a spreadsheet's times are off by fractions of a second
            return (cell + dt.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return str(cell)
