"""Messages as lines for a person, each checked against the protocol."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.protocol import codec
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.monitor import ProtocolMonitor
from flexmarket.protocol.topics import Topic
from flexmarket.report.message_summary import message_summary
from flexmarket.results.log import Logged
from flexmarket.results.storage import MESSAGES
from flexmarket.transport.link import Link


@dataclass(frozen=True)
class TraceLine:
    """One message with its summary and its protocol error, if it has one."""

    entry: Logged
    topic: Topic | None
    summary: str
    error: ProtocolError | None

    @property
    def is_breach(self) -> bool:
        """Whether it breaks the protocol. An expired message does not: a network can delay it."""
        return self.error is not None and self.error.fault != "expired"

    def concerns(self, party: str | None, types: Collection[str]) -> bool:
        """Whether it passes a filter. A party is given by its name, its kind or its address."""
        if self.topic is None:
            return party is None and not types
        ends = (self.topic.sender, self.topic.recipient)
        is_party = party is None or any(party in (*end, str(end)) for end in ends)
        return is_party and (not types or self.topic.type in types)

    def __str__(self) -> str:
        route = self.entry.topic
        if self.topic is not None:
            route = f"{self.topic.sender!s:>16} > {self.topic.recipient!s:16} {self.topic.type:12}"
        verdict = ""
        if self.error is not None:
            verdict = f"BREACH, {self.error.fault}: {self.error}" if self.is_breach else "(late)"
        fault = self.entry.fault and f"[{self.entry.fault}]"
        return " ".join(
            filter(None, (f"{self.entry.time_s:9.3f}", route, self.summary, verdict, fault))
        )


def check_messages(entries: Iterator[Logged], from_the_start: bool = True) -> Iterator[TraceLine]:
    """Check each message against the protocol. Clear `from_the_start` when joining mid-run.

    In a log without the rounds, bounds and costs are not checked, as that needs the rounds' prices.
    """
    referee, is_abridged = ProtocolMonitor(from_the_start), False
    for entry in entries:
        topic = None
        referee.discrepancies.clear()
        try:
            topic = Topic.parse(entry.topic)
            if entry.is_abridged:
                referee.note(topic, message := codec.decode(topic.type, entry.payload))
                is_abridged = True
            else:
                message = referee.read(topic, entry.payload)
            found = (d for d in referee.discrepancies if d.subject == "delivery" or not is_abridged)
            summary, reason = message_summary(message), "; ".join(each.reason for each in found)
            line = TraceLine(
                entry, topic, summary, ProtocolError("invalid", reason) if reason else None
            )
        except ProtocolError as error:
            line = TraceLine(entry, topic, "", error)
        yield line


def read_log(path: Path) -> Iterator[Logged]:
    """Yield the messages of a messages.jsonl, or of the result folder that holds one."""
    path = path / MESSAGES if path.is_dir() else path
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with file:
        for number, line in enumerate(file, start=1):
            if line.strip():
                yield _entry(line, f"{path}, line {number}")


def listen(link: Link) -> Iterator[Logged]:
    """Yield the messages that arrive on the link, without end."""
    started_at = link.now()
    while True:
        if (delivery := link.next_delivery()) is not None:
            yield Logged(link.now() - started_at, *delivery)


def _entry(line: bytes, place: str) -> Logged:
    try:
        record = json.loads(line)
        payload = record["payload"]
        text = payload if isinstance(payload, str) else json.dumps(payload)
        time_s, data = float(record.get("time", 0)), text.encode(errors="replace")
        entry = Logged(time_s, str(record["topic"]), data, record.get("fault"))
        return entry._replace(is_abridged=bool(record.get("abridged")))
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{place}: should be a JSON object with time, topic and payload") from None
