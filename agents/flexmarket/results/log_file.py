"""A run's message log, written to a temporary file as the messages come."""

import json
import re
import struct
import tempfile
import threading
import weakref
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, overload

from flexmarket.results.log import Logged

#: A log stays in memory up to this size, so that many small results need no open files.
_IN_MEMORY_BYTES = 4 * 2**20
#: An entry's time, two flags, and the lengths of its topic and fault. Its payload comes last.
_HEADER = struct.Struct("<d??II")
_ROUND = re.compile(rb'"round"\s*:\s*[1-9]')
_PLAN_NAME = re.compile(rb'"plan"\s*:\s*("(?:[^"\\]|\\.)*")')


class LogFile(Sequence[Logged]):
    """A list of messages on disk. The file has no name, and vanishes with this object."""

    def __init__(self, entries: Iterable[Logged] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        #: The file position at which each entry starts, and that at which the last one ends.
        self._offsets = array("q", [0])
        self._lock = threading.Lock()
        self._is_at_end = True
        for entry in entries:
            self.append(entry)

    def append(self, entry: Logged) -> None:
        topic = entry.topic.encode(errors="surrogatepass")
        fault = json.dumps(entry.fault).encode() if entry.fault else b""
        head = _HEADER.pack(entry.time_s, entry.is_json, entry.is_abridged, len(topic), len(fault))
        with self._lock:
            if not self._is_at_end:
                self._file.seek(self._offsets[-1])
                self._is_at_end = True
            size = self._file.write(b"".join((head, topic, fault, entry.payload)))
            self._offsets.append(self._offsets[-1] + size)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    @overload
    def __getitem__(self, index: int) -> Logged: ...
    @overload
    def __getitem__(self, index: slice) -> list[Logged]: ...
    def __getitem__(self, index: int | slice) -> Logged | list[Logged]:
        chosen = range(len(self))[index]
        return self._read(chosen) if isinstance(chosen, int) else [*map(self._read, chosen)]

    def __iter__(self) -> Iterator[Logged]:
        return map(self._read, range(len(self)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, list | LogFile):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return LogFile, (), None, iter(self)

    def _read(self, index: int) -> Logged:
        with self._lock:
            self._is_at_end = False
            self._file.seek(start := self._offsets[index])
            data = self._file.read(self._offsets[index + 1] - start)
        time_s, is_json, is_abridged, topic_bytes, fault_bytes = _HEADER.unpack_from(data)
        fault_at = _HEADER.size + topic_bytes
        topic = data[_HEADER.size : fault_at].decode(errors="surrogatepass")
        fault = json.loads(data[fault_at : fault_at + fault_bytes]) if fault_bytes else None
        return Logged(time_s, topic, data[fault_at + fault_bytes :], fault, is_json, is_abridged)


@dataclass
class MessageCounts:
    """Totals over all messages of a run, including those that its log leaves out."""

    messages: int = 0
    #: How many messages each kind of injected fault hit.
    faults: Counter[str] = field(default_factory=Counter)
    #: How many messages were rejected, by kind of mistake.
    rejected: Counter[str] = field(default_factory=Counter)


class RunLog:
    """Counts all messages of a run, and keeps them in `entries`.

    Args:
        keeps_rounds: If False, the log leaves out signals, the plans that answer them, and the
            homes' `schedule` messages. A dispatched plan is kept, just before its dispatch.
    """

    def __init__(self, keeps_rounds: bool = True) -> None:
        self.keeps_rounds = keeps_rounds
        self.clear()

    def clear(self) -> None:
        self.entries, self.counts = LogFile(), MessageCounts()
        #: By site and name, the plans of the present session that a dispatch may yet choose.
        self._plans: dict[str, dict[str, Logged]] = {}

    def add(self, entry: Logged) -> None:
        """Count a message, and keep it unless it is of a kind that is left out."""
        self.counts.messages += 1
        if entry.fault:
            self.counts.faults[entry.fault] += 1
        if entry.topic.endswith("/rejection") and isinstance(content := entry.content(), dict):
            self.counts.rejected[str(content.get("fault"))] += 1
        for kept in [entry] if self.keeps_rounds else self._abridged(entry):
            self.entries.append(kept)

    def _abridged(self, entry: Logged) -> list[Logged]:
        """Return the messages to keep on the arrival of `entry`, in a log without the rounds."""
        match entry.topic.split("/")[2:]:
            case ["aggregator", _, "signal"] | [_, "observer", "schedule"]:
                return []
            case [site, "aggregator", "plan"] if _ROUND.search(entry.payload):
                self._plans.setdefault(site, {})[_plan_name(entry)] = entry
                return []
            case ["aggregator", site, "dispatch"]:
                if plan := self._plans.get(site, {}).pop(_plan_name(entry), None):
                    return [plan._replace(fault=None, is_abridged=True), entry]
            case ["aggregator", site, "call"]:
                self._plans.pop(site, None)
        return [entry]


def _plan_name(entry: Logged) -> str:
    """Return the field `plan` of a plan or a dispatch, without parsing the message's numbers."""
    if found := _PLAN_NAME.search(entry.payload):
        with suppress(ValueError):
            return str(json.loads(found[1]))
    return ""
