"""Runs the coordination algorithm for the aggregator, sending its rounds to the sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.coordinate import Outcome, coordinate
from flexmarket.coordination.algorithms.registry import needs_site_data
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.coordination.problem.obligations import Obligation, Obligations
from flexmarket.coordination.problem.pool import Computation, Round, RoundRecord
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.market.reasons import HeldBackBy
from flexmarket.market.trade import Band, Trade, weighted_kwh
from flexmarket.roles.aggregator.config import Status
from flexmarket.roles.aggregator.record import MarketRecord
from flexmarket.roles.aggregator.site_channel import SiteChannel
from flexmarket.roles.initiator import Script
from flexmarket.roles.role import Work
from flexmarket.site.signal import Plan

#: A limit that is passed by no more than this raises no warning.
_NOTICEABLE_KWH = 1e-3


@dataclass(frozen=True)
class Selection:
    """One plan for every site, and how much of each obligation they meet together."""

    plans: Mapping[str, Plan]
    met_kwh: Sequence[Array] = ()
    bound_eur: float | None = None
    held_back_by: HeldBackBy | None = None
    #: For each obligation, what its last kWh costs in each period.
    shadow_prices_eur_kwh: Sequence[Array] = ()

    @property
    def cost_eur(self) -> float:
        return sum(plan.cost_eur for plan in self.plans.values())

    @property
    def net_kwh(self) -> dict[str, Array]:
        return {site: plan.net_kwh for site, plan in self.plans.items()}

    def note_moves(self, trade: Trade, before: "Selection") -> None:
        """Enter in `trade` how these plans, made for its order, differ from those `before` it."""
        direction = np.sign(trade.ordered_kwh[trade.window])
        trade.moved_kwh, trade.added_eur = {}, {}
        for site, plan in self.plans.items():
            if plan is not (old := before.plans[site]):
                moved_kwh = float(direction @ (old.net_kwh - plan.net_kwh))
                trade.moved_kwh[site] = moved_kwh if site in trade.sites else 0.0
                trade.added_eur[site] = plan.cost_eur - old.cost_eur


@dataclass
class Scheduler:
    """Finds the cheapest plans for a set of obligations, and writes its rounds in the record."""

    _site_channel: SiteChannel
    _algorithm: AlgorithmSettings
    _record: MarketRecord
    _status: Status
    _window: slice

    def select(
        self,
        obligations: Sequence[Obligation],
        incumbent: Selection,
        penalty_eur_kwh2: float | None,
        trade: int | None = None,
        carry: bool = False,
    ) -> Script[Selection]:
        """Return the cheapest plans for the obligations, never worse than `incumbent`.

        `trade` is the index of the trade being priced, or None for a re-plan. With `carry`, the
        search starts from what the last session dispatched.
        """
        present = frozenset(incumbent.plans)
        accounts = self._record.ledger.accounts
        demands = Obligations(
            [self._among(present, obligation) for obligation in obligations],
            {site: accounts[site].baseline_kwh[self._window] for site in incumbent.plans},
            incumbent.net_kwh,
            penalty_eur_kwh2,
        )
        self._site_channel.update_active_sites()
        planned_kwh = {site: kwh[self._window] for site, kwh in self._record.planned_kwh.items()}
        carried_kwh = planned_kwh if carry else None
        outcome = yield from self._coordinate(demands.problem, incumbent, carried_kwh, trade)
        self._record.converged &= outcome.converged
        if outcome.cut_short:
            self._record.cut_short = "interrupt" if self._status.is_interrupted else "time limit"
        if outcome.breach_kwh > _NOTICEABLE_KWH:
            self._record.warnings.append("No plans could keep every guard and earlier order.")
        met_kwh = demands.met_kwh(outcome.shortfall_kwh)
        prices = demands.shadow_prices_eur_kwh(outcome.prices_eur_kwh)
        return Selection(outcome.plans, met_kwh, outcome.bound_eur, outcome.held_back_by, prices)

    def _among(self, present: frozenset[str], obligation: Obligation) -> Obligation:
        """Restrict an obligation to the present sites; the others count as at their baselines."""
        ledger, weights = self._record.ledger, obligation.weights
        if obligation.sites <= present:
            return obligation
        absent = {
            s: 1.0 if weights is None else weights[s] for s in sorted(obligation.sites - present)
        }
        absent_kwh = weighted_kwh(ledger.baselines_kwh(), absent, ledger.periods)[self._window]
        return replace(
            obligation,
            sites=obligation.sites & present,
            band=Band(obligation.band.min_kwh - absent_kwh, obligation.band.max_kwh - absent_kwh),
            weights=weights and {site: w for site, w in weights.items() if site in present},
        )

    def _coordinate(
        self,
        problem: CoordinationProblem,
        incumbent: Selection,
        planned_kwh: Mapping[str, Array] | None,
        trade: int | None,
    ) -> Script[Outcome]:
        site_channel, algorithm = self._site_channel, self._algorithm
        sites = (yield from site_channel.inspect()) if needs_site_data(algorithm) else None
        if trade is None:
            # A re-plan sets no price, and little of its cost may be left. So its gap is taken on
            # what the orders cost when they were placed.
            orders = self._record.ledger.standing(self._window)
            gap_eur = max(algorithm.gap_eur, algorithm.gap * sum(each.cost_eur for each in orders))
            algorithm = algorithm.model_copy(update={"gap_eur": gap_eur})
        steps = coordinate(
            problem,
            site_channel.pool,
            algorithm,
            incumbent.plans,
            planned_kwh=planned_kwh,
            sites=sites,
            clock=lambda: site_channel.elapsed_s,
            is_interrupted=lambda: self._status.is_interrupted,
        )
        rounds = self._record.rounds
        search = 1 + ((rounds[-1].search or 0) if rounds else 0)
        while True:
            try:
                step = next(steps)
            except StopIteration as done:
                outcome: Outcome = done.value
                return outcome
            if isinstance(step, Round):
                self._status.round = step.number
                yield from site_channel.run_round(step)
            elif isinstance(step, Computation):
                step.result = yield Work(step.function)
            else:
                self._log(step, trade, search)

    def _log(self, record: RoundRecord, trade: int | None, search: int) -> None:
        status, rounds, (entry, left_s) = self._status, self._record.rounds, record
        status.cost_eur, status.bound_eur, status.left_s = entry.cost_eur, entry.bound_eur, left_s
        place = {"session": status.session, "trade": trade, "stage": status.stage, "search": search}
        clock = {"round": len(rounds) + 1, "elapsed_s": self._site_channel.elapsed_s}
        rounds.append(entry.model_copy(update=place | clock))
