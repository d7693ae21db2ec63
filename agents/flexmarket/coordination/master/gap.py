"""The optimality gap that a search aims for, and the solver tolerances that follow from it."""

from typing import NamedTuple, Self

import numpy as np

from flexmarket.coordination.master.restricted import MasterSolution
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.settings import AlgorithmSettings

SOLVER_SHARE = 0.1
"""Share of the target gap that the sites' solvers may leave together. The integer master problem
may leave the same share."""
VOLUME_GAP, LONG_VOLUME_GAP, WEIGHTED_VOLUME_GAP = 1e-5, 5e-4, 5e-3
"""Share of the delivered energy that may stay unproven when a request is infeasible: by default,
over a long horizon, and under a grid's limits, whose linearisation is no more accurate."""
PLAN_SHARE, PLAN_GAPS = 0.1, (0.025, 0.5)
"""Where good plans suffice, the target gap is `PLAN_SHARE` of what all sites' plans may be off.
It is kept between the shares `PLAN_GAPS` of the cost, and at most all that they may be off."""
MANY_SITES = 20
"""With fewer sites than this, solving more exactly takes little time in all. Where good plans
suffice, a site's gap under a signal then shrinks in proportion."""
LONG_PERIODS = 50
"""Number of periods above which a site's MILP takes longer than all its relaxations together."""


class Tolerances(NamedTuple):
    """The absolute gaps that apply to a search in its current state."""

    gap_eur: float
    """The target gap: the incumbent counts as optimal once proven within this amount."""
    site_eur: float
    """The gap that one site's solver may leave."""

    @classmethod
    def of(
        cls,
        settings: AlgorithmSettings,
        solution: MasterSolution,
        best_eur: float,
        plan_gap_eur: float,
    ) -> Self:
        """Convert the relative gap g of the settings to `max(cost × g/(1 + g), gap_eur)`.

        If the request is unmet and has no stated penalty, the target also includes the value of
        a small share of the delivered energy.

        Args:
            settings: The relative and absolute gaps.
            solution: The master solution. The cost is the lower of its cost and `best_eur`.
            best_eur: The cost of the incumbent; ∞ if the incumbent is not acceptable.
            plan_gap_eur: How far each site's plan may be from its optimum; zero to aim at a proof.
        """
        matrix, cost_eur = solution.columns.matrix, min(solution.cost_eur, best_eur)
        gap_eur = max(cost_eur * settings.gap / (1 + settings.gap), settings.gap_eur)
        sites = max(int(solution.columns.active.sum()), 1)
        least_eur, most_eur = (share * cost_eur for share in PLAN_GAPS)
        good_eur = min(max(PLAN_SHARE * sites * plan_gap_eur, least_eur), most_eur)
        gap_eur = max(gap_eur, min(good_eur, sites * plan_gap_eur))
        site_eur = max(SOLVER_SHARE * gap_eur / sites, plan_gap_eur * min(sites / MANY_SITES, 1))
        if not solution.is_feasible and matrix.penalty_eur_kwh2 is None:
            share = LONG_VOLUME_GAP if is_long_horizon(matrix, settings) else VOLUME_GAP
            if (matrix.is_requested & ~matrix.is_ordered).any():
                share = WEIGHTED_VOLUME_GAP
            delivered_kwh = np.maximum(-solution.usage_kwh, 0.0) * matrix.is_requested
            gap_eur += share * float(solution.prices_eur_kwh @ delivered_kwh)
        return cls(gap_eur, site_eur)


def is_long_horizon(matrix: CouplingMatrix, settings: AlgorithmSettings) -> bool:
    """Return whether looser gaps apply: plans exceed `LONG_PERIODS` and `gap` is not set."""
    return matrix.periods > LONG_PERIODS and "gap" not in settings.model_fields_set
