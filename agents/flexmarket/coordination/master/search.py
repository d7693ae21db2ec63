"""The state of the search for a problem, which every algorithm reads."""

from collections.abc import Mapping

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.bound import DualBound, Proof, dual_bounds
from flexmarket.coordination.master.incumbent import Incumbent, integer_choices, trimmed
from flexmarket.coordination.master.restricted import Columns, MasterSolution, RestrictedMaster
from flexmarket.coordination.master.slack import Penalty, Slack
from flexmarket.coordination.problem.limits import CoordinationProblem
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.market.reasons import HeldBackBy
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan

SOLVER_SHARE = 0.1
"""The share of the allowed gap that the sites' solvers may spend together, and the incumbent's."""
PENALTY_FACTOR = 1e3
"""What this many times the usual cost of a kWh does not buy is out of the portfolio's reach."""
VOLUME_GAP, LONG_VOLUME_GAP = 1e-5, 5e-4
"""Where the shortfall comes first, the share of the delivery that may be left unproven; the
second over a long horizon."""
WEIGHTED_VOLUME_GAP = 5e-3
"""The same under a grid's limits, whose own linearisation is no nearer than that."""
FEW_PRICES = 4
LONG_PERIODS = 50
"""With more periods than this in a plan, a site's proof costs more than all its other answers."""


class Search:
    """The master solution, the incumbent and the lower bound, as of the last `update`."""

    solution: MasterSolution
    incumbent: Incumbent

    def __init__(
        self,
        problem: CoordinationProblem,
        pool: ColumnPool,
        settings: AlgorithmSettings,
        plans: Mapping[str, Plan],
    ) -> None:
        self.problem, self.pool, self.settings = problem, pool, settings
        self.matrix = CouplingMatrix(problem, pool.baselines)
        self.infeasible = False
        """Whether shortfalls are weighed against cost, as the problem cannot be met in full."""
        self.closing = False
        """While set, the incumbent is only trimmed. A site that leaves or returns clears it."""
        self.updates_each_round = True
        """Whether every round is followed by an update, which not every algorithm needs."""
        self.typical_eur_kwh = 0.125
        """The usual cost of moving a kWh, to a power of two; a guess until some plan has a cost."""
        self._master = RestrictedMaster(self.matrix)
        self._proof: Proof | None = None
        self._shortfall_penalty: Penalty | None = None
        self._short_kwh = np.zeros(len(problem.wanted_kwh))
        self._first_round = pool.rounds + 1
        self._beyond_reach = self._assumed_infeasible = False
        self.active = np.zeros(0, dtype=bool)
        """For each site, whether it takes part and has not been set aside."""
        self._refresh(plans, reselect=True)

    def update(self, reselect: bool = True) -> None:
        """Take in new replies, and the sites that were set aside or restored."""
        self._refresh(self.incumbent.plans, reselect)

    def latest_plans(self) -> dict[str, Plan]:
        """The raw iterate: each active site's latest reply for this problem, else its baseline."""
        pool, latest = self.pool, dict[str, Plan]()
        for number in range(self._first_round, pool.rounds + 1):
            latest |= pool.replies(number)
        return pool.baselines | {s: plan for s, plan in latest.items() if pool.is_active(s)}

    def adopt(self, plans: Mapping[str, Plan]) -> Incumbent:
        """Take these kept plans as the incumbent, if they are better. Return what they come to."""
        offered = self._trimmed(self.solution.columns.choice(plans))
        self.incumbent = min(self.incumbent, offered)
        return offered

    def accept(self, proof: Proof) -> None:
        """Take over the central solve's bound, until a site leaves or returns."""
        self._proof, self._shortfall_penalty = proof, proof.penalty
        self._beyond_reach = proof.penalty is not None

    def improve_incumbent(self, thorough: bool = False) -> None:
        """Look for whole plans nearer the master solution, unless the incumbent is near enough."""
        if self.proven or self.is_polished:
            return
        choices = [self.solution.rounded]
        if not self.has_many_prices or self.incumbent.rank[0]:
            gap_eur = SOLVER_SHARE * self.allowed_eur
            choices += integer_choices(self.solution, self.incumbent, gap_eur, thorough)
        self.incumbent = min(self.incumbent, *map(self._trimmed, choices))

    def assume_infeasible(self) -> None:
        """Count what the kept plans cannot meet as scarce, though no probe has shown it."""
        if self.is_undecided:
            self._assumed_infeasible, self.closing = True, False
            self.update()

    @property
    def is_long(self) -> bool:
        """Whether the sites' searches are dear, and the scenario has not asked for a gap."""
        return self.matrix.periods > LONG_PERIODS and "gap" not in self.settings.model_fields_set

    @property
    def has_many_prices(self) -> bool:
        """Whether so many limits bind that no choice of the kept plans will fit them all well."""
        return int(np.count_nonzero(self.solution.prices_eur_kwh)) > FEW_PRICES

    @property
    def penalty_price_eur_kwh(self) -> float:
        """A price so high that what it does not buy counts as out of the portfolio's reach."""
        return PENALTY_FACTOR * self.typical_eur_kwh

    @property
    def penalty(self) -> Penalty:
        """What a shortfall costs."""
        return self._shortfall_penalty or Penalty(self.penalty_price_eur_kwh, 0.0)

    @property
    def met(self) -> bool:
        """Whether the master solution meets every limit in full."""
        return not self.solution.excess_kwh.any()

    @property
    def is_undecided(self) -> bool:
        """Whether the problem is neither met by a master solution nor known to be out of reach."""
        return not self.met and not self.infeasible

    @property
    def allowed_eur(self) -> float:
        """The target gap, taken on a cost low enough that it holds against the optimum."""
        if self.met or self.problem.penalty_eur_kwh2 is not None:
            return self._cost_gap_eur
        delivered_kwh = np.maximum(-self.solution.usage_kwh, 0.0) * (self.matrix.room_kwh < 0)
        share = LONG_VOLUME_GAP if self.is_long else VOLUME_GAP
        if ((self.matrix.room_kwh < 0) & ~self.matrix.is_ordered).any():
            share = WEIGHTED_VOLUME_GAP
        return self._cost_gap_eur + share * float(self.solution.prices_eur_kwh @ delivered_kwh)

    @property
    def tolerance_eur(self) -> float:
        """The gap that one site's solver may leave."""
        return SOLVER_SHARE * self._cost_gap_eur / max(int(self.active.sum()), 1)

    @property
    def acceptable(self) -> bool:
        """Whether the incumbent keeps the firm limits, and is short only if the portfolio is."""
        breach_kwh, short, _ = self.incumbent.rank
        return not breach_kwh and (self.infeasible or not short)

    @property
    def integrality_loss_eur(self) -> float:
        """What taking whole plans loses; ∞ while the incumbent is not acceptable."""
        above_eur = self.incumbent.rank[-1] - self.solution.cost_eur - self.solution.penalty_eur
        return above_eur if self.acceptable else np.inf

    @property
    def is_polished(self) -> bool:
        """Whether no other choice of the kept plans could gain much."""
        return self.integrality_loss_eur <= SOLVER_SHARE * self.allowed_eur

    @property
    def bound_eur(self) -> float | None:
        """The proven bound on the cost of delivering what the incumbent delivers."""
        room_kwh = self.incumbent.room_kwh
        bound_eur = max(self._proof_eur, *(each.bound_eur(room_kwh) for each in self._duals))
        return min(bound_eur, self.incumbent.cost_eur) if np.isfinite(bound_eur) else None

    @property
    def gap_eur(self) -> float:
        """How far the incumbent can be from the optimum at most; ∞ if nothing is proven."""
        if not self.acceptable or self.infeasible != self._beyond_reach:
            return np.inf
        incumbent, matrix = self.incumbent, self.matrix
        if self.infeasible:
            bound_eur = max(each.penalised_eur(matrix, self.penalty) for each in self._duals)
            bound_eur -= incumbent.penalty_eur
        else:
            bound_eur = max(each.bound_eur(matrix.room_kwh) for each in self._duals)
        return incumbent.cost_eur - max(bound_eur, self._proof_eur)

    @property
    def proven(self) -> bool:
        """Whether the incumbent is within the target gap."""
        return self.gap_eur <= self.allowed_eur

    def held_back_by(self) -> HeldBackBy | None:
        """What keeps the incumbent from delivering clearly more, if it is not the sites' limits.

        The search does if it has not shown the request to be out of reach, or if a blend of the
        kept plans delivers more than any whole ones that it has found.
        """
        wanted_kwh, short_kwh = self.matrix.wanted_kwh.sum(), self.solution.excess_kwh.sum()

        def is_clearly_less(least_kwh: float, than_kwh: float) -> bool:
            return than_kwh - least_kwh > max(1e-3, 0.01 * (wanted_kwh - least_kwh))

        if not self.met and self.problem.penalty_eur_kwh2 is not None:
            most = self._at_price(self.solution.columns, self.penalty_price_eur_kwh)
            if is_clearly_less(most.excess_kwh.sum(), short_kwh):
                return "penalty"
        is_unproven = self.infeasible and not self._beyond_reach
        if is_unproven or is_clearly_less(short_kwh, self.incumbent.shortfall_kwh.sum()):
            return "search"
        return None

    def best_probe(self, solution: MasterSolution) -> DualBound:
        """The probe whose prices give the highest Lagrangian over the kept plans."""
        return max(reversed(self._duals), key=lambda e: solution.dual_value_eur(e.prices_eur_kwh))

    @property
    def _cost_gap_eur(self) -> float:
        gap, cost_eur = self.settings.gap, self.solution.cost_eur
        if self.acceptable:
            cost_eur = min(cost_eur, self.incumbent.cost_eur)
        return max(cost_eur * gap / (1 + gap), self.settings.gap_eur)

    @property
    def _proof_eur(self) -> float:
        """The central solve's bound on the cost of what the incumbent delivers; −∞ if none."""
        breach_kwh, short, _ = self.incumbent.rank
        if self._proof is None or breach_kwh or (short and self._proof.penalty is None):
            return -np.inf
        return self._proof.bound_eur - self.incumbent.penalty_eur

    def _refresh(self, plans: Mapping[str, Plan], reselect: bool) -> None:
        columns = Columns(self.matrix, self.pool)
        if not np.array_equal(columns.active, self.active):
            self.active, self._proof, reselect = columns.active, None, True
            self._beyond_reach = self._assumed_infeasible = self.closing = self.infeasible = False
            self._shortfall_penalty = None
        room_kwh = self.matrix.room_kwh + self.matrix.relief @ self._short_kwh
        self._duals = dual_bounds(self.matrix, self.pool, room_kwh)
        self.solution = self._solve_master(columns)
        self.incumbent = Incumbent.of(columns, columns.choice(plans), self.penalty)
        if reselect:
            self.incumbent = trimmed(self.incumbent, self.penalty)
            if not self.closing:
                self.improve_incumbent()

    def _trimmed(self, choice: Indices) -> Incumbent:
        return trimmed(Incumbent.of(self.solution.columns, choice, self.penalty), self.penalty)

    def _solve_master(self, columns: Columns) -> MasterSolution:
        """Solve ALFM over the kept plans, or ALFO once the request is known to be scarce."""
        if self.infeasible and self._beyond_reach:
            return self._solve_infeasible(columns)
        self._note_typical_cost(columns)
        solution = self._at_price(columns, self.penalty_price_eur_kwh)
        if 0 < solution.excess_kwh.sum() < 0.01 * self.matrix.wanted_kwh.sum():
            at_any_price = self._at_price(columns, PENALTY_FACTOR * self.penalty_price_eur_kwh)
            solution = solution if at_any_price.excess_kwh.any() else at_any_price
        self._short_kwh = self.matrix.shortfall_kwh(solution.usage_kwh)
        is_met = not solution.excess_kwh.any()
        self._beyond_reach = not is_met and (self._beyond_reach or self._out_of_reach(solution))
        self.infeasible = not is_met and (self._beyond_reach or self._assumed_infeasible)
        if not self.infeasible:
            self._shortfall_penalty = None
            return solution
        self._shortfall_penalty = self._shortfall_penalty or shortfall_penalty(
            self.problem, self.penalty_price_eur_kwh, self._short_kwh
        )
        return self._solve_infeasible(columns)

    def _at_price(self, columns: Columns, price_eur_kwh: float) -> MasterSolution:
        slack = Slack.linear(self.matrix, price_eur_kwh, columns.reach_kwh)
        return self._master.solve(columns, slack, self.typical_eur_kwh)

    def _solve_infeasible(self, columns: Columns) -> MasterSolution:
        """The master solution of least cost plus penalty (ALFO), by chords that close in on it."""
        reach_kwh = columns.reach_kwh
        for _ in range(12):
            around_kwh = self._short_kwh
            slack = Slack.chords(
                self.matrix, self.penalty, around_kwh, self.penalty_price_eur_kwh, reach_kwh
            )
            solution = self._master.solve(columns, slack, self.typical_eur_kwh)
            self._short_kwh = self.matrix.shortfall_kwh(solution.usage_kwh)
            if np.allclose(around_kwh, self._short_kwh, rtol=0, atol=1e-3):
                break
        return solution

    def _out_of_reach(self, solution: MasterSolution) -> bool:
        """Whether probes show that half of what is missing cannot be had at the dear price, or
        that meeting the problem would cost ten times what all sites' dearest plans do."""
        dual = self.best_probe(solution)
        answered = np.isfinite(dual.site_bounds_eur) | [
            site in dual.probe.answered for site in self.matrix.sites
        ]
        extra_eur = solution.dual_value_eur(dual.prices_eur_kwh) - solution.cost_eur
        dearest_eur = np.maximum.reduceat(solution.columns.cost_eur, solution.columns.first).sum()
        futile = extra_eur > 0 and extra_eur >= min(solution.penalty_eur / 2, 10 * dearest_eur)
        drawn_out = dual.prices_eur_kwh.max() >= self.penalty_price_eur_kwh / 10
        return bool(futile and drawn_out and answered.all())

    def _note_typical_cost(self, columns: Columns) -> None:
        """Estimate the usual cost of a kWh from the plans, the aggregator's only price level."""
        moved_kwh = np.abs(columns.usage_kwh[:, self.matrix.room_kwh < 0]).sum(axis=1)
        moving = moved_kwh > 1e-6
        if (cost_eur := np.abs(columns.cost_eur[moving]).sum()) > 0:
            typical_eur_kwh = float(cost_eur / moved_kwh[moving].sum())
            if not 0.4 < typical_eur_kwh / self.typical_eur_kwh < 1.5:
                self.typical_eur_kwh = 2.0 ** np.ceil(np.log2(typical_eur_kwh))


def shortfall_penalty(
    problem: CoordinationProblem, penalty_price_eur_kwh: float, shortfall_kwh: Array
) -> Penalty:
    """The stated P, or else a penalty beside which cost hardly counts.

    Its square spreads these shortfalls over the periods; its linear part leaves none where none
    is needed.
    """
    if problem.penalty_eur_kwh2 is not None:
        return Penalty(0.0, problem.penalty_eur_kwh2)
    largest_kwh = max(shortfall_kwh.max(initial=1e-3), 1e-2 * max(problem.wanted_kwh, default=0.0))
    return Penalty(penalty_price_eur_kwh / 4, penalty_price_eur_kwh / (2 * largest_kwh))
