"""The DSO's power-flow checks of the sites' baselines and planned net loads (prognoses)."""

import numpy as np

from flexmarket.base import Array
from flexmarket.grid.congestion import CongestionFinder
from flexmarket.grid.flow import Grid
from flexmarket.market.terms import BuyerTerms
from flexmarket.protocol.buyer_messages import Baseline, CongestionPoint, Prognosis


class GridOperator:
    """Finds a grid's congestion points from the net loads that the aggregator sends."""

    def __init__(self, grid: Grid, period_hours: float, terms: BuyerTerms) -> None:
        self._grid = grid
        self._finder = CongestionFinder(grid, period_hours, terms.margin_percent, terms.margin_pu)

    def examine(
        self, baseline: Baseline, window: slice
    ) -> tuple[tuple[CongestionPoint, ...], Array]:
        """Run the power flow on the sites' baselines, which cover the run's periods `window`.

        Returns:
            The congestion points, and the flexibility in kWh per period that would relieve them.
        """
        if not baseline.by_site:
            return (), np.zeros(baseline.horizon.periods)
        return self._finder.examine(self._grid.by_site(baseline.by_site), window)

    def assess(self, prognosis: Prognosis) -> tuple[CongestionPoint, ...]:
        """Check planned net loads by power flow, and return any new or corrected grid limits."""
        return (
            self._finder.assess(self._grid.by_site(prognosis.by_site)) if prognosis.by_site else ()
        )
