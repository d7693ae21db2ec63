"""Primal heuristics: rounds that turn the fractional master solution into one plan per site.

A fractional site's *mix* is the weighted mean of its plans in the master solution. A site's
*allowance* is the most usage of each limit that a signal permits it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.signals import net_range_kwh, node_limit
from flexmarket.coordination.master.restricted import Columns, MasterSolution, RestrictedMaster
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.matrix import MET_KWH
from flexmarket.coordination.problem.pool import Plans, Round
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan, Signal

SITES = 8
"""The number of sites that one round asks to correct a choice of plans on their own."""
MARGIN_KWH = 3e-6
"""Safety margin taken off each allowance, so that a solver's rounding does not violate a limit."""
PATIENCE = 2
"""The number of rounds without improvement after which polishing or trimming stops."""
_RETRY_GAPS = 3
"""After two failed rounds, polishing stops at an integrality loss of this many target gaps."""
TRIES = 8
"""The number of highest-weighted fractional plans that each step of the diving heuristic tries."""
SURPLUS_PRICE = 1e-3
"""A small price on over-delivery, as a share of the typical cost of a kWh. It breaks the tie for a
site that can deliver more at no cost."""

_SignalMaker: TypeAlias = Callable[[Search, int, Array], Signal]
_Key: TypeAlias = tuple[int, bytes, _SignalMaker]


class _Trial(NamedTuple):
    """A candidate solution: a choice of plans, of which some sites are asked to replace theirs."""

    plans: Plans
    allowances_kwh: Mapping[int, Array]
    """For each site index that is asked, the most usage of each limit by its new plan."""

    def completed(self, search: Search) -> dict[str, Plan]:
        """Return the trial's plans, with those of the asked sites replaced by their replies."""
        replies = search.pool.replies(search.pool.rounds)
        names = (search.matrix.sites[site] for site in self.allowances_kwh)
        return {**self.plans, **{name: replies[name] for name in names if name in replies}}


def polish(search: Search, asked: set[_Key] | None = None) -> Iterator[Round]:
    """Yield rounds that improve the incumbent, until it is proven optimal or stops improving.

    Each fractional site is asked for one plan that matches its weighted mean of plans. Other
    sites are asked for plans that make a nearby choice meet the limits exactly.

    If a site cannot match its mean, the next round asks others to make up the difference. The
    round after that divides the firm limits as the incumbent does. The last attempt gives the
    firm limits priority over the request.

    Args:
        search: The search whose incumbent to improve.
        asked: The requests already sent, which are not repeated. New requests are added to it.
    """
    asked = set() if asked is None else asked
    sites, idle, misses, loss_eur, missed = search.matrix.sites, 0, 0, 0.0, None
    while idle < PATIENCE and misses <= 3 and not search.is_proven and not search.is_polished:
        *before, before_eur = search.incumbent.rank
        solution = dive(search, loss_eur) if misses < 2 else search.solution
        mix = _mix(search, solution) if misses < 2 else _mix_within_incumbent(search)
        make = _firm_first_signal if search.master.is_infeasible or misses == 3 else _exact_signal
        trials = _trials(search, mix, missed if misses == 1 else None, asked, make)
        if not trials and not misses:
            return
        fits = False
        if trials:
            allowed = (item for trial in trials for item in trial.allowances_kwh.items())
            yield Round("polish", {sites[i]: make(search, i, kwh) for i, kwh in allowed})
        for trial in trials:
            plans = trial.completed(search)
            incumbent = search.adopt(plans)
            is_fit = incumbent.is_acceptable(allow_shortfall=search.master.is_infeasible)
            fits |= is_fit and (trial is mix or bool(misses))
            if trial is mix:
                extra_eur = max(incumbent.cost_eur - solution.cost_eur, 0.0)
                loss_eur = extra_eur / len(mix.allowances_kwh)
                missed = None if is_fit else plans
        search.improve_incumbent(thorough=True)
        misses = 0 if fits or missed is None else misses + 1
        gap_eur = search.tolerances.gap_eur
        if misses > 1 and search.integrality_loss_eur <= _RETRY_GAPS * gap_eur:
            return
        missed = missed if misses else None
        *after, after_eur = search.incumbent.rank
        improved = (after, after_eur + 0.1 * gap_eur) < (before, before_eur)
        idle = 0 if improved else idle + (not misses)


def trim(search: Search) -> Iterator[Round]:
    """Yield rounds that remove the incumbent's over-delivery, unless that would raise the cost."""
    matrix, idle = search.matrix, 0
    while idle < PATIENCE and search.incumbent.surplus_kwh.any():
        incumbent, surplus_kwh = search.incumbent, search.incumbent.surplus_kwh
        typical_eur_kwh = search.master.typical_eur_kwh
        price_eur_kwh = matrix.by_period(np.where(surplus_kwh, -SURPLUS_PRICE * typical_eur_kwh, 0))
        tolerance_eur = (
            search.tolerances.site_eur if search.plan_gap_eur else 1e-6 * typical_eur_kwh
        )
        allowances, signals = _corrections(search, incumbent.choice, incumbent.spare_kwh), {}
        for site, allowance_kwh in islice(allowances, SITES * 4**idle):
            signal = _exact_signal(search, site, allowance_kwh)
            signal = replace(signal, lambda_eur_kwh=price_eur_kwh[site])
            signals[matrix.sites[site]] = replace(signal, tolerance_eur=tolerance_eur)
        if not signals:
            return
        yield Round("polish", signals)
        idle = idle + 1 if np.array_equal(search.incumbent.surplus_kwh, surplus_kwh) else 0


def _exact_signal(search: Search, site: int, allowance_kwh: Array) -> Signal:
    """Build the signal that asks a site for its cheapest plan within an allowance by limit."""
    matrix, zeros = search.matrix, np.zeros(search.matrix.periods)
    least_kwh, most_kwh = net_range_kwh(matrix, site, allowance_kwh)
    effort = search.tolerances.site_eur, node_limit(matrix.periods)
    return Signal(zeros, zeros, zeros, zeros, least_kwh, most_kwh, *effort)


def _firm_first_signal(search: Search, site: int, allowance_kwh: Array) -> Signal:
    """Build a signal that enforces a site's firm allowances and only rewards its delivery.

    The site delivers as much of its requested amount as the firm limits allow, and no more. This
    suits a site at its physical limit, which cannot meet all its allowances together.
    """
    matrix, is_soft = search.matrix, search.matrix.relief.any(axis=1)
    firm = _exact_signal(search, site, np.where(is_soft, np.inf, allowance_kwh))
    down_kwh, up_kwh = net_range_kwh(matrix, site, np.where(is_soft, allowance_kwh, np.inf))
    reward_eur_kwh = search.solution.prices_eur_kwh.clip(min=0.1 * search.master.penalty.eur_kwh)
    least_kwh, most_kwh = firm.min_net_kwh, firm.max_net_kwh
    return replace(
        firm,
        tolerance_eur=max(firm.tolerance_eur, 0.1 * search.tolerances.gap_eur / len(matrix.sites)),
        lambda_eur_kwh=matrix.by_period(reward_eur_kwh * is_soft)[site],
        min_net_kwh=np.where(np.isfinite(up_kwh), up_kwh.clip(least_kwh, most_kwh), least_kwh),
        max_net_kwh=np.where(np.isfinite(down_kwh), down_kwh.clip(least_kwh, most_kwh), most_kwh),
    )


def _mix_within_incumbent(search: Search) -> _Trial:
    """Build a trial that takes deliveries from the master LP and firm limits from the incumbent."""
    matrix, solution, incumbent = search.matrix, search.solution, search.incumbent
    held_kwh, is_soft = incumbent.columns.usage_kwh[incumbent.choice], matrix.relief.any(axis=1)
    mixed_kwh = matrix.usage_kwh(solution.net_kwh)
    sites = np.flatnonzero((np.abs(mixed_kwh - held_kwh)[:, is_soft] > MARGIN_KWH).any(axis=1))
    spare_kwh = matrix.shares_kwh(incumbent.spare_kwh.clip(min=0), sites)
    allowances_kwh = np.where(is_soft, mixed_kwh - MARGIN_KWH, held_kwh + spare_kwh / 2)
    return _Trial(incumbent.plans, {int(s): allowances_kwh[s] for s in sites})


def _trials(
    search: Search, mix: _Trial, missed: Plans | None, asked: set[_Key], make: _SignalMaker
) -> list[_Trial]:
    """Select the trials of the next round, so that each site takes part in at most one.

    Args:
        search: The current search state.
        mix: The trial for the fractional sites, used unless `missed` is given.
        missed: A choice of plans that narrowly violated the limits, for other sites to correct.
        asked: The requests already sent, which are not repeated. New requests are added to it.
        make: The function that will build the signals, which is part of a request's identity.
    """
    columns, trials, busy = search.solution.columns, [], set[int]()

    def take(trial: _Trial) -> None:
        """Add a trial unless it was already sent or one of its sites is in another trial."""
        keys = {(site, kwh.round(6).tobytes(), make) for site, kwh in trial.allowances_kwh.items()}
        if not keys <= asked and busy.isdisjoint(trial.allowances_kwh):
            asked.update(keys)
            busy.update(trial.allowances_kwh)
            trials.append(trial)

    starts = [] if missed is None else [(columns.choice(missed), SITES)]
    if missed is None:
        take(mix)
    if not search.solution.has_many_prices or not (trials or starts or search.is_acceptable):
        starts += [(choice, 2) for choice in _starting_points(search)]
    elif search.master.is_infeasible and search.is_acceptable and not starts:
        # Other sites may use the room that the fractional sites have left.
        starts.append((search.incumbent.choice, SITES))
    most = len(trials) + SITES
    for choice, count in starts:
        if len(trials) >= most or len(busy) == len(search.matrix.sites):
            break
        spare_kwh = search.solution.spare_kwh(columns.usage_kwh[choice].sum(axis=0))
        plans, until = columns.chosen(choice), min(len(trials) + count, most)
        for site, allowance_kwh in islice(_corrections(search, choice, spare_kwh), 2 * SITES):
            if len(trials) < until:
                take(_Trial(plans, {site: allowance_kwh}))
    return trials


def _mix(search: Search, solution: MasterSolution) -> _Trial:
    """Build the trial that asks each fractional site for one plan equal to its weighted mean."""
    sites, columns, allowances_kwh = solution.fractional, solution.columns, {}
    spare_kwh = search.matrix.shares_kwh(solution.spare_kwh(solution.usage_kwh), sites)
    wanted_kwh = search.matrix.usage_kwh(solution.net_kwh) + spare_kwh - MARGIN_KWH
    for site in sites.tolist():
        least_kwh = columns.usage_kwh[columns.site == site].min(axis=0)
        allowances_kwh[site] = np.maximum(wanted_kwh[site], least_kwh)
    return _Trial(columns.chosen(solution.rounded), allowances_kwh)


def _starting_points(search: Search) -> Iterator[Indices]:
    """Yield choices for one site to correct: the incumbent, the rounded LP, then single swaps."""
    solution, columns, held = search.solution, search.solution.columns, search.incumbent.choice
    yield held
    yield solution.rounded
    reduced_eur = columns.reduced_costs_eur(solution.prices_eur_kwh)
    extra_eur = reduced_eur - reduced_eur[held][columns.site]
    others = np.setdiff1d(np.argsort(extra_eur, kind="stable"), held, assume_unique=True)
    for column in others[: 4 * SITES]:
        neighbour = held.copy()
        neighbour[columns.site[column]] = column
        yield neighbour


def _corrections(search: Search, choice: Indices, spare_kwh: Array) -> Iterator[tuple[int, Array]]:
    """Yield each active site with the allowance by which it alone would meet the limits exactly.

    Sites with a known plan that moves the right way at a low reduced cost come first.

    Args:
        search: The current search state.
        choice: The column of each site before the correction.
        spare_kwh: The slack that the choice leaves in each limit; negative where violated.
    """
    columns, prices_eur_kwh = search.solution.columns, search.solution.prices_eur_kwh
    weights = prices_eur_kwh + (prices_eur_kwh.mean() + 1e-9) * search.matrix.is_requested
    goal = spare_kwh * weights
    moves = (columns.usage_kwh - columns.usage_kwh[choice][columns.site]) * weights
    part = np.clip(moves @ goal / np.maximum((moves * moves).sum(axis=1), 1e-30), 0.0, 1.0)
    reduced_eur = columns.reduced_costs_eur(prices_eur_kwh)
    extra_eur = part * (reduced_eur - reduced_eur[choice][columns.site])
    missed_eur = np.abs(goal - part[:, None] * moves).sum(axis=1)
    order = np.argsort(np.minimum.reduceat(extra_eur + missed_eur, columns.first), kind="stable")
    is_exact = (spare_kwh >= -MET_KWH) & (spare_kwh <= MARGIN_KWH)
    change_kwh = np.where(is_exact, 0.0, spare_kwh - MARGIN_KWH)
    for site in order[columns.active[order]]:
        yield int(site), columns.usage_kwh[choice[site]] + change_kwh


def dive(search: Search, loss_eur: float) -> MasterSolution:
    """Run a diving heuristic: fix fractional sites to single plans while that lowers the cost.

    A plan that matches a weighted mean of plans runs the inverter in more periods, and pays its
    fixed loss in each. That loss hardly depends on how many plans the mean combines.

    Args:
        search: The search whose master solution to start from.
        loss_eur: The estimated extra cost of each site that stays fractional.
    """
    solution, matrix, master = search.solution, search.matrix, RestrictedMaster(search.matrix)
    if loss_eur * len(solution.fractional) <= 0.2 * search.tolerances.gap_eur:
        return solution

    def value_eur(solution: MasterSolution) -> float:
        """Return a solution's objective plus the expected loss of its fractional sites."""
        return solution.cost_eur + solution.penalty_eur + loss_eur * len(solution.fractional)

    unit_eur = search.master.typical_eur_kwh
    fractional = {matrix.sites[site] for site in solution.fractional}
    rounded = solution.columns.chosen(solution.rounded)
    held = {site: plan for site, plan in rounded.items() if site not in fractional}
    while len(solution.fractional):
        weights = solution.weights * np.isin(solution.columns.site, solution.fractional)
        tries = []
        for column in np.argsort(-weights, kind="stable")[: min(TRIES, np.count_nonzero(weights))]:
            site = matrix.sites[solution.columns.site[column]]
            more = held | {site: solution.columns.plans[column]}
            columns = Columns(matrix, search.pool, more)
            tries.append((master.solve(columns, solution.slack, unit_eur), more))
        best, more = min(tries, key=lambda each: value_eur(each[0]))
        if value_eur(best) >= value_eur(solution) or search.solution.is_feasible > best.is_feasible:
            break
        solution, held = best, more
    return solution
