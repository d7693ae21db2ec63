"""The default algorithm: ADMM steps find plans, probes find and prove the prices."""

from collections.abc import Iterator

import numpy as np

from flexmarket.coordination.asks import probe
from flexmarket.coordination.polish import polish
from flexmarket.coordination.prices import level_prices
from flexmarket.coordination.rounds import Round
from flexmarket.coordination.search import Search
from flexmarket.coordination.step import step

CAUTION = 0.2
PULL = 2.0


def admm(search: Search) -> Iterator[Round]:
    """Yield rounds until the target gap is proven or nothing more can be gained."""
    if not search.met and not search.scarce:
        yield step(search, np.zeros(len(search.rows)), PULL)
    polished = False
    reminders = 0
    while not search.proven:
        mix, allowed_eur = search.mix, search.allowed_eur
        best = search.best_probe(mix)
        top_eur = mix.dual_value_eur(mix.prices_eur_kwh)
        open_eur = top_eur - mix.dual_value_eur(best.prices_eur_kwh)
        whole_eur = search.pick.rank[2] - top_eur if search.acceptable else np.inf
        loose = mix.columns.site_values_eur(best.prices_eur_kwh) - best.site_bounds_eur
        owing = np.flatnonzero(loose > 2 * search.tolerance_eur)
        if open_eur <= 0.7 * allowed_eur and len(owing) and reminders < 3:
            reminders += 1
            yield probe(search, best.prices_eur_kwh, owing.tolist())
        elif open_eur <= 0.7 * allowed_eur and not polished:
            polished = True
            yield from polish(search)
        elif open_eur > (0.1 if whole_eur < 0.8 * allowed_eur else 0.7) * allowed_eur:
            caution = (
                CAUTION if np.count_nonzero(search.rows.room_kwh < 0) > 1 and search.met else 1e-3
            )
            yield probe(
                search, level_prices(mix, best.prices_eur_kwh, top_eur - caution * open_eur)
            )
        else:
            return
