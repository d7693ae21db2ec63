"""The aggregator's record of a run, and the report for the observer that is made from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flexmarket.market.ledger import Ledger
from flexmarket.protocol.audit import Commitment
from flexmarket.protocol.envelope import series
from flexmarket.protocol.observer_messages import (
    HouseholdEntry,
    MeterEntry,
    MoveEntry,
    RoundEntry,
    RunReport,
)
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.households import HouseholdAccount, household_payments_eur
from flexmarket.roles.operator.state import MarketRecord
from flexmarket.roles.operator.statements import deficiency_warnings, trade_entry

#: A warning names at most this many sites one by one.
_MOST_NAMES = 10
#: For each subject of a site's false statement, the consequence that the warning reports.
_CONSEQUENCES = {
    "message": "",
    "bound": " Its bounds were dropped, and no proof rests on them.",
    "delivery": " It is credited only with what it delivered.",
    "cost": " The cost of those plans is taken instead.",
}


@dataclass
class AggregatorRecord:
    """The seller's state between sessions and the market's, saved for recovery after a crash."""

    market: MarketRecord
    accounts: dict[str, HouseholdAccount] = field(default_factory=dict)
    #: By site, its baseline in the present session and the plans that may be in force.
    commitments: dict[str, Commitment] = field(default_factory=dict)
    #: By the key of a trade, how its order changed the sites' plans.
    moves: dict[str, list[MoveEntry]] = field(default_factory=dict)
    rounds: list[RoundEntry] = field(default_factory=list)
    #: The proven lower bound on the cost of the plans last committed, if there is one.
    bound_eur: float | None = None
    #: Whether every search so far has met its stopping rule.
    converged: bool = True
    #: Whether the time limit or an interrupt has ended any search.
    was_cut_short: bool = False
    #: For each site that was set aside at some point, the first reason.
    lost_for: dict[str, str] = field(default_factory=dict)
    #: By subject and site, the first of the site's statements that proved false.
    discrepancies: dict[str, dict[str, str]] = field(default_factory=dict)

    def note_discrepancy(self, site: str, subject: str, reason: str) -> None:
        """Record a site's false statement, unless one on the same subject is already recorded."""
        self.discrepancies.setdefault(subject, {}).setdefault(site, reason)

    def run_report(self, config: AggregatorConfig) -> RunReport:
        """Build the observer's report: the settled trades, the households and the rounds."""
        market, ledger = self.market, self.market.ledger
        bills, cause = ledger.bills(), "time limit" if self.was_cut_short else None
        revenue_eur = sum(bill.settled_eur for bill in bills.values())
        return RunReport(
            conversation=market.conversation,
            horizon=config.horizon.part(0, market.ends_at or config.horizon.periods),
            sessions=market.sessions,
            trades=tuple(
                trade_entry(trade, bill, ledger, self.moves.get(trade.key, ()))
                for trade, bill in bills.items()
            ),
            households=tuple(self._households(config, revenue_eur)),
            rounds=tuple(self.rounds),
            bound_eur=self.bound_eur if self._bound_applies(ledger) else None,
            converged=self.converged and not market.has_unapproved_plans,
            cut_short="interrupt" if market.ends_at else cause,
            lost=tuple(sorted(self.lost_for)),
            warnings=(
                *dict.fromkeys(market.warnings),
                *self._discrepancy_warnings(),
                *deficiency_warnings(bills),
                *self._lost_site_warnings(),
            ),
        )

    def _households(self, config: AggregatorConfig, revenue_eur: float) -> Iterator[HouseholdEntry]:
        """Yield each household's contribution, cost and payment.

        A site that may not answer the observer itself also gets its reference and its readings.
        """
        ledger, accounts = self.market.ledger, self.accounts
        run = slice(0, self.market.ends_at or ledger.periods)
        references_kwh, flex_kwh = ledger.references(run), ledger.flex_kwh(run)
        directions = {site: ledger.direction(site) for site in accounts}
        cost_eur = {site: account.cost_eur for site, account in accounts.items()}
        share_kwh = {s: float(directions[s] @ each.credited_kwh) for s, each in accounts.items()}
        paid_eur = household_payments_eur(
            revenue_eur, cost_eur, share_kwh, config.rules.household_share
        )
        for site in filter(accounts.__contains__, config.sites):
            meter = None
            if site in self.lost_for or site in config.outside:
                net_kwh = series(references_kwh[site] - flex_kwh[site])
                meter = MeterEntry(baseline_net_kwh=series(references_kwh[site]), net_kwh=net_kwh)
            yield HouseholdEntry(
                site=site,
                contribution_kwh=share_kwh[site],
                cost_eur=cost_eur[site],
                payment_eur=paid_eur[site],
                meter=meter,
                promised_kwh=directions[site] @ accounts[site].promised_kwh,
                delivered_kwh=directions[site] @ accounts[site].delivered_kwh,
            )

    def _bound_applies(self, ledger: Ledger) -> bool:
        """Return whether the last search's bound also holds for the run as it was metered.

        That takes a single session, readings equal to the plans, and no false bound or cost.
        """
        is_refuted = {"bound", "cost"} & self.discrepancies.keys()
        return (
            self.market.sessions == 1
            and not (self.lost_for or is_refuted)
            and all(
                np.allclose(ledger.readings_kwh[site], net_kwh, rtol=0, atol=1e-5)
                for site, net_kwh in ledger.planned(slice(0, ledger.periods)).items()
            )
        )

    def _discrepancy_warnings(self) -> Iterator[str]:
        """Yield a warning for each false statement. Beyond ten sites, one lists the rest."""
        for subject, consequence in _CONSEQUENCES.items():
            found = sorted(self.discrepancies.get(subject, {}).items())
            for site, reason in found[:_MOST_NAMES]:
                yield f"Site {site}: {reason}.{consequence}"
            if rest := found[_MOST_NAMES:]:
                yield f"The like holds for {', '.join(site for site, _ in rest)}."

    def _lost_site_warnings(self) -> Iterator[str]:
        """Yield one warning for each reason for which sites were set aside, with their names."""
        by_reason: dict[str, list[str]] = {}
        for site, reason in sorted(self.lost_for.items()):
            by_reason.setdefault(reason, []).append(site)
        for reason, names in by_reason.items():
            more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            yield f"Set aside for {reason}: {', '.join(names[:_MOST_NAMES])}{more}."
