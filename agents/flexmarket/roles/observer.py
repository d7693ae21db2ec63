"""The observer agent, which collects a run's results and takes no part in the market."""

from collections.abc import Sequence

import mesa

from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.observer_messages import Recall, RunReport, ScheduleReport
from flexmarket.protocol.site_messages import Busy
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.role import Effects, Send
from flexmarket.roles.timing import Timing


class ObserverRole(Initiator):
    """Collects the aggregator's run report, and then each site's executed schedule.

    The report is acknowledged only once the sites have answered or timed out, so that the
    aggregator does not close the run earlier.
    """

    def __init__(self, model: mesa.Model, sites: Sequence[str], timing: Timing) -> None:
        patience = {"join_timeout_s": timing.site_timeout_s}  # sites had the whole run to join
        super().__init__(model, OBSERVER, timing.model_copy(update=patience))
        self.run_report: RunReport | None = None
        self.schedules: dict[str, ScheduleReport] | None = None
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
        recall = Recall(conversation=self.run_report.conversation, horizon=self.run_report.horizon)
        replies = yield from self.gather(dict.fromkeys(self._sites, recall))
        self.schedules = {to.name: m for to, m in replies.items() if isinstance(m, ScheduleReport)}
        yield Send(AGGREGATOR, Receipt(conversation=self.run_report.conversation))
        yield lambda now: self.finished
