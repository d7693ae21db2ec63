"""One request, from the offer to its delivery."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexmarket.base import Array

#: Amounts closer than this count as equal.
TOLERANCE_KWH = 1e-6


def volume_kwh(flex_kwh: Array) -> float:
    """Up- and down-regulation together, as a positive total."""
    return float(np.abs(flex_kwh).sum())


def within(flex_kwh: Array, limit_kwh: Array) -> Array:
    """`flex_kwh`, cut in each period to lie between zero and `limit_kwh`."""
    return np.clip(flex_kwh, np.minimum(limit_kwh, 0), np.maximum(limit_kwh, 0))


def share_of_price_eur(price_eur: float, offered_kwh: Array, ordered_kwh: Array) -> float:
    """A part of an offer costs its share of the kWh."""
    offered = volume_kwh(offered_kwh)
    return price_eur * volume_kwh(ordered_kwh) / offered if offered else 0.0


@dataclass
class Trade:
    """The aggregator's record of one request. Series are kWh by period, up positive."""

    buyer: str
    role: str
    sites: frozenset[str]
    rebound_guard: bool
    baseline_kwh: Array
    requested_kwh: Array
    offered_kwh: Array
    ordered_kwh: Array
    offer_price_eur: float = 0.0
    cost_eur: float = 0.0
    reason: str = ""

    @property
    def decision(self) -> Literal["accepted", "partial", "declined"]:
        if not self.ordered_kwh.any():
            return "declined"
        gap_kwh = np.abs(self.offered_kwh - self.ordered_kwh).max()
        return "partial" if gap_kwh > TOLERANCE_KWH else "accepted"

    @property
    def price_eur(self) -> float:
        """The price of what was ordered."""
        return share_of_price_eur(self.offer_price_eur, self.offered_kwh, self.ordered_kwh)
