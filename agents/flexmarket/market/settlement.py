"""Who pays whom. Buyers are settled as in the Shapeshifter (UFTP) specification."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.market.trade import Trade, volume_kwh, within


@dataclass(frozen=True)
class Bill:
    """What one order comes to. `delivered_kwh` is signed like the order; deficiency is positive."""

    delivered_kwh: Array
    deficiency_kwh: Array
    payment_eur: float
    penalty_eur: float

    @property
    def settled_eur(self) -> float:
        """What the buyer pays in the end; negative if the aggregator pays."""
        return self.payment_eur - self.penalty_eur


def bill(trade: Trade, realised_kwh: Array) -> Bill:
    """Delivery is paid up to the order. What is missing is penalised, also beyond the baseline."""
    ordered_kwh = trade.ordered_kwh
    volume = volume_kwh(ordered_kwh)
    price_eur_kwh = trade.price_eur / volume if volume else 0.0
    penalty_eur_kwh = price_eur_kwh if trade.penalty_eur_kwh is None else trade.penalty_eur_kwh
    delivered_kwh = within(realised_kwh, ordered_kwh)
    deficiency_kwh = np.maximum(np.sign(ordered_kwh) * (ordered_kwh - realised_kwh), 0.0)
    return Bill(
        delivered_kwh,
        deficiency_kwh,
        payment_eur=price_eur_kwh * volume_kwh(delivered_kwh),
        penalty_eur=penalty_eur_kwh * float(deficiency_kwh.sum()),
    )


def household_payments_eur(
    revenue_eur: float,
    cost_eur: Mapping[str, float],
    contribution_kwh: Mapping[str, float],
    household_share: float,
) -> dict[str, float]:
    """Each household gets back what the market cost it, whatever the aggregator earned. Its share
    of any profit goes by what it contributed.
    """
    refund_eur = {site: max(cost, 0.0) for site, cost in cost_eur.items()}
    bonus_eur = household_share * max(revenue_eur - sum(refund_eur.values()), 0.0)
    weights = {site: max(contribution_kwh[site], 0.0) for site in cost_eur}
    total = sum(weights.values())
    return {
        site: refund + (bonus_eur * weights[site] / total if total else 0.0)
        for site, refund in refund_eur.items()
    }
