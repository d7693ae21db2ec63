"""One step of sharing ADMM (Boyd et al., section 7.3), started from the best mix."""

from dataclasses import replace

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.asks import net_range_kwh, plain_ask
from flexmarket.coordination.rounds import Round
from flexmarket.coordination.rows import MET_KWH
from flexmarket.coordination.search import Search

OVERSHOOT = 2.0
"""Sites are asked for this many times their share, so that some can make up for others."""


def step(search: Search, prices_eur_kwh: Array, pull_eur_kwh: float) -> Round:
    """Ask every site for `min cost + λ·net + ρ/2·‖net − anchor + r̄‖²`.

    The anchor is the site's mix and r̄ its share of the mix's residual. ρ is `pull_eur_kwh` over
    the request per site, and acts only where a limit is priced or passed. A limit that is neither
    is shared out as a minimum or maximum net load, so that the step does not break it.
    """
    rows, mix = search.rows, search.mix
    sites = np.flatnonzero(mix.columns.active)
    sharing = np.maximum(rows.covers[sites].sum(axis=0), 1)
    excess_kwh = OVERSHOOT * (mix.usage_kwh - rows.room_kwh) / sharing
    coupled = (prices_eur_kwh > 0) | (mix.usage_kwh - rows.room_kwh > MET_KWH)
    share_kwh = np.clip((-rows.room_kwh / sharing).max(), 0.05, 5.0)
    rho = float(pull_eur_kwh / share_kwh)
    lambda_eur_kwh = rows.by_period(rows.sign * prices_eur_kwh)
    weight_eur_kwh2 = rho * (rows.by_period(coupled.astype(float)) > 0)
    residual_kwh = rows.by_period(rows.sign * np.maximum(excess_kwh, 0.0))
    anchor_kwh = mix.net_kwh
    usage_kwh = rows.usage_kwh(anchor_kwh, np.arange(len(rows.sites)))
    tolerance_eur = search.tolerance_eur
    asks = {}
    for site in sites.tolist():
        allowance_kwh = np.where(coupled, np.inf, usage_kwh[site] - np.minimum(excess_kwh, 0.0))
        least_kwh, most_kwh = net_range_kwh(rows, site, allowance_kwh)
        asks[rows.sites[site]] = replace(
            plain_ask(rows, site, tolerance_eur),
            lambda_eur_kwh=lambda_eur_kwh[site],
            weight_eur_kwh2=weight_eur_kwh2[site],
            anchor_kwh=anchor_kwh[site],
            residual_kwh=residual_kwh[site],
            min_net_kwh=least_kwh,
            max_net_kwh=most_kwh,
        )
    return Round("step", asks, rows.multipliers(prices_eur_kwh), rho)
