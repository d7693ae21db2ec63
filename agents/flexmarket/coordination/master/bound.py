"""Lower bounds on the flexibility cost, and the check that no bound exceeds a known cost."""

from dataclasses import dataclass
from math import inf

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.incumbent import Incumbent
from flexmarket.coordination.master.slack import Penalty
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool, Probe
from flexmarket.errors import FlexmarketError
from flexmarket.protocol.audit import rounding_eur


@dataclass(frozen=True, eq=False)
class DualBound:
    """The Lagrangian lower bound that one price vector gives for one coordination problem.

    By weak duality, plans whose total usage is at most `room` cost at least
    `Σ site_bounds_eur + uncovered_eur − prices · room`.
    """

    probe: Probe
    prices_eur_kwh: Array
    site_bounds_eur: Array
    """Each site's lower bound on `cost + prices · usage`; −∞ if the site has stated none."""
    uncovered_eur: float
    """Lower bound on the total cost of the sites that appear in no limit."""

    def bound_eur(self, room_kwh: Array) -> float:
        """Return the bound for the right-hand sides `room_kwh`; −∞ if a site's bound is missing."""
        sites_eur = self.site_bounds_eur.sum() + self.uncovered_eur
        return float(sites_eur - self.prices_eur_kwh @ room_kwh)

    def penalised_eur(self, matrix: CouplingMatrix, penalty: Penalty) -> float:
        """Return the lower bound on cost plus shortfall penalty, the objective of ALFO."""
        worth_eur_kwh = self.prices_eur_kwh @ matrix.relief
        short_kwh = penalty.best_shortfall_kwh(worth_eur_kwh, matrix.wanted_kwh)
        return self.bound_eur(matrix.relaxed_room_kwh(short_kwh)) + penalty.total_eur(short_kwh)

    def checked_eur(self, bound_eur: float, incumbent: Incumbent, typical_eur_kwh: float) -> float:
        """Verify a bound from these prices against the cost of the incumbent.

        A valid bound is at most that cost. Any excess is first attributed to the sites whose
        stated bounds exceed the value of their own plans, so no reply can cause the error.

        Args:
            bound_eur: The bound on the cost of what the incumbent delivers.
            incumbent: The plans whose cost the bound must not exceed.
            typical_eur_kwh: The price level, which scales the rounding allowed to a site.

        Returns:
            The bound; the cost if the bound exceeds it by rounding only; −∞ if a site has
            overstated its bound by more than rounding, which `PlanAudit` reports.

        Raises:
            FlexmarketError: The sites' statements do not explain the excess.
        """
        if bound_eur <= incumbent.cost_eur:
            return bound_eur
        values_eur = incumbent.columns.values_eur(self.prices_eur_kwh)[incumbent.choice]
        overstated_eur = (self.site_bounds_eur - values_eur).clip(min=0)
        price_eur_kwh = float(self.prices_eur_kwh.sum())
        allowed_eur = [rounding_eur(eur, price_eur_kwh + typical_eur_kwh) for eur in values_eur]
        if (overstated_eur > allowed_eur).any():
            return -inf
        own_rounding_eur = 1e-9 * (1 + np.abs(values_eur).sum()) + 2 * MET_KWH * price_eur_kwh
        if bound_eur > incumbent.cost_eur + overstated_eur.sum() + own_rounding_eur:
            raise FlexmarketError(
                f"internal error: the lower bound of EUR {bound_eur:.6g} exceeds the cost of "
                f"EUR {incumbent.cost_eur:.6g} of plans that the sites have returned"
            )
        return incumbent.cost_eur


@dataclass(frozen=True)
class CentralBound:
    """The lower bound that the centralised MILP solver has proven for a coordination problem."""

    bound_eur: float = -inf
    """Lower bound on the cost, plus the shortfall penalty if `penalty` is set; −∞ for none."""
    penalty: Penalty | None = None
    """The shortfall penalty that the solver used after proving the problem infeasible."""

    def checked_eur(self, incumbent: Incumbent, price_eur_kwh: float) -> float:
        """Return the bound on the cost of what the incumbent delivers; −∞ if none applies.

        The bound rests on the models that the sites disclosed, which may be false. A bound that
        exceeds the incumbent's cost by more than rounding is therefore discarded.

        Args:
            incumbent: The plans whose cost the bound must not exceed.
            price_eur_kwh: The highest price of a kWh, which scales the rounding allowed.
        """
        bound_eur, cost_eur = self.bound_eur - incumbent.penalty_eur, incumbent.cost_eur
        allowed_eur = len(incumbent.choice) * rounding_eur(0, 0) + rounding_eur(0, price_eur_kwh)
        applies = incumbent.is_acceptable(allow_shortfall=self.penalty is not None)
        return min(bound_eur, cost_eur) if applies and bound_eur <= cost_eur + allowed_eur else -inf


def dual_bounds(matrix: CouplingMatrix, pool: ColumnPool, room_kwh: Array) -> list[DualBound]:
    """Build the Lagrangian bounds for λ = 0 and for each probe that applies to the problem.

    An inactive site stays at its baseline and contributes zero. A site that a probe does not
    price contributes the bound of its baseline.

    Args:
        matrix: The problem. A probe applies if it prices only limits of this problem.
        pool: The probes and the bounds that the sites returned.
        room_kwh: The right-hand sides. Of limits on the same sum, the tightest is priced.
    """
    active, stated = pool.active_mask(matrix.sites), pool.baseline_bounds_eur
    unpriced_eur = np.array([stated.get(site, 0.0) for site in matrix.sites])
    uncovered = sorted(stated.keys() - matrix.sites)
    uncovered_eur = sum(stated[site] for site in uncovered if stated[site] > -inf)
    bounds = []
    for probe in (Probe({}), *pool.probes):
        if (prices_eur_kwh := matrix.prices(probe.multipliers, room_kwh)) is not None:
            priced = matrix.covers[:, prices_eur_kwh > 0].any(axis=1)
            bounds_eur = np.array([probe.bounds_eur.get(site, -inf) for site in matrix.sites])
            bounds_eur = np.where(priced, bounds_eur, np.maximum(bounds_eur, unpriced_eur))
            bounds_eur = np.where(active, bounds_eur, 0.0)
            bounds.append(DualBound(probe, prices_eur_kwh, bounds_eur, uncovered_eur))
    return bounds
