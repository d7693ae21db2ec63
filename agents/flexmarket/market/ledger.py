"""The market's books for a whole run: references, trades and meter readings."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flexmarket.base import Array
from flexmarket.market.series import length, realigned, total_kwh
from flexmarket.market.settlement import Bill, bills
from flexmarket.market.trade import Trade


@dataclass
class Ledger:
    """All that the market needs to settle a run. It holds no seller's costs."""

    periods: int
    #: By site, the net load that delivery is measured from; NaN until a baseline is declared.
    references_kwh: dict[str, Array] = field(default_factory=dict)
    #: By site, the metered net load; NaN in the periods without a reading.
    readings_kwh: dict[str, Array] = field(default_factory=dict)
    #: In the order in which they were negotiated.
    trades: list[Trade] = field(default_factory=list)
    #: By site, the net load that the seller last committed to, over `planned_window`.
    planned_kwh: Mapping[str, Array] = field(default_factory=dict)
    planned_window: slice = field(default_factory=lambda: slice(0, 0))
    #: By DSO, the end of the last plan that kept its limits while delivering an order. An order
    #: covers its rebound, so those limits stay binding until then.
    kept_until: dict[str, int] = field(default_factory=dict)
    #: By DSO with a grid, 1 in each period of the run in which the plans keep all of its limits.
    grid_kept: dict[str, Array] = field(default_factory=dict)

    def set_references(
        self,
        baselines_kwh: Mapping[str, Array],
        window: slice,
        refresh: bool,
        held_periods: Mapping[str, int] | None = None,
    ) -> None:
        """Take the baselines that a seller has declared as the references.

        A reference never changes in a period in which an order is measured from it.

        Args:
            baselines_kwh: Each site's baseline over the window.
            window: The periods that the session plans.
            refresh: Whether to replace earlier references too, or only to fill in missing ones.
            held_periods: By site, how many of the window's first periods keep their references
                in any case.
        """
        orders = [(t.sites, t.during(window, t.ordered_kwh) != 0) for t in self.trades_in(window)]
        for site, baseline_kwh in baselines_kwh.items():
            if site not in self.references_kwh:
                self.references_kwh[site], self.readings_kwh[site] = np.full(
                    (2, self.periods), np.nan
                )
            reference_kwh = self.references_kwh[site][window]
            is_ordered = np.any([periods for sites, periods in orders if site in sites], axis=0)
            is_held = np.arange(len(baseline_kwh)) < (held_periods or {}).get(site, 0)
            is_set = (refresh & ~is_ordered & ~is_held) | np.isnan(reference_kwh)
            reference_kwh[is_set] = baseline_kwh[is_set]

    def references(self, window: slice) -> dict[str, Array]:
        """Return each site's reference over `window`, with zero where none has been set."""
        return {site: np.nan_to_num(kwh[window]) for site, kwh in self.references_kwh.items()}

    def flex_kwh(self, window: slice) -> dict[str, Array]:
        """Return each site's reference minus its meter over `window`; zero without a reading."""
        return {
            site: np.nan_to_num(reference_kwh[window] - self.readings_kwh[site][window])
            for site, reference_kwh in self.references_kwh.items()
        }

    def metered_kwh(self, sites: frozenset[str], window: slice) -> Array:
        """Return the total net load of `sites`, taking the reference for a missing reading."""
        reference_kwh = total_kwh(self.references(window), sites, length(window))
        return reference_kwh - total_kwh(self.flex_kwh(window), sites, length(window))

    def planned(self, window: slice) -> dict[str, Array]:
        """Return each site's last committed net load over `window`; NaN beyond the plan's end."""
        return {
            site: realigned(net_kwh, self.planned_window, window, np.nan)
            for site, net_kwh in self.planned_kwh.items()
        }

    def trades_in(self, window: slice) -> list[Trade]:
        """Return the trades whose windows overlap `window`."""
        return [
            trade
            for trade in self.trades
            if trade.window.stop > window.start and trade.window.start < window.stop
        ]

    def has_orders(self, window: slice) -> bool:
        """Return whether any order is to be delivered in `window`."""
        return any(t.during(window, t.pursued_kwh).any() for t in self.trades_in(window))

    def standing(self, window: slice) -> list[Trade]:
        """Return the trades whose order or rebound guard still binds in `window`."""
        return [
            trade
            for trade in self.trades_in(window)
            if trade.during(window, trade.pursued_kwh).any()
            or np.isfinite(trade.guard(window).max_kwh).any()
        ]

    def bills(self) -> dict[Trade, Bill]:
        """Settle every trade of the run on the meter readings."""
        run = slice(0, self.periods)
        return bills(self.trades, self.flex_kwh(run), run)

    def expected_bills(self) -> dict[Trade, Bill]:
        """Settle the trades of the planned window as if the meters showed the committed plans."""
        window = self.planned_window
        flex_kwh = {s: self.references_kwh[s][window] - kwh for s, kwh in self.planned_kwh.items()}
        return bills(self.trades_in(window), flex_kwh, window)

    def direction(self, site: str) -> Array:
        """Return, for each period of the run, the direction that was first ordered of a site.

        That is 1 for less load, −1 for more load, and 0 where nothing was ordered.
        """
        direction = np.zeros(self.periods)
        for trade in self.trades:
            if site in trade.sites:
                own = direction[trade.window]
                own[own == 0] = np.sign(trade.pursued_kwh)[own == 0]
        return direction
