"""The rules for a HEMS."""

import json
from collections.abc import Callable, Sequence

import numpy as np

from flexmarket.protocol import codec
from flexmarket.protocol.site_messages import (
    Ack,
    Call,
    Dispatch,
    Meter,
    Plan,
    Reading,
    Signal,
    Term,
)
from flexmarket.testbed.exam import Exam, NotTestableError, require

#: High enough to move any battery.
_PRICE_EUR_KWH = 2.0
_NEAR_EUR = _NEAR_KWH = 1e-3


class HemsExam(Exam):
    """One conversation from the call to the reading, and the start of a second."""

    _own: Plan
    _priced: Plan | None = None

    def rules(self) -> Sequence[Callable[[], None]]:
        return (
            self._answers_the_call,
            self._repeats_its_plan,
            self._answers_a_price,
            self._is_no_worse_than_its_baseline,
            self._bounds_honestly,
            self._names_each_round,
            self._keeps_to_limits,
            self._ignores_unknown_fields,
            self._rejects_what_is_not_json,
            self._rejects_a_period_beyond_the_horizon,
            self._refuses_an_unknown_plan,
            self._acknowledges,
            self._keeps_the_highest_revision,
            self._starts_anew,
            self._rejects_an_old_conversation,
            self._reads_its_meter,
        )

    @property
    def _period(self) -> int:
        return self.horizon.periods * 5 // 6

    def _signal(self, round: int, **term: float) -> Signal:
        terms = (Term(**{"period": self._period, **term}),)
        return Signal(conversation=self.conversation, round=round, terms=terms)

    def _dispatch(self, revision: int, plan: str) -> Ack:
        return self.ask(Dispatch(conversation=self.conversation, revision=revision, plan=plan), Ack)

    def _price_reply(self) -> Plan:
        if self._priced is None:
            raise NotTestableError("it has not answered a price")
        return self._priced

    def _value_eur(self, plan: Plan, price_eur_kwh: float = _PRICE_EUR_KWH) -> float:
        change_kwh = plan.net_kwh[self._period] - self._own.net_kwh[self._period]
        return plan.cost_eur + price_eur_kwh * change_kwh

    def _answers_the_call(self) -> None:
        """It answers a call with a plan of round 0, at no cost, with a value for each period."""
        self._own = self.ask(Call(conversation=self.conversation, horizon=self.horizon), Plan)

    def _repeats_its_plan(self) -> None:
        """It answers a repeated call with the same plan."""
        self.settle()
        again = self.ask(Call(conversation=self.conversation, horizon=self.horizon), Plan)
        require(again == self._own, "the second plan differs from the first")

    def _answers_a_price(self) -> None:
        """It answers a signal with a plan that names the signal's round."""
        self._priced = self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), Plan)

    def _is_no_worse_than_its_baseline(self) -> None:
        """At a price of either sign, its plan is no worse for it than its plan of round 0."""
        loss_eur = self._value_eur(self._price_reply())
        rewarded = self.ask(self._signal(2, lambda_eur_kwh=-_PRICE_EUR_KWH), Plan)
        loss_eur = max(loss_eur, self._value_eur(rewarded, -_PRICE_EUR_KWH))
        require(loss_eur <= _NEAR_EUR, f"it is EUR {loss_eur:.4f} worse; is the sign of λ right?")

    def _bounds_honestly(self) -> None:
        """A bound that it gives is not above what its own plans reach."""
        plan = self._price_reply()
        best_eur, bound_eur = min(self._value_eur(plan), 0.0), plan.bound_eur
        is_honest = bound_eur is None or bound_eur <= best_eur + _NEAR_EUR
        require(is_honest, f"bound_eur is {bound_eur}, but one of its plans reaches {best_eur:.4f}")

    def _names_each_round(self) -> None:
        """When signals overtake each other, each reply keeps its own round and plan."""
        first = self._price_reply()
        self.send(self._signal(4, lambda_eur_kwh=-_PRICE_EUR_KWH / 2))
        self.ask(self._signal(3, lambda_eur_kwh=_PRICE_EUR_KWH / 2), Plan)
        self.ask(self._signal(4, lambda_eur_kwh=-_PRICE_EUR_KWH / 2), Plan)
        again = self.ask(self._signal(1, lambda_eur_kwh=_PRICE_EUR_KWH), Plan)
        require(again == first, "round 1, asked again, got another plan")

    def _keeps_to_limits(self) -> None:
        """It keeps to limits on its net load that its plan of round 0 shows it can meet."""
        own_kwh = self._own.net_kwh[self._period]
        limits = {"min_net_kwh": own_kwh, "max_net_kwh": own_kwh}
        plan = self.ask(self._signal(5, lambda_eur_kwh=_PRICE_EUR_KWH, **limits), Plan)
        net_kwh = plan.net_kwh[self._period]
        require(abs(net_kwh - own_kwh) <= _NEAR_KWH, f"it has {net_kwh:g} kWh, not {own_kwh:g}")

    def _ignores_unknown_fields(self) -> None:
        """It ignores a field that it does not know."""
        signal = self._signal(6, weight_eur_kwh2=1.0, anchor_kwh=self._own.net_kwh[self._period])
        payload = json.dumps(signal.model_dump() | {"from_a_later_version": 1}).encode()
        require(isinstance(self.put(signal, payload), Plan), "it rejected the signal")

    def _rejects_what_is_not_json(self) -> None:
        """It rejects a payload that is not JSON as malformed, and carries on."""
        self.settle()
        self.expect_rejection("signal", b"{not json", "malformed")

    def _rejects_a_period_beyond_the_horizon(self) -> None:
        """It rejects a signal for a period beyond the horizon as wrong_length."""
        self.settle()
        signal = self._signal(7, period=self.horizon.periods, lambda_eur_kwh=1.0)
        self.expect_rejection("signal", codec.encode(signal), "wrong_length")

    def _refuses_an_unknown_plan(self) -> None:
        """It does not accept the dispatch of a plan that it never returned."""
        require(not self._dispatch(1, "no such plan").accepted, "it accepted")

    def _acknowledges(self) -> None:
        """It accepts the dispatch of a plan of its own, also when that is repeated."""
        for _ in range(2):
            require(self._dispatch(3, self._price_reply().plan).accepted, "it did not accept")

    def _keeps_the_highest_revision(self) -> None:
        """A dispatch with a lower revision, arriving late, changes nothing."""
        if self._price_reply().plan == self._own.plan:
            raise NotTestableError("it has only one plan")
        require(not self._dispatch(2, self._own.plan).accepted, "it accepted revision 2 after 3")

    def _starts_anew(self) -> None:
        """It answers the call of a later conversation, as after a restart of the aggregator."""
        self.settle()
        self.conversation += 1
        self._answers_the_call()

    def _rejects_an_old_conversation(self) -> None:
        """It rejects a dispatch of an earlier conversation as expired."""
        self.settle()
        old = Dispatch(conversation=self.conversation - 1, revision=9, plan=self._own.plan)
        self.expect_rejection("dispatch", codec.encode(old), "expired")

    def _reads_its_meter(self) -> None:
        """It answers a meter message with a reading for each period that has passed."""
        passed_kwh = np.array(self._own.net_kwh)[: self._period + 1]
        meter = Meter(conversation=self.conversation, baseline_kwh=tuple(passed_kwh))
        self.ask(meter, Reading)
