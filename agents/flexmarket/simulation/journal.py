"""The aggregator's record on disk, from which it carries on after a crash."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from flexmarket.errors import InputError
from flexmarket.market.ledger import Ledger
from flexmarket.market.trade import PointTrade, Trade
from flexmarket.protocol.audit import Commitment, ReadingAudit
from flexmarket.protocol.observer_messages import MoveEntry, RoundEntry
from flexmarket.results.folder import replace_file
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.households import HouseholdAccount
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.roles.operator.state import MarketRecord

FORMAT = 4

_MARKET = MarketRecord, Ledger, Trade, PointTrade
_SELLER = AggregatorRecord, HouseholdAccount, Commitment, ReadingAudit, RoundEntry, MoveEntry
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_MARKET, *_SELLER)}


class Journal:
    """One JSON file, replaced whole and flushed to the disk before the market goes on."""

    def __init__(self, path: Path, run: str, config: AggregatorConfig) -> None:
        self.path = path
        parties = [run, config.sites, sorted(config.buyers), config.session_windows]
        identity = f"{parties}{config.horizon.model_dump_json()}"
        self._market = hashlib.sha256(identity.encode()).hexdigest()

    def read(self) -> AggregatorRecord | None:
        """Return the record that a crashed aggregator left, or None if there is no file.

        Raises:
            InputError: The file is damaged, or belongs to another run, scenario or version.
        """
        try:
            content = json.loads(self.path.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError("another version of flexmarket wrote it, and must finish that run")
            if content["market"] != self._market:
                raise ValueError("it belongs to another run or scenario")
            record: AggregatorRecord = _revived(content["record"])
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path}: is no journal of this market: {error}") from None
        return record

    def write(self, record: AggregatorRecord) -> None:
        """Replace the file with the present record."""
        content = {"format": FORMAT, "market": self._market, "record": _plain(record)}
        replace_file(self.path, json.dumps(content))


def _plain(value: Any) -> Any:
    """Convert to JSON types. All but numbers, text and null become `[kind, content]`."""
    match value:
        case np.ndarray():
            return ["array", value.tolist()]
        case slice():
            return ["slice", [value.start, value.stop]]
        case list() | set() | frozenset():
            return [type(value).__name__, [_plain(item) for item in value]]
        case dict():
            return ["dict", {key: _plain(item) for key, item in value.items()}]
        case RoundEntry() | MoveEntry():
            return [type(value).__name__, value.model_dump()]
        case np.generic():
            return value.item()
    return [type(value).__name__, _plain(vars(value))] if dataclasses.is_dataclass(value) else value


def _revived(value: Any) -> Any:
    """Invert `_plain`."""
    match value:
        case ["array", items]:
            return np.array(items, dtype=float)
        case ["slice", ends]:
            return slice(*ends)
        case ["list" | "set" | "frozenset" as kind, items]:
            return {"list": list, "set": set, "frozenset": frozenset}[kind](map(_revived, items))
        case ["dict", items]:
            return {key: _revived(item) for key, item in items.items()}
        case [name, dict(fields)]:
            return _CLASSES[name](**fields)
        case [name, fields]:
            record = object.__new__(_CLASSES[name])
            vars(record).update(_revived(fields))
            return record
    return value
