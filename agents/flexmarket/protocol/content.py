"""Checks that a message's values agree with the earlier messages of its conversation."""

from collections.abc import Hashable, Sequence

import numpy as np

from flexmarket.base import within
from flexmarket.protocol.buyer_messages import (
    Assessment,
    Confirmation,
    OfferMessage,
    Order,
    Prognosis,
    RequestMessage,
)
from flexmarket.protocol.envelope import Message, Series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Ack, Dispatch, PlanMessage, Reading, SignalMessage

#: The tolerance by which an amount may exceed its limit, so that a user can type it rounded.
ROUNDING_KWH = 1e-3
#: The largest kWh or EUR value that a site may report, so that sums over sites stay in range.
_SITE_MOST = 1e6
#: For each message type, the earlier message whose flexibility it may not exceed.
_FOLLOWS = {"offer": "request", "order": "offer", "confirmation": "offer"}


class Content:
    """The rounds, plans and amounts of one conversation, which later messages must match."""

    def __init__(self) -> None:
        self._rounds = {0}
        self._revisions: set[int] = set()
        self._flex_kwh: dict[str, Series] = {}
        #: A digest of the first plan of each round, and of the first reading.
        self._answers: dict[Hashable, int] = {}
        #: A digest of the net load of each plan, by its name.
        self.plans: dict[str, int] = {}

    def check(self, message: Message) -> None:
        """Raise ProtocolError if `message` contradicts an earlier message of the conversation."""
        if (
            isinstance(message, PlanMessage | Reading)
            and max(map(abs, (message.cost_eur, *message.net_kwh))) > _SITE_MOST
        ):
            raise ProtocolError("invalid", f"a site's kWh and EUR are at most {_SITE_MOST:,.0f}")
        if isinstance(message, PlanMessage | Reading):
            self._check_repeat(message)
        if isinstance(message, PlanMessage):
            self._check_plan(message)
        elif isinstance(message, Assessment) and message.round not in self._rounds:
            raise ProtocolError("out_of_turn", f"no prognosis had round {message.round}")
        elif isinstance(message, Ack) and message.revision not in self._revisions:
            raise ProtocolError("out_of_turn", f"no dispatch had revision {message.revision}")
        elif isinstance(message, OfferMessage | Order | Confirmation):
            self._check_amounts(message)

    def record(self, message: Message) -> None:
        if isinstance(message, PlanMessage | Reading) and message.key not in self._answers:
            self._answers[message.key] = _answer_digest(message)
        match message:
            case SignalMessage() | Prognosis():
                self._rounds.add(message.round)
            case Dispatch():
                self._revisions.add(message.revision)
            case PlanMessage():
                self.plans[message.plan] = _digest(message.net_kwh)
            case RequestMessage() | OfferMessage() | Order():
                self._flex_kwh.setdefault(message.type, message.flex_kwh)

    def _check_repeat(self, answer: PlanMessage | Reading) -> None:
        first = self._answers.get(answer.key)
        if first is not None and first != _answer_digest(answer):
            question = f"round {answer.round}" if isinstance(answer, PlanMessage) else "the meter"
            raise ProtocolError(
                "invalid", f"it gave two different answers to {question}, and the first stands"
            )

    def _check_plan(self, plan: PlanMessage) -> None:
        if plan.round not in self._rounds:
            raise ProtocolError("out_of_turn", f"this site had no signal in round {plan.round}")
        if not plan.round and plan.cost_eur:
            raise ProtocolError("invalid", "cost_eur is counted from round 0, so there it is 0")
        if plan.plan in self.plans and self.plans[plan.plan] != _digest(plan.net_kwh):
            raise ProtocolError("invalid", f"plan {plan.plan!r} had other net loads before")

    def _check_amounts(self, message: OfferMessage | Order | Confirmation) -> None:
        if self._flex_kwh.get(message.type, message.flex_kwh) != message.flex_kwh:
            raise ProtocolError("invalid", f"the first {message.type} stands, and this one differs")
        earlier = _FOLLOWS[message.type]
        amounts = zip(message.flex_kwh, self._flex_kwh.get(earlier, ()), strict=False)
        for period, (kwh, limit_kwh) in enumerate(amounts):
            allowed_kwh = within(np.array(kwh), np.array(limit_kwh))
            if not allowed_kwh - ROUNDING_KWH <= kwh <= allowed_kwh + ROUNDING_KWH:
                raise ProtocolError(
                    "invalid",
                    f"period {period} has {kwh:g} kWh, "
                    f"which is not between 0 and the {earlier}'s {limit_kwh:g}",
                )


def _answer_digest(answer: PlanMessage | Reading) -> int:
    name, bound_eur = (
        (answer.plan, answer.bound_eur) if isinstance(answer, PlanMessage) else ("", None)
    )
    money_eur = [answer.cost_eur] if bound_eur is None else [answer.cost_eur, bound_eur]
    return hash((name, _digest([*answer.net_kwh, *money_eur])))


def _digest(amounts: Sequence[float]) -> int:
    return hash((np.round(amounts, 6) + 0.0).tobytes())
