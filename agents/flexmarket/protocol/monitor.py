"""Check a run's messages from outside, as a listener to both sides of every conversation."""

from flexmarket.protocol import codec
from flexmarket.protocol.audit import Discrepancy, PlanAudit, ReadingAudit
from flexmarket.protocol.conversation import Conversation
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Call, Dispatch, Meter, Reading
from flexmarket.protocol.topics import AGGREGATOR, Address, Topic


class _SiteAudit:
    """Audits one site's bounds and readings, starting from the first call that is seen.

    Costs are cumulative, so they are checked only if `knows_costs`: the run was seen from its
    start.
    """

    def __init__(self, call: Call, knows_costs: bool) -> None:
        self._plans, self._readings = PlanAudit(call), ReadingAudit()
        self.run_id, self._knows_costs = call.run_id, knows_costs
        self._is_read = self._perfect_forecasts = False

    def record(self, message: Message) -> list[Discrepancy]:
        if isinstance(message, Call) and message.conversation > self._plans.conversation:
            if not self._is_read and message.horizon.start > self._plans.horizon.start:
                self._readings.skip(self._plans.commitment())
            self._plans, self._is_read = PlanAudit(message), False
        if message.conversation != self._plans.conversation or self._is_read:
            return self._plans.record(message)
        if isinstance(message, Meter):
            self._perfect_forecasts = message.perfect_forecasts
            self._readings.surcharge_eur_kwh = message.surcharge_eur_kwh
        elif isinstance(message, Reading) and (commitment := self._plans.commitment()):
            self._is_read = True
            found = self._readings.read(commitment, message, self._perfect_forecasts).discrepancies
            return [each for each in found if self._knows_costs or each.subject != "cost"]
        return self._plans.record(message)


class ProtocolMonitor:
    """Applies to observed messages the same protocol checks that the agents apply.

    Args:
        from_the_start: Whether the monitor sees the run's first messages. If not, it checks only
            the format of two parties' messages until they open a new conversation.
    """

    def __init__(self, from_the_start: bool = True) -> None:
        self._from_the_start = from_the_start
        self._conversations: dict[tuple[str, frozenset[Address]], Conversation] = {}
        self._sites: dict[tuple[str, Address], _SiteAudit] = {}
        #: The contradictions found so far in the sites' bounds and readings, in order.
        self.discrepancies: list[Discrepancy] = []

    def read(self, topic: Topic, payload: bytes) -> Message:
        """Decode, check and record a message. Raises ProtocolError if it breaks the protocol."""
        message, conversation = codec.decode(topic.type, payload), self._between(topic)
        if not (self._from_the_start or conversation.number or hasattr(message, "horizon")):
            return message
        conversation.check(topic.sender.party, message)
        if isinstance(message, Dispatch) and message.plan not in conversation.content.plans:
            raise ProtocolError("invalid", f"the site has returned no plan {message.plan!r}")
        self.note(topic, message)
        return message

    def note(self, topic: Topic, message: Message) -> None:
        """Record a message without checking it."""
        conversation = self._between(topic)
        message = conversation.in_full(message)
        conversation.record(topic.sender.party, message)
        if AGGREGATOR in (topic.sender, topic.recipient):
            key = (topic.run, topic.recipient if topic.sender == AGGREGATOR else topic.sender)
            audit = self._sites.get(key)
            if isinstance(message, Call) and (audit is None or message.run_id > audit.run_id):
                is_first = message.conversation == message.run_id + 1
                self._sites[key] = _SiteAudit(message, self._from_the_start or is_first)
            elif audit is not None:
                self.discrepancies += audit.record(message)

    def _between(self, topic: Topic) -> Conversation:
        key = (topic.run, frozenset({topic.sender, topic.recipient}))
        if key not in self._conversations:
            self._conversations[key] = Conversation(topic.sender.party, topic.recipient.party)
        return self._conversations[key]
