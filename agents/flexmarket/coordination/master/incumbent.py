"""The incumbent: the best known choice of exactly one plan for each site."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.master.restricted import Columns, MasterSolution, RestrictedMaster
from flexmarket.coordination.master.slack import Penalty
from flexmarket.coordination.problem.matrix import MET_KWH, violation_kwh
from flexmarket.optimisation.program import Indices
from flexmarket.site.signal import Plan

EXACT_KWH = 5e-4
"""Over-delivery up to this amount counts as delivering an order exactly."""
CANDIDATES = 60
"""Number of unused plans of lowest reduced cost that the integer master problem considers."""


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A choice of one plan per site, with its cost, its shortfalls and its slack in each limit."""

    columns: Columns
    choice: Indices
    cost_eur: float
    shortfall_kwh: Array
    penalty_eur: float
    spare_kwh: Array
    """The slack in each limit after allowing the shortfalls; negative where a limit is violated."""

    @classmethod
    def of(cls, columns: Columns, choice: Indices, penalty: Penalty) -> Self:
        """Evaluate a choice of columns directly from the plans, free of solver tolerances."""
        usage_kwh, cost_eur = columns.usage_kwh[choice].sum(axis=0), columns.cost_eur[choice].sum()
        short_kwh = columns.matrix.shortfall_kwh(usage_kwh)
        spare_kwh = -columns.matrix.excess_kwh(usage_kwh, short_kwh)
        penalty_eur = penalty.total_eur(short_kwh)
        return cls(columns, choice, float(cost_eur), short_kwh, penalty_eur, spare_kwh)

    @property
    def plans(self) -> dict[str, Plan]:
        """The chosen plan of each site, by site name."""
        return self.columns.chosen(self.choice)

    @property
    def breaches_kwh(self) -> Array:
        """The violation of each limit that the shortfalls do not cover."""
        return violation_kwh(-self.spare_kwh)

    @property
    def room_kwh(self) -> Array:
        """The right-hand sides of the limits, widened just enough for these plans to meet them."""
        return self.columns.matrix.relaxed_room_kwh(self.shortfall_kwh) + self.breaches_kwh

    @property
    def surplus_kwh(self) -> Array:
        """The over-delivery in each limit that is an unweighted request; zero in other limits."""
        over = self.columns.matrix.is_ordered & (self.spare_kwh > EXACT_KWH)
        return np.where(over, self.spare_kwh, 0.0)

    @cached_property
    def breach_kwh(self) -> float:
        """The total violation of the limits that shortfalls do not cover, to six decimals."""
        return round(float(self.breaches_kwh.sum()), 6)

    def is_acceptable(self, allow_shortfall: bool = False) -> bool:
        """Return whether the plans keep the firm limits and, unless allowed, have no shortfall."""
        return not self.breach_kwh and (allow_shortfall or not self.shortfall_kwh.any())

    def __lt__(self, other: Self) -> bool:
        return self.rank < other.rank

    @property
    def rank(self) -> tuple[float, bool, float]:
        """The sort key, lowest first: firm-limit violation, any shortfall, cost plus penalty."""
        return self.breach_kwh, bool(self.shortfall_kwh.any()), self.cost_eur + self.penalty_eur


def integer_choices(
    solution: MasterSolution, incumbent: Incumbent, gap_eur: float, thorough: bool
) -> list[Indices]:
    """Solve the master problem as a small MILP over the plans near its LP solution.

    Args:
        solution: The LP solution.
        incumbent: The best choice so far. Slack is allowed only if this choice needs it too.
        gap_eur: The absolute gap at which the solver stops.
        thorough: Whether to use three times as many candidate plans and a longer search.

    Returns:
        A list with the choice found; empty if none was found or the LP solution is integral.
    """
    if not len(solution.fractional):
        return []
    offered = _candidates(solution, incumbent, CANDIDATES * (3 if thorough else 1))
    slacks = [solution.slack.firm()] if solution.is_feasible else []
    if not incumbent.is_acceptable():
        slacks.append(solution.slack.firm(shortfalls=True))
    if incumbent.breach_kwh:
        slacks.append(solution.slack)
    for slack in slacks:
        master = RestrictedMaster(solution.columns.matrix)
        choice = master.solve_integer(solution, slack, offered, gap_eur, thorough)
        if choice is not None:
            return [choice]
    return []


def _candidates(solution: MasterSolution, incumbent: Incumbent, count: int) -> Indices:
    """Select the columns for the integer master problem.

    They are the columns that the LP solution uses, and up to `count` from each of these groups:
    lowest reduced cost, plans of fractional sites, the incumbent's, and plans that deliver more.
    """
    columns = solution.columns
    reduced_eur = columns.reduced_costs_eur(solution.prices_eur_kwh)
    used = np.flatnonzero(solution.weights > 1e-9)
    unused = np.setdiff1d(np.argsort(reduced_eur, kind="stable"), used, assume_unique=True)
    if incumbent.is_acceptable():  # a higher reduced cost cannot improve on the incumbent
        unused = unused[reduced_eur[unused] <= incumbent.cost_eur - solution.cost_eur + 1e-9]
    of_fractional = unused[np.isin(columns.site[unused], solution.fractional)]
    rounded = solution.rounded[columns.site[unused]]
    change_kwh = columns.usage_kwh[unused] - columns.usage_kwh[rounded]
    helping = [unused[row < -MET_KWH][:3] for row in change_kwh.T[solution.prices_eur_kwh > 0]]
    held = unused[np.isin(unused, incumbent.choice)]
    groups = (group[:count] for group in (unused, of_fractional, held, *helping))
    return np.unique(np.concatenate([used, *groups]))


def trimmed(incumbent: Incumbent, penalty: Penalty) -> Incumbent:
    """Improve a choice by swapping one plan at a time for a cheaper one that keeps the limits.

    A swap that leaves no over-delivery is preferred. Of two plans with equal cost, the one that
    delivers less counts as cheaper.
    """
    columns, ordered = incumbent.columns, incumbent.columns.matrix.is_ordered
    value_eur = columns.cost_eur - 1e-6 * columns.usage_kwh[:, ordered].sum(axis=1)
    for _ in range(CANDIDATES):
        held = incumbent.choice[columns.site]
        saving_eur = value_eur[held] - value_eur
        swaps = np.flatnonzero(saving_eur > 1e-12)
        spare_kwh = incumbent.spare_kwh + columns.usage_kwh[held[swaps]] - columns.usage_kwh[swaps]
        fits = (spare_kwh >= np.minimum(incumbent.spare_kwh, -MET_KWH / 2)).all(axis=1)
        exact = spare_kwh[:, ordered].max(axis=1, initial=0.0) <= EXACT_KWH
        fits &= exact | incumbent.surplus_kwh.any()
        if not fits.any():
            break
        best = swaps[fits][np.lexsort((saving_eur[swaps[fits]], exact[fits]))[-1]]
        choice = incumbent.choice.copy()
        choice[columns.site[best]] = best
        incumbent = Incumbent.of(columns, choice, penalty)
    return incumbent
