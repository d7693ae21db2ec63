"""The conformance rules for a DSO or a BRP."""

from datetime import UTC, datetime, timedelta

from flexmarket.protocol import buyer_messages as wire
from flexmarket.protocol import codec
from flexmarket.protocol.common_messages import Receipt
from flexmarket.protocol.envelope import Series
from flexmarket.testbed.conformance import ConformanceSuite, NotTestableError, given, require

#: High enough to overload a zone, and cheap enough to be bought.
_LOAD_KWH, _PRICE_EUR_KWH = 1000.0, 0.01
#: What each home draws in the baseline for a DSO with a grid, and then in a prognosis.
_HOME_KW, _HEAVIER_KW = 6.0, 8.0


class BuyerSuite(ConformanceSuite):
    """A request that is served, one that is refused, a grid's limits, and the settlement."""

    _baseline_reply: wire.BaselineReply
    _order: tuple[wire.OfferMessage, wire.Order] | None = None

    _assessed: tuple[wire.Prognosis, wire.Assessment] | None = None

    def _by_site(self, power_kw: float) -> dict[str, Series]:
        """Empty unless the scenario gives this buyer a grid."""
        sites = self.contract.sites if self.contract and self.contract.has_grid else ()
        net_kwh = (power_kw * self.horizon.period_minutes / 60,) * self.horizon.periods
        return dict.fromkeys(sorted(sites), net_kwh)

    def _baseline(self) -> wire.Baseline:
        nothing, by_site = (0.0,) * self.horizon.periods, self._by_site(_HOME_KW)
        total_kwh = sum(net_kwh[0] for net_kwh in by_site.values()) or _LOAD_KWH
        return wire.Baseline(
            conversation=self.conversation,
            horizon=self.horizon,
            net_kwh=(total_kwh,) * self.horizon.periods,
            by_site=by_site or None,
            requested_kwh=nothing,
            ordered_kwh=nothing,
            spent_eur=0.0,
        )

    def _request(self) -> wire.RequestMessage:
        if not isinstance(self._baseline_reply, wire.RequestMessage):
            raise NotTestableError("it asked for nothing")
        return self._baseline_reply

    def _ordered(self) -> tuple[wire.OfferMessage, wire.Order]:
        return given(self._order, "it has answered no offer")

    def check_answers_the_baseline(self) -> None:
        """It answers a baseline with no_request, or a request with a value for each period."""
        self._baseline_reply = self.ask(self._baseline(), wire.BaselineReply)

    def check_repeats_its_request(self) -> None:
        """It answers a repeated baseline in the same way."""
        self.drain()
        again = self.ask(self._baseline(), wire.BaselineReply)
        require(again == self._baseline_reply, "the answers differ")

    def check_ignores_unknown_fields(self) -> None:
        """It ignores a field that it does not know."""
        self.drain()
        self.expect_answer_despite_unknown_field(self._baseline(), wire.BaselineReply)

    def check_rejects_what_is_not_json(self) -> None:
        """It rejects a payload that is not JSON as malformed, and carries on."""
        self.expect_rejection("offer", b"{not json", "malformed")

    def check_assesses_a_prognosis(self) -> None:
        """With a grid, it answers a prognosis with an assessment of the same round."""
        if by_site := self._by_site(_HEAVIER_KW):
            prognosis = wire.Prognosis(conversation=self.conversation, round=1, by_site=by_site)
            self._assessed = prognosis, self.ask(prognosis, wire.Assessment)
            self.drain()
            again = self.ask(prognosis, wire.Assessment)
            require(again == self._assessed[1], "the answer to a repeated prognosis differs")

    def check_weighs_only_customers(self) -> None:
        """It states congestion points only if it has a grid, and they weigh only its customers."""
        points = *self._baseline_reply.points, *(self._assessed[1].points if self._assessed else ())
        for point in points:
            others = point.weights.keys() - self._by_site(0.0).keys()
            require(not others, f"{point.name!r} weighs {', '.join(sorted(others)[:3])}")

    def check_orders(self) -> None:
        """It answers an offer of half its request with an order between zero and the offer."""
        flex_kwh = tuple(kwh / 2 for kwh in self._request().flex_kwh)
        offer = wire.OfferMessage(
            conversation=self.conversation,
            flex_kwh=flex_kwh,
            price_eur=_PRICE_EUR_KWH * sum(map(abs, flex_kwh)),
            expires_at=datetime.now(UTC) + timedelta(hours=1),
        )
        self._order = offer, self.ask(offer, wire.Order)

    def check_orders_once(self) -> None:
        """It answers a repeated offer with the same order."""
        offer, order = self._ordered()
        self.drain()
        require(self.ask(offer, wire.Order) == order, "the second order differs from the first")

    def check_takes_the_confirmation(self) -> None:
        """It answers a confirmation with a receipt."""
        flex_kwh = self._ordered()[1].flex_kwh
        self.ask(wire.Confirmation(conversation=self.conversation, flex_kwh=flex_kwh), Receipt)

    def check_starts_anew(self) -> None:
        """It answers the baseline of a later conversation."""
        self.start_conversation()
        self.check_answers_the_baseline()

    def check_rejects_an_old_offer(self) -> None:
        """It rejects an offer of an earlier conversation as expired."""
        offer, _ = self._ordered()
        self.expect_rejection("offer", codec.encode(offer), "expired")

    def check_takes_a_refusal(self) -> None:
        """It answers a refusal with a receipt."""
        self._request()
        self.ask(wire.Refusal(conversation=self.conversation, reason="this is a test"), Receipt)

    def check_takes_the_settlement(self) -> None:
        """It answers a settlement with a receipt."""
        self.start_conversation()
        self.ask(wire.Settlement(conversation=self.conversation, orders=(), total_eur=0), Receipt)
