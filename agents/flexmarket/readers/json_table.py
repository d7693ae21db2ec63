"""The table in a JSON download: parallel arrays, a list of records, or a list of pairs."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flexmarket.errors import InputError
from flexmarket.readers.frames import cell_text
from flexmarket.readers.settings import FileSettings, Source

_Record = dict[str, Any]
_UNIX = re.compile(r"[12]\d{9}(\d{3})?")
_TIME = re.compile(r"time|date|unix|epoch|start|from|end|(?<![a-z])(to|ts|dt)$", re.IGNORECASE)
_END = re.compile(r"(?<![a-z])(end|to|till|until)(?![a-z])|End|To$|endsAt")
_NUMBER = re.compile(r"-?[\d.,]+(e[+-]?\d+)?")
_UNIT_KEYS = ("currency", "unit", "units")


def is_json(path: Path, start: str) -> bool:
    return path.suffix.lower() == ".json" or bool(re.match(r'\s*(\{\s*"|\[\s*[\[{])', start))


def json_rows(
    path: Path, text: str, source: Source[FileSettings]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the header, with the units that the file states, then each entry numbered from 1."""
    try:
        tables = dict(_tables(path, json.loads(text), "", {}))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    records = _chosen(path, tables, source)
    columns = {
        key: [record.get(key) for record in records]
        for key in dict.fromkeys(key for record in records for key in record)
    }
    stated = source.stated_column("time")
    times = [key for key, cells in columns.items() if key == stated or _is_time(key, cells[0])]
    unit = " ".join(_unit(path, key, columns.pop(key)) for key in list(columns) if _is_unit(key))
    names = dict[str, str]()
    if not stated and (starts := [key for key in times if not _END.search(key)]):
        main = next((key for key in starts if "utc" in key.lower()), starts[0])
        columns = {key: cells for key, cells in columns.items() if key == main or key not in times}
        names[main] = "timestamp" + " UTC" * ("utc" in main.lower())
    for key, cells in columns.items():
        if unit and key not in times and any(_NUMBER.fullmatch(cell_text(c)) for c in cells):
            names[key] = f"{key} ({unit})"
    yield 0, [names.get(key, key) for key in columns]
    for entry, row in enumerate(zip(*columns.values(), strict=True), start=1):
        yield entry, [cell_text(cell) for cell in row]


def _tables(
    path: Path, node: object, place: str, units: _Record
) -> Iterator[tuple[str, list[_Record]]]:
    """Yield each table under `node` by its dotted place. Records inherit the units above them."""
    if isinstance(node, dict):
        units = units | {k: v for k, v in node.items() if _is_unit(k) and isinstance(v, str)}
        arrays = {key: value for key, value in node.items() if _is_array(value)}
        if len(arrays) > 1 and any(_is_time(key, cells[0]) for key, cells in arrays.items()):
            if len({len(cells) for cells in arrays.values()}) > 1:
                sizes = ", ".join(f"{key!r} has {len(cells):,}" for key, cells in arrays.items())
                raise InputError(f"{path}: its arrays differ in length: {sizes}")
            rows = zip(*arrays.values(), strict=True)
            yield place, [units | dict(zip(arrays, row, strict=True)) for row in rows]
        for key, value in node.items():
            if isinstance(value, dict) and isinstance(own := node.get(f"{key}_units"), dict):
                value = {f"{k} ({own[k]})" if k in own else k: v for k, v in value.items()}
            yield from _tables(path, value, f"{place}.{key}".lstrip("."), units)
    elif isinstance(node, list) and node:
        if all(_is_array(each) and len(each) == 2 for each in node):
            node = [{"time": time, "value": value} for time, value in node]
        if all(isinstance(each, dict) for each in node):
            records = [units | _flat(each) for each in node]
            inner = [
                table
                for index, each in enumerate(node)
                for table in _tables(path, each, f"{place}.{index}".lstrip("."), units)
            ]
            yield from inner
            if not inner and any(_is_time(key, cell) for key, cell in records[0].items()):
                yield place, records


def _chosen(
    path: Path, tables: dict[str, list[_Record]], source: Source[FileSettings]
) -> list[_Record]:
    if not tables:
        raise InputError(
            f"{path}: found neither arrays of times and values nor a list of records with times"
        )
    are_days = all(re.search("(yesterday|today|tomorrow)$", name) for name in tables)
    if are_days and source.settings.sheet is None:
        return [record for records in tables.values() for record in records]
    return tables[source.chosen_sheet(path, "table", list(tables), list(tables))]


def _flat(record: _Record) -> _Record:
    flat: _Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= {k if _is_unit(k) else f"{key} {k}": v for k, v in _flat(value).items()}
        elif not isinstance(value, list):
            flat[key] = value
    return flat


def _unit(path: Path, key: str, cells: list[object]) -> str:
    found = list(dict.fromkeys(cell_text(cell) for cell in cells if cell))
    if len(found) > 1:
        raise InputError(f"{path}: its {key} changes from {found[0]!r} to {found[1]!r}")
    return "".join(found)


def _is_unit(key: str) -> bool:
    return key.lower() in _UNIT_KEYS


def _is_array(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _is_time(key: str, cell: object) -> bool:
    text = cell_text(cell)
    is_unix = _UNIX.fullmatch(text) and _TIME.search(key)
    return bool(is_unix or re.match(r"\d{1,4}([./-])\d\d?\1\d{1,4}.\d\d?:\d\d", text))
