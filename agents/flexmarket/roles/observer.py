"""The observer agent, which collects a run's results and takes no part in the market."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import mesa
import numpy as np

from flexmarket.base import Array
from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.observer_messages import Recall, RunReport, ScheduleReport
from flexmarket.protocol.site_messages import Busy
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.role import Effects, Send
from flexmarket.roles.timing import Timing

#: The most periods in one `recall`: a week of quarter hours, which is some 200 kB for a home.
_PART_PERIODS = 672


@dataclass
class SiteReport:
    """A site's `schedule` messages, joined over the run. `ScheduleReport` explains the fields."""

    periods: int
    columns: dict[str, Array] = field(default_factory=dict)
    solves: int = 0
    solver_s: float = 0.0
    unproven: int = 0

    def add(self, first: int, part: ScheduleReport) -> None:
        """Enter the part that starts at period `first`. A column is zero in a part without it."""
        for name, values in part.columns.items():
            if name not in self.columns:
                self.columns[name] = np.zeros(self.periods)
            self.columns[name][first : first + len(values)] = values
        self.solves, self.solver_s, self.unproven = part.solves, part.solver_s, part.unproven


class ObserverRole(Initiator):
    """Collects the aggregator's run report, and then each site's executed schedule.

    The report is acknowledged only once the sites have answered or timed out, so that the
    aggregator does not close the run earlier.
    """

    def __init__(self, model: mesa.Model, sites: Sequence[str], timing: Timing) -> None:
        patience = {"join_timeout_s": timing.site_timeout_s}  # sites had the whole run to join
        super().__init__(model, OBSERVER, timing.model_copy(update=patience))
        self.run_report: RunReport | None = None
        self.schedules: dict[str, SiteReport] | None = None
        self._sites = dict.fromkeys(Address("hems", name) for name in sites)

    def _forget_run(self) -> None:
        self.run_report = self.schedules = None
        self._restart()

    def _knows(self, sender: Address) -> bool:
        return sender == AGGREGATOR or sender in self._sites

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        if isinstance(message, RunReport):
            if self.run_report is not None:
                reply = Busy if self.schedules is None else Receipt
                yield Send(sender, reply(conversation=message.conversation))
            self.run_report = message

    def _script(self) -> Script[None]:
        while self.run_report is None:
            yield lambda now: self.run_report is not None
        self.schedules = yield from self._recall(self.run_report)
        yield Send(AGGREGATOR, Receipt(conversation=self.run_report.conversation))
        yield lambda now: self.finished

    def _recall(self, run: RunReport) -> Script[dict[str, SiteReport]]:
        """Collect the sites' schedules in parts, each in a conversation of its own.

        A site that misses a part is left out altogether.
        """
        periods = run.horizon.periods
        reports = {site: SiteReport(periods) for site in self._sites}
        for number, first in enumerate(range(0, periods, _PART_PERIODS), start=run.conversation):
            horizon = run.horizon.part(first, min(_PART_PERIODS, periods - first))
            recall = Recall(conversation=number, horizon=horizon)
            replies = yield from self.gather(dict.fromkeys(reports, recall))
            for site in list(reports):
                if isinstance(part := replies.get(site), ScheduleReport):
                    reports[site].add(first, part)
                else:
                    del reports[site]
                    self.outbox.withdraw(site, lambda _: True)
        return {site.name: report for site, report in reports.items()}
