"""The DSO's power-flow checks of the sites' baselines and planned net loads (prognoses)."""

import numpy as np

from flexmarket.base import Array
from flexmarket.errors import InputError
from flexmarket.grid.congestion import CongestionFinder
from flexmarket.grid.flow import FlowError, Grid
from flexmarket.protocol.buyer_messages import Baseline, CongestionPoint, Prognosis


class GridOperator:
    """Finds a grid's congestion points from the net loads that the aggregator sends."""

    def __init__(self, grid: Grid, period_hours: float) -> None:
        self._grid, self._finder = grid, CongestionFinder(grid, period_hours)

    def examine(self, baseline: Baseline) -> tuple[tuple[CongestionPoint, ...], Array]:
        """Run the power flow on the sites' baselines.

        Returns:
            The congestion points, and the flexibility in kWh per period that would relieve them.

        Raises:
            InputError: The power flow does not converge.
        """
        if not baseline.by_site:
            return (), np.zeros(baseline.horizon.periods)
        try:
            return self._finder.examine(self._grid.by_site(baseline.by_site))
        except FlowError as error:
            raise InputError(
                f"grid: the power flow of the baseline does not converge at "
                f"{baseline.horizon.time_of(error.case):%Y-%m-%d %H:%M}; the grid is far too weak "
                "for what the homes would do"
            ) from None

    def assess(self, prognosis: Prognosis) -> tuple[CongestionPoint, ...]:
        """Check planned net loads by power flow, and return any new or corrected grid limits."""
        return (
            self._finder.assess(self._grid.by_site(prognosis.by_site)) if prognosis.by_site else ()
        )
