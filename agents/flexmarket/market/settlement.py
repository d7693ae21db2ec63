"""Settlement of orders, as in the Shapeshifter (UFTP) specification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array, within
from flexmarket.market.series import ratio, realigned, volume_kwh, weighted_kwh
from flexmarket.market.trade import Trade


@dataclass(frozen=True)
class Bill:
    """The settlement of one order. Its series span the trade's window."""

    #: The metered change of load, limited to lie between zero and the order.
    delivered_kwh: Array
    #: The amount by which the metered change falls short of the order; never negative.
    deficiency_kwh: Array
    payment_eur: float
    penalty_eur: float

    @classmethod
    def of(cls, ordered_kwh: Array, realised_kwh: Array, price: float, penalty: float) -> "Bill":
        """Pay for delivery up to the order at `price`, and charge deficiency at `penalty`.

        Args:
            ordered_kwh: The order, with up-regulation positive.
            realised_kwh: The metered change of load that counts for the order. A change in the
                opposite direction adds to the deficiency.
            price: The price of a delivered kWh, in EUR.
            penalty: The penalty on a missing kWh, in EUR.
        """
        delivered_kwh = within(realised_kwh, ordered_kwh)
        deficiency_kwh = np.maximum(np.sign(ordered_kwh) * (ordered_kwh - realised_kwh), 0.0)
        money_eur = price * volume_kwh(delivered_kwh), penalty * float(deficiency_kwh.sum())
        return cls(delivered_kwh, deficiency_kwh, *money_eur)

    @property
    def settled_eur(self) -> float:
        """The payment minus the penalty: what the buyer owes; negative if the seller owes."""
        return self.payment_eur - self.penalty_eur


def bills(
    trades: Sequence[Trade], flex_kwh: Mapping[str, Array], window: slice
) -> dict[Trade, Bill]:
    """Settle each trade. A kWh that two orders could claim counts for the earlier one.

    Args:
        trades: The trades, in the order in which they were negotiated.
        flex_kwh: Each site's reference minus its net load.
        window: The periods that `flex_kwh` spans.
    """
    settled: dict[Trade, Bill] = {}
    # By period and direction: the customers of each earlier order, and the kWh counted for it.
    claims: dict[tuple[int, float], list[tuple[frozenset[str], float]]] = {}
    for trade in trades:
        own_kwh = {site: realigned(kwh, window, trade.window) for site, kwh in flex_kwh.items()}
        ordered_kwh, realised_kwh = trade.ordered_kwh, _realised_at_points_kwh(trade, own_kwh)
        for period in () if trade.points else np.flatnonzero(ordered_kwh).tolist():
            sign = np.sign(ordered_kwh[period])
            earlier = claims.setdefault((trade.window.start + period, sign), [])
            supply = {site: float(sign * kwh[period]) for site, kwh in own_kwh.items()}
            left_kwh = _unclaimed_kwh(trade.sites, earlier, supply)
            realised_kwh[period] = sign * left_kwh
            if left_kwh > 0:
                earlier.append((trade.sites, min(sign * ordered_kwh[period], left_kwh)))
        price_eur_kwh = trade.price_eur / (volume_kwh(ordered_kwh) or 1.0)
        penalty_eur_kwh = price_eur_kwh if trade.penalty_eur_kwh is None else trade.penalty_eur_kwh
        settled[trade] = Bill.of(ordered_kwh, realised_kwh, price_eur_kwh, penalty_eur_kwh)
    return settled


def _realised_at_points_kwh(trade: Trade, flex_kwh: Mapping[str, Array]) -> Array:
    """Return the order, scaled by the share of it that is delivered at its congestion points.

    A surplus at one point does not offset a deficiency at another. A grid only needs its limits
    kept, so a kWh that relieves it may also count for another buyer. The result is zero for a
    trade without points.
    """
    periods = len(trade.ordered_kwh)
    counted_kwh, ordered_kwh = np.zeros((2, periods))
    for point, part_kwh in zip(trade.points, trade.offered_parts(trade.ordered_kwh), strict=False):
        moved_kwh = weighted_kwh(flex_kwh, point.weights, periods)
        counted_kwh += np.minimum(np.sign(part_kwh) * moved_kwh, np.abs(part_kwh))
        ordered_kwh += np.abs(part_kwh)
    return trade.ordered_kwh * ratio(counted_kwh, ordered_kwh)


def _unclaimed_kwh(
    sites: frozenset[str],
    claims: Sequence[tuple[frozenset[str], float]],
    supply: Mapping[str, float],
) -> float:
    """Return the most flexibility that is left for a buyer in one period, after earlier orders.

    Earlier orders are served from other sites wherever possible. By the max-flow min-cut theorem,
    the result is the minimum, over every set S of earlier claims, of the joint supply of `sites`
    and of the sites of S, minus the claims in S.

    Args:
        sites: The buyer's customers.
        claims: For each earlier order, its buyer's customers and the kWh counted for it.
        supply: Each site's change of load in the ordered direction, in kWh.
    """
    return min(
        sum(supply.get(site, 0.0) for site in sorted(union))
        - sum(kwh for group, kwh in claims if group <= union)
        for union in unions([sites, *(group for group, _ in claims)])
        if sites <= union
    )


def unions(groups: Sequence[frozenset[str]]) -> list[frozenset[str]]:
    """Return each group of sites, and every union of groups that are connected by shared sites."""
    found = list(dict.fromkeys(groups))
    known = set(found)
    for union in found:  # the loop also visits the unions that it appends
        for group in groups:
            if not union.isdisjoint(group) and (larger := union | group) not in known:
                known.add(larger)
                found.append(larger)
    return found
