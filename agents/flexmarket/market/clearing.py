"""Clearing of one session: what sellers must plan for, and how their plans become offers.

Requests are served one after another. Each is planned together with the orders before it, which
stay binding.
"""

from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from flexmarket.base import Array
from flexmarket.market import reasons
from flexmarket.market.band import Band
from flexmarket.market.buyer_limits import BuyerLimits
from flexmarket.market.ledger import Ledger
from flexmarket.market.package import Obligation, Package
from flexmarket.market.series import length
from flexmarket.market.trade import Trade


class Clearing:
    """Derives a seller's obligations from the requests, orders and limits of one session."""

    def __init__(self, ledger: Ledger, limits: BuyerLimits, window: slice) -> None:
        self._ledger, self._limits, self._window = ledger, limits, window
        #: For each order, what the plans held deliver at each of its points. That much is firm.
        self._secured_kwh: dict[Trade, Sequence[Array]] = {}

    def for_offer(
        self, trade: Trade, flex_kwh: Array, held_kwh: Mapping[str, Array]
    ) -> list[Obligation]:
        """Return the obligations for offering `flex_kwh`, a part of the trade's request (ALFO).

        `held_kwh` is each site's net load under the plans for the earlier orders.
        """
        if points := self._limits.points.get(trade.buyer):
            trade.request_at(points.values(), self._ledger.references(self._window))
        return self._beside_orders(trade, flex_kwh, trade.requested_parts(flex_kwh), held_kwh)

    def for_order(self, trade: Trade, held_kwh: Mapping[str, Array]) -> list[Obligation]:
        """Return the obligations for delivering an order that is only a part of its offer (ALFM).

        `held_kwh` is each site's net load under the plans for the earlier orders.
        """
        parts_kwh = trade.offered_parts(trade.ordered_kwh)
        return self._beside_orders(trade, trade.ordered_kwh, parts_kwh, held_kwh)

    def for_replan(self, held_kwh: Mapping[str, Array]) -> list[Obligation]:
        """Return the obligations for planning all standing orders again. Each may fall short.

        `held_kwh` is each site's net load under the plans that are to be replaced.
        """
        trades, orders = self._ledger.standing(self._window), []
        for trade in trades:
            parts = [trade.during(self._window, p) for p in trade.offered_parts(trade.pursued_kwh)]
            orders += _deliveries(trade, parts, firm=False)
        return [*orders, *map(self._guard, trades), *self._limits.protections(None, held_kwh)]

    def enter_offer(self, trade: Trade, flex_kwh: Array, package: Package) -> Array:
        """Enter the package as the trade's offer, if it delivers in every period of `flex_kwh`.

        Otherwise the offer must be planned again without the empty periods, because the rebound
        guard and the buyers' limits depend on which periods are traded.

        Returns:
            The part of the request to plan again; all zero if the offer was entered.
        """
        met_kwh = package.met_kwh[: len(trade.points) or 1]
        offered_kwh = reasons.without_rounding_kwh(trade.whole_kwh(met_kwh), flex_kwh)
        if not np.array_equal(offered_kwh != 0, flex_kwh != 0):
            return np.where(offered_kwh == 0, 0.0, flex_kwh)
        trade.offered_kwh, prices = offered_kwh, package.shadow_prices_eur_kwh
        for point, kwh, eur_kwh in zip(trade.points, met_kwh, prices, strict=False):
            point.offered_kwh, point.shadow_price_eur_kwh = kwh, eur_kwh
        return np.zeros_like(flex_kwh)

    def secure(self, package: Package, trade: Trade | None = None) -> None:
        """Make firm, for all later requests of the session, what `package` delivers of orders.

        Args:
            package: The plans that are now held.
            trade: The trade whose order they were made for, or None after a re-plan of all orders.
        """
        if trade is None:
            self._secured_kwh.clear()
        met_kwh = iter(package.met_kwh)
        for each in [trade] if trade else self._ledger.standing(self._window):
            self._secured_kwh[each] = [*islice(met_kwh, len(each.points) or 1)]

    def _beside_orders(
        self,
        trade: Trade,
        flex_kwh: Array,
        parts_kwh: Sequence[Array],
        held_kwh: Mapping[str, Array],
    ) -> list[Obligation]:
        """Return the trade's obligations, then those of earlier orders, guards and limits."""
        request, secured = _deliveries(trade, parts_kwh, firm=False), self._secured_kwh
        orders = [o for each, kwh in secured.items() for o in _deliveries(each, kwh, firm=True)]
        guards = [*map(self._guard, secured), self._guard(trade, flex_kwh)]
        protections = self._limits.protections(trade.buyer, held_kwh, request)
        return [*request, *orders, *guards, *protections]

    def _guard(self, trade: Trade, flex_kwh: Array | None = None) -> Obligation:
        guard = trade.guard(self._window, flex_kwh)
        return Obligation(trade.sites, np.zeros(length(self._window)), guard, firm=True)


def _deliveries(trade: Trade, parts_kwh: Sequence[Array], firm: bool) -> list[Obligation]:
    """Return an obligation for each of the trade's congestion points, or one if it has none."""
    free = Band.open(len(parts_kwh[0]))
    return [
        Obligation(frozenset(point.weights), kwh, free, firm, point.weights)
        for point, kwh in zip(trade.points, parts_kwh, strict=False)
    ] or [Obligation(trade.sites, parts_kwh[0], free, firm)]
