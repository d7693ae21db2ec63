"""The interface for update rules, which the paper's five variants and users' algorithms share.

An update rule is a generator function. It takes a `Portfolio`, yields a `Step` for each round,
and returns True if it has converged. Arrays have one entry for each limit: a requested period of
a group of sites, or the upper or lower edge of a rebound guard in one period.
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
from flexmarket.coordination.algorithms.signals import (
    TOLERANCE_EUR,
    opening_step,
    probe,
    step_signals,
)
from flexmarket.coordination.algorithms.stopping import Rounds, Run
from flexmarket.coordination.master.search import Search
from flexmarket.coordination.problem.pool import Round
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.errors import InputError
from flexmarket.plugins import blamed_on, load_plugin

CLOSING_ROUNDS = 4
"""The most rounds for each closing stage (repair, polish and trim) after an algorithm stops."""


@dataclass(frozen=True, eq=False)
class Step:
    """The prices and penalty weights that an update rule sends to the sites in one round.

    Each site minimises `cost + λ·u + ρ/2·‖u − uᵏ + r‖² + P/2·‖net − netᵏ‖²`. u is the site's usage
    of each limit, uᵏ that of its latest reply, and r the portfolio's excess. The squares apply to
    the limits that are priced, violated or treated as equalities.

    Args:
        prices_eur_kwh: λ, one finite value for each limit.
        rho: ρ, at least 0.
        proximal: P, at least 0.
        equalities: One flag for each limit, or one for all.

    The run raises `InputError` if a rule yields a step that breaks these conditions.
    """

    prices_eur_kwh: Array
    """The price λ of each limit. A positive price pushes the sites to meet it, up or down."""
    rho: float = 0.0
    """The ADMM penalty parameter ρ, in EUR/kWh²."""
    proximal: float = 0.0
    """The weight P of the proximal term, in EUR/kWh²."""
    equalities: NDArray[np.bool_] | bool = False
    """Which limits are treated as equalities, so that slack is penalised as well as excess."""


class Portfolio:
    """A read-only view of the sites' latest replies, given to an update rule.

    An update rule is a generator function that takes a `Portfolio`, yields a `Step` for each
    round, and returns True if it has converged. An exception in a rule becomes an `InputError`
    that names the rule's file. Every array has one entry for each limit.
    """

    def __init__(self, search: Search) -> None:
        self._search = search

    @property
    def settings(self) -> AlgorithmSettings:
        """The scenario's `[algorithm]` table."""
        return self._search.settings

    @property
    def request_kwh(self) -> Array:
        """The flexibility request FR: by how much the baselines exceed each limit, or zero."""
        return self._search.matrix.request_kwh.copy()

    @property
    def excess_kwh(self) -> Array:
        """The residual r: by how much the latest replies exceed each limit; negative for slack."""
        matrix = self._search.matrix
        return matrix.excess_kwh(matrix.total_usage_kwh(self._search.latest_plans()))

    @property
    def cost_eur(self) -> float:
        """The total flexibility cost of the sites' latest replies."""
        return sum(plan.cost_eur for plan in self._search.latest_plans().values())

    @property
    def sites(self) -> NDArray[np.intp]:
        """The number N of sites that each limit includes."""
        return np.asarray(self._search.matrix.covers.sum(axis=0))

    @property
    def sole_requests(self) -> NDArray[np.bool_]:
        """Which limits are requests that share no site with another request in the same period."""
        matrix, requested = self._search.matrix, self._search.matrix.is_requested
        overlaps = (matrix.covers.T @ matrix.covers) & (matrix.period[:, None] == matrix.period)
        return np.asarray(requested & ((overlaps & requested).sum(axis=1) == 1))


Rule: TypeAlias = Callable[[Portfolio], Generator[Step, None, bool | None]]


def custom_rule(name: str) -> Rule:
    """Load a user's update rule `FILE.py:FUNCTION`, wrapped so that its steps are validated."""
    load_plugin(name)
    return partial(_checked_steps, name)


def _checked_steps(name: str, portfolio: Portfolio) -> Generator[Step, None, bool]:
    """Yield a user's rule's validated steps, raising `InputError` for any fault in the rule."""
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
    """Return `step` with its fields converted, or raise `InputError` if it is not a valid `Step`.

    Args:
        name: The rule's `FILE.py:FUNCTION`, for the error message.
        step: The value that the rule yielded.
        limits: The number of limits, which is the required length of the arrays.
    """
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


def run_rule(rule: Rule, run: Run) -> Rounds:
    """Yield the rule's steps and then the closing rounds. Return why the steps stopped."""
    reason = yield from _rule_rounds(rule(Portfolio(run.search)), run)
    yield from closing_rounds(run.search)
    return reason


def _rule_rounds(steps: Generator[Step, None, bool | None], run: Run) -> Rounds:
    """Yield up to `max_rounds` steps as rounds. The rule also sees the replies to the last one."""
    done = 0
    while True:
        try:
            step = next(steps)
        except StopIteration as stop:
            return "rule converged" if stop.value else "rule ended"
        if done == run.max_rounds:
            return "round limit"
        if done and (cause := run.cut_short_by()):
            return cause
        run.rounds_left, done = run.max_rounds - done, done + 1
        yield replace(round_of(run.search, step), updates_master=False)


def closing_rounds(search: Search) -> Iterator[Round]:
    """Yield the rounds that make the incumbent feasible, cheaper and free of over-delivery."""
    search.update()
    yield from islice(_repair(search), CLOSING_ROUNDS)
    search.assume_infeasible()
    yield from islice(polish(search), CLOSING_ROUNDS)
    search.begin_closing()
    yield from islice(trim(search), CLOSING_ROUNDS)


def _repair(search: Search) -> Iterator[Round]:
    """Yield rounds until the master problem is feasible or the request is proven infeasible."""
    if search.is_undecided:
        yield replace(opening_step(search), kind="repair")
    while search.is_undecided:
        most_eur_kwh = 2 * search.master.penalty_price_eur_kwh
        yield probe(search, search.solution.prices_eur_kwh.clip(max=most_eur_kwh))


def round_of(search: Search, step: Step) -> Round:
    """Convert an update rule's step to a round with a signal for each active site.

    A step with only non-negative prices becomes a probe, which yields a lower bound. Otherwise the
    two quadratic terms are merged. With d = net − anchor, a site's coefficients a, and n = Σa²:
    `ρ/2·Σ(a·d + r)² + P/2·d² = (nρ + P)/2·(d + ρ·Σa·r/(nρ + P))² + constant`.
    """
    matrix, prices_eur_kwh, latest = search.matrix, step.prices_eur_kwh, search.latest_plans()
    if not step.rho and not step.proximal and (prices_eur_kwh >= 0).all():
        return probe(search, prices_eur_kwh, np.flatnonzero(search.pool.active_mask(matrix.sites)))
    excess_kwh = matrix.excess_kwh(matrix.total_usage_kwh(latest))
    held = (prices_eur_kwh != 0) | step.equalities
    coupled = held | (excess_kwh > 0)
    # Slack in an inequality may cancel its price, but must not pull the sites towards the limit.
    least_eur_kwh = np.where(step.equalities, -np.inf, -np.maximum(prices_eur_kwh, 0.0))
    pull_eur_kwh = matrix.by_period(np.maximum(step.rho * excess_kwh, least_eur_kwh))
    squares = matrix.by_period(coupled.astype(float), power=2)
    weight_eur_kwh2 = step.rho * squares + step.proximal * (squares > 0)
    residual_kwh = pull_eur_kwh / np.where(weight_eur_kwh2 > 0, weight_eur_kwh2, np.inf)
    anchor_kwh = np.array([latest[site].net_kwh for site in matrix.sites])
    terms = matrix.by_period(prices_eur_kwh), weight_eur_kwh2, anchor_kwh, residual_kwh
    signals = step_signals(search, terms, np.full(matrix.covers.shape, np.inf), TOLERANCE_EUR, None)
    unpriced = {matrix.couplings[row]: 0.0 for row in np.flatnonzero(held)}
    return Round("step", signals, unpriced | matrix.multipliers(prices_eur_kwh), step.rho)
