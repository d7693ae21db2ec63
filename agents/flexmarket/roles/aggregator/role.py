"""The aggregator's agent, which hosts both the market and its only seller."""

import mesa

from flexmarket.market.ledger import Ledger
from flexmarket.protocol.buyer_messages import OfferMessage
from flexmarket.protocol.common_messages import Close
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.observer_messages import RunReport
from flexmarket.protocol.site_messages import SiteData
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.roles.aggregator.seller import PortfolioSeller
from flexmarket.roles.aggregator.site_channel import SiteChannel
from flexmarket.roles.disclosure import check_disclosure
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.operator.buyer_channel import BuyerChannel
from flexmarket.roles.operator.session import Session
from flexmarket.roles.operator.state import MarketRecord, Status
from flexmarket.roles.operator.statements import settlements
from flexmarket.roles.role import Effect, Effects, Save
from flexmarket.roles.timing import Timing

#: The report grows with the run, so its resend interval is `resend_s` for this many periods.
_PERIODS_PER_RESEND = 1000


class AggregatorRole(Initiator):
    """Runs the market's sessions, settles, reports to the observer, and closes the run.

    Args:
        model: The Mesa model that the agent belongs to.
        config: The sessions, the parties and the rules.
        timing: The deadlines and the intervals for repeating a question.
        record: The record that a crashed aggregator left, to resume from; None for a new run.
        may_follow_a_run: Whether other parties may remember an earlier run of the same name.
            Conversations are then numbered from the time in seconds, above those of that run.
    """

    def __init__(
        self,
        model: mesa.Model,
        config: AggregatorConfig,
        timing: Timing,
        record: AggregatorRecord | None = None,
        may_follow_a_run: bool = False,
    ) -> None:
        super().__init__(model, AGGREGATOR, timing)
        self.status = Status()
        self.record = record or AggregatorRecord(MarketRecord(Ledger(config.horizon.periods)))
        self._config = config
        self._may_follow_a_run = may_follow_a_run
        self._sites: SiteChannel | None = None
        self._buyers: BuyerChannel | None = None
        self._members = dict.fromkeys(
            [
                *(Address("hems", name) for name in config.sites),
                *(Address("buyer", name) for name in config.buyers),
                OBSERVER,
            ]
        )

    @property
    def run_report(self) -> RunReport:
        """The trades, households and rounds of the run so far, as the observer gets them."""
        return self.record.run_report(self._config)

    @property
    def open_offer(self) -> tuple[str, OfferMessage] | None:
        """The buyer whose order is awaited and the offer that it was sent, or None."""
        return self._buyers.waiting if self._buyers else None

    def cut_short(self) -> None:
        """End the search with the best plans so far, and the run with the periods now planned."""
        self.status.is_interrupted = True

    def reject(
        self, sender: Address, kind: str, error: ProtocolError, message: Message | None = None
    ) -> list[Effect]:
        """Reject a bad message and, if a site sent it, record the fault against that site."""
        if self._sites and sender.party == "hems" and self._knows(sender):
            self._sites.note_rejected(sender.name, kind, error)
        return super().reject(sender, kind, error, message)

    def _script(self) -> Script[None]:
        market, config, status = self.record.market, self._config, self.status
        if self._may_follow_a_run and not market.conversation:
            market.conversation = market.run_id = int(self.now)
        self.run_id = market.run_id
        while market.sessions < len(config.session_windows) and market.ends_at is None:
            if not market.is_dispatched:
                yield from self._next_conversation()
            status.session = market.sessions + 1
            seller = PortfolioSeller(self, config, self.record, status)
            session = Session(self, config, market, status, seller)
            self._sites, self._buyers = seller.site_channel, session.buyer_channel
            yield from session.run()
        yield from self._next_conversation()
        status.enter("settlement")
        bills = settlements(market.ledger.bills(), market.conversation)
        yield from self.tell({Address("buyer", name): bill for name, bill in bills.items()})
        status.enter("results")
        yield from self._report()
        present = [to for to in self._members if to != OBSERVER or self.outbox.has_heard(to)]
        yield from self.tell(dict.fromkeys(present, Close(conversation=market.conversation)))

    def _next_conversation(self) -> Script[None]:
        """Open the next conversation: drop all open questions, and ask lost parties again."""
        self.record.market.conversation += 1
        self.outbox.retry_lost()
        for member in self._members:
            self.outbox.withdraw(member, lambda _: True)
        yield Save()

    def _report(self) -> Script[None]:
        """Send the report to the observer, and wait for its receipt if it has ever answered."""
        slowness = max(self._config.horizon.periods / _PERIODS_PER_RESEND, 1.0)
        yield from self.tell({OBSERVER: self.run_report}, slowness)
        poll = self.poll
        yield lambda now: not poll.waiting or not self.outbox.has_heard(OBSERVER)

    def _knows(self, sender: Address) -> bool:
        return sender in self._members

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, SiteData) and (horizon := self._conversation(sender).horizon):
            check_disclosure(message.site, horizon.periods)
        is_current = self._sites and message.conversation == self._sites.conversation
        if self._buyers and is_current and sender.party == "buyer":
            self._buyers.check(sender.name, message, now)

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        if self._sites:
            self._sites.hear(sender, message)
        yield from ()
