"""The buyer agent: a DSO or BRP that requests flexibility and orders from the offers."""

from collections.abc import Hashable
from typing import Any

import mesa
import numpy as np

from flexmarket.base import Array
from flexmarket.market.decision import Decision, Offer, decide
from flexmarket.market.needs import Capacity, Stated
from flexmarket.market.terms import Buyer
from flexmarket.protocol import buyer_messages as wire
from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Horizon, Message, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import AGGREGATOR, Address
from flexmarket.roles.grid_operator import GridOperator
from flexmarket.roles.role import Effects, Role, Send

#: The smallest increase in a buyer's need, per period, that leads to a new request.
_SMALLEST_KWH = 1e-4
#: The same threshold for amounts that the scenario states, which only ignores rounding error.
_ROUNDING_KWH = 1e-8


class BuyerRole(Role):
    """A DSO or BRP that buys flexibility from the aggregator.

    The buyer answers a baseline with a request, a prognosis with an assessment, and an offer with
    an order. Each kWh is requested once: later sessions request only the additional need.
    """

    def __init__(self, model: mesa.Model, buyer: Buyer, horizon: Horizon) -> None:
        super().__init__(model, Address("buyer", buyer.terms.name))
        self.buyer = buyer
        self._horizon = horizon
        self._replies: dict[Hashable, Message] = {}
        self._spent_eur = 0.0
        #: A user's decision on the next offer, which overrides the buyer's policy.
        self.manual_decision: Decision | None = None
        self._baseline_kwh = self._requested_kwh = np.zeros(0)
        self._operator = self._new_operator()

    def _new_operator(self) -> GridOperator | None:
        grid, hours = self.buyer.grid, self._horizon.period_minutes / 60
        return None if grid is None else GridOperator(grid, hours, self.buyer.terms)

    def _forget_run(self) -> None:
        self._replies.clear()
        self._operator = self._new_operator()

    def _knows(self, sender: Address) -> bool:
        return sender == AGGREGATOR

    def _check(self, sender: Address, message: Message, now: float) -> None:
        if isinstance(message, wire.Baseline) and self._horizon.locate(message.horizon) is None:
            raise ProtocolError("invalid", "the horizon lies outside this buyer's scenario")

    def _on_message(self, sender: Address, message: Message) -> Effects:
        if message.answers:
            if message.key not in self._replies:  # a repeated offer is not ordered twice
                if isinstance(message, wire.Baseline):  # it opens a new conversation
                    self._replies.clear()
                self._replies[message.key] = self._reply_to(message)
            yield Send(sender, self._replies[message.key])

    def _reply_to(self, message: Message) -> Message:
        match message:
            case wire.Baseline():
                return self._request(message)
            case wire.OfferMessage():
                return self._order(message)
            case wire.Prognosis():
                points = self._operator.assess(message) if self._operator else ()
                return wire.Assessment(
                    conversation=message.conversation, round=message.round, points=points
                )
        return Receipt(conversation=message.conversation)

    def _request(self, baseline: wire.Baseline) -> Message:
        """Return the request for the buyer's new need, or `NoRequest` if there is none."""
        terms, window = self.buyer.terms, self._horizon.locate(baseline.horizon)
        assert window is not None  # checked on arrival
        self._baseline_kwh = np.array(baseline.net_kwh)
        asked_kwh = np.array(baseline.requested_kwh)
        points: tuple[wire.CongestionPoint, ...] = ()
        if self._operator is None:
            need_kwh = self._new_need_kwh(window, asked_kwh)
        else:
            points, need_kwh = self._operator.examine(baseline, window)
            need_kwh = np.where((asked_kwh == 0) & (abs(need_kwh) > _SMALLEST_KWH), need_kwh, 0.0)
        self._requested_kwh = _begun_within(need_kwh, baseline.tradable_periods)
        self._spent_eur = baseline.spent_eur
        no_request = wire.NoRequest(
            conversation=baseline.conversation,
            light=terms.shown_light,
            points=points,
            **self._limits(window),
        )
        if not self._requested_kwh.any() and (window.start or not self._states_zero()):
            return no_request
        return wire.RequestMessage(
            **no_request.model_dump(exclude={"type"}),
            flex_kwh=series(self._requested_kwh),
            rebound_guard=terms.rebound_guard,
            bid_eur_kwh=terms.max_price_eur_kwh,
            penalty_eur_kwh=terms.penalty_eur_kwh,
        )

    def _new_need_kwh(self, window: slice, asked_kwh: Array) -> Array:
        """Return the flexibility needed in each period, beyond earlier requests.

        Args:
            window: The session's periods within the whole run.
            asked_kwh: The flexibility already requested in each of those periods.
        """
        wanted_kwh = sum(
            (need.wanted_kwh(self._baseline_kwh, window) for need in self.buyer.needs),
            np.zeros_like(self._baseline_kwh),
        )
        more_kwh = wanted_kwh - asked_kwh
        is_new = np.sign(wanted_kwh) * more_kwh > _SMALLEST_KWH
        for need in self.buyer.needs:  # send a stated amount even if tiny or of opposite sign
            if isinstance(need, Stated):
                stated_kwh = need.wanted_kwh(self._baseline_kwh, window)
                may_oppose = need.known_from > 0 or not asked_kwh.any()
                is_new |= may_oppose & (np.sign(stated_kwh) * more_kwh > _ROUNDING_KWH)
        return np.where(is_new, more_kwh, 0.0)

    def _states_zero(self) -> bool:
        """Return whether the buyer's only needs are stated amounts that sum to zero.

        Such a request is still sent, so that the result lists it as a trade.
        """
        needs = self.buyer.needs
        stated = [n.flex_kwh for n in needs if isinstance(n, Stated) and not n.known_from]
        return bool(needs) and len(stated) == len(needs) and not np.sum(stated, axis=0).any()

    def _limits(self, window: slice) -> dict[str, Any]:
        """Return the buyer's capacity and its margins as fields of a `BaselineReply`."""
        for need in self.buyer.needs:
            if isinstance(need, Capacity):
                edges = [
                    None if np.isinf(edge_kwh).any() else series(edge_kwh)
                    for edge_kwh in vars(need.band(window)).values()
                ]
                names = "min_net_kwh", "max_net_kwh", "min_margin_kwh", "max_margin_kwh"
                return dict(zip(names, [*edges, *need.margins_kwh], strict=True))
        return {}

    def offer_from(self, message: wire.OfferMessage) -> Offer:
        """Convert an offer message to the `Offer` that the buyer's policy decides on."""
        return Offer(
            terms=self.buyer.terms,
            baseline_kwh=self._baseline_kwh,
            requested_kwh=self._requested_kwh,
            flex_kwh=np.array(message.flex_kwh),
            price_eur=message.price_eur,
            spent_eur=self._spent_eur,
        )

    def _order(self, message: wire.OfferMessage) -> wire.Order:
        decision = self.manual_decision or decide(self.offer_from(message))
        self.manual_decision = None
        return wire.Order(
            conversation=message.conversation,
            flex_kwh=series(decision.flex_kwh),
            reason=decision.reason,
        )


def _begun_within(flex_kwh: Array, periods: int | None) -> Array:
    """Drop each block of consecutive needs that starts after the first `periods` periods.

    Args:
        flex_kwh: The flexibility needed in each period.
        periods: The number of periods in which a block may start; None keeps all blocks.
    """
    if periods is None:
        return flex_kwh
    is_kept = np.arange(len(flex_kwh)) < periods
    if periods and flex_kwh[periods - 1]:
        is_kept[periods:] = np.logical_and.accumulate(flex_kwh[periods:] != 0)
    return np.where(is_kept, flex_kwh, 0.0)
