"""How a buyer answers an offer."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.market.terms import BuyerTerms
from flexmarket.market.trade import volume_kwh


@dataclass(frozen=True)
class Decision:
    """What a buyer orders in each period and, if that is less than the offer, why."""

    flex_kwh: Array
    reason: str = ""


def decide(terms: BuyerTerms, offered_kwh: Array, price_eur: float, spent_eur: float) -> Decision:
    """Decline above the price limit; else order what the share and the budget allow."""
    volume = volume_kwh(offered_kwh)
    nothing = np.zeros_like(offered_kwh)
    if not volume:
        return Decision(nothing, "nothing was offered")
    limit = terms.max_price_eur_kwh
    if limit is not None and price_eur > limit * volume:
        unit_price = price_eur / volume
        return Decision(nothing, f"EUR {unit_price:.3g} a kWh is above its limit of {limit:g}")
    share, reason = terms.accept_share, f"it takes {100 * terms.accept_share:g} % of an offer"
    if terms.budget_eur is not None:
        left_eur = max(terms.budget_eur - spent_eur, 0.0)
        if share * price_eur > left_eur:
            share, reason = left_eur / price_eur, f"its budget leaves EUR {left_eur:.2f}"
    return Decision(share * offered_kwh, reason if share < 1 else "")
