"""What the kept plans and probes say about a task: the state that every algorithm reads."""

from collections.abc import Mapping

import numpy as np

from flexmarket.coordination.book import Plan, PlanBook
from flexmarket.coordination.bound import (
    Evidence,
    Proof,
    cost_bound_eur,
    gather_evidence,
    penalised_bound_eur,
)
from flexmarket.coordination.columns import Columns
from flexmarket.coordination.lp import Indices
from flexmarket.coordination.master import Mix, relaxed_master, scarce_master, solve_master
from flexmarket.coordination.pick import Pick, trimmed, whole_choices
from flexmarket.coordination.rows import Rows
from flexmarket.coordination.settings import AlgorithmSettings
from flexmarket.coordination.slack import Slack
from flexmarket.coordination.task import Task

SOLVER_SHARE = 0.1
"""The share of the allowed gap that the sites' solvers may spend together, and the pick's."""


class Search:
    """The best mix, the best pick and the bound for a task, as of the last `update`."""

    mix: Mix
    pick: Pick
    dear_eur_kwh: float
    """A price so high that what it does not buy counts as out of the portfolio's reach."""

    def __init__(
        self, task: Task, book: PlanBook, settings: AlgorithmSettings, plans: Mapping[str, Plan]
    ) -> None:
        self.task, self.book, self.settings = task, book, settings
        self.rows = Rows(task, book.baselines)
        self.scarce = False
        """Whether shortfalls are weighed against cost, as the task cannot be met in full."""
        self.closing = False
        """While set, the pick is only trimmed. A site that leaves or returns clears it."""
        self.watching = True
        """Whether every round is followed by an update, which not every algorithm needs."""
        self._proof: Proof | None = None
        self._first_round = book.rounds + 1
        self._beyond_reach = self._resigned = False
        self._active = np.zeros(0, dtype=bool)
        self._survey(plans)

    def update(self) -> None:
        """Take in new replies, and the sites that were set aside or restored."""
        self._survey(self.pick.columns.chosen(self.pick.choice))

    def latest_plans(self) -> dict[str, Plan]:
        """The raw iterate: each active site's latest reply for this task, else its baseline."""
        book, latest = self.book, dict[str, Plan]()
        for number in range(self._first_round, book.rounds + 1):
            latest |= book.replies(number)
        return book.baselines | {s: plan for s, plan in latest.items() if book.is_active(s)}

    def adopt(self, plans: Mapping[str, Plan]) -> None:
        """Take these kept plans as the pick, if they are better."""
        offered = self._trimmed(self.mix.columns.choice(plans))
        self.pick = min(self.pick, offered, key=lambda pick: pick.rank)

    def accept(self, proof: Proof) -> None:
        """Count on a proof from outside, until a site leaves or returns."""
        self._proof, self._beyond_reach = proof, proof.scarce

    def pick_thoroughly(self) -> None:
        """Spend more work on the pick than every round can, unless it is proven already."""
        self._improve(thorough=True)

    def resign(self) -> None:
        """Count what the kept plans cannot meet as scarce, though no probe has shown it."""
        if not self.met and not self.scarce:
            self._resigned, self.closing = True, False
            self.update()

    @property
    def met(self) -> bool:
        """Whether some mix of the kept plans meets the task in full."""
        return not self.mix.slack.width_kwh.size

    @property
    def allowed_eur(self) -> float:
        """The target gap, taken on a cost low enough that it holds against the optimum."""
        gap = self.settings.gap
        cost_eur = (
            min(self.mix.cost_eur, self.pick.cost_eur) if self.acceptable else self.mix.cost_eur
        )
        return max(cost_eur * gap / (1 + gap), self.settings.gap_eur)

    @property
    def tolerance_eur(self) -> float:
        """The gap that one site's solver may leave."""
        return SOLVER_SHARE * self.allowed_eur / max(int(self._active.sum()), 1)

    @property
    def acceptable(self) -> bool:
        """Whether the pick keeps the firm limits, and is short only if the portfolio is."""
        breach_kwh, short, _ = self.pick.rank
        return not breach_kwh and (self.scarce or not short)

    @property
    def bound_eur(self) -> float | None:
        """The proven bound on the cost of delivering what the pick delivers."""
        bound_eur = max(cost_bound_eur(self.rows, self.book, self.pick.room_kwh), self._proof_eur)
        return min(bound_eur, self.pick.cost_eur) if np.isfinite(bound_eur) else None

    @property
    def gap_eur(self) -> float:
        """How far the pick can be from the optimum at most; ∞ if nothing is proven."""
        if not self.acceptable or self.scarce != self._beyond_reach:
            return np.inf
        pick = self.pick
        if self.scarce:
            penalty_eur_kwh2 = self.task.penalty_eur_kwh2
            bound_eur = penalised_bound_eur(self.rows, self.book, pick.room_kwh, penalty_eur_kwh2)
            bound_eur -= pick.penalty_eur
        else:
            bound_eur = cost_bound_eur(self.rows, self.book, pick.room_kwh)
        return pick.cost_eur - max(bound_eur, self._proof_eur)

    @property
    def proven(self) -> bool:
        """Whether the pick is within the target gap."""
        return self.gap_eur <= self.allowed_eur

    def best_probe(self, mix: Mix) -> Evidence:
        """The probe that promises the best bound for the mix, once all its answers are in."""
        room_kwh = self.rows.room_kwh + self.rows.relief @ self.rows.shortfall_kwh(mix.usage_kwh)
        evidence = gather_evidence(self.rows, self.book, room_kwh)
        return max(reversed(evidence), key=lambda e: mix.dual_value_eur(e.prices_eur_kwh))

    @property
    def _proof_eur(self) -> float:
        """What the proof from outside says of the cost of delivering what the pick delivers."""
        breach_kwh, short, _ = self.pick.rank
        if self._proof is None or breach_kwh or (short and not self._proof.scarce):
            return -np.inf
        return self._proof.bound_eur - self.pick.penalty_eur

    def _survey(self, plans: Mapping[str, Plan]) -> None:
        columns = Columns(self.rows, self.book)
        if not np.array_equal(columns.active, self._active):
            self._active, self._proof = columns.active, None
            self._beyond_reach = self._resigned = self.closing = False
        self.dear_eur_kwh = _dear_eur_kwh(columns)
        self.mix = self._best_mix(columns)
        self.pick = self._trimmed(columns.choice(plans))
        if not self.closing:
            self._improve(thorough=False)

    def _trimmed(self, choice: Indices) -> Pick:
        penalty_eur_kwh2 = self.task.penalty_eur_kwh2
        return trimmed(Pick.of(self.mix.columns, choice, penalty_eur_kwh2), penalty_eur_kwh2)

    def _improve(self, thorough: bool) -> None:
        if not self.proven:
            gap_eur = SOLVER_SHARE * self.allowed_eur
            choices = whole_choices(self.mix, self.pick, gap_eur, self.dear_eur_kwh, thorough)
            self.pick = min([self.pick, *map(self._trimmed, choices)], key=lambda pick: pick.rank)

    def _best_mix(self, columns: Columns) -> Mix:
        """Meet the task in full if a mix can; else come as near as can be until that is futile."""
        if mix := solve_master(columns, Slack.none(self.rows)):
            self._beyond_reach = self.scarce = False
            return mix
        mix = relaxed_master(columns, Slack.linear(self.rows, self.dear_eur_kwh), self.dear_eur_kwh)
        self._beyond_reach = self._beyond_reach or self._out_of_reach(mix)
        self.scarce = self._beyond_reach or self._resigned
        if self.scarce:
            return scarce_master(mix, self.task.penalty_eur_kwh2, self.dear_eur_kwh)
        return mix

    def _out_of_reach(self, mix: Mix) -> bool:
        """Whether probes show that half of what is missing cannot be had at the dear price, or
        that meeting the task would cost ten times what all sites' dearest plans do."""
        evidence = self.best_probe(mix)
        answered = np.isfinite(evidence.site_bounds_eur) | [
            site in evidence.probe.answered for site in self.rows.sites
        ]
        extra_eur = mix.dual_value_eur(evidence.prices_eur_kwh) - mix.cost_eur
        dearest_eur = np.maximum.reduceat(mix.columns.cost_eur, mix.columns.first).sum()
        futile = extra_eur > 0 and extra_eur >= min(mix.penalty_eur / 2, 10 * dearest_eur)
        drawn_out = evidence.prices_eur_kwh.max() >= self.dear_eur_kwh / 10
        return bool(futile and drawn_out and answered.all())


def _dear_eur_kwh(columns: Columns) -> float:
    """A thousand times the usual cost of moving a kWh, and at least EUR 100."""
    moved_kwh = np.abs(columns.usage_kwh).max(axis=1)
    moving = moved_kwh > 1e-3
    usual_eur_kwh = np.median(columns.cost_eur[moving] / moved_kwh[moving]) if moving.any() else 0.0
    return 1e3 * max(float(usual_eur_kwh), 0.1)
