"""The aggregator: it leads every conversation, and sees only what the protocol carries."""

import mesa

from flexmarket.market.ledger import Ledger
from flexmarket.protocol.buyer_messages import OfferMessage
from flexmarket.protocol.common_messages import Close
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.observer_messages import RunReport
from flexmarket.protocol.site_messages import SiteData
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.aggregator.config import AggregatorConfig, Status
from flexmarket.roles.aggregator.record import MarketRecord
from flexmarket.roles.aggregator.session import Session
from flexmarket.roles.disclosure import check_disclosure
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.role import Effect, Effects, Save
from flexmarket.roles.timing import Timing


class AggregatorRole(Initiator):
    """Runs the market's sessions, settles, reports to the observer, and closes the run."""

    def __init__(
        self,
        model: mesa.Model,
        config: AggregatorConfig,
        timing: Timing,
        record: MarketRecord | None = None,
        may_follow_a_run: bool = False,
    ) -> None:
        """If other parties may remember an earlier run of this name, conversations count on from
        the time in seconds, so that each is higher than theirs.
        """
        super().__init__(model, AGGREGATOR, timing)
        self.status = Status()
        self.record = record or MarketRecord(Ledger(config.horizon.periods))
        self._config = config
        self._may_follow_a_run = may_follow_a_run
        self._session: Session | None = None
        self._members = dict.fromkeys(
            [
                *(Address("hems", name) for name in config.sites),
                *(Address("buyer", name) for name in config.buyers),
                OBSERVER,
            ]
        )

    @property
    def run_report(self) -> RunReport:
        return self.record.run_report(self._config)

    @property
    def open_offer(self) -> tuple[str, OfferMessage] | None:
        """The buyer whose order is awaited, and its offer."""
        return self._session.buyer_channel.waiting if self._session else None

    def cut_short(self) -> None:
        """End the search with the best plans so far, and the run with the periods now planned."""
        self.status.is_interrupted = True

    def reject(
        self, sender: Address, kind: str, error: ProtocolError, message: Message | None = None
    ) -> list[Effect]:
        if self._session is not None and sender.party == "hems" and self._knows(sender):
            self._session.site_channel.note_rejected(sender.name, kind, error)
        return super().reject(sender, kind, error, message)

    def _script(self) -> Script[None]:
        record = self.record
        if self._may_follow_a_run and not record.conversation:
            record.conversation = record.ledger.run_id = int(self.now)
        self.run_id = record.ledger.run_id
        while record.sessions < len(self._config.session_windows) and record.ends_at is None:
            if not record.is_dispatched:
                yield from self._next_conversation()
            self.status.session = record.sessions + 1
            self._session = Session(self, self._config, record, self.status)
            yield from self._session.run()
        yield from self._next_conversation()
        self.status.enter("settlement")
        bills = record.settlements()
        yield from self.tell({Address("buyer", name): bill for name, bill in bills.items()})
        self.status.enter("results")
        yield from self._report()
        present = [to for to in self._members if to != OBSERVER or self.outbox.has_heard(to)]
        yield from self.tell(dict.fromkeys(present, Close(conversation=record.conversation)))

    def _next_conversation(self) -> Script[None]:
        self.record.conversation += 1
        self.outbox.retry_lost()
        for member in self._members:
            self.outbox.withdraw(member, lambda _: True)
        yield Save()

    def _report(self) -> Script[None]:
        """Send the results to the observer, and wait for its receipt if it has ever answered."""
        yield from self.tell({OBSERVER: self.run_report})
        poll = self.poll
        yield lambda now: not poll.waiting or not self.outbox.has_heard(OBSERVER)

    def _knows(self, sender: Address) -> bool:
        return sender in self._members

    def _check(self, sender: Address, message: Message, now: float) -> None:
        session, horizon = self._session, self._conversation(sender).horizon
        if isinstance(message, SiteData) and horizon:
            check_disclosure(message.site, horizon.periods)
        is_current = session and message.conversation == session.site_channel.conversation
        if session and is_current and sender.party == "buyer":
            session.buyer_channel.check(sender.name, message, now)

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        if self._session is not None:
            self._session.site_channel.hear(sender, message)
        yield from ()
