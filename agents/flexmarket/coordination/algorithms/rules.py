"""What an update rule sees and what it sends. The paper's five and a user's own are such rules.

A rule is a generator function. It takes a `Portfolio`, yields a `Step` for each round, and
returns True if it has converged. Arrays have one entry for each limit: a requested period of a
group of sites, or one edge of a guard in one period.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flexmarket.base import Array
from flexmarket.coordination.algorithms.polish import polish, trim
from flexmarket.coordination.algorithms.run import Run
from flexmarket.coordination.algorithms.signals import TOLERANCE_EUR, opening_step, probe
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Round
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.errors import InputError
from flexmarket.plugins import blamed_on, load_plugin
from flexmarket.site.signal import Signal

CLOSING_ROUNDS = 4
"""The most rounds for each of repair, polish and trim, after an algorithm's own."""


@dataclass(frozen=True, eq=False)
class Step:
    """One round of an update rule.

    Each site minimises `cost + λ·u + ρ/2·‖u − uᵏ + r‖² + P/2·‖net − netᵏ‖²`. u is its usage of
    each limit, uᵏ that of its latest reply, and r the portfolio's excess. The squares act on the
    limits that are priced, passed or held as equalities.

    Args:
        prices_eur_kwh: λ, one finite value for each limit.
        rho: ρ, at least 0.
        proximal: P, at least 0.
        equalities: One flag for each limit, or one for all.

    The run raises `InputError` if a rule yields a step that breaks these conditions.
    """

    prices_eur_kwh: Array
    """λ. A positive price pushes the sites to keep the limit, whichever way it points."""
    rho: float = 0.0
    """ρ, in EUR/kWh²."""
    proximal: float = 0.0
    """P, in EUR/kWh²."""
    equalities: NDArray[np.bool_] | bool = False
    """The limits that the sites are pulled towards from either side."""


class Portfolio:
    """The read-only view that an update rule gets of the sites, as of their latest replies.

    A rule is a generator function that takes a `Portfolio`, yields a `Step` for each round, and
    returns True if it has converged. Whatever it raises becomes an `InputError` that names its
    file. Every array has one entry for each limit.
    """

    def __init__(self, search: Search) -> None:
        self._search = search

    @property
    def settings(self) -> AlgorithmSettings:
        """The scenario's `[algorithm]` table."""
        return self._search.settings

    @property
    def request_kwh(self) -> Array:
        """FR: how far the baseline passes each limit; zero for one that it keeps."""
        return np.maximum(-self._search.matrix.room_kwh, 0.0)

    @property
    def excess_kwh(self) -> Array:
        """r: how far the latest replies pass each limit; negative where there is room."""
        return self._search.matrix.excess_kwh(self._search.latest_plans())

    @property
    def cost_eur(self) -> float:
        """The flexibility cost of the latest replies."""
        return sum(plan.cost_eur for plan in self._search.latest_plans().values())

    @property
    def sites(self) -> NDArray[np.intp]:
        """N: how many sites each limit covers."""
        count: NDArray[np.intp] = self._search.matrix.covers.sum(axis=0)
        return count

    @property
    def sole_requests(self) -> NDArray[np.bool_]:
        """The requests that share no site with another in the same period."""
        matrix, requested = self._search.matrix, self.request_kwh > 0
        rivals = (
            (matrix.covers.T @ matrix.covers)
            & (matrix.period[:, None] == matrix.period)
            & requested
        )
        sole: NDArray[np.bool_] = requested & (rivals.sum(axis=1) == 1)
        return sole


Rule: TypeAlias = Callable[[Portfolio], Generator[Step, None, bool | None]]


def custom_rule(name: str) -> Rule:
    """The rule `file.py:function`. Its faults become InputErrors that name the file."""
    load_plugin(name)
    return partial(_checked_steps, name)


def _checked_steps(name: str, portfolio: Portfolio) -> Generator[Step, None, bool]:
    with blamed_on(name):
        steps = load_plugin(name)(portfolio)
        if not isinstance(steps, Generator):
            raise InputError(f"{name}: should be a generator that yields a Step for each round")
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                return bool(stop.value)
            yield _checked(name, step, len(portfolio.request_kwh))


def _checked(name: str, step: Any, limits: int) -> Step:
    if not isinstance(step, Step):
        raise InputError(f"{name}: should yield a Step, not {type(step).__name__}")
    prices_eur_kwh = np.array(step.prices_eur_kwh, dtype=float)
    equalities = np.array(step.equalities, dtype=bool)
    if prices_eur_kwh.shape != (limits,) or equalities.shape not in ((), (limits,)):
        raise InputError(f"{name}: a Step's arrays need one entry for each limit, here {limits}")
    if not np.isfinite(prices_eur_kwh).all():
        raise InputError(f"{name}: a Step's prices should be finite")
    if not (0 <= step.rho < np.inf and 0 <= step.proximal < np.inf):
        raise InputError(f"{name}: a Step's rho and proximal should be finite and at least 0")
    return Step(prices_eur_kwh, float(step.rho), float(step.proximal), equalities)


def run_rule(rule: Rule, run: Run) -> Iterator[Round]:
    """Yield the rule's rounds, which `max_rounds` counts, and then the closing rounds."""
    search = run.search
    search.updates_each_round, run.converged = False, False
    steps, first_round = rule(Portfolio(search)), search.pool.rounds
    while True:
        try:
            step = next(steps)
        except StopIteration as stop:
            run.converged = bool(stop.value)
            break
        done = search.pool.rounds - first_round
        if done == run.max_rounds or (done and run.must_stop()):
            break
        run.rounds_left = run.max_rounds - done
        yield round_of(search, step)
    search.updates_each_round = True
    search.update()
    yield from closing_rounds(search)


def closing_rounds(search: Search) -> Iterator[Round]:
    """Yield the rounds that make the incumbent feasible and exact: repair, polish and trim."""
    yield from islice(_repair(search), CLOSING_ROUNDS)
    search.assume_infeasible()
    yield from islice(polish(search), CLOSING_ROUNDS)
    search.closing = True
    yield from islice(trim(search), CLOSING_ROUNDS)


def _repair(search: Search) -> Iterator[Round]:
    """Yield rounds until the master is feasible, or the request is shown to be out of reach."""
    if search.is_undecided:
        yield replace(opening_step(search), kind="repair")
    while search.is_undecided:
        yield probe(
            search, search.solution.prices_eur_kwh.clip(max=2 * search.penalty_price_eur_kwh)
        )


def round_of(search: Search, step: Step) -> Round:
    """A step as signals. Prices alone make a probe, if none is negative, and so prove a bound.

    With d = net − anchor, coefficients a on a site's period and n = Σa², the squares merge:
    ρ/2·Σ(a·d + r)² + P/2·d² = (nρ + P)/2·(d + ρ·Σa·r/(nρ + P))² + a constant.
    """
    matrix, prices_eur_kwh, latest = search.matrix, step.prices_eur_kwh, search.latest_plans()
    active = [i for i, site in enumerate(matrix.sites) if search.pool.is_active(site)]
    if not step.rho and not step.proximal and (prices_eur_kwh >= 0).all():
        return probe(search, prices_eur_kwh, active)
    excess_kwh = matrix.excess_kwh(latest)
    held = (prices_eur_kwh != 0) | step.equalities
    coupled = held | (excess_kwh > 0)
    # Room to spare in an inequality may cancel its price, but never draws the sites towards it.
    least_eur_kwh = np.where(step.equalities, -np.inf, -np.maximum(prices_eur_kwh, 0.0))
    pull_eur_kwh = matrix.by_period(np.maximum(step.rho * excess_kwh, least_eur_kwh))
    squares = matrix.by_period(coupled.astype(float), power=2)
    weight_eur_kwh2 = step.rho * squares + step.proximal * (squares > 0)
    residual_kwh = pull_eur_kwh / np.where(weight_eur_kwh2 > 0, weight_eur_kwh2, np.inf)
    lambda_eur_kwh = matrix.by_period(prices_eur_kwh)
    signals = {
        matrix.sites[site]: replace(
            Signal.none(matrix.periods, TOLERANCE_EUR),
            lambda_eur_kwh=lambda_eur_kwh[site],
            weight_eur_kwh2=weight_eur_kwh2[site],
            anchor_kwh=latest[matrix.sites[site]].net_kwh,
            residual_kwh=residual_kwh[site],
        )
        for site in active
    }
    unpriced = {matrix.couplings[row]: 0.0 for row in np.flatnonzero(held)}
    return Round("step", signals, unpriced | matrix.multipliers(prices_eur_kwh), step.rho)
