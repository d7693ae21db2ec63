"""The default algorithm, `admm`: Dantzig–Wolfe column generation, opened by ADMM steps.

The sites are the pricing problems, their plans the columns, and the aggregator the master.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.algorithms.polish import polish, trim
from flexmarket.coordination.algorithms.run import Run
from flexmarket.coordination.algorithms.signals import estimate, opening_step, probe, settling_step
from flexmarket.coordination.master.bound import DualBound
from flexmarket.coordination.master.restricted import RestrictedMaster
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Round

NEAR = 0.25
"""Prices are near enough once others could gain only this share of the target gap."""
STALLED = 12
"""Estimates in a row that may fail to bring the prices much nearer."""
REPEATS = 2
"""How often the same prices are sent as an estimate."""
LONG_GAP = 0.025
"""Over a long horizon, a proven gap that is not worth the time of another probe."""
NODES, LONG_NODES = (400, 400, 400, 400, 1600, 1600), (100, 300)
"""The nodes that a site may spend on each probe in turn; the second over a long horizon."""
PROGRESS = 0.75
"""Another probe is worth its time only if the gap has shrunk to this share since the last."""
STEPS = 2
"""Settling steps tried when the prices are known but no whole plans are near the LP solution."""
FIRST_STEP = 0.3
"""The first step, as a share of the first price."""
LEAST_PROMISE = 0.1
"""The step grows until it promises this share of all that the kept plans say could be gained."""
GROWTH = 4.0
"""The most that one round raises the highest price by, as a factor."""
LOOSE_GAP, MARKUPS = 0.05, (3, 10, 30)
"""A scarce offer whose cost is not proven within this share is bounded again, at prices of so many
times its mean cost."""
DIGITS = 7
"""Prices are rounded to about so many digits, which keeps the signals short."""


def admm(run: Run) -> Iterator[Round]:
    """All rounds for one problem; `max_rounds` counts every one of them."""
    return islice(_rounds(run), run.max_rounds)


def rounds_kept_back(max_rounds: int) -> int:
    """How many of the rounds are left for making the result exact."""
    return min((max_rounds + 1) // 4, 4)


def _rounds(run: Run) -> Iterator[Round]:
    """The search, then the rounds that make its result exact, for which some are kept back.

    If a site leaves or returns during the latter, the search runs again.
    """
    search, kept_back = run.search, rounds_kept_back(run.max_rounds)
    last_round = search.pool.rounds + run.max_rounds - kept_back
    while not search.closing:
        rounds = _ColumnGeneration(run).rounds()
        yield from run.within_limits(rounds, max(last_round - search.pool.rounds, 0))
        search.assume_infeasible()
        run.rounds_left = 1
        if search.pool.rounds >= last_round or run.cut_short or not search.acceptable:
            search.improve_incumbent()
            yield from islice(polish(search), (kept_back + 1) // 2)
        search.closing = True
        yield from trim(search)
        yield from _bound_partial_offer(run)


def _bound_partial_offer(run: Run) -> Iterator[Round]:
    """Send the prices of a scarce offer once more, scaled down to near the cost of a kWh.

    At the full prices, each Wh that a relaxation could add takes cents off the bound on the cost.
    """
    search, matrix = run.search, run.search.matrix
    if not search.infeasible or run.is_replan:
        return
    prices_eur_kwh = search.best_probe(search.solution).prices_eur_kwh
    delivered_kwh = (-search.incumbent.room_kwh).clip(min=0) * (matrix.room_kwh < 0)
    worth_eur, cost_eur = float(prices_eur_kwh @ delivered_kwh), search.incumbent.cost_eur
    for markup in MARKUPS:
        open_eur = cost_eur - (search.bound_eur or 0.0)
        is_loose = open_eur > max(LOOSE_GAP * cost_eur, search.settings.gap_eur)
        has_time = search.closing and run.left_s > 0 and not run.is_interrupted()
        if not (is_loose and has_time and 0 < markup * cost_eur < worth_eur):
            return
        yield estimate(search, _rounded(prices_eur_kwh * markup * cost_eur / worth_eur))


class _ColumnGeneration:
    """Chooses each round by what keeps the gap open: the duals, the columns or the bound."""

    def __init__(self, run: Run) -> None:
        self._run, self._search = run, run.search
        self._prices = PriceSearch(run.search)
        long_nodes = () if run.is_replan else LONG_NODES
        self._nodes = list(long_nodes if run.search.is_long else NODES)
        self._steps_left = 0 if run.search.is_long or run.is_replan else STEPS
        self._has_stalled, self._gap_at_probe_eur = False, np.inf
        self._polished: set[Any] = set()
        self._estimated: Counter[bytes] = Counter()
        self._probed: set[tuple[bytes, int, bytes]] = set()

    def rounds(self) -> Iterator[Round]:
        """Yield rounds until the target gap is proven, or more are not worth their time."""
        search = self._search
        # ADMM steps give the master its first columns.
        yield from (opening_step(search, whole) for whole in (False, True) if search.is_undecided)
        while not search.proven:
            # Price the sites' relaxations until the duals settle; each reply is a new column.
            yield from self._estimates()
            # If no blend meets the limits yet, the sites' MILPs find more or prove scarcity.
            if search.is_undecided:
                if not (yield from self._probe()):
                    search.assume_infeasible()
                continue
            # Tighten the Lagrangian bound, and turn the blends into one plan for each site.
            if self._is_loose():
                yield from self._probe()
            yield from self._polish()
            if self._is_done():
                return
            # The gap is still open: try better prices, then a tighter bound, then an ADMM step.
            if self._open_share > NEAR and self._nodes and not self._has_stalled:
                continue
            if (yield from self._probe()):
                yield from self._polish()
            elif not (yield from self._settle()):
                return

    @property
    def _best(self) -> DualBound:
        return self._search.best_probe(self._search.solution)

    @property
    def _open_share(self) -> float:
        """What other prices could gain, as a share of the target gap."""
        search = self._search
        return search.solution.open_eur(self._best.prices_eur_kwh) / max(search.allowed_eur, 1e-300)

    @property
    def _target_eur(self) -> float:
        """The proven gap at which the search stops."""
        search = self._search
        return search.allowed_eur * (LONG_GAP / search.settings.gap if search.is_long else 1.0)

    def _is_done(self) -> bool:
        """Whether the proof is good enough, and the plans as good as the prices can make them."""
        search = self._search
        is_settled = self._open_share <= 2 * NEAR
        return search.proven or (is_settled and search.gap_eur <= self._target_eur)

    def _settle(self) -> Generator[Round, None, bool]:
        """Send an ADMM step at the best prices, if it could help. Return whether one was sent."""
        search, prices_eur_kwh = self._search, self._best.prices_eur_kwh
        is_stuck = search.met and not search.is_polished and not search.has_many_prices
        if not (self._steps_left and is_stuck and prices_eur_kwh.any()):
            return False
        self._steps_left -= 1
        yield settling_step(search, prices_eur_kwh, NODES[0])
        return True

    def _estimates(self) -> Iterator[Round]:
        """Cheap rounds, until the prices are near their best or stop coming nearer."""
        search, open_eur = self._search, list[float]()
        self._has_stalled = False
        while not search.proven and (share := self._open_share) > NEAR:
            prices_eur_kwh = self._prices.next_prices(self._best.prices_eur_kwh)
            self._estimated[prices_eur_kwh.tobytes()] += 1
            if search.met or search.infeasible:
                open_eur.append(share * search.allowed_eur)
            earlier_eur = min(open_eur[:-STALLED], default=math.inf)
            is_flat = min(open_eur[-STALLED:], default=0.0) > 0.8 * earlier_eur
            if is_flat or self._estimated[prices_eur_kwh.tobytes()] > REPEATS:
                self._has_stalled = True
                return
            self._run.rounds_left = 3 + min(math.ceil(math.log2(share / NEAR)), 12)
            yield estimate(search, prices_eur_kwh)

    def _polish(self) -> Iterator[Round]:
        self._run.rounds_left = 2
        self._search.improve_incumbent()
        return polish(self._search, self._polished)

    def _loose_eur(self, dual: DualBound) -> Array:
        """For each site, how far its best plan at these prices may be from its optimum."""
        values_eur = self._search.solution.columns.site_values_eur(dual.prices_eur_kwh)
        return np.maximum(values_eur - dual.site_bounds_eur, 0.0)

    def _is_loose(self) -> bool:
        """Whether no plans could be proven good enough without a probe."""
        search = self._search
        return search.gap_eur > self._target_eur < float(self._loose_eur(self._best).sum())

    def _probe(self) -> Generator[Round, None, bool]:
        """Have the sites whose bounds are too loose solve their MILPs at the best prices.

        Return False if the probes are used up or no longer pay, or the bounds are tight enough.
        """
        search, dual = self._search, self._best
        loose_eur, prices_eur_kwh = self._loose_eur(dual), dual.prices_eur_kwh
        taken_eur = search.solution.open_eur(prices_eur_kwh)
        above_eur = search.integrality_loss_eur
        spare_eur = self._target_eur - taken_eur - min(above_eur, self._target_eur / 3)
        if PROGRESS * self._gap_at_probe_eur < search.gap_eur < np.inf:
            self._nodes.clear()
        if not self._nodes or loose_eur.sum() <= max(0.1 * self._target_eur, spare_eur / 2):
            return False
        tolerance_eur = _water_level(loose_eur, max(spare_eur / 2, 0.1 * self._target_eur))
        sites, nodes = np.flatnonzero(loose_eur > tolerance_eur), self._nodes.pop(0)
        while (key := (prices_eur_kwh.tobytes(), nodes, sites.tobytes())) in self._probed:
            if not self._nodes:
                return False
            nodes = self._nodes.pop(0)
        self._probed.add(key)
        self._gap_at_probe_eur = search.gap_eur
        self._run.rounds_left = 3
        yield probe(search, prices_eur_kwh, sites.tolist(), tolerance_eur, nodes)
        return True


def _water_level(values: Array, total: float) -> float:
    """The cap under which the values add up to the total, which must be less than their sum."""
    ordered = np.sort(values.clip(max=total))
    capped = np.cumsum(ordered) + ordered * np.arange(len(ordered))[::-1]
    return float(np.interp(total, np.append(0.0, capped), np.append(0.0, ordered)))


class PriceSearch:
    """Proposes prices near the best so far, in steps that grow while they keep their promise.

    The master's own prices promise the most, but swing from one extreme to another while few plans
    are known.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._master = RestrictedMaster(search.matrix)
        self._step, self._was_infeasible = FIRST_STEP, False
        #: The last centre, the prices proposed from it, and what they promised to gain.
        self._last: tuple[Array, Array, float] | None = None

    def next_prices(self, centre_eur_kwh: Array) -> Array:
        """The prices for the next round, given the best so far."""
        search, solution = self._search, self._search.solution
        needed = search.matrix.room_kwh < 0
        if search.is_undecided and centre_eur_kwh.max() < search.penalty_price_eur_kwh / 10:
            prices_eur_kwh = self._upwards(centre_eur_kwh)
        elif search.infeasible and not self._was_infeasible:
            prices_eur_kwh, self._was_infeasible, self._last = solution.prices_eur_kwh, True, None
        elif np.count_nonzero(needed + solution.prices_eur_kwh) == 1:
            # With one limit, the master's price converges as in Newton's method.
            highest_eur_kwh = GROWTH * max(centre_eur_kwh.max(), search.typical_eur_kwh)
            prices_eur_kwh = solution.prices_eur_kwh.clip(
                max=highest_eur_kwh if search.met else np.inf
            )
        elif self._last is None and not centre_eur_kwh.any() and solution.cost_eur > 0:
            prices_eur_kwh = needed * solution.cost_eur / -search.matrix.room_kwh[needed].sum()
            self._last = prices_eur_kwh, prices_eur_kwh, 0.0
        else:
            prices_eur_kwh = self._proximal(centre_eur_kwh)
        return prices_eur_kwh if search.infeasible else _rounded(prices_eur_kwh)

    def _upwards(self, centre_eur_kwh: Array) -> Array:
        """The master's duals under a cap that rises each round, while it is not yet feasible."""
        search, solution = self._search, self._search.solution
        level_eur_kwh = max(centre_eur_kwh.max(), search.typical_eur_kwh)
        if np.count_nonzero(search.matrix.room_kwh < 0) == 1:
            return solution.prices_eur_kwh.clip(max=2 * search.penalty_price_eur_kwh)
        return self._solved(centre_eur_kwh, GROWTH * level_eur_kwh).clip(
            max=search.penalty_price_eur_kwh
        )

    def _proximal(self, centre_eur_kwh: Array) -> Array:
        """Take a proximal step from the centre, adapting its length to what the last one gained."""
        solution, level_eur_kwh = (
            self._search.solution,
            centre_eur_kwh.max() or self._search.typical_eur_kwh,
        )
        if self._last is not None and (promised_eur := self._last[2]) > 0:
            before, after = (solution.dual_value_eur(prices) for prices in self._last[:2])
            kept = (after - before) / promised_eur
            self._step *= 1.5 if kept > 0.5 else 1.0 if kept > 0 else 0.85 if kept > -1 else 0.5
        at_centre_eur, open_eur = (
            solution.dual_value_eur(centre_eur_kwh),
            solution.open_eur(centre_eur_kwh),
        )
        while True:
            prices_eur_kwh = self._solved(centre_eur_kwh, self._step * level_eur_kwh)
            promised_eur = solution.dual_value_eur(prices_eur_kwh) - at_centre_eur
            is_far = np.abs(prices_eur_kwh - centre_eur_kwh).max() >= level_eur_kwh
            if promised_eur >= LEAST_PROMISE * open_eur or is_far or self._step > 1e4:
                self._last = centre_eur_kwh, prices_eur_kwh, promised_eur
                return prices_eur_kwh
            self._step *= 3

    def _solved(self, centre_eur_kwh: Array, step_eur_kwh: float) -> Array:
        """The master's duals, with a proximal term that keeps them near the centre."""
        search, solution = self._search, self._search.solution
        typical_kwh = max(-search.matrix.room_kwh.min(), 1e-3)
        typical_kwh = min(typical_kwh, max(np.abs(solution.usage_kwh).max(), 1e-3))
        slack = solution.slack.proximal(centre_eur_kwh, step_eur_kwh, typical_kwh)
        return self._master.solve(solution.columns, slack, search.typical_eur_kwh).prices_eur_kwh


def _rounded(prices_eur_kwh: Array) -> Array:
    if not prices_eur_kwh.any():
        return prices_eur_kwh
    return prices_eur_kwh.round(DIGITS - int(np.ceil(np.log10(prices_eur_kwh.max()))))
