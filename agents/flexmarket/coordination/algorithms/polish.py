"""Primal heuristics: rounds that turn the master's fractional solution into one plan a site."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.signals import limiting_signal, net_range_kwh, node_limit
from flexmarket.coordination.master.restricted import Columns, MasterSolution, RestrictedMaster
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.matrix import MET_KWH
from flexmarket.coordination.problem.pool import Round
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan, Signal

SITES = 8
"""The sites asked for a remainder in one round."""
MARGIN_KWH = 3e-6
"""Sites aim this far inside a limit, so that their solvers' rounding does not pass it."""
PATIENCE = 2
"""Rounds without progress after which polishing has stalled."""
_WORTH_RETRYING = 3
"""Blends that miss twice are given up once the integrality loss is within so many target gaps."""
TRIES = 8
"""At each step of a dive, so many of the heaviest blended plans are tried as a site's only one."""
NUDGE = 1e-3
"""A price against surplus, as a share of the usual cost of a kWh, for the site to which
delivering more costs nothing."""

Allowance: TypeAlias = tuple[int, Array]
"""A site, and the usage of each row that it is allowed."""
_SignalMaker: TypeAlias = Callable[[Search, int, Array], Signal]
_Key: TypeAlias = tuple[int, bytes, _SignalMaker]


class _Trial(NamedTuple):
    """A choice of plans, in which some sites are to have new ones within these allowances."""

    plans: Mapping[str, Plan]
    allowances_kwh: Mapping[int, Array]

    def completed(self, search: Search) -> dict[str, Plan]:
        """The choice, with the replies to the last round."""
        replies = search.pool.replies(search.pool.rounds)
        names = (search.matrix.sites[site] for site in self.allowances_kwh)
        return {**self.plans, **{name: replies[name] for name in names if name in replies}}


def polish(search: Search, asked: set[_Key] | None = None) -> Iterator[Round]:
    """Look for cheaper whole plans until the incumbent is proven or no longer improves.

    The sites that blend plans are asked for their blend as one plan. That costs each a little, so
    later rounds gather the blending in fewer sites. Other sites are asked for what would make a
    nearby choice exact. Nothing in `asked` is asked again.

    A blend may be beyond a site. The next round then asks others to make up for it. After that the
    firm limits are shared out as in the incumbent, and last the request gives way to them.
    """
    asked = set() if asked is None else asked
    sites, idle, misses = search.matrix.sites, 0, 0
    loss_eur, missed = 0.0, None
    while idle < PATIENCE and misses <= 3 and not search.proven and not search.is_polished:
        *before, before_eur = search.incumbent.rank
        solution = fewer_blends(search, loss_eur) if misses < 2 else search.solution
        blend = _blend(search, solution) if misses < 2 else _blend_within_incumbent(search)
        make = _firm_first_signal if search.infeasible or misses == 3 else _exact_signal
        trials = _trials(search, blend, missed if misses == 1 else None, asked, make)
        if not trials and not misses:
            return
        fits = False
        if trials:
            allowed = (item for trial in trials for item in trial.allowances_kwh.items())
            yield Round("polish", {sites[i]: make(search, i, kwh) for i, kwh in allowed})
        for trial in trials:
            plans = trial.completed(search)
            incumbent = search.adopt(plans)
            is_fit = incumbent.rank[:2] <= (0.0, search.infeasible)
            fits |= is_fit and (trial is blend or bool(misses))
            if trial is blend:
                extra_eur = max(incumbent.cost_eur - solution.cost_eur, 0.0)
                loss_eur = extra_eur / len(blend.allowances_kwh)
                missed = None if is_fit else plans
        search.improve_incumbent(thorough=True)
        misses = 0 if fits or missed is None else misses + 1
        if misses > 1 and search.integrality_loss_eur <= _WORTH_RETRYING * search.allowed_eur:
            return
        missed = missed if misses else None
        *after, after_eur = search.incumbent.rank
        improved = (after, after_eur + 0.1 * search.allowed_eur) < (before, before_eur)
        idle = 0 if improved else idle + (not misses)


def trim(search: Search) -> Iterator[Round]:
    """Hand back what the incumbent delivers above the order, unless that would cost more."""
    matrix, idle = search.matrix, 0
    while idle < PATIENCE and search.incumbent.surplus_kwh.any():
        incumbent, surplus_kwh = search.incumbent, search.incumbent.surplus_kwh
        nudge_eur_kwh = matrix.by_period(
            np.where(surplus_kwh, -NUDGE * search.typical_eur_kwh, 0.0)
        )
        allowances = _remainders(search, incumbent.choice, incumbent.spare_kwh)
        signals = {
            matrix.sites[site]: replace(
                _exact_signal(search, site, allowance_kwh),
                lambda_eur_kwh=nudge_eur_kwh[site],
                tolerance_eur=1e-6 * search.typical_eur_kwh,
            )
            for site, allowance_kwh in islice(allowances, SITES * 4**idle)
        }
        if not signals:
            return
        yield Round("polish", signals)
        idle = idle + 1 if np.array_equal(search.incumbent.surplus_kwh, surplus_kwh) else 0


def _exact_signal(search: Search, site: int, allowance_kwh: Array) -> Signal:
    """Ask for the site's cheapest plan within its allowance."""
    periods = search.matrix.periods
    plain = Signal.none(periods, search.tolerance_eur, node_limit(periods))
    return limiting_signal(search, site, allowance_kwh, plain)


def _firm_first_signal(search: Search, site: int, allowance_kwh: Array) -> Signal:
    """The firm limits first. Of what is requested, as much as the site then can, and no more.

    At the edge of what it can do, a site cannot quite follow a blend, and must be told what gives.
    """
    matrix = search.matrix
    is_soft = matrix.relief.any(axis=1)
    firm = _exact_signal(search, site, np.where(is_soft, np.inf, allowance_kwh))
    down_kwh, up_kwh = net_range_kwh(matrix, site, np.where(is_soft, allowance_kwh, np.inf))
    reward_eur_kwh = search.solution.prices_eur_kwh.clip(min=0.1 * search.penalty.eur_kwh) * is_soft
    least_kwh, most_kwh = firm.min_net_kwh, firm.max_net_kwh
    return replace(
        firm,
        tolerance_eur=max(firm.tolerance_eur, 0.1 * search.allowed_eur / len(matrix.sites)),
        lambda_eur_kwh=matrix.by_period(reward_eur_kwh)[site],
        min_net_kwh=np.where(np.isfinite(up_kwh), up_kwh.clip(least_kwh, most_kwh), least_kwh),
        max_net_kwh=np.where(np.isfinite(down_kwh), down_kwh.clip(least_kwh, most_kwh), most_kwh),
    )


def _blend_within_incumbent(search: Search) -> _Trial:
    """Allow each site its blend's delivery, and its incumbent plan's use of the firm limits."""
    matrix, solution, incumbent = search.matrix, search.solution, search.incumbent
    held_kwh, is_soft = incumbent.columns.usage_kwh[incumbent.choice], matrix.relief.any(axis=1)
    blended_kwh = matrix.usage_kwh(solution.net_kwh)
    sites = np.flatnonzero((np.abs(blended_kwh - held_kwh)[:, is_soft] > MARGIN_KWH).any(axis=1))
    spare_kwh = matrix.shares_kwh(incumbent.spare_kwh.clip(min=0), sites)
    allowances_kwh = np.where(is_soft, blended_kwh - MARGIN_KWH, held_kwh + spare_kwh / 2)
    return _Trial(incumbent.plans, {int(s): allowances_kwh[s] for s in sites})


def _trials(
    search: Search,
    blend: _Trial,
    missed: Mapping[str, Plan] | None,
    asked: set[_Key],
    make: _SignalMaker,
) -> list[_Trial]:
    """The trials of the next round: one for a site, and none that is in `asked` already.

    `missed` is a choice that came near the limits without meeting them.
    """
    columns, trials, busy = search.solution.columns, [], set[int]()

    def take(trial: _Trial) -> bool:
        keys = {(site, kwh.round(6).tobytes(), make) for site, kwh in trial.allowances_kwh.items()}
        if is_new := not keys <= asked and busy.isdisjoint(trial.allowances_kwh):
            asked.update(keys)
            busy.update(trial.allowances_kwh)
            trials.append(trial)
        return is_new

    starts = [] if missed is None else [(columns.choice(missed), SITES)]
    if missed is None:
        take(blend)
    if not search.has_many_prices or not (trials or starts or search.acceptable):
        starts += [(choice, 2) for choice in _starting_points(search)]
    elif search.infeasible and search.acceptable and not starts:  # others take up what blends leave
        starts.append((search.incumbent.choice, SITES))
    most = len(trials) + SITES
    for choice, count in starts:
        if len(trials) >= most or len(busy) == len(search.matrix.sites):
            break
        spare_kwh = search.solution.room_kwh - columns.usage_kwh[choice].sum(axis=0)
        plans, until = columns.chosen(choice), min(len(trials) + count, most)
        for site, allowance_kwh in islice(_remainders(search, choice, spare_kwh), 2 * SITES):
            if len(trials) < until:
                take(_Trial(plans, {site: allowance_kwh}))
    return trials


def _blend(search: Search, solution: MasterSolution) -> _Trial:
    """Ask each fractional site for its blend as one plan; together they meet the problem."""
    sites, columns, allowances_kwh = solution.fractional, solution.columns, {}
    spare_kwh = search.matrix.shares_kwh(solution.room_kwh - solution.usage_kwh, sites)
    wanted_kwh = search.matrix.usage_kwh(solution.net_kwh) + spare_kwh - MARGIN_KWH
    for site in sites.tolist():
        least_kwh = columns.usage_kwh[columns.site == site].min(axis=0)
        allowances_kwh[site] = np.maximum(wanted_kwh[site], least_kwh)
    return _Trial(columns.chosen(solution.rounded), allowances_kwh)


def _starting_points(search: Search) -> Iterator[Indices]:
    """Choices that one site might complete: the incumbent, the rounded LP, their neighbours."""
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


def _remainders(search: Search, choice: Indices, spare_kwh: Array) -> Iterator[Allowance]:
    """For each site, the usage with which it alone takes up the spare room or makes up the lack.

    First come the sites with a plan that leads the right way at little reduced cost.
    """
    columns, prices_eur_kwh = search.solution.columns, search.solution.prices_eur_kwh
    weights = prices_eur_kwh + (prices_eur_kwh.mean() + 1e-9) * (search.matrix.room_kwh < 0)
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


def fewer_blends(search: Search, loss_eur: float) -> MasterSolution:
    """Dive in the master for a solution that is cheaper once each blending site costs `loss_eur`.

    A site that turns a blend into one plan runs its inverter in more periods, and pays the fixed
    loss in each. That costs about as much for a blend of two plans as for one of ten.
    """
    solution, matrix, master = search.solution, search.matrix, RestrictedMaster(search.matrix)
    if loss_eur * len(solution.fractional) <= 0.2 * search.allowed_eur:
        return solution

    def value_eur(solution: MasterSolution) -> float:
        return solution.cost_eur + solution.penalty_eur + loss_eur * len(solution.fractional)

    blending = {matrix.sites[site] for site in solution.fractional}
    whole = solution.columns.chosen(solution.rounded)
    held = {site: plan for site, plan in whole.items() if site not in blending}
    while len(solution.fractional):
        weights = solution.weights * np.isin(solution.columns.site, solution.fractional)
        tries = []
        for column in np.argsort(-weights, kind="stable")[: min(TRIES, np.count_nonzero(weights))]:
            site = matrix.sites[solution.columns.site[column]]
            more = held | {site: solution.columns.plans[column]}
            columns = Columns(matrix, search.pool, more)
            tries.append((master.solve(columns, solution.slack, search.typical_eur_kwh), more))
        best, more = min(tries, key=lambda each: value_eur(each[0]))
        if value_eur(best) >= value_eur(solution) or (search.met and best.excess_kwh.any()):
            break
        solution, held = best, more
    return solution
