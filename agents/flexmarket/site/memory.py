"""What a site's earlier answers prove about a new price, so that it need not solve again.

The least value of cost + λ·net is concave in λ. Between two prices it is therefore at least the
line through their proven bounds, and a known schedule that comes near that line is the answer.
"""

from itertools import combinations

import numpy as np

from flexmarket.base import Array
from flexmarket.site.faults import false_bound, refutes
from flexmarket.site.home import Site
from flexmarket.site.planner import Answer
from flexmarket.site.signal import Signal

#: Only so many of the latest answers are paired.
_KEPT = 8


class Memory:
    """The answers of one site for one horizon."""

    def __init__(self, site: Site, has_carried_plan: bool = False) -> None:
        self._site, self._has_carried_plan = site, has_carried_plan
        self._proofs: list[tuple[Array, float, Answer]] = []

    def keep(self, signal: Signal, answer: Answer) -> None:
        if answer.bound_eur is not None:
            proof = (signal.lambda_eur_kwh, answer.bound_eur, answer)
            self._proofs = [*self._proofs[:1], *self._proofs[1:][1 - _KEPT :], proof]

    def recall(self, signal: Signal) -> Answer | None:
        """An answer that is proven to be within the signal's tolerance, if one is known."""
        if not signal.is_price_only or not self._proofs:
            return None
        prices = signal.lambda_eur_kwh
        schedules = [answer.schedule for *_, answer in self._proofs]
        values_eur = [signal.priced_eur(each) for each in schedules]
        best = int(np.argmin(values_eur))
        if refutes(self._site, signal, schedules[best], bound_eur := self._bound_eur(prices)):
            if self._has_carried_plan:  # the last session's model may differ, so solve anew
                return None
            raise false_bound(self._site, bound_eur - values_eur[best], self._site.plugins)
        bound_eur = min(bound_eur, values_eur[best])  # they differ by rounding at most
        is_proven = values_eur[best] - bound_eur <= signal.tolerance_eur
        return Answer(schedules[best], True, bound_eur, 0.0) if is_proven else None

    def _bound_eur(self, prices: Array) -> float:
        bounds_eur = [eur for known, eur, _ in self._proofs if np.array_equal(known, prices)]
        for (one, one_eur, _), (other, other_eur, _) in combinations(self._proofs, 2):
            if length := float((way := other - one) @ way):
                share = float((prices - one) @ way) / length
                if 0 <= share <= 1 and np.abs(one + share * way - prices).max() <= 1e-14:
                    bounds_eur.append((1 - share) * one_eur + share * other_eur)
        return max(bounds_eur, default=-np.inf)
