import json
from pathlib import Path

import jsonschema
import pytest

from flexmarket.protocol.codec import MESSAGE_TYPES
from flexmarket.protocol.description import files, routes
from markets import buyer, run, window

ROOT = Path(__file__).resolve().parents[2]


def schema(kind):
    return json.loads((ROOT / "broker" / "schemas" / f"{kind}.json").read_text(encoding="utf-8"))


def test_the_published_description_is_current():
    stale = [path.name for path, text in files(ROOT).items() if path.read_text("utf-8") != text]
    assert not stale, "run: python -m flexmarket.protocol.description"
    assert {path.stem for path in (ROOT / "broker" / "schemas").iterdir()} == set(MESSAGE_TYPES)
    assert {kind for *_, kind in routes()} == set(MESSAGE_TYPES)


def test_every_message_of_a_run_fits_its_schema_and_a_described_route():
    _, result = run(buyer("dso", window(2), accept_share=0.5), profiles__synthetic=2)
    for message in result.messages:
        *_, sender, recipient, kind = message["topic"].split("/")
        assert (sender.partition(".")[0], recipient.partition(".")[0], kind) in routes()
        jsonschema.Draft7Validator(schema(kind)).validate(message["payload"])
    with pytest.raises(jsonschema.ValidationError, match="flex_kwh"):
        jsonschema.validate({"conversation": 1}, schema("order"))
