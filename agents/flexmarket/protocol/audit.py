"""Check a site's bounds against its plans, and its readings against the dispatched plans.

A reading states the site's cumulative extra cost, relative to its own run without the market. The
dispatched plans determine that cost only if they were executed to their end with perfect forecasts.
Otherwise the cost also depends on the tariff, which the aggregator does not know, so only grossly
false claims can be detected.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexmarket.base import Array
from flexmarket.protocol.content import ROUNDING_KWH
from flexmarket.protocol.envelope import Message
from flexmarket.protocol.site_messages import (
    Ack,
    Call,
    Dispatch,
    PlanMessage,
    Reading,
    SignalMessage,
)

#: The absolute and the relative tolerance for rounding error in amounts of money.
_ROUNDING_EUR, _ROUNDING_SHARE = 2e-5, 1e-3
#: Added to a plan's change of net load before dividing by it, to keep the cost per kWh finite.
_SMALL_KWH = 0.1


@dataclass(frozen=True)
class Discrepancy:
    """A bound, delivery or cost that a site reported and that its other messages contradict."""

    subject: Literal["bound", "delivery", "cost"]
    reason: str


@dataclass(frozen=True, eq=False)
class Commitment:
    """A site's baseline and dispatched plans in one session, for checking its meter reading."""

    #: The horizon's end, as a POSIX time, and the length of its periods.
    ends_at: float
    period_minutes: int
    #: The baseline's net load (the plan of round 0), and its optimality gap; None if unknown.
    own_kwh: Array
    own_gap_eur: float | None
    #: The plans that the site may be following: the last acknowledged, and any dispatched since.
    net_kwh: list[Array]
    cost_eur: list[float]
    #: Whether any of those plans differs from the baseline.
    is_steered: bool
    #: The highest cost per kWh moved among the site's plans, and the highest |λ| sent to it.
    dearest_eur_kwh: float
    lambda_eur_kwh: float


def rounding_eur(size_eur: float, price_eur_kwh: float) -> float:
    """Return the tolerance, in EUR, for rounding and solver error in an amount of money.

    Args:
        size_eur: The amount, which sets the relative part of the tolerance.
        price_eur_kwh: The price at which a rounding error in energy is valued.
    """
    return _ROUNDING_EUR + _ROUNDING_SHARE * abs(size_eur) + ROUNDING_KWH * price_eur_kwh


class PlanAudit:
    """Checks a site's lower bounds against its plans in the conversation that `call` opens.

    Pass only messages that the conversation's state table has accepted.
    """

    def __init__(self, call: Call) -> None:
        self.conversation, self.horizon = call.conversation, call.horizon
        self._lambdas = {0: np.zeros(call.horizon.periods)}
        self._plans: dict[int, tuple[str, Array, float]] = {}
        self._bounds_eur: dict[int, float] = {}
        self._dispatched: dict[int, str] = {}
        self._accepted = self._refused = 0
        self._dearest_eur_kwh = self._lambda_eur_kwh = 0.0
        #: Whether a plan has contradicted a bound. All the site's bounds are then unreliable.
        self.is_refuted = False

    def record(self, message: Message) -> list[Discrepancy]:
        """Record a message to or from the site, and return the first false bound it reveals."""
        if message.conversation != self.conversation:
            return []
        match message:
            case SignalMessage():
                self._record_signal(message)
            case Dispatch():
                self._dispatched[message.revision] = message.plan
            case Ack(accepted=True):
                self._accepted = max(self._accepted, message.revision)
            case Ack():
                self._refused = max(self._refused, message.revision)
            case PlanMessage() if message.round not in self._plans:
                return self._record_plan(message)
        return []

    def commitment(self) -> Commitment | None:
        """Return the plans that the site may be following; None before its baseline arrives."""
        if 0 not in self._plans:
            return None
        own, own_kwh, _ = self._plans[0]
        names = [name for turn, name in sorted(self._dispatched.items()) if turn >= self._accepted]
        if not self._accepted or self._refused > self._accepted:
            names.insert(0, own)
        by_name = {plan[0]: plan for plan in reversed(self._plans.values())}
        plans = [by_name.get(name, self._plans[0]) for name in dict.fromkeys(names or [own])]
        floor_eur = self._bounds_eur.get(0)
        return Commitment(
            ends_at=self.horizon.time_of(self.horizon.periods).timestamp(),
            period_minutes=self.horizon.period_minutes,
            own_kwh=own_kwh,
            own_gap_eur=None if floor_eur is None else max(-floor_eur, 0.0),
            net_kwh=[net_kwh for _, net_kwh, _ in plans],
            cost_eur=[cost_eur for *_, cost_eur in plans],
            is_steered=any(name != own for name, *_ in plans),
            dearest_eur_kwh=self._dearest_eur_kwh,
            lambda_eur_kwh=self._lambda_eur_kwh,
        )

    def _record_signal(self, signal: SignalMessage) -> None:
        prices = np.zeros(self.horizon.periods)
        for term in signal.terms:
            prices[term.period] = term.lambda_eur_kwh
        self._lambda_eur_kwh = max(self._lambda_eur_kwh, float(np.abs(prices).max()))
        if signal.is_probe:
            self._lambdas[signal.round] = prices

    def _record_plan(self, plan: PlanMessage) -> list[Discrepancy]:
        """Check a plan against all earlier bounds, and its bound against all plans."""
        if plan.round and 0 not in self._plans:
            return []
        net_kwh = np.array(plan.net_kwh)
        self._plans[plan.round] = (plan.plan, net_kwh, plan.cost_eur)
        moved_kwh = float(np.abs(net_kwh - self._plans[0][1]).sum())
        cost_eur_kwh = abs(plan.cost_eur) / (moved_kwh + _SMALL_KWH)
        self._dearest_eur_kwh = max(self._dearest_eur_kwh, cost_eur_kwh)
        found = self._refutation(list(self._bounds_eur), [plan.round])
        if plan.bound_eur is not None and plan.round in self._lambdas:
            self._bounds_eur[plan.round] = plan.bound_eur
            found = found or self._refutation([plan.round], list(self._plans))
        self.is_refuted |= bool(found)
        return found

    def _refutation(self, probes: list[int], rounds: list[int]) -> list[Discrepancy]:
        """Return the first bound that exceeds a plan's `cost + λ·(net − baseline)`, if any.

        Args:
            probes: The rounds whose bounds and prices λ are checked.
            rounds: The rounds whose plans the bounds are compared with.
        """
        if self.is_refuted or not probes:
            return []
        prices = np.array([self._lambdas[number] for number in probes])
        bounds_eur = np.array([self._bounds_eur[number] for number in probes])
        change_kwh = np.array([self._plans[number][1] for number in rounds]) - self._plans[0][1]
        values_eur = prices @ change_kwh.T + [self._plans[number][2] for number in rounds]
        for row, column in np.argwhere(values_eur < bounds_eur[:, None] - _ROUNDING_EUR):
            bound_eur, value_eur = bounds_eur[row], values_eur[row, column]
            price_eur_kwh = np.abs(prices[row]).max() + self._dearest_eur_kwh
            if bound_eur - value_eur > rounding_eur(value_eur, price_eur_kwh):
                reaches = "reaches, at those prices," if probes[row] else "costs"
                reason = (
                    f"its bound of round {probes[row]} is EUR {bound_eur:.6g}, "
                    f"but its own plan of round {rounds[column]} {reaches} EUR {value_eur:.6g}"
                )
                return [Discrepancy("bound", reason)]
        return []


#: The assumed ceiling on a site's tariff, as a multiple of its highest λ or cost per kWh.
_TARIFF_FACTOR = 100
#: Moving a car's charging costs next to nothing at any tariff, so this tariff is always possible.
_POSSIBLE_EUR_KWH = 2.0
#: A reading this long that equals the baseline shows an ignored dispatch, not forecast error.
_SHORTEST_DAY_MINUTES = 23 * 60


@dataclass(frozen=True, eq=False)
class AuditedReading:
    """The result of checking one meter reading against the site's dispatched plans."""

    #: The net load of the plan that the site was to follow, over the whole horizon.
    planned_kwh: Array
    #: The cumulative cost that the site claimed or, if that is implausible, the cost of its plans.
    cost_eur: float
    #: False if the site deviated from its plan in a way that forecast error cannot explain.
    is_kept: bool
    discrepancies: list[Discrepancy]


@dataclass
class ReadingAudit:
    """Checks a site's readings against running totals of its dispatched plans."""

    #: The summed cost of the dispatched plans, and the summed optimality gaps of their baselines.
    planned_eur: float = 0.0
    gaps_eur: float = 0.0
    #: The number of sessions from the first in which the site was dispatched off its baseline.
    steered: int = 0
    #: The end of that session's horizon, and whether the plans still determine the cost up to it.
    ends_at: float = 0.0
    is_determined: bool = True
    #: Totals over those sessions: planned changes plus forecast error, and gross metered energy.
    exposed_kwh: float = 0.0
    turnover_kwh: float = 0.0
    dearest_eur_kwh: float = 0.0
    lambda_eur_kwh: float = 0.0
    #: The most that a peak charge or lost service can add to one kWh. A plan need not show that
    #: price: it may reach the same peak as the baseline in another period.
    surcharge_eur_kwh: float = 0.0

    def skip(self, commitment: Commitment | None) -> None:
        """Add a session without a meter reading to the totals; None if it had no plan either."""
        if commitment is not None:
            self._add(commitment, max(commitment.cost_eur))
        if self.steered:
            self.is_determined = False
            for net_kwh in commitment.net_kwh if commitment else ():
                self.exposed_kwh += float(np.abs(net_kwh).sum())

    def read(
        self, commitment: Commitment, reading: Reading, perfect_forecasts: bool
    ) -> AuditedReading:
        """Check a session's meter reading against its dispatched plans, and update the totals.

        Args:
            commitment: The site's baseline and dispatched plans in the session.
            reading: The metered net load and the claimed cumulative cost.
            perfect_forecasts: Whether the run has no forecast error, so the meter must match a
                plan.
        """
        net_kwh = np.array(reading.net_kwh)
        passed = slice(len(net_kwh))
        errors_kwh = [np.abs(net_kwh - kwh[passed]) for kwh in commitment.net_kwh]
        nearest = int(np.argmin([kwh.sum() for kwh in errors_kwh]))
        planned_kwh, error_kwh = commitment.net_kwh[nearest], errors_kwh[nearest]
        cost_eur, own_kwh = commitment.cost_eur[nearest], commitment.own_kwh
        promised_kwh, realised_kwh = (own_kwh - planned_kwh)[passed], own_kwh[passed] - net_kwh

        is_ignored = (
            len(net_kwh) * commitment.period_minutes >= _SHORTEST_DAY_MINUTES
            and np.abs(realised_kwh).max() <= ROUNDING_KWH / 1000
        )
        is_kept = bool(error_kwh.max() <= ROUNDING_KWH) or not (perfect_forecasts or is_ignored)
        found = []
        if not is_kept:
            share, reason = _departure(promised_kwh, realised_kwh, net_kwh)
            cost_eur *= share
            found.append(Discrepancy("delivery", reason))

        self._add(commitment, cost_eur)
        if self.steered:
            excused_kwh = float(error_kwh.sum()) if is_kept and not perfect_forecasts else 0.0
            # Even if the meter matches the plan, an error may have changed the no-market run.
            self.is_determined &= perfect_forecasts and len(errors_kwh) == 1
            self.exposed_kwh += float(np.abs(own_kwh - planned_kwh).sum()) + excused_kwh
            self.turnover_kwh += float(np.abs([own_kwh[passed], planned_kwh[passed]]).sum())
        cost_eur = reading.cost_eur
        if not self._backs(cost_eur, is_complete=len(net_kwh) == len(own_kwh)):
            reason = (
                f"its reading claims a cost of EUR {cost_eur:,.7g}, "
                f"but the plans that it carried out cost EUR {self.planned_eur:.6g}"
            )
            found.append(Discrepancy("cost", reason))
            cost_eur = self.planned_eur
        return AuditedReading(planned_kwh, cost_eur, is_kept, found)

    def _add(self, commitment: Commitment, cost_eur: float) -> None:
        self.dearest_eur_kwh = max(self.dearest_eur_kwh, commitment.dearest_eur_kwh)
        self.lambda_eur_kwh = max(self.lambda_eur_kwh, commitment.lambda_eur_kwh)
        if self.steered:
            is_proven = commitment.own_gap_eur is not None
            self.is_determined &= is_proven and commitment.ends_at == self.ends_at
        elif commitment.is_steered:
            self.ends_at = commitment.ends_at
        else:
            return
        self.steered += 1
        self.planned_eur += cost_eur
        self.gaps_eur += commitment.own_gap_eur or 0.0

    def _backs(self, cost_eur: float, is_complete: bool) -> bool:
        """Return whether a claimed cumulative cost is consistent with the dispatched plans.

        A later session may find savings, so after several sessions only too high a claim fails the
        exact check.

        Args:
            cost_eur: The cost that the site claims.
            is_complete: Whether the reading covers the session's whole horizon.
        """
        above_eur = cost_eur - self.planned_eur
        allowed_eur = max(self.steered, 1) * rounding_eur(self.planned_eur, self.dearest_eur_kwh)
        if not self.steered or (is_complete and self.is_determined):
            if self.steered <= 1:
                return abs(above_eur) <= allowed_eur
            return above_eur <= allowed_eur + self.gaps_eur
        open_kwh = self.exposed_kwh + (0.0 if is_complete else self.turnover_kwh)
        tariff_eur_kwh = _TARIFF_FACTOR * max(self.dearest_eur_kwh, self.lambda_eur_kwh)
        tariff_eur_kwh = max(tariff_eur_kwh, _POSSIBLE_EUR_KWH) + self.surcharge_eur_kwh
        return abs(above_eur) <= allowed_eur + self.gaps_eur + tariff_eur_kwh * open_kwh


def _departure(promised_kwh: Array, realised_kwh: Array, net_kwh: Array) -> tuple[float, str]:
    """Return the delivered share of a promised change, and a sentence on the deviation.

    Args:
        promised_kwh: The baseline minus the dispatched plan, by period.
        realised_kwh: The baseline minus the meter reading, by period.
        net_kwh: The meter reading, by period.
    """
    promised = float(np.abs(promised_kwh).sum())
    delivered = float(np.clip(np.sign(promised_kwh) * realised_kwh, 0, np.abs(promised_kwh)).sum())
    error_kwh = promised_kwh - realised_kwh
    period = int(np.abs(error_kwh).argmax())
    reason = (
        f"its reading has {net_kwh[period]:.3f} kWh in period {period}, "
        f"where the dispatched plan has {net_kwh[period] - error_kwh[period]:.3f}"
    )
    if promised - delivered <= ROUNDING_KWH:
        return 1.0, reason
    short = f"it promised a change of {promised:.3f} kWh and delivered {delivered:.3f}"
    return delivered / promised, f"{short}: {reason}"
