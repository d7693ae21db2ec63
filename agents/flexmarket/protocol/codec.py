"""Encode messages as JSON payloads, and decode and validate received payloads."""

from functools import lru_cache

from pydantic import ValidationError

from flexmarket.protocol import buyer_messages, common_messages, observer_messages, site_messages
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import Fault, ProtocolError

MAX_MESSAGE_BYTES = 8 * 2**20

#: Message types that may hold data for every site, and so have a higher size limit.
_BY_SITE = ("minutes", "baseline", "prognosis")
_MAX_BY_SITE_BYTES = 128 * 2**20

#: The size up to which a parsed signal is cached.
_MOST_SHARED_BYTES = 2**18

#: Fields that are omitted from the payload when zero or empty.
_OPTIONAL = (
    "run_id",
    "points",
    "by_site",
    "estimate",
    "keep",
    "surcharge_eur_kwh",
    "min_margin_kwh",
    "max_margin_kwh",
)

MESSAGE_TYPES: dict[str, type[Message]] = {
    kind.model_fields["type"].default: kind
    for module in (site_messages, buyer_messages, common_messages, observer_messages)
    for kind in vars(module).values()
    if isinstance(kind, type)
    and issubclass(kind, Message)
    and not kind.model_fields["type"].is_required()
}


def encode(message: Message) -> bytes:
    unused = {name for name in _OPTIONAL if not vars(message).get(name, True)}
    return message.model_dump_json(exclude=unused or None).encode()


def most_bytes(kind: str) -> int:
    return _MAX_BY_SITE_BYTES if kind in _BY_SITE else MAX_MESSAGE_BYTES


def decode(kind: str, payload: bytes) -> Message:
    """Parse a payload as the message type `kind`. Raises ProtocolError if it is invalid."""
    if len(payload) > (limit := most_bytes(kind)):
        raise ProtocolError("oversized", f"{len(payload)} bytes; the limit is {limit}")
    if kind not in MESSAGE_TYPES:
        raise ProtocolError("malformed", f"there is no message type {kind!r}")
    is_shared = kind == "signal" and len(payload) <= _MOST_SHARED_BYTES
    return _recently_parsed(kind, bytes(payload)) if is_shared else _parsed(kind, payload)


def _parsed(kind: str, payload: bytes) -> Message:
    try:
        return MESSAGE_TYPES[kind].model_validate_json(payload, strict=True)
    except ValidationError as error:
        raise _explain(error) from None


#: A round's prices reach every site as the same bytes. A signal is immutable, so they can share it.
_recently_parsed = lru_cache(maxsize=16)(_parsed)


def _explain(error: ValidationError) -> ProtocolError:
    first = error.errors(include_url=False)[0]
    place = ".".join(map(str, first["loc"])) or "payload"
    fault: Fault = "malformed"
    if first["type"] == "finite_number":
        fault = "non_finite"
    elif place == "version":
        fault = "wrong_version"
    return ProtocolError(fault, f"{place}: {first['msg']}")
