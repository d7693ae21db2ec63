"""The observer: no party to the market, but the one through whom a run reaches its results."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import mesa

from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.observer_messages import Minutes, Recall, ScheduleReport
from flexmarket.protocol.site_messages import Busy
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.caller import Caller, Script
from flexmarket.roles.role import Effects, Send
from flexmarket.roles.timing import Timing


@dataclass(frozen=True)
class Chapter:
    """One conversation: the aggregator's minutes, and the sites' own records by name."""

    minutes: Minutes
    schedules: dict[str, ScheduleReport]


class ObserverRole(Caller):
    """Answers the aggregator's minutes once it has asked every site what it did."""

    def __init__(self, model: mesa.Model, sites: Sequence[str], timing: Timing) -> None:
        super().__init__(model, OBSERVER, timing)
        self.chapters: dict[int, Chapter] = {}
        self._sites = dict.fromkeys(Address("hems", name) for name in sites)
        self._inbox: deque[Minutes] = deque()

    def _knows(self, sender: Address) -> bool:
        return sender == AGGREGATOR or sender in self._sites

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        if not isinstance(message, Minutes):
            return
        if message.conversation in self.chapters:
            yield Send(sender, Receipt(conversation=message.conversation))
        elif any(message.key == waiting.key for waiting in self._inbox):
            yield Send(sender, Busy(conversation=message.conversation))
        else:
            self._inbox.append(message)

    def _script(self) -> Script[None]:
        while True:
            yield lambda now: bool(self._inbox)
            minutes = self._inbox[0]
            recall = Recall(
                conversation=minutes.conversation, horizon=minutes.horizon, periods=minutes.periods
            )
            replies = yield from self.gather(dict.fromkeys(self._sites, recall))
            schedules = {to.name: m for to, m in replies.items() if isinstance(m, ScheduleReport)}
            self.chapters[minutes.conversation] = Chapter(minutes, schedules)
            self._inbox.popleft()
            yield Send(AGGREGATOR, Receipt(conversation=minutes.conversation))
