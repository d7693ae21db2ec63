"""A tariff's charge on the highest import of each calendar month.

A month costs price × max(highest import, least billed power). The part price × least billed power
is the same under every plan, so like a standing charge it is in no cost. The rest is booked in the
periods that raise the month's peak, so the costs of a schedule's parts add up.
"""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flexmarket.base import Array
from flexmarket.optimisation.program import Expression, Indices, Program

MOST_EUR_KW_MONTH = 1e4
"""The highest peak charge that is accepted as input."""


def month_numbers(timestamps: Iterable[dt.datetime]) -> Indices:
    """Return 12 × year + month for each local time, so that each calendar month has a number."""
    return np.array([12 * time.year + time.month for time in timestamps], dtype=np.intp)


@dataclass(frozen=True, eq=False)
class PeakCharge:
    """The charge on one home's monthly peak, over the periods to be planned."""

    eur_kw_month: float
    months: Indices
    """The calendar month of each period, from `month_numbers`."""
    least_kw: float = 0.0
    """The least power that a month is billed for."""
    reached_kw: float = 0.0
    """The highest import in the first period's month before that period, if above `least_kw`."""

    def __getitem__(self, periods: slice) -> Self:
        """Return the charge over `periods`. The peak reached lapses if its month is left behind."""
        months = self.months[periods]
        is_same_month = len(months) and months[0] == self.months[0]
        return replace(self, months=months, reached_kw=self.reached_kw if is_same_month else 0.0)

    def after(self, net_kw: Array) -> Self:
        """Return the charge for the periods that follow those with the net load `net_kw`."""
        rest = self[len(net_kw) :]
        if not len(rest.months):
            return rest
        own_kw = net_kw[self.months[: len(net_kw)] == rest.months[0]]
        return replace(rest, reached_kw=float(own_kw.max(initial=rest._paid_kw)))

    def cost_eur(self, net_kw: Array) -> Array:
        """Return price × the rise of the month's peak in each period, for the net load `net_kw`."""
        rise_kw = np.zeros(len(net_kw))
        firsts, _, paid_kw = self._by_month()
        for first, end, start_kw in zip(firsts, [*firsts[1:], None], paid_kw, strict=True):
            peak_kw = np.maximum.accumulate(np.append(start_kw, net_kw[first:end]))
            rise_kw[first:end] = np.diff(peak_kw)
        return rise_kw * self.eur_kw_month

    def add_to(self, program: Program, bought_kw: Expression, most_kw: float) -> Expression:
        """Add a variable for each month, with bought ≤ peak so far + rise, and return its cost.

        Args:
            program: The home's MILP.
            bought_kw: The power bought in each period.
            most_kw: An upper limit on that power.

        Returns:
            The cost by period, with each month's in its first period.
        """
        firsts, month, paid_kw = self._by_month()
        rise_kw = program.variables("rise", len(firsts), upper=(most_kw - paid_kw).clip(min=0))
        program.at_most("limit", bought_kw, (rise_kw + paid_kw)[month])
        return (rise_kw * self.eur_kw_month).gathered(firsts, len(month))

    @property
    def _paid_kw(self) -> float:
        """The power up to which the first period's month is already billed."""
        return max(self.least_kw, self.reached_kw)

    def _by_month(self) -> tuple[Indices, Indices, Array]:
        """Return the months' first periods, each period's month from 0, and the months' paid kW."""
        _, firsts, month = np.unique(self.months, return_index=True, return_inverse=True)
        return firsts, month, np.where(firsts == 0, self._paid_kw, self.least_kw)
