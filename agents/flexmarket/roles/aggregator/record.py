"""The aggregator's record of a run, and the messages that are made from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flexmarket.base import Array, within
from flexmarket.market.ledger import Ledger
from flexmarket.market.settlement import Bill, household_payments_eur
from flexmarket.market.trade import Trade, volume_kwh, weighted_kwh
from flexmarket.protocol.audit import Commitment, ReadingAudit
from flexmarket.protocol.buyer_messages import SettledOrder, Settlement
from flexmarket.protocol.envelope import series
from flexmarket.protocol.observer_messages import (
    Cause,
    GuardEntry,
    HouseholdEntry,
    MeterEntry,
    MoveEntry,
    PointEntry,
    RoundEntry,
    RunReport,
    TradeEntry,
)
from flexmarket.protocol.site_messages import Reading
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.site_channel import SILENCE, SiteChannel

#: A delivery that falls short by no more than this raises no warning.
_NOTICEABLE_KWH = 1e-3
_MOST_NAMES = 10
#: What the aggregator does about each subject of a discrepancy.
_CONSEQUENCES = {
    "message": "",
    "bound": " Its bounds were dropped, and no proof rests on them.",
    "delivery": " It is credited only with what it delivered.",
    "cost": " The cost of those plans is taken instead.",
}


@dataclass
class MarketRecord:
    """The aggregator's state between sessions, which is saved for recovery after a crash."""

    ledger: Ledger
    #: The number of the latest conversation.
    conversation: int = 0
    #: How many sessions are complete.
    sessions: int = 0
    #: Whether the present session has been dispatched, so that only its metering is left.
    is_dispatched: bool = False
    #: What the last dispatch has each site do over the run; NaN where it says nothing.
    planned_kwh: dict[str, Array] = field(default_factory=dict)
    rounds: list[RoundEntry] = field(default_factory=list)
    bound_eur: float | None = None
    converged: bool = True
    lost: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    cut_short: Cause | None = None
    #: After an interrupt, the period before which the run ends.
    ends_at: int | None = None
    #: What each site has undertaken in the present session, and its totals over the earlier ones.
    commitments: dict[str, Commitment] = field(default_factory=dict)
    audits: dict[str, ReadingAudit] = field(default_factory=dict)
    #: Why each of the lost sites was first set aside.
    lost_for: dict[str, str] = field(default_factory=dict)
    #: By site and subject, the first of its statements that proved false.
    discrepancies: dict[str, dict[str, str]] = field(default_factory=dict)

    def note_audits(self, site_channel: SiteChannel) -> None:
        """Keep what the present session has shown of the sites. A refuted bound takes with it
        every proof of the session, also those that were complete before it was refuted.
        """
        self.lost_for = site_channel.lost_for | self.lost_for
        for site, reason in site_channel.contradicted.items():
            self._note_discrepancy(site, "message", reason)
        for site, reason in site_channel.refuted.items():
            self._note_discrepancy(site, "bound", reason)
        if site_channel.refuted:
            self.converged = False
            for index, entry in enumerate(self.rounds):
                if entry.session > self.sessions:
                    self.rounds[index] = entry.model_copy(update={"bound_eur": None})

    def note_reading(
        self, site: str, reading: Reading | None, window: slice, perfect_forecasts: bool
    ) -> None:
        """Enter what the audit accepts of a site's reading, or that it gave none."""
        account, audit = self.ledger.accounts[site], self.audits.setdefault(site, ReadingAudit())
        if (commitment := self.commitments.get(site)) is None:
            audit.skip(None)
            return
        if reading is None:
            audit.skip(commitment)
            account.promise(window, commitment.own_kwh, commitment.net_kwh[0], perfect_forecasts)
            return
        audited, count = audit.read(commitment, reading, perfect_forecasts), len(reading.net_kwh)
        passed = slice(window.start, window.start + count)
        account.promise(window, commitment.own_kwh, audited.planned_kwh, perfect_forecasts)
        account.meter(
            passed, np.array(reading.net_kwh), audited.planned_kwh[:count], audited.is_kept
        )
        account.cost_eur = audited.cost_eur
        for discrepancy in audited.discrepancies:
            self._note_discrepancy(site, discrepancy.subject, discrepancy.reason)

    def _note_discrepancy(self, site: str, subject: str, reason: str) -> None:
        self.discrepancies.setdefault(site, {}).setdefault(subject, reason)

    def settlements(self) -> dict[str, Settlement]:
        """One for each buyer that has ordered."""
        orders: dict[str, list[SettledOrder]] = {}
        for trade, bill in zip(self.ledger.trades, self.ledger.bills(), strict=True):
            if trade.ordered_kwh.any():
                orders.setdefault(trade.buyer, []).append(
                    SettledOrder(
                        conversation=trade.conversation,
                        ordered_kwh=volume_kwh(trade.ordered_kwh),
                        delivered_kwh=volume_kwh(bill.delivered_kwh),
                        deficiency_kwh=volume_kwh(bill.deficiency_kwh),
                        payment_eur=bill.payment_eur,
                        penalty_eur=bill.penalty_eur,
                    )
                )
        return {
            buyer: Settlement(
                conversation=self.conversation,
                orders=tuple(own),
                total_eur=sum(order.payment_eur - order.penalty_eur for order in own),
            )
            for buyer, own in orders.items()
        }

    def run_report(self, config: AggregatorConfig) -> RunReport:
        """The report of the run for the observer."""
        ledger, bills = self.ledger, self.ledger.bills()
        trades = [
            _entry(trade, bill, ledger) for trade, bill in zip(ledger.trades, bills, strict=True)
        ]
        cost_eur = {site: account.cost_eur for site, account in ledger.accounts.items()}
        share_kwh = {site: ledger.contribution_kwh(site) for site in ledger.accounts}
        revenue_eur = sum(bill.settled_eur for bill in bills)
        paid_eur = household_payments_eur(
            revenue_eur, cost_eur, share_kwh, config.rules.household_share
        )
        unseen = self.lost | config.outside
        return RunReport(
            conversation=self.conversation,
            horizon=config.horizon.part(0, self.ends_at or config.horizon.periods),
            sessions=self.sessions,
            trades=tuple(trades),
            households=tuple(
                HouseholdEntry(
                    site=site,
                    contribution_kwh=share_kwh[site],
                    cost_eur=cost_eur[site],
                    payment_eur=paid_eur[site],
                    meter=self._meter(site) if site in unseen else None,
                    promised_kwh=ledger.direction(site) @ ledger.accounts[site].promised_kwh,
                    delivered_kwh=ledger.direction(site) @ ledger.accounts[site].delivered_kwh,
                )
                for site in config.sites
                if site in ledger.accounts
            ),
            rounds=tuple(self.rounds),
            bound_eur=self.bound_eur if self._went_to_plan() else None,
            converged=self.converged,
            cut_short=self.cut_short,
            lost=tuple(sorted(self.lost)),
            warnings=(
                *dict.fromkeys(self.warnings),
                *self._discrepancy_warnings(),
                *self._shortfall_warnings(trades),
                *self._lost_site_warnings(),
            ),
        )

    def _went_to_plan(self) -> bool:
        """Whether the bound still applies: one session, metered as planned, nothing refuted."""
        accounts = self.ledger.accounts
        is_metered = all(
            np.allclose(accounts[site].metered_kwh, net_kwh, rtol=0, atol=1e-5)
            for site, net_kwh in self.planned_kwh.items()
        )
        is_refuted = any({"bound", "cost"} & each.keys() for each in self.discrepancies.values())
        return self.sessions == 1 and not self.lost and is_metered and not is_refuted

    def _meter(self, site: str) -> MeterEntry:
        account = self.ledger.accounts[site]
        baseline_kwh = np.nan_to_num(account.baseline_kwh)
        return MeterEntry(
            baseline_net_kwh=series(baseline_kwh[: self.ends_at]),
            net_kwh=series((baseline_kwh - account.flex_kwh)[: self.ends_at]),
        )

    @staticmethod
    def _shortfall_warnings(trades: list[TradeEntry]) -> list[str]:
        short_kwh: dict[str, float] = {}
        for trade in trades:
            short_kwh[trade.buyer] = short_kwh.get(trade.buyer, 0.0) + sum(trade.deficiency_kwh)
        return [
            f"Delivery to {buyer} fell short by {kwh:.3f} kWh."
            for buyer, kwh in short_kwh.items()
            if kwh > _NOTICEABLE_KWH
        ]

    def _discrepancy_warnings(self) -> list[str]:
        """For each subject, a warning for each of the first sites, and one that names the rest."""
        warnings = []
        for subject, consequence in _CONSEQUENCES.items():
            sites = sorted(site for site, found in self.discrepancies.items() if subject in found)
            warnings += [
                f"Site {site}: {self.discrepancies[site][subject]}.{consequence}"
                for site in sites[:_MOST_NAMES]
            ]
            if rest := sites[_MOST_NAMES:]:
                warnings.append(f"The like holds for {', '.join(rest)}.")
        return warnings

    def _lost_site_warnings(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for site in sorted(self.lost):
            by_reason.setdefault(self.lost_for.get(site, SILENCE), []).append(site)
        warnings = []
        for reason, names in by_reason.items():
            more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            warnings.append(f"Set aside for {reason}: {', '.join(names[:_MOST_NAMES])}{more}.")
        return warnings


def _entry(trade: Trade, bill: Bill, ledger: Ledger) -> TradeEntry:
    periods = np.flatnonzero(trade.requested_kwh)
    return TradeEntry(
        buyer=trade.buyer,
        role=trade.role,
        light=trade.light,
        sites=len(trade.sites),
        opened=trade.window.start,
        decision=trade.decision,
        reason=trade.reason,
        refused=trade.refused,
        offer_reason=trade.offer_reason,
        periods=tuple(periods.tolist()),
        baseline_kwh=series(trade.baseline_kwh[periods]),
        metered_kwh=series(ledger.metered_kwh(trade.sites)[periods]),
        requested_kwh=series(trade.requested_kwh[periods]),
        offered_kwh=series(trade.offered_kwh[periods]),
        ordered_kwh=series(trade.ordered_kwh[periods]),
        delivered_kwh=series(bill.delivered_kwh[periods]),
        deficiency_kwh=series(bill.deficiency_kwh[periods]),
        offer_price_eur=trade.offer_price_eur,
        price_eur=trade.price_eur,
        cost_eur=trade.cost_eur,
        points=tuple(_point_entries(trade, bill, ledger)) if trade.points else (),
        moves=tuple(
            MoveEntry(site=site, moved_kwh=kwh, cost_eur=trade.added_eur[site])
            for site, kwh in trade.moved_kwh.items()
        ),
        guard=_guard_entry(trade),
        payment_eur=bill.payment_eur,
        penalty_eur=bill.penalty_eur,
    )


def _guard_entry(trade: Trade) -> GuardEntry | None:
    band = trade.guard(trade.ordered_kwh)[trade.window]
    if not np.isfinite(band.max_kwh).any():
        return None
    return GuardEntry(
        min_kwh=band.min_kwh.max(), max_kwh=band.max_kwh.min(), periods=len(band.max_kwh)
    )


def _point_entries(trade: Trade, bill: Bill, ledger: Ledger) -> Iterator[PointEntry]:
    """The price is shared out by shadow price × amount, and the penalty by deficiency."""
    flex_kwh = {site: account.flex_kwh for site, account in ledger.accounts.items()}
    moved_kwh = np.array([weighted_kwh(flex_kwh, p.weights, ledger.periods) for p in trade.points])
    offered_kwh = np.array([point.offered_kwh for point in trade.points])
    ordered_kwh = np.array(trade.offered_parts(trade.ordered_kwh))
    delivered_kwh = within(moved_kwh, ordered_kwh)
    deficiency_kwh = np.maximum(np.sign(ordered_kwh) * (ordered_kwh - moved_kwh), 0.0)
    prices_eur_kwh = np.array([point.shadow_price_eur_kwh for point in trade.points])

    def shared_eur(total_eur: float, amounts_kwh: Array, eur_kwh: Array | float) -> Array:
        worth_eur = (np.abs(amounts_kwh) * (eur_kwh + 1e-12)).sum(axis=1)
        return np.asarray(total_eur * worth_eur / (worth_eur.sum() or 1.0))

    money_eur = {
        "offer_price_eur": shared_eur(trade.offer_price_eur, offered_kwh, prices_eur_kwh),
        "price_eur": shared_eur(trade.price_eur, ordered_kwh, prices_eur_kwh),
        "payment_eur": shared_eur(bill.payment_eur, delivered_kwh, prices_eur_kwh),
        "penalty_eur": shared_eur(bill.penalty_eur, deficiency_kwh, 1.0),
    }
    for index, point in enumerate(trade.points):
        periods = np.flatnonzero(point.requested_kwh)
        amounts = {
            "baseline_kwh": point.baseline_kwh,
            "metered_kwh": point.baseline_kwh - moved_kwh[index],
            "requested_kwh": point.requested_kwh,
            "offered_kwh": point.offered_kwh,
            "ordered_kwh": ordered_kwh[index],
            "delivered_kwh": delivered_kwh[index],
            "deficiency_kwh": deficiency_kwh[index],
            "shadow_price_eur_kwh": point.shadow_price_eur_kwh,
        }
        yield PointEntry.model_validate(
            {name: getattr(point, name) for name in ("name", "kind", "side")}
            | {"sites": len(point.weights), "periods": tuple(periods.tolist())}
            | {name: series(values[periods]) for name, values in amounts.items()}
            | {name: float(eur[index]) for name, eur in money_eur.items()}
        )
