"""The master problem's slack variables: penalised shortfalls and penalised violations of limits."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.problem.matrix import CouplingMatrix

_OFFSETS = 1e-4 * 1.4 ** np.arange(50)
"""Distances in kWh from the current shortfall to the breakpoints of the linearised penalty."""
_PROXIMAL_ENDS = np.append(0.0, 2.0 ** np.arange(-8, 4))
"""Breakpoints of the linearised proximal term, as multiples of a limit's typical excess."""
_BREACH_FACTOR = 10.0
"""The price of violating a firm limit, as a multiple of the highest price of a shortfall."""


class Penalty(NamedTuple):
    """The cost of a shortfall s: `eur_kwh × s + eur_kwh2 × s²`."""

    eur_kwh: float
    eur_kwh2: float

    def total_eur(self, shortfall_kwh: Array) -> float:
        """Return the penalty summed over all shortfalls."""
        return float(shortfall_kwh @ (self.eur_kwh + self.eur_kwh2 * shortfall_kwh))

    def best_shortfall_kwh(self, worth_eur_kwh: Array, most_kwh: Array) -> Array:
        """Return the shortfalls s that minimise `penalty(s) − worth × s` for `0 ≤ s ≤ most`."""
        return ((worth_eur_kwh - self.eur_kwh) / (2 * self.eur_kwh2)).clip(0.0, most_kwh)


class Segments(NamedTuple):
    """Convex piecewise-linear cost functions, with one function to a row and one segment a column.

    A segment's variable lies between zero and its width, which may be negative.
    """

    price_eur_kwh: Array
    width_kwh: Array

    def value_eur(self, worth_eur_kwh: Array) -> float:
        """Return the minimum of `cost(x) − worth × x`, summed over the functions."""
        gain_eur_kwh = self.price_eur_kwh - worth_eur_kwh[:, None]
        return float(np.minimum(gain_eur_kwh * self.width_kwh, 0.0).sum())


@dataclass(frozen=True, eq=False)
class Slack:
    """The piecewise-linear costs of each shortfall and of each limit's excess."""

    shortfalls: Segments
    excesses: Segments

    @classmethod
    def linear(cls, matrix: CouplingMatrix, price_eur_kwh: float, reach_kwh: float) -> Self:
        """Build slack variables with one price for every kWh of shortfall.

        Args:
            matrix: The problem.
            price_eur_kwh: The price of a shortfall.
            reach_kwh: An upper bound on the violation of any limit.
        """
        widths_kwh = matrix.wanted_kwh[:, None]
        shortfalls = Segments(np.full_like(widths_kwh, price_eur_kwh), widths_kwh)
        return cls(shortfalls, _breaches(matrix, price_eur_kwh, reach_kwh))

    @classmethod
    def chords(
        cls,
        matrix: CouplingMatrix,
        penalty: Penalty,
        around_kwh: Array,
        cap_eur_kwh: float,
        reach_kwh: float,
    ) -> Self:
        """Build slack variables that approximate a quadratic shortfall penalty by chords.

        Args:
            matrix: The problem.
            penalty: The penalty to approximate.
            around_kwh: The shortfalls near which the chords are shortest and most accurate.
            cap_eur_kwh: The price cap. Violating a firm limit costs at least ten times as much.
            reach_kwh: An upper bound on the violation of any limit.
        """
        ends_kwh = breakpoints_kwh(around_kwh, _OFFSETS, matrix.wanted_kwh)
        price_eur_kwh = penalty.eur_kwh + penalty.eur_kwh2 * (ends_kwh[:, :-1] + ends_kwh[:, 1:])
        marginal_eur_kwh = penalty.eur_kwh + 2 * penalty.eur_kwh2 * around_kwh.max(initial=0.0)
        breaches = _breaches(matrix, max(cap_eur_kwh, marginal_eur_kwh), reach_kwh)
        return cls(Segments(price_eur_kwh, np.diff(ends_kwh)), breaches)

    def firm(self, shortfalls: bool = False) -> "Slack":
        """Return a copy that forbids violations, and also shortfalls unless `shortfalls` is set."""
        (prices, widths), (row_prices, row_widths) = self.shortfalls, self.excesses
        return Slack(Segments(prices, widths * shortfalls), Segments(row_prices, 0 * row_widths))

    def proximal(self, centre_eur_kwh: Array, step_eur_kwh: float, typical_kwh: float) -> Self:
        """Return a copy in which a limit's excess r costs `centre × r + step/typical × r²/2`.

        This is ADMM's augmented Lagrangian, and keeps the master problem's duals near the centre.

        Args:
            centre_eur_kwh: The prices to stay near.
            step_eur_kwh: The change in a price that an excess of `typical_kwh` causes.
            typical_kwh: The typical size of an excess.
        """
        moves_eur_kwh = step_eur_kwh * (_PROXIMAL_ENDS[:-1] + _PROXIMAL_ENDS[1:]) / 2
        widths_kwh = typical_kwh * np.diff(_PROXIMAL_ENDS)
        widths_kwh[-1] += self.excesses.width_kwh.max()
        prices_eur_kwh = centre_eur_kwh[:, None] + np.append(moves_eur_kwh, -moves_eur_kwh)
        prices_eur_kwh = prices_eur_kwh.clip(0.0, self.excesses.price_eur_kwh)
        signed_kwh = np.append(widths_kwh, -widths_kwh) * (prices_eur_kwh > 0)
        return replace(self, excesses=Segments(prices_eur_kwh, signed_kwh))

    def value_eur(self, matrix: CouplingMatrix, prices_eur_kwh: Array) -> float:
        """Return the slack variables' contribution to the Lagrangian at the given prices."""
        shortfalls_eur = self.shortfalls.value_eur(prices_eur_kwh @ matrix.relief)
        return shortfalls_eur + self.excesses.value_eur(prices_eur_kwh)


def breakpoints_kwh(around_kwh: Array, offsets_kwh: Array, most_kwh: Array) -> Array:
    """Return the points 0, `around ± offsets` and `most` of each shortfall, sorted and clipped."""
    both_kwh = np.concatenate([[-np.inf], -offsets_kwh[::-1], offsets_kwh, [np.inf]])
    return np.asarray(np.clip(around_kwh[:, None] + both_kwh, 0.0, most_kwh[:, None]))


def _breaches(matrix: CouplingMatrix, highest_eur_kwh: float, reach_kwh: float) -> Segments:
    """Return one segment for each limit's violation, priced above the costliest shortfall."""
    ones = np.ones((len(matrix), 1))
    return Segments(_BREACH_FACTOR * highest_eur_kwh * ones, reach_kwh * ones)
