"""Slack variables of the master: shortfalls at a penalty, and violations of rows at a price."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from flexmarket.base import Array
from flexmarket.coordination.problem.matrix import CouplingMatrix

_OFFSETS = 1e-4 * 1.4 ** np.arange(50)
"""The ends of the chords on either side of a shortfall, in kWh."""
_PROXIMAL_ENDS = np.append(0.0, 2.0 ** np.arange(-8, 4))
"""The same for a row's excess, as multiples of its usual size."""
_BREACH_FACTOR = 10.0
"""A kWh past a firm limit costs this many times the dearest kWh of shortfall."""


class Penalty(NamedTuple):
    """What a shortfall s costs: `eur_kwh × s + eur_kwh2 × s²`."""

    eur_kwh: float
    eur_kwh2: float

    def total_eur(self, shortfall_kwh: Array) -> float:
        return float(shortfall_kwh @ (self.eur_kwh + self.eur_kwh2 * shortfall_kwh))

    def best_shortfall_kwh(self, worth_eur_kwh: Array, most_kwh: Array) -> Array:
        """The shortfalls whose marginal penalty is what a kWh of each is worth."""
        free_kwh: Array = (worth_eur_kwh - self.eur_kwh) / (2 * self.eur_kwh2)
        return free_kwh.clip(0.0, most_kwh)


class Segments(NamedTuple):
    """Convex piecewise-linear costs, one to a line. A negative width runs from zero downwards."""

    price_eur_kwh: Array
    width_kwh: Array

    def value_eur(self, worth_eur_kwh: Array) -> float:
        """The least of cost − worth × amount."""
        gain_eur_kwh = self.price_eur_kwh - worth_eur_kwh[:, None]
        return float(np.minimum(gain_eur_kwh * self.width_kwh, 0.0).sum())


@dataclass(frozen=True, eq=False)
class Slack:
    """The cost of each shortfall, and that of passing each row."""

    shortfalls: Segments
    excesses: Segments

    @classmethod
    def linear(cls, matrix: CouplingMatrix, price_eur_kwh: float, reach_kwh: float) -> Self:
        """Every kWh of shortfall costs the same. No row can be passed by more than the reach."""
        widths_kwh = matrix.wanted_kwh[:, None]
        shortfalls = Segments(np.full_like(widths_kwh, price_eur_kwh), widths_kwh)
        return cls(shortfalls, _breaches(matrix, price_eur_kwh, reach_kwh))

    @classmethod
    def chords(
        cls,
        matrix: CouplingMatrix,
        penalty: Penalty,
        around_kwh: Array,
        penalty_price_eur_kwh: float,
        reach_kwh: float,
    ) -> Self:
        """Chords of the penalty, which are shortest, and so truest, near `around_kwh`."""
        offsets_kwh = np.concatenate([[-np.inf], -_OFFSETS[::-1], _OFFSETS, [np.inf]])
        ends_kwh = np.clip(around_kwh[:, None] + offsets_kwh, 0.0, matrix.wanted_kwh[:, None])
        price_eur_kwh = penalty.eur_kwh + penalty.eur_kwh2 * (ends_kwh[:, :-1] + ends_kwh[:, 1:])
        marginal_eur_kwh = penalty.eur_kwh + 2 * penalty.eur_kwh2 * around_kwh.max(initial=0.0)
        breaches = _breaches(matrix, max(penalty_price_eur_kwh, marginal_eur_kwh), reach_kwh)
        return cls(Segments(price_eur_kwh, np.diff(ends_kwh)), breaches)

    def firm(self, shortfalls: bool = False) -> Self:
        """With no row passed and, unless `shortfalls`, none of those."""
        kept = self.shortfalls.width_kwh * shortfalls
        return replace(
            self,
            shortfalls=self.shortfalls._replace(width_kwh=kept),
            excesses=self.excesses._replace(width_kwh=0 * self.excesses.width_kwh),
        )

    def proximal(self, centre_eur_kwh: Array, step_eur_kwh: float, typical_kwh: float) -> Self:
        """Let each row's excess r cost `centre × r + step/usual × r²/2`, as in ADMM.

        The master's prices then stay near the centre: an excess of the usual size moves one by a
        step.
        """
        moves_eur_kwh = step_eur_kwh * (_PROXIMAL_ENDS[:-1] + _PROXIMAL_ENDS[1:]) / 2
        widths_kwh = typical_kwh * np.diff(_PROXIMAL_ENDS)
        widths_kwh[-1] += self.excesses.width_kwh.max()
        prices_eur_kwh = centre_eur_kwh[:, None] + np.append(moves_eur_kwh, -moves_eur_kwh)
        prices_eur_kwh = prices_eur_kwh.clip(0.0, self.excesses.price_eur_kwh)
        signed_kwh = np.append(widths_kwh, -widths_kwh) * (prices_eur_kwh > 0)
        return replace(self, excesses=Segments(prices_eur_kwh, signed_kwh))

    def value_eur(self, matrix: CouplingMatrix, prices_eur_kwh: Array) -> float:
        """The slack's term in the Lagrangian."""
        shortfalls_eur = self.shortfalls.value_eur(prices_eur_kwh @ matrix.relief)
        return shortfalls_eur + self.excesses.value_eur(prices_eur_kwh)


def _breaches(matrix: CouplingMatrix, dearest_eur_kwh: float, reach_kwh: float) -> Segments:
    ones = np.ones((len(matrix), 1))
    return Segments(_BREACH_FACTOR * dearest_eur_kwh * ones, reach_kwh * ones)
