"""The aggregator's search for plans: it runs an algorithm's rounds over the fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.book import Plan
from flexmarket.coordination.coordinate import coordinate
from flexmarket.coordination.obligations import Demands, Obligation
from flexmarket.coordination.rounds import Round, RoundRecord
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.protocol.observer_messages import RoundEntry
from flexmarket.roles.caller import Script
from flexmarket.roles.fleet import Fleet
from flexmarket.roles.status import Status


@dataclass(frozen=True)
class Selection:
    """One plan for every site, and how much of each obligation they meet together."""

    plans: Mapping[str, Plan]
    met_kwh: Sequence[Array] = ()
    bound_eur: float | None = 0.0

    @property
    def cost_eur(self) -> float:
        return sum(plan.cost_eur for plan in self.plans.values())


class Scheduler:
    """Finds the cheapest plans for a set of obligations, and keeps the log of its rounds."""

    def __init__(
        self, fleet: Fleet, algorithm: AlgorithmSettings, penalty_eur_kwh2: float, status: Status
    ) -> None:
        self._fleet = fleet
        self._algorithm = algorithm
        self._penalty_eur_kwh2 = penalty_eur_kwh2
        self._status = status
        self.rounds: list[RoundEntry] = []
        self.converged = True

    def select(
        self, obligations: Sequence[Obligation], incumbent: Selection, buyer: str | None
    ) -> Script[Selection]:
        book = self._fleet.book
        baseline_kwh = {site: plan.net_kwh for site, plan in book.baselines.items()}
        demands = Demands(obligations, baseline_kwh, self._penalty_eur_kwh2)
        self._fleet.take_roll()
        steps = coordinate(demands.task, book, self._algorithm, incumbent.plans)
        while True:
            try:
                step = next(steps)
            except StopIteration as done:
                outcome = done.value
                break
            if isinstance(step, Round):
                self._status.round = step.number
                yield from self._fleet.run_round(step)
            else:
                self._log(step, buyer)
        self.converged &= outcome.converged
        return Selection(outcome.plans, demands.met_kwh(outcome.shortfall_kwh), outcome.bound_eur)

    def _log(self, record: RoundRecord, buyer: str | None) -> None:
        self._status.cost_eur, self._status.bound_eur = record.cost_eur, record.bound_eur
        prices = record.lambda_eur_kwh
        self.rounds.append(
            RoundEntry(
                round=record.round,
                buyer=buyer,
                stage=self._status.stage,
                kind=record.kind,
                lambda_eur_kwh=prices[np.abs(prices).argmax()],
                primal_residual_kwh=record.primal_residual_kwh,
                dual_residual_kwh=record.dual_residual_kwh,
                rho=record.rho,
                iterate_cost_eur=record.iterate_cost_eur,
                cost_eur=record.cost_eur,
                bound_eur=record.bound_eur,
                replies=record.replies,
                asked=record.asked,
                elapsed_s=self._fleet.elapsed_s,
            )
        )
