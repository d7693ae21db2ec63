"""A run's messages, kept as the bytes that were sent and parsed only on demand."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

#: A payload that is nested more deeply is kept as text, since not every reader could parse it.
_DEEPEST = 100


class Logged(NamedTuple):
    """A message as it was published, and the injected fault that hit it, if any."""

    time_s: float
    topic: str
    payload: bytes
    fault: str | None = None
    is_json: bool = False
    """Whether the payload is known to be strict JSON on one line."""
    is_abridged: bool = False
    """Whether this is a dispatched plan in a log that leaves out the rounds, and so its signal."""

    @classmethod
    def of(cls, message: Mapping[str, Any]) -> Self:
        """The reverse of `as_dict`."""
        payload = json.dumps(message["payload"], allow_nan=False).encode()
        marks = message.get("fault"), True, bool(message.get("abridged"))
        return cls(float(message["time"]), message["topic"], payload, *marks)

    @classmethod
    def from_line(cls, line: bytes) -> Self:
        """The reverse of `as_line`. Raises ValueError or KeyError if it holds no message."""
        message = json.loads(line)
        match message:
            case {"time": int() | float() as time_s, "topic": str(topic), "payload": _}:
                entry = cls(time_s, topic, b"", message.get("fault"), True, "abridged" in message)
            case _:
                raise ValueError("it is no JSON object with time, topic and payload")
        head, tail = entry._frame()
        if (
            len(message) == 3 + len(entry._marks())
            and line.startswith(head)
            and line.endswith(tail)
        ):
            return entry._replace(payload=line[len(head) : -len(tail)])
        return cls.of(message)

    def content(self) -> Any:
        """The payload, parsed. One that is not strict JSON is given as text."""
        if self.is_json:
            return json.loads(self.payload)
        with suppress(ValueError, RecursionError):
            value = json.loads(self.payload, parse_constant=_finite, parse_float=_finite)
            if self.payload.count(b"[") + self.payload.count(b"{") <= _DEEPEST or _is_flat(value):
                return value
        return self.payload.decode(errors="replace")

    def as_dict(self) -> dict[str, Any]:
        """Return the message as a parsed line of messages.jsonl."""
        message = {"time": round(self.time_s, 6), "topic": self.topic, "payload": self.content()}
        return message | self._marks()

    def _marks(self) -> dict[str, Any]:
        """Return the optional fields of the message's line."""
        marks = {"fault": self.fault, "abridged": self.is_abridged}
        return {name: value for name, value in marks.items() if value}

    def as_line(self) -> bytes:
        """A line of messages.jsonl, with its end. It is ASCII, so every reader splits it alike."""
        head, tail = self._frame()
        is_ready = self.is_json and self.payload.isascii()
        return head + (self.payload if is_ready else json.dumps(self.content()).encode()) + tail

    def _frame(self) -> tuple[bytes, bytes]:
        """What stands before and after the payload in a line."""
        head = f'{{"time": {round(self.time_s, 6)}, "topic": {_quoted(self.topic)}, "payload": '
        tail = f", {json.dumps(self._marks())[1:]}\n" if self.fault or self.is_abridged else "}\n"
        return head.encode(), tail.encode()


@lru_cache(maxsize=2**15)
def _quoted(text: str) -> str:
    return json.dumps(text)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _is_flat(value: object, depth: int = _DEEPEST) -> bool:
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_flat(item, depth - 1) for item in items)
