"""Small rounds that ask a few sites for exact net loads, to close what whole plans leave open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.asks import net_range_kwh, plain_ask
from flexmarket.coordination.lp import Indices
from flexmarket.coordination.rounds import Ask, Round
from flexmarket.coordination.search import Search

SITES = 8
"""The sites asked for a remainder in one round."""
MARGIN_KWH = 3e-6
"""Sites aim this far inside a limit, so that their solvers' rounding does not pass it."""
PATIENCE = 2
"""Rounds without progress after which polishing has stalled."""


def polish(search: Search) -> Iterator[Round]:
    """Polish until the pick is exact and proven, or no longer improves."""
    asked: set[tuple[int, bytes]] = set()
    idle = 0
    while idle < PATIENCE and (search.pick.surplus_kwh.any() or not search.proven):
        *before, before_eur = search.pick.rank
        trimming = search.proven
        allowances = _allowances(search, asked)
        if not allowances:
            return
        asked.update(_key(site, allowance) for site, allowance in allowances.items())
        yield _round(search, allowances)
        *after, after_eur = search.pick.rank
        worthwhile_eur = 0.0 if trimming else 0.1 * search.allowed_eur
        idle = 0 if (after, after_eur + worthwhile_eur) < (before, before_eur) else idle + 1


def trim(search: Search) -> Iterator[Round]:
    """Hand back what the pick delivers above the order, for as long as that saves money."""
    while search.pick.surplus_kwh.any():
        before = search.pick.rank
        allowances = dict(_remainders(search, search.pick.choice, SITES))
        if not allowances:
            return
        yield _round(search, allowances)
        if search.pick.rank >= before:
            return


def _round(search: Search, allowances: dict[int, Array]) -> Round:
    asks: dict[str, Ask] = {}
    for site, allowance_kwh in sorted(allowances.items()):
        least_kwh, most_kwh = net_range_kwh(search.rows, site, allowance_kwh)
        ask = plain_ask(search.rows, site, search.tolerance_eur)
        asks[search.rows.sites[site]] = replace(ask, min_net_kwh=least_kwh, max_net_kwh=most_kwh)
    return Round("polish", asks)


def _key(site: int, allowance_kwh: Array) -> tuple[int, bytes]:
    return site, np.round(allowance_kwh, 6).tobytes()


def _allowances(search: Search, asked: set[tuple[int, bytes]]) -> dict[int, Array]:
    """The usage allowed to each site in the next round; nothing is asked twice."""
    allowances: dict[int, Array] = {}

    def offer(wishes: Iterator[tuple[int, Array]], count: int) -> None:
        for site, allowance_kwh in wishes:
            if count and site not in allowances and _key(site, allowance_kwh) not in asked:
                allowances[site] = allowance_kwh
                count -= 1

    everyone = len(search.rows.sites)
    if search.proven:
        offer(_remainders(search, search.pick.choice, 4 * SITES), SITES)
        return allowances
    offer(_at_mix(search), everyone)
    most = min(len(allowances) + SITES, everyone)
    for choice in _starting_points(search):
        offer(_remainders(search, choice, 2 * SITES), min(2, most - len(allowances)))
        if len(allowances) >= most:
            break
    return allowances


def _target_kwh(search: Search) -> Array:
    """The room to fill: that of the task, less what even the mix cannot deliver."""
    return np.maximum(search.rows.room_kwh, search.mix.usage_kwh if not search.met else -np.inf)


def _at_mix(search: Search) -> Iterator[tuple[int, Array]]:
    """Each fractional site is asked for its mix as one plan; together they meet the task."""
    mix, rows = search.mix, search.rows
    sites = mix.fractional
    sharing = np.maximum(rows.covers[sites].sum(axis=0), 1)
    spare_kwh = (_target_kwh(search) - mix.usage_kwh) / sharing
    usages_kwh = rows.usage_kwh(mix.net_kwh[sites], sites)
    for site, usage_kwh in zip(sites, usages_kwh, strict=True):
        least_kwh = mix.columns.usage_kwh[mix.columns.site == site].min(axis=0)
        yield int(site), np.maximum(usage_kwh + spare_kwh - MARGIN_KWH, least_kwh)


def _starting_points(search: Search) -> Iterator[Indices]:
    """Choices that one site might complete: the pick, the rounded mix, and their neighbours."""
    mix, columns = search.mix, search.mix.columns
    starts = (search.pick.choice, mix.rounded)
    yield from starts
    reduced_eur = columns.reduced_costs_eur(mix.prices_eur_kwh)
    for start in starts[:1]:
        extra_eur = reduced_eur - reduced_eur[start][columns.site]
        others = np.setdiff1d(np.argsort(extra_eur, kind="stable"), start, assume_unique=True)
        for column in others[: 4 * SITES]:
            neighbour = start.copy()
            neighbour[columns.site[column]] = column
            yield neighbour


def _remainders(search: Search, choice: Indices, count: int) -> Iterator[tuple[int, Array]]:
    """The sites best placed to make a choice exact on their own, with the usage that does it.

    A site is well placed if one of its plans leads the right way at little reduced cost.
    """
    columns, prices_eur_kwh = search.mix.columns, search.mix.prices_eur_kwh
    spare_kwh = _target_kwh(search) - columns.usage_kwh[choice].sum(axis=0)
    weights = prices_eur_kwh + (prices_eur_kwh.mean() + 1e-9) * (search.rows.room_kwh < 0)
    goal = spare_kwh * weights
    moves = (columns.usage_kwh - columns.usage_kwh[choice][columns.site]) * weights
    part = np.clip(moves @ goal / np.maximum((moves * moves).sum(axis=1), 1e-30), 0.0, 1.0)
    reduced_eur = columns.reduced_costs_eur(prices_eur_kwh)
    extra_eur = part * (reduced_eur - reduced_eur[choice][columns.site])
    missed_eur = np.abs(goal - part[:, None] * moves).sum(axis=1)
    order = np.argsort(np.minimum.reduceat(extra_eur + missed_eur, columns.first), kind="stable")
    change_kwh = np.where(np.abs(spare_kwh) > MARGIN_KWH, spare_kwh - MARGIN_KWH, 0.0)
    for site in order[columns.active[order]][:count]:
        yield int(site), columns.usage_kwh[choice[site]] + change_kwh
