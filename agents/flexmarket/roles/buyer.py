"""The DSO and the BRP: they ask for flexibility and decide on offers."""

from collections.abc import Hashable

import mesa
import numpy as np

from flexmarket.market.decision import decide
from flexmarket.market.terms import Buyer
from flexmarket.market.trade import share_of_price_eur
from flexmarket.protocol import buyer_messages as wire
from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Horizon, Message, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import AGGREGATOR, Address
from flexmarket.roles.role import Effects, Role, Send


class BuyerRole(Role):
    """Answers its baseline with a request, and an offer with an order."""

    def __init__(self, model: mesa.Model, buyer: Buyer, horizon: Horizon) -> None:
        super().__init__(model, Address("buyer", buyer.terms.name))
        self.buyer = buyer
        self.spent_eur = 0.0
        self._horizon = horizon
        self._replies: dict[Hashable, Message] = {}

    def _knows(self, sender: Address) -> bool:
        return sender == AGGREGATOR

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, wire.Baseline) and self._horizon.locate(message.horizon) is None:
            raise ProtocolError("invalid", "the horizon lies outside this buyer's scenario")

    def _on_message(self, sender: Address, message: Message) -> Effects:
        if message.answers:
            if message.key not in self._replies:  # a repeated offer is not ordered twice
                self._replies[message.key] = self._reply_to(message)
            yield Send(sender, self._replies[message.key])

    def _reply_to(self, message: Message) -> Message:
        match message:
            case wire.Baseline():
                return self._request(message)
            case wire.Offer():
                return self._order(message)
        return Receipt(conversation=message.conversation)

    def _request(self, baseline: wire.Baseline) -> Message:
        if not self.buyer.needs:
            return wire.NoRequest(conversation=baseline.conversation)
        window = self._horizon.locate(baseline.horizon)
        flex_kwh = np.sum([need.flex_kwh[window] for need in self.buyer.needs], axis=0)
        return wire.Request(
            conversation=baseline.conversation,
            flex_kwh=series(flex_kwh),
            rebound_guard=self.buyer.terms.rebound_guard,
        )

    def _order(self, offer: wire.Offer) -> wire.Order:
        offered_kwh = np.array(offer.flex_kwh)
        decision = decide(self.buyer.terms, offered_kwh, offer.price_eur, self.spent_eur)
        self.spent_eur += share_of_price_eur(offer.price_eur, offered_kwh, decision.flex_kwh)
        return wire.Order(
            conversation=offer.conversation,
            flex_kwh=series(decision.flex_kwh),
            reason=decision.reason,
        )
