"""The state of a whole market at the end of its last whole day, from which a run resumes."""

import logging
import pickle
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mesa

from flexmarket.protocol.topics import AGGREGATOR
from flexmarket.results.checkpoint_folder import locked
from flexmarket.results.folder import CHECKPOINT_HEAD
from flexmarket.results.log_file import MessageCounts, RunLog
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.roles.buyer import BuyerRole
from flexmarket.roles.hems.household import OWN_OPTIMUM, Household
from flexmarket.roles.role import Role
from flexmarket.scenario.digest import scenario_digest
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.pickling import Pickling
from flexmarket.simulation.state_store import StateStore
from flexmarket.site.memory import Memory
from flexmarket.transport.faults import FaultyNetwork


class RunPosition(NamedTuple):
    """How far a run has come: its name, the aggregator's record, and the time that it took."""

    run: str
    record: AggregatorRecord
    #: The seconds since the start on the link's clock, which may be simulated, and in real time.
    link_s: float
    elapsed_s: float


class Checkpoint:
    """Saves and restores all agents of a market that runs in one process.

    Homes, buyers and the network are saved field by field, whatever their fields are.

    Args:
        folder: The checkpoint's own folder, which the first write creates.
        scenario: The scenario that is run.
        config: The aggregator's configuration.
        homes: The homes, at the start of the run.
        buyers: The buyers' agents, at the start of the run.
        network: The source of injected faults, if the scenario has any.
        log: The run's log, still empty.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        config: AggregatorConfig,
        homes: Sequence[Household],
        buyers: Sequence[BuyerRole],
        network: FaultyNetwork | None,
        log: RunLog,
    ) -> None:
        self._folder, self._config, self._log = folder, config, log
        self._homes, self._buyers, self._network = homes, buyers, network
        settings = scenario.settings
        plugins = [kind.__module__ for kind in settings.kinds if kind.source]
        solver = settings.solver.resolved(scenario.period_hours).name
        identity = scenario_digest(scenario, f"{config.horizon.model_dump_json()}{solver}{plugins}")
        inputs = [vars(home.afresh()) for home in homes], scenario.buyers, settings.faults
        pickling = Pickling((inputs, config.horizon), plugins)
        self._store = StateStore(
            folder / CHECKPOINT_HEAD, identity, config.horizon.periods, pickling
        )
        self._day_ends = day_ends(scenario, config)
        self._role_fields = vars(Role(mesa.Model(), AGGREGATOR)).keys()
        self._lock: ExitStack | None = None
        #: At the last write: the complete sessions, the log's length, and the first open period.
        self._sessions = self._logged = self._period = 0

    def restore(self) -> RunPosition | None:
        """Put the homes, the buyers and the log in their saved state; None if there is none.

        Raises:
            InputError: The checkpoint is damaged, in use, or of another scenario or version.
        """
        refusal = f"{self._folder}: cannot resume from this checkpoint"
        if (state := self._store.read(refusal, self._log.entries.append)) is None:
            return None
        self._acquire()
        for party, saved in zip(self._parties(), state["parties"], strict=True):
            vars(party).update(saved)
        self._log.counts = MessageCounts(**state["counts"])
        position = RunPosition(*state["position"])
        self._note_saved(position)
        position.record.market.conversation -= 1  # the aggregator opens that conversation again
        return position

    def save(self, position: RunPosition) -> None:
        """Write the state if a day has just ended, unless an interrupt has cut its search short."""
        market = position.record.market
        is_new_day = market.sessions > self._sessions and market.sessions in self._day_ends
        if not is_new_day or market.ends_at is not None:
            return
        self._acquire()
        state = {
            "position": tuple(position),
            "parties": [self._fields(party) for party in self._parties()],
            "counts": vars(self._log.counts),
        }
        changed = slice(self._period, self._config.session_windows[market.sessions - 1].window.stop)
        try:
            self._store.write(state, changed, self._log.entries[self._logged :])
        except pickle.PicklingError as error:  # a plug-in's state; the run itself can go on
            logging.getLogger(__name__).warning("No further checkpoint can be written: %s.", error)
            self._day_ends = frozenset()
        self._note_saved(position)

    def close(self) -> None:
        """Let other processes use the checkpoint."""
        if self._lock:
            self._lock.close()

    def _parties(self) -> list[object]:
        return [*self._homes, *self._buyers, *filter(None, [self._network])]

    def _fields(self, party: object) -> dict[str, Any]:
        """Return a party's state. Of a session's many plans, only two outlast the session."""
        if isinstance(party, Role):
            return {k: value for k, value in vars(party).items() if k not in self._role_fields}
        if isinstance(party, Household) and (last := party.session):
            plans = {name: last.plans[name] for name in (OWN_OPTIMUM, last.chosen)}
            session = replace(last, plans=plans, memory=Memory(last.expected))
            return vars(party) | {"session": session}
        return vars(party)

    def _note_saved(self, position: RunPosition) -> None:
        self._sessions, self._logged = position.record.market.sessions, len(self._log.entries)
        self._period = min(home.real.period for home in self._homes)

    def _acquire(self) -> None:
        if self._lock is None:
            self._lock = locked(self._folder)


def day_ends(scenario: Scenario, config: AggregatorConfig) -> frozenset[int]:
    """Return the numbers of complete sessions at which a day ends; none in a run of one day."""
    dates = scenario.timestamps[[each.window.start for each in config.session_windows]].date
    ends = [number for number in range(1, len(dates)) if dates[number] != dates[number - 1]]
    return frozenset([*ends, len(dates)] if ends else ())


def obstacle_to_resuming(scenario: Scenario, dask: str | None) -> str | None:
    """Return why a run cannot have a checkpoint, or None if it can."""
    if scenario.settings.outside.addresses:
        return "a run with outside agents cannot be resumed, as their state is not known"
    return dask and "a run on Dask cannot be resumed, as the workers hold the homes' state"
