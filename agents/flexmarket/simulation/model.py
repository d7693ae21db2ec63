"""The market as a Mesa model."""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import mesa

from flexmarket.coordination.algorithms import needs_site_data
from flexmarket.errors import FlexmarketError
from flexmarket.roles.aggregator import AggregatorRole
from flexmarket.roles.buyer import BuyerRole
from flexmarket.roles.hems import HemsRole
from flexmarket.roles.observer import ObserverRole
from flexmarket.scenario.scenario import Scenario
from flexmarket.simulation.cast import charter_of, households_of
from flexmarket.simulation.collect import collect
from flexmarket.simulation.host import Host
from flexmarket.simulation.pool import open_pool
from flexmarket.simulation.result import Result
from flexmarket.transport.connect import open_link


@dataclass(frozen=True)
class Progress:
    """How far the current stage or round has come: `done` of `total` answers are in."""

    stage: str
    round: int
    done: int
    total: int
    cost_eur: float | None
    bound_eur: float | None
    session: int = 1
    sessions: int = 1


class Market(mesa.Model):  # type: ignore[misc]
    """Holds every agent of a scenario, and moves their conversation on step by step.

    A step is one exchange: the baselines, the requests, one round of coordination, and so on.
    The broker and the solver processes start with the first step, and stop after the last or
    when a `with` block is left.
    """

    running: bool

    def __init__(
        self,
        scenario: Scenario,
        broker: str = "auto",
        progress: Callable[[Progress], None] | None = None,
    ) -> None:
        super().__init__(rng=scenario.seed)
        self._case = scenario  # Mesa keeps the name `scenario` for a class of its own
        self.broker_description = ""
        self._broker = broker
        self._on_progress = progress
        self._resources = ExitStack()
        self._host: Host | None = None
        self._started_at = self._elapsed_s = 0.0

        settings, charter = scenario.settings, charter_of(scenario)
        self.hems = [
            HemsRole(self, household, charter.horizon, needs_site_data(settings.algorithm))
            for household in households_of(scenario, self.rng)
        ]
        self._sessions = len(charter.sittings)
        self.buyers = [BuyerRole(self, buyer, charter.horizon) for buyer in scenario.buyers]
        self.observer = ObserverRole(self, charter.sites, settings.timing)
        self.aggregator = AggregatorRole(self, charter, settings.timing)
        self.datacollector = mesa.DataCollector(
            model_reporters={
                name: lambda model, name=name: getattr(model.progress, name)
                for name in ("session", "stage", "round", "done", "total", "cost_eur", "bound_eur")
            }
        )

    def __enter__(self) -> Self:
        self._connect()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def progress(self) -> Progress:
        status, poll = self.aggregator.status, self.aggregator.poll
        if status.stage == "results" and not self.observer.finished:
            poll = self.observer.poll
        return Progress(
            status.stage,
            status.round,
            len(poll.answers),
            poll.asked,
            status.cost_eur,
            status.bound_eur,
            status.session,
            self._sessions,
        )

    def step(self) -> None:
        """Let messages flow until the aggregator puts its next question."""
        if not self.running:
            return
        try:
            host = self._connect()
            poll = self.aggregator.poll
            if self._on_progress and self.steps == 1:
                self._on_progress(self.progress)
            while self.aggregator.poll is poll and not self.aggregator.finished:
                before = self.progress if self._on_progress else None
                host.handle_event()
                self._report_progress(before)
        except BaseException:
            self.close()
            raise
        self.datacollector.collect(self)
        if self.aggregator.finished:
            self.close()

    def close(self) -> None:
        """Stop the broker and the solver processes. The model cannot be stepped after this."""
        if self.running:
            self.running = False
            self._resources.close()
            self._elapsed_s = time.perf_counter() - self._started_at

    def result(self) -> Result:
        """Run what is left of the market, and return its result."""
        while self.running:
            self.step()
        minutes, schedules = self.observer.minutes, self.observer.schedules
        if self._host is None or minutes is None or schedules is None:
            raise FlexmarketError("the market was closed before it had finished")
        return collect(
            self._case,
            minutes,
            schedules,
            self._host.log,
            broker=self.broker_description,
            elapsed_s=self._elapsed_s,
        )

    def _connect(self) -> Host:
        if self._host is None:
            self._started_at = time.perf_counter()
            with ExitStack() as stack:
                workers = self._case.settings.solver.workers
                submit = stack.enter_context(open_pool(workers, len(self.hems)))
                start_time = self._case.timestamps[0].timestamp()
                link = stack.enter_context(open_link(self._broker, start_time))
                run = "sim" if self._broker == "memory" else secrets.token_hex(4)
                self._host = Host(link, run, list(self.agents), submit)
                self._host.start()
                self.broker_description = link.description
                self._resources = stack.pop_all()
        return self._host

    def _report_progress(self, before: Progress | None) -> None:
        if self._on_progress and (progress := self.progress) != before:
            self._on_progress(progress)
