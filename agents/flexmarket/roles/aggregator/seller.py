"""The aggregator as a seller: it plans its sites, prices the plans, and dispatches them."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flexmarket.base import DAY_MINUTES, Array
from flexmarket.coordination.algorithms.carry import LastPlans
from flexmarket.coordination.algorithms.coordinate import Outcome, coordinate
from flexmarket.coordination.algorithms.registry import needs_site_data
from flexmarket.coordination.problem.obligations import Obligations
from flexmarket.coordination.problem.pool import Computation, Round, RoundRecord
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.errors import FlexmarketError
from flexmarket.market.package import Obligation, Package
from flexmarket.market.series import length
from flexmarket.market.trade import Trade
from flexmarket.protocol.observer_messages import MoveEntry
from flexmarket.protocol.site_messages import Call
from flexmarket.roles.aggregator.config import AggregatorConfig
from flexmarket.roles.aggregator.households import HouseholdAccount
from flexmarket.roles.aggregator.record import AggregatorRecord
from flexmarket.roles.aggregator.site_channel import SiteChannel
from flexmarket.roles.initiator import Initiator, Script
from flexmarket.roles.operator.state import Status
from flexmarket.roles.role import Work
from flexmarket.site.signal import BASELINE_EUR, GOOD_PLAN_EUR, Plan

#: A violation of a firm limit by no more than this raises no warning.
_NOTICEABLE_KWH = 1e-3


@dataclass(frozen=True, kw_only=True)
class Selection(Package):
    """A package together with what only the seller knows: each site's plan, and a cost bound."""

    plans: Mapping[str, Plan]
    #: A proven lower bound on the cost of delivering what these plans deliver, if there is one.
    bound_eur: float | None = None

    @property
    def cost_eur(self) -> float:
        """The cost of all plans, above that of the sites' baselines."""
        return sum(plan.cost_eur for plan in self.plans.values())


def _net_kwh(plans: Mapping[str, Plan]) -> dict[str, Array]:
    return {site: plan.net_kwh for site, plan in plans.items()}


class PortfolioSeller:
    """Implements the market's `Seller` for one session, by coordinating the aggregator's sites."""

    def __init__(
        self,
        initiator: Initiator,
        config: AggregatorConfig,
        record: AggregatorRecord,
        status: Status,
    ) -> None:
        self._config, self._record, self._status = config, record, status
        self._ledger = record.market.ledger
        self._timing = config.session_windows[record.market.sessions]
        self._window = self._timing.window
        self._days = max(
            round(length(self._window) * config.horizon.period_minutes / DAY_MINUTES), 1
        )
        self.site_channel = SiteChannel(initiator, record.market.conversation)

    def declare_baselines(self) -> Script[Selection]:
        """Ask every site for its own optimum, and declare these plans as the baselines."""
        is_exact, renews = self._config.is_exact, self._timing.renews_baseline
        call = Call(
            conversation=self.site_channel.conversation,
            horizon=self._config.horizon.part(self._window.start, length(self._window)),
            tolerance_eur=self._days * (BASELINE_EUR if is_exact and renews else GOOD_PLAN_EUR),
            estimate=not is_exact,
            keep=not (is_exact or renews),
        )
        channel, accounts = self.site_channel, self._record.accounts
        yield from channel.call(self._config.sites, call)
        plans, bound_eur = channel.pool.baselines, channel.pool.baseline_bound_eur
        if not plans and not accounts:
            raise FlexmarketError(f"no site answered the aggregator's call{channel.objection}")
        periods = self._ledger.periods
        accounts |= {
            s: HouseholdAccount.empty(periods, self._config.surcharge_eur_kwh)
            for s in plans
            if s not in accounts
        }
        proven_eur = bound_eur if np.isfinite(bound_eur) else None
        return Selection(net_kwh=_net_kwh(plans), plans=plans, bound_eur=proven_eur)

    def plan(
        self, obligations: Sequence[Obligation], start: Selection, trade: Trade | None, carry: bool
    ) -> Script[Selection]:
        """Run the coordination algorithm for the obligations. `Seller.plan` has the arguments."""
        channel, record, rules = self.site_channel, self._record, self._config.rules
        penalty = rules.shortfall_penalty_eur_kwh2 if trade and trade.light != "red" else None
        references_kwh = self._ledger.references(self._window)
        demands = Obligations(obligations, references_kwh, start.net_kwh, penalty)
        channel.update_active_sites()
        sites = (yield from channel.inspect()) if needs_site_data(self._config.algorithm) else None
        last_plans = LastPlans(self._ledger.planned(self._window), self._config.perfect_forecasts)
        search = coordinate(
            demands.problem,
            channel.pool,
            self._config.algorithm if trade else self._replan_settings(),
            start.plans,
            last_plans=last_plans if carry else None,
            sites=sites,
            plan_gap_eur=0.0 if self._config.is_exact else self._days * GOOD_PLAN_EUR,
            clock=lambda: channel.elapsed_s,
            is_interrupted=lambda: self._status.is_interrupted,
        )
        outcome = yield from self._drive(search, trade)
        record.converged &= outcome.converged
        record.was_cut_short |= outcome.cut_short
        if outcome.breach_kwh > _NOTICEABLE_KWH:
            record.market.warnings.append("No plans could keep every guard and earlier order.")
        return Selection(
            net_kwh=_net_kwh(outcome.plans),
            met_kwh=demands.met_kwh(outcome.shortfall_kwh),
            shadow_prices_eur_kwh=demands.shadow_prices_eur_kwh(outcome.prices_eur_kwh),
            held_back_by=outcome.held_back_by,
            plans=outcome.plans,
            bound_eur=outcome.bound_eur,
        )

    def _replan_settings(self) -> AlgorithmSettings:
        """Return the algorithm's settings with the absolute gap that a re-plan may leave.

        A re-plan sets no price, and little of its cost may lie in the remaining periods. So its
        relative gap is taken on what the standing orders cost when they were placed.
        """
        settings, orders = self._config.algorithm, self._ledger.standing(self._window)
        cost_eur = sum(move.cost_eur for t in orders for move in self._record.moves[t.key])
        gap_eur = max(settings.gap_eur, settings.gap * cost_eur)
        return settings.model_copy(update={"gap_eur": gap_eur})

    def _drive(
        self,
        search: Generator[Round | RoundRecord | Computation, None, Outcome],
        trade: Trade | None,
    ) -> Script[Outcome]:
        """Send a search's rounds to the sites, record each round, and return the outcome."""
        status, rounds = self._status, self._record.rounds
        place = {
            "session": status.session,
            "trade": trade and sum(each is not trade for each in self._ledger.trades),
            "stage": status.stage,
            "search": 1 + ((rounds[-1].search or 0) if rounds else 0),
        }
        while True:
            try:
                step = next(search)
            except StopIteration as done:
                outcome: Outcome = done.value
                return outcome
            if isinstance(step, Round):
                status.round = step.number
                yield from self.site_channel.run_round(step)
            elif isinstance(step, Computation):
                step.result = yield Work(step.function)
            else:
                entry, status.left_s = step
                status.cost_eur, status.bound_eur = entry.cost_eur, entry.bound_eur
                clock = {"round": len(rounds) + 1, "elapsed_s": self.site_channel.elapsed_s}
                rounds.append(entry.model_copy(update=place | clock))

    def price_eur(self, package: Selection, held: Selection) -> float:
        """Return the cost that `package` adds to the `held` plans, plus the margin.

        The `held` plans are optimal only to within a gap, so new plans may be slightly cheaper.
        The offer is then free.
        """
        return max(package.cost_eur - held.cost_eur, 0.0) * (1 + self._config.rules.margin)

    def record_order(self, trade: Trade, package: Selection, held: Selection) -> None:
        """Record, for the results, how far and at what cost the order changes each site's plan.

        Where good plans suffice, the search may also find a cheaper way to deliver earlier orders.
        That saving is not this order's, so the sites' savings count only up to the others' costs.
        """
        changed = [site for site, plan in package.plans.items() if plan is not held.plans[site]]
        cost_eur = np.array([package.plans[s].cost_eur - held.plans[s].cost_eur for s in changed])
        if not self._config.is_exact and cost_eur.sum() < 0:
            saves = cost_eur < 0
            cost_eur[saves] *= cost_eur[~saves].sum() / -cost_eur[saves].sum()
        direction = np.sign(trade.ordered_kwh)
        self._record.moves[trade.key] = [
            MoveEntry(
                site=site,
                moved_kwh=direction @ (held.net_kwh[site] - package.net_kwh[site])
                if site in trade.sites
                else 0.0,
                cost_eur=eur,
            )
            for site, eur in zip(changed, cost_eur.tolist(), strict=True)
        ]

    def dispatch(self, package: Selection) -> Script[Selection]:
        """Send each site its plan. Return `package` if all accept, else the plans they follow."""
        followed = yield from self.site_channel.dispatch(package.plans)
        if all(followed[site] is plan for site, plan in package.plans.items()):
            return package
        return Selection(net_kwh=_net_kwh(followed), plans=followed)

    def commit(self, package: Selection) -> None:
        """Record the package's bound, the plans in force, and the audits' findings so far."""
        self._record.bound_eur = package.bound_eur
        self._record.commitments = self.site_channel.commitments()
        self._note_findings()

    def read_meters(self, periods: slice) -> Script[dict[str, Array]]:
        """Collect and audit the readings of `periods`, and update the households' accounts."""
        record, window, is_exact = self._record, self._window, self._config.perfect_forecasts
        references_kwh = self._ledger.references_kwh
        asked_kwh = {site: references_kwh[site][periods] for site in self._ledger.planned_kwh}
        readings = yield from self.site_channel.meter(
            asked_kwh, is_exact, self._config.surcharge_eur_kwh
        )
        for site, account in record.accounts.items():
            if (commitment := record.commitments.get(site)) is None:
                account.audit.skip(None)
                continue
            reading, reference_kwh = readings.get(site), references_kwh[site][window]
            for found in account.enter(commitment, reading, window, reference_kwh, is_exact):
                record.note_discrepancy(site, found.subject, found.reason)
        self._note_findings()
        return {s: np.array(r.net_kwh) for s, r in readings.items() if s in record.commitments}

    def _note_findings(self) -> None:
        """Copy the session's lost sites and false statements to the record.

        A refuted bound voids every proof of the session, including those completed before it.
        """
        record, channel = self._record, self.site_channel
        record.lost_for = channel.lost_for | record.lost_for
        for subject, found in (("message", channel.contradicted), ("bound", channel.refuted)):
            for site, reason in found.items():
                record.note_discrepancy(site, subject, reason)
        if channel.refuted:
            record.converged = False
            for index, entry in enumerate(record.rounds):
                if entry.session == self._status.session:
                    record.rounds[index] = entry.model_copy(update={"bound_eur": None})
