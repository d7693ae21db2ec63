"""How a buyer answers an offer: by its price limit, budget and share, or by a user's policy."""

from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array, within
from flexmarket.market.series import TOLERANCE_KWH, volume_kwh
from flexmarket.market.terms import BuyerTerms
from flexmarket.plugins import blamed_on, load_plugin


@dataclass(frozen=True)
class Offer:
    """An offer, as a buyer's policy receives it. Series are kWh by period, up positive.

    Attributes:
        terms: The buyer's table in the scenario.
        baseline_kwh: The baseline net load of the buyer's customers.
        requested_kwh: What the buyer asked for.
        flex_kwh: What the aggregator offers.
        price_eur: The price of the whole offer; a part costs its share of the kWh.
        spent_eur: What the buyer's earlier orders cost.
    """

    terms: BuyerTerms
    baseline_kwh: Array
    requested_kwh: Array
    flex_kwh: Array
    price_eur: float
    spent_eur: float

    @property
    def volume_kwh(self) -> float:
        """The offered up- and down-regulation together, as a positive total."""
        return volume_kwh(self.flex_kwh)


@dataclass(frozen=True)
class Decision:
    """What a buyer's policy returns. A policy is a function from an `Offer` to a `Decision`.

    Args:
        flex_kwh: The order, between zero and the offer in each period. All zeros declines.
        reason: Why the order is less than the offer; cut to 1,000 characters.

    The run raises `InputError` if a policy fails, or orders outside the offer.
    """

    flex_kwh: Array
    reason: str = ""


def decide(offer: Offer) -> Decision:
    """Return the buyer's order: the whole offer under a red light, else by its policy or terms."""
    if not offer.volume_kwh:
        return Decision(offer.flex_kwh, "nothing was offered")
    if offer.terms.light == "red":
        return Decision(offer.flex_kwh)
    if offer.terms.policy is None:
        return _by_terms(offer)
    with blamed_on(offer.terms.policy):
        return checked(load_plugin(offer.terms.policy)(offer), offer)


def _by_terms(offer: Offer) -> Decision:
    """Decline an offer above the price limit, else order what `accept_share` and budget allow."""
    terms, price_eur = offer.terms, offer.price_eur
    limit = terms.max_price_eur_kwh
    if limit is not None and price_eur > limit * offer.volume_kwh:
        reason = f"EUR {price_eur / offer.volume_kwh:.3g} a kWh is above its limit of {limit:g}"
        return Decision(np.zeros_like(offer.flex_kwh), reason)
    share, reason = terms.accept_share, f"it takes {100 * terms.accept_share:g} % of an offer"
    if terms.budget_eur is not None:
        left_eur = max(terms.budget_eur - offer.spent_eur, 0.0)
        if share * price_eur > left_eur:
            share, reason = left_eur / price_eur, f"its budget leaves EUR {left_eur:.2f}"
    return Decision(share * offer.flex_kwh, reason if share < 1 else "")


def checked(decision: object, offer: Offer) -> Decision:
    """Validate a decision from user code against the offer, and return a normalised copy.

    Raises:
        TypeError: `decision` is no `Decision`.
        ValueError: The order has the wrong length, or is not between zero and the offer.
    """
    if not isinstance(decision, Decision):
        raise TypeError(f"a policy returns a Decision, not {type(decision).__name__}")
    flex_kwh = np.asarray(decision.flex_kwh, dtype=float)
    if flex_kwh.shape != offer.flex_kwh.shape:
        raise ValueError(f"an order has {len(offer.flex_kwh)} values, one for each period")
    if not np.allclose(flex_kwh, within(flex_kwh, offer.flex_kwh), rtol=0, atol=TOLERANCE_KWH):
        raise ValueError("an order lies between zero and the offer in every period")
    return Decision(flex_kwh, str(decision.reason)[:1000])
