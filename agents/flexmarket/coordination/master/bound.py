"""Lagrangian lower bounds from the probes of a session."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.slack import Penalty
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import ColumnPool, Probe


@dataclass(frozen=True, eq=False)
class DualBound:
    """The Lagrangian bound that a probe gives for one problem.

    By weak duality, plans within some room cost at least `Σ site_bounds_eur − prices · room`.
    """

    probe: Probe
    prices_eur_kwh: Array
    site_bounds_eur: Array
    """−∞ for a site that has not proven one."""
    others_eur: float
    """The bound on the cost of the sites that no limit covers."""

    def bound_eur(self, room_kwh: Array) -> float:
        """The bound for this room; −∞ while a site's answer is missing."""
        return float(self.site_bounds_eur.sum() + self.others_eur - self.prices_eur_kwh @ room_kwh)

    def penalised_eur(self, matrix: CouplingMatrix, penalty: Penalty) -> float:
        """The bound on cost plus the penalty of the shortfalls."""
        worth_eur_kwh = self.prices_eur_kwh @ matrix.relief
        short_kwh = penalty.best_shortfall_kwh(worth_eur_kwh, matrix.wanted_kwh)
        room_kwh = matrix.room_kwh + matrix.relief @ short_kwh
        return self.bound_eur(room_kwh) + penalty.total_eur(short_kwh)


@dataclass(frozen=True)
class Proof:
    """What a solver has proven of a whole problem."""

    bound_eur: float
    """On the cost of meeting it or, if it is scarce, on cost plus the penalty; −∞ for none."""
    penalty: Penalty | None = None
    """For a problem that is proven scarce, what its shortfalls were weighed by."""


def dual_bounds(matrix: CouplingMatrix, pool: ColumnPool, room_kwh: Array) -> list[DualBound]:
    """Every probe that prices only limits of this problem, and the baseline as the probe at λ = 0.

    A site that is set aside needs to prove nothing. Where a probe puts no price on a site, the
    bound of its baseline serves.
    """
    active = np.array([pool.is_active(site) for site in matrix.sites], dtype=bool)
    baseline_bounds_eur = np.array(
        [pool.baseline_bounds_eur.get(site, 0.0) for site in matrix.sites]
    )
    others = sorted(pool.baseline_bounds_eur.keys() - matrix.sites)
    others_eur = sum(eur for site in others if (eur := pool.baseline_bounds_eur[site]) > -np.inf)
    bounds = []
    for probe in (Probe({}), *pool.probes):
        prices_eur_kwh = matrix.prices(probe.multipliers, room_kwh)
        if prices_eur_kwh is not None:
            priced = matrix.covers[:, prices_eur_kwh > 0].any(axis=1)
            bounds_eur = np.array([probe.bounds_eur.get(site, -np.inf) for site in matrix.sites])
            bounds_eur = np.where(priced, bounds_eur, np.maximum(bounds_eur, baseline_bounds_eur))
            bounds_eur = np.where(active, bounds_eur, 0.0)
            bounds.append(DualBound(probe, prices_eur_kwh, bounds_eur, others_eur))
    return bounds
