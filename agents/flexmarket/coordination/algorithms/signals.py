"""Building the rounds of `admm`: from prices and allowances by limit to each site's signal."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.matrix import CouplingMatrix
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.signal import Signal

TOLERANCE_EUR = 1e-6
"""The gap that a site's solver may leave when its reply should be optimal."""
OVERSHOOT = 2.0
"""An ADMM step asks each site for this multiple of its share, as some cannot deliver theirs."""
OPENING_PULL_EUR_KWH = 10.0
"""ρ times a site's share of the request in the opening step, when no price is known yet."""
SETTLING_PULL = 0.3
"""ρ times a site's share of the request in a settling step, as a fraction of the highest price."""


def net_range_kwh(matrix: CouplingMatrix, site: int | slice, allowance_kwh: Array) -> Array:
    """Convert a site's allowed usage of each limit to a minimum and maximum net load by period.

    Args:
        matrix: The problem.
        site: The site's index in the matrix, or a slice of sites.
        allowance_kwh: The most usage of each limit, with a row per site for a slice; ∞ for any.

    Returns:
        The minimum and the maximum, stacked along the first axis.
    """
    own, shape = matrix.coefficients[site], matrix.baseline_kwh[site].shape
    least_kwh, most_kwh = np.full(shape, -np.inf), np.full(shape, np.inf)
    edge_kwh = matrix.baseline_kwh[site, matrix.period] + allowance_kwh / np.where(own, own, 1.0)
    np.maximum.at(least_kwh.T, matrix.period, np.where(own < 0, edge_kwh, -np.inf).T)
    np.minimum.at(most_kwh.T, matrix.period, np.where(own > 0, edge_kwh, np.inf).T)
    crossed = least_kwh > most_kwh
    least_kwh[crossed] = most_kwh[crossed] = (least_kwh[crossed] + most_kwh[crossed]) / 2
    return np.array([least_kwh, most_kwh])


def node_limit(periods: int) -> int:
    """Return a site's branch-and-bound node limit: 300 up to 24 periods, fewer for longer plans."""
    return max(round(300 * (24 / max(periods, 24)) ** 1.5), 20)


def estimate(search: Search, prices_eur_kwh: Array) -> Round:
    """Build a price-only round that the sites may answer quickly from their LP relaxations."""
    return replace(probe(search, prices_eur_kwh, max_nodes=0), kind="estimate")


def probe(
    search: Search,
    prices_eur_kwh: Array,
    sites: Iterable[int] | None = None,
    tolerance_eur: float | None = None,
    max_nodes: int | None = None,
) -> Round:
    """Build a price-only round, whose replies give a Lagrangian lower bound.

    Sites with equal prices share one `Signal` object, which is then encoded only once.

    Args:
        search: The current search state.
        prices_eur_kwh: The price of each limit.
        sites: The indices of the sites to ask; by default all whose reply the bound needs.
        tolerance_eur: The gap that a site's solver may leave; by default the search's own.
        max_nodes: The node limit of a site's solver; 0 for its LP relaxation, None for no limit.
    """
    matrix, bounds_eur = search.matrix, search.pool.baseline_bounds_eur
    if sites is None:
        priced = matrix.covers[:, prices_eur_kwh > 0].any(axis=1)
        unproven = np.array([bounds_eur.get(site) == -np.inf for site in matrix.sites])
        sites = np.flatnonzero(search.active & (priced | unproven)).tolist()
    lambda_eur_kwh = matrix.by_period(prices_eur_kwh)
    plain = Signal.none(matrix.periods, tolerance_eur or search.tolerances.site_eur, max_nodes)
    distinct = {row.tobytes(): row for row in lambda_eur_kwh}
    shared = {key: replace(plain, lambda_eur_kwh=row) for key, row in distinct.items()}
    signals = {matrix.sites[site]: shared[lambda_eur_kwh[site].tobytes()] for site in sites}
    return Round("probe", signals, matrix.multipliers(prices_eur_kwh))


def opening_step(search: Search, whole: bool = False) -> Round:
    """Build the first ADMM step, with λ = 0 and a large ρ, on the sites' LP relaxations.

    Each site is also required to deliver as far as it can. The step therefore works at any price
    level, and the replies reveal the typical cost of a kWh. Where good plans suffice, ρ is zero,
    so that a site can answer from the LP of its baseline.

    Args:
        search: The current search state.
        whole: Whether to require the entire missing amount from each site, instead of its share.
    """
    rho = 0.0 if search.plan_gap_eur else OPENING_PULL_EUR_KWH / _share_kwh(search)
    missing_kwh = search.solution.violation_kwh
    due_kwh = missing_kwh if whole else search.matrix.shares_kwh(missing_kwh, search.active)
    return _step(search, np.zeros(len(search.matrix)), rho, due_kwh, max_nodes=0)


def settling_step(search: Search, prices_eur_kwh: Array, max_nodes: int | None) -> Round:
    """Build an ADMM step with a small ρ at converged prices, to find plans between known ones."""
    rho = SETTLING_PULL * float(prices_eur_kwh.max()) / _share_kwh(search)
    return _step(search, prices_eur_kwh, rho, np.zeros(len(search.matrix)), max_nodes)


def step_signals(
    search: Search, terms: Iterable[Array], allowance_kwh: Array, gap_eur: float, nodes: int | None
) -> dict[str, Signal]:
    """Build the signal of an ADMM step for each active site.

    Args:
        search: The problem, and the pool that says which sites are active.
        terms: The price λ, quadratic weight, anchor and residual, each by site and period.
        allowance_kwh: The most usage, by site and limit; ∞ for no restriction.
        gap_eur: The gap that a site's solver may leave.
        nodes: The node limit of a site's solver; 0 for its LP relaxation, None for no limit.
    """
    matrix, signals = search.matrix, {}
    ranges_kwh = net_range_kwh(matrix, slice(None), allowance_kwh)
    for site, *row in zip(matrix.sites, *terms, *ranges_kwh, strict=True):
        if search.pool.is_active(site):
            prices, weights, anchor, residual, least, most = row
            signals[site] = Signal(prices, weights, anchor, residual, least, most, gap_eur, nodes)
    return signals


def _share_kwh(search: Search) -> float:
    """Return the largest request per active site, clipped to between 0.05 and 5 kWh."""
    shares_kwh = search.matrix.request_kwh / search.matrix.squared_norms(search.active)
    return float(np.clip(shares_kwh.max(), 0.05, 5.0))


def _step(
    search: Search, prices_eur_kwh: Array, rho: float, due_kwh: Array, max_nodes: int | None
) -> Round:
    """Build an ADMM step: each site minimises `cost + λ·net + ρ/2·‖net − anchor + r̄‖²`.

    The anchor is the site's net load in the master solution, and r̄ its share of the residual.
    The slack of each unpriced limit is shared among the sites as bounds on their net loads.

    Args:
        search: The current search state.
        prices_eur_kwh: The price of each limit.
        rho: The penalty parameter ρ, which applies to the limits that are priced or violated.
        due_kwh: The extra delivery required in each limit, for all sites or by site.
        max_nodes: The node limit of a site's solver; 0 for its LP relaxation.
    """
    matrix, solution = search.matrix, search.solution
    excess_kwh = matrix.excess_kwh(solution.usage_kwh)
    coupled = (prices_eur_kwh > 0) | (solution.violation_kwh > 0)
    gap_kwh = OVERSHOOT * excess_kwh
    weight_eur_kwh2 = np.where(matrix.by_period(coupled.astype(float), power=2) > 0, rho, 0.0)
    residual_kwh = matrix.by_period(np.maximum(gap_kwh, 0.0) / matrix.squared_norms(search.active))
    usage_kwh = matrix.usage_kwh(anchor_kwh := solution.net_kwh)
    spare_kwh = matrix.shares_kwh(np.maximum(-gap_kwh, 0.0), search.active)
    allowance_kwh = np.where(coupled, np.inf, usage_kwh + spare_kwh)
    allowance_kwh = np.where(due_kwh > 0, usage_kwh - due_kwh, allowance_kwh)
    terms = matrix.by_period(prices_eur_kwh), weight_eur_kwh2, anchor_kwh, residual_kwh
    signals = step_signals(search, terms, allowance_kwh, search.tolerances.site_eur, max_nodes)
    return Round("step", signals, matrix.multipliers(prices_eur_kwh), rho)
