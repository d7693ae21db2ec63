"""Turning prices, weights and allowances by row into the signal of each site."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.rounds import Ask, Round
from flexmarket.coordination.rows import Rows
from flexmarket.coordination.search import Search


def plain_ask(rows: Rows, site: int, tolerance_eur: float) -> Ask:
    """A signal that asks nothing, to be filled in with `dataclasses.replace`."""
    zeros, unlimited = np.zeros(rows.periods), np.full(rows.periods, np.inf)
    return Ask(zeros, zeros, rows.baseline_kwh[site], zeros, -unlimited, unlimited, tolerance_eur)


def net_range_kwh(rows: Rows, site: int, allowance_kwh: Array) -> tuple[Array, Array]:
    """The least and most net load with which a site's usage of each row is within allowance."""
    least_kwh, most_kwh = np.full(rows.periods, -np.inf), np.full(rows.periods, np.inf)
    edge_kwh = rows.baseline_kwh[site, rows.period] + rows.sign * allowance_kwh
    floors, ceilings = rows.covers[site] & (rows.sign < 0), rows.covers[site] & (rows.sign > 0)
    np.maximum.at(least_kwh, rows.period[floors], edge_kwh[floors])
    np.minimum.at(most_kwh, rows.period[ceilings], edge_kwh[ceilings])
    crossed = least_kwh > most_kwh
    least_kwh[crossed] = most_kwh[crossed] = (least_kwh[crossed] + most_kwh[crossed]) / 2
    return least_kwh, most_kwh


def probe(search: Search, prices_eur_kwh: Array, sites: Iterable[int] | None = None) -> Round:
    """Prices alone, to these sites or to every active one whose answer the bound needs."""
    rows, tolerance_eur = search.rows, search.tolerance_eur
    if sites is None:
        priced = rows.covers[:, prices_eur_kwh > 0].any(axis=1)
        unproven = np.array([site in search.book.unproven for site in rows.sites])
        sites = np.flatnonzero(search.mix.columns.active & (priced | unproven)).tolist()
    lambda_eur_kwh = rows.by_period(rows.sign * prices_eur_kwh)
    asks = {
        rows.sites[site]: replace(
            plain_ask(rows, site, tolerance_eur), lambda_eur_kwh=lambda_eur_kwh[site]
        )
        for site in sites
    }
    return Round("probe", asks, rows.multipliers(prices_eur_kwh))
