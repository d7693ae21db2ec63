"""Carrying the plans of the last session into a new one, which often spares a whole search."""

from collections.abc import Generator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.polish import trim
from flexmarket.coordination.algorithms.signals import TOLERANCE_EUR, net_range_kwh, node_limit
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.matrix import MET_KWH, CouplingMatrix
from flexmarket.coordination.problem.pool import Round
from flexmarket.site.signal import Signal

_SAME_KWH = 1e-8
"""Net loads that differ by no more than this count as equal."""
_TRIM_ROUNDS = 4
"""The most rounds that remove over-delivery from carried plans."""


class LastPlans(NamedTuple):
    """What the last session dispatched, over the new session's window."""

    net_kwh: Mapping[str, Array]
    """Each site's planned net load; NaN in the periods beyond the last session's window."""
    is_undisturbed: bool = False
    """Whether forecasts are perfect, so that the plans are as good as when they were made."""


def carry_over(search: Search, last: LastPlans) -> Generator[Round, None, bool]:
    """Ask each site to use no more of any limit than its last plan did.

    With perfect forecasts, the replies meet the standing orders again. A site whose new baseline
    already complies is not asked.

    Returns:
        Whether the replies need no further search. They need none if they equal the last plans
        or, where good plans suffice and nothing has been disturbed, if they meet all limits.
    """
    matrix, pool = search.matrix, search.pool
    unknown_kwh = np.full(matrix.periods, np.nan)
    planned_kwh = np.array([last.net_kwh.get(site, unknown_kwh) for site in matrix.sites])
    is_trusted = bool(search.plan_gap_eur) and last.is_undisturbed
    ranges_kwh = _ranges_kwh(matrix, planned_kwh, is_trusted and bool(np.isnan(planned_kwh).any()))
    tolerance_eur = search.plan_gap_eur or TOLERANCE_EUR
    signals, zeros = {}, np.zeros(matrix.periods)
    for site, own_kwh, least, most in zip(
        matrix.sites, matrix.baseline_kwh, *ranges_kwh, strict=True
    ):
        if pool.is_active(site) and np.abs(own_kwh - own_kwh.clip(least, most)).max() > _SAME_KWH:
            terms = zeros, zeros, own_kwh, zeros, least, most
            signals[site] = Signal(*terms, tolerance_eur, node_limit(matrix.periods))
    if not signals:
        return False
    yield Round("carry", signals)
    search.adopt(replies := pool.replies(pool.rounds))
    is_unchanged = all(
        site in replies and np.abs(replies[site].net_kwh - last.net_kwh[site]).max() <= _SAME_KWH
        for site in signals
        if site in last.net_kwh
    )
    if is_unchanged and search.adopt_if_exact(replies):
        return True
    if is_trusted and search.is_acceptable:
        search.begin_closing()
        yield from islice(trim(search), _TRIM_ROUNDS)
    return is_trusted and search.is_acceptable


def _ranges_kwh(matrix: CouplingMatrix, planned_kwh: Array, is_longer: bool) -> Array:
    """Return the least and the most net load, by site and period, that together keep the limits.

    Args:
        matrix: The limits.
        planned_kwh: The last plans, by site and period; NaN where there is none.
        is_longer: Whether to leave the sites room to plan for a longer window. Each limit is then
            divided as in the last plans or as in the new baselines, whichever comes nearer to it
            without violating it, and the rest of it is shared out.
    """
    if not is_longer:
        periods = matrix.period[:, None] == np.arange(matrix.periods)
        is_known, rows = ~np.isnan(planned_kwh), matrix.coefficients
        least_kwh = np.where(((rows < 0) @ periods) & is_known, planned_kwh, -np.inf)
        most_kwh = np.where(((rows > 0) @ periods) & is_known, planned_kwh, np.inf)
        return np.array([least_kwh, most_kwh])
    planned = np.nan_to_num(matrix.usage_kwh(planned_kwh))
    choices_kwh = np.array([planned, np.zeros_like(planned), planned.clip(min=0)])
    spare_kwh = matrix.room_kwh - choices_kwh.sum(axis=1)
    best = np.where(spare_kwh >= -MET_KWH, spare_kwh, np.inf).argmin(axis=0)
    limits = np.arange(len(matrix))
    shares_kwh = matrix.shares_kwh(spare_kwh[best, limits].clip(min=0))
    return net_range_kwh(matrix, slice(None), choices_kwh[best, :, limits].T + shares_kwh)
