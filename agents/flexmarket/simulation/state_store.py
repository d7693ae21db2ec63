"""Save a run's state again and again, at a cost that does not grow with the run.

A store is two files. What grows with the run is appended to the *changes* file: the recent periods
of each array that spans the whole run, the new items of the record's lists and dicts, and the new
messages. The *head* holds the rest of the state and the valid length of the changes. It is replaced
last and whole, so a write that is cut short leaves the previous state.
"""

import base64
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.market.ledger import Ledger
from flexmarket.market.trade import Trade
from flexmarket.protocol.envelope import JsonObject
from flexmarket.results.checkpoint_folder import changes_of
from flexmarket.results.folder import replace_file
from flexmarket.results.log import Logged
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.roles.operator.state import MarketRecord
from flexmarket.simulation.pickling import Pickling, Reduction, stored

#: The classes whose lists and dicts grow with the run. A state has at most one object of each.
_RECORDS = (AggregatorRecord, MarketRecord, Ledger)
#: The number of bytes that state the length of one write in the changes file.
_LENGTH_BYTES = 8

#: An array's number and shape, the range of periods written, and their values. The last value
#: stands for all the remaining periods of the range.
_Piece: TypeAlias = tuple[int, tuple[int, ...], int, int, Array]


class _Known(NamedTuple):
    """A whole-run array that the changes file holds, with a digest of its latest piece."""

    array: Array
    number: int
    digest: bytes = b""


class _Tail(NamedTuple):
    """The items of a record's list or dict that follow those in the changes file."""

    key: str
    is_dict: bool
    items: list[Any]


class StateStore:
    """Writes and reads the state of one run.

    Args:
        path: The head's file.
        identity: A digest of the run's scenario and settings, which a reader must share.
        periods: The number of periods in the run.
        pickling: The run's inputs, and the classes that its state may hold.
    """

    def __init__(self, path: Path, identity: str, periods: int, pickling: Pickling) -> None:
        self.path, self._identity, self._periods, self._pickling = path, identity, periods, pickling
        self._size = self._checksum = self._numbered = 0
        #: The whole-run arrays, by their `id`.
        self._arrays: dict[int, _Known] = {}
        #: For each list or dict of the record, a copy of the items that the changes file holds.
        self._items: dict[str, list[Any]] = {}

    def write(self, state: object, changed: slice, messages: Iterable[Logged] = ()) -> None:
        """Save `state`, and have it on the disk before returning.

        Args:
            state: Any structure of the classes that `Pickling` allows.
            changed: The periods in which a whole-run array may have changed since the last write.
                A trade whose window ends before them must never change again.
            messages: The messages since the last write.
        """
        arrays: dict[int, _Known] = {}
        pieces: list[_Piece] = []
        additions: list[tuple[str, int, list[Any]]] = []

        def external(value: Any) -> Reduction | None:
            if isinstance(value, np.ndarray):
                if value.shape[-1:] != (self._periods,) or value.dtype != np.float64:
                    return None
                arrays[id(value)] = known = self._add_piece(value, changed, pieces)
                return stored, (known.number,)
            if isinstance(value, _RECORDS):
                return self._reduced_record(value, changed.start, additions)
            return (stored, tuple(value)) if isinstance(value, _Tail) else None

        head = self._pickling.dumps(state, external)
        changes = pieces, additions, [tuple(message) for message in messages]
        self._append(self._pickling.dumps(changes, lambda _: None))
        self._arrays = arrays
        content = {
            "format": _version(),
            "market": self._identity,
            "changes_bytes": self._size,
            "checksum": zlib.crc32(head, self._checksum),
            "state": base64.b64encode(head).decode(),
        }
        replace_file(self.path, json.dumps(content))

    def read(self, refusal: str, on_message: Callable[[Logged], None] = lambda _: None) -> Any:
        """Return the state that was last written, or None if there is none. No file is changed.

        Args:
            refusal: The start of an error's text, which the cause follows.
            on_message: Called with each message that was written.

        Raises:
            InputError: The files are damaged, or belong to another scenario or version.
        """
        if not self.path.exists():
            return None
        try:
            content = json.loads(self.path.read_bytes())
            if content["format"] != _version():
                cause = "another version of flexmarket wrote it, and must finish that run"
            elif content["market"] != self._identity:
                cause = "it belongs to another run or scenario, or to other settings"
            else:
                return self._load(content, on_message)
        except Exception as error:  # unpickling bad data can raise anything
            cause = f"it is damaged ({error})"
        raise InputError(f"{refusal}: {cause}")

    def remove(self) -> None:
        """Delete both files."""
        self.path.unlink(missing_ok=True)
        changes_of(self.path).unlink(missing_ok=True)

    def _add_piece(self, array: Array, changed: slice, pieces: list[_Piece]) -> _Known:
        """Add an array's changed periods to `pieces`, or all its periods if it is new."""
        if (known := self._arrays.get(id(array))) is None:
            known, changed = _Known(array, self._numbered), slice(0, self._periods)
            self._numbered += 1
        values = np.ascontiguousarray(array[..., changed])
        digest = hashlib.sha256(repr(changed).encode() + values.tobytes()).digest()
        if values.size and digest != known.digest:
            bits = values.view(np.uint64).reshape(-1, values.shape[-1])
            varied = np.flatnonzero((bits != bits[:, -1:]).any(axis=0))
            kept = values[..., : varied[-1] + 2 if len(varied) else 1]
            pieces.append((known.number, array.shape, changed.start, changed.stop, kept))
        return known._replace(digest=digest)

    def _reduced_record(
        self, record: object, period: int, additions: list[tuple[str, int, list[Any]]]
    ) -> Reduction:
        """Reduce a record, after moving the final items of its lists and dicts to `additions`."""
        state = dict(vars(record))
        for name, value in vars(record).items():
            if type(value) in (list, dict):
                key, is_dict = f"{type(record).__name__}.{name}", isinstance(value, dict)
                items, saved = list(value.items() if is_dict else value), self._items.get(key, [])
                if items[: len(saved)] != saved:  # an item was replaced, so write all again
                    saved = []
                self._items[key], first = saved, len(saved)
                while len(saved) < len(items) and _is_final(items[len(saved)], period):
                    saved.append(_copy(items[len(saved)]))
                additions.append((key, first, saved[first:]))
                state[name] = _Tail(key, is_dict, items[len(saved) :])
        return *record.__reduce_ex__(5)[:2], state

    def _append(self, data: bytes) -> None:
        with changes_of(self.path).open("ab") as file:
            file.truncate(self._size)  # drops what an interrupted write has left
            self._size += file.write(len(data).to_bytes(_LENGTH_BYTES)) + file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self._checksum = zlib.crc32(data, self._checksum)

    def _writes(self) -> Iterator[bytes]:
        with changes_of(self.path).open("rb") as file:
            while (left := self._size - file.tell()) > 0:
                if not (data := file.read(min(int.from_bytes(file.read(_LENGTH_BYTES)), left))):
                    raise ValueError(f"{changes_of(self.path).name} is cut short")
                yield data

    def _load(self, content: dict[str, Any], on_message: Callable[[Logged], None]) -> Any:
        head, self._size = base64.b64decode(content["state"]), content["changes_bytes"]
        for data in self._writes():
            self._checksum = zlib.crc32(data, self._checksum)
        if zlib.crc32(head, self._checksum) != content["checksum"]:
            raise ValueError("its checksum is wrong")
        arrays: dict[int, Array] = {}
        for data in self._writes():
            pieces, additions, messages = self._pickling.loads(data, stored)
            for number, shape, start, stop, values in pieces:
                if number not in arrays:
                    arrays[number] = np.empty(shape)
                arrays[number][..., start:stop] = values[..., -1:]
                arrays[number][..., start : start + values.shape[-1]] = values
            for key, first, items in additions:
                self._items.setdefault(key, [])[first:] = items
            for message in messages:
                on_message(Logged(*message))
        self._numbered = max(arrays, default=-1) + 1

        def external(key: Any, is_dict: bool = False, tail: Iterable[Any] = ()) -> object:
            if isinstance(key, int):
                self._arrays[id(arrays[key])] = _Known(arrays[key], key)
                return arrays[key]
            items = [*map(_copy, self._items[key]), *tail]
            return dict(items) if is_dict else items

        return self._pickling.loads(head, external)


def _is_final(item: object, period: int) -> bool:
    """Return whether an item of a record is a plain value, or a trade that ended by `period`."""
    if type(item) in (list, tuple):
        return all(_is_final(part, period) for part in item)  # type: ignore[attr-defined]
    if isinstance(item, Trade):
        return bool(item.window.stop <= period)
    return isinstance(item, str | int | float | JsonObject)


def _copy(item: Any) -> Any:
    """Copy the lists in an item, so that a later change to one of them shows in a comparison."""
    return type(item)(map(_copy, item)) if type(item) in (list, tuple) else item


@cache
def _version() -> str:
    """Return a digest of flexmarket's source. Other code may give a state another meaning."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
