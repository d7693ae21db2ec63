"""The reasons for which a buyer wants flexibility: a stated amount, a capacity or a position.

The fields span the whole run. `wanted_kwh` takes the baseline of the buyer's customers over a
window, and returns the flexibility wanted in that window, with up-regulation positive.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.market.band import Band


@dataclass(frozen=True)
class Stated:
    """A fixed amount from the scenario, which the buyer learns of in the period `known_from`."""

    flex_kwh: Array
    known_from: int = 0

    def wanted_kwh(self, baseline_kwh: Array, window: slice) -> Array:
        """Return the stated amount, or zero while the buyer does not know of it yet."""
        is_known = window.start >= self.known_from
        return self.flex_kwh[window] if is_known else np.zeros_like(baseline_kwh)


@dataclass(frozen=True)
class Capacity:
    """The import and export limits of a DSO's zone, and the load of its other connections."""

    import_kwh: float
    export_kwh: float
    other_load_kwh: Array
    #: The share of each limit that the DSO keeps free for forecast error.
    margin_share: float = 0.0

    @property
    def margins_kwh(self) -> list[float]:
        """The margins on the export and on the import limit; zero where there is no limit."""
        limits_kwh = self.export_kwh, self.import_kwh
        return [self.margin_share * kwh if np.isfinite(kwh) else 0.0 for kwh in limits_kwh]

    def band(self, window: slice) -> Band:
        """Return the limits that other load and the margins leave for the customers' net load."""
        other_kwh, usable = self.other_load_kwh[window], 1 - self.margin_share
        return Band(-usable * self.export_kwh - other_kwh, usable * self.import_kwh - other_kwh)

    def wanted_kwh(self, baseline_kwh: Array, window: slice) -> Array:
        """Return the amount by which the baseline overloads the zone or uses its margins."""
        return self.band(window).excess_kwh(baseline_kwh)


@dataclass(frozen=True)
class Position:
    """The energy that a BRP has bought for its customers; NaN in periods that it ignores."""

    bought_kwh: Array
    tolerance_kwh: float = 0.0

    def wanted_kwh(self, baseline_kwh: Array, window: slice) -> Array:
        """Return the imbalance, baseline minus bought energy, where it exceeds the tolerance."""
        imbalance_kwh = np.nan_to_num(baseline_kwh - self.bought_kwh[window])
        return np.where(np.abs(imbalance_kwh) > self.tolerance_kwh, imbalance_kwh, 0.0)


Need: TypeAlias = Stated | Capacity | Position
