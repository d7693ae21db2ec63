"""The state that all algorithms share: the master solution, the incumbent and the lower bound."""

from enum import Enum, auto

import numpy as np

from flexmarket.coordination.master.bound import CentralBound, DualBound, dual_bounds
from flexmarket.coordination.master.feasibility import Feasibility, Master
from flexmarket.coordination.master.gap import SOLVER_SHARE, Tolerances
from flexmarket.coordination.master.incumbent import Incumbent, integer_choices, trimmed
from flexmarket.coordination.master.restricted import Columns, MasterSolution
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool, Plans
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan


class Phase(Enum):
    """What a search does to the incumbent when new plans arrive."""

    IMPROVING = auto()
    """Choose the best combination of all known plans."""
    CLOSING = auto()
    """Only swap single plans to reduce over-delivery. Ends if a site leaves or returns."""


class Search:
    """The master solution, incumbent and lower bound of one problem, as of the last `update`.

    Algorithms read the attributes, and change them only through the methods.

    Args:
        matrix: The coordination problem.
        pool: The plans and bounds that the sites have returned in this session.
        settings: The scenario's `[algorithm]` table.
        plans: The first incumbent. A site that is left out starts at its baseline.
        plan_gap_eur: How far each site's plan may be from its optimum; zero to aim at a proof.
    """

    def __init__(
        self,
        matrix: CouplingMatrix,
        pool: ColumnPool,
        settings: AlgorithmSettings,
        plans: Plans,
        plan_gap_eur: float = 0.0,
    ) -> None:
        self.plan_gap_eur = plan_gap_eur
        self.matrix, self.pool, self.settings = matrix, pool, settings
        self.master, self.phase = Master(matrix), Phase.IMPROVING
        self.active = np.zeros(0, dtype=bool)
        """For each site of the matrix, whether it receives signals."""
        self._central, self._first_round = CentralBound(), pool.rounds + 1
        self.update(start=plans)

    def update(self, reselect: bool = True, start: Plans | None = None) -> None:
        """Recompute the bounds, master solution and incumbent from the pool.

        If a site has left or returned, the phase and the feasibility status start again.

        Args:
            reselect: Whether to look for a better incumbent among the known plans.
            start: The plans to start from; by default those of the incumbent.
        """
        matrix, master, columns = self.matrix, self.master, Columns(self.matrix, self.pool)
        if not np.array_equal(columns.active, self.active):
            self.active, self.phase, reselect = columns.active, Phase.IMPROVING, True
            self._central = CentralBound()
            master.restart()
        self._duals = dual_bounds(matrix, self.pool, matrix.relaxed_room_kwh(master.shortfall_kwh))
        self.solution = master.solve(columns, self.best_probe, self._central.penalty)
        choice = columns.choice(self.incumbent.plans if start is None else start)
        self.incumbent: Incumbent = Incumbent.of(columns, choice, master.penalty)
        if reselect:
            self.incumbent = trimmed(self.incumbent, master.penalty)
            if self.phase is Phase.IMPROVING:
                self.improve_incumbent()

    def assume_infeasible(self) -> None:
        """Treat the problem as infeasible if its feasibility is still undecided."""
        if self.is_undecided:
            self.master.restart(Feasibility.ASSUMED_INFEASIBLE)
            self.phase = Phase.IMPROVING
            self.update()

    def begin_closing(self) -> None:
        """Enter the closing phase, in which updates only reduce the incumbent's over-delivery."""
        self.phase = Phase.CLOSING

    def add_central_bound(self, bound: CentralBound) -> None:
        """Use the centralised solver's bound from the next update until the active sites change."""
        self._central = bound
        if bound.penalty is None:
            self.master.restart()

    def adopt(self, plans: Plans) -> Incumbent:
        """Trim and evaluate `plans`, make them the incumbent if better, and return the result."""
        offered = self._trimmed(self.solution.columns.choice(plans))
        self.incumbent = min(self.incumbent, offered)
        return offered

    def adopt_if_exact(self, plans: Plans) -> bool:
        """Make `plans` the incumbent, even at a higher cost, if they deliver exactly the orders.

        Returns:
            Whether the plans were adopted.
        """
        columns = self.solution.columns
        offered = Incumbent.of(columns, columns.choice(plans), self.master.penalty)
        if is_exact := offered.is_acceptable() and not offered.surplus_kwh.any():
            self.incumbent = offered
        return is_exact

    def improve_incumbent(self, thorough: bool = False) -> None:
        """Improve the incumbent by rounding the master solution and by the integer master problem.

        Args:
            thorough: Whether the integer master problem gets more candidate plans and more effort.
        """
        if self.is_proven or self.is_polished:
            return
        choices = [self.solution.rounded]
        must_repair = self.incumbent.breach_kwh and (thorough or not self.plan_gap_eur)
        if must_repair or not self.solution.has_many_prices:
            gap_eur = SOLVER_SHARE * self.tolerances.gap_eur
            choices += integer_choices(self.solution, self.incumbent, gap_eur, thorough)
        self.incumbent = min(self.incumbent, *map(self._trimmed, choices))

    def latest_plans(self) -> dict[str, Plan]:
        """Return the iterate: each active site's latest reply in this search, else its baseline."""
        pool, latest = self.pool, dict[str, Plan]()
        for number in range(self._first_round, pool.rounds + 1):
            latest |= pool.replies(number)
        return pool.baselines | {s: plan for s, plan in latest.items() if pool.is_active(s)}

    def best_probe(self, solution: MasterSolution) -> DualBound:
        """Return the probe whose prices give the highest Lagrangian value over the known plans."""
        return max(reversed(self._duals), key=lambda e: solution.dual_value_eur(e.prices_eur_kwh))

    @property
    def is_undecided(self) -> bool:
        """Whether the master solution violates a limit although the problem may be feasible."""
        return self.master.status is Feasibility.UNDECIDED

    @property
    def is_acceptable(self) -> bool:
        """Whether the incumbent keeps the firm limits, with a shortfall only if infeasible."""
        return self.incumbent.is_acceptable(allow_shortfall=self.master.is_infeasible)

    @property
    def tolerances(self) -> Tolerances:
        """The target gap and each site's solver gap, in EUR, at the current cost."""
        best_eur = self.incumbent.cost_eur if self.is_acceptable else np.inf
        return Tolerances.of(self.settings, self.solution, best_eur, self.plan_gap_eur)

    @property
    def integrality_loss_eur(self) -> float:
        """The incumbent's objective minus the master LP's; ∞ without an acceptable incumbent."""
        above_eur = self.incumbent.rank[-1] - self.solution.cost_eur - self.solution.penalty_eur
        return above_eur if self.is_acceptable else np.inf

    @property
    def is_polished(self) -> bool:
        """Whether the integrality loss is at most `SOLVER_SHARE` of the target gap."""
        return self.integrality_loss_eur <= SOLVER_SHARE * self.tolerances.gap_eur

    @property
    def bound_eur(self) -> float | None:
        """The lower bound on the cost of delivering what the incumbent delivers; None if none."""
        room_kwh = self.incumbent.room_kwh
        bound_eur = self._best_bound_eur([dual.bound_eur(room_kwh) for dual in self._duals])
        return bound_eur if np.isfinite(bound_eur) else None

    @property
    def gap_eur(self) -> float:
        """The incumbent's objective minus the lower bound on it; ∞ if no bound applies."""
        incumbent, matrix, master = self.incumbent, self.matrix, self.master
        if not self.is_acceptable or master.status is Feasibility.ASSUMED_INFEASIBLE:
            return np.inf
        if master.is_infeasible:
            totals_eur = (dual.penalised_eur(matrix, master.penalty) for dual in self._duals)
            bounds_eur = [total_eur - incumbent.penalty_eur for total_eur in totals_eur]
        else:
            bounds_eur = [dual.bound_eur(matrix.room_kwh) for dual in self._duals]
        return incumbent.cost_eur - self._best_bound_eur(bounds_eur)

    @property
    def is_proven(self) -> bool:
        """Whether the incumbent is proven to be within the target gap of the optimum."""
        return self.gap_eur <= self.tolerances.gap_eur

    def _best_bound_eur(self, dual_bounds_eur: list[float]) -> float:
        """Return the highest of the probes' bounds and the central bound, after verifying each."""
        incumbent, typical_eur_kwh = self.incumbent, self.master.typical_eur_kwh
        pairs = zip(self._duals, dual_bounds_eur, strict=True)
        best_eur = max(dual.checked_eur(eur, incumbent, typical_eur_kwh) for dual, eur in pairs)
        price_eur_kwh = typical_eur_kwh + float(self.solution.prices_eur_kwh.max())
        return max(best_eur, self._central.checked_eur(incumbent, price_eur_kwh))

    def _trimmed(self, choice: Indices) -> Incumbent:
        """Evaluate a choice of plans, then swap single plans for cheaper ones that still fit."""
        penalty = self.master.penalty
        return trimmed(Incumbent.of(self.solution.columns, choice, penalty), penalty)
