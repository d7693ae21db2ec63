"""Output folders: written whole or not at all, and never over files that are not a result."""

import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.errors import InputError
from flexmarket.simulation.result import Result

#: The version of the folder's layout. Additions keep it; a change of meaning raises it.
FORMAT = 1
#: Where results go unless the user names a folder.
RESULTS = Path("results")
REPORT = "report.html"
MESSAGES = "messages.jsonl"

_SUMMARY = "summary.json"
_TABLES = ("schedules", "flexibility", "households", "rounds")
_OWN_FILES = frozenset({_SUMMARY, MESSAGES, REPORT, *(f"{name}.csv" for name in _TABLES)})
_FILE_MANAGER_LITTER = frozenset({".DS_Store", "Thumbs.db"})
_TEXT_COLUMNS = frozenset({"timestamp", "site", "zone", "brp", "buyer", "stage", "kind"})
_DECIMALS = 9
#: What a spreadsheet takes for a formula. Such text gets one more apostrophe in front.
_FORMULA = r"'*[=+\-@\t\r]"


@dataclass(frozen=True)
class Layout:
    """A kind of output folder: the files that it may hold, and how an earlier one is known."""

    files: frozenset[str]
    is_held_by: Callable[[Path], bool]


RESULT_LAYOUT = Layout(_OWN_FILES, lambda directory: _holds_result(directory))
#: Of a folder that replaces nothing, and so must be new or empty.
NEW_LAYOUT = Layout(frozenset(), lambda _: False)


def fresh_directory(name: str) -> Path:
    """Make a new, empty folder under `results/`. Runs that end together get different ones."""
    slug = re.sub(r"\W+", "-", name)[:48].strip("-") or "market"
    stem = f"{slug}-{datetime.now():%Y%m%d-%H%M%S}"
    RESULTS.mkdir(exist_ok=True)
    directory, numbers = RESULTS / stem, itertools.count(2)
    while True:
        try:
            directory.mkdir()
        except FileExistsError:
            directory = RESULTS / f"{stem}-{next(numbers)}"
        else:
            return directory


@contextmanager
def chosen_or_fresh(directory: str | Path | None, name: str) -> Iterator[Path]:
    """`directory`, or else a fresh one, which is removed again if it is not filled."""
    if directory is not None:
        yield Path(directory)
        return
    fresh = fresh_directory(name)
    try:
        yield fresh
    except BaseException:
        with suppress(OSError):
            fresh.rmdir()
        raise


def check_writable(directory: str | Path) -> None:
    """Raise `InputError` unless `directory` is a folder to write in, or can be made one."""
    path = Path(os.path.realpath(directory))
    nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{directory}: cannot hold a result, because {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{directory}: no permission to write in {nearest}")


def check_free(
    directory: str | Path, overwrite: bool = False, layout: Layout = RESULT_LAYOUT
) -> None:
    """Raise `InputError` unless a result may go to `directory`.

    A missing or empty folder is free. With `overwrite`, so is one that holds only a result.
    """
    check_writable(directory)
    path = Path(directory)
    entries = sorted(path.iterdir()) if path.is_dir() else []
    entries = [entry for entry in entries if entry.name not in _FILE_MANAGER_LITTER]
    if not entries:
        return
    foreign = [entry for entry in entries if entry.name not in layout.files or not entry.is_file()]
    if not layout.is_held_by(path):
        foreign = entries
    if foreign:
        raise InputError(
            f"{directory}: holds {foreign[0].name}, which is not part of a result and is never "
            "replaced; choose a new or empty folder"
        )
    if not overwrite:
        raise InputError(
            f"{directory}: holds an earlier result; choose another folder, or replace it with "
            "--overwrite (in Python, overwrite=True)"
        )


def write_result(
    result: Result,
    directory: str | Path,
    extra: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write `result` and the `extra` files (name to text)."""
    write_folder(
        directory, lambda new: _write_files(result, new, extra or {}), overwrite, RESULT_LAYOUT
    )


def write_folder(
    directory: str | Path, fill: Callable[[Path], None], overwrite: bool, layout: Layout
) -> None:
    """Have `fill` write its files aside, then move them into place."""
    check_free(directory, overwrite, layout)
    target = Path(directory).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    pinned = _is_pinned(target)
    beside = target if pinned else target.parent
    with tempfile.TemporaryDirectory(prefix=".flexmarket-", dir=beside) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        fill(new)
        if pinned:
            _move_files(new, target, layout)
        else:
            check_free(directory, overwrite, layout)  # writing took time, and the old one goes
            _swap_folders(new, target, Path(scratch, "old"))


def replace_file(path: Path, text: str) -> None:
    """Write a file whole or not at all, and have it on the disk before returning."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def read_result(directory: str | Path) -> Result:
    """Read a folder that `write_result` wrote."""
    path = Path(directory)
    summary = _read_summary(path)
    if summary["format"] > FORMAT:
        raise InputError(
            f"{path / _SUMMARY}: the result has format {summary['format']}, and this flexmarket "
            f"reads up to format {FORMAT}; upgrade flexmarket to read it"
        )
    zone = summary.get("timezone", "UTC")
    tables = {name: _read_table(path / f"{name}.csv", zone) for name in _TABLES}
    return Result(summary=summary, messages=_read_messages(path / MESSAGES), **tables)


def _is_pinned(target: Path) -> bool:
    """Whether the folder itself must stay: it is in use as it is, or cannot be renamed."""
    return target.is_dir() and (
        target == Path.cwd() or os.path.ismount(target) or not os.access(target.parent, os.W_OK)
    )


def _swap_folders(new: Path, target: Path, old: Path) -> None:
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def _move_files(new: Path, target: Path, layout: Layout) -> None:
    """Fill a folder that stays. An interruption completes the move before it takes effect."""
    try:
        for name in layout.files:
            (target / name).unlink(missing_ok=True)
        for file in list(new.iterdir()):
            file.replace(target / file.name)
    finally:
        for file in list(new.iterdir()):
            file.replace(target / file.name)


def _write_files(result: Result, directory: Path, extra: Mapping[str, str]) -> None:
    summary = _json({"format": FORMAT, **result.summary}, indent=2)
    for name, text in {_SUMMARY: summary + "\n", **extra}.items():
        (directory / name).write_text(text, encoding="utf-8", newline="\n")
    for name in _TABLES:
        _write_table(getattr(result, name), directory / f"{name}.csv")
    with (directory / MESSAGES).open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(_json(message) + "\n" for message in result.messages)


def _json(value: object, indent: int | None = None) -> str:
    try:
        return json.dumps(value, indent=indent, allow_nan=False)
    except (TypeError, ValueError):  # rare, so the many messages are not walked twice
        return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: object) -> object:
    """`value` in JSON's own types; a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_table(table: pd.DataFrame, path: Path) -> None:
    path.write_text(csv_text(table), encoding="utf-8", newline="")


def csv_text(table: pd.DataFrame) -> str:
    """A table as every CSV file has it: fixed decimals, ISO times, and no text as a formula."""
    cells = pd.DataFrame({name: _cells(table[name]) for name in table.columns})
    return cells.to_csv(index=False, float_format=f"%.{_DECIMALS}f", lineterminator="\n")


def _cells(column: "pd.Series[Any]") -> "pd.Series[Any]":
    if pd.api.types.is_float_dtype(column):
        return column.round(_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    if pd.api.types.is_numeric_dtype(column):
        return column
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return pd.Series(np.array([_cell(value) for value in values], object)[codes], column.index)


def _cell(value: object) -> object:
    if isinstance(value, pd.Timestamp):
        return value.isoformat(timespec="minutes")
    return f"'{value}" if isinstance(value, str) and re.match(_FORMULA, value) else value


@contextmanager
def _reading(place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: {error.strerror}; is this a result folder?") from error
    except (ValueError, KeyError) as error:
        raise InputError(f"{place}: cannot be read as part of a result: {error}") from error


def _holds_result(directory: Path) -> bool:
    try:
        _read_summary(directory)
    except InputError:
        return False
    return True


def _read_summary(directory: Path) -> dict[str, Any]:
    path = directory / _SUMMARY
    with _reading(path):
        summary = json.loads(path.read_bytes())
        if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
            raise ValueError("it states no format")
        if summary["format"] <= FORMAT and "trades" not in summary:
            raise ValueError("it lists no trades")
    return summary


def _read_table(path: Path, timezone: str) -> pd.DataFrame:
    with _reading(path):
        numeric = set(pd.read_csv(path, nrows=0).columns) - _TEXT_COLUMNS
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values={name: [""] for name in numeric},
        )
        for name in _TEXT_COLUMNS.intersection(table.columns):
            table[name] = table[name].str.replace(f"^'({_FORMULA})", r"\1", regex=True)
        if "timestamp" in table:
            stamps = pd.to_datetime(table["timestamp"], format="ISO8601", utc=True)
            table["timestamp"] = stamps.dt.tz_convert(timezone)
    return table


def _read_messages(path: Path) -> list[dict[str, Any]]:
    with _reading(path):
        lines = path.read_bytes().splitlines()
    messages = []
    for number, line in enumerate(lines, start=1):
        with _reading(f"{path}, line {number}"):
            messages.append(json.loads(line))
    return messages
