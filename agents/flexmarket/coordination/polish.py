"""Small rounds that ask a few sites for exact net loads, to close what whole plans leave open."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TypeAlias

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
NUDGE_EUR_KWH = 1e-4
"""A price against surplus, for the site to which delivering more costs nothing."""

Wish: TypeAlias = tuple[int, Array]
"""A site, and the usage of each row that it is allowed."""


def polish(search: Search) -> Iterator[Round]:
    """Look for cheaper whole plans until the pick is proven or no longer improves."""
    asked: set[tuple[int, bytes]] = set()
    idle = 0
    while idle < PATIENCE and not search.proven:
        *before, before_eur = search.pick.rank
        asks = {
            search.rows.sites[site]: _ask(search, site, allowance_kwh)
            for site, allowance_kwh in _allowances(search, asked).items()
        }
        if not asks:
            return
        yield Round("polish", asks)
        search.pick_thoroughly()
        *after, after_eur = search.pick.rank
        improved = (after, after_eur + 0.1 * search.allowed_eur) < (before, before_eur)
        idle = 0 if improved else idle + 1


def trim(search: Search) -> Iterator[Round]:
    """Hand back what the pick delivers above the order, unless that would cost more."""
    rows, idle = search.rows, 0
    while idle < PATIENCE and search.pick.surplus_kwh.any():
        pick = search.pick
        nudge_eur_kwh = rows.by_period(-NUDGE_EUR_KWH * rows.sign * (pick.surplus_kwh > 0))
        wishes = _remainders(search, pick.choice, pick.spare_kwh)
        asks = {
            rows.sites[site]: replace(
                _ask(search, site, allowance_kwh),
                lambda_eur_kwh=nudge_eur_kwh[site],
                tolerance_eur=1e-7,
            )
            for site, allowance_kwh in islice(wishes, SITES * 4**idle)
        }
        if not asks:
            return
        yield Round("polish", asks)
        idle = idle + 1 if np.array_equal(search.pick.surplus_kwh, pick.surplus_kwh) else 0


def _ask(search: Search, site: int, allowance_kwh: Array) -> Ask:
    least_kwh, most_kwh = net_range_kwh(search.rows, site, allowance_kwh)
    ask = plain_ask(search.rows, site, search.tolerance_eur)
    return replace(ask, min_net_kwh=least_kwh, max_net_kwh=most_kwh)


def _allowances(search: Search, asked: set[tuple[int, bytes]]) -> dict[int, Array]:
    """The wishes of the next round: one for a site, and none that is in `asked` already."""
    allowances: dict[int, Array] = {}

    def take(wishes: Iterator[Wish], until: int) -> None:
        for site, allowance_kwh in wishes:
            key = site, np.round(allowance_kwh, 6).tobytes()
            if len(allowances) < until and site not in allowances and key not in asked:
                allowances[site] = allowance_kwh
                asked.add(key)

    columns, everyone = search.mix.columns, len(search.rows.sites)
    take(_at_mix(search), until=everyone)
    most = min(len(allowances) + SITES, everyone)
    for choice in _starting_points(search):
        if len(allowances) == most:
            break
        spare_kwh = _target_kwh(search) - columns.usage_kwh[choice].sum(axis=0)
        wishes = islice(_remainders(search, choice, spare_kwh), 2 * SITES)
        take(wishes, until=min(len(allowances) + 2, most))
    return allowances


def _target_kwh(search: Search) -> Array:
    """The room to fill: that of the task, widened by what even the mix cannot deliver."""
    room_kwh = search.rows.room_kwh
    return room_kwh if search.met else np.maximum(room_kwh, search.mix.usage_kwh)


def _at_mix(search: Search) -> Iterator[Wish]:
    """Each fractional site is asked for its mix as one plan; together they meet the task."""
    mix, rows = search.mix, search.rows
    sites = mix.fractional
    sharing = np.maximum(rows.covers[sites].sum(axis=0), 1)
    spare_kwh = (_target_kwh(search) - mix.usage_kwh) / sharing
    for site, usage_kwh in zip(sites, rows.usage_kwh(mix.net_kwh[sites], sites), strict=True):
        least_kwh = mix.columns.usage_kwh[mix.columns.site == site].min(axis=0)
        yield int(site), np.maximum(usage_kwh + spare_kwh - MARGIN_KWH, least_kwh)


def _starting_points(search: Search) -> Iterator[Indices]:
    """Choices that one site might complete: the pick, the rounded mix, the pick's neighbours."""
    mix, columns, held = search.mix, search.mix.columns, search.pick.choice
    yield held
    yield mix.rounded
    reduced_eur = columns.reduced_costs_eur(mix.prices_eur_kwh)
    extra_eur = reduced_eur - reduced_eur[held][columns.site]
    others = np.setdiff1d(np.argsort(extra_eur, kind="stable"), held, assume_unique=True)
    for column in others[: 4 * SITES]:
        neighbour = held.copy()
        neighbour[columns.site[column]] = column
        yield neighbour


def _remainders(search: Search, choice: Indices, spare_kwh: Array) -> Iterator[Wish]:
    """For each site, the usage with which it alone takes up the spare room or makes up the lack.

    First come the sites with a plan that leads the right way at little reduced cost.
    """
    columns, prices_eur_kwh = search.mix.columns, search.mix.prices_eur_kwh
    weights = prices_eur_kwh + (prices_eur_kwh.mean() + 1e-9) * (search.rows.room_kwh < 0)
    goal = spare_kwh * weights
    moves = (columns.usage_kwh - columns.usage_kwh[choice][columns.site]) * weights
    part = np.clip(moves @ goal / np.maximum((moves * moves).sum(axis=1), 1e-30), 0.0, 1.0)
    reduced_eur = columns.reduced_costs_eur(prices_eur_kwh)
    extra_eur = part * (reduced_eur - reduced_eur[choice][columns.site])
    missed_eur = np.abs(goal - part[:, None] * moves).sum(axis=1)
    order = np.argsort(np.minimum.reduceat(extra_eur + missed_eur, columns.first), kind="stable")
    change_kwh = np.where(np.abs(spare_kwh) > MARGIN_KWH, spare_kwh - MARGIN_KWH, 0.0)
    for site in order[columns.active[order]]:
        yield int(site), columns.usage_kwh[choice[site]] + change_kwh
