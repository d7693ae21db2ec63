"""The default algorithm, `admm`: Dantzig–Wolfe column generation that starts with ADMM steps.

The sites solve the pricing problems, their plans are the columns, and the aggregator solves the
master problem.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.polish import polish, trim
from flexmarket.coordination.algorithms.signals import estimate, opening_step, probe, settling_step
from flexmarket.coordination.algorithms.stopping import CUT_SHORT, NODES, PROGRESS, Rounds, Run
from flexmarket.coordination.master.bound import DualBound
from flexmarket.coordination.master.restricted import RestrictedMaster
from flexmarket.coordination.master.search import Phase, Search
from flexmarket.coordination.problem.pool import Round

DUAL_GAP_SHARE = 0.25
"""Prices count as converged once better prices could raise the Lagrangian value by at most this
share of the target gap."""
STALL_ROUNDS = 12
"""The price search has stalled if this many estimates in a row cut the dual gap by under 20 %."""
REPEATS = 2
"""The most times that the same prices are sent as an estimate."""
SETTLING_STEPS = 2
"""The most ADMM steps sent after the prices have converged, to reduce the integrality loss."""
FIRST_STEP = 0.3
"""The first step length of the proximal price search, as a share of the highest price."""
LEAST_GAIN = 0.1
"""A price step is lengthened until its predicted gain is this share of the dual gap."""
GROWTH = 4.0
"""The largest factor by which one round raises the highest price."""
LOOSE_GAP, MARKUPS = 0.05, (3, 10, 30)
"""If the relative gap on a partial offer's cost exceeds `LOOSE_GAP`, estimates are sent at each
of these multiples of the offer's mean cost per kWh."""
DIGITS = 7
"""Significant digits to which prices are rounded, to keep the messages short."""


def admm(run: Run) -> Rounds:
    """Yield the column generation rounds and the closing rounds, at most `max_rounds` in all.

    Up to four rounds are reserved for closing. If a site leaves or returns during the closing
    rounds, column generation starts again.
    """
    search, pool = run.search, run.search.pool
    end, reserved = pool.rounds + run.max_rounds, min((run.max_rounds + 1) // 4, 4)
    while True:
        rounds = _ColumnGeneration(run).rounds()
        reason = yield from run.within_limits(rounds, end - reserved - pool.rounds)
        closing = _closing_rounds(run, reason in ("round limit", *CUT_SHORT), (reserved + 1) // 2)
        yield from islice(closing, end - pool.rounds)
        if search.phase is Phase.CLOSING or pool.rounds >= end:
            return reason


def _closing_rounds(run: Run, stopped_early: bool, polish_rounds: int) -> Iterator[Round]:
    """Yield the rounds that make the incumbent feasible and remove its over-delivery.

    Args:
        run: The run to finish.
        stopped_early: Whether a round limit, time limit or interrupt ended column generation.
        polish_rounds: The most polish rounds, sent after an early stop or to reach feasibility.
    """
    search, run.rounds_left = run.search, 1
    search.assume_infeasible()
    if stopped_early or not search.is_acceptable:
        search.improve_incumbent()
        yield from islice(polish(search), polish_rounds)
    search.begin_closing()
    yield from trim(search)
    if search.master.is_infeasible and not run.is_replan:
        yield from _bound_partial_offer(run)


def _bound_partial_offer(run: Run) -> Iterator[Round]:
    """Yield estimates at scaled-down prices to tighten the bound on a partial offer's cost.

    An infeasible request drives the prices to the cap. There each Wh that a site's relaxation
    delivers beyond its MILP lowers the bound by cents.
    """
    search = run.search
    prices_eur_kwh = search.best_probe(search.solution).prices_eur_kwh
    delivered_kwh = (-search.incumbent.room_kwh).clip(min=0) * search.matrix.is_requested
    worth_eur, cost_eur = float(prices_eur_kwh @ delivered_kwh), search.incumbent.cost_eur
    for markup in MARKUPS:
        gap_eur = cost_eur - (search.bound_eur or 0.0)
        is_loose = gap_eur > max(LOOSE_GAP * cost_eur, search.settings.gap_eur)
        may_go_on = search.phase is Phase.CLOSING and not run.cut_short_by()
        if not (is_loose and may_go_on and 0 < markup * cost_eur < worth_eur):
            return
        yield estimate(search, _rounded(prices_eur_kwh * markup * cost_eur / worth_eur))


class _ColumnGeneration:
    """Chooses each round to reduce one part of the gap: prices, site bounds or integrality loss."""

    def __init__(self, run: Run) -> None:
        self._run, self._search, self._prices = run, run.search, PriceSearch(run.search)
        self._nodes, self._gap_at_probe_eur = list(run.probe_nodes), np.inf
        self._steps_left = 0 if run.is_long or run.is_replan else SETTLING_STEPS
        self._polished: set[Any] = set()
        self._estimated: Counter[bytes] = Counter()
        self._probed: set[tuple[bytes, int, bytes]] = set()

    def rounds(self) -> Rounds:
        """Yield rounds until the gap is proven or further rounds are unlikely to reduce it."""
        run, search = self._run, self._search
        # ADMM steps give the master problem its first columns.
        yield from (opening_step(search, whole) for whole in (False, True) if search.is_undecided)
        while not search.is_proven:
            # Price the sites' LP relaxations until the duals converge. Each reply is a new column.
            has_stalled = yield from self._estimates()
            # If the master problem is still infeasible, the sites' MILPs decide feasibility.
            if search.is_undecided:
                if not (yield from self._probe()):
                    search.assume_infeasible()
                continue
            # Probe first if the sites' bounds are too loose for any plans to be proven optimal.
            if search.gap_eur > run.stopping_gap_eur < self._site_gaps_eur(self._best).sum():
                yield from self._probe()
            yield from self._polish()
            if search.is_proven or run.has_good_plans:
                return "gap proven" if search.is_proven else "good plan"
            dual_share = self._dual_gap_share
            if dual_share <= 2 * DUAL_GAP_SHARE and search.gap_eur <= run.stopping_gap_eur:
                return "long horizon"
            # The gap is still open: try better prices, then tighter site bounds, then an ADMM step.
            if dual_share > DUAL_GAP_SHARE and self._nodes and not has_stalled:
                continue
            if (yield from self._probe()):
                yield from self._polish()
            elif not (yield from self._settle()):
                return "bound stalled"
        return "gap proven"

    @property
    def _best(self) -> DualBound:
        """The probe with the highest Lagrangian value so far."""
        return self._search.best_probe(self._search.solution)

    @property
    def _dual_gap_share(self) -> float:
        """The most that better prices could add to the Lagrangian value, over the target gap."""
        dual_gap_eur = self._search.solution.dual_gap_eur(self._best.prices_eur_kwh)
        return dual_gap_eur / max(self._search.tolerances.gap_eur, 1e-300)

    def _settle(self) -> Generator[Round, None, bool]:
        """Yield an ADMM step if it may reduce the integrality loss. Return whether one was sent."""
        search, solution = self._search, self._search.solution
        may_help = solution.is_feasible and not search.is_polished and not solution.has_many_prices
        if not (self._steps_left and may_help and self._best.prices_eur_kwh.any()):
            return False
        self._steps_left -= 1
        yield settling_step(search, self._best.prices_eur_kwh, NODES[0])
        return True

    def _estimates(self) -> Generator[Round, None, bool]:
        """Yield estimates until the prices converge or stall. Return whether they stalled."""
        search, gaps_eur = self._search, list[float]()
        while not search.is_proven and (share := self._dual_gap_share) > DUAL_GAP_SHARE:
            prices_eur_kwh = self._prices.next_prices(self._best.prices_eur_kwh)
            self._estimated[prices_eur_kwh.tobytes()] += 1
            if not search.is_undecided:
                gaps_eur.append(share * search.tolerances.gap_eur)
            earlier_eur = min(gaps_eur[:-STALL_ROUNDS], default=math.inf)
            is_flat = min(gaps_eur[-STALL_ROUNDS:], default=0.0) > 0.8 * earlier_eur
            if is_flat or self._estimated[prices_eur_kwh.tobytes()] > REPEATS:
                return True
            self._run.rounds_left = 3 + min(math.ceil(math.log2(share / DUAL_GAP_SHARE)), 12)
            yield estimate(search, prices_eur_kwh)
        return False

    def _polish(self) -> Iterator[Round]:
        """Improve the incumbent from the known plans, then return the rounds that ask for more."""
        self._run.rounds_left = 2
        self._search.improve_incumbent()
        return polish(self._search, self._polished)

    def _site_gaps_eur(self, dual: DualBound) -> Array:
        """Return each site's best known value at the probe's prices, minus its stated bound.

        The gaps only select the sites to probe, so an overstated bound counts as a zero gap here.
        `DualBound.checked_eur` keeps such a bound out of the proof.
        """
        values_eur = self._search.solution.columns.site_values_eur(dual.prices_eur_kwh)
        return np.maximum(values_eur - dual.site_bounds_eur, 0.0)

    def _probe(self) -> Generator[Round, None, bool]:
        """Ask the sites with the loosest bounds to solve their MILPs at the best prices.

        Returns:
            Whether a probe was sent. None is sent if the bounds are tight enough, the probes are
            used up, or the last probe reduced the gap too little.
        """
        search, dual, target_eur = self._search, self._best, self._run.stopping_gap_eur
        gaps_eur, prices_eur_kwh = self._site_gaps_eur(dual), dual.prices_eur_kwh
        spare_eur = target_eur - search.solution.dual_gap_eur(prices_eur_kwh)
        spare_eur -= min(search.integrality_loss_eur, target_eur / 3)
        allowed_eur = max(spare_eur / 2, 0.1 * target_eur)
        if PROGRESS * self._gap_at_probe_eur < search.gap_eur < np.inf:
            self._nodes.clear()
        if not self._nodes or gaps_eur.sum() <= allowed_eur:
            return False
        tolerance_eur = _water_level(gaps_eur, allowed_eur)
        sites = np.flatnonzero(gaps_eur > tolerance_eur)
        while self._nodes:
            nodes = self._nodes.pop(0)
            if (key := (prices_eur_kwh.tobytes(), nodes, sites.tobytes())) not in self._probed:
                self._probed.add(key)
                self._gap_at_probe_eur, self._run.rounds_left = search.gap_eur, 3
                yield probe(search, prices_eur_kwh, sites.tolist(), tolerance_eur, nodes)
                return True
        return False


def _water_level(values: Array, total: float) -> float:
    """Return the cap c with `Σ min(value, c) = total`. The total must be below `Σ value`."""
    ordered = np.sort(values.clip(max=total))
    capped = np.cumsum(ordered) + ordered * np.arange(len(ordered))[::-1]
    return float(np.interp(total, np.append(0.0, capped), np.append(0.0, ordered)))


class PriceSearch:
    """Proposes the prices of each estimate by a proximal bundle method.

    The master problem's duals oscillate while few plans are known. A proximal term therefore keeps
    the new prices near the stability centre, which is the best price vector so far.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._master = search, RestrictedMaster(search.matrix)
        self._step, self._was_infeasible = FIRST_STEP, False
        self._last: tuple[Array, Array, float] | None = None
        """The last stability centre, the prices proposed from it, and their predicted gain."""

    def next_prices(self, centre_eur_kwh: Array) -> Array:
        """Return the prices for the next estimate, given the stability centre."""
        search, solution, master = self._search, self._search.solution, self._search.master
        requested, duals_eur_kwh = search.matrix.is_requested, solution.prices_eur_kwh
        cap_eur_kwh = master.penalty_price_eur_kwh
        highest_eur_kwh = GROWTH * max(centre_eur_kwh.max(), master.typical_eur_kwh)
        if search.is_undecided and centre_eur_kwh.max() < cap_eur_kwh / 10:
            # Raise the prices towards the cap until the replies meet the request.
            if np.count_nonzero(requested) == 1:
                return _rounded(duals_eur_kwh.clip(max=2 * cap_eur_kwh))
            prices_eur_kwh = self._duals(centre_eur_kwh, highest_eur_kwh).clip(max=cap_eur_kwh)
        elif master.is_infeasible and not self._was_infeasible:
            prices_eur_kwh, self._was_infeasible, self._last = duals_eur_kwh, True, None
        elif np.count_nonzero(requested + duals_eur_kwh) == 1:
            # With one limit, the master problem's dual converges as in Newton's method.
            most_eur_kwh = highest_eur_kwh if solution.is_feasible else np.inf
            prices_eur_kwh = duals_eur_kwh.clip(max=most_eur_kwh)
        elif self._last is None and not centre_eur_kwh.any() and solution.cost_eur > 0:
            # Start at the mean cost of a requested kWh.
            requested_kwh = search.matrix.request_kwh[requested].sum()
            prices_eur_kwh = requested * solution.cost_eur / requested_kwh
            self._last = prices_eur_kwh, prices_eur_kwh, 0.0
        else:
            prices_eur_kwh = self._proximal_step(centre_eur_kwh)
        return prices_eur_kwh if master.is_infeasible else _rounded(prices_eur_kwh)

    def _proximal_step(self, centre_eur_kwh: Array) -> Array:
        """Step from the centre, scaling the step by the last one's actual over predicted gain."""
        solution = self._search.solution
        level_eur_kwh = centre_eur_kwh.max() or self._search.master.typical_eur_kwh
        if self._last is not None and (gain_eur := self._last[2]) > 0:
            before, after = (solution.dual_value_eur(prices) for prices in self._last[:2])
            ratio = (after - before) / gain_eur
            self._step *= 1.5 if ratio > 0.5 else 1.0 if ratio > 0 else 0.85 if ratio > -1 else 0.5
        at_centre_eur = solution.dual_value_eur(centre_eur_kwh)
        least_eur = LEAST_GAIN * solution.dual_gap_eur(centre_eur_kwh)
        while True:
            prices_eur_kwh = self._duals(centre_eur_kwh, self._step * level_eur_kwh)
            gain_eur = solution.dual_value_eur(prices_eur_kwh) - at_centre_eur
            is_far = np.abs(prices_eur_kwh - centre_eur_kwh).max() >= level_eur_kwh
            if gain_eur >= least_eur or is_far or self._step > 1e4:
                self._last = centre_eur_kwh, prices_eur_kwh, gain_eur
                return prices_eur_kwh
            self._step *= 3

    def _duals(self, centre_eur_kwh: Array, step_eur_kwh: float) -> Array:
        """Return the master problem's duals under a proximal term of the given step length."""
        search, solution = self._search, self._search.solution
        scale_kwh = min(search.matrix.request_kwh.max(), np.abs(solution.usage_kwh).max())
        slack = solution.slack.proximal(centre_eur_kwh, step_eur_kwh, max(scale_kwh, 1e-3))
        unit_eur = search.master.typical_eur_kwh
        return self._master.solve(solution.columns, slack, unit_eur).prices_eur_kwh


def _rounded(prices_eur_kwh: Array) -> Array:
    """Round all prices to the decimal place that leaves the highest with `DIGITS` digits."""
    return prices_eur_kwh.round(DIGITS - int(np.ceil(np.log10(prices_eur_kwh.max() or 1.0))))
