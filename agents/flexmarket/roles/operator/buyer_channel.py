"""The market's messages to and from all buyers in one session."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from flexmarket.base import Array
from flexmarket.market.buyer_limits import BuyerLimits
from flexmarket.market.series import length, total_kwh
from flexmarket.market.trade import Trade
from flexmarket.protocol import buyer_messages as wire
from flexmarket.protocol.envelope import Message, Series, series
from flexmarket.protocol.errors import ProtocolError
from flexmarket.protocol.topics import Address
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.operator.state import MarketConfig, MarketRecord


def _address(buyer: str) -> Address:
    return Address("buyer", buyer)


class BuyerChannel:
    """Sends baselines, prognoses and offers to the buyers, and collects their answers."""

    def __init__(
        self, initiator: Initiator, config: MarketConfig, record: MarketRecord, limits: BuyerLimits
    ) -> None:
        self._initiator, self._config, self._limits = initiator, config, limits
        self._ledger, self._warnings = record.ledger, record.warnings
        self._conversation = record.conversation
        timing = config.session_windows[record.sessions]
        self._window, self._tradable = timing.window, timing.tradable
        self._offers: dict[str, wire.OfferMessage] = {}
        #: The buyer whose order is awaited, and the offer that it has been sent.
        self.waiting: tuple[str, wire.OfferMessage] | None = None
        self._prognoses = 0

    def check(self, buyer: str, message: Message, now: float) -> None:
        """Raise ProtocolError for a light, a point or an order that the buyer may not give."""
        contract = self._config.buyers[buyer]
        if (light := vars(message).get("light", "green")) != "green" and contract.role != "dso":
            raise ProtocolError("invalid", f"only a DSO may show a light that is {light}")
        for point in vars(message).get("points", ()):
            if not contract.has_grid:
                raise ProtocolError("invalid", "only a DSO with a grid has congestion points")
            if others := point.weights.keys() - contract.sites:
                raise ProtocolError("invalid", f"{min(others)!r} is none of its customers")
        offer = self._offers.get(buyer)
        if isinstance(message, wire.Order) and offer and now > offer.expires_at.timestamp():
            raise ProtocolError("expired", f"the offer expired at {offer.expires_at}")

    def collect_requests(self) -> Script[list[Trade]]:
        """Send each buyer its customers' baseline, record its limits, and return the requests."""
        baselines = {name: self._baseline(name) for name in self._config.buyers}
        replies = yield from self._ask(baselines)
        for name, reply in replies.items():
            if isinstance(reply, wire.BaselineReply):
                self._limits.state(name, reply)
        return [
            Trade(
                buyer=name,
                role=self._config.buyers[name].role,
                sites=self._config.buyers[name].sites,
                conversation=self._conversation,
                window=self._window,
                reference_kwh=self._reference_kwh(name),
                requested_kwh=np.array(request.flex_kwh),
                light=request.light,
                rebound_guard=request.rebound_guard,
                bid_eur_kwh=request.bid_eur_kwh,
                penalty_eur_kwh=request.penalty_eur_kwh,
            )
            for name, request in replies.items()
            if isinstance(request, wire.RequestMessage)
        ]

    def _reference_kwh(self, buyer: str) -> Array:
        references_kwh = self._ledger.references(self._window)
        return total_kwh(references_kwh, self._config.buyers[buyer].sites, length(self._window))

    def _baseline(self, buyer: str) -> wire.Baseline:
        """Build a buyer's opening message. The baseline that it shows is the reference."""
        window, periods = self._window, length(self._window)
        requested_kwh, ordered_kwh = np.zeros((2, periods))
        for trade in self._ledger.trades_in(window):
            if trade.buyer == buyer:
                requested_kwh += trade.during(window, trade.requested_kwh)
                ordered_kwh += trade.during(window, trade.ordered_kwh)
        return wire.Baseline(
            conversation=self._conversation,
            horizon=self._config.horizon.part(window.start, periods),
            net_kwh=series(self._reference_kwh(buyer)),
            requested_kwh=series(requested_kwh),
            ordered_kwh=series(ordered_kwh),
            spent_eur=sum(trade.price_eur for trade in self._ledger.trades if trade.buyer == buyer),
            tradable_periods=None if self._tradable == periods else self._tradable,
            by_site=self._by_site(buyer, {}) if self._config.buyers[buyer].has_grid else None,
        )

    def _by_site(self, buyer: str, planned_kwh: Mapping[str, Array]) -> dict[str, Series]:
        """Return each customer's planned net load, or its reference if it has no plan."""
        return {
            site: series(planned_kwh.get(site, reference_kwh))
            for site, reference_kwh in self._ledger.references(self._window).items()
            if site in self._config.buyers[buyer].sites
        }

    def assess(self, planned_kwh: Mapping[str, Array]) -> Script[bool]:
        """Send the sites' planned net loads to each DSO with a grid, for its power flow.

        Returns:
            Whether any DSO corrected its congestion points, so that the plans must be made again.
        """
        loads = {n: own for n in self._limits.points if (own := self._by_site(n, planned_kwh))}
        if not loads:
            return False
        self._prognoses += 1
        replies = yield from self._ask(
            {
                name: wire.Prognosis(
                    conversation=self._conversation, round=self._prognoses, by_site=by_site
                )
                for name, by_site in loads.items()
            }
        )
        corrected = {n: m.points for n, m in replies.items() if isinstance(m, wire.Assessment)}
        for name, points in corrected.items():
            self._limits.correct(name, points)
        return any(corrected.values())

    def take_order(self, trade: Trade) -> Script[None]:
        """Send the trade's offer, and enter the buyer's order, or the expiry, in the trade."""
        expiry = self._initiator.now + self._initiator.timing.buyer_timeout_s
        offer = self._offers[trade.buyer] = wire.OfferMessage(
            conversation=self._conversation,
            flex_kwh=series(trade.offered_kwh),
            price_eur=trade.offer_price_eur,
            expires_at=datetime.fromtimestamp(expiry, UTC),
        )
        self.waiting = trade.buyer, offer
        order = (yield from self._ask({trade.buyer: offer})).get(trade.buyer)
        self.waiting = None
        if isinstance(order, wire.Order):
            trade.place_order(np.array(order.flex_kwh))
            trade.reason = order.reason
        else:
            trade.reason = "the offer expired"
        if not trade.offered_kwh.any():
            trade.reason = trade.offer_reason or trade.reason

    def refuse(self, trade: Trade, reason: str) -> Script[None]:
        """Mark the trade as refused, and tell the buyer the reason."""
        trade.refused, trade.reason = True, reason
        refusal = wire.Refusal(conversation=self._conversation, reason=reason[:1000])
        yield from self._initiator.tell({_address(trade.buyer): refusal})

    def confirm(self) -> Script[None]:
        """Tell each buyer that had an offer how much of its order the dispatched plans deliver."""
        yield from self._initiator.tell(
            {
                _address(trade.buyer): wire.Confirmation(
                    conversation=self._conversation, flex_kwh=series(bill.delivered_kwh)
                )
                for trade, bill in self._ledger.expected_bills().items()
                if trade.conversation == self._conversation and not trade.refused
            }
        )

    def _ask(self, questions: Mapping[str, Message]) -> Script[dict[str, Message]]:
        """Send questions to buyers and return the replies. A missing reply becomes a warning."""
        timeout_s = self._initiator.timing.buyer_timeout_s
        addressed = {_address(name): question for name, question in questions.items()}
        replies = yield from self._initiator.gather(addressed, timeout_s)
        for buyer in sorted(addressed.keys() - replies.keys()):
            self._initiator.outbox.withdraw(buyer, lambda _: True)
            self._warnings.append(
                f"{buyer.name} did not answer its {addressed[buyer].type} within {timeout_s:g} s."
            )
        return {buyer.name: reply for buyer, reply in replies.items()}
