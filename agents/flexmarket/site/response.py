"""An incentive in a site's program: the price, the proximal term and the limits on net load."""

import numpy as np

from flexmarket.site.incentive import Incentive
from flexmarket.site.model import SiteModel
from flexmarket.site.program import Program

_FIRST_STEP_KWH = 1e-3


def add_incentive(
    program: Program, model: SiteModel, incentive: Incentive, breach_eur_kwh: float | None
) -> None:
    """The limits on net load are firm, unless `breach_eur_kwh` puts a price on passing them."""
    program.minimise(model.net_kwh * incentive.lambda_eur_kwh)
    _proximal_term(program, model, incentive)
    _net_limits(program, model, incentive, breach_eur_kwh)


def _proximal_term(program: Program, model: SiteModel, incentive: Incentive) -> None:
    """weight/2·(net − centre)², as chords whose widths double from the centre outwards."""
    weighted = incentive.weight_eur_kwh2 > 0
    if not weighted.any():
        return
    weights, centre_kwh = incentive.weight_eur_kwh2[weighted], incentive.centre_kwh[weighted]
    reach_kwh = np.maximum(
        model.max_net_kwh[weighted] - centre_kwh, centre_kwh - model.min_net_kwh[weighted]
    )
    chords = int(np.log2(reach_kwh.max() / _FIRST_STEP_KWH + 1)) + 1
    knots_kwh = _FIRST_STEP_KWH * (2.0 ** np.arange(chords + 1) - 1)
    widths_kwh = np.tile(np.diff(knots_kwh), len(weights))
    slopes_eur_kwh = np.outer(weights, (knots_kwh[:-1] + knots_kwh[1:]) / 2).ravel()

    above = program.variables(len(widths_kwh), upper=widths_kwh)
    below = program.variables(len(widths_kwh), upper=widths_kwh)
    program.equal(model.net_kwh[weighted] - centre_kwh, (above - below).sum(groups=len(weights)))
    program.minimise((above + below) * slopes_eur_kwh)


def _net_limits(
    program: Program, model: SiteModel, incentive: Incentive, breach_eur_kwh: float | None
) -> None:
    """min ≤ net ≤ max, in the periods that have them."""
    for sign, limit_kwh in ((1.0, incentive.max_net_kwh), (-1.0, incentive.min_net_kwh)):
        limited = np.isfinite(limit_kwh)
        excess = (model.net_kwh[limited] - limit_kwh[limited]) * sign
        if breach_eur_kwh is None:
            program.at_most(excess, 0.0)
        else:
            breach = program.variables(len(excess))
            program.at_most(excess, breach)
            program.minimise(breach * breach_eur_kwh)
