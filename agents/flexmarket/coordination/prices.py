"""Where to probe next: the level method of Lemaréchal, Nemirovskii and Nesterov."""

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.lp import Program
from flexmarket.coordination.master import Mix, solve_master
from flexmarket.coordination.search import Search

CAUTION = 0.2
"""The share of the possible gain that is given up to stay near the best prices so far."""
GROWTH = 3.0
"""No price rises above this many times the highest of the best prices, or the mean cost."""
_POINTS = np.append(0.0, 1.3 ** np.arange(-36, 8))


def next_prices(search: Search, centre_eur_kwh: Array) -> Array:
    """The prices for the next probe, given the best so far.

    While no mix meets the task they are the master's own, high enough to draw out all there is.
    So they are for a single limit, where the master's price converges as in Newton's method.
    """
    if search.scarce:
        return search.mix.prices_eur_kwh
    if not search.met:
        return _capped(search, centre_eur_kwh, 2 * search.dear_eur_kwh).prices_eur_kwh
    needed_kwh = np.maximum(-search.rows.room_kwh, 0.0)
    usual_eur_kwh = max(centre_eur_kwh.max(), search.mix.cost_eur / needed_kwh.sum())
    mix = _capped(search, centre_eur_kwh, GROWTH * usual_eur_kwh)
    if np.count_nonzero(needed_kwh + mix.prices_eur_kwh) == 1:
        return mix.prices_eur_kwh
    top_eur = mix.dual_value_eur(mix.prices_eur_kwh)
    return _level_prices(mix, centre_eur_kwh, top_eur - CAUTION * mix.open_eur(centre_eur_kwh))


def _capped(search: Search, centre_eur_kwh: Array, cap_eur_kwh: float) -> Mix:
    """The mix with its prices capped: those of a limit that is barely met can be wild."""
    mix = search.mix
    if mix.prices_eur_kwh.max() > cap_eur_kwh:
        capped = solve_master(mix.columns, mix.slack.capped(mix.columns, cap_eur_kwh))
        if capped and capped.open_eur(centre_eur_kwh) > 0.1 * search.allowed_eur:
            return capped
    return mix


def _level_prices(mix: Mix, centre_eur_kwh: Array, level_eur: float) -> Array:
    """The prices nearest the centre at which the kept plans promise a bound of `level_eur`.

    The master's own prices promise the most, but swing from one extreme to another while few
    plans are known. Distance is Euclidean, through chords of the square.
    """
    columns, slack, rows = mix.columns, mix.slack, mix.columns.rows
    live = columns.live_rows()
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
