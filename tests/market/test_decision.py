import numpy as np
import pytest

from flexmarket.market.decision import Offer, decide
from flexmarket.market.terms import BuyerTerms

OFFER_KWH = np.array([6.0, 0.0, -4.0])


@pytest.mark.parametrize(
    ("terms", "spent_eur", "share", "reason"),
    [
        ({}, 0, 1, ""),
        ({"max_price_eur_kwh": 0.2}, 0, 1, ""),
        ({"max_price_eur_kwh": 0.19}, 0, 0, "above its limit"),
        ({"accept_share": 0.6}, 0, 0.6, "60 %"),
        ({"budget_eur": 0.5}, 0, 0.25, "budget"),
        ({"budget_eur": 5}, 4, 0.5, "budget"),
        ({"budget_eur": 1.5, "accept_share": 0.5}, 0, 0.5, "50 %"),
        ({"budget_eur": 0, "light": "red"}, 0, 1, ""),
        ({"budget_eur": 0}, 0, 0, "budget"),
    ],
)
def test_an_offer_of_10_kwh_for_2_eur(terms, spent_eur, share, reason):
    decision = decide(
        Offer(BuyerTerms(name="b", **terms), 0 * OFFER_KWH, OFFER_KWH, OFFER_KWH, 2.0, spent_eur)
    )
    assert decision.flex_kwh == pytest.approx(share * OFFER_KWH)
    assert reason in decision.reason
    assert bool(decision.reason) == (share < 1)
