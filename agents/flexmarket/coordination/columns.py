"""The kept plans as arrays: one column of the master problem for each."""

from collections.abc import Mapping

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.book import Plan, PlanBook
from flexmarket.coordination.lp import Indices
from flexmarket.coordination.rows import MET_KWH, Rows


class Columns:
    """The plans on offer now, grouped by site. A *choice* is one column index for each site."""

    def __init__(self, rows: Rows, book: PlanBook) -> None:
        by_site = [book.plans(site) for site in rows.sites]
        self.rows = rows
        self.active = np.array([book.is_active(site) for site in rows.sites], dtype=bool)
        self.plans = [plan for plans in by_site for plan in plans]
        self.site = np.repeat(np.arange(len(by_site)), [len(plans) for plans in by_site])
        self.first: Indices = np.searchsorted(self.site, np.arange(len(by_site)))
        self.cost_eur = np.array([plan.cost_eur for plan in self.plans], dtype=float)
        self.net_kwh = np.array([plan.net_kwh for plan in self.plans]).reshape(
            len(self.plans), rows.periods
        )
        self.usage_kwh = rows.usage_kwh(self.net_kwh, self.site)

    def choice(self, plans: Mapping[str, Plan]) -> Indices:
        """The columns of these plans; the baseline where a plan is missing or not on offer."""
        choice = self.first.copy()
        for column, (site, plan) in enumerate(zip(self.site, self.plans, strict=True)):
            wanted = plans.get(self.rows.sites[site])
            if wanted is not None and wanted.shape == plan.shape:
                choice[site] = column
        return choice

    def chosen(self, choice: Indices) -> dict[str, Plan]:
        """The plans of a choice, by site."""
        return {site: self.plans[c] for site, c in zip(self.rows.sites, choice, strict=True)}

    def least(self, values: Array) -> Indices:
        """The choice that takes each site's column of least value."""
        return np.lexsort((values, self.site))[self.first]

    def site_values_eur(self, prices_eur_kwh: Array) -> Array:
        """For each site, the least `cost + prices · usage` among its plans."""
        return np.minimum.reduceat(self.cost_eur + self.usage_kwh @ prices_eur_kwh, self.first)

    def reduced_costs_eur(self, prices_eur_kwh: Array) -> Array:
        """How much worse each plan is, at these prices, than the best of its site."""
        values_eur: Array = self.cost_eur + self.usage_kwh @ prices_eur_kwh
        return values_eur - self.site_values_eur(prices_eur_kwh)[self.site]

    def most_usage_kwh(self) -> Array:
        """For each row, the highest usage that any choice has."""
        most_kwh: Array = np.maximum.reduceat(self.usage_kwh, self.first).sum(axis=0)
        return most_kwh

    def live_rows(self) -> Indices:
        """The rows that some choice would pass; no program needs the others."""
        return np.flatnonzero(self.most_usage_kwh() > self.rows.room_kwh + MET_KWH)
