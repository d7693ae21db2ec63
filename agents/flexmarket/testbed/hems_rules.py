"""The conformance rules for a HEMS."""

from collections.abc import Sequence

from flexmarket.protocol import codec
from flexmarket.protocol.common_messages import Rejection
from flexmarket.protocol.site_messages import (
    Ack,
    Call,
    Dispatch,
    Meter,
    PlanMessage,
    Reading,
    SignalMessage,
    Term,
)
from flexmarket.testbed.conformance import ConformanceSuite, NotTestableError, given, require

#: High enough to move any battery.
_PRICE_EUR_KWH = 2.0
_NEAR_EUR = _NEAR_KWH = 1e-3


class HemsSuite(ConformanceSuite):
    """Three conversations: signals and dispatches, then up to a reading, then the rest."""

    _baseline: PlanMessage
    _priced: PlanMessage | None = None
    _is_read = False

    @property
    def _period(self) -> int:
        return self.horizon.periods * 5 // 6

    def _signal(self, round: int, **term: float) -> SignalMessage:
        terms = (Term(**{"period": self._period, **term}),)
        return SignalMessage(conversation=self.conversation, round=round, terms=terms)

    def _call(self) -> PlanMessage:
        return self.ask(Call(conversation=self.conversation, horizon=self.horizon), PlanMessage)

    def _dispatch(self, revision: int, plan: str) -> Ack:
        return self.ask(Dispatch(conversation=self.conversation, revision=revision, plan=plan), Ack)

    def _price_reply(self) -> PlanMessage:
        return given(self._priced, "it has not answered a price")

    def _value_eur(self, plan: PlanMessage, price_eur_kwh: float = _PRICE_EUR_KWH) -> float:
        change_kwh = plan.net_kwh[self._period] - self._baseline.net_kwh[self._period]
        return plan.cost_eur + price_eur_kwh * change_kwh

    def _require_no_discrepancy(self, subject: str) -> None:
        given(subject == "bound" or self._is_read, "it has given no reading")
        found = [each.reason for each in self._referee.discrepancies if each.subject == subject]
        require(not found, "; ".join(found[:1]))

    def _meter(self, baseline_kwh: Sequence[float]) -> None:
        meter = Meter(
            conversation=self.conversation,
            baseline_kwh=tuple(baseline_kwh),
            perfect_forecasts=self.perfect_forecasts,
        )
        self.ask(meter, Reading)
        self._is_read = True

    def check_answers_the_call(self) -> None:
        """It answers a call with a plan of round 0, at no cost, with a value for each period."""
        self._baseline = self._call()

    def check_repeats_its_plan(self) -> None:
        """It answers a repeated call with the same plan."""
        self.drain()
        require(self._call() == self._baseline, "the second plan differs from the first")

    def check_answers_a_price(self) -> None:
        """It answers a signal with a plan that names the signal's round."""
        self._priced = self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), PlanMessage)

    def check_answers_once(self) -> None:
        """It gives one answer to a signal, however often it is asked."""
        self._price_reply()
        violations = len(self._violations)
        self.drain()
        self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), PlanMessage)
        self.drain()
        require(
            len(self._violations) == violations, self._violations[-1] if self._violations else ""
        )

    def check_is_no_worse_than_its_baseline(self) -> None:
        """At a price of either sign, its plan is no worse for it than its plan of round 0."""
        loss_eur = self._value_eur(self._price_reply())
        rewarded = self.ask(self._signal(2, lambda_eur_kwh=-_PRICE_EUR_KWH), PlanMessage)
        loss_eur = max(loss_eur, self._value_eur(rewarded, -_PRICE_EUR_KWH))
        require(loss_eur <= _NEAR_EUR, f"it is EUR {loss_eur:.4f} worse; is the sign of λ right?")

    def check_names_each_round(self) -> None:
        """When signals overtake each other, each reply keeps its own round and plan."""
        first = self._price_reply()
        self.send(self._signal(4, lambda_eur_kwh=-_PRICE_EUR_KWH / 2))
        self.ask(self._signal(3, lambda_eur_kwh=_PRICE_EUR_KWH / 2), PlanMessage)
        self.ask(self._signal(4, lambda_eur_kwh=-_PRICE_EUR_KWH / 2), PlanMessage)
        again = self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), PlanMessage)
        require(again == first, "round 1, asked again, got another plan")

    def check_keeps_to_limits(self) -> None:
        """It keeps to limits on its net load that its plan of round 0 shows it can meet."""
        baseline_kwh = self._baseline.net_kwh[self._period]
        limits = {"min_net_kwh": baseline_kwh, "max_net_kwh": baseline_kwh}
        plan = self.ask(self._signal(5, lambda_eur_kwh=_PRICE_EUR_KWH, **limits), PlanMessage)
        net_kwh = plan.net_kwh[self._period]
        require(
            abs(net_kwh - baseline_kwh) <= _NEAR_KWH,
            f"it has {net_kwh:g} kWh, not {baseline_kwh:g}",
        )

    def check_ignores_unknown_fields(self) -> None:
        """It ignores a field that it does not know."""
        signal = self._signal(
            6, weight_eur_kwh2=1.0, anchor_kwh=self._baseline.net_kwh[self._period]
        )
        self.expect_answer_despite_unknown_field(signal, PlanMessage)

    def check_rejects_what_is_not_json(self) -> None:
        """It rejects a payload that is not JSON as malformed, and carries on."""
        self.expect_rejection("signal", b"{not json", "malformed")

    def check_rejects_a_period_beyond_the_horizon(self) -> None:
        """It rejects a signal for a period beyond the horizon as wrong_length."""
        signal = self._signal(7, period=self.horizon.periods, lambda_eur_kwh=1.0)
        self.expect_rejection("signal", codec.encode(signal), "wrong_length")

    def check_refuses_an_unknown_plan(self) -> None:
        """It does not accept the dispatch of a plan that it never returned."""
        require(not self._dispatch(1, "no such plan").accepted, "it accepted")

    def check_acknowledges(self) -> None:
        """It accepts the dispatch of a plan of its own, also when that is repeated."""
        for _ in range(2):
            require(self._dispatch(3, self._price_reply().plan).accepted, "it did not accept")

    def check_keeps_the_highest_revision(self) -> None:
        """A dispatch with a lower revision, arriving late, changes nothing."""
        given(self._price_reply().plan != self._baseline.plan, "it has only one plan")
        require(
            not self._dispatch(2, self._baseline.plan).accepted, "it accepted revision 2 after 3"
        )

    def check_starts_anew(self) -> None:
        """It answers the call of a later conversation, as after a restart of the aggregator."""
        self.start_conversation()
        self.check_answers_the_call()

    def check_rejects_an_old_conversation(self) -> None:
        """It rejects a dispatch of an earlier conversation as expired."""
        old = Dispatch(conversation=self.conversation - 1, revision=9, plan=self._baseline.plan)
        self.expect_rejection("dispatch", codec.encode(old), "expired")

    def check_reads_its_meter(self) -> None:
        """It answers a meter message with a reading for each period that has passed."""
        plan = self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), PlanMessage)
        self._dispatch(1, plan.plan)
        self._meter(self._baseline.net_kwh[: self._period + 1])

    def check_plans_the_rest(self) -> None:
        """It plans and meters the periods that are left, as in a later session."""
        passed = self._period + 1
        if not self._is_read or passed == self.horizon.periods:
            raise NotTestableError("no reading has left any periods to plan")
        self.start_conversation()
        rest = self.horizon.part(passed, self.horizon.periods - passed)
        own = self.exchange(Call(conversation=self.conversation, horizon=rest))
        if isinstance(own, Rejection):
            raise NotTestableError(f"it takes no second session: {own.reason}")
        assert isinstance(own, PlanMessage)  # nothing else answers a call
        self._meter(own.net_kwh)

    def check_bounds_honestly(self) -> None:
        """A bound that it gives, in round 0 or later, is not above what its own plans reach."""
        self._price_reply()
        self._require_no_discrepancy("bound")

    def check_delivers(self) -> None:
        """Where forecasts are perfect, its readings are those of the plan that it accepted."""
        self._require_no_discrepancy("delivery")

    def check_claims_its_cost(self) -> None:
        """Its readings claim no cost that its dispatched plans do not back."""
        self._require_no_discrepancy("cost")
