"""The market's record of one trade: a buyer's request, the offer for it, and the order."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from flexmarket.base import Array, within
from flexmarket.market.band import Band
from flexmarket.market.series import TOLERANCE_KWH, ratio, realigned, volume_kwh, weighted_kwh
from flexmarket.protocol.buyer_messages import CongestionPoint, Light, PointKind


@dataclass(eq=False)
class PointTrade:
    """The part of a trade that concerns one congestion point of a grid.

    Its amounts of energy are weighted sums over the point's sites, and span the trade's window.
    """

    name: str
    kind: PointKind
    side: Literal["max", "min"]
    weights: dict[str, float]
    reference_kwh: Array
    requested_kwh: Array
    offered_kwh: Array
    shadow_price_eur_kwh: Array


@dataclass(eq=False)
class Trade:
    """One request and its outcome. Series span `window`, and up-regulation is positive."""

    buyer: str
    role: str
    #: The buyer's customers.
    sites: frozenset[str]
    conversation: int
    #: The periods that were planned by the session in which the request came.
    window: slice
    #: The customers' total reference when the request came.
    reference_kwh: Array
    requested_kwh: Array
    light: Light = "green"
    rebound_guard: bool = False
    bid_eur_kwh: float | None = None
    penalty_eur_kwh: float | None = None
    offer_price_eur: float = 0.0
    #: Why the request was refused, or why the buyer ordered less than was offered.
    reason: str = ""
    #: Why less was offered than was requested.
    offer_reason: str = ""
    #: Whether the market turned the request down, so that no offer was made.
    refused: bool = False
    #: For a DSO with a grid, what is traded at each congestion point. An order for a share of the
    #: trade's offer in a period is then an order for that share at every point.
    points: list[PointTrade] = field(default_factory=list)
    offered_kwh: Array = field(init=False)
    ordered_kwh: Array = field(init=False)
    #: The part of the order that is still planned for: all but what a red light has overruled.
    pursued_kwh: Array = field(init=False)

    def __post_init__(self) -> None:
        self.offered_kwh, self.ordered_kwh, self.pursued_kwh = np.zeros(
            (3, len(self.requested_kwh))
        )

    def during(self, window: slice, values: Array) -> Array:
        """Convert one of the trade's series to another window, with zero outside its own."""
        return realigned(values, self.window, window)

    def request_at(
        self, points: Iterable[CongestionPoint], references_kwh: Mapping[str, Array]
    ) -> None:
        """Break the request down into the relief that each congestion point needs.

        That relief is the excess of the point's reference over its limit, in the requested periods.

        Args:
            points: The DSO's congestion points, with their latest limits.
            references_kwh: Each site's reference over the trade's window.
        """
        periods, self.points = len(self.requested_kwh), []
        for point in points:
            own_kwh = weighted_kwh(references_kwh, point.weights, periods)
            over_kwh = Band.of_point(point).excess_kwh(own_kwh)
            over_kwh[(self.requested_kwh == 0) | (np.abs(over_kwh) < TOLERANCE_KWH)] = 0.0
            if over_kwh.any():
                amounts = own_kwh, over_kwh, *np.zeros((2, periods))
                self.points.append(
                    PointTrade(point.name, point.kind, point.side, point.weights, *amounts)
                )

    def requested_parts(self, flex_kwh: Array) -> list[Array]:
        """Convert a part of the request to one series for each congestion point.

        A trade without congestion points has a single series, which is `flex_kwh` itself.
        """
        share = ratio(flex_kwh, self.requested_kwh)
        return [share * point.requested_kwh for point in self.points] or [flex_kwh]

    def offered_parts(self, flex_kwh: Array) -> list[Array]:
        """Convert a part of the offer to one series for each congestion point.

        A trade without congestion points has a single series, which is `flex_kwh` itself.
        """
        share = ratio(flex_kwh, self.offered_kwh)
        return [share * point.offered_kwh for point in self.points] or [flex_kwh]

    def whole_kwh(self, parts_kwh: Sequence[Array]) -> Array:
        """Convert one series for each congestion point back to a part of the request."""
        if not self.points:
            return parts_kwh[0]
        requested_kwh = np.abs([point.requested_kwh for point in self.points]).sum(axis=0)
        return self.requested_kwh * ratio(np.abs(parts_kwh).sum(axis=0), requested_kwh)

    def place_order(self, flex_kwh: Array) -> None:
        """Record the buyer's order, limited to the offer in each period."""
        self.ordered_kwh = within(flex_kwh, self.offered_kwh)
        self.pursued_kwh = self.ordered_kwh.copy()

    def guard(self, window: slice, flex_kwh: Array | None = None) -> Band:
        """Return the rebound guard over `window`; an open band if the buyer wants no guard.

        The guard is the one for delivering `flex_kwh`, which by default is the order.
        """
        flex_kwh = self.ordered_kwh if flex_kwh is None else flex_kwh
        guard = Band.rebound_guard(self.reference_kwh, flex_kwh * self.rebound_guard)
        return guard.realigned(self.window, window)

    @property
    def decision(self) -> Literal["accepted", "partial", "declined"]:
        """Whether the buyer ordered all, a part or none of the offer."""
        if not self.ordered_kwh.any():
            return "declined"
        gap_kwh = np.abs(self.offered_kwh - self.ordered_kwh).max()
        return "partial" if gap_kwh > TOLERANCE_KWH else "accepted"

    @property
    def price_eur(self) -> float:
        """The price of the order: the offer's price, times the share of its kWh that is ordered."""
        offered_kwh = volume_kwh(self.offered_kwh)
        return self.offer_price_eur * volume_kwh(self.ordered_kwh) / (offered_kwh or 1.0)

    @property
    def key(self) -> str:
        """An identifier that is unique in the run, as a buyer requests once in a conversation."""
        return f"{self.conversation}/{self.buyer}"
