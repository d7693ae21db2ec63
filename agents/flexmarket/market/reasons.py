"""Which part of a request can be traded, and the reason given when an offer is smaller."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np

from flexmarket.base import Array, within
from flexmarket.market.band import Band
from flexmarket.market.trade import Trade
from flexmarket.market.traffic_light import opposed

SMALLEST_OFFER_KWH = 1e-3
"""The smallest amount that is offered in a period, unless the request itself is smaller."""

HeldBackBy: TypeAlias = Literal["penalty", "search"]
"""Why an offer may be smaller than the sites' limits allow. "penalty": the scenario's shortfall
penalty is lower than the cost of delivering more. "search": no better plans were found."""


def net_of_withdrawals_kwh(request: Trade, earlier: Sequence[Trade]) -> Array:
    """Return the request without the part that only cancels the same buyer's earlier requests."""
    own = (t.during(request.window, t.requested_kwh) for t in earlier if t.buyer == request.buyer)
    before_kwh = sum(own, np.zeros_like(request.requested_kwh))
    return request.requested_kwh - within(request.requested_kwh, -before_kwh)


def without_rounding_kwh(offered_kwh: Array, requested_kwh: Array) -> Array:
    """Set an offer to zero in the periods where it is no more than a solver's rounding error."""
    is_rounding = np.abs(offered_kwh) < np.minimum(
        SMALLEST_OFFER_KWH, 0.999 * np.abs(requested_kwh)
    )
    return np.where(is_rounding, 0.0, offered_kwh)


def why_short(
    request: Trade,
    earlier: Sequence[Trade],
    at_limit: Mapping[str, Band],
    held_back_by: HeldBackBy | None,
) -> str:
    """Explain to the buyer why the offer is smaller than its request; empty if it is not.

    Args:
        request: The trade, with its offer entered.
        earlier: The trades that were negotiated before it.
        at_limit: By buyer, those of its limits that are binding for the offered plans.
        held_back_by: What the seller reports as the cause, if it is not the sites' own limits.
    """
    requested_kwh = request.requested_kwh
    if not requested_kwh.any():
        return "nothing was requested"
    is_short = np.abs(requested_kwh - request.offered_kwh) > SMALLEST_OFFER_KWH / 2
    if not is_short.any() and request.offered_kwh.any():
        return ""
    if (net_of_withdrawals_kwh(request, earlier) != requested_kwh).any():
        return "the request takes back the buyer's earlier one, and an order stays binding"
    for trade in earlier:
        is_ordered = trade.during(request.window, trade.pursued_kwh) != 0
        if (opposed(request, trade) & is_short & is_ordered).any():
            return f"the request opposes the order of {trade.buyer}, which stays binding"
    for buyer, band in at_limit.items():
        in_the_way = np.where(requested_kwh > 0, band.min_kwh, band.max_kwh)
        if (np.isfinite(in_the_way) & is_short).any():
            return f"more would break the limits of {buyer}"
    if held_back_by == "penalty":
        return "the homes have more, but the stated shortfall_penalty_eur_kwh2 is below its cost"
    guard = " within the rebound guard" * request.rebound_guard
    if held_back_by == "search":
        return f"the search found no plans that deliver more{guard}, though there may be some"
    return f"the homes can deliver no more{guard}"
