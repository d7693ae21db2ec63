"""Lagrangian lower bounds from the probes of a session."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.book import PlanBook, Probe
from flexmarket.coordination.rows import Rows


@dataclass(frozen=True, eq=False)
class Evidence:
    """A probe in the terms of one task. By weak duality, any plans whose usage stays within
    some room cost at least `Σ site_bounds_eur − prices · room`.
    """

    probe: Probe
    prices_eur_kwh: Array
    site_bounds_eur: Array
    """−∞ for a site that has not proven one."""

    def bound_eur(self, room_kwh: Array) -> float:
        """The bound for this room; −∞ while a site's answer is missing."""
        return float(self.site_bounds_eur.sum() - self.prices_eur_kwh @ room_kwh)


@dataclass(frozen=True)
class Proof:
    """What a solver has proven of a whole task."""

    bound_eur: float
    """On the cost of meeting it or, if it is scarce, on cost + P × Σ shortfall²; −∞ for none."""
    scarce: bool


def gather_evidence(rows: Rows, book: PlanBook, room_kwh: Array) -> list[Evidence]:
    """Every probe that prices only limits of this task, and the baseline as the probe at λ = 0.

    A site needs to prove nothing if it is set aside, or if its baseline is its optimum and the
    probe puts no price on it.
    """
    active = np.array([book.is_active(site) for site in rows.sites], dtype=bool)
    unproven = np.array([site in book.unproven for site in rows.sites], dtype=bool)
    evidence = []
    for probe in (Probe({}), *book.probes):
        prices_eur_kwh = rows.prices(probe.multipliers, room_kwh)
        if prices_eur_kwh is not None:
            priced = rows.covers[:, prices_eur_kwh > 0].any(axis=1)
            bounds_eur = np.array([probe.bounds_eur.get(site, -np.inf) for site in rows.sites])
            bounds_eur = np.where(active & (priced | unproven), bounds_eur, 0.0)
            evidence.append(Evidence(probe, prices_eur_kwh, bounds_eur))
    return evidence


def cost_bound_eur(rows: Rows, book: PlanBook, room_kwh: Array) -> float:
    """The best proven bound on the cost of staying within this room; −∞ if there is none."""
    return max(e.bound_eur(room_kwh) for e in gather_evidence(rows, book, room_kwh))


def penalised_bound_eur(
    rows: Rows, book: PlanBook, room_kwh: Array, penalty_eur_kwh2: float
) -> float:
    """The best proven bound on cost + P × Σ shortfall². `room_kwh` only breaks ties of rows."""
    bounds_eur = []
    for evidence in gather_evidence(rows, book, room_kwh):
        worth_eur_kwh = evidence.prices_eur_kwh @ rows.relief
        short_kwh = np.minimum(worth_eur_kwh / (2 * penalty_eur_kwh2), rows.wanted_kwh)
        penalty_eur = penalty_eur_kwh2 * float(short_kwh @ short_kwh)
        bounds_eur.append(evidence.bound_eur(rows.room_kwh + rows.relief @ short_kwh) + penalty_eur)
    return max(bounds_eur)
