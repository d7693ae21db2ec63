"""The aggregator: it leads every conversation, and sees only what the protocol carries."""

import mesa
import numpy as np

from flexmarket.market.trade import within
from flexmarket.protocol.buyer_messages import Order
from flexmarket.protocol.common_messages import Close
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.site_messages import Plan
from flexmarket.protocol.topics import AGGREGATOR, OBSERVER, Address
from flexmarket.roles.caller import Caller, Script
from flexmarket.roles.role import Effects
from flexmarket.roles.session import Charter, Session
from flexmarket.roles.status import Status
from flexmarket.roles.timing import Timing

#: An order may pass its offer by this much, so that a person can type it rounded.
_ROUNDING_KWH = 1e-3
#: The close is sent for this many times `resend_s`. An agent may stop before its goodbye is out.
_CLOSING_REPEATS = 6


class AggregatorRole(Caller):
    """Runs the market's session, reports it to the observer, and closes the run."""

    def __init__(self, model: mesa.Model, charter: Charter, timing: Timing) -> None:
        super().__init__(model, AGGREGATOR, timing)
        self.status = Status()
        self.session = Session(self, charter, self.status, conversation=1)
        self._members = dict.fromkeys(
            [
                *(Address("hems", name) for name in charter.sites),
                *(Address("buyer", name) for name in charter.buyer_roles),
                OBSERVER,
            ]
        )

    def _script(self) -> Script[None]:
        minutes = yield from self.session.run()
        self.status.enter("results")
        yield from self.gather({OBSERVER: minutes})
        close = Close(conversation=minutes.conversation)
        yield from self.gather(
            dict.fromkeys(self._members, close), _CLOSING_REPEATS * self.timing.resend_s
        )

    def _knows(self, sender: Address) -> bool:
        return sender in self._members

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, Plan) and message.round > self.session.fleet.book.rounds:
            raise ProtocolError("out_of_turn", f"round {message.round} has not been opened")
        if isinstance(message, Order):
            offer = self.session.offers[sender]
            if now > offer.expires_at.timestamp():
                raise ProtocolError("expired", f"the offer expired at {offer.expires_at}")
            ordered_kwh = np.array(message.flex_kwh)
            excess_kwh = np.abs(ordered_kwh - within(ordered_kwh, np.array(offer.flex_kwh)))
            if excess_kwh.max() > _ROUNDING_KWH:
                period = int(excess_kwh.argmax())
                raise ProtocolError(
                    "invalid",
                    f"period {period} orders {ordered_kwh[period]:g} kWh, "
                    f"which is not between 0 and the offer of {offer.flex_kwh[period]:g}",
                )

    def _on_heard(self, sender: Address, message: Message) -> Effects:
        self.session.fleet.hear(sender, message)
        yield from ()
