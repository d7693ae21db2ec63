"""Generate the JSON Schemas, the AsyncAPI description and the docs' tables of the protocol.

Run `python -m flexmarket.protocol.description` in the root of a checkout to rewrite
broker/asyncapi.json, broker/schemas/ and the tables of docs/protocol.md and docs/messages.md.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flexmarket import pages
from flexmarket.protocol.codec import MESSAGE_TYPES
from flexmarket.protocol.conversation import ANY_TIME, TABLES
from flexmarket.protocol.envelope import VERSION, Message
from flexmarket.protocol.topics import ROOT, Party

Schema = dict[str, Any]

_NAMED = ("hems", "buyer")


def files(root: Path) -> dict[Path, str]:
    """Return the up-to-date text of every generated file in the checkout `root`, by path."""
    schemas = {name: schema_of(kind) for name, kind in MESSAGE_TYPES.items()}
    made = {root / "broker" / "schemas" / f"{name}.json": _json(s) for name, s in schemas.items()}
    made[root / "broker" / "asyncapi.json"] = _json(_asyncapi(schemas))
    for page, marker, blocks in (
        ("protocol.md", "states", _state_tables()),
        ("messages.md", "messages", _field_tables(schemas)),
    ):
        path = root / "docs" / page
        made[path] = pages.filled(path.read_text(encoding="utf-8"), marker, blocks)
    return made


def schema_of(kind: type[Message]) -> Schema:
    """Return the JSON Schema of a message type, with all references inlined."""
    schema = kind.model_json_schema()
    definitions = schema.pop("$defs", {})

    def inlined(node: Any) -> Any:
        if isinstance(node, list):
            return [inlined(item) for item in node]
        if not isinstance(node, dict):
            return node
        target = definitions[node["$ref"].rpartition("/")[2]] if "$ref" in node else {}
        return {k: inlined(v) for k, v in (target | node).items() if k not in ("$ref", "title")}

    return {"$schema": "http://json-schema.org/draft-07/schema#", **inlined(schema)}


def routes() -> list[tuple[Party, Party, str]]:
    """Return every allowed combination of sender, recipient and message type."""
    found: list[tuple[Party, Party, str]] = []
    for (one, other), table in TABLES.items():
        found += [(t.sender, other if t.sender == one else one, t.type) for t in table]
        found += [(one, other, "rejection"), (other, one, "rejection"), (other, one, "busy")]
        if one == "aggregator":
            found += [(one, other, "close"), (other, one, "goodbye")]
    return list(dict.fromkeys(found))


def _asyncapi(schemas: dict[str, Schema]) -> Schema:
    channels, operations = {}, {}
    for sender, recipient, kind in routes():
        key = f"{sender}_{recipient}_{kind}"
        levels = [f"{end}.{{name}}" if end in _NAMED else end for end in (sender, recipient)]
        address = "/".join([ROOT, "{run}", *levels, kind])
        parameters = [name for name in ("run", "name") if f"{{{name}}}" in address]
        channels[key] = {
            "address": address,
            "parameters": {name: _component("parameters", name) for name in parameters},
            "messages": {kind: _component("messages", kind)},
        }
        if "aggregator" in (sender, recipient):
            operations[key] = {
                "action": "send" if sender == "aggregator" else "receive",
                "channel": {"$ref": f"#/channels/{key}"},
                "bindings": {"mqtt": {"qos": 1, "retain": False}},
            }
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "flexmarket",
            "version": str(VERSION),
            "description": "A local flexibility market. The operations are the aggregator's.",
        },
        "defaultContentType": "application/json",
        "servers": {
            "local": {"host": "127.0.0.1:1883", "protocol": "mqtt", "protocolVersion": "3.1.1"}
        },
        "channels": channels,
        "operations": operations,
        "components": {
            "parameters": {
                "run": {"description": "The name of the run."},
                "name": {"description": "The site's or the buyer's name, percent-encoded."},
            },
            "messages": {
                name: {"summary": _summary(schema), "payload": {"$ref": f"schemas/{name}.json"}}
                for name, schema in schemas.items()
            },
        },
    }


def _component(kind: str, name: str) -> Schema:
    return {"$ref": f"#/components/{kind}/{name}"}


def _summary(schema: Schema) -> str:
    return " ".join(schema["description"].split())


def _state_tables() -> Iterator[str]:
    for (one, other), table in TABLES.items():
        yield f"Between `{one}` and `{other}`:"
        yield pages.table(
            ("In state", "Sender", "Message", "Leads to"),
            [(", ".join(t.states), t.sender, f"`{t.type}`", t.to or "the same") for t in table],
        )
    yield f"In every state: {', '.join(f'`{name}`' for name in sorted(ANY_TIME))}."


def _field_tables(schemas: dict[str, Schema]) -> Iterator[str]:
    for name, schema in schemas.items():
        if all("observer" in route for route in routes() if route[2] == name):
            continue
        answers = " or ".join(f"`{answer}`" for answer in MESSAGE_TYPES[name].answers)
        yield f"## `{name}`"
        yield _summary(schema) + (f" Answered by {answers}." if answers else "")
        if rows := [
            row for row in _fields(schema) if row[0].strip("`") not in Message.model_fields
        ]:
            yield pages.table(("Field", "Type", "Default", "Meaning"), rows)


def _fields(schema: Schema, prefix: str = "") -> Iterator[tuple[str, str, str, str]]:
    for name, field in schema.get("properties", {}).items():
        default = f"`{json.dumps(field['default'])}`" if "default" in field else "required"
        yield f"`{prefix}{name}`", _type(field), default, field.get("description", "")
        yield from _fields(field, f"{prefix}{name}.")
        yield from _fields(field.get("items", {}), f"{prefix}{name}[].")


def _type(field: Schema) -> str:
    if "enum" in field:
        return ", ".join(f"`{choice}`" for choice in field["enum"])
    if "anyOf" in field:
        return " or ".join(map(_type, field["anyOf"]))
    if field["type"] == "array":
        return f"list of {_type(field['items']).replace(' or ', '/')}"
    if isinstance(values := field.get("additionalProperties"), dict) and "type" in values:
        return f"object of {_type(values)}"
    return str(field.get("format", field["type"]))


def _json(value: object) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for _path, _text in files(Path()).items():
        _path.write_text(_text, encoding="utf-8")
