"""The traffic light: the order in which buyers are served, and whose request gives way.

Green: no buyer has priority, and the highest bid is served first.
Amber: the DSO is served first, and other buyers get only what does not work against its request.
Red: the DSO's request is mandatory, and requests that oppose it are refused.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from flexmarket.market.trade import Trade

_RANK = {"red": 0, "amber": 1, "green": 2}


def by_priority(requests: Iterable[Trade]) -> list[Trade]:
    """Sort requests by light (red first), then by bid (highest first; no price limit is highest).

    Requests that tie keep their order.
    """
    return sorted(
        requests,
        key=lambda t: (_RANK[t.light], -math.inf if t.bid_eur_kwh is None else -t.bid_eur_kwh),
    )


def opposed(one: Trade, other: Trade) -> NDArray[np.bool_]:
    """Mark the periods of the first trade's window in which the two requests conflict.

    Requests conflict where they have opposite directions and their buyers share a customer.
    """
    shares_sites = not one.sites.isdisjoint(other.sites)
    return (one.requested_kwh * other.during(one.window, other.requested_kwh) < 0) & shares_sites


def red_conflict(request: Trade, earlier: Sequence[Trade]) -> tuple[Trade, int] | None:
    """Find an earlier request under a red light that `request` conflicts with.

    Returns:
        That earlier trade and the first period of the conflict, counted from the run's start; or
        None if there is no such conflict.
    """
    for trade in earlier:
        if trade.light == "red" and (periods := opposed(request, trade)).any():
            return trade, request.window.start + int(periods.argmax())
    return None


def overrule(red: Trade, earlier: Sequence[Trade]) -> bool:
    """Cancel the delivery of earlier orders in the periods where a red request opposes them.

    The orders are still settled as placed, so the seller pays their penalties.

    Returns:
        Whether any order was overruled.
    """
    overruled = [trade for trade in earlier if trade.pursued_kwh[opposed(trade, red)].any()]
    for trade in overruled:
        trade.pursued_kwh[opposed(trade, red)] = 0.0
    return bool(overruled)
