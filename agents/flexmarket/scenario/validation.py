"""Explain a validation error in a scenario: the key, the cause and the nearest valid name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from flexmarket.readers.problems import hint_or_choices

_CAUSES = {
    "missing": "is required",
    "model_type": "should be a table",
    "tuple_type": "should be a list (for tables, write the header in double brackets)",
}


@contextmanager
def located(place: str, kind: type[Exception] = ValueError) -> Iterator[None]:
    """Put `place` before the message of a ValueError or OverflowError, and raise it as `kind`."""
    try:
        yield
    except (ValueError, OverflowError) as error:
        raise kind(f"{place}{error}") from None


def table_of(annotation: object) -> type[BaseModel] | None:
    """The table that a field holds, alone or in a list; None for a plain setting."""
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None


def bound_rounded_to(fault: ErrorDetails) -> float | None:
    """The bound, if the fault is only that a value is a rounding error past it."""
    if isinstance(value := fault["input"], float):
        for bound in map(fault.get("ctx", {}).get, ("ge", "le")):
            if isinstance(bound, int | float) and abs(value - bound) <= 1e-6:
                return bound
    return None


def explain(error: ValidationError, schema: type[BaseModel]) -> list[str]:
    """One line of `dotted.key: cause` for each fault."""
    causes = ((".".join(map(str, each["loc"])), _cause(each, schema)) for each in error.errors())
    return [f"{key}: {cause}" if key else cause for key, cause in causes]


def _cause(fault: ErrorDetails, schema: type[BaseModel]) -> str:
    if fault["type"] == "extra_forbidden":
        return "unknown setting" + _nearest_setting(fault["loc"], schema)
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] in _CAUSES:
        return _CAUSES[fault["type"]]
    message = fault["msg"].removeprefix("Input ")
    given = "" if isinstance(fault["input"], dict | list) else f", not {fault['input']!r}"
    return message[0].lower() + message[1:] + given


def _nearest_setting(place: Sequence[str | int], schema: type[BaseModel]) -> str:
    *path, word = (part for part in place if isinstance(part, str))
    table = schema
    for name in path:
        if name in table.model_fields:  # else it is the user's name for a table
            table = table_of(table.model_fields[name].annotation) or table
    homes = [key for key in _keys(schema) if key.rpartition(".")[2] == word]
    if homes:
        return f" here; did you mean {' or '.join(map(repr, homes))}?"
    return hint_or_choices(word, table.model_fields)


def _keys(table: type[BaseModel]) -> Iterator[str]:
    for name, field in table.model_fields.items():
        yield name
        if (inner := table_of(field.annotation)) and get_origin(field.annotation) is not dict:
            yield from (f"{name}.{key}" for key in _keys(inner))
