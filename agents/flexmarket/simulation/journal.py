"""The aggregator's record on disk, from which it carries on after a crash."""

import hashlib
from pathlib import Path

from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.simulation.pickling import Pickling
from flexmarket.simulation.state_store import StateStore


class Journal:
    """Saves the aggregator's record, and flushes it to the disk before the market goes on."""

    def __init__(self, path: Path, run: str, config: AggregatorConfig) -> None:
        parties = [run, config.sites, sorted(config.buyers), config.session_windows]
        identity = hashlib.sha256(f"{parties}{config.horizon.model_dump_json()}".encode())
        self._store = StateStore(path, identity.hexdigest(), config.horizon.periods, Pickling())
        self._config = config
        #: How many sessions were complete at the last write.
        self._sessions = 0

    def read(self) -> AggregatorRecord | None:
        """Return the record that a crashed aggregator left, or None if there is no file.

        Raises:
            InputError: The file is damaged, or belongs to another run, scenario or version.
        """
        refusal = f"{self._store.path}: is no journal of this market"
        record: AggregatorRecord | None = self._store.read(refusal)
        self._sessions = record.market.sessions if record else 0
        return record

    def write(self, record: AggregatorRecord) -> None:
        """Bring the journal up to date with the record."""
        sessions = self._config.session_windows[self._sessions : record.market.sessions + 1]
        windows = [each.window for each in sessions or self._config.session_windows[-1:]]
        self._store.write(record, slice(windows[0].start, windows[-1].stop))
        self._sessions = record.market.sessions

    def remove(self) -> None:
        """Delete the journal of a run that has ended."""
        self._store.remove()
