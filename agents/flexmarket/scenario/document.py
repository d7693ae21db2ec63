"""A scenario file as plain tables, and overrides of its settings by dotted key."""

import tomllib
from pathlib import Path
from typing import Any

from flexmarket.errors import InputError
from flexmarket.scenario.reading import read_text


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, not yet validated."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def apply_override(document: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key, or remove it if `value` is None. Raises ValueError for a key with no place.

    An entry of a list is chosen by its position from 0 or by its `name`.
    """
    parts = key.split(".")
    if not all(parts):
        raise ValueError("a key is names joined by dots, such as algorithm.gap")
    node: Any = document
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        if not isinstance(node, dict | list):
            raise ValueError(f"{above} is a value, not a table")
        slot = _position(node, part, above) if isinstance(node, list) else part
        node = _descend(node, slot) if depth < len(parts) - 1 else _assign(node, slot, value)


def _descend(node: Any, slot: str | int) -> Any:
    return node[slot] if isinstance(node, list) else node.setdefault(slot, {})


def _assign(node: Any, slot: str | int, value: object) -> None:
    node[slot] = value
    if value is None:
        del node[slot]


def _position(entries: list[Any], part: str, key: str) -> int:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if part.isdecimal() and int(part) < len(entries):
        return int(part)
    if part in names:
        return names.index(part)
    choices = ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(names))
    raise ValueError(f"{key} has no entry {part!r}; it has {choices or 'none'}")
