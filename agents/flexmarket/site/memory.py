"""Answer a price signal from a site's earlier answers, where they prove that no solve is needed.

The minimum of cost + λ·net is concave in λ. So between two earlier price vectors, interpolating
their lower bounds gives a lower bound. A known schedule within the tolerance of it is the answer.
"""

from itertools import combinations

import numpy as np

from flexmarket.base import Array
from flexmarket.errors import FlexmarketError
from flexmarket.site.faults import verified_bound
from flexmarket.site.home import Site
from flexmarket.site.planner import Answer
from flexmarket.site.signal import Signal

_KEPT = 8
"""How many recent answers are stored, in addition to the first one."""


class Memory:
    """One site's recent answers to price signals in one session, with their lower bounds.

    Args:
        site: The site as it is forecast for the session.
        has_carried_plan: Whether the first answer may be the rest of the previous session's plan.
    """

    def __init__(self, site: Site, has_carried_plan: bool = False) -> None:
        self._site, self._has_carried_plan = site, has_carried_plan
        self._proofs: list[tuple[Array, float, Answer]] = []

    def keep(self, signal: Signal, answer: Answer) -> None:
        """Store the answer to `signal`, if the answer has a lower bound."""
        if answer.bound_eur is not None:
            proof = (signal.lambda_eur_kwh, answer.bound_eur, answer)
            self._proofs = [*self._proofs[:1], *self._proofs[1:][1 - _KEPT :], proof]

    def recall(self, signal: Signal) -> Answer | None:
        """Return a stored schedule that is proven optimal within the signal's tolerance, or None.

        Raises FlexmarketError if the stored bounds exceed the cost of a stored schedule.
        """
        if not signal.is_price_only or not self._proofs:
            return None
        prices = signal.lambda_eur_kwh
        schedules = [answer.schedule for *_, answer in self._proofs]
        values_eur = [signal.priced_eur(each) for each in schedules]
        best = int(np.argmin(values_eur))
        known_eur = self._bound_eur(prices)
        try:
            bound_eur = verified_bound(self._site, signal, schedules[best], known_eur)
        except FlexmarketError:
            if not self._has_carried_plan:
                raise
            return None  # the carried plan came from the last session's model, which may differ
        is_proven = bound_eur is not None and values_eur[best] - bound_eur <= signal.tolerance_eur
        return Answer(schedules[best], True, bound_eur, 0.0) if is_proven else None

    def _bound_eur(self, prices: Array) -> float:
        """Return the best lower bound at `prices` by interpolation, or −inf if there is none."""
        bounds_eur = [eur for known, eur, _ in self._proofs if np.array_equal(known, prices)]
        for (one, one_eur, _), (other, other_eur, _) in combinations(self._proofs, 2):
            if length := float((way := other - one) @ way):
                share = float((prices - one) @ way) / length
                if 0 <= share <= 1 and np.abs(one + share * way - prices).max() <= 1e-14:
                    bounds_eur.append((1 - share) * one_eur + share * other_eur)
        return max(bounds_eur, default=-np.inf)
