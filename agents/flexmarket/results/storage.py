"""A result as files, and back."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.errors import InputError
from flexmarket.results.csv_format import FORMULA, csv_chunks
from flexmarket.results.folder import Layout, write_folder
from flexmarket.results.log import Logged
from flexmarket.results.log_file import LogFile
from flexmarket.results.tables import ResultTables

#: The version of the folder's layout. Additions keep it; a change of meaning raises it.
FORMAT = 1
REPORT = "report.html"
MESSAGES = "messages.jsonl"
SUMMARY = "summary.json"
_TABLES = ("schedules", "flexibility", "households", "rounds")
_ALL_TABLES = (*_TABLES, "grid", "congestion", "buyers", "moves")
#: This table is written, but never read: a result derives it from the others.
_DAYS = "days"
_OWN_FILES = frozenset(
    {SUMMARY, MESSAGES, REPORT, *(f"{name}.csv" for name in (*_ALL_TABLES, _DAYS))}
)
_TEXT_COLUMNS = frozenset(
    {"timestamp", "site", "zone", "brp", "buyer", "stage", "kind", "element", "point", "side"}
)
RESULT_LAYOUT = Layout(_OWN_FILES, lambda directory: _holds_result(directory))


def write_result(
    result: ResultTables,
    directory: str | Path,
    extra: Callable[[], Mapping[str, str]] = dict,
    overwrite: bool = False,
) -> None:
    """Write `result` and the `extra` files (name to text), which are asked for last."""

    def fill(new: Path) -> None:
        for name in (*_tables_of(result.summary), _DAYS):
            with (new / f"{name}.csv").open("wb") as file:
                file.writelines(csv_chunks(getattr(result, name)))
        with (new / MESSAGES).open("wb") as file:
            file.writelines(entry.as_line() for entry in result.log)
        summary = _plain({"format": FORMAT, **result.summary})
        texts = {SUMMARY: json.dumps(summary, indent=2, allow_nan=False) + "\n", **extra()}
        for name, text in texts.items():
            (new / name).write_text(text, encoding="utf-8", newline="\n")

    write_folder(directory, fill, overwrite, RESULT_LAYOUT)


def read_result(directory: str | Path) -> ResultTables:
    """Read a folder that `write_result` wrote."""
    path = Path(directory)
    summary = _read_summary(path)
    if summary["format"] > FORMAT:
        raise InputError(
            f"{path / SUMMARY}: the result has format {summary['format']}, and this flexmarket "
            f"reads up to format {FORMAT}; upgrade flexmarket to read it"
        )
    zone = summary.get("timezone", "UTC")
    tables: dict[str, Any] = {
        name: _read_table(path / f"{name}.csv", zone) for name in _tables_of(summary)
    }
    return ResultTables(summary=summary, log=LogFile(_read_log(path / MESSAGES)), **tables)


def _tables_of(summary: Mapping[str, Any]) -> tuple[str, ...]:
    """The tables that a result has as files. A DSO from outside may bring its own grid."""
    has_points = any(trade.get("points") for trade in summary["trades"])
    optional = {
        "grid": "grid" in summary,
        "congestion": "grid" in summary or has_points,
        "buyers": "buyers" in summary,
        "moves": any(trade.get("moved_sites") for trade in summary["trades"]),
    }
    return tuple(name for name in _ALL_TABLES if optional.get(name, True))


def _plain(value: object) -> object:
    """`value` in JSON's own types; a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _reading(place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: {error.strerror}; is this a result folder?") from error
    except (ValueError, KeyError) as error:
        raise InputError(f"{place}: cannot be read as part of a result: {error}") from error


def _holds_result(directory: Path) -> bool:
    with suppress(InputError):
        return bool(_read_summary(directory))
    return False


def _read_summary(directory: Path) -> dict[str, Any]:
    path = directory / SUMMARY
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
            table[name] = table[name].str.replace(f"^'({FORMULA})", r"\1", regex=True)
        if "timestamp" in table:
            stamps = pd.to_datetime(table["timestamp"], format="ISO8601", utc=True)
            table["timestamp"] = stamps.dt.tz_convert(timezone)
    return table


def _read_log(path: Path) -> Iterator[Logged]:
    with _reading(path), path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            with _reading(f"{path}, line {number}"):
                yield Logged.from_line(line)
