"""Turning prices, weights and allowances by row into the signal of each site."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.signal import Signal

TOLERANCE_EUR = 1e-6
"""The gap that a site may leave where its answer is to be exact, as in a step of an update rule."""
OVERSHOOT = 2.0
"""Sites are asked for this many times their share, so that some can make up for others."""
STIFF_EUR_KWH = 10.0
"""The pull on a site that is one share from its target, while no price is known."""
SOFT = 0.3
"""That pull once prices are known, as a share of the highest."""


def net_range_kwh(matrix: CouplingMatrix, site: int, allowance_kwh: Array) -> tuple[Array, Array]:
    """The least and most net load with which a site's usage of each row is within allowance."""
    least_kwh, most_kwh = np.full(matrix.periods, -np.inf), np.full(matrix.periods, np.inf)
    own = matrix.coefficients[site]
    edge_kwh = matrix.baseline_kwh[site, matrix.period] + allowance_kwh / np.where(own, own, 1.0)
    np.maximum.at(least_kwh, matrix.period[own < 0], edge_kwh[own < 0])
    np.minimum.at(most_kwh, matrix.period[own > 0], edge_kwh[own > 0])
    crossed = least_kwh > most_kwh
    least_kwh[crossed] = most_kwh[crossed] = (least_kwh[crossed] + most_kwh[crossed]) / 2
    return least_kwh, most_kwh


def limiting_signal(search: Search, site: int, allowance_kwh: Array, plain: Signal) -> Signal:
    """`plain`, with the limits on net load that keep the site within its allowance."""
    least_kwh, most_kwh = net_range_kwh(search.matrix, site, allowance_kwh)
    return replace(plain, min_net_kwh=least_kwh, max_net_kwh=most_kwh)


def node_limit(periods: int) -> int:
    """The nodes that a site may spend on a plan within limits. Longer plans have dearer nodes."""
    return max(round(300 * (24 / max(periods, 24)) ** 1.5), 20)


def estimate(search: Search, prices_eur_kwh: Array) -> Round:
    """Prices alone, which the sites may answer from their relaxations."""
    return replace(probe(search, prices_eur_kwh, max_nodes=0), kind="estimate")


def probe(
    search: Search,
    prices_eur_kwh: Array,
    sites: Iterable[int] | None = None,
    tolerance_eur: float | None = None,
    max_nodes: int | None = None,
) -> Round:
    """Prices alone, to these sites or to every active one whose answer the bound needs.

    Sites with the same prices share one signal.
    """
    matrix, baseline_bounds_eur = search.matrix, search.pool.baseline_bounds_eur
    if sites is None:
        priced = matrix.covers[:, prices_eur_kwh > 0].any(axis=1)
        unproven = np.array([baseline_bounds_eur.get(site) == -np.inf for site in matrix.sites])
        sites = np.flatnonzero(search.active & (priced | unproven)).tolist()
    lambda_eur_kwh = matrix.by_period(prices_eur_kwh)
    plain = Signal.none(matrix.periods, tolerance_eur or search.tolerance_eur, max_nodes)
    distinct: dict[bytes, Signal] = {}
    signals = {}
    for site in sites:
        if (key := lambda_eur_kwh[site].tobytes()) not in distinct:
            distinct[key] = replace(plain, lambda_eur_kwh=lambda_eur_kwh[site])
        signals[matrix.sites[site]] = distinct[key]
    return Round("probe", signals, matrix.multipliers(prices_eur_kwh))


def opening_step(search: Search, whole: bool = False) -> Round:
    """A stiff step at λ = 0, on the sites' relaxations.

    Each site must also deliver its share, or with `whole` all that is missing, as far as it can.
    So the step works at any price level, and its answers tell the aggregator what that is.
    """
    rho = STIFF_EUR_KWH / _share_kwh(search)
    missing_kwh = search.solution.excess_kwh
    due_kwh = missing_kwh if whole else search.matrix.shares_kwh(missing_kwh, search.active)
    return _step(search, np.zeros(len(search.matrix)), rho, due_kwh, max_nodes=0)


def settling_step(search: Search, prices_eur_kwh: Array, max_nodes: int | None) -> Round:
    """A soft step at known prices, which finds the plans between those that probes return."""
    rho = SOFT * float(prices_eur_kwh.max()) / _share_kwh(search)
    return _step(search, prices_eur_kwh, rho, np.zeros(len(search.matrix)), max_nodes)


def _share_kwh(search: Search) -> float:
    """The largest request per site, kept within what one home can resolve and deliver."""
    shares_kwh = -search.matrix.room_kwh / search.matrix.squared_norms(search.active)
    return float(np.clip(shares_kwh.max(), 0.05, 5.0))


def _step(
    search: Search, prices_eur_kwh: Array, rho: float, due_kwh: Array, max_nodes: int | None
) -> Round:
    """Ask every site for `min cost + λ·net + ρ/2·‖net − anchor + r̄‖²`.

    The anchor is the site's blend and r̄ its share of the master's residual. ρ acts where a limit
    is priced or passed. The room left in any other limit is shared out as a least or most net
    load, so that the step does not run into it.
    """
    matrix, solution = search.matrix, search.solution
    excess_kwh = solution.usage_kwh - matrix.room_kwh
    coupled = (prices_eur_kwh > 0) | (excess_kwh > MET_KWH)
    gap_kwh = OVERSHOOT * excess_kwh
    lambda_eur_kwh = matrix.by_period(prices_eur_kwh)
    weight_eur_kwh2 = rho * (matrix.by_period(coupled.astype(float), power=2) > 0)
    residual_kwh = matrix.by_period(np.maximum(gap_kwh, 0.0) / matrix.squared_norms(search.active))
    anchor_kwh = solution.net_kwh
    usage_kwh = matrix.usage_kwh(anchor_kwh)
    spare_kwh = matrix.shares_kwh(np.maximum(-gap_kwh, 0.0), search.active)
    allowance_kwh = np.where(coupled, np.inf, usage_kwh + spare_kwh)
    allowance_kwh = np.where(due_kwh > 0, usage_kwh - due_kwh, allowance_kwh)
    plain = Signal.none(matrix.periods, search.tolerance_eur, max_nodes)
    signals = {
        matrix.sites[site]: replace(
            limiting_signal(search, site, allowance_kwh[site], plain),
            lambda_eur_kwh=lambda_eur_kwh[site],
            weight_eur_kwh2=weight_eur_kwh2[site],
            anchor_kwh=anchor_kwh[site],
            residual_kwh=residual_kwh[site],
        )
        for site in np.flatnonzero(search.active).tolist()
    }
    return Round("step", signals, matrix.multipliers(prices_eur_kwh), rho)
