"""The Mesa models: the agents of one process, and a whole market that can be stepped."""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import mesa

from flexmarket.coordination.algorithms.registry import needs_site_data
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.market.decision import Decision, Offer, checked
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address, check_run
from flexmarket.results.collect import collect
from flexmarket.results.folder import check_writable
from flexmarket.results.log import Logged
from flexmarket.results.log_file import RunLog
from flexmarket.results.tables import ResultTables
from flexmarket.roles.aggregator.role import AggregatorRole
from flexmarket.roles.buyer import BuyerRole
from flexmarket.roles.hems.role import HemsRole
from flexmarket.roles.initiator import Initiator
from flexmarket.roles.observer import ObserverRole
from flexmarket.roles.waits import NOTICEABLE_S, Wait
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.checkpoint import Checkpoint, RunPosition, obstacle_to_resuming
from flexmarket.simulation.cluster import hosts_on
from flexmarket.simulation.factories import aggregator_config, households_of
from flexmarket.simulation.host import Host, NameClaim
from flexmarket.simulation.journal import Journal
from flexmarket.simulation.parties import Parties, whole_market
from flexmarket.simulation.pool import open_pool
from flexmarket.simulation.progress import Listener, Pace, Progress
from flexmarket.transport.connect import is_shared, open_link
from flexmarket.transport.faults import Faults, FaultyNetwork
from flexmarket.transport.link import Link

#: How many of the latest steps the data collector keeps.
_MOST_STEPS = 10_000


class ProcessModel(mesa.Model):  # type: ignore[misc]
    """A Mesa model of the parties that this process hosts. The others join over the broker.

    The link and the solver processes start on first use, and stop on `close` or when a `with`
    block is left. With the address of a `dask` scheduler, its workers host the homes.
    """

    running: bool

    def __init__(
        self,
        scenario: Scenario,
        broker: str,
        run: str,
        parties: Parties,
        journal: Path | None = None,
        dask: str | None = None,
    ) -> None:
        check_run(run)
        super().__init__(rng=scenario.seed)
        self._case = scenario  # Mesa keeps the name `scenario` for a class of its own
        self.run_name = run
        self._is_name_unique = False
        self.broker_description = ""
        self._broker, self._user, self._dask = broker, parties.user, dask
        self._resources = ExitStack()
        self._host: Host | None = None
        self._on_wait: Callable[[Wait], None] | None = None
        self._pace = Pace()
        self._started_at = self._elapsed_s = 0.0
        #: The seconds that had passed on the link's clock when a resumed run was saved.
        self._earlier_link_s = 0.0

        settings, hosted = scenario.settings, set(parties.addresses)
        self._config = config = aggregator_config(scenario)
        self._journal = None if journal is None else Journal(journal, run, config)
        hours = config.horizon.periods * scenario.period_hours
        self._log = RunLog(settings.log.keeps_rounds(hours, len(config.session_windows)))
        self.solver = settings.solver.resolved(scenario.period_hours)
        homes = households_of(scenario, self.solver, self.rng)
        self._homes = [home for home in homes if Address("hems", home.site.name) in hosted]
        self.hems = [
            HemsRole(self, home, config.horizon, needs_site_data(settings.algorithm))
            for home in (self._homes if dask is None else ())
        ]
        self.buyers = [
            BuyerRole(self, buyer, config.horizon)
            for buyer in scenario.buyers
            if Address("buyer", buyer.terms.name) in hosted
        ]
        self._observer = self._aggregator = None
        if OBSERVER in hosted:
            own_sites = [site for site in config.sites if site not in config.outside]
            self._observer = ObserverRole(self, own_sites, settings.timing)
        record = self._journal.read() if self._journal else None
        self.is_resumed = record is not None
        if AGGREGATOR in hosted:
            has_outside_agents = len(hosted) < len(config.sites) + len(config.buyers) + 2
            timing = settings.timing.for_outside_agents() if has_outside_agents else settings.timing
            may_follow_a_run = has_outside_agents and is_shared(broker)
            self._aggregator = AggregatorRole(self, config, timing, record, may_follow_a_run)
        self._network = None
        if AGGREGATOR in hosted and settings.faults != Faults():
            self._network = FaultyNetwork(settings.faults, config.sites, scenario.seed)

    def __enter__(self) -> Self:
        self._connect()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def aggregator(self) -> AggregatorRole:
        """The aggregator's role. Raises AttributeError if another process hosts it."""
        if self._aggregator is None:
            raise AttributeError("the aggregator is not in this process")
        return self._aggregator

    @property
    def progress(self) -> Progress:
        """The present stage, round, cost and bound, with an estimate of the time left."""
        place, aggregator = self._place(), self.aggregator
        if self._host is None:
            return place
        return replace(
            place, left_s=self._pace.left_s(place, aggregator.status.left_s, aggregator.now)
        )

    def _place(self) -> Progress:
        status = self.aggregator.status
        initiator: Initiator = self.aggregator
        if status.stage == "results" and self._observer and not self._observer.finished:
            initiator = self._observer
        return Progress(
            status.stage,
            status.round,
            len(initiator.poll.answers),
            initiator.poll.asked,
            status.cost_eur,
            status.bound_eur,
            status.session,
            len(self._config.session_windows),
            wait=initiator.wait,
        )

    @property
    def log(self) -> Sequence[Logged]:
        """The messages that the observer has logged so far, with unparsed payloads."""
        return self._log.entries

    @property
    def messages(self) -> list[dict[str, Any]]:
        """The messages so far, each as a dict of `time`, `topic` and `payload`."""
        return [entry.as_dict() for entry in self.log]

    def serve(
        self, listener: Listener | None = None, on_wait: Callable[[Wait], None] | None = None
    ) -> None:
        """Run the hosted agents until the run is closed.

        Args:
            listener: Called with each change of progress, if the aggregator is hosted here.
            on_wait: Otherwise called every second of a long wait, with its reason.

        Raises:
            FlexmarketError: The broker was lost, the run's name is taken, or a solver failed.
        """
        self._on_wait = on_wait
        with self:
            for role in [self._aggregator] if self._aggregator else list(self.agents):
                self._run_until(partial(getattr, role, "finished"), listener)
        if self._journal is not None:
            self._journal.remove()

    def close(self) -> None:
        """Stop the link and the solver processes. The model cannot be stepped after this."""
        if self.running:
            self.running = False
            self._resources.close()
            self._elapsed_s = time.perf_counter() - self._started_at

    def result(self) -> ResultTables:
        """Return the observer's tables. Raises FlexmarketError if the market did not finish."""
        observer = self._observer
        if not (self._host and observer and observer.run_report) or observer.schedules is None:
            raise FlexmarketError("the market was closed before it had finished")
        return collect(
            self._case,
            observer.run_report,
            observer.schedules,
            self._log,
            solver=self.solver.name,
            broker=self.broker_description,
            elapsed_s=self._elapsed_s,
            is_exact=self._config.is_exact,
        )

    def _run_until(self, is_done: Callable[[], bool], listener: Listener | None) -> None:
        host, told = self._connect(), None
        while not is_done():
            if listener and self._place() != told:
                listener(told := self.progress)
            host.handle_event()

    def _connect(self) -> Host:
        if self._host is None:
            self._started_at = time.perf_counter() - self._elapsed_s
            with ExitStack() as stack:
                submit = stack.enter_context(open_pool(self.solver, len(self.hems)))
                start_time = self._case.timestamps[0].timestamp() + self._earlier_link_s
                link = stack.enter_context(open_link(self._broker, start_time, self._user))
                roles = list(self.agents)
                claim, network = self._claim_name(link), self._network
                self._host = Host(
                    link, self.run_name, roles, submit, network, self._save, claim, self._log
                )
                self._host.start()
                if self._aggregator:
                    self._aggregator.started_at -= self._earlier_link_s
                if self._aggregator is None and is_shared(self._broker):
                    self._watch(link, self._host)
                if self._dask is not None:
                    hosts = hosts_on(self._dask, self._homes, self._case, link.url, self.run_name)
                    for host in stack.enter_context(hosts):
                        link.when_done(host, host.result)
                self.broker_description = link.description
                self._resources = stack.pop_all()
        return self._host

    def _claim_name(self, link: Link) -> NameClaim | None:
        if self._aggregator is None or not is_shared(self._broker):
            return None
        claim = NameClaim(link, self.run_name)
        claim.acquire(may_be_taken=not self._is_name_unique)
        return claim

    def _watch(self, link: Link, host: Host) -> None:
        """Report a long wait to `on_wait` every second, in a process without the aggregator."""
        wait, silent_s = self._observer and self._observer.wait, link.now() - host.heard_at
        if not wait and silent_s >= NOTICEABLE_S:
            wait = Wait.of(silent_s, {AGGREGATOR: "silent"})
        if wait and self._on_wait:
            self._on_wait(wait)
        link.call_later(1.0, partial(self._watch, link, host))

    def _save(self) -> None:
        if self._journal is not None:
            self._journal.write(self.aggregator.record)


class MarketModel(ProcessModel):
    """The Mesa model of a whole market, which hosts a scenario's agents and advances by steps.

    A step is one exchange: the baselines, the requests, one round of coordination, and so on.
    The broker and the solver processes start with the first step, and stop after the last or
    when a `with` block is left. Outside agents join by the name of the `run`. With a
    `checkpoint` folder, the run is saved there after each day, and resumes from there.
    """

    def __init__(
        self,
        scenario: Scenario,
        broker: str = "auto",
        progress: Listener | None = None,
        run: str | None = None,
        dask: str | None = None,
        checkpoint: str | Path | None = None,
    ) -> None:
        if checkpoint is not None and (obstacle := obstacle_to_resuming(scenario, dask)):
            raise InputError(f"{scenario.name}: {obstacle}")
        if broker == "memory" and scenario.settings.outside.addresses:
            raise InputError(f"{scenario.name}: outside agents cannot reach the in-memory bus")
        if broker == "memory" and dask is not None:
            raise InputError("--dask: workers cannot reach the in-memory bus; use another broker")
        name = run or ("sim" if broker == "memory" else secrets.token_hex(4))
        super().__init__(scenario, broker, name, whole_market(scenario), dask=dask)
        self._is_name_unique = not run
        self._on_progress = progress
        names = ("session", "stage", "round", "done", "total", "cost_eur", "bound_eur")
        reporters = {name: lambda m, name=name: getattr(m.progress, name) for name in names}
        self.datacollector = mesa.DataCollector(model_reporters=reporters)
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        self._saver: Checkpoint | None = None
        if self.checkpoint is not None:
            check_writable(self.checkpoint)
            parties = self._homes, self.buyers, self._network, self._log
            self._saver = Checkpoint(self.checkpoint, scenario, self._config, *parties)
            if position := self._saver.restore():
                self._resume(position, run)

    def _resume(self, position: RunPosition, run: str | None) -> None:
        """Carry on from `position`. `run` is the name that the user gave, if any."""
        if run and run != position.run:
            self.close()
            raise InputError(f"{self.checkpoint}: belongs to the run {position.run!r}, not {run!r}")
        self.run_name, self._is_name_unique, self.is_resumed = position.run, False, True
        self._earlier_link_s, self._elapsed_s = position.link_s, position.elapsed_s
        self.aggregator.record = position.record
        self.aggregator.status.session = position.record.market.sessions

    def _save(self) -> None:
        if self._saver is not None:
            role, elapsed_s = self.aggregator, time.perf_counter() - self._started_at
            link_s = role.now - role.started_at
            self._saver.save(RunPosition(self.run_name, role.record, link_s, elapsed_s))

    def close(self) -> None:
        """Stop the link and the solver processes. The model cannot be stepped after this."""
        super().close()
        if self._saver is not None:
            self._saver.close()

    @property
    def offer(self) -> Offer | None:
        """The offer that a buyer in this process will decide on in the next step, or None."""
        name, message = self.aggregator.open_offer or (None, None)
        buyers = (role for role in self.buyers if role.address.name == name)
        return next((role.offer_from(message) for role in buyers if message), None)

    def answer(self, decision: Decision) -> None:
        """Decide on `offer` instead of the buyer's policy. The next step sends the order.

        Args:
            decision: How much of the offer to order.

        Raises:
            InputError: No offer is waiting, or the decision does not fit it.
        """
        if (offer := self.offer) is None:
            raise InputError("no offer is waiting for an answer")
        (buyer,) = (role for role in self.buyers if role.buyer.terms is offer.terms)
        try:
            buyer.manual_decision = checked(decision, offer)
        except ValueError as error:
            raise InputError(str(error)) from None

    def cut_short(self) -> None:
        """Stop the search at the best plans so far, and end the run after this session.

        This only sets a flag, so a signal handler or another thread may call it.
        """
        self.aggregator.cut_short()

    def step(self) -> None:
        """Handle messages until the aggregator sends its next question or finishes.

        Raises:
            FlexmarketError: The market cannot go on. The model is then closed.
        """
        if not self.running:
            return
        aggregator = self.aggregator
        try:
            self._connect()
            poll = aggregator.poll
            self._run_until(
                lambda: aggregator.poll is not poll or aggregator.finished, self._on_progress
            )
        except BaseException:
            self.close()
            raise
        self.datacollector.collect(self)
        for values in self.datacollector.model_vars.values():
            del values[:-_MOST_STEPS]
        if aggregator.finished:
            self.close()

    def result(self) -> ResultTables:
        """Run what is left of the market, and return its result."""
        while self.running:
            self.step()
        return super().result()
