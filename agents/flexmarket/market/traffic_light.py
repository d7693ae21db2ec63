"""Who goes first, and whose request gives way.

Green: no buyer has priority, and the highest bid is served first.
Amber: the DSO goes first, and the others get only what does not hurt it.
Red: the DSO's request is mandatory, and requests that oppose it are refused.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from flexmarket.market.trade import Trade

_RANK = {"red": 0, "amber": 1, "green": 2}


def in_turn(requests: Iterable[Trade]) -> list[Trade]:
    """By light and then by bid, where none is the highest. Ties keep their order."""
    return sorted(
        requests,
        key=lambda t: (_RANK[t.light], -math.inf if t.bid_eur_kwh is None else -t.bid_eur_kwh),
    )


def opposed(one: Trade, other: Trade) -> NDArray[np.bool_]:
    """The periods in which two requests pull some of the same sites in opposite directions."""
    shares_sites = not one.sites.isdisjoint(other.sites)
    return (one.requested_kwh * other.requested_kwh < 0) & shares_sites


def refused_by(request: Trade, earlier: Sequence[Trade]) -> tuple[Trade, int] | None:
    """The red request that this one opposes, and the first period in which it does."""
    for trade in earlier:
        if trade.light == "red" and (periods := opposed(request, trade)).any():
            return trade, int(periods.argmax())
    return None


def overrule(red: Trade, earlier: Sequence[Trade]) -> bool:
    """Stop pursuing the orders that a red request opposes. Say whether there were any.

    They are still settled as ordered.
    """
    overruled = [trade for trade in earlier if trade.pursued_kwh[opposed(red, trade)].any()]
    for trade in overruled:
        trade.pursued_kwh[opposed(red, trade)] = 0.0
    return bool(overruled)
