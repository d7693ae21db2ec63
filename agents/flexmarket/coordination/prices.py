"""Where to probe next: the level method of Lemaréchal, Nemirovskii and Nesterov."""

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.lp import Program
from flexmarket.coordination.master import Mix
from flexmarket.coordination.rows import MET_KWH

_POINTS = np.append(0.0, 1.3 ** np.arange(-36, 8))


def level_prices(mix: Mix, centre_eur_kwh: Array, level_eur: float) -> Array:
    """The prices nearest the centre at which the kept plans promise a bound of `level_eur`.

    The master's own prices promise the most, but swing from one extreme to another while few
    plans are known. Distance is Euclidean, through chords of the square.
    """
    columns, slack, rows = mix.columns, mix.slack, mix.columns.rows
    live = np.flatnonzero(columns.most_usage_kwh() > rows.room_kwh + MET_KWH)
    reach_eur_kwh = np.abs(mix.prices_eur_kwh - centre_eur_kwh).max()
    program = Program()
    prices = program.variables(np.zeros(len(live)))
    sites = program.variables(np.zeros(len(rows.sites)), lower=-np.inf)
    segments = program.variables(np.zeros(len(slack.width_kwh)), lower=-np.inf, upper=0.0)

    below_plans = program.constraints(-np.inf, columns.cost_eur)
    program.put(below_plans, sites[columns.site], 1.0)
    program.put(below_plans[:, None], prices, -columns.usage_kwh[:, live])
    below_slack = program.constraints(-np.inf, slack.price_eur_kwh)
    program.put(below_slack, segments, 1.0)
    program.put(below_slack[:, None], prices, slack.eases[:, live])
    level = program.constraints(level_eur, np.array([np.inf]))
    program.put(level, sites, 1.0)
    program.put(level, segments, slack.width_kwh)
    program.put(level, prices, -rows.room_kwh[live])

    distance = program.constraints(centre_eur_kwh[live], centre_eur_kwh[live])
    program.put(distance, prices, 1.0)
    slopes = np.tile(_POINTS[:-1] + _POINTS[1:], len(live))
    widths = np.tile(np.diff(_POINTS) * reach_eur_kwh, len(live))
    for direction in (1.0, -1.0):
        chords = program.variables(slopes, upper=widths)
        program.put(np.repeat(distance, len(_POINTS) - 1), chords, direction)

    solution = program.solve()
    if solution is None:
        return mix.prices_eur_kwh
    prices_eur_kwh = np.zeros(len(rows))
    prices_eur_kwh[live] = solution.values[prices]
    return np.where(prices_eur_kwh > 1e-9, prices_eur_kwh, 0.0)
