"""A digest of a scenario, by which saved work is matched to the scenario that it was done for."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from flexmarket.scenario.scenario import Scenario


def scenario_digest(scenario: Scenario, context: str) -> str:
    """Hash all that decides a run's outcome, the content of its files and `context` included."""
    digest = hashlib.sha256(f"{context}{scenario.settings.model_dump_json()}".encode())
    if "gap" in scenario.settings.algorithm.model_fields_set:  # even its default value has effect
        digest.update(b"gap")
    needs = [need for buyer in scenario.buyers for need in buyer.needs]
    for chunk in _content((scenario.sites, needs, scenario.grid, scenario.zones, scenario.brps)):
        digest.update(chunk)
    for name in (scenario.settings.algorithm.name, *(b.terms.policy for b in scenario.buyers)):
        if name and (file := Path(name.rpartition(":")[0])).is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()[:24]


def _content(value: object) -> Iterator[bytes]:
    """Yield the whole content of a nested value, whose repr would abbreviate its arrays."""
    yield type(value).__name__.encode()
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping | BaseModel):
        value = list(dict(value).items())
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}]".encode()
        for item in value:
            yield from _content(item)
    else:  # a set's order differs from process to process
        yield repr(sorted(value) if isinstance(value, set | frozenset) else value).encode()
