"""Which buyer a metered kWh belongs to. None is counted for two."""

from collections.abc import Mapping, Sequence

import numpy as np

from flexmarket.base import Array
from flexmarket.market.trade import Trade


def realised_kwh(trades: Sequence[Trade], flex_kwh: Mapping[str, Array]) -> list[Array]:
    """For each trade, its sites' change of load in the ordered periods, less what counts for
    earlier trades. `flex_kwh` is each site's baseline minus its net load.

    The result is signed like the order and not cut to it: it may lie beyond the order, or on
    the other side of zero.
    """
    realised = [np.zeros_like(trade.ordered_kwh) for trade in trades]
    for index, trade in enumerate(trades):
        for period in np.flatnonzero(trade.ordered_kwh):
            sign = np.sign(trade.ordered_kwh[period])
            supply = {site: float(sign * kwh[period]) for site, kwh in flex_kwh.items()}
            taken = [
                (earlier.sites, min(sign * earlier.ordered_kwh[period], sign * kwh[period]))
                for earlier, kwh in zip(trades[:index], realised, strict=False)
                if sign * earlier.ordered_kwh[period] > 0 and sign * kwh[period] > 0
            ]
            realised[index][period] = sign * _left_for(trade.sites, taken, supply)
    return realised


def _left_for(
    sites: frozenset[str],
    taken: Sequence[tuple[frozenset[str], float]],
    supply: Mapping[str, float],
) -> float:
    """The most that `sites` supply once earlier buyers have theirs, from elsewhere if they can.

    That is the least, over every set S of earlier claims, of the supply of `sites` and S's sites
    together, minus S's claims.
    """
    return min(
        sum(supply.get(site, 0.0) for site in sorted(union))
        - sum(kwh for group, kwh in taken if group <= union)
        for union in unions([sites, *(group for group, _ in taken)])
        if sites <= union
    )


def unions(groups: Sequence[frozenset[str]]) -> list[frozenset[str]]:
    """Every group, and every union of groups that hang together by shared sites."""
    found = list(dict.fromkeys(groups))
    known = set(found)
    for union in found:  # grows as it is read
        for group in groups:
            if not union.isdisjoint(group) and (larger := union | group) not in known:
                known.add(larger)
                found.append(larger)
    return found
