"""Read a scenario file, apply overrides by dotted key, and check the settings."""

import datetime as dt
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from flexmarket.coordination.algorithms.registry import find_algorithm
from flexmarket.errors import InputError
from flexmarket.plugins import anchored, is_plugin, load_plugin
from flexmarket.readers.findings import Findings
from flexmarket.readers.text import doubts, read_text
from flexmarket.scenario.schema import ScenarioFile, schema_with
from flexmarket.scenario.validation import bound_rounded_to, explain


def read_settings(
    path: Path, overrides: Mapping[str, object], findings: Findings
) -> ScenarioFile | None:
    """Wrong settings are noted and left out, so that the rest can be checked too.

    None if too little is left for that.
    """
    document = _read_document(path, findings)
    for key, value in overrides.items():
        try:
            _apply_override(document, key, json.loads(_to_json(value)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: cannot set {key}: {error}") from None
    document, told = json.loads(_to_json(document)), False
    schema = _schema(document, path)
    while True:
        try:
            # Strict JSON mode takes lists for tuples and text for dates, but never `true` for 1.
            settings = schema.model_validate_json(json.dumps(document), strict=True)
            return _with_plugins(settings, path, findings)
        except ValidationError as error:
            if [fault for fault in error.errors() if _mend(document, fault)]:
                continue
            for line in () if told else explain(error, schema):
                remark = " (overridden)" if line.partition(":")[0] in overrides else ""
                findings.problems.append(f"{path}: {line}{remark}")
            told = True
            if not [fault for fault in reversed(error.errors()) if _drop(document, fault)]:
                return None


def _schema(document: dict[str, Any], path: Path) -> type[ScenarioFile]:
    """The schema with the document's own devices, whose files are anchored in it."""
    sources = document.get("devices", [])
    if not (isinstance(sources, list) and all(isinstance(source, str) for source in sources)):
        raise InputError(f'{path}: devices: should be a list such as ["mine.py:Boiler"]')
    document["devices"] = [anchored(source, path.parent) for source in sources]
    try:
        return schema_with(tuple(document["devices"]))
    except InputError as error:
        raise InputError(f"{path}: devices: {error}") from None


def _mend(document: dict[str, Any], fault: ErrorDetails) -> bool:
    bound, node = bound_rounded_to(fault), _parent(document, fault["loc"])
    if bound is not None and node is not None:
        node[fault["loc"][-1]] = bound
    return bound is not None and node is not None


def _drop(document: dict[str, Any], fault: ErrorDetails) -> bool:
    """Remove the wrong setting or, where it is missing, the table that lacks it."""
    for length in range(len(fault["loc"]), 0, -1):
        if (node := _parent(document, fault["loc"][:length])) is not None:
            del node[fault["loc"][length - 1]]
            return True
    return False


def _parent(node: Any, place: tuple[int | str, ...]) -> Any:
    """The table or list that holds the setting at `place`; None if there is no such setting."""
    parent = None
    for step in place:
        if not isinstance(node, dict | list) or step not in (
            node if isinstance(node, dict) else range(len(node))
        ):
            return None
        parent, node = node, node[step]  # type: ignore[index]
    return parent


def _with_plugins(settings: ScenarioFile, path: Path, findings: Findings) -> ScenarioFile:
    """`settings` with the user's Python files anchored at the scenario's folder, and tried."""

    def tried(name: str, key: str) -> str:
        name = anchored(name, path.parent)
        try:
            if key == "algorithm.name" and not is_plugin(name):
                key = ""  # the error names it
                find_algorithm(name)
            else:
                load_plugin(name)
        except InputError as error:
            findings.problems.append(": ".join(filter(None, (str(path), key, str(error)))))
        return name

    buyers = tuple(
        buyer.model_copy(update={"policy": tried(buyer.policy, f"buyers.{i}.policy")})
        if buyer.policy
        else buyer
        for i, buyer in enumerate(settings.buyers)
    )
    algorithm = settings.algorithm.model_copy(
        update={"name": tried(settings.algorithm.name, "algorithm.name")}
    )
    return settings.model_copy(update={"algorithm": algorithm, "buyers": buyers})


def _to_json(value: object) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dt.date | dt.time | Path):
        return str(value)
    raise TypeError(f"a {type(value).__name__} is not a setting's value")


def _read_document(path: Path, findings: Findings) -> dict[str, Any]:
    """The tables of a TOML file, not yet validated."""
    text, encoding = read_text(path)
    settings = (line for line in text.splitlines() if not line.lstrip().startswith("#"))
    findings.warnings += doubts(path, encoding, settings, "save it as UTF-8")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _apply_override(document: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key, or remove it if `value` is None. Raises ValueError for a key with no place.

    An entry of a list is chosen by its position from 0 or by its `name`.
    """
    parts = key.split(".")
    if not all(parts):
        raise ValueError("a key is names joined by dots, such as algorithm.gap")
    node: Any = document
    for depth in range(len(parts) - 1):
        slot = _slot(node, parts, depth)
        node = node.setdefault(slot, {}) if isinstance(node, dict) else node[slot]
    slot = _slot(node, parts, len(parts) - 1)
    node[slot] = value
    if value is None:
        del node[slot]


def _slot(node: object, parts: list[str], depth: int) -> str | int:
    """The index in `node` that the part at `depth` of a key stands for."""
    above, part = ".".join(parts[:depth]), parts[depth]
    if isinstance(node, dict):
        return part
    if not isinstance(node, list):
        raise ValueError(f"{above} is a value, not a table")
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in node]
    if part.isdecimal() and int(part) < len(node):
        return int(part)
    if part in names:
        return names.index(part)
    choices = ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(names))
    raise ValueError(f"{above} has no entry {part!r}; it has {choices or 'none'}")
