"""The master problem's choice between meeting a request in full and penalising its shortfall."""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.bound import DualBound
from flexmarket.coordination.master.restricted import Columns, MasterSolution, RestrictedMaster
from flexmarket.coordination.master.slack import Penalty, Slack
from flexmarket.coordination.problem.matrix import CouplingMatrix

PENALTY_FACTOR = 1e3
"""Price cap, as a multiple of the typical cost of a kWh. A request that is unmet at the cap counts
as infeasible."""
_BestProbe = Callable[[MasterSolution], DualBound]


class Feasibility(Enum):
    """What is known about whether the sites can meet every limit in full."""

    UNDECIDED = auto()
    """No convex combination of the known plans meets the limits, but further plans might."""
    FEASIBLE = auto()
    """A convex combination of the known plans meets the limits."""
    ASSUMED_INFEASIBLE = auto()
    """The algorithm has stopped looking for plans that meet the limits, without a proof."""
    INFEASIBLE = auto()
    """High prices or the centralised solver have shown that the limits cannot be met."""


class Master:
    """Solves the restricted master problem and tracks the feasibility status.

    The objective is the cost of meeting the limits (ALFM) until the problem counts as infeasible,
    and then the cost plus a shortfall penalty (ALFO).
    """

    def __init__(self, matrix: CouplingMatrix) -> None:
        self.status = Feasibility.UNDECIDED
        self.typical_eur_kwh = 0.125
        """Typical cost of shifting a kWh, as a power of two; a guess until a plan has a cost."""
        self.shortfall_kwh = np.zeros(len(matrix.wanted_kwh))
        """The shortfalls of the latest solution."""
        self._matrix, self._program = matrix, RestrictedMaster(matrix)
        self._penalty: Penalty | None = None

    @property
    def is_infeasible(self) -> bool:
        """Whether the problem is proven or assumed infeasible, so that shortfalls are allowed."""
        return self.status in (Feasibility.ASSUMED_INFEASIBLE, Feasibility.INFEASIBLE)

    @property
    def penalty_price_eur_kwh(self) -> float:
        """The price cap. A request that is unmet at this price counts as infeasible."""
        return PENALTY_FACTOR * self.typical_eur_kwh

    @property
    def penalty(self) -> Penalty:
        """The cost of a shortfall: quadratic if the problem is infeasible, else the price cap."""
        return self._penalty or Penalty(self.penalty_price_eur_kwh, 0.0)

    def restart(self, status: Feasibility = Feasibility.UNDECIDED) -> None:
        """Set the feasibility status for the next solve, and discard the shortfall penalty."""
        self.status, self._penalty = status, None

    def solve(
        self, columns: Columns, best_probe: _BestProbe, central_penalty: Penalty | None
    ) -> MasterSolution:
        """Solve the master problem over `columns` and update the feasibility status.

        Args:
            columns: The known plans.
            best_probe: Returns the probe with the highest Lagrangian value for a solution.
            central_penalty: The centralised solver's penalty, if it has proven infeasibility.
        """
        if self.status is not Feasibility.INFEASIBLE:
            solution = self._solve_in_full(columns)
            if solution.is_feasible:
                self.restart(Feasibility.FEASIBLE)
            elif central_penalty or self._proves_infeasible(best_probe(solution), solution):
                self.status = Feasibility.INFEASIBLE
            elif not self.is_infeasible:
                self.restart()
            if not self.is_infeasible:
                return solution
        cap_eur_kwh, matrix = self.penalty_price_eur_kwh, self._matrix
        penalty = central_penalty or self._penalty
        self._penalty = penalty or shortfall_penalty(matrix, cap_eur_kwh, self.shortfall_kwh)
        # Approximate the quadratic penalty by chords, centred on each solution in turn.
        for _ in range(12):
            around_kwh = self.shortfall_kwh
            slack = Slack.chords(matrix, self._penalty, around_kwh, cap_eur_kwh, columns.reach_kwh)
            solution = self._program.solve(columns, slack, self.typical_eur_kwh)
            self.shortfall_kwh = matrix.shortfall_kwh(solution.usage_kwh)
            if np.allclose(around_kwh, self.shortfall_kwh, rtol=0, atol=1e-3):
                break
        return solution

    def solve_at_cap(self, columns: Columns, factor: float = 1.0) -> MasterSolution:
        """Solve the master problem with each kWh of shortfall at `factor` times the price cap."""
        slack = Slack.linear(self._matrix, factor * self.penalty_price_eur_kwh, columns.reach_kwh)
        return self._program.solve(columns, slack, self.typical_eur_kwh)

    def _solve_in_full(self, columns: Columns) -> MasterSolution:
        """Solve ALFM. If under 1 % of the request is missing, retry with a far higher price cap."""
        self._update_typical_cost(columns)
        solution = self.solve_at_cap(columns)
        if 0 < solution.violation_kwh.sum() < 0.01 * self._matrix.wanted_kwh.sum():
            retry = self.solve_at_cap(columns, PENALTY_FACTOR)
            solution = retry if retry.is_feasible else solution
        self.shortfall_kwh = self._matrix.shortfall_kwh(solution.usage_kwh)
        return solution

    def _proves_infeasible(self, dual: DualBound, solution: MasterSolution) -> bool:
        """Return whether a probe shows that the sites cannot make up the solution's shortfall.

        All sites must have answered at a tenth of the price cap or more. The Lagrangian value must
        exceed the solution's cost by half of its penalty, or by ten times the cost of all sites'
        most expensive plans.
        """
        replied = [site in dual.probe.answered for site in self._matrix.sites]
        extra_eur = solution.dual_value_eur(dual.prices_eur_kwh) - solution.cost_eur
        highest_eur = np.maximum.reduceat(solution.columns.cost_eur, solution.columns.first).sum()
        is_futile = extra_eur > 0 and extra_eur >= min(solution.penalty_eur / 2, 10 * highest_eur)
        is_near_cap = dual.prices_eur_kwh.max() >= self.penalty_price_eur_kwh / 10
        return bool(is_futile and is_near_cap and all(np.isfinite(dual.site_bounds_eur) | replied))

    def _update_typical_cost(self, columns: Columns) -> None:
        """Estimate the typical cost of a kWh as the plans' total cost over their shifted energy."""
        moved_kwh = np.abs(columns.usage_kwh[:, self._matrix.is_requested]).sum(axis=1)
        moving = moved_kwh > 1e-6
        if (cost_eur := np.abs(columns.cost_eur[moving]).sum()) > 0:
            typical_eur_kwh = float(cost_eur / moved_kwh[moving].sum())
            if not 0.4 < typical_eur_kwh / self.typical_eur_kwh < 1.5:
                self.typical_eur_kwh = 2.0 ** np.ceil(np.log2(typical_eur_kwh))


def shortfall_penalty(matrix: CouplingMatrix, cap_eur_kwh: float, shortfall_kwh: Array) -> Penalty:
    """Return the penalty on a shortfall s of an infeasible problem.

    The penalty is `P·s²` if the problem states P. Otherwise it is `cap × (s/4 + s²/2S)`, which
    outweighs the cost: the square spreads the shortfall over the periods, and the linear term
    keeps avoidable shortfalls at zero.

    Args:
        matrix: The problem.
        cap_eur_kwh: The price cap.
        shortfall_kwh: The expected shortfalls, of which S is the largest.
    """
    if matrix.penalty_eur_kwh2 is not None:
        return Penalty(0.0, matrix.penalty_eur_kwh2)
    largest_kwh = max(shortfall_kwh.max(initial=1e-3), 1e-2 * matrix.wanted_kwh.max(initial=0.0))
    return Penalty(cap_eur_kwh / 4, cap_eur_kwh / (2 * largest_kwh))
