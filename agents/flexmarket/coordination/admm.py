"""The default algorithm: ADMM steps find plans, probes find the prices and prove the bound."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from flexmarket.coordination.asks import probe
from flexmarket.coordination.bound import Evidence
from flexmarket.coordination.polish import polish, trim
from flexmarket.coordination.prices import next_prices
from flexmarket.coordination.rounds import Round
from flexmarket.coordination.run import Run
from flexmarket.coordination.search import Search
from flexmarket.coordination.step import opening_step, settling_step

NEAR = 0.7
"""Prices are near enough to polish once probing could gain only this share of the target gap."""
SETTLED = 0.1
"""Below this share, probing is over."""
REMINDERS = 2
"""How often a probe is repeated for the sites whose bound is missing or loose."""
STEPS = 2
"""Settling steps tried when the prices are known but no whole plans are near the best mix."""


def admm(run: Run) -> Iterator[Round]:
    """All rounds for one task; `max_rounds` counts every one of them."""
    return islice(chain([run.opening] if run.opening else [], _rounds(run)), run.max_rounds)


def _rounds(run: Run) -> Iterator[Round]:
    """The search, then the rounds that make its result exact, for which some are kept back.

    If a site leaves or returns during the latter, the search runs again.
    """
    search, kept_back = run.search, min((run.max_rounds + 1) // 4, 4)
    last_round = search.book.rounds + run.max_rounds - kept_back
    while not search.closing:
        yield from run.within_limits(_close_gap(search), max(last_round - search.book.rounds, 0))
        search.resign()
        if search.book.rounds >= last_round or run.left_s <= 0 or not search.acceptable:
            yield from islice(polish(search), (kept_back + 1) // 2)
        search.closing = True
        yield from trim(search)


def _close_gap(search: Search) -> Iterator[Round]:
    """Yield rounds until the target gap is proven or nothing more can be gained."""
    if not search.met and not search.scarce:
        yield opening_step(search)
    sent: Counter[bytes] = Counter()
    polished = False
    steps = STEPS
    while not search.proven:
        best = search.best_probe(search.mix)
        prices_eur_kwh, key = best.prices_eur_kwh, best.prices_eur_kwh.tobytes()
        open_share = search.mix.open_eur(prices_eur_kwh) / search.allowed_eur
        owing = _owing(search, best) if open_share <= NEAR else []
        if owing and sent[key] <= REMINDERS:
            sent[key] += 1
            yield probe(search, prices_eur_kwh, owing)
        elif open_share <= NEAR and not polished:
            polished = True
            yield from polish(search)
        elif open_share > (SETTLED if _provable(search) else NEAR):
            prices_eur_kwh = next_prices(search, prices_eur_kwh)
            if sent[prices_eur_kwh.tobytes()] > REMINDERS:
                return
            sent[prices_eur_kwh.tobytes()] += 1
            polished = False
            yield probe(search, prices_eur_kwh)
        elif steps and search.met and prices_eur_kwh.any():
            steps, polished = steps - 1, False
            yield settling_step(search, prices_eur_kwh)
        elif not search.met and not search.scarce:
            search.resign()
        else:
            return


def _owing(search: Search, evidence: Evidence) -> list[int]:
    """The sites whose bound for a probe is missing, or looser than is now allowed."""
    values_eur = search.mix.columns.site_values_eur(evidence.prices_eur_kwh)
    loose_eur = values_eur - evidence.site_bounds_eur
    if loose_eur.sum() <= (1 - NEAR) * search.allowed_eur:
        return []
    return np.flatnonzero(loose_eur > search.tolerance_eur).tolist()


def _provable(search: Search) -> bool:
    """Whether the best bound that any prices could give would prove the pick."""
    pick, mix = search.pick, search.mix
    above_eur = pick.cost_eur + pick.penalty_eur - mix.cost_eur - mix.penalty_eur
    return search.acceptable and above_eur < (1 - SETTLED) * search.allowed_eur
