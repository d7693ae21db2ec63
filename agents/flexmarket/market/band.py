"""Lower and upper limits on the net load of a group of sites."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexmarket.base import Array
from flexmarket.market.series import realigned
from flexmarket.protocol.buyer_messages import BaselineReply, CongestionPoint


@dataclass(frozen=True)
class Band:
    """The minimum and the maximum net load in each period; infinite where there is no limit."""

    min_kwh: Array
    max_kwh: Array

    @classmethod
    def open(cls, periods: int) -> "Band":
        """Return a band that limits nothing."""
        return cls(np.full(periods, -np.inf), np.full(periods, np.inf))

    @classmethod
    def rebound_guard(cls, reference_kwh: Array, flex_kwh: Array) -> "Band":
        """Return the band that keeps a rebound from making a new peak or trough.

        In the periods without flexibility, the net load stays between the lowest and the highest
        value of the target profile W^flex = W^base − FR, the reference minus the flexibility.
        """
        target_kwh = reference_kwh - flex_kwh
        band = cls(target_kwh.min(keepdims=True), target_kwh.max(keepdims=True))
        return band.opened((flex_kwh != 0) | ~flex_kwh.any())

    @classmethod
    def no_worse(cls, reference_kwh: Array, requested_kwh: Array) -> "Band":
        """Return the band that forbids moving from the reference against a request's direction."""
        return cls(
            np.where(requested_kwh < 0, reference_kwh, -np.inf),
            np.where(requested_kwh > 0, reference_kwh, np.inf),
        )

    @classmethod
    def stated_in(cls, reply: BaselineReply, periods: int) -> "Band":
        """Return the limits that a buyer's message states on its customers' total net load."""
        edges = (edge or [None] * periods for edge in (reply.min_net_kwh, reply.max_net_kwh))
        min_kwh, max_kwh = (np.array(edge, float) for edge in edges)  # None becomes NaN
        return cls(np.fmax(min_kwh, -np.inf), np.fmin(max_kwh, np.inf))

    @classmethod
    def of_point(cls, point: CongestionPoint) -> "Band":
        """Return a congestion point's limit, as a band on its weighted sum of net loads."""
        band = cls.open(len(point.limit_kwh))
        (band.max_kwh if point.side == "max" else band.min_kwh)[:] = point.limit_kwh
        return band

    def __and__(self, other: "Band") -> "Band":
        """Return the intersection: the tighter of the two limits on each side."""
        return Band(
            np.maximum(self.min_kwh, other.min_kwh), np.minimum(self.max_kwh, other.max_kwh)
        )

    def excess_kwh(self, net_kwh: Array) -> Array:
        """Return how far the net load lies above the band (positive) or below it (negative)."""
        return np.asarray(net_kwh - net_kwh.clip(self.min_kwh, self.max_kwh))

    def realigned(self, source: slice, target: slice) -> "Band":
        """Convert a band over the window `source` to `target`, with no limit in new periods."""
        return Band(
            realigned(self.min_kwh, source, target, -np.inf),
            realigned(self.max_kwh, source, target, np.inf),
        )

    def binding(self, net_kwh: Array, within_kwh: float) -> "Band":
        """Keep only the limits that the net load violates or comes within `within_kwh` of."""
        return Band(
            np.where(net_kwh <= self.min_kwh + within_kwh, self.min_kwh, -np.inf),
            np.where(net_kwh >= self.max_kwh - within_kwh, self.max_kwh, np.inf),
        )

    def opened(self, periods: NDArray[np.bool_]) -> "Band":
        """Remove both limits in the periods that the mask `periods` marks."""
        return Band(
            np.where(periods, -np.inf, self.min_kwh), np.where(periods, np.inf, self.max_kwh)
        )

    def widened_to(self, net_kwh: Array) -> "Band":
        """Widen the band just enough to contain the net load. NaN leaves a period unchanged."""
        return Band(np.fmin(self.min_kwh, net_kwh), np.fmax(self.max_kwh, net_kwh))
